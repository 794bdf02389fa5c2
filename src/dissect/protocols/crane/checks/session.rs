//! One session on one connection: whether it is started, and which templates it has agreed on.

use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashSet;

use crate::dissect::reporter;
use crate::dissect::requests::Request;
use crate::dissect::templates::{PublishedSet, TemplateSession};

use crate::capture::Stamp;
use crate::dissect::coverage::{Coverage, Sent};
use crate::dissect::delivery::Transfer;
use crate::dissect::dissector::{Ending, Pdu};
use crate::dissect::model::Peer;
use crate::dissect::protocols::crane::rules;
use crate::dissect::protocols::crane::state::machines::{Flow, Negotiation, State};
use crate::dissect::protocols::crane::wire::body::RecordHeader;
use crate::dissect::protocols::crane::wire::dictionary::Crane;
use crate::dissect::protocols::crane::wire::header::Type;
use crate::dissect::protocols::crane::wire::record::{Misfit, Shape};
use crate::dissect::protocols::crane::wire::templates::TemplateSet;
use crate::dissect::reporter::{Findings, Reporter};
use crate::limits;
use crate::util::text::hex;

/// A message while it is being judged. An ACK covers the records up to a position.
pub type CurrentMessage<'a> = reporter::CurrentMessage<'a, Request<Type>, u64>;

/// What became clear about a record when it was held against its template.
#[derive(Clone, Copy, Debug)]
pub struct RecordCheck {
    /// A server can process the record.
    pub is_sound: bool,
    /// The bytes behind its last value.
    pub padding: usize,
}

/// The state of one CRANE session, for as long as its connection lasts.
pub struct Session {
    pub state: State,
    pub templates: TemplateSession<Crane>,
    /// The version of the shared definitions when key names were last looked for.
    pub definitions_version: Option<u64>,
    /// From the first record on.
    pub transfer: Option<Transfer>,
    /// It has left a series that turned out to be another boot's.
    pub has_own_series: bool,
    /// The START ACK before which no record was sent.
    pub started_by: Option<u64>,
    /// The flow was stopped and started since the last record.
    pub is_restarted: bool,
    /// The request after whose acknowledgement templates are due.
    pub owes_templates: Option<Sent>,
    /// Configurations that the server has provably not accepted yet.
    unaccepted: Vec<u8>,
    /// Configurations that await the server's answer, the oldest first.
    pub offered: Vec<u8>,
    may_publish: bool,
    was_blamed_for_flow: bool,
    /// Each configuration and template for whose use the client was blamed.
    blamed: HashSet<(u8, u16)>,
    blamed_ack_config: Option<u8>,
}

impl Session {
    pub fn new(id: u8, client: SocketAddr, state: State, coverage: &Coverage) -> Self {
        let mut templates = TemplateSession::new(client, id);
        templates.may_lack_sets = coverage.has_missed(Peer::Exporter);
        Self {
            state,
            templates,
            definitions_version: None,
            transfer: None,
            has_own_series: false,
            started_by: None,
            is_restarted: false,
            owes_templates: None,
            unaccepted: Vec::new(),
            offered: Vec::new(),
            may_publish: false,
            was_blamed_for_flow: false,
            blamed: HashSet::default(),
            blamed_ack_config: None,
        }
    }

    /// Settles the records of a series that the session leaves.
    pub fn end_transfer(&mut self, at: Stamp, reporter: &mut Reporter<'_>) {
        if let Some(mut transfer) = self.transfer.take() {
            transfer.close(Ending { at, by: None, may_hide_more: false }, reporter);
        }
    }

    pub fn follow(&mut self, kind: Type, findings: &mut Findings) {
        let is_early = matches!(self.state.client, Flow::Init | Flow::Connected);
        match kind {
            Type::Start => {
                self.may_publish = true;
                self.was_blamed_for_flow = false;
            }
            Type::StartNegotiate => self.may_publish = true,
            Type::TmplData | Type::FinalTmplData if self.may_publish => {}
            Type::TmplData | Type::FinalTmplData | Type::Data if is_early => {
                if !std::mem::replace(&mut self.was_blamed_for_flow, true) {
                    findings.add(&rules::FLOW_NOT_STARTED, || "before the server had sent START".to_owned());
                }
                self.templates.may_lack_sets |= self.templates.dictionary.sets.is_empty() && kind == Type::Data;
            }
            Type::Data
                if self.state.client == Flow::Stopped && !std::mem::replace(&mut self.was_blamed_for_flow, true) =>
            {
                findings.add(&rules::FLOW_AFTER_STOP, || "after it had acknowledged STOP".to_owned());
            }
            _ => {}
        }
        self.state = self.state.after(kind);
    }

