//! The exchange of templates (sections 2.6 and 4.4), and their loan to other connections.

use std::sync::Arc;

use smallvec::SmallVec;

use super::session::{CurrentMessage, Session};
use crate::capture::NoteKind;
use crate::dissect::delivery::fingerprint;
use crate::dissect::dissector::Pdu;
use crate::dissect::model::{Announcement, Peer};
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::wire::body::{Body, Data};
use crate::dissect::protocols::ipdr::wire::dictionary::PublishedSet;
use crate::dissect::protocols::ipdr::wire::header::{NAME, Type};
use crate::dissect::protocols::ipdr::wire::templates::{FieldDescriptor, Template, TemplateSet};
use crate::dissect::reporter::Reporter;
use crate::dissect::templates::Scope;
use crate::limits;
use crate::util::bytes::tail;

/// Configurations of a session that stay decodable, and that are remembered as published.
const SETS: usize = 8;
const CONFIGS: usize = 256;
/// Where the template list begins in `TEMPLATE_DATA` and `MODIFY_TEMPLATE_RESPONSE`. `GET_TEMPLATES_RESPONSE` has a
/// byte more.
const LIST: usize = 11;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum NegotiationStep {
    #[default]
    NotOffered,
    Negotiable(u16),
    /// Offered as final, or being modified.
    Final,
    Accepted,
    Unknown,
}

#[derive(Debug, Default)]
pub struct Negotiation {
    step: NegotiationStep,
    /// Each configuration that was published on this connection, with a hash of its templates.
    published: SmallVec<[(u16, u64); 1]>,
    /// Some set was missed, or could not be read.
    may_lack_sets: bool,
    /// The configuration and template that were last looked for, and the version of the definitions then.
    sought: Option<(u16, u16, u64)>,
    has_noted_lack: bool,
}

impl Negotiation {
    pub fn begin(&mut self) {
        self.step = NegotiationStep::NotOffered;
    }

    pub fn missed(&mut self) {
        self.step = NegotiationStep::Unknown;
    }

    pub fn is_unaccepted(&self) -> bool {
        !matches!(self.step, NegotiationStep::Accepted | NegotiationStep::Unknown)
    }

    /// From now on the configuration counts as published.
    fn remember(&mut self, config: u16, hash: u64) {
        self.may_lack_sets |= self.published.len() >= CONFIGS;
        self.published.extend(
            (self.published.len() < CONFIGS && !self.published.contains(&(config, hash))).then_some((config, hash)),
        );
    }
}

impl Session {
    fn scope(&self, config: u16) -> Scope {
        Scope {
            protocol: NAME,
            exporter: Some(self.exporter),
            number: u64::from(self.dictionary.session) << 16 | u64::from(config),
        }
    }

    /// Whether the capture proves that this configuration was never published. It does so only once.
    pub fn is_unpublished(&mut self, config: u16, reporter: &Reporter<'_>) -> bool {
        let is_unpublished = self.dictionary.published(config).is_none()
            && !self.negotiation.published.iter().any(|(known, _)| *known == config)
            && !self.negotiation.may_lack_sets
            && !reporter.coverage.has_missed(Peer::Exporter)
            && reporter.state.definitions.get::<TemplateSet>(self.scope(config)).is_none();
        if is_unpublished {
            self.negotiation.remember(config, 0);
        }
        is_unpublished
    }

    pub fn doubt_templates(&mut self) {
        if self.dictionary.sets.iter().any(|published| !published.is_borrowed) {
            self.learn(|dictionary| dictionary.sets.iter_mut().for_each(|published| published.is_borrowed = true));
        }
    }

    fn add_set(&mut self, config: u16, set: Option<Arc<TemplateSet>>, is_borrowed: bool) {
        self.learn(|dictionary| {
            dictionary.sets.retain(|published| published.config != config);
            dictionary.sets.splice(..0, set.map(|set| PublishedSet { config, set, is_borrowed }));
            dictionary.sets.truncate(SETS);
            dictionary.sets.shrink_to_fit();
        });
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
                owner: format!("session {} of exporter {}", self.dictionary.session, self.dictionary.exporter),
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
        reporter.define(self.scope(config), Arc::clone(&set), size, current.pdu.at);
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
        let (negotiation, hash) =
            (&mut self.negotiation, fingerprint(crate::util::bytes::tail(current.pdu.bytes, LIST)));
        let earlier = || negotiation.published.iter().filter(|(known, earlier)| *known == config && *earlier != 0);
        let is_provable = kind == Type::TemplateData
            && config != 0
            && set.is_some()
            && !negotiation.may_lack_sets
            && !reporter.coverage.has_missed(Peer::Exporter);
        if is_provable && earlier().next().is_some() && earlier().all(|(_, earlier)| *earlier != hash) {
            current.findings.add(&rules::TEMPLATE_CONFIG_REUSED, || {
                format!("with other templates under configuration {config} than before")
            });
        }
        negotiation.may_lack_sets |= set.is_none();
        negotiation.remember(config, hash);
        self.add_set(config, set, false);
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
                self.negotiation.may_lack_sets = true;
                self.doubt_templates();
                NegotiationStep::Unknown
            }
            (Type::FinalTemplateDataAck, _) => {
                if step == NegotiationStep::Unknown && reporter.coverage.is_out_of_sight(Peer::Exporter) {
                    self.doubt_templates();
                }
                if step == NegotiationStep::NotOffered { step } else { NegotiationStep::Accepted }
            }
            _ => step,
        };
    }

    /// Looks elsewhere for the template of a record whose own was missed.
    pub fn borrow(&mut self, data: &Data, pdu: &Pdu<'_>, reporter: &mut Reporter<'_>) {
        let sought = Some((data.config, data.template, reporter.state.definitions.version));
        if std::mem::replace(&mut self.negotiation.sought, sought) == sought {
            return;
        }
        let record = pdu.bytes.get(data.record.clone()).unwrap_or_default();
        let fits = |set: &TemplateSet| {
            set.get(data.template).is_some_and(|(template, _)| !pdu.is_whole || template.fit(record).misfit.is_none())
        };
        if let Some((set, source)) =
            reporter.state.definitions.get::<TemplateSet>(self.scope(data.config)).filter(|(set, _)| fits(set))
        {
            reporter.note_borrowed("the templates", &source, pdu.at);
            self.add_set(data.config, Some(set), true);
        } else if reporter.coverage.has_missed(Peer::Exporter)
            && !std::mem::replace(&mut self.negotiation.has_noted_lack, true)
        {
            reporter.note_undefined(
                &format!("the templates of session {}", self.dictionary.session),
                "its records show only their bytes",
                pdu.at,
            );
        }
    }
}
