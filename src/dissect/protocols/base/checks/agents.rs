//! All agents, and which of them a connection belongs to.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use foldhash::HashMap;

use super::connection::{BaseConnection, CurrentMessage};
use super::screening::Period;
use crate::capture::NoteKind;
use crate::dissect::dissector::Ending;
use crate::dissect::model::Peer;
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::agent::{Agent, Parting, Registered};
use crate::dissect::protocols::base::state::content::RecordPlace;
use crate::dissect::protocols::base::wire::expression::Domains;
use crate::dissect::protocols::base::wire::twins::Twins;
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Reporter;
use crate::limits;

/// Agents under one identifier that are kept apart.
const CLONES: usize = 64;

/// Every agent that has been seen, across all connections.
pub struct Agents {
    pub version: Version,
    agents: Vec<Agent>,
    /// More than one only where an identifier was cloned.
    by_id: HashMap<u32, Vec<usize>>,
    stand_in: Agent,
    pub scratch: Scratch,
    /// An engine books all its policies alike, so one note is enough.
    pub has_noted_lack_of_load: bool,
}

/// What the checks of every message use.
#[derive(Default)]
pub struct Scratch {
    pub domains: Domains,
    pub records: Vec<RecordPlace>,
    pub keys: Vec<(u16, u64)>,
    pub twins: Twins,
    /// The last period that was found sound. The next record mostly has the same.
    pub period: Option<Period>,
}

/// How a connection's end is to be judged.
#[derive(Clone, Copy, Debug)]
pub struct Closing {
    /// The message that the closing peer owed.
    pub owed: Option<&'static str>,
    pub parting: Option<Parting>,
}

impl Agents {
    pub fn new(version: Version) -> Self {
        let stand_in = Agent::new(version, None, Ipv4Addr::UNSPECIFIED.into());
        Self {
            version,
            agents: Vec::new(),
            by_id: HashMap::default(),
            stand_in,
            scratch: Scratch::default(),
            has_noted_lack_of_load: false,
        }
    }

    pub fn agent(&mut self, connection: &BaseConnection) -> &mut Agent {
        self.agent_with_scratch(connection).0
    }

    pub fn agent_with_scratch(&mut self, connection: &BaseConnection) -> (&mut Agent, &mut Scratch) {
        (connection.agent.and_then(|index| self.agents.get_mut(index)).unwrap_or(&mut self.stand_in), &mut self.scratch)
    }