    /// `set` is `None` if it could not be read.
    pub fn publish(&mut self, config: u8, set: Option<Arc<TemplateSet>>, is_server_visible: bool) {
        self.blamed.retain(|(other, _)| *other != config);
        let was_accepted = self.templates.dictionary.published(config).is_some() && !self.unaccepted.contains(&config);
        self.unaccepted.retain(|other| *other != config);
        // Publishing an accepted configuration again does not withdraw it.
        self.unaccepted.extend((is_server_visible && !was_accepted).then_some(config));
        self.offered.retain(|other| *other != config);
        self.offered.push(config);
        self.templates.publish(config, set);
    }

    /// A negotiation may enable and disable keys under one ID, but other keys need another.
    pub fn check_config_reuse(&self, config: u8, set: &TemplateSet, findings: &mut Findings) {
        let accepted = self.templates.dictionary.published(config).filter(|published| {
            !published.is_borrowed && !self.offered.contains(&config) && !self.unaccepted.contains(&config)
        });
        // The IDs wrap, and only the latest is certainly still in use.
        let is_latest = self.templates.dictionary.sets.first().is_some_and(|latest| latest.config == config);
        if is_latest && !self.templates.may_lack_sets && accepted.is_some_and(|accepted| !accepted.set.has_keys_of(set))
        {
            findings.add(&rules::TEMPLATE_CONFIG_REUSED, || {
                format!("with other keys under configuration {config}, which is in use")
            });
        }
    }

    pub fn answered(&mut self, config: u8, is_accepted: bool) {
        self.offered.retain(|other| *other != config);
        self.unaccepted.retain(|other| *other != config || !is_accepted);
    }

    /// The client's message acknowledges a request that calls for templates.
    pub fn expect_templates(&mut self, current: &CurrentMessage<'_>) {
        let due = current.answers.as_ref().map(|request| Sent {
            id: current.info.id,
            at: current.info.at,
            code: current.info.code,
            ..request.sent
        });
        self.owes_templates = self.owes_templates.or(due);
    }

    pub fn check_ack_config(&mut self, config: u8, findings: &mut Findings) {
        let sets = &self.templates.dictionary.sets;
        let is_unknown = !sets.is_empty() && sets.iter().all(|published| published.config != config);
        // A server may repeat the ID that a faulty record had.
        let is_echo = || self.blamed.iter().any(|(blamed, _)| *blamed == config);
        if is_unknown
            && !self.templates.may_lack_sets
            && !is_echo()
            && self.blamed_ack_config.replace(config) != Some(config)
        {
            findings.add(&rules::ACK_CONFIG_ID, || format!("for configuration {config}, which was never published"));
        }
    }

    pub fn has_status_template(&self) -> bool {
        self.templates
            .dictionary
            .sets
            .first()
            .is_some_and(|published| !published.is_borrowed && published.set.has_status_template())
    }

