//! One session on one connection: whether it is started, and which templates it has agreed on.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;

use super::delivery::Delivery;
use crate::dissect::crane::rules;
use crate::dissect::crane::state::clients::Clients;
use crate::dissect::crane::state::machines::{Flow, Negotiation, State};
use crate::dissect::crane::wire::body::RecordHead;
use crate::dissect::crane::wire::dictionary::Dictionary;
use crate::dissect::crane::wire::header::Type;
use crate::dissect::crane::wire::layout::Layout;
use crate::dissect::crane::wire::record::Misfit;
use crate::dissect::crane::wire::templates::TemplateSet;
use crate::dissect::kit::{Findings, Frame, Sent};
use crate::dissect::model::{Decoder, Peer};
use crate::limits;
use crate::pair::Pair;
use crate::text::hex;

/// Keys in all configurations that a session remembers.
const HISTORY: usize = 2 * limits::DEFINITIONS;

pub struct Session {
    pub state: State,
    pub dictionary: Arc<Dictionary>,
    /// The same as `dictionary`, in the form that messages carry.
    pub decoder: Arc<dyn Decoder>,
    names_version: u64,
    /// An index into the clients' accounts, from the first record on.
    pub account: Option<usize>,
    pub delivery: Delivery,
    /// The START ACK after which templates are due.
    pub owes_templates: Option<Sent>,
    /// Configurations that the server has provably not accepted yet.
    unaccepted: Vec<u8>,
    /// Configurations that await the server's answer, the oldest first.
    pub offered: Vec<u8>,
    /// Templates may have been published that are not known.
    pub may_lack_templates: bool,
    may_publish: bool,
    was_blamed_for_flow: bool,
    /// Each configuration and template for whose use the client was blamed.
    blamed: HashSet<(u8, u16)>,
}

impl Session {
    pub fn new(id: u8, client: IpAddr, state: State, has_missed: Pair<bool>, clients: &Clients) -> Self {
        let dictionary = Arc::new(Dictionary {
            layout: Layout::default(),
            client,
            session: id,
            boot: None,
            sets: Vec::new(),
            names: clients.names(client, id),
        });
        let mut session = Self {
            state,
            decoder: dictionary.clone(),
            dictionary,
            names_version: clients.names_version,
            account: None,
            delivery: Delivery::default(),
            owes_templates: None,
            unaccepted: Vec::new(),
            offered: Vec::new(),
            may_lack_templates: false,
            may_publish: false,
            was_blamed_for_flow: false,
            blamed: HashSet::default(),
        };
        Peer::BOTH.into_iter().filter(|peer| has_missed[*peer]).for_each(|peer| session.missed(peer));
        session
    }

    /// Messages that were sent keep the dictionary of their time.
    pub fn learn(&mut self, change: impl FnOnce(&mut Dictionary)) {
        change(Arc::make_mut(&mut self.dictionary));
        self.decoder = self.dictionary.clone();
    }

    #[inline]
    pub fn refresh(&mut self, layout: Layout, clients: &Clients) {
        if self.dictionary.layout != layout || self.names_version != clients.names_version {
            self.names_version = clients.names_version;
            self.learn(|dictionary| {
                (dictionary.layout, dictionary.names) = (layout, clients.names(dictionary.client, dictionary.session));
            });
        }
    }

