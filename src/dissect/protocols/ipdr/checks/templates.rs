//! The exchange of templates (sections 2.6 and 4.4), and their loan to other connections.

use std::sync::Arc;

use crate::capture::NoteKind;
use crate::dissect::delivery::fingerprint;
use crate::dissect::dissector::Pdu;
use crate::dissect::model::{Announcement, Peer};
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::session::{CurrentMessage, NegotiationStep, Session};
use crate::dissect::protocols::ipdr::wire::body::{Body, Data};
use crate::dissect::protocols::ipdr::wire::dictionary::Ipdr;
use crate::dissect::protocols::ipdr::wire::header::Type;
use crate::dissect::protocols::ipdr::wire::templates::{FieldDescriptor, Template, TemplateSet};
use crate::dissect::reporter::Reporter;
use crate::dissect::templates::{Definitions, Loan, TemplateSession};
use crate::limits;
use crate::util::bytes::tail;

/// The configurations of a session that are remembered as published.
const REMEMBERED_CONFIGS: usize = 256;
/// Where the template list begins in `TEMPLATE_DATA` and `MODIFY_TEMPLATE_RESPONSE`. `GET_TEMPLATES_RESPONSE` has a
/// byte more.
const LIST: usize = 11;

impl Session {
    /// From now on the configuration counts as published.
    fn remember(&mut self, config: u16, hash: u64) {
        let published = &mut self.negotiation.published;
        if published.len() >= REMEMBERED_CONFIGS {
            self.templates.may_lack_sets = true;
        } else if !published.contains(&(config, hash)) {
            published.push((config, hash));
        }
    }

    /// Whether the capture proves that this configuration was never published. It does so only once.
    pub fn is_unpublished(&mut self, config: u16, reporter: &Reporter<'_>) -> bool {
        let is_unpublished = self.templates.dictionary.published(config).is_none()
            && !self.negotiation.published.iter().any(|(known, _)| *known == config)
            && !self.templates.may_lack_sets
            && !reporter.coverage.has_missed(Peer::Exporter)
            && reporter
                .state
                .definitions
                .get::<TemplateSet>(self.templates.scope(Some(config)))
                .is_none_or(|(_, source)| source.is_hindsight);
        if is_unpublished {
            self.remember(config, 0);
        }
        is_unpublished
    }

    fn check_templates(
        &self,
        config: u16,
        templates: Vec<Template>,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) -> Option<Arc<TemplateSet>> {
        for template in &templates {
            if let Some(field) = template.fields.iter().find(|field| field.is_undefined()) {
                current.findings.add(&rules::TEMPLATE_KEY_TYPE, || {
                    format!(
                        "in which field {} of template {} has the undefined type {:#x}",
                        field.id, template.id, field.type_id
                    )
                });
            }
            reporter.announce(|| Announcement {
                owner: format!(
                    "session {} of exporter {}",
                    self.templates.session(),
                    self.templates.dictionary.exporter
                ),
                kind: "template",
                id: template.id.into(),
                title: format!("{} (configuration {config})", template.descriptor.type_name).trim_start().to_owned(),
                members: Arc::new(template.fields.iter().map(FieldDescriptor::describe).collect()),
            });
        }
        let (set, shared) = TemplateSet::new(templates);
        if let Some(id) = shared {
            current.findings.add(&rules::TEMPLATE_DUPLICATE_ID, || format!("with two templates under the ID {id}"));
        }
        let list = tail(current.pdu.bytes, LIST + usize::from(current.info.code == Type::GetTemplatesResponse as u16));
        let size = set.size();
        let set = reporter.intern(list, set, size, current.pdu.at)?;
        reporter.define(self.templates.scope(Some(config)), Arc::clone(&set), size, current.pdu.at);
        Some(set)
    }

