//! The layout of every message (sections 4 and 5). This is the only decoder, records apart.

use std::net::Ipv4Addr;
use std::ops::Range;

use super::header::{HEADER_LEN, Type};
use super::layout::{BIG_ENDIAN, DUPLICATE, Layout, SYNC};
use super::reader::Reader;
use super::templates::Template;
use crate::dissect::framing::{Cursor, Fault, NoTree, Short, Tree, flag_names};
use crate::util::bytes::Order;

/// What names a record's template, and where the record is.
#[derive(Clone, Debug)]
pub struct RecordHeader {
    pub template: u16,
    pub config: u8,
    pub range: Range<usize>,
}

/// The number and the flags of a DATA message.
#[derive(Clone, Copy, Debug)]
pub struct Sequence {
    pub dsn: u32,
    pub is_sync: bool,
    pub is_duplicate: bool,
}

/// What the checks need of a message's content.
#[derive(Debug, Default)]
pub enum Body<'a> {
    #[default]
    Unreadable,
    Empty,
    Boot(u32),
    Connect(Ipv4Addr, u16),
    Templates {
        config: u8,
        order: Order,
        templates: Vec<Template>,
    },
    TemplateAck {
        config: u8,
        changes: u16,
    },
    Query(u16),
    /// Each with its ID and its name.
    Sessions(Vec<(u8, &'a [u8])>),
    Catalogue(Vec<Template>),
    Data(RecordHeader, Sequence),
    DataAck {
        dsn: u32,
        config: u8,
    },
    Error(&'a [u8]),
    Status(RecordHeader),
    /// The default transport and port.
    Versions(u32, u16),
}

/// A message's body, and what kept it from being read to its end.
pub struct Parsed<'a> {
    pub body: Body<'a>,
    pub fault: Option<Fault>,
    /// With what this message has added to it.
    pub layout: Layout,
    pub is_padded: bool,
    pub has_dirty_padding: bool,
}

/// Reads a message with its texts padded or, since the draft does not say, without.
pub fn parse(kind: Type, message: &[u8], layout: Layout) -> Parsed<'_> {
    let attempt = |is_padded| {
        let start = if matches!(kind, Type::VersionRequest | Type::VersionResponse) { 0 } else { HEADER_LEN };
        let mut reader = Reader::new(Cursor::new(message, start, NoTree), layout, is_padded);
        let (body, fault) = reader.body(kind).map_or_else(|fault| (Body::Unreadable, Some(fault)), |body| (body, None));
        let rest = reader.cursor.rest().len();
        let fault =
            fault.or((rest > 3 && !matches!(body, Body::Data(..) | Body::Status(_))).then_some(Fault::LeftOver(rest)));
        Parsed {
            body,
            fault,
            layout: if fault.is_none() { reader.layout } else { layout },
            is_padded,
            has_dirty_padding: reader.has_dirty_padding,
        }
    };
    let padded = attempt(true);
    if padded.fault.is_none() && !padded.has_dirty_padding {
        return padded;
    }
    Some(attempt(false))
        .filter(|unpadded| unpadded.fault.is_none() && (padded.fault.is_some() || kind == Type::GetSessRsp))
        .unwrap_or(padded)
}

/// What [`parse`] gives for sound DATA, which has no text.
pub fn parse_data(message: &[u8], layout: Layout) -> Option<(RecordHeader, Sequence, Layout)> {
    let mut reader = Reader::new(Cursor::new(message, HEADER_LEN, NoTree), layout, true);
    reader.data().ok().map(|(header, sequence)| (header, sequence, reader.layout))
}

/// The same, with its DSN, for DATA without any flag, which is read alike in all layouts.
pub fn parse_unflagged_data(message: &[u8]) -> Option<(RecordHeader, u32)> {
    let [_, code, .., 0] = *message.first_chunk::<12>()? else { return None };
    let (header, sequence, _) = parse_data(message, Layout::default()).filter(|_| code == Type::Data as u8)?;
    Some((header, sequence.dsn))
}

pub fn transport_name(transport: u32) -> &'static str {
    match transport {
        1 => "TCP",
        2 => "SCTP",
        _ => "unknown transport",
    }
}

