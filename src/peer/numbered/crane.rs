//! CRANE's messages. All three layouts are read, and that of RFC 3423 is written.

use std::net::SocketAddrV4;

use super::Dialect;
use super::signal::{Data, SESSION_NAME, Signal, Template, TemplateField, TemplateSet, VENDOR};
use crate::dissect::protocols::crane::wire::body::{Body, parse};
use crate::dissect::protocols::crane::wire::header::{HEADER_LEN, Type};
use crate::dissect::protocols::crane::wire::layout::Layout;
use crate::dissect::protocols::crane::wire::templates;
use crate::peer::usage::now;
use crate::peer::writer::Writer;
use crate::util::bytes::be16;
use crate::util::text::decode_utf8;

const VERSION: u8 = 1;
const BIG_ENDIAN_RECORDS: u8 = 1;
const TEMPLATE_HEADER_LEN: usize = 12;

/// Remembers the layout that the other peer has shown.
#[derive(Default)]
pub struct Crane(Layout);

fn template_set(config: u8, templates: Vec<templates::Template>) -> TemplateSet {
    let field = |key: templates::Key| TemplateField {
        id: key.id,
        type_id: key.type_id.into(),
        name: key.name.unwrap_or_default(),
        is_enabled: key.is_enabled,
    };
    let template = |template: templates::Template| Template {
        id: template.id,
        name: template.description,
        is_status: template.is_status,
        fields: template.keys.into_iter().map(field).collect(),
        schema: String::new(),
    };
    TemplateSet { config: config.into(), templates: templates.into_iter().map(template).collect() }
}

/// A key block (section 4.6), or an extended one (section 4.13).
fn write_key(writer: Writer, field: &TemplateField, is_named: bool) -> Writer {
    let writer = writer.u32(field.id).u16(field.type_id as u16);
    let writer =
        if is_named { writer.u16(field.name.len() as u16).u32(0).bytes(&field.name).padded() } else { writer.u16(0) };
    writer.u32((!field.is_enabled).into())
}

fn write_templates(writer: Writer, set: &TemplateSet, is_named: bool) -> Writer {
    writer.u16(set.templates.len() as u16).each(&set.templates, |writer, template| {
        let rest = Writer::default()
            .bytes(&template.name)
            .padded()
            .each(&template.fields, |writer, field| write_key(writer, field, is_named))
            .0;
        let counted = writer.u16(template.id).u16(template.fields.len() as u16).u16(template.is_status.into());
        counted.u16(template.name.len() as u16).u32((TEMPLATE_HEADER_LEN + rest.len()) as u32).bytes(rest)
    })
}

fn write_changes(writer: Writer, set: &TemplateSet) -> Writer {
    writer.u8(set.config as u8).u8(0).u16(set.templates.len() as u16).each(&set.templates, |writer, template| {
        let counted = writer.u16(template.id).u16(template.fields.len() as u16);
        counted.each(&template.fields, |writer, field| write_key(writer, field, false))
    })
}

fn write_sessions(writer: Writer, ids: &[u8]) -> Writer {
    let vendor = writer.u16(ids.len() as u16).u16(VENDOR.len() as u16).u16(0).bytes(VENDOR).padded();
    vendor
        .each(ids, |writer, id| writer.u8(*id).u8(0).u16(SESSION_NAME.len() as u16).u32(0).bytes(SESSION_NAME).padded())
}

