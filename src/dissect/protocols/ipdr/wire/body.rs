//! The body of each message (section 4). One reader serves the analysis and the field tree.

use std::net::Ipv4Addr;
use std::ops::Range;

use super::header::{HEADER_LEN, Type};
use super::templates::{FieldDescriptor, Template};
use super::xdr;
use crate::dissect::framing::{Cursor, Fault, NoTree, Short, Tree, flag_names};
use crate::dissect::model::Value;
use crate::limits;
use crate::util::bytes::be32;
use crate::util::text::{decode_utf8, label};

pub const STRUCTURES: u32 = 1;
pub const MULTISESSION: u32 = 2;
pub const TEMPLATE_NEGOTIATION: u32 = 4;
const CAPABILITIES: [(u32, &str); 4] = [
    (STRUCTURES, "STRUCTURES"),
    (MULTISESSION, "MULTISESSION"),
    (TEMPLATE_NEGOTIATION, "TEMPLATE_NEGOTIATION"),
    (8, "REQUEST_RESPONSE"),
];
/// In an error code: only one session is affected.
pub const SESSION_ERROR: u16 = 0x8000;

const ERRORS: &[&str] = &[
    "keep-alive expired",
    "not allowed by the capabilities",
    "not allowed in this state",
    "could not be decoded",
    "process ending",
];
const FLOW_STOPS: &[&str] = &["normal end", "collector failed"];
const SESSION_STOPS: &[&str] = &[
    "no more data",
    "moving to a collector of higher priority",
    "exporter shutting down",
    "congestion",
    "exporter wants to renegotiate",
    "negotiation granted",
    "end of the document",
    "templates changed",
];
const SESSION_TYPES: &[&str] = &["not given", "time interval", "ad hoc", "event", "time-based event"];

/// The fields of `SESSION_START`.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    pub boot: u32,
    pub first: u64,
    pub dropped: u64,
    pub is_primary: bool,
    pub ack_seconds: u32,
    pub window: u32,
    pub document: [u8; 16],
}

/// The fields of DATA that precede its record.
#[derive(Clone, Debug)]
pub struct Data {
    pub template: u16,
    pub config: u16,
    pub is_duplicate: bool,
    pub sequence: u64,
    pub record: Range<usize>,
}

/// What the checks need of a message's content.
#[derive(Debug)]
pub enum Body<'a> {
    Unreadable,
    Empty,
    /// CONNECT has the address and port that its sender gives as its own.
    Greeting {
        initiator: Option<(Ipv4Addr, u16)>,
        capabilities: u32,
        keep_alive: u32,
        vendor: &'a [u8],
    },
    /// ERROR, `FLOW_STOP` or `SESSION_STOP`.
    Reason {
        code: u16,
        text: &'a [u8],
    },
    Start(Start),
    /// `None` beyond the limit, or if they cannot be read.
    Templates {
        config: u16,
        is_negotiable: bool,
        templates: Option<Vec<Template>>,
    },
    Data(Data),
    DataAck {
        config: u16,
        sequence: u64,
    },
    Query(u16),
    Sessions(Vec<u8>),
    Version {
        port: u16,
    },
}

/// A message's body, and what kept it from being read to its end.
pub struct Parsed<'a> {
    pub body: Body<'a>,
    pub fault: Option<Fault>,
    /// The first field whose value is illegal.
    pub illegal: Option<&'static str>,
}

impl Parsed<'_> {
    pub fn is_sound(&self) -> bool {
        self.fault.is_none() && self.illegal.is_none()
    }
}

/// What a code means, if the standard says.
pub fn reason(kind: Type, code: u16) -> Option<&'static str> {
    let names = match kind {
        Type::FlowStop => FLOW_STOPS,
        Type::SessionStop => SESSION_STOPS,
        // Deployed exporters give such codes meanings of their own.
        _ if code & SESSION_ERROR != 0 => return None,
        _ => ERRORS,
    };
    names.get(usize::from(code)).copied()
}

/// What [`parse`] gives for sound DATA.
pub fn parse_data(message: &[u8]) -> Option<Data> {
    let mut reader = Reader::new(Cursor::new(message, HEADER_LEN, NoTree));
    reader.data(Type::Data).ok().filter(|_| reader.fault.is_none())
}

