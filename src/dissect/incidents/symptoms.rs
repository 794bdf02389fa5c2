//! What is kept of each host, and of each kind of trouble.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::baseline::LatencyBaseline;
use super::episodes::Episodes;
use crate::dissect::model::{Connection, Peer, Rule};
use crate::dissect::model::{IncidentKind, Sentence};
use crate::limits;
use crate::util::pair::Pair;

/// A shorter silence of a collector is no stall.
const SILENCE_NS: i64 = 1_000_000_000;
const MINUTE_NS: i64 = 60_000_000_000;

/// The hosts of one connection.
#[derive(Debug)]
pub(crate) struct ConnectionHosts {
    pub addresses: Pair<IpAddr>,
    /// What the exporter has announced as its name.
    pub name: Option<Arc<str>>,
    indices: Pair<u32>,
    /// The packet of the last ACK that was measured.
    pub measured_frame: u64,
}

/// How often a host broke a rule, and from when to when.
#[derive(Clone, Copy, Debug)]
pub(super) struct ViolationCount {
    pub rule: &'static Rule,
    pub count: u64,
    pub period: (i64, i64),
}

/// What was seen of one address in one role.
#[derive(Debug)]
pub(super) struct Host {
    pub address: IpAddr,
    pub peer: Peer,
    pub role: &'static str,
    pub name: Option<Arc<str>>,
    pub violations: Vec<ViolationCount>,
    /// How often it ended a connection with a reset.
    pub resets: u64,
    pub baseline: LatencyBaseline,
    /// Its ACKs come on a timer, so that only the transport's share tells of slowness.
    pub is_pipelined: bool,
    /// Of a collector: its last ACK, and the latest silence between two.
    last_ack_ns: i64,
    silence: (i64, i64),
}

/// A message that had reached its collector, and waited long for its ACK.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wait {
    pub period: (i64, i64),
    pub is_overdue: bool,
    /// The collector's transport acknowledged it meanwhile.
    pub is_alive: bool,
    pub is_window_closed: bool,
}

/// What is known of a stall, beyond its period and its exporters.
#[derive(Debug, Default)]
pub(super) struct StallFacts {
    pub is_overdue: bool,
    pub is_alive: bool,
    pub is_window_closed: bool,
}

/// Trouble that only a protocol can tell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Complaint {
    pub kind: IncidentKind,
    /// The peers have places in it, which are filled once it is known how many exporters have the same complaint.
    pub text: Sentence,
    /// It is an incident once it has happened this often.
    pub least: u64,
    /// It is none for an exporter that delivers records anywhere.
    pub unless_records: bool,
}

impl Complaint {
    pub fn new(kind: IncidentKind, text: Sentence) -> Self {
        Self { kind, text, least: 1, unless_records: false }
    }
}

/// The observations from which incidents are worded at the end.
#[derive(Debug, Default)]
pub(crate) struct Symptoms {
    /// No incidents will be asked for.
    pub omits_hosts: bool,
    pub(super) hosts: Vec<Host>,
    by_address: HashMap<(IpAddr, &'static str), u32>,
    /// By collector.
    pub(super) stalls: Episodes<u32, StallFacts>,
    /// With whether the transport never got through.
    pub(super) outages: Episodes<(), bool>,
    /// By the address that was left and the collector that took over.
    pub(super) failovers: Episodes<(IpAddr, u32), ()>,
    /// By collector, with how often each exporter had it.
    pub(super) complaints: Episodes<(Complaint, u32), u64>,
}

impl Symptoms {
    pub fn add_connection(&mut self, connection: &Connection, is_pipelined: bool) -> ConnectionHosts {
        let addresses = Pair(connection.addresses.0.ip(), connection.addresses.1.ip());
        let [exporter, collector] = Peer::BOTH.map(|peer| {
            let address = addresses[peer];
            let role = connection.protocol.peers[peer];
            let next = self.hosts.len() as u32;
            let has_room = self.hosts.len() < limits::ACCOUNTS && !self.omits_hosts;
            if has_room && *self.by_address.entry((address, role)).or_insert(next) == next {
                let last_ack_ns = connection.first.time_ns;
                self.hosts.push(Host {
                    address,
                    peer,
                    role,
                    name: None,
                    violations: Vec::new(),
                    resets: 0,
                    baseline: LatencyBaseline::default(),
                    is_pipelined,
                    last_ack_ns,
                    silence: (0, 0),
                });
            }
            self.by_address.get(&(address, role)).copied().unwrap_or(u32::MAX)
        });
        ConnectionHosts { addresses, name: None, indices: Pair(exporter, collector), measured_frame: 0 }
    }
    fn host(&mut self, hosts: &ConnectionHosts, peer: Peer) -> Option<&mut Host> {
        self.hosts.get_mut(hosts.indices[peer] as usize)
    }

