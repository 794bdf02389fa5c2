//! The layouts of message elements (version 3 section 5, version 1 sections 7.6 and 7.7).
//!
//! This is the only decoder. Checks, registrations, records and the field tree are its visitors.

use std::ops::Range;

use super::dictionary::Dictionary;
use super::message_type::{Body, Header};
use super::registry::{GROUP_NAMES, LOAD, Parameter, Service};
use super::version::Version;
use super::{load_type, v1, value};
use crate::dissect::framing::{Cursor, Fault, Short, Tree, flag_names};
use crate::dissect::model::{LastNode, SecretKind, Value};
use crate::util::bytes::Order;

pub const RECONNECT: u8 = 1;
pub const DISCONNECTED: u8 = 2;
pub const HAS_POLICIES: u8 = 4;
pub const ACTIVE: u8 = 8;
pub const PEER_FLAG_NAMES: [(u32, &str); 4] =
    [(1, "reconnect"), (2, "after DISCONNECT"), (4, "has policies"), (8, "active")];

/// What precedes the values of a booking or a record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Element<'a> {
    pub policy: Option<u16>,
    pub service_id: u16,
    pub service: Option<&'a Service>,
    /// Begin and End, in version 3's records.
    pub interval: Option<(&'a [u8; 10], &'a [u8; 10])>,
    pub timestamp: Option<u32>,
}

impl Element<'_> {
    /// Whether its period has no length, so that equal content does not make it the same record.
    pub fn is_instant(&self) -> bool {
        self.interval.is_none_or(|(begin, end)| begin == end)
    }
}

/// A parameter as it is registered.
#[derive(Clone, Copy, Debug)]
pub struct Definition<'a> {
    pub group: u16,
    pub id: u16,
    pub name: &'a [u8],
    pub data_type: u8,
    pub domain: &'a [u8],
}

/// One parameter's value in a booking or a record.
#[derive(Clone, Copy, Debug)]
pub struct Tuple<'a> {
    pub id: u16,
    pub parameter: Option<&'a Parameter>,
    pub data_type: u8,
    pub bytes: &'a [u8],
}

