//! All agents, and the checks of elements and transactions that both versions share.

use std::ops::Range;

use foldhash::HashMap;

use super::connection::{BaseConnection, CurrentMessage};
use super::elements::Checks;
use super::registration::Registration;
use crate::dissect::base::rules;
use crate::dissect::base::state::agent::Agent;
use crate::dissect::base::state::content::Content;
use crate::dissect::base::state::policies::Pending;
use crate::dissect::base::wire::expression::Domains;
use crate::dissect::base::wire::message_type::{Body, Effect, MessageType, RequestKey, Role};
use crate::dissect::base::wire::version::Version;
use crate::dissect::kit::{Ending, Fault, Reporter};
use crate::dissect::model::{Account, Ack, Announcement, Outcome, Peer};
use crate::limits;
use crate::pair::Pair;

pub struct Agents {
    version: Version,
    agents: Vec<Agent>,
    by_id: HashMap<u32, usize>,
    stand_in: Agent,
    domains: Domains,
    /// Where the records of the current message are.
    records: Vec<Range<usize>>,
}

fn agent_of<'a>(agents: &'a mut [Agent], stand_in: &'a mut Agent, connection: &BaseConnection) -> &'a mut Agent {
    connection.agent.and_then(|index| agents.get_mut(index)).unwrap_or(stand_in)
}

impl Agents {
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
    pub fn agent(&mut self, connection: &BaseConnection) -> &mut Agent {
        agent_of(&mut self.agents, &mut self.stand_in, connection)
    }

    /// Notes who is speaking. The agent's first message ties the connection to its state.
    #[inline]
    pub fn identify(
        &mut self,
        connection: &mut BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let (from, id) = (current.frame.from, current.header.peer_id);
        connection.is_out_of_sight[from] = false;
        if from == Peer::Exporter && connection.agent.is_none() {
            self.bind(connection, current, reporter);
        }
        // In version 1 the engine also speaks as the message exchange, whose key is 0.
        if id != 0 || self.version == Version::V3 {
            let (first, latest) = connection.peer_ids[from].get_or_insert((id, id));
            if std::mem::replace(latest, id) != id && id != *first {
                let evidence = format!("{id:#x} after {first:#x}");
                current.findings.add_with(&rules::HEADER_PEER_ID, || {
                    ("under another identifier than it began with".to_owned(), Some(evidence))
                });
            }
        }
    }

    #[cold]
    fn bind(&mut self, connection: &mut BaseConnection, current: &CurrentMessage<'_>, reporter: &mut Reporter<'_>) {
        let id = current.header.peer_id;
        if self.agents.len() < limits::ACCOUNTS && !self.by_id.contains_key(&id) {
            self.by_id.insert(id, self.agents.len());
            self.agents.push(Agent::new(self.version, Some(id)));
        }
        connection.agent = Some(self.by_id.get(&id).copied().unwrap_or(usize::MAX));
        let agent = self.agent(connection);
        agent.open_links += 1;
        if agent.id.is_none() {
            reporter.note("limit.accounts", current.frame.at, || {
                format!(
                    "the limit of {} agents was reached; further ones share an account, unchecked",
                    limits::ACCOUNTS
                )
            });
        }
        if connection.has_missed != Pair(false, false) {
            agent.policies.doubt();
            agent.is_trusted &= !connection.has_missed[Peer::Exporter];
            agent.may_have_missed_records |= connection.has_missed[Peer::Exporter];
            agent.last_link_broke = false;
        }
    }