impl<'a, T: Tree> Reader<'a, T> {
    /// Stops before the record of DATA and STATUS RSP, which only a template can decode.
    pub fn body(&mut self, kind: Type) -> Result<Body<'a>, Fault> {
        match kind {
            Type::Data => Ok(self.data().map(|(header, sequence)| Body::Data(header, sequence))?),
            Type::DataAck | Type::DataNack => {
                let dsn = self.cursor.public_u32("DSN")?;
                let config = self.cursor.public_u8("Config ID")?;
                self.reserved(3)?;
                Ok(Body::DataAck { dsn, config })
            }
            _ => self.control(kind),
        }
    }

    fn data(&mut self) -> Result<(RecordHeader, Sequence), Short> {
        let template = self.cursor.public_u16("Template ID")?;
        let config = self.cursor.public_u8("Config ID")?;
        let flags = self.cursor.public_u8("Flags")?;
        let is_sync = self.layout.has(flags, SYNC);
        let is_duplicate = self.layout.has(flags, DUPLICATE);
        self.cursor.means(|| {
            Some(flag_names(u32::from(is_sync) | u32::from(is_duplicate) << 1, &[(1, "synchronize"), (2, "duplicate")]))
        });
        let dsn = self.cursor.public_u32("DSN")?;
        let range = self.cursor.offset()..self.cursor.offset() + self.cursor.rest().len();
        Ok((RecordHeader { template, config, range }, Sequence { dsn, is_sync, is_duplicate }))
    }

    fn control(&mut self, kind: Type) -> Result<Body<'a>, Fault> {
        Ok(match kind {
            Type::StartAck => Body::Boot(self.cursor.seconds("Client Boot Time", 0)?),
            Type::Connect => {
                let body = Body::Connect(self.address("Server Address")?, self.cursor.public_u16("Server Port")?);
                self.reserved(2).map(|()| body)?
            }
            Type::TmplData | Type::FinalTmplData => {
                let config = self.cursor.public_u8("Config ID")?;
                let is_big = self.layout.has(self.cursor.public_u8("Flags")?, BIG_ENDIAN);
                self.cursor.means(|| Some(if is_big { "big-endian records" } else { "little-endian records" }));
                Body::Templates {
                    config,
                    order: if is_big { Order::Big } else { Order::Little },
                    templates: self.templates(false)?,
                }
            }
            Type::TmplDataAck | Type::FinalTmplDataAck => {
                let config = self.cursor.public_u8("Config ID")?;
                self.reserved(if kind == Type::TmplDataAck { 1 } else { 3 })?;
                Body::TemplateAck {
                    config,
                    changes: if kind == Type::TmplDataAck { self.template_changes()? } else { 0 },
                }
            }
            Type::GetSess | Type::GetTmpl => {
                let body = Body::Query(self.cursor.public_u16("Request ID")?);
                self.reserved(2).map(|()| body)?
            }
            Type::GetSessRsp => self.sessions()?,
            Type::GetTmplRsp => {
                self.cursor.public_u16("Request ID")?;
                Body::Catalogue(self.templates(true)?)
            }
            Type::Error => {
                self.cursor.seconds("Timestamp", 0)?;
                self.cursor.public_u16("Error Code")?;
                let len = self.cursor.public_u16("Description Length")?;
                Body::Error(self.text("Description", len)?)
            }
            Type::StatusRsp => self.status()?,
            Type::VersionRequest => {
                self.address("Server Address")?;
                self.cursor.seconds("Server Boot Time", 0)?;
                self.text("Signature", 4)?;
                self.cursor.public();
                Body::Empty
            }
            Type::VersionResponse => {
                let default = self.group("Default Protocol", Self::protocol_info)?;
                for _ in 0..self.cursor.public_u32("Additional Protocols Count")? {
                    self.group("Additional Protocol", Self::protocol_info)?;
                }
                default
            }
            _ => Body::Empty,
        })
    }

    fn sessions(&mut self) -> Result<Body<'a>, Short> {
        self.cursor.public_u16("Request ID")?;
        let count = self.cursor.public_u16("Number of Sessions")?;
        let vendor_len = self.cursor.public_u16("Vendor String Length")?;
        self.reserved(2)?;
        self.text("Vendor String", vendor_len)?;
        let session = |reader: &mut Self| {
            let id = reader.cursor.public_u8("Session ID")?;
            reader.reserved(1)?;
            let name_len = reader.cursor.public_u16("Session Name Length")?;
            let description_len = reader.cursor.public_u16("Session Description Length")?;
            reader.reserved(2)?;
            let name = reader.text("Session Name", name_len)?;
            reader.text("Session Description", description_len).map(|_| (id, name))
        };
        (0..count).map(|_| self.group("Session", session)).collect::<Result<_, _>>().map(Body::Sessions)
    }

    fn status(&mut self) -> Result<Body<'a>, Fault> {
        let template = self.cursor.public_u16("Template ID")?;
        self.reserved(1)?;
        let config = self.cursor.public_u8("Config ID")?;
        let declared = self.cursor.public_u32("Record Length")?;
        let start = self.cursor.offset();
        let actual = self.cursor.rest().len();
        match actual.checked_sub(declared as usize) {
            Some(..4) => Ok(Body::Status(RecordHeader { template, config, range: start..start + declared as usize })),
            _ => Err(Fault::Length { field: "Record Length", declared, actual }),
        }
    }

    fn protocol_info(&mut self) -> Result<Body<'a>, Short> {
        let transport = self.cursor.public_u32("Transport Type")?;
        self.cursor.means(|| Some(transport_name(transport)));
        self.cursor.public_u32("Protocol Version")?;
        let port = self.cursor.public_u16("Port Number")?;
        self.reserved(2).map(|()| Body::Versions(transport, port))
    }
}