pub fn parse(kind: Type, message: &[u8]) -> Parsed<'_> {
    Reader::new(Cursor::new(message, if kind.is_datagram() { 0 } else { HEADER_LEN }, NoTree)).parse(kind)
}

/// A cursor over one message's body.
pub struct Reader<'a, T> {
    pub cursor: Cursor<'a, T>,
    fault: Option<Fault>,
    illegal: Option<&'static str>,
}

impl<'a, T: Tree> Reader<'a, T> {
    pub fn new(cursor: Cursor<'a, T>) -> Self {
        Self { cursor, fault: None, illegal: None }
    }

    pub fn group<R>(&mut self, name: &'static str, read: impl FnOnce(&mut Self) -> R) -> R {
        self.cursor.tree.open(name, self.cursor.offset());
        let result = read(self);
        self.cursor.tree.close(self.cursor.offset());
        self.cursor.public();
        result
    }

    pub fn header(&mut self) -> Result<(), Short> {
        self.cursor.public_u8("version")?;
        let code = self.cursor.public_u8("messageId")?;
        self.cursor.means(|| Type::from_code(code.into()).map(Type::name));
        self.cursor.public_u8("sessionId")?;
        self.cursor.public_u8("messageFlags")?;
        self.cursor.public_u32("messageLen").map(drop)
    }

    fn boolean(&mut self, name: &'static str) -> Result<bool, Short> {
        let start = self.cursor.offset();
        let [byte] = self.cursor.array(name)?;
        self.cursor.field(name, start, || if byte > 1 { Value::Unsigned(byte.into()) } else { Value::Bool(byte == 1) });
        self.cursor.public();
        self.illegal = self.illegal.or((byte > 1).then_some(name));
        Ok(byte != 0)
    }

    fn address(&mut self, name: &'static str) -> Result<Ipv4Addr, Short> {
        let start = self.cursor.offset();
        let address = Ipv4Addr::from(self.cursor.array::<4>(name)?);
        self.cursor.field(name, start, || Value::Address(address.into()));
        Ok(address)
    }

    fn seconds(&mut self, name: &'static str) -> Result<u32, Short> {
        self.cursor.public_u32(name).inspect(|_| self.cursor.means(|| Some("seconds")))
    }

