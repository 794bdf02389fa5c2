//! The messages of IPDR/SP 2.1.

use std::net::SocketAddrV4;

use super::Dialect;
use super::signal::{Data, Document, SESSION_NAME, Signal, Template, TemplateField, TemplateSet, VENDOR, WINDOW};
use crate::dissect::protocols::ipdr::wire::body::{Body, parse};
use crate::dissect::protocols::ipdr::wire::header::{HEADER_LEN, Type};
use crate::dissect::protocols::ipdr::wire::templates;
use crate::peer::usage::now;
use crate::peer::writer::Writer;
use crate::util::bytes::be16;
use crate::util::text::decode_utf8;

const VERSION: u8 = 2;

/// It has the `ackTimeInterval` of its own session, in seconds.
pub struct Ipdr(pub u32);

fn template_set(config: u16, templates: Option<Vec<templates::Template>>) -> TemplateSet {
    let field = |field: &templates::FieldDescriptor| TemplateField {
        id: field.id,
        type_id: field.type_id,
        name: field.name.to_string(),
        is_enabled: field.is_enabled,
    };
    let template = |template: templates::Template| Template {
        id: template.id,
        name: template.descriptor.type_name.clone(),
        schema: template.descriptor.schema.clone(),
        is_status: false,
        fields: template.fields.iter().map(field).collect(),
    };
    TemplateSet { config, templates: templates.into_iter().flatten().map(template).collect() }
}

fn write_templates(writer: Writer, set: &TemplateSet) -> Writer {
    writer.u32(set.templates.len() as u32).each(&set.templates, |writer, template| {
        let named = writer.u16(template.id).string(&template.schema).string(&template.name);
        named.u32(template.fields.len() as u32).each(&template.fields, |writer, field| {
            writer.u32(field.type_id).u32(field.id).string(&field.name).u8(field.is_enabled)
        })
    })
}

impl Dialect for Ipdr {
    fn read(&mut self, message: &[u8]) -> Option<(u8, Signal)> {
        let kind = Type::of(message)?;
        let request = be16(message, HEADER_LEN).unwrap_or(0);
        let signal = match (kind, parse(kind, message).body) {
            (Type::KeepAlive, _) => Signal::KeepAlive,
            (Type::Disconnect, _) => Signal::Disconnect,
            (Type::FlowStart, _) => Signal::Start,
            (Type::FlowStop, _) => Signal::Stop,
            (Type::FinalTemplateDataAck, _) => Signal::TemplatesAccepted { config: 0 },
            (Type::StartNegotiation, _) => Signal::StartNegotiation,
            (Type::StartNegotiationReject, _) => Signal::NegotiationRejected,
            (Type::GetSessions, _) => Signal::GetSessions { request },
            (Type::GetTemplates, _) => Signal::GetTemplates { request },
            (_, Body::Greeting { initiator: Some((address, port)), capabilities, keep_alive, .. }) => {
                Signal::Connect { address: SocketAddrV4::new(address, port), capabilities, keep_alive }
            }
            (_, Body::Greeting { capabilities, keep_alive, .. }) => {
                Signal::ConnectResponse { capabilities, keep_alive }
            }
            (Type::SessionStop, Body::Reason { code, .. }) => Signal::SessionStop { reason: code },
            (_, Body::Reason { code, text }) => Signal::Error { code, text: decode_utf8(text) },
            (_, Body::Start(start)) => Signal::SessionStart(Document {
                boot: start.boot,
                id: start.document,
                first: start.first,
                is_primary: start.is_primary,
                ack_seconds: start.ack_seconds,
                window: start.window,
            }),
            (_, Body::Templates { config, is_negotiable, templates }) => {
                let set = template_set(config, templates);
                match kind {
                    Type::TemplateData => Signal::Templates { set, is_negotiable },
                    Type::ModifyTemplate => Signal::Proposal(set),
                    Type::ModifyTemplateResponse => Signal::FinalTemplates(set),
                    _ => Signal::Catalogue { request, set },
                }
            }
            (Type::Data, Body::Data(data)) => Signal::Data(Data {
                template: data.template,
                config: data.config,
                number: data.sequence,
                synchronizes: false,
                is_duplicate: data.is_duplicate,
                record: message.get(data.record)?.to_vec(),
            }),
            (_, Body::DataAck { config, sequence }) => Signal::Ack { config, number: sequence },
            (_, Body::Sessions(ids)) => Signal::Sessions { request, ids },
            _ => return None,
        };
        Some((*message.get(2)?, signal))
    }

