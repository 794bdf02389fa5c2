//! The part of a dissector that both versions share: agents, elements and transactions.

use std::ops::Range;

use foldhash::HashMap;

use super::connection::{Case, Party};
use super::elements::Checks;
use super::registration::Registration;
use crate::dissect::base::rules;
use crate::dissect::base::state::agent::Agent;
use crate::dissect::base::state::content::Content;
use crate::dissect::base::state::policies::Pending;
use crate::dissect::base::wire::elements::Fault;
use crate::dissect::base::wire::expression::Domains;
use crate::dissect::base::wire::message_type::{Body, Effect, Kind, RequestKey, Role};
use crate::dissect::base::wire::version::Version;
use crate::dissect::kit::{Ending, Out};
use crate::dissect::{Account, Ack, Announcement, Outcome, Peer};
use crate::limits;
use crate::pair::Pair;

pub struct Model {
    version: Version,
    agents: Vec<Agent>,
    by_id: HashMap<u32, usize>,
    stand_in: Agent,
    domains: Domains,
    /// Where the records of the current message are.
    records: Vec<Range<usize>>,
}

fn agent_of<'a>(agents: &'a mut [Agent], stand_in: &'a mut Agent, party: &Party) -> &'a mut Agent {
    party.agent.and_then(|index| agents.get_mut(index)).unwrap_or(stand_in)
}

impl Model {
    pub fn new(version: Version) -> Self {
        let stand_in = Agent::new(version, None);
        Self {
            version,
            agents: Vec::new(),
            by_id: HashMap::default(),
            stand_in,
            domains: Domains::default(),
            records: Vec::new(),
        }
    }

    #[inline]
    pub fn agent(&mut self, party: &Party) -> &mut Agent {
        agent_of(&mut self.agents, &mut self.stand_in, party)
    }

    /// Notes who is speaking. The agent's first message ties the connection to its model.
    #[inline]
    pub fn identify(&mut self, party: &mut Party, case: &mut Case<'_>, out: &mut Out<'_>) {
        let (from, id) = (case.frame.from, case.header.peer_id);
        party.is_out_of_sight[from] = false;
        if from == Peer::Exporter && party.agent.is_none() {
            self.bind(party, case, out);
        }
        // In version 1 the engine also speaks as the message exchange, whose key is 0.
        if id != 0 || self.version == Version::V3 {
            let (first, latest) = party.peer_ids[from].get_or_insert((id, id));
            if std::mem::replace(latest, id) != id && id != *first {
                let evidence = format!("{id:#x} after {first:#x}");
                case.findings.add_with(&rules::HEADER_PEER_ID, || {
                    ("under another identifier than it began with".to_owned(), Some(evidence))
                });
            }
        }
    }

    #[cold]
    fn bind(&mut self, party: &mut Party, case: &Case<'_>, out: &mut Out<'_>) {
        let id = case.header.peer_id;
        if self.agents.len() < limits::ACCOUNTS && !self.by_id.contains_key(&id) {
            self.by_id.insert(id, self.agents.len());
            self.agents.push(Agent::new(self.version, Some(id)));
        }
        party.agent = Some(self.by_id.get(&id).copied().unwrap_or(usize::MAX));
        let agent = self.agent(party);
        agent.open_links += 1;
        if agent.id.is_none() {
            out.note("limit.accounts", case.frame.at, || {
                format!(
                    "the limit of {} agents was reached; further ones share an account, unchecked",
                    limits::ACCOUNTS
                )
            });
        }
        if party.has_missed != Pair(false, false) {
            agent.policies.doubt();
            agent.is_trusted &= !party.has_missed[Peer::Exporter];
            agent.may_have_missed_records |= party.has_missed[Peer::Exporter];
            agent.last_link_broke = false;
        }
    }

