//! The header and the message types of version 1 (sections 7.5 to 7.7).

use super::message_type::Count::{Any, AtLeastOne, One};
use super::message_type::{AGENT, Body, EITHER, ENGINE, Effect, Header, MessageType, MessageTypes, Role};
use crate::dissect::framing::{Cursor, NoTree, Short, Tree, flag_names};
use crate::dissect::model::Value;

pub const HEADER_LEN: usize = 27;
pub const OPENREQ: u8 = 0x01;
pub const OPENRES: u8 = 0x02;
pub const CLOSE: u8 = 0x03;
pub const ACCOUNTREQ: u8 = 0x10;
pub const POLICYADDREQ: u8 = 0x12;
pub const LIFDATA: u8 = 0x22;
pub const SYNCREQ: u8 = 0x23;
pub const SYNCDATA: u8 = 0x25;
pub const OPENLNKREQ: u8 = 0x26;
pub const OPENLNKRES: u8 = 0x27;
pub const CLOSELNK: u8 = 0x28;
pub const SERVICE_TYPES: &[u8] =
    &[0x06, 0x07, 0x08, 0x0a, 0x0c, 0x0e, ACCOUNTREQ, POLICYADDREQ, 0x14, 0x16, 0x18, 0x1a];
/// The states of a part that is not final, which come from the protocol stack.
pub const STACK_STATES: [u8; 5] = [0, 1, 2, 14, 15];

const fn order(code: u8, name: &'static str, effect: Effect) -> MessageType {
    MessageType::new(code, name, ENGINE).request(effect).any_state()
}

const fn booking(code: u8, name: &'static str, effect: Effect) -> MessageType {
    order(code, name, effect).with(AtLeastOne, Body::Booking)
}

const fn answer(code: u8, name: &'static str) -> MessageType {
    MessageType::new(code, name, AGENT).response()
}

pub static MESSAGE_TYPES: MessageTypes = MessageTypes::new(&[
    MessageType::new(OPENREQ, "OPENREQ", EITHER).request(Effect::Connect).untagged().with(One, Body::Open),
    MessageType::new(OPENRES, "OPENRES", EITHER).response().untagged().with(One, Body::Open).states(&[0, 1, 15]),
    MessageType::new(CLOSE, "CLOSE", EITHER).untagged().states(&[0, 14, 15]),
    order(0x04, "REGISTERREQ", Effect::Register).states(&[0]),
    answer(0x05, "REGISTERRES").with(AtLeastOne, Body::Services),
    booking(0x06, "ACCOUNTADDREQ", Effect::Nothing),
    answer(0x07, "ACCOUNTADDRES").with(Any, Body::Values),
    booking(0x08, "ACCOUNTDELREQ", Effect::Nothing),
    answer(0x09, "ACCOUNTDELRES"),
    booking(0x0a, "ACCOUNTCHANGEREQ", Effect::Nothing),
    answer(0x0b, "ACCOUNTCHANGERES"),
    booking(0x0c, "ACCOUNTSUSPENDREQ", Effect::Nothing),
    answer(0x0d, "ACCOUNTSUSPENDRES"),
    booking(0x0e, "ACCOUNTUNSUSPENDREQ", Effect::Nothing),
    answer(0x0f, "ACCOUNTUNSUSPENDRES"),
    order(ACCOUNTREQ, "ACCOUNTREQ", Effect::Nothing).with(AtLeastOne, Body::Values),
    answer(0x11, "ACCOUNTRES").with(AtLeastOne, Body::Values),
    booking(POLICYADDREQ, "POLICYADDREQ", Effect::AddPolicy),
    answer(0x13, "POLICYADDRES"),
    booking(0x14, "POLICYDELETEREQ", Effect::DeletePolicy),
    answer(0x15, "POLICYDELETERES"),
    booking(0x16, "POLICYCHANGEREQ", Effect::ChangePolicy),
    answer(0x17, "POLICYCHANGERES"),
    order(0x18, "POLICYSTARTREQ", Effect::Start),
    answer(0x19, "POLICYSTARTRES"),
    order(0x1a, "POLICYSTOPREQ", Effect::Stop),
    answer(0x1b, "POLICYSTOPRES"),
    order(0x1c, "POLICYRESETREQ", Effect::Reset),
    answer(0x1d, "POLICYRESETRES"),
    order(0x1e, "LIFSTARTREQ", Effect::StartSending),
    answer(0x1f, "LIFSTARTRES"),
    order(0x20, "LIFSTOPREQ", Effect::StopSending),
    answer(0x21, "LIFSTOPRES"),
    MessageType::new(LIFDATA, "LIFDATA", AGENT).with(AtLeastOne, Body::LifData).any_state(),
    MessageType::new(SYNCREQ, "SYNCREQ", AGENT).request(Effect::Nothing).untagged().with(One, Body::SyncRequest),
    MessageType {
        role: Role::Response(SYNCREQ),
        ..MessageType::new(SYNCDATA, "SYNCDATA", ENGINE).untagged().with(One, Body::SyncData)
    },
    MessageType::new(OPENLNKREQ, "OPENLNKREQ", AGENT).request(Effect::Connect).untagged(),
    MessageType::new(OPENLNKRES, "OPENLNKRES", ENGINE).response().untagged().states(&[0, 2, 15]),
    MessageType::new(CLOSELNK, "CLOSELNK", EITHER).untagged(),
]);