    #[inline]
    pub fn follow(&mut self, kind: Type, findings: &mut Findings) {
        let is_early = matches!(self.state.client, Flow::Init | Flow::Connected);
        match kind {
            Type::Start => (self.may_publish, self.was_blamed_for_flow) = (true, false),
            Type::StartNegotiate => self.may_publish = true,
            Type::TmplData | Type::FinalTmplData if self.may_publish => {}
            Type::TmplData | Type::FinalTmplData | Type::Data if is_early => {
                if !std::mem::replace(&mut self.was_blamed_for_flow, true) {
                    findings.add(&rules::FLOW_NOT_STARTED, || "before the server had sent START".to_owned());
                }
                self.may_lack_templates |= self.dictionary.sets.is_empty() && kind == Type::Data;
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
    pub fn publish(&mut self, config: u8, set: Option<TemplateSet>, is_server_visible: bool) {
        self.may_lack_templates |= set.is_none();
        self.blamed.retain(|(other, _)| *other != config);
        let was_accepted = self.dictionary.set(config).is_some() && !self.unaccepted.contains(&config);
        self.unaccepted.retain(|other| *other != config);
        // Publishing an accepted configuration again does not withdraw it.
        self.unaccepted.extend((is_server_visible && !was_accepted).then_some(config));
        self.offered.retain(|other| *other != config);
        self.offered.push(config);
        let mut has_forgotten = false;
        self.learn(|dictionary| {
            dictionary.sets.retain(|(other, _)| *other != config);
            dictionary.sets.splice(..0, set.map(|set| (config, Arc::new(set))));
            let mut size = 0;
            dictionary.sets.retain(|(_, set)| {
                size += set.size();
                size <= HISTORY
            });
            has_forgotten = size > HISTORY;
        });
        self.may_lack_templates |= has_forgotten;
    }

    pub fn answered(&mut self, config: u8, is_accepted: bool) {
        self.offered.retain(|other| *other != config);
        self.unaccepted.retain(|other| *other != config || !is_accepted);
    }

    pub fn has_status_template(&self) -> bool {
        self.dictionary.sets.first().is_some_and(|(_, set)| set.has_status_template())
    }

    /// Checks the record of DATA or STATUS RSP. Returns whether a server can process it.
    #[inline]
    pub fn check_record(
        &mut self,
        head: &RecordHead,
        is_status: bool,
        frame: &Frame<'_>,
        findings: &mut Findings,
    ) -> bool {
        let RecordHead { template: id, config, .. } = *head;
        if !is_status && self.unaccepted.contains(&config) {
            self.unaccepted.retain(|other| *other != config);
            if !findings.has(&rules::FLOW_NOT_STARTED) {
                findings.add(&rules::TEMPLATE_NOT_ACKNOWLEDGED, || {
                    format!("with configuration {config} before the server had accepted it")
                });
            }
        }
        let Some((template, shape, record)) = self.dictionary.open(head, frame.bytes) else {
            self.blame_unknown(head, is_status, findings);
            return self.may_lack_templates;
        };
        if is_status && !template.is_status {
            findings.add(&rules::STATUS_TEMPLATE, || format!("with template {id}, which is no status template"));
            return false;
        }
        if template.is_status && !is_status && self.blamed.insert((config, id)) {
            findings.add(&rules::DATA_STATUS_TEMPLATE, || format!("with template {id}, which is a status template"));
        }
        let mut illegal = None;
        let result = shape.walk(record, |item| {
            if !shape.is_legal(&item) {
                illegal.get_or_insert(item);
            }
        });
        match (result, &illegal) {
            (Err(misfit @ (Misfit::EndsInside { .. } | Misfit::LeftOver(_))), _) if frame.is_whole => {
                findings.add(&rules::RECORD_LENGTH, || format!("that does not fit template {id}: {misfit}"));
            }
            (_, Some(item)) => findings.add_with(&rules::RECORD_VALUE, || {
                (
                    format!("in which key {} is no legal {}", item.key.id, item.key_type.name()),
                    Some(hex(crate::bytes::head(item.bytes, 100))),
                )
            }),
            _ => {}
        }
        (result.is_ok() || !frame.is_whole) && illegal.is_none()
    }

    #[cold]
    fn blame_unknown(&mut self, head: &RecordHead, is_status: bool, findings: &mut Findings) {
        let RecordHead { template, config, .. } = *head;
        let has_config = self.dictionary.set(config).is_some();
        if self.may_lack_templates && !has_config
            || self.blamed.len() < limits::DEFINITIONS && !self.blamed.insert((config, template))
        {
            return;
        }
        if !has_config && self.dictionary.sets.iter().any(|(_, set)| set.get(template).is_some()) {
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
            self.delivery.acks_missed();
            self.unaccepted.clear();
        } else {
            (self.delivery.may_have_missed_data, self.may_lack_templates) = (true, true);
            // The final form of a set under negotiation may have been missed, under the same ID.
            if !matches!(
                self.state.server_templates,
                Negotiation::Agreed | Negotiation::Offered | Negotiation::FinalOffered
            ) {
                let (unaccepted, offered) = (std::mem::take(&mut self.unaccepted), self.offered.clone());
                self.learn(|dictionary| {
                    dictionary.sets.retain(|(config, _)| !unaccepted.contains(config) && !offered.contains(config));
                });
            }
        }
        self.state = State::UNKNOWN;
    }
}
