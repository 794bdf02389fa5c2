//! Collects symptoms while the input is read.

mod gathering;

use std::mem::{Discriminant, discriminant};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::HashMap;

use super::baseline::LatencyBaseline;
use super::habits::{AckHabit, ClockWatch, Rhythm};
use super::symptom::{Ended, Link, Period, SECOND_NS, Sign, Symptom};
use crate::dissect::model::{Connection, Peer, Protocol, Rule};
use crate::limits;
use crate::util::pair::Pair;

/// An exporter is silent when it has let so many of its intervals pass, and at least so much time.
const SILENT_INTERVALS: f64 = 3.5;
const LEAST_SILENCE_NS: i64 = 120 * SECOND_NS;
/// A connection that ends within this after a peer has taken its leave ends as planned.
const FAREWELL_NS: i64 = 60 * SECOND_NS;
/// Retransmissions that are further apart than so many messages are the normal loss of a busy link.
const MESSAGES_BETWEEN_LOSSES: u64 = 300;
/// Listeners of no known protocol whose failed dials are kept, in case they turn out to speak one.
const STRANGERS: usize = 4096;

/// The hosts of one connection.
#[derive(Debug)]
pub(crate) struct ConnectionHosts {
    pub addresses: Link,
    /// What the exporter has announced as its name.
    pub name: Option<Arc<str>>,
    indices: Pair<u32>,
    protocol: &'static Protocol,
    connection: u32,
    /// The packet of the last ACK that was measured.
    pub measured_frame: u64,
    /// When a peer last said that it would leave.
    pub farewell_ns: Option<i64>,
    /// How many messages the connection had carried at its latest retransmission.
    messages_at_retransmission: Option<u64>,
    /// The latest record says that nothing is left to report.
    pub is_winding_down: bool,
    /// Some record that it carried was not seen to be acknowledged.
    pub has_undelivered: bool,
}

/// How often a host broke a rule of its own accord, and from when to when.
#[derive(Clone, Copy, Debug)]
pub(super) struct ViolationCount {
    pub rule: &'static Rule,
    pub count: u64,
    pub period: Period,
}

/// What was seen of one address in one role.
#[derive(Debug)]
pub(super) struct Host {
    pub address: IpAddr,
    pub peer: Peer,
    pub protocol: &'static Protocol,
    pub name: Option<Arc<str>>,
    /// The other end of its latest connection.
    pub partner: IpAddr,
    /// More than a guess has shown its role.
    is_role_certain: bool,
    pub violations: Vec<ViolationCount>,
    pub ack_habit: AckHabit,
    round_trips: LatencyBaseline,
    reports: Rhythm,
    documents: Rhythm,
    /// Nothing has told the exporter to stop, and no gap may hide its records.
    owes_records: bool,
    /// When it was last seen to be connected, and when a connection of its last ended by surprise.
    last_seen_ns: i64,
    last_broken_ns: i64,
    clock: ClockWatch,
    /// The first collector that got its records.
    first_collector: Option<IpAddr>,
}

/// When two hosts were connected.
#[derive(Debug)]
pub(super) struct LinkLife {
    pub period: Period,
    pub open: u32,
    latest_connection: u32,
    /// The symptom of the ending after which they have not been connected again.
    awaited_by: Option<usize>,
}

/// What a listening address is.
#[derive(Clone, Copy, Debug)]
struct Listener {
    protocol: &'static Protocol,
    peer: Peer,
}

/// The observations from which incidents are found.
#[derive(Debug, Default)]
pub(crate) struct Symptoms {
    /// No incidents will be asked for.
    pub omits_hosts: bool,
    pub(super) hosts: Vec<Host>,
    by_address: HashMap<(IpAddr, Peer), u32>,
    pub(super) links: HashMap<Link, LinkLife>,
    all: Vec<Symptom>,
    /// The index of each link's latest symptom of each kind.
    latest: HashMap<(Link, Discriminant<Sign>), usize>,
    listeners: HashMap<SocketAddr, Listener>,
    /// By listener, dialler and whether they were refused: the dials that failed before the listener was known.
    early_dials: HashMap<(SocketAddr, IpAddr, bool), (Period, u64)>,
    /// The limit on symptoms has left some out.
    pub is_full: bool,
}