    fn text(&mut self, name: &'static str) -> Result<&'a [u8], Short> {
        let start = self.cursor.offset();
        let len = u32::from_be_bytes(self.cursor.array(name)?);
        let bytes = self.cursor.take(name, len as usize)?;
        self.cursor.field(name, start, || Value::text(bytes));
        self.illegal = self.illegal.or(str::from_utf8(bytes).is_err().then_some(name));
        Ok(bytes)
    }

    /// The name of a part of the structure, which a redacted report keeps.
    fn name(&mut self, name: &'static str) -> Result<String, Short> {
        self.text(name).inspect(|_| self.cursor.public()).map(decode_utf8)
    }

    /// Deployed software leaves out the length of a message's last text, or writes over it.
    fn closing_text(&mut self, name: &'static str) -> &'a [u8] {
        let start = self.cursor.offset();
        let rest = self.cursor.rest();
        let declared = be32(rest, 0);
        if declared.is_some_and(|len| len as usize <= rest.len() - 4) {
            return self.text(name).unwrap_or_default();
        }
        let actual = rest.len().saturating_sub(4);
        self.fault = Some(declared.map_or(Short { field: name, offset: start }.into(), |declared| Fault::Length {
            field: name,
            declared,
            actual,
        }));
        let text = crate::util::bytes::tail(rest, rest.iter().take_while(|byte| **byte == 0).count());
        _ = self.cursor.take(name, rest.len());
        self.cursor.field(name, start, || Value::text(text));
        self.cursor.means(|| Some("without a valid length"));
        text
    }

    /// Each element takes bytes, so a false count ends with the message.
    fn list<R>(
        &mut self,
        (count, name): (&'static str, &'static str),
        mut read: impl FnMut(&mut Self) -> Result<R, Short>,
    ) -> Result<Vec<R>, Short> {
        (0..self.cursor.public_u32(count)?).map(|_| self.group(name, &mut read)).collect()
    }

    fn field_descriptor(&mut self) -> Result<FieldDescriptor, Short> {
        let type_id = self.cursor.public_u32("typeId")?;
        self.cursor.means(|| Some(xdr::Kind::of(type_id).name()));
        let id = self.cursor.public_u32("fieldId")?;
        let name = label(&self.name("fieldName")?);
        Ok(FieldDescriptor { type_id, id, name, is_enabled: self.boolean("isEnabled")? })
    }

    fn templates(&mut self) -> Result<Option<Vec<Template>>, Short> {
        let mut room = limits::DEFINITIONS;
        let mut has_room = || room.checked_sub(1).map(|left| room = left).is_some();
        let mut templates = Vec::new();
        self.list(("templates", "TemplateBlock"), |reader| {
            let id = reader.cursor.public_u16("templateId")?;
            let schema = reader.name("schemaName")?;
            let type_name = reader.name("typeName")?;
            let mut fields = Vec::new();
            for _ in 0..reader.cursor.public_u32("fields")? {
                let field = reader.group("FieldDescriptor", Self::field_descriptor)?;
                reader.cursor.means(|| Some(field.describe()));
                fields.extend(has_room().then_some(field));
            }
            templates.extend(has_room().then(|| Template::new(id, schema, type_name, fields)));
            Ok(())
        })?;
        Ok(has_room().then_some(templates))
    }

    fn greeting(&mut self, is_connect: bool) -> Result<Body<'a>, Short> {
        let initiator = if is_connect {
            Some((self.address("initiatorAddress")?, self.cursor.public_u16("initiatorPort")?))
        } else {
            None
        };
        let capabilities = self.cursor.public_u32("capabilities")?;
        self.cursor.means(|| Some(flag_names(capabilities, &CAPABILITIES)));
        Ok(Body::Greeting {
            initiator,
            capabilities,
            keep_alive: self.seconds("keepAliveInterval")?,
            vendor: self.closing_text("vendorId"),
        })
    }

    fn reason(&mut self, kind: Type) -> Result<Body<'a>, Short> {
        if kind == Type::Error {
            self.cursor.seconds("timeStamp", 0)?;
        }
        let code = self.cursor.public_u16(if kind == Type::Error { "errorCode" } else { "reasonCode" })?;
        self.cursor.means(|| {
            reason(kind, code).or((kind == Type::Error && code & SESSION_ERROR != 0).then_some("of one session"))
        });
        Ok(Body::Reason {
            code,
            text: self.closing_text(if kind == Type::Error { "description" } else { "reasonInfo" }),
        })
    }