    /// Decodes and checks the elements.
    #[inline]
    pub fn inspect(&mut self, party: &mut Party, kind: &Kind, case: &mut Case<'_>, out: &mut Out<'_>) {
        let Case { frame, header, findings, content, .. } = case;
        let agent = agent_of(&mut self.agents, &mut self.stand_in, party);
        let (dictionary, domains, before) = (&*agent.dictionary, &mut self.domains, findings.len());
        self.records.clear();
        let result = if kind.body == Body::Services {
            dictionary.walk(
                frame.bytes,
                header,
                kind.body,
                &mut Registration { registry: &mut party.registry, version: self.version, domains, findings },
            )
        } else {
            let (code, body, is_trusted, policies, records) =
                (kind.code, kind.body, agent.is_trusted, &agent.policies, &mut self.records);
            let mut checks = Checks {
                dictionary,
                code,
                body,
                is_trusted,
                is_bound: false,
                policies,
                domains,
                findings,
                records,
                content: Content::default(),
                keys: Vec::new(),
            };
            let result = dictionary.walk(frame.bytes, header, body, &mut checks);
            *content = checks.content;
            result
        };
        if self.domains.take_overrun() {
            out.note("limit.expression", frame.at, || {
                format!(
                    "a domain exceeds the limit of {} steps per byte when matched; some of its values are not checked",
                    limits::MATCH_STEPS_PER_BYTE
                )
            });
        }
        content.is_complete = result.is_ok() && frame.is_whole;
        // Once the layout is in doubt, so is every value read before that came to light.
        if result.is_err() && frame.is_whole || header.flags != 0 {
            findings.truncate(before);
        }
        match result {
            _ if header.flags != 0 || findings.has(&rules::HEADER_ELEMENT_COUNT) => {}
            Err(fault @ Fault::DataType { .. }) => {
                findings.add(&rules::ELEMENT_DATA_TYPE, || format!("in which {fault}"));
            }
            Err(fault) if frame.is_whole => findings.add(&rules::ELEMENT_LENGTH, || format!("in which {fault}")),
            _ => {}
        }
        match kind.body {
            Body::LifData => self.enter_records(party, case, out),
            Body::Services => self.register(party, case, out),
            _ => {}
        }
    }

    #[inline]
    fn enter_records(&mut self, party: &Party, case: &mut Case<'_>, out: &mut Out<'_>) {
        let agent = agent_of(&mut self.agents, &mut self.stand_in, party);
        if agent.policies.take_stopped() {
            case.findings
                .add(&rules::POLICY_NOT_STARTED, || "although it was told to stop, or never told to start".to_owned());
        }
        if agent.book.make_room() {
            out.note("limit.waiting", case.frame.at, || {
                format!(
                    "the limit of {} unacknowledged records was reached; repeats of them go unnoticed",
                    limits::WAITING
                )
            });
        }
        agent.may_have_missed_records |= !case.content.is_complete;
        case.head.records = self.records.len() as u16;
        if case.head.records > 0 {
            case.head.repeats = agent.book.send(&case.head, case.frame.bytes, &self.records, &agent.dictionary);
        }
    }

    fn register(&mut self, party: &mut Party, case: &mut Case<'_>, out: &mut Out<'_>) {
        party.is_registry_whole &= case.content.is_complete;
        if case.head.is_continued {
            return;
        }
        let mut registry = std::mem::take(&mut party.registry);
        registry.finish(self.version, &mut case.findings);
        if registry.is_incomplete {
            out.note("limit.definitions", case.frame.at, || {
                format!(
                    "a registration exceeds the limit of {} parameters; its use is not checked",
                    limits::DEFINITIONS
                )
            });
        }
        if registry.has_huge_domain {
            out.note("limit.expression", case.frame.at, || {
                format!(
                    "a domain exceeds the limit of {} bytes when compiled; its values are not checked",
                    limits::EXPRESSION_BYTES
                )
            });
        }
        // Only version 1 has parts, of which the first may have been missed.
        let is_whole = case.content.is_complete && (party.is_registry_whole || self.version == Version::V3);
        (party.is_registry_whole, party.awaits_registration) = (true, false);
        if case.header.state == 0 {
            let version = self.version;
            let agent = self.agent(party);
            for service in &registry.services {
                out.announce(|| service.announcement(agent.name(), version));
            }
            agent.register(registry, is_whole);
        }
    }

    #[inline]
    pub fn settle(&mut self, party: &Party, message: u64, ack: Ack) {
        let agent = self.agent(party);
        agent.book.settle(message, ack, &agent.dictionary);
    }

    /// Opens a transaction. `peers` are the request types whose IDs must differ from this one's.
    pub fn request(
        &mut self,
        party: &mut Party,
        kind: &Kind,
        tag: u32,
        peers: impl IntoIterator<Item = u8>,
        case: &mut Case<'_>,
    ) -> Option<Pending> {
        let Role::Request(effect) = kind.role else { return None };
        let (from, id) = (case.frame.from, case.header.transaction);
        if kind.is_tagged && peers.into_iter().any(|code| party.requests.is_open(from, (code, tag))) {
            case.findings
                .add(&rules::DUPLICATE_ID, || format!("with Transaction ID {id}, whose transaction is still open"));
        }
        if effect == Effect::Register {
            (party.awaits_registration, party.is_registry_whole) = (true, true);
        }
        let (version, agent) = (self.version, self.agent(party));
        if version == Version::V3 && kind.is_tagged && effect != Effect::Nothing && agent.policies.is_named_by(id) {
            case.findings.add(&rules::DUPLICATE_ID, || format!("with Transaction ID {id}, which still names a policy"));
        }
        // Version 1's policies have no IDs.
        let booking =
            case.content.bookings.first().copied().filter(|_| version == Version::V3 && case.content.is_complete);
        let pending = Pending { effect, id, booking };
        if agent.id.is_some() {
            agent.policies.requested(pending);
        }
        case.head.awaits_response = true;
        Some(pending)
    }