impl Host {
    fn new(address: IpAddr, peer: Peer, partner: IpAddr, protocol: &'static Protocol) -> Self {
        Self {
            address,
            peer,
            protocol,
            name: None,
            partner,
            is_role_certain: false,
            violations: Vec::new(),
            ack_habit: AckHabit::default(),
            round_trips: LatencyBaseline::default(),
            reports: Rhythm::default(),
            documents: Rhythm::default(),
            owes_records: false,
            last_seen_ns: 0,
            last_broken_ns: 0,
            clock: ClockWatch::default(),
            first_collector: None,
        }
    }

    /// A symptom of this exporter as a whole.
    fn symptom(&self, sign: Sign, period: Period) -> Symptom {
        Symptom {
            sign,
            period,
            count: 1,
            link: Pair(self.address, self.partner),
            protocol: self.protocol,
            connection: None,
        }
    }

    /// The silence from its latest record until `now_ns`, if that is one. It begins when the next report was due.
    fn silence(&self, now_ns: i64, has_resumed: bool) -> Option<Symptom> {
        let latest_ns = self
            .reports
            .latest_ns()
            .filter(|latest_ns| self.owes_records && now_ns.saturating_sub(*latest_ns) >= LEAST_SILENCE_NS)?;
        let usual_ns = self.reports.usual_ns().max(self.documents.usual_ns())?;
        let due_ns = latest_ns.saturating_add(usual_ns);
        let length_ns = now_ns.saturating_sub(latest_ns);
        // An exporter that has lately paused for nearly as long is only irregular.
        let is_long =
            length_ns as f64 >= SILENT_INTERVALS * usual_ns as f64 && length_ns / 3 * 2 > self.reports.longest_ns();
        // Otherwise the exporter may simply have left the capture's view.
        let was_watched = self.last_seen_ns > due_ns || self.last_broken_ns > latest_ns;
        // It had no link when its report was due, and went on once it had one.
        let has_waited_for_collector = has_resumed && (latest_ns..due_ns).contains(&self.last_broken_ns);
        (is_long && was_watched && !has_waited_for_collector)
            .then(|| self.symptom(Sign::Silent { usual_ns: usual_ns as u64, has_resumed }, Period::new(due_ns, now_ns)))
    }
}

fn dial_symptom(
    Listener { protocol, peer }: Listener,
    (listener, dialler, is_refused): (SocketAddr, IpAddr, bool),
    period: Period,
    count: u64,
) -> Symptom {
    let link = if peer == Peer::Collector { Pair(dialler, listener.ip()) } else { Pair(listener.ip(), dialler) };
    let sign = if is_refused { Sign::Refused { listener: peer } } else { Sign::Unanswered };
    Symptom { sign, period, count, link, protocol, connection: None }
}

impl Symptoms {
    pub fn add_connection(&mut self, connection: &Connection) -> ConnectionHosts {
        let addresses = Pair(connection.addresses.0.ip(), connection.addresses.1.ip());
        let protocol = connection.protocol;
        let has_room = self.hosts.len().max(self.links.len()) < limits::ACCOUNTS && !self.omits_hosts;
        let [exporter, collector] = Peer::BOTH.map(|peer| {
            let next = self.hosts.len() as u32;
            if has_room && *self.by_address.entry((addresses[peer], peer)).or_insert(next) == next {
                self.hosts.push(Host::new(addresses[peer], peer, addresses[peer.other()], protocol));
            }
            let index = self.by_address.get(&(addresses[peer], peer)).copied().unwrap_or(u32::MAX);
            if let Some(host) = self.hosts.get_mut(index as usize) {
                host.partner = addresses[peer.other()];
                host.is_role_certain |= !connection.roles_guessed;
            }
            index
        });
        if has_room || self.links.contains_key(&addresses) {
            self.connect(addresses, connection);
        }
        ConnectionHosts {
            addresses,
            name: None,
            indices: Pair(exporter, collector),
            protocol,
            connection: connection.id,
            measured_frame: 0,
            farewell_ns: None,
            messages_at_retransmission: None,
            is_winding_down: false,
            has_undelivered: false,
        }
    }

    fn connect(&mut self, link: Link, connection: &Connection) {
        let time_ns = connection.first.time_ns;
        let life = self.links.entry(link).or_insert(LinkLife {
            period: Period::instant(time_ns),
            open: 0,
            latest_connection: connection.id,
            awaited_by: None,
        });
        life.open += 1;
        life.latest_connection = connection.id;
        if let Some(Symptom { sign: Sign::Ended(ended), .. }) =
            life.awaited_by.take().and_then(|index| self.all.get_mut(index))
        {
            ended.back_ns = Some(time_ns);
        }
        let peer = connection.dialler.other();
        if !connection.roles_guessed && self.listeners.len() < limits::ACCOUNTS {
            self.listeners.insert(connection.addresses[peer], Listener { protocol: connection.protocol, peer });
        }
    }