    /// Notes who is speaking. The agent's first message ties the connection to its state.
    pub fn identify(
        &mut self,
        connection: &mut BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let from = current.pdu.from;
        let id = current.header.peer_id;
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

    fn add(&mut self, id: u32, address: IpAddr) -> Option<usize> {
        if self.agents.len() >= limits::ACCOUNTS || self.by_id.get(&id).is_some_and(|clones| clones.len() >= CLONES) {
            return None;
        }
        self.by_id.entry(id).or_default().push(self.agents.len());
        self.agents.push(Agent::new(self.version, Some(id), address));
        Some(self.agents.len() - 1)
    }

    fn bind(&mut self, connection: &mut BaseConnection, current: &CurrentMessage<'_>, reporter: &mut Reporter<'_>) {
        let id = current.header.peer_id;
        let address = connection.address;
        let rank = |index: &&usize| self.agents.get(**index).map(|agent| (agent.address != address, agent.open_links));
        let known = self.by_id.get(&id).and_then(|clones| clones.iter().min_by_key(rank)).copied();
        connection.agent = Some(known.or_else(|| self.add(id, address)).unwrap_or(usize::MAX));
        let agent = self.agent(connection);
        agent.open_links += 1;
        if agent.id.is_none() {
            reporter.note(NoteKind::AccountLimit, current.pdu.at, || {
                format!(
                    "the limit of {} agents was reached; further ones share an account, unchecked",
                    limits::ACCOUNTS
                )
            });
        }
        let has_missed = Peer::BOTH.map(|peer| reporter.coverage.has_missed(peer));
        for (peer, _) in Peer::BOTH.into_iter().zip(has_missed).filter(|(_, has_missed)| *has_missed) {
            agent.parting = None;
            agent.policies.doubt();
            if peer == Peer::Exporter {
                agent.doubt_registration();
                doubt_records(agent, reporter);
            }
        }
    }

    /// An agent that goes on here although it has checked in elsewhere is two agents.
    pub fn check_for_clone(
        &mut self,
        connection: &mut BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &Reporter<'_>,
    ) {
        let agent = self.agent(connection);
        let Some((other, id)) = agent.check_in.filter(|other| other.connection > reporter.connection).zip(agent.id)
        else {
            return;
        };
        // One message may have been under way through an outage.
        connection.superseded_for = connection.superseded_for.saturating_add(1);
        if connection.superseded_for != if other.is_reconnect || other.address == connection.address { 2 } else { 1 } {
            return;
        }
        current.findings.add(&rules::CLONED_ID, || {
            format!("although another agent has checked in under its identifier on connection {}", other.connection)
        });
        let registry = Arc::clone(&agent.dictionary.registry);
        let peer_type = agent.peer_type;
        agent.policies.doubt();
        agent.doubt_registration();
        let Some(index) = self.add(id, connection.address) else { return };
        self.agent(connection).open_links -= 1;
        connection.agent = Some(index);
        let clone = self.agent(connection);
        clone.open_links = 1;
        clone.peer_type = peer_type;
        clone.register(registry, Registered::Doubtfully);
    }

    pub fn missed(&mut self, connection: &mut BaseConnection, from: Peer, reporter: &mut Reporter<'_>) {
        connection.peer_ids[from] = None;
        connection.is_registry_whole &= from != Peer::Exporter;
        let is_hidden = |peer| reporter.coverage.is_out_of_sight(peer);
        let may_hide_registration =
            is_hidden(Peer::Exporter) && (connection.awaits_registration || is_hidden(Peer::Collector));
        let agent = self.agent(connection);
        agent.policies.doubt();
        if may_hide_registration {
            agent.doubt_registration();
        }
        if from == Peer::Exporter && connection.agent.is_some() {
            doubt_records(agent, reporter);
        }
    }

    pub fn close(
        &mut self,
        connection: &mut BaseConnection,
        ending: Ending,
        closing: Closing,
        reporter: &mut Reporter<'_>,
    ) {
        let is_interrupted = !connection.requests.is_empty();
        connection.requests.close(ending, reporter);
        let is_in_sight = !Peer::BOTH.into_iter().any(|peer| reporter.coverage.is_out_of_sight(peer));
        let agent = self.agent(connection);
        // A connection that its agent has left for another is only being cleared away.
        let is_superseded = agent.check_in.is_some_and(|other| other.connection != reporter.connection);
        if let Some((peer, owed)) = ending.by.zip(closing.owed).filter(|_| is_in_sight && !is_superseded) {
            reporter.violation(
                &rules::CLOSE_ABRUPT,
                peer,
                ending.at,
                None,
                &format!("ended the connection without {owed}"),
            );
        }
        agent.open_links = agent.open_links.saturating_sub(connection.agent.is_some().into());
        agent.check_in = agent.check_in.filter(|_| is_superseded);
        // If the agent is back already, its check-in has been judged.
        let parting =
            closing.parting.filter(|_| is_in_sight && agent.open_links == 0 && agent.id.is_some() && !is_superseded);
        agent.parting = parting.map(|parting| (parting, reporter.coverage.last_ns));
        if is_interrupted {
            agent.policies.interrupted();
        }
    }
}

fn doubt_records(agent: &mut Agent, reporter: &mut Reporter<'_>) {
    let delivery = &mut reporter.state.delivery;
    let series = agent.open_account(reporter.description.protocol, delivery);
    delivery.mark_incomplete(series);
    delivery.doubt(series, reporter.connection);
}