    /// The record, if it may be sent now and [`Self::check_record`] would find nothing to say or do.
    pub fn plain_record<'a>(&self, header: &RecordHeader, message: &'a [u8]) -> Option<&'a [u8]> {
        if self.state.client != Flow::Ready || !self.unaccepted.is_empty() {
            return None;
        }
        let PublishedSet { set, .. } =
            self.templates.dictionary.published(header.config).filter(|published| !published.is_borrowed)?;
        let template = set.get(header.template).filter(|template| !template.is_status)?;
        let record = message.get(header.range.clone())?;
        let padding =
            Shape::new(template, set.order, self.templates.dictionary.own.layout, record).screen(template, record)?;
        record.iter().rev().take(padding).all(|byte| *byte == 0).then_some(record)
    }

    /// Checks the record of DATA or STATUS RSP.
    pub fn check_record(
        &mut self,
        header: &RecordHeader,
        is_status: bool,
        pdu: &Pdu<'_>,
        findings: &mut Findings,
        reporter: &mut Reporter<'_>,
    ) -> RecordCheck {
        let RecordHeader { template: id, config, .. } = *header;
        if !is_status && self.unaccepted.contains(&config) {
            self.unaccepted.retain(|other| *other != config);
            if !findings.has(&rules::FLOW_NOT_STARTED) {
                findings.add(&rules::TEMPLATE_NOT_ACKNOWLEDGED, || {
                    format!("with configuration {config} before the server had accepted it")
                });
            }
        }
        let is_own = self.templates.dictionary.published(config).is_some_and(|published| !published.is_borrowed);
        let Some((template, shape, record)) =
            is_own.then(|| self.templates.dictionary.open(header, pdu.bytes)).flatten()
        else {
            self.blame_unknown(header, is_own, is_status, findings);
            if self.templates.may_lack_sets && !is_own && self.templates.dictionary.open(header, pdu.bytes).is_none() {
                self.borrow(header, pdu, reporter);
            }
            return RecordCheck { is_sound: self.templates.may_lack_sets, padding: 0 };
        };
        if is_status && !template.is_status {
            findings.add(&rules::STATUS_TEMPLATE, || format!("with template {id}, which is no status template"));
            return RecordCheck { is_sound: false, padding: 0 };
        }
        if template.is_status && !is_status && self.blamed.insert((config, id)) {
            findings.add(&rules::DATA_STATUS_TEMPLATE, || format!("with template {id}, which is a status template"));
        }
        match shape.screen(template, record) {
            Some(padding) => RecordCheck { is_sound: true, padding },
            None => blame_record(shape, id, record, pdu.is_whole, findings),
        }
    }

    fn blame_unknown(&mut self, header: &RecordHeader, has_config: bool, is_status: bool, findings: &mut Findings) {
        let RecordHeader { template, config, .. } = *header;
        if self.templates.may_lack_sets && !has_config
            || self.blamed.len() < limits::DEFINITIONS && !self.blamed.insert((config, template))
        {
            return;
        }
        if !has_config && self.templates.dictionary.sets.iter().any(|published| published.set.get(template).is_some()) {
            findings
                .add(&rules::TEMPLATE_CONFIG_ID, || format!("with configuration {config}, which it never published"));
        } else {
            let rule = if is_status { &rules::STATUS_TEMPLATE } else { &rules::TEMPLATE_UNKNOWN };
            findings
                .add(rule, || format!("with template {template} of configuration {config}, which it never published"));
        }
    }

    pub fn missed(&mut self, from: Peer) {
        if from == Peer::Collector {
            self.unaccepted.clear();
        } else {
            self.templates.may_lack_sets = true;
            self.is_restarted = false;
            // The final form of a set under negotiation may have been missed, under the same ID.
            if !matches!(
                self.state.server_templates,
                Negotiation::Agreed | Negotiation::Offered | Negotiation::FinalOffered
            ) {
                let unaccepted = std::mem::take(&mut self.unaccepted);
                let offered = self.offered.clone();
                self.templates.learn(|dictionary| {
                    dictionary.sets.retain(|PublishedSet { config, .. }| {
                        !unaccepted.contains(config) && !offered.contains(config)
                    });
                });
            }
        }
        self.state = State::UNKNOWN;
    }
}

fn blame_record(
    shape: Shape<'_>,
    template: u16,
    record: &[u8],
    is_whole: bool,
    findings: &mut Findings,
) -> RecordCheck {
    let mut illegal = None;
    let mut end = 0;
    let result = shape.walk(record, |item| {
        end = item.range.end;
        if !shape.is_legal(&item) {
            illegal.get_or_insert(item);
        }
    });
    match (result, &illegal) {
        (Err(misfit @ (Misfit::EndsInside { .. } | Misfit::LeftOver(_))), _) if is_whole => {
            findings.add(&rules::RECORD_LENGTH, || format!("that does not fit template {template}: {misfit}"));
        }
        (_, Some(item)) => findings.add_with(&rules::RECORD_VALUE, || {
            (
                format!("in which key {} is no legal {}", item.key, item.key_type.name()),
                Some(hex(crate::util::bytes::head(item.bytes, 100))),
            )
        }),
        _ => {}
    }
    RecordCheck {
        is_sound: (result.is_ok() || !is_whole) && illegal.is_none(),
        padding: if result.is_ok() { record.len() - end } else { 0 },
    }
}