/// Hears of each element as a [`Walker`] reads it.
pub trait Visitor<'a> {
    /// A STRING that is no parameter value.
    fn text(&mut self, _field: &'static str, _bytes: &'a [u8]) {}
    /// The number that matters in a small element: Peer State, `OpenMode` or `RefTime`.
    fn number(&mut self, _number: u32) {}
    fn peer_type(&mut self, _id: u16, _version: u16) {}
    fn service(&mut self, _message_type: u8, _id: u16, _name: &'a [u8]) {}
    fn definition(&mut self, _definition: Definition<'a>) {}
    fn begin(&mut self, _element: &Element<'a>) {}
    fn value(&mut self, _element: &Element<'a>, _tuple: Tuple<'a>) {}
    /// The element is complete, and took these bytes of the message.
    fn end(&mut self, _element: &Element<'a>, _range: Range<usize>) {}
}

impl Visitor<'_> for () {}

/// Reads the elements of one message, for the checks and for the field tree alike.
pub struct Walker<'a, 'v, V> {
    pub dictionary: &'a Dictionary,
    pub visitor: &'v mut V,
}

impl<'a, V: Visitor<'a>> Walker<'a, '_, V> {
    pub fn container<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>, header: &Header, body: Body) -> Result<(), Fault> {
        for _ in 0..header.count {
            match body {
                Body::Empty => break,
                Body::LifData => self.values(cursor, "Record", header.code, body),
                Body::Booking | Body::Values => self.values(cursor, "Booking", header.code, body),
                Body::Policies => self.values(cursor, "Policy", header.code, body),
                Body::Services => cursor.group("Service", |cursor| self.service(cursor)),
                Body::Identification => Ok(cursor.group("Identification", |cursor| self.identification(cursor))?),
                Body::Notification => Ok(cursor.group("Notification", |cursor| self.notification(cursor))?),
                Body::Open => Ok(cursor.group("Open", |cursor| self.open(cursor))?),
                Body::SyncRequest | Body::SyncData => Ok(cursor.group("Time", |cursor| self.sync(cursor, body))?),
            }?;
        }
        if cursor.rest().is_empty() { Ok(()) } else { Err(Fault::LeftOver(cursor.rest().len())) }
    }

    fn is_v1(&self) -> bool {
        self.dictionary.version == Version::V1
    }

    fn string<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>, name: &'static str) -> Result<&'a [u8], Short> {
        let start = cursor.offset();
        let len = u16::from_be_bytes(cursor.array(name)?);
        let bytes = cursor.take(name, len.into())?;
        cursor.field(name, start, || Value::text(bytes));
        self.visitor.text(name, bytes);
        Ok(bytes)
    }

    fn identification<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>) -> Result<(), Short> {
        let flags = cursor.public_u8("Peer State")?;
        cursor.means(|| Some(flag_names(flags.into(), &PEER_FLAG_NAMES)));
        self.visitor.number(flags.into());
        self.visitor.peer_type(cursor.public_u16("Peer Type ID")?, cursor.public_u16("Peer Version")?);
        self.string(cursor, "Peer Type Name")?;
        self.string(cursor, "Peer Type Description").map(drop)
    }

    fn notification<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>) -> Result<(), Short> {
        cursor.public_u16("Policy ID")?;
        self.string(cursor, "Notice")?;
        self.string(cursor, "Details").map(drop)
    }

    fn open<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>) -> Result<(), Short> {
        let is_typed = cursor.rest().len() == 8;
        let peer_type = type_byte(cursor, is_typed)?.public_u16("Peer Type ID")?;
        cursor.means(|| v1::peer_type_name(peer_type));
        self.visitor.peer_type(peer_type, type_byte(cursor, is_typed)?.public_u16("Peer Version")?);
        let mode = type_byte(cursor, is_typed)?.public_u8("Open Mode")?;
        cursor.means(|| ["regular", "reopen"].get(usize::from(mode)).copied());
        self.visitor.number(mode.into());
        Ok(())
    }

    fn sync<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>, body: Body) -> Result<(), Short> {
        let is_data = body == Body::SyncData;
        let is_typed = cursor.rest().len() == if is_data { 12 } else { 5 };
        if is_data {
            type_byte(cursor, is_typed)?.seconds("Current Time", value::V1_EPOCH)?;
        }
        let reference = type_byte(cursor, is_typed)?.seconds("Ref Time", value::V1_EPOCH)?;
        if reference == 0 {
            cursor.means(|| Some("none"));
        }
        self.visitor.number(reference);
        if is_data {
            type_byte(cursor, is_typed)?.public_u8("Priority")?;
        }
        Ok(())
    }

    fn service<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>) -> Result<(), Fault> {
        let message_type = cursor.public_u8("Service Type")?;
        cursor.means(|| self.dictionary.version.kind(message_type).map(|kind| kind.name));
        let id = cursor.public_u16("Service ID")?;
        let name = self.string(cursor, "Service Name")?;
        self.visitor.service(message_type, id, name);
        let count = if self.is_v1() {
            cursor.public_u16("Parameter Count")?
        } else {
            cursor.public_u8("Parameter Count")?.into()
        };
        for _ in 0..count {
            let definition = cursor.group("Parameter", |cursor| self.definition(cursor))?;
            cursor.means(|| Some(crate::util::text::decode_utf8(definition.name)));
            self.visitor.definition(definition);
        }
        Ok(())
    }

    fn definition<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>) -> Result<Definition<'a>, Short> {
        let group = if self.is_v1() {
            cursor.public_u8("Parameter Group")?.into()
        } else {
            cursor.public_u16("Parameter Group")?
        };
        cursor.means(|| Some(flag_names(group.into(), &GROUP_NAMES)));
        let id = cursor.public_u16("Parameter ID")?;
        let name = self.string(cursor, "Parameter Name")?;
        cursor.public();
        let data_type = data_type(cursor)?;
        let domain = self.string(cursor, "Parameter Domain")?;
        if group & LOAD != 0 {
            let v1_names = || Some(self.dictionary.registry.describe_loads(&load_type::list_v1(domain)?));
            cursor.means(|| if self.is_v1() { v1_names() } else { load_type::describe_v3(domain) });
        }
        Ok(Definition { group, id, name, data_type, domain })
    }

    fn values<T: Tree>(
        &mut self,
        cursor: &mut Cursor<'a, T>,
        name: &'static str,
        code: u8,
        body: Body,
    ) -> Result<(), Fault> {
        let start = cursor.offset();
        let mut element = Element::default();
        let result = cursor.group(name, |cursor| {
            if !self.is_v1() && body != Body::Booking {
                element.policy = Some(cursor.public_u16("Policy ID")?);
            }
            element.service_id = cursor.public_u16("Service ID")?;
            element.service = self.dictionary.service(code, element.service_id);
            if self.is_v1() {
                element.timestamp = Some(cursor.seconds("Time Stamp", value::V1_EPOCH)?);
            } else if body == Body::LifData {
                element.interval = Some((time(cursor, "Begin")?, time(cursor, "End")?));
            }
            let count = cursor.public_u16("Parameter Count")?;
            self.visitor.begin(&element);
            for _ in 0..count {
                self.tuple(cursor, &element, body)?;
            }
            Ok(())
        });
        cursor.tree.amend(|mut last| last.set_meaning(element.service.map(|service| &*service.name)));
        cursor.secret(SecretKind::Text);
        if result.is_ok() {
            self.visitor.end(&element, start..cursor.offset());
        }
        result
    }

    fn tuple<T: Tree>(&mut self, cursor: &mut Cursor<'a, T>, element: &Element<'a>, body: Body) -> Result<(), Fault> {
        let tuple = cursor.group("Parameter", |cursor| {
            let id = cursor.public_u16("Parameter ID")?;
            let parameter = element.service.and_then(|service| service.parameter(id));
            let data_type = data_type(cursor)?;
            let start = cursor.offset();
            let width = value::width(data_type, self.dictionary.version)
                .ok_or(Fault::DataType { data_type, offset: start - 1 })?;
            let len =
                if data_type == value::STRING { u16::from_be_bytes(cursor.array("a value")?).into() } else { width };
            let bytes = cursor.take("a value", len)?;
            cursor.field("Value", start, || value::decode(data_type, bytes));
            cursor.secret(Parameter::secret_kind(parameter));
            if data_type == value::DOUBLE {
                cursor.tree.amend(|last| explain_as_float(last, bytes));
            }
            Ok::<_, Fault>(Tuple { id, parameter, data_type, bytes })
        })?;
        cursor.tree.amend(|mut last| {
            match tuple.parameter {
                Some(parameter) => last.set_name(&parameter.name),
                None => last.set_name(&format!("#{}", tuple.id)),
            }
            let measure =
                self.dictionary.measure(element.service_id, tuple.parameter).filter(|_| body == Body::LifData);
            last.set_meaning(measure.map(|measure| &*measure.unit));
            last.node.value = Some(value::decode(tuple.data_type, tuple.bytes));
        });
        cursor.secret(Parameter::secret_kind(tuple.parameter));
        self.visitor.value(element, tuple);
        Ok(())
    }
}