    fn host(&mut self, hosts: &ConnectionHosts, peer: Peer) -> Option<&mut Host> {
        self.hosts.get_mut(hosts.indices[peer] as usize)
    }

    pub(super) fn host_at(&self, address: IpAddr, peer: Peer) -> Option<&Host> {
        self.hosts.get(*self.by_address.get(&(address, peer))? as usize)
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

    fn keep(&mut self, symptom: Symptom) {
        let key = (symptom.link, discriminant(&symptom.sign));
        if self.omits_hosts
            || self
                .latest
                .get(&key)
                .and_then(|index| self.all.get_mut(*index))
                .is_some_and(|latest| latest.extend(&symptom))
        {
            return;
        }
        if self.all.len() >= limits::SYMPTOMS {
            self.forget_older_half();
        }
        self.latest.insert(key, self.all.len());
        self.all.push(symptom);
    }

    /// A service that runs for months must still notice what happens today.
    fn forget_older_half(&mut self) {
        self.is_full = true;
        self.all.drain(..self.all.len() / 2);
        self.latest.clear();
        self.links.values_mut().for_each(|life| life.awaited_by = None);
    }

    /// Keeps a sign that was seen `count` times on a connection.
    pub fn add(&mut self, hosts: &ConnectionHosts, sign: Sign, period: Period, count: u64) {
        self.keep(Symptom {
            sign,
            period,
            count,
            link: hosts.addresses,
            protocol: hosts.protocol,
            connection: Some(hosts.connection),
        });
    }

    /// A SYN was refused, or has gone unanswered for `period`.
    pub fn failed_dial(&mut self, dialler: IpAddr, listener: SocketAddr, is_refused: bool, period: Period) {
        let key = (listener, dialler, is_refused);
        if let Some(known) = self.listeners.get(&listener) {
            self.keep(dial_symptom(*known, key, period, 1));
        } else if self.early_dials.len() < STRANGERS || self.early_dials.contains_key(&key) {
            let (whole, count) = self.early_dials.entry(key).or_insert((period, 0));
            *whole = whole.join(period);
            *count += 1;
        }
    }

    /// A segment was sent again, when the connection had carried so many `messages`.
    pub fn retransmission(&mut self, hosts: &mut ConnectionHosts, messages: u64, time_ns: i64) {
        if messages - hosts.messages_at_retransmission.replace(messages).unwrap_or(0) <= MESSAGES_BETWEEN_LOSSES {
            self.add(hosts, Sign::Retransmitted, Period::instant(time_ns), 1);
        }
    }

    /// The collector has acknowledged a message that it had for `waited`. `round_trip_ns` is what the exporter can expect
    /// to be steady: the whole latency or, where ACKs come on a timer, the transport's share.
    pub fn acknowledgement(&mut self, hosts: &ConnectionHosts, waited: Period, round_trip_ns: Option<u64>) {
        if let Some((exporter, latency_ns)) = self.host(hosts, Peer::Exporter).zip(round_trip_ns) {
            exporter.round_trips.add(waited.begin_ns, latency_ns);
        }
        if self
            .host(hosts, Peer::Collector)
            .is_some_and(|collector| collector.ack_habit.add(waited.begin_ns, waited.length_ns()))
        {
            self.add(hosts, Sign::Waited { longest_ns: waited.length_ns() }, waited, 1);
        }
    }

    /// The collectors to which some exporter has sent its first records.
    pub(super) fn working_collectors(&self) -> foldhash::HashSet<IpAddr> {
        self.hosts.iter().filter_map(|host| host.first_collector).collect()
    }

    /// A message has come on the connection.
    pub fn message(&mut self, hosts: &ConnectionHosts, has_records: bool, time_ns: i64) {
        let Some(exporter) = self.host(hosts, Peer::Exporter) else { return };
        if !has_records {
            exporter.last_seen_ns = time_ns;
            return;
        }
        let silence = exporter.silence(time_ns, true);
        exporter.reports.beat(time_ns);
        exporter.owes_records = !hosts.is_winding_down;
        exporter.partner = hosts.addresses.1;
        exporter.first_collector.get_or_insert(hosts.addresses.1);
        if let Some(silence) = silence {
            self.keep(silence);
        }
    }

    pub fn document_begins(&mut self, hosts: &ConnectionHosts, time_ns: i64) {
        if let Some(exporter) = self.host(hosts, Peer::Exporter) {
            exporter.documents.beat(time_ns);
        }
    }

    /// `own_ns` gives the time that a new record gives as its own. It is called only now and then.
    pub fn record_time(
        &mut self,
        hosts: &ConnectionHosts,
        seen_ns: i64,
        own_ns: impl FnOnce() -> Option<i64>,
    ) -> Option<()> {
        let exporter = self.host(hosts, Peer::Exporter).filter(|exporter| exporter.clock.is_due(seen_ns))?;
        let (by_ns, period) = exporter.clock.add(own_ns()?, seen_ns)?;
        let symptom = exporter.symptom(Sign::ClockJumped { by_ns }, period);
        self.keep(symptom);
        Some(())
    }

    /// The exporter has been told to stop, or has said that it will.
    pub fn expect_no_records(&mut self, hosts: &ConnectionHosts, time_ns: i64) {
        let silence = self.host(hosts, Peer::Exporter).and_then(|exporter| exporter.silence(time_ns, false));
        self.miss_records(hosts);
        if let Some(silence) = silence {
            self.keep(silence);
        }
    }

    /// A gap may hide the exporter's records.
    pub fn miss_records(&mut self, hosts: &ConnectionHosts) {
        if let Some(exporter) = self.host(hosts, Peer::Exporter) {
            exporter.owes_records = false;
        }
    }

    /// The exporter's records have come to this connection's collector, having gone to `from`.
    pub fn turn(&mut self, hosts: &ConnectionHosts, from: IpAddr, time_ns: i64) {
        let is_return = self
            .host(hosts, Peer::Exporter)
            .is_some_and(|exporter| exporter.first_collector == Some(hosts.addresses.1));
        self.add(hosts, Sign::Turned { from, is_return }, Period::instant(time_ns), 1);
    }

    /// A connection was last seen at `time_ns`. `ended` says how it ended, if it did.
    pub fn disconnect(&mut self, hosts: &ConnectionHosts, ended: Option<Ended>, time_ns: i64) {
        let Some(life) = self.links.get_mut(&hosts.addresses) else { return };
        life.open = life.open.saturating_sub(1);
        life.period = life.period.join(Period::instant(time_ns));
        let is_replaced = life.latest_connection != hosts.connection;
        let is_planned = hosts.farewell_ns.is_some_and(|farewell_ns| time_ns.saturating_sub(farewell_ns) < FAREWELL_NS);
        let ended = ended
            .filter(|_| !is_planned)
            .map(|ended| Ended { is_surprise: ended.is_surprise && !is_replaced, ..ended });
        if let Some(exporter) = self.host(hosts, Peer::Exporter) {
            exporter.last_seen_ns = exporter.last_seen_ns.max(time_ns);
            if ended.is_some() {
                exporter.last_broken_ns = time_ns;
                exporter.reports.is_interrupted = true;
                exporter.documents.is_interrupted = true;
            }
        }
        let Some(ended) = ended else { return };
        self.add(hosts, Sign::Ended(ended), Period::instant(time_ns), 1);
        if let Some(life) = self.links.get_mut(&hosts.addresses).filter(|_| !is_replaced) {
            life.awaited_by = self.all.len().checked_sub(1);
        }
    }

    /// A rule was broken. Those that trouble elsewhere can explain become symptoms; the others are counted by host.
    pub fn violation(&mut self, hosts: &ConnectionHosts, blamed: Peer, rule: &'static Rule, time_ns: i64) {
        let period = Period::instant(time_ns);
        if rule.may_be_consequence() {
            return self.add(hosts, Sign::Violated { rule, blamed }, period, 1);
        }
        let Some(Host { violations, .. }) = self.host(hosts, blamed) else { return };
        match violations.iter_mut().find(|violation| std::ptr::eq(violation.rule, rule)) {
            Some(violation) => {
                violation.count += 1;
                violation.period = violation.period.join(period);
            }
            None => violations.push(ViolationCount { rule, count: 1, period }),
        }
    }

    pub fn withdraw(&mut self, hosts: &ConnectionHosts, withdrawn: &'static Rule) {
        /// What is withdrawn was reported shortly before.
        const SEARCHED: usize = 10_000;
        let is_it = |symptom: &&mut Symptom| {
            symptom.link == hosts.addresses
                && symptom.count > 0
                && matches!(symptom.sign, Sign::Violated { rule, .. } if rule == withdrawn)
        };
        if let Some(symptom) = self.all.iter_mut().rev().take(SEARCHED).find(is_it) {
            symptom.count -= 1;
        }
    }
}