    fn write(&self, session: u8, signal: &Signal) -> Option<Vec<u8>> {
        let body = Writer::default();
        let published =
            |set: &TemplateSet, flags: bool| write_templates(Writer::default().u16(set.config).u8(flags), set);
        let (kind, body) = match signal {
            Signal::Connect { address, capabilities, keep_alive } => {
                let initiator = body.bytes(address.ip().octets()).u16(address.port());
                (Type::Connect, initiator.u32(*capabilities).u32(*keep_alive).string(VENDOR))
            }
            Signal::ConnectResponse { capabilities, keep_alive } => {
                (Type::ConnectResponse, body.u32(*capabilities).u32(*keep_alive).string(VENDOR))
            }
            Signal::KeepAlive => (Type::KeepAlive, body),
            Signal::Disconnect => (Type::Disconnect, body),
            Signal::Error { code, text } => (Type::Error, body.u32(now() as u32).u16(*code).string(text)),
            Signal::Start => (Type::FlowStart, body),
            Signal::Stop => (Type::FlowStop, body.u16(0).string("")),
            Signal::Templates { set, is_negotiable } => (Type::TemplateData, published(set, *is_negotiable)),
            Signal::Proposal(set) => (Type::ModifyTemplate, published(set, false)),
            Signal::FinalTemplates(set) => (Type::ModifyTemplateResponse, published(set, false)),
            Signal::TemplatesAccepted { .. } => (Type::FinalTemplateDataAck, body),
            Signal::StartNegotiation => (Type::StartNegotiation, body),
            Signal::NegotiationRejected => (Type::StartNegotiationReject, body),
            Signal::SessionStart(document) => {
                let numbered = body.u32(document.boot).u64(document.first).u64(0).u8(document.is_primary);
                (Type::SessionStart, numbered.u32(document.ack_seconds).u32(document.window).bytes(document.id))
            }
            Signal::SessionStop { reason } => (Type::SessionStop, body.u16(*reason).string("")),
            Signal::Data(data) => (
                Type::Data,
                body.u16(data.template).u16(data.config).u8(data.is_duplicate).u64(data.number).string(&data.record),
            ),
            Signal::Ack { config, number } => (Type::DataAck, body.u16(*config).u64(*number)),
            Signal::GetSessions { request } => (Type::GetSessions, body.u16(*request)),
            Signal::Sessions { request, ids } => {
                let block = |writer: Writer, id: &u8| {
                    writer.u8(*id).u8(0).string(SESSION_NAME).string("").u32(self.0).u32(WINDOW)
                };
                (Type::GetSessionsResponse, body.u16(*request).u32(ids.len() as u32).each(ids, block))
            }
            Signal::GetTemplates { request } => (Type::GetTemplates, body.u16(*request)),
            Signal::Catalogue { request, set } => {
                (Type::GetTemplatesResponse, write_templates(body.u16(*request).u16(set.config), set))
            }
            Signal::StartAck { .. }
            | Signal::StopAck
            | Signal::NegotiationGranted
            | Signal::StatusRequest
            | Signal::Status { .. } => return None,
        };
        Some(Writer(vec![VERSION, kind as u8, session, 0]).u32((HEADER_LEN + body.0.len()) as u32).bytes(body.0).0)
    }
}
