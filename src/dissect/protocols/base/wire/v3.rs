//! The header and the message types of version 3 (sections 4.2 to 4.7).

use super::message_type::Count::{Any, One};
use super::message_type::{AGENT, Body, EITHER, ENGINE, Effect, Header, MessageType, MessageTypes};
use crate::dissect::framing::{Cursor, NoTree, Short, Tree};

pub const HEADER_LEN: usize = 16;
pub const CHECKINREQ: u8 = 0x01;
pub const CHECKINRES: u8 = 0x02;
pub const POLICYADDREQ: u8 = 0x20;
pub const LIFDATA: u8 = 0x31;
pub const DISCONNECT: u8 = 0xff;
pub const SERVICE_TYPES: &[u8] = &[0x10, 0x12, 0x14, 0x16, 0x18, 0x20];

const fn booking(code: u8, name: &'static str, effect: Effect) -> MessageType {
    MessageType::new(code, name, ENGINE).request(effect).with(One, Body::Booking)
}

const fn answer(code: u8, name: &'static str) -> MessageType {
    MessageType::new(code, name, AGENT).response()
}

pub static MESSAGE_TYPES: MessageTypes = MessageTypes::new(&[
    MessageType::new(CHECKINREQ, "CHECKINREQ", AGENT)
        .request(Effect::Connect)
        .untagged()
        .with(One, Body::Identification)
        .states(&[0, 13]),
    MessageType::new(CHECKINRES, "CHECKINRES", ENGINE).response().untagged(),
    MessageType::new(0x04, "REGISTERREQ", ENGINE).request(Effect::Register).untagged(),
    answer(0x05, "REGISTERRES").untagged().with(Any, Body::Services),
    MessageType::new(0x06, "POLICIESREQ", ENGINE).request(Effect::ListPolicies).untagged(),
    answer(0x07, "POLICIESRES").untagged().with(Any, Body::Policies),
    booking(0x10, "ACCOUNTADDREQ", Effect::Nothing),
    answer(0x11, "ACCOUNTADDRES"),
    booking(0x12, "ACCOUNTDELETEREQ", Effect::Nothing),
    answer(0x13, "ACCOUNTDELETERES"),
    booking(0x14, "ACCOUNTCHANGEREQ", Effect::Nothing),
    answer(0x15, "ACCOUNTCHANGERES"),
    booking(0x16, "ACCOUNTSUSPENDREQ", Effect::Nothing),
    answer(0x17, "ACCOUNTSUSPENDRES"),
    booking(0x18, "ACCOUNTUNSUSPENDREQ", Effect::Nothing),
    answer(0x19, "ACCOUNTUNSUSPENDRES"),
    booking(0x20, "POLICYADDREQ", Effect::AddPolicy),
    answer(0x21, "POLICYADDRES"),
    booking(0x22, "POLICYDELETEREQ", Effect::DeletePolicy),
    answer(0x23, "POLICYDELETERES"),
    booking(0x24, "POLICYCHANGEREQ", Effect::ChangePolicy),
    answer(0x25, "POLICYCHANGERES"),
    MessageType::new(0x26, "POLICIESSTARTREQ", ENGINE).request(Effect::Start),
    answer(0x27, "POLICIESSTARTRES"),
    MessageType::new(0x28, "POLICIESSTOPREQ", ENGINE).request(Effect::Stop),
    answer(0x29, "POLICIESSTOPRES"),
    MessageType::new(0x2a, "POLICIESRESETREQ", ENGINE).request(Effect::Reset),
    answer(0x2b, "POLICIESRESETRES"),
    MessageType::new(LIFDATA, "LIFDATA", AGENT).with(Any, Body::LifData),
    MessageType::new(0x32, "PINGREQ", EITHER).request(Effect::Nothing).untagged(),
    MessageType::new(0x33, "PINGRES", EITHER).response().untagged().states(&[0]),
    MessageType::new(0x34, "NOTIFICATION", EITHER).untagged().with(One, Body::Notification),
    MessageType::new(DISCONNECT, "DISCONNECT", EITHER).untagged().states(&[0, 5, 10, 14, 15]),
]);

/// The request types whose Transaction IDs must differ from those of `code` (section 3).
pub fn category(code: u8) -> impl Iterator<Item = u8> {
    (code & 0xf0..=code & 0xf0 | 0x0a).step_by(2)
}

pub fn state_name(state: u8) -> &'static str {
    let names = [
        "success",
        "error",
        "identifier already in use",
        "invalid identifier",
        "open in progress",
        "shutdown",
        "buffer full",
        "action superfluous",
        "policy already exists",
        "rollback or action on account failed",
        "agent identifier not valid",
        "timeout",
        "policy does not exist",
        "unnamed",
        "protocol violation",
        "internal error",
    ];
    names.get(usize::from(state)).unwrap_or(&"undefined")
}

pub fn read_header<T: Tree>(cursor: &mut Cursor<'_, T>) -> Result<Header, Short> {
    cursor.public_u8("Version")?;
    let code = cursor.public_u8("Message Type")?;
    cursor.means(|| Some(MESSAGE_TYPES.get(code).map_or("unassigned", |kind| kind.name)));
    let state = cursor.public_u8("Message State")?;
    cursor.means(|| Some(state_name(state)));
    cursor.public_u8("Reserved")?;
    let peer_id = cursor.device_id("Peer Identifier", "peer")?;
    Header { code, state, is_final: true, peer_id, ..Header::default() }.read_rest(cursor)
}

pub fn header(message: &[u8]) -> Header {
    read_header(&mut Cursor::new(message, 0, NoTree)).unwrap_or_default()
}
