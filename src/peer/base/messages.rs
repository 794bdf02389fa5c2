//! Writes messages, and reads them with the dissector's own decoder.

use std::ops::Range;
use std::sync::Arc;

use super::booking::{Booking, Offer, OfferedParameter, ParameterValue};
use crate::dissect::protocols::base::wire::dictionary::Dictionary;
use crate::dissect::protocols::base::wire::elements::{Definition, Element, Tuple, Visitor};
use crate::dissect::protocols::base::wire::message_type::{Body, Header};
use crate::dissect::protocols::base::wire::v3;
pub use crate::dissect::protocols::base::wire::v3::{CHECKINREQ, CHECKINRES, DISCONNECT, LIFDATA, POLICYADDREQ};
use crate::dissect::protocols::base::wire::version::Version;
use crate::peer::writer::Writer;

pub const REGISTERREQ: u8 = 0x04;
pub const POLICIESREQ: u8 = 0x06;
pub const ACCOUNTADDREQ: u8 = 0x10;
pub const ACCOUNTDELETEREQ: u8 = 0x12;
pub const ACCOUNTCHANGEREQ: u8 = 0x14;
pub const ACCOUNTSUSPENDREQ: u8 = 0x16;
pub const ACCOUNTUNSUSPENDREQ: u8 = 0x18;
pub const POLICYDELETEREQ: u8 = 0x22;
pub const POLICYCHANGEREQ: u8 = 0x24;
pub const POLICIESSTARTREQ: u8 = 0x26;
pub const POLICIESSTOPREQ: u8 = 0x28;
pub const POLICIESRESETREQ: u8 = 0x2a;
pub const PINGREQ: u8 = 0x32;
pub const PINGRES: u8 = 0x33;
pub const NOTIFICATION: u8 = 0x34;

// The values of Msg State (section 4.2).
pub const SUCCESS: u8 = 0;
pub const ERROR: u8 = 1;
pub const IDENTIFIER_IN_USE: u8 = 2;
pub const SHUTDOWN: u8 = 5;
pub const SUPERFLUOUS: u8 = 7;
pub const POLICY_EXISTS: u8 = 8;
pub const ACCOUNT_ACTION_FAILED: u8 = 9;
pub const NO_SUCH_POLICY: u8 = 12;

/// A message, to be sent or as it was received.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub code: u8,
    pub state: u8,
    pub transaction: u16,
    count: u16,
    container: Vec<u8>,
}

/// What the elements of a message say.
#[derive(Default)]
pub struct Content {
    /// The Peer State of a Check-In.
    pub flags: u8,
    pub offers: Vec<Offer>,
    /// Bookings, or policies with their IDs.
    pub bookings: Vec<(Option<u16>, Booking)>,
    values: Vec<ParameterValue>,
}

pub fn type_name(code: u8) -> &'static str {
    Version::V3.kind(code).map_or("a message of an unassigned type", |kind| kind.name)
}

/// A TIME in UTC (section 7.1).
pub fn time(unix_seconds: i64) -> Vec<u8> {
    let digits = jiff::Timestamp::from_second(unix_seconds).unwrap_or_default().strftime("%Y%m%d%H%M%S").to_string();
    // Packed BCD reads as hex.
    Writer(crate::util::text::parse_hex(&digits).unwrap_or_default()).bytes(b"+\0\0").0
}

impl Message {
    pub fn new(code: u8) -> Self {
        Self { code, ..Self::default() }
    }

    pub fn with_state(self, state: u8) -> Self {
        Self { state, ..self }
    }

    pub fn with_element(mut self, element: impl AsRef<[u8]>) -> Self {
        self.count += 1;
        self.container.extend_from_slice(element.as_ref());
        self
    }

    pub fn with_elements(self, elements: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        elements.into_iter().fold(self, Self::with_element)
    }

    /// An empty, successful response to this request.
    pub fn response(&self) -> Self {
        Self { transaction: self.transaction, ..Self::new(self.code.wrapping_add(1)) }
    }

    pub fn name(&self) -> &'static str {
        type_name(self.code)
    }

    pub fn state_in_words(&self) -> String {
        format!("state {} ({})", self.state, v3::state_name(self.state))
    }

    pub fn encode(&self, peer_identifier: u32) -> Vec<u8> {
        let start = Writer(vec![3, self.code, self.state, 0]).u32(peer_identifier);
        start.u16(self.transaction).u16(self.count).string(&self.container).0
    }

    pub fn decode(mut bytes: Vec<u8>) -> Self {
        let Header { code, state, transaction, count, .. } = v3::header(&bytes);
        bytes.drain(..v3::HEADER_LEN.min(bytes.len()));
        Self { code, state, transaction, count, container: bytes }
    }

    /// As far as the elements can be read. The analysis reports what is wrong with them.
    pub fn content(&self) -> Content {
        let bytes = self.encode(0);
        let body = Version::V3.kind(self.code).map_or(Body::Empty, |kind| kind.body);
        let mut content = Content::default();
        _ = Dictionary::new(Version::V3, 0, Arc::default()).walk(&bytes, &v3::header(&bytes), body, &mut content);
        content
    }
}

impl<'a> Visitor<'a> for Content {
    fn number(&mut self, number: u32) {
        self.flags = number as u8;
    }

    fn service(&mut self, request: u8, id: u16, name: &'a [u8]) {
        self.offers.push(Offer { request, id, name: name.to_vec(), parameters: Vec::new() });
    }

    fn definition(&mut self, Definition { group, id, name, data_type, domain }: Definition<'a>) {
        if let Some(offer) = self.offers.last_mut() {
            offer.parameters.push(OfferedParameter {
                group,
                id,
                name: name.to_vec(),
                data_type,
                domain: domain.to_vec(),
            });
        }
    }

    fn value(&mut self, _element: &Element<'a>, tuple: Tuple<'a>) {
        self.values.push(ParameterValue { id: tuple.id, data_type: tuple.data_type, bytes: tuple.bytes.to_vec() });
    }

    fn end(&mut self, element: &Element<'a>, _range: Range<usize>) {
        let values = std::mem::take(&mut self.values);
        self.bookings.push((element.policy, Booking { service: element.service_id, values }));
    }
}