pub fn state_name(is_final: bool, state: u8) -> &'static str {
    match (is_final, state) {
        (true, 0) => "success",
        (true, 1) => "error",
        (true, 2) => "shutdown",
        (false, 0) => "no error",
        (false, 1) => "open in progress",
        (false, 2) => "license key already in use",
        (_, 14) => "protocol violation",
        (_, 15) => "internal error",
        (true, _) => "application error",
        (false, _) => "undefined",
    }
}

/// Section 9.3.
pub fn peer_type_name(id: u16) -> Option<&'static str> {
    let names = [
        "Billing engine",
        "ASCII",
        "Cisco IP-Accounting",
        "Cisco Net-Flow",
        "Teles CDR",
        "Siemens Hicom CDR",
        "Windows System Monitor",
        "Linux System Monitor",
        "AIX System Monitor",
        "SunOS System Monitor",
        "HPUX System Monitor",
        "Oracle Application Monitor",
        "Microsoft SQL Application Monitor",
        "DB2 Application Monitor",
        "SAP Application Monitor",
        "Lotus Notes Application Monitor",
        "Time-Management",
        "OS/390 SMS",
        "VSE PAR",
        "DNS",
        "DHCP",
        "Radius",
        "SNMP",
        "WINS",
        "Microsoft IIS 4",
        "Microsoft IIS 5",
        "Apache",
        "Cisco Pix",
        "Borderware FireWall 1",
    ];
    names.get(usize::from(id)).copied()
}

fn license_key<T: Tree>(cursor: &mut Cursor<'_, T>, name: &'static str) -> Result<u32, Short> {
    cursor.device_id(name, "peer")
}

pub fn read_header<T: Tree>(cursor: &mut Cursor<'_, T>) -> Result<Header, Short> {
    cursor.public_u8("Version")?;
    license_key(cursor, "Destination License Key")?;
    cursor.public_u32("Destination Network")?;
    let peer_id = license_key(cursor, "Source License Key")?;
    cursor.public_u32("Source Network")?;
    let code = cursor.public_u8("Message Type")?;
    cursor.means(|| Some(MESSAGE_TYPES.get(code).map_or("unassigned", |kind| kind.name)));
    let start = cursor.offset();
    let [byte] = cursor.array("Flags")?;
    let is_final = byte & 0x80 != 0;
    let flags = byte & 0x70;
    let state = byte & 0x0f;
    cursor.field("Flags", start, || Value::Unsigned((byte >> 4).into()));
    cursor.public();
    cursor.means(|| Some(flag_names(byte.into(), &[(0x80, "final part"), (0x40, "encrypted"), (0x30, "reserved")])));
    cursor.field("Message State", start, || Value::Unsigned(state.into()));
    cursor.public();
    cursor.means(|| Some(state_name(is_final, state)));
    Header { code, state, flags, is_final, peer_id, ..Header::default() }.read_rest(cursor)
}

pub fn header(message: &[u8]) -> Header {
    read_header(&mut Cursor::new(message, 0, NoTree)).unwrap_or_default()
}

/// The license key that a message is addressed to.
pub fn destination(message: &[u8]) -> u32 {
    crate::util::bytes::be32(message, 1).unwrap_or(0)
}