fn data_type<T: Tree>(cursor: &mut Cursor<'_, T>) -> Result<u8, Short> {
    let data_type = cursor.public_u8("Data Type")?;
    cursor.means(|| Some(value::type_name(data_type)));
    Ok(data_type)
}

/// The lengths that version 1 declares for its small elements fit a type byte before each field.
fn type_byte<'c, 'a, T: Tree>(cursor: &'c mut Cursor<'a, T>, is_typed: bool) -> Result<&'c mut Cursor<'a, T>, Short> {
    if is_typed {
        data_type(cursor)?;
    }
    Ok(cursor)
}

fn time<'a, T: Tree>(cursor: &mut Cursor<'a, T>, name: &'static str) -> Result<&'a [u8; 10], Short> {
    let start = cursor.offset();
    let bytes = cursor.chunk(name)?;
    cursor.field(name, start, || value::decode(value::TIME, bytes));
    cursor.public();
    Ok(bytes)
}

fn explain_as_float(mut last: LastNode<'_>, bytes: &[u8]) {
    let float = f64::from_bits(Order::Big.unsigned(bytes));
    last.set_meaning(Some(&format!("as IEEE 754: {float:?}")));
}

#[test]
fn a_tiny_float_is_spelt_as_any_other() {
    for bits in (0..100_000u64).map(|step| step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (step % 64)) {
        let mut tree = crate::dissect::FieldTree::default();
        tree.add("Value", 0..8, || None);
        explain_as_float(tree.last().unwrap(), &bits.to_be_bytes());
        assert_eq!(
            tree.into_fields()[0].meaning.as_deref().unwrap(),
            format!("as IEEE 754: {:?}", f64::from_bits(bits))
        );
    }
}