    fn session_start(&mut self) -> Result<Body<'a>, Short> {
        let boot = self.cursor.seconds("exporterBootTime", 0)?;
        let first = self.cursor.public_u64("firstRecordSequenceNumber")?;
        let dropped = self.cursor.public_u64("droppedRecordCount")?;
        let is_primary = self.boolean("primary")?;
        let ack_seconds = self.seconds("ackTimeInterval")?;
        let window = self.cursor.public_u32("ackSequenceInterval")?;
        let start = self.cursor.offset();
        let document = self.cursor.array("documentId")?;
        self.cursor.field("documentId", start, || xdr::uuid(&document));
        Ok(Body::Start(Start { boot, first, dropped, is_primary, ack_seconds, window, document }))
    }

    fn template_message(&mut self, kind: Type) -> Result<Body<'a>, Short> {
        let is_answer = kind == Type::GetTemplatesResponse;
        if is_answer {
            self.cursor.public_u16("requestId")?;
        }
        let config = self.cursor.public_u16("configId")?;
        let is_negotiable = !is_answer && self.cursor.public_u8("flags")? & 1 == 1 && kind == Type::TemplateData;
        if is_negotiable {
            self.cursor.means(|| Some("negotiable"));
        }
        let templates = self.templates().inspect_err(|short| self.fault = Some((*short).into())).ok().flatten();
        Ok(Body::Templates { config, is_negotiable, templates })
    }

    /// The cursor stops at the record.
    fn data(&mut self, kind: Type) -> Result<Data, Short> {
        let template = self.cursor.public_u16("templateId")?;
        let config = self.cursor.public_u16("configId")?;
        let flags = self.cursor.public_u8("flags")?;
        let is_duplicate = flags & 1 == 1 && kind == Type::Data;
        self.cursor.means(|| is_duplicate.then_some("possible duplicate"));
        let sequence = self.cursor.public_u64(if kind == Type::Data { "sequenceNum" } else { "requestNumber" })?;
        let declared = self.cursor.public_u32("recordLength")?;
        let start = self.cursor.offset();
        let actual = self.cursor.rest().len();
        if declared != u32::MAX && declared as usize > actual {
            self.fault = Some(Fault::Length { field: "recordLength", declared, actual });
        }
        Ok(Data { template, config, is_duplicate, sequence, record: start..start + actual.min(declared as usize) })
    }

    fn session_block(&mut self) -> Result<u8, Short> {
        let id = self.cursor.public_u8("sessionId")?;
        let kind = self.cursor.public_u8("sessionType")?;
        self.cursor.means(|| SESSION_TYPES.get(usize::from(kind)).copied());
        self.text("sessionName")?;
        self.text("sessionDescription")?;
        self.cursor.public_u32("ackTimeInterval")?;
        self.cursor.public_u32("ackSequenceInterval").map(|_| id)
    }

    fn protocol_info(&mut self) -> Result<u16, Short> {
        let transport = self.cursor.public_u32("transport")?;
        self.cursor.means(|| ["TCP", "SCTP"].get((transport as usize).wrapping_sub(1)).copied());
        self.cursor.public_u32("protocolVersion")?;
        let port = self.cursor.public_u16("port")?;
        self.cursor.public_u16("reserved").map(|_| port)
    }

    fn body(&mut self, kind: Type) -> Result<Body<'a>, Short> {
        Ok(match kind {
            Type::Data | Type::Request | Type::Response => Body::Data(self.data(kind)?),
            Type::DataAck => Body::DataAck {
                config: self.cursor.public_u16("configId")?,
                sequence: self.cursor.public_u64("sequenceNum")?,
            },
            Type::Connect | Type::ConnectResponse => self.greeting(kind == Type::Connect)?,
            Type::Error | Type::FlowStop | Type::SessionStop => self.reason(kind)?,
            Type::SessionStart => self.session_start()?,
            Type::TemplateData | Type::ModifyTemplate | Type::ModifyTemplateResponse | Type::GetTemplatesResponse => {
                self.template_message(kind)?
            }
            Type::GetSessions | Type::GetTemplates => Body::Query(self.cursor.public_u16("requestId")?),
            Type::GetSessionsResponse => {
                self.cursor.public_u16("requestId")?;
                Body::Sessions(self.list(("sessions", "SessionBlock"), Self::session_block)?)
            }
            Type::VersionRequest => {
                self.address("address")?;
                self.cursor.seconds("bootTime", 0)?;
                let start = self.cursor.offset();
                let magic = self.cursor.take("magic", 4)?;
                self.cursor.field("magic", start, || Value::text(magic));
                self.cursor.public();
                Body::Empty
            }
            Type::VersionResponse => {
                let port = self.group("Default ProtocolInfo", Self::protocol_info)?;
                if !self.cursor.rest().is_empty() {
                    self.list(("others", "ProtocolInfo"), Self::protocol_info)?;
                }
                Body::Version { port }
            }
            Type::Disconnect
            | Type::KeepAlive
            | Type::FlowStart
            | Type::FinalTemplateDataAck
            | Type::StartNegotiation
            | Type::StartNegotiationReject => Body::Empty,
        })
    }

    pub fn parse(&mut self, kind: Type) -> Parsed<'a> {
        let body = self.body(kind).unwrap_or_else(|short| {
            self.fault = Some(short.into());
            Body::Unreadable
        });
        Parsed { body, fault: self.fault, illegal: self.illegal }
    }
}