    fn publish(
        &mut self,
        kind: Type,
        config: u16,
        templates: Option<Vec<Template>>,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        if templates.is_none()
            && current.pdu.is_whole
            && current.findings.len() == 0
            && current.pdu.bytes.len() > limits::DEFINITIONS
        {
            reporter.note(NoteKind::DefinitionLimit, current.pdu.at, || {
                format!(
                    "a template set exceeds the limit of {} fields; its records are not decoded",
                    limits::DEFINITIONS
                )
            });
        }
        let set = templates.and_then(|templates| self.check_templates(config, templates, current, reporter));
        if kind == Type::GetTemplatesResponse {
            return;
        }
        let negotiation = &self.negotiation;
        let hash = fingerprint(crate::util::bytes::tail(current.pdu.bytes, LIST));
        let earlier = || negotiation.published.iter().filter(|(known, earlier)| *known == config && *earlier != 0);
        let is_provable = kind == Type::TemplateData
            && config != 0
            && set.is_some()
            && !self.templates.may_lack_sets
            && !reporter.coverage.has_missed(Peer::Exporter);
        if is_provable && earlier().next().is_some() && earlier().all(|(_, earlier)| *earlier != hash) {
            current.findings.add(&rules::TEMPLATE_CONFIG_REUSED, || {
                format!("with other templates under configuration {config} than before")
            });
        }
        self.remember(config, hash);
        self.templates.publish(config, set);
    }

    pub fn negotiate(
        &mut self,
        kind: Type,
        body: Body<'_>,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let step = self.negotiation.step;
        self.negotiation.step = match (kind, body) {
            (Type::ModifyTemplate, body) => {
                match (step, body) {
                    (NegotiationStep::Negotiable(offered), Body::Templates { config, .. }) if config != offered => {
                        current.findings.add(&rules::TEMPLATE_ACK_CONFIG, || {
                            format!("for configuration {config}; the templates were sent as {offered}")
                        });
                    }
                    (NegotiationStep::Negotiable(_) | NegotiationStep::Unknown, _) => {}
                    _ => current.findings.add(&rules::TEMPLATE_CHANGES_AFTER_FINAL, || {
                        "although no negotiable templates were on offer".to_owned()
                    }),
                }
                if matches!(step, NegotiationStep::Negotiable(_)) {
                    NegotiationStep::Final
                } else {
                    NegotiationStep::Unknown
                }
            }
            (_, Body::Templates { config, is_negotiable, templates }) => {
                self.publish(kind, config, templates, current, reporter);
                match kind {
                    Type::GetTemplatesResponse => step,
                    _ if is_negotiable => NegotiationStep::Negotiable(config),
                    _ => NegotiationStep::Final,
                }
            }
            (Type::TemplateData | Type::ModifyTemplateResponse, _) => {
                self.templates.may_lack_sets = true;
                self.templates.doubt();
                NegotiationStep::Unknown
            }
            (Type::FinalTemplateDataAck, _) => {
                if step == NegotiationStep::Unknown && reporter.coverage.is_out_of_sight(Peer::Exporter) {
                    self.templates.doubt();
                }
                if step == NegotiationStep::NotOffered { step } else { NegotiationStep::Accepted }
            }
            _ => step,
        };
    }

    /// Looks elsewhere for the template of a record whose own was missed.
    pub fn borrow(&mut self, data: &Data, pdu: &Pdu<'_>, reporter: &mut Reporter<'_>) {
        let record = pdu.bytes.get(data.record.clone()).unwrap_or_default();
        let find = |templates: &TemplateSession<Ipdr>, definitions: &Definitions| {
            let (set, source) = definitions.get::<TemplateSet>(templates.scope(Some(data.config)))?;
            let (template, _) = set.get(data.template)?;
            let fits = !pdu.is_whole || template.fit(record).misfit.is_none();
            fits.then(|| Loan { set, what: "the templates".to_owned(), source })
        };
        if self.templates.borrow(data.config, data.template, pdu.at, reporter, find)
            && reporter.coverage.has_missed(Peer::Exporter)
        {
            self.templates.note_lack(pdu.at, reporter);
        }
    }
}