    pub fn name(&mut self, hosts: &mut ConnectionHosts, name: Arc<str>) {
        hosts.name = Some(name);
        if let Some(host) = self.host(hosts, Peer::Exporter) {
            host.name.clone_from(&hosts.name);
        }
    }

    pub fn names(&self) -> HashMap<IpAddr, Arc<str>> {
        self.hosts.iter().filter_map(|host| Some((host.address, host.name.clone()?))).collect()
    }

    /// The collector acknowledges what was sent at `sent_ns`.
    pub fn acknowledge(&mut self, hosts: &ConnectionHosts, (sent_ns, now_ns): (i64, i64), latency_ns: Option<u64>) {
        if let Some((exporter, latency_ns)) = self.host(hosts, Peer::Exporter).zip(latency_ns) {
            exporter.baseline.add(sent_ns, latency_ns);
        }
        if let Some(collector) = self.host(hosts, Peer::Collector) {
            if now_ns.saturating_sub(collector.last_ack_ns) >= SILENCE_NS {
                collector.silence = (collector.last_ack_ns, now_ns);
            }
            collector.last_ack_ns = collector.last_ack_ns.max(now_ns);
        }
    }

    /// A wait within the timeout counts only as far as the collector answered nobody.
    pub fn wait(&mut self, hosts: &ConnectionHosts, wait: Wait) -> Option<()> {
        let silence = self.host(hosts, Peer::Collector)?.silence;
        let silent = (wait.period.0.max(silence.0), wait.period.1.min(silence.1));
        let is_silent = silent.1.saturating_sub(silent.0) >= SILENCE_NS;
        let period =
            if wait.is_overdue || wait.is_window_closed { Some(wait.period) } else { is_silent.then_some(silent) };
        let facts = self.stalls.add(hosts.indices.1, period?, 0, hosts.indices.0)?;
        facts.is_overdue |= wait.is_overdue;
        facts.is_alive |= wait.is_alive;
        facts.is_window_closed |= wait.is_window_closed;
        Some(())
    }

    pub fn outage(&mut self, hosts: &ConnectionHosts, period: (i64, i64), has_ended: bool) {
        if let Some(is_final) = self.outages.add((), period, 0, hosts.indices.0) {
            *is_final |= !has_ended;
        }
    }

    pub fn failover(&mut self, hosts: &ConnectionHosts, from: IpAddr, time_ns: i64) {
        self.failovers.add((from, hosts.indices.1), (time_ns, time_ns), MINUTE_NS, hosts.indices.0);
    }

    pub fn complain(&mut self, hosts: &ConnectionHosts, complaint: Complaint, period: (i64, i64)) {
        if let Some(times) = self.complaints.add((complaint, hosts.indices.1), period, i64::MAX, hosts.indices.0) {
            *times += 1;
        }
    }

    pub fn reset(&mut self, hosts: &ConnectionHosts, by: Peer) {
        if let Some(host) = self.host(hosts, by) {
            host.resets += 1;
        }
    }

    pub fn violation(&mut self, hosts: &ConnectionHosts, blamed: Peer, rule: &'static Rule, time_ns: i64) {
        let Some(Host { violations, .. }) = self.host(hosts, blamed) else { return };
        match violations.iter_mut().find(|violation| std::ptr::eq(violation.rule, rule)) {
            Some(ViolationCount { count, period, .. }) => {
                *count += 1;
                *period = (period.0.min(time_ns), period.1.max(time_ns));
            }
            None => violations.push(ViolationCount { rule, count: 1, period: (time_ns, time_ns) }),
        }
    }

    pub fn withdraw(&mut self, hosts: &ConnectionHosts, blamed: Peer, rule: &'static Rule) {
        let violations = self.host(hosts, blamed).into_iter().flat_map(|host| &mut host.violations);
        violations
            .filter(|violation| std::ptr::eq(violation.rule, rule))
            .for_each(|violation| violation.count = violation.count.saturating_sub(1));
    }

    /// Whether a limit has left trouble out.
    pub fn is_full(&self) -> bool {
        self.stalls.is_full || self.outages.is_full || self.failovers.is_full || self.complaints.is_full
    }
}