    /// Decodes and checks the elements.
    #[inline]
    pub fn inspect(
        &mut self,
        connection: &mut BaseConnection,
        kind: &MessageType,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let CurrentMessage { frame, header, findings, content, .. } = current;
        let agent = agent_of(&mut self.agents, &mut self.stand_in, connection);
        let (dictionary, domains, before) = (&*agent.dictionary, &mut self.domains, findings.len());
        self.records.clear();
        let result = if kind.body == Body::Services {
            dictionary.walk(
                frame.bytes,
                header,
                kind.body,
                &mut Registration { registry: &mut connection.registry, version: self.version, domains, findings },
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
            reporter.note("limit.expression", frame.at, || {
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
                findings.add(&rules::ELEMENT_DATA_TYPE, || format!("in which {}", fault.in_container()));
            }
            Err(fault) if frame.is_whole => {
                findings.add(&rules::ELEMENT_LENGTH, || format!("in which {}", fault.in_container()));
            }
            _ => {}
        }
        match kind.body {
            Body::LifData => self.enter_records(connection, current, reporter),
            Body::Services => self.register(connection, current, reporter),
            _ => {}
        }
    }

    #[inline]
    fn enter_records(
        &mut self,
        connection: &BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let agent = agent_of(&mut self.agents, &mut self.stand_in, connection);
        if agent.policies.take_stopped() {
            current
                .findings
                .add(&rules::POLICY_NOT_STARTED, || "although it was told to stop, or never told to start".to_owned());
        }
        if agent.record_log.make_room() {
            reporter.note("limit.waiting", current.frame.at, || {
                format!(
                    "the limit of {} unacknowledged records was reached; repeats of them go unnoticed",
                    limits::WAITING
                )
            });
        }
        agent.may_have_missed_records |= !current.content.is_complete;
        current.head.records = self.records.len() as u16;
        if current.head.records > 0 {
            current.head.repeats =
                agent.record_log.send(&current.head, current.frame.bytes, &self.records, &agent.dictionary);
        }
    }

    fn register(
        &mut self,
        connection: &mut BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        connection.is_registry_whole &= current.content.is_complete;
        if current.head.is_continued {
            return;
        }
        let mut registry = std::mem::take(&mut connection.registry);
        registry.finish(self.version, &mut current.findings);
        if registry.is_incomplete {
            reporter.note("limit.definitions", current.frame.at, || {
                format!(
                    "a registration exceeds the limit of {} parameters; its use is not checked",
                    limits::DEFINITIONS
                )
            });
        }
        if registry.has_huge_domain {
            reporter.note("limit.expression", current.frame.at, || {
                format!(
                    "a domain exceeds the limit of {} bytes when compiled; its values are not checked",
                    limits::EXPRESSION_BYTES
                )
            });
        }
        // Only version 1 has parts, of which the first may have been missed.
        let is_whole = current.content.is_complete && (connection.is_registry_whole || self.version == Version::V3);
        (connection.is_registry_whole, connection.awaits_registration) = (true, false);
        if current.header.state == 0 {
            let version = self.version;
            let agent = self.agent(connection);
            for service in &registry.services {
                reporter.announce(|| service.announcement(agent.name(), version));
            }
            agent.register(registry, is_whole);
        }
    }

    #[inline]
    pub fn settle(&mut self, connection: &BaseConnection, message: u64, ack: Ack) {
        let agent = self.agent(connection);
        agent.record_log.settle(message, ack, &agent.dictionary);
    }

    /// Opens a transaction. `peers` are the request types whose IDs must differ from this one's.
    pub fn request(
        &mut self,
        connection: &mut BaseConnection,
        kind: &MessageType,
        tag: u32,
        peers: impl IntoIterator<Item = u8>,
        current: &mut CurrentMessage<'_>,
    ) -> Option<Pending> {
        let Role::Request(effect) = kind.role else { return None };
        let (from, id) = (current.frame.from, current.header.transaction);
        if kind.is_tagged && peers.into_iter().any(|code| connection.requests.is_open(from, (code, tag))) {
            current
                .findings
                .add(&rules::DUPLICATE_ID, || format!("with Transaction ID {id}, whose transaction is still open"));
        }
        if effect == Effect::Register {
            (connection.awaits_registration, connection.is_registry_whole) = (true, true);
        }
        let (version, agent) = (self.version, self.agent(connection));
        if version == Version::V3 && kind.is_tagged && effect != Effect::Nothing && agent.policies.is_named_by(id) {
            current
                .findings
                .add(&rules::DUPLICATE_ID, || format!("with Transaction ID {id}, which still names a policy"));
        }
        // Version 1's policies have no IDs.
        let booking =
            current.content.bookings.first().copied().filter(|_| version == Version::V3 && current.content.is_complete);
        let pending = Pending { effect, id, booking };
        if agent.id.is_some() {
            agent.policies.requested(pending);
        }
        current.head.awaits_response = true;
        Some(pending)
    }

    pub fn announce_policies(
        &mut self,
        connection: &BaseConnection,
        kind: &MessageType,
        current: &CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let is_booking = matches!(kind.role, Role::Request(Effect::AddPolicy | Effect::ChangePolicy));
        let agent = self.agent(connection);
        for booking in current.content.bookings.iter().filter(|_| is_booking || kind.body == Body::Policies) {
            let name = agent
                .dictionary
                .service(kind.code, booking.service)
                .map_or("not registered in this capture", |service| &service.name);
            let id = booking.policy.unwrap_or(current.header.transaction).into();
            reporter.announce(|| Announcement {
                owner: agent.name(),
                kind: "policy",
                id,
                title: format!("service {} ({name})", booking.service),
                members: Vec::new(),
            });
        }
        for (parameter, load_type) in current.content.load_choices.iter().filter(|_| is_booking) {
            agent.choose_unit(*parameter, *load_type);
        }
    }

    /// Pairs a response with its request, and carries that out.
    pub fn respond(
        &mut self,
        connection: &mut BaseConnection,
        key: RequestKey,
        mut parts: Vec<u64>,
        current: &mut CurrentMessage<'_>,
        reporter: &Reporter<'_>,
    ) {
        current.answers = connection.requests.claim(&current.head, key, reporter);
        let agent = self.agent(connection);
        if let Some(request) = &mut current.answers {
            request.parts.append(&mut parts);
            if agent.id.is_some() {
                agent.policies.answered(request.context, current.header.state == 0, &current.content);
            }
        } else if connection.requests.knows_all_from(current.frame.from.other()) {
            let name = reporter.description.name_of(key.0.into());
            let tag = if key.1 == 0 { String::new() } else { format!(" with ID {}", key.1) };
            current.findings.add(&rules::ORPHAN_RESPONSE, || format!("although no {name}{tag} is open"));
        } else {
            agent.policies.doubt();
        }
    }

    /// Reports the message, its violations and the transaction that it completes.
    #[inline]
    pub fn conclude(&mut self, connection: &BaseConnection, current: CurrentMessage<'_>, reporter: &mut Reporter<'_>) {
        reporter.message(&current.head, current.frame.bytes, &self.agent(connection).decoder, current.findings);
        if let Some(request) = current.answers {
            connection.requests.complete(
                request,
                &current.head,
                if current.header.state == 0 { Outcome::Ok } else { Outcome::Failed },
                reporter,
            );
        }
    }

    pub fn missed(&mut self, connection: &mut BaseConnection, from: Peer) {
        connection.requests.missed(from);
        (connection.is_out_of_sight[from], connection.has_missed[from], connection.peer_ids[from]) = (true, true, None);
        connection.is_registry_whole &= from != Peer::Exporter;
        let may_hide_registration = connection.is_out_of_sight[Peer::Exporter]
            && (connection.awaits_registration || connection.is_out_of_sight[Peer::Collector]);
        let agent = self.agent(connection);
        agent.policies.doubt();
        agent.is_trusted &= !may_hide_registration;
        agent.may_have_missed_records |= from == Peer::Exporter;
    }

    /// Ends a connection on which `disconnect` is still owed, if it is given.
    pub fn close(
        &mut self,
        connection: &mut BaseConnection,
        ending: Ending,
        disconnect: Option<&str>,
        reporter: &mut Reporter<'_>,
    ) {
        let is_interrupted = !connection.requests.is_empty();
        connection.requests.close(ending, reporter);
        let culprit = ending.by.zip(disconnect).filter(|_| connection.is_out_of_sight == Pair(false, false));
        if let Some((peer, disconnect)) = culprit {
            reporter.violation(
                &rules::CLOSE_ABRUPT,
                peer,
                ending.at,
                None,
                &format!("ended the connection without {disconnect}"),
            );
        }
        let agent = self.agent(connection);
        agent.open_links = agent.open_links.saturating_sub(connection.agent.is_some().into());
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