impl Dialect for Crane {
    fn read(&mut self, message: &[u8]) -> Option<(u8, Signal)> {
        let kind = Type::of(message)?;
        let session = self.0.session(message);
        let parsed = parse(kind, message, self.0);
        self.0 = parsed.layout;
        let request = be16(message, HEADER_LEN).unwrap_or(0);
        let signal = match (kind, parsed.body) {
            (Type::Start, _) => Signal::Start,
            (Type::Stop, _) => Signal::Stop,
            (Type::StopAck, _) => Signal::StopAck,
            (Type::StartNegotiate, _) => Signal::StartNegotiation,
            (Type::StartNegotiateAck, _) => Signal::NegotiationGranted,
            (Type::StatusReq, _) => Signal::StatusRequest,
            (Type::GetSess, _) => Signal::GetSessions { request },
            (Type::GetTmpl, _) => Signal::GetTemplates { request },
            (_, Body::Boot(boot)) => Signal::StartAck { boot },
            (_, Body::Connect(address, port)) => {
                Signal::Connect { address: SocketAddrV4::new(address, port), capabilities: 0, keep_alive: 0 }
            }
            (Type::TmplData, Body::Templates { config, templates, .. }) => {
                Signal::Templates { set: template_set(config, templates), is_negotiable: true }
            }
            (_, Body::Templates { config, templates, .. }) => Signal::FinalTemplates(template_set(config, templates)),
            (Type::TmplDataAck, Body::TemplateAck { config, .. }) => Signal::Proposal(template_set(config, Vec::new())),
            (_, Body::TemplateAck { config, .. }) => Signal::TemplatesAccepted { config: config.into() },
            (_, Body::Sessions(sessions)) => {
                Signal::Sessions { request, ids: sessions.iter().map(|(id, _)| *id).collect() }
            }
            (_, Body::Catalogue(templates)) => Signal::Catalogue { request, set: template_set(0, templates) },
            (_, Body::Data(header, sequence)) => Signal::Data(Data {
                template: header.template,
                config: header.config.into(),
                number: sequence.dsn.into(),
                synchronizes: sequence.is_sync,
                is_duplicate: sequence.is_duplicate,
                record: message.get(header.range)?.to_vec(),
            }),
            (Type::DataAck, Body::DataAck { dsn, config }) => Signal::Ack { config: config.into(), number: dsn.into() },
            (_, Body::Status(header)) => {
                Signal::Status { template: header.template, config: header.config.into(), record: Vec::new() }
            }
            (_, Body::Error(text)) => Signal::Error { code: be16(message, HEADER_LEN + 4)?, text: decode_utf8(text) },
            _ => return None,
        };
        Some((session, signal))
    }

    fn write(&self, session: u8, signal: &Signal) -> Option<Vec<u8>> {
        let body = Writer::default();
        let published =
            |set: &TemplateSet| write_templates(Writer(vec![set.config as u8, BIG_ENDIAN_RECORDS]), set, false);
        let (kind, body) = match signal {
            Signal::Connect { address, .. } => (Type::Connect, body.bytes(address.ip().octets()).u16(address.port())),
            Signal::Error { code, text } => (Type::Error, body.u32(now() as u32).u16(*code).short_string(text)),
            Signal::Start => (Type::Start, body),
            Signal::StartAck { boot } => (Type::StartAck, body.u32(*boot)),
            Signal::Stop => (Type::Stop, body),
            Signal::StopAck => (Type::StopAck, body),
            Signal::Templates { set, .. } => (Type::TmplData, published(set)),
            Signal::Proposal(set) => (Type::TmplDataAck, write_changes(body, set)),
            Signal::FinalTemplates(set) => (Type::FinalTmplData, published(set)),
            Signal::TemplatesAccepted { config } => (Type::FinalTmplDataAck, body.u8(*config as u8)),
            Signal::StartNegotiation => (Type::StartNegotiate, body),
            Signal::NegotiationGranted => (Type::StartNegotiateAck, body),
            Signal::Data(data) => {
                let flags = u8::from(data.synchronizes) | u8::from(data.is_duplicate) << 1;
                (
                    Type::Data,
                    body.u16(data.template).u8(data.config as u8).u8(flags).u32(data.number as u32).bytes(&data.record),
                )
            }
            Signal::Ack { config, number } => (Type::DataAck, body.u32(*number as u32).u8(*config as u8)),
            Signal::GetSessions { request } => (Type::GetSess, body.u16(*request)),
            Signal::Sessions { request, ids } => (Type::GetSessRsp, write_sessions(body.u16(*request), ids)),
            Signal::GetTemplates { request } => (Type::GetTmpl, body.u16(*request)),
            Signal::Catalogue { request, set } => (Type::GetTmplRsp, write_templates(body.u16(*request), set, true)),
            Signal::StatusRequest => (Type::StatusReq, body),
            Signal::Status { template, config, record } => {
                (Type::StatusRsp, body.u16(*template).u8(0).u8(*config as u8).string(record))
            }
            Signal::ConnectResponse { .. }
            | Signal::KeepAlive
            | Signal::Disconnect
            | Signal::NegotiationRejected
            | Signal::SessionStart(_)
            | Signal::SessionStop { .. } => return None,
        };
        let body = body.padded().0;
        Some(Writer(vec![VERSION, kind as u8, session, 0]).u32((HEADER_LEN + body.len()) as u32).bytes(body).0)
    }
}