    pub fn announce_policies(&mut self, party: &Party, kind: &Kind, case: &Case<'_>, out: &mut Out<'_>) {
        let is_booking = matches!(kind.role, Role::Request(Effect::AddPolicy | Effect::ChangePolicy));
        let agent = self.agent(party);
        for booking in case.content.bookings.iter().filter(|_| is_booking || kind.body == Body::Policies) {
            let name = agent
                .dictionary
                .service(kind.code, booking.service)
                .map_or("not registered in this capture", |service| &service.name);
            let id = booking.policy.unwrap_or(case.header.transaction).into();
            out.announce(|| Announcement {
                owner: agent.name(),
                kind: "policy",
                id,
                title: format!("service {} ({name})", booking.service),
                members: Vec::new(),
            });
        }
        for (parameter, load_type) in case.content.load_choices.iter().filter(|_| is_booking) {
            agent.choose_unit(*parameter, *load_type);
        }
    }

    /// Pairs a response with its request, and carries that out.
    pub fn respond(
        &mut self,
        party: &mut Party,
        key: RequestKey,
        mut parts: Vec<u64>,
        case: &mut Case<'_>,
        out: &Out<'_>,
    ) {
        case.answers = party.requests.claim(&case.head, key, out);
        let agent = self.agent(party);
        if let Some(request) = &mut case.answers {
            request.parts.append(&mut parts);
            if agent.id.is_some() {
                agent.policies.answered(request.context, case.header.state == 0, &case.content);
            }
        } else if party.requests.knows_all_from(case.frame.from.other()) {
            let name = out.description.name_of(key.0.into());
            let tag = if key.1 == 0 { String::new() } else { format!(" with ID {}", key.1) };
            case.findings.add(&rules::ORPHAN_RESPONSE, || format!("although no {name}{tag} is open"));
        } else {
            agent.policies.doubt();
        }
    }

    /// Reports the message, its violations and the transaction that it completes.
    #[inline]
    pub fn conclude(&mut self, party: &Party, case: Case<'_>, out: &mut Out<'_>) {
        out.message(&case.head, case.frame.bytes, &self.agent(party).decoder, case.findings);
        if let Some(request) = case.answers {
            party.requests.complete(
                request,
                &case.head,
                if case.header.state == 0 { Outcome::Ok } else { Outcome::Failed },
                out,
            );
        }
    }

    pub fn missed(&mut self, party: &mut Party, from: Peer) {
        party.requests.missed(from);
        (party.is_out_of_sight[from], party.has_missed[from], party.peer_ids[from]) = (true, true, None);
        party.is_registry_whole &= from != Peer::Exporter;
        let may_hide_registration = party.is_out_of_sight[Peer::Exporter]
            && (party.awaits_registration || party.is_out_of_sight[Peer::Collector]);
        let agent = self.agent(party);
        agent.policies.doubt();
        agent.is_trusted &= !may_hide_registration;
        agent.may_have_missed_records |= from == Peer::Exporter;
    }

    /// Ends a connection on which `farewell` is still owed, if it is given.
    pub fn close(&mut self, party: &mut Party, ending: Ending, farewell: Option<&str>, out: &mut Out<'_>) {
        let is_interrupted = !party.requests.is_empty();
        party.requests.close(ending, out);
        let culprit = ending.by.zip(farewell).filter(|_| party.is_out_of_sight == Pair(false, false));
        if let Some((peer, farewell)) = culprit {
            out.violation(
                &rules::CLOSE_ABRUPT,
                peer,
                ending.at,
                None,
                &format!("ended the connection without {farewell}"),
            );
        }
        let agent = self.agent(party);
        agent.open_links = agent.open_links.saturating_sub(party.agent.is_some().into());
        // If the agent is back already, its check-in has been judged.
        agent.last_link_broke |= culprit.is_some() && agent.open_links == 0 && agent.id.is_some();
        if is_interrupted {
            agent.policies.interrupted();
        }
    }

    pub fn accounts(&self) -> Vec<Account> {
        self.agents.iter().chain([&self.stand_in]).map(Agent::account).collect()
    }
}
