//! Turns symptoms into a few incidents, worst first.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::episodes::{Episode, Episodes};
use super::symptoms::{Host, Symptoms, ViolationCount};
use crate::dissect::model::{Account, Fate, Incident, IncidentKind, Peer, SecretKind, Sentence, Severity, sentence};
use crate::limits;
use crate::util::text::{count, duration};

/// Up to so many peers with the same trouble get an incident each.
const SINGLY: usize = 3;
/// A shorter stall or outage that broke no rule is no incident.
const NOTEWORTHY_NS: u64 = 2_000_000_000;
/// TCP may delay its own ACK by up to 200 ms.
const DELAYED_ACK_NS: u64 = 250_000_000;

/// In ascending order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    Warnings,
    Slowness,
    Failover,
    Errors,
    Interruption,
    Loss,
    /// It explains a loss, or why no records come at all.
    Complaint,
}

/// An incident, with its size among those of its gravity.
type Ranked = (Priority, u64, Incident);

/// What one host did or suffered.
#[derive(Default)]
struct HostSummary {
    lost: u64,
    missing: u64,
    occasions: u64,
    resets: u64,
    violations: BTreeMap<&'static str, (u64, Severity)>,
    period: Option<(i64, i64)>,
}

impl HostSummary {
    fn cover(&mut self, (begin_ns, end_ns): (i64, i64)) {
        self.period = Some(self.period.map_or((begin_ns, end_ns), |own| (own.0.min(begin_ns), own.1.max(end_ns))));
    }

    fn add(&mut self, host: &Host, accounts: &[&Account]) {
        self.resets += host.resets;
        for ViolationCount { rule, count, period } in host.violations.iter().filter(|violation| violation.count > 0) {
            self.violations.entry(rule.name).or_insert((0, rule.severity)).0 += count;
            self.cover(*period);
        }
        for account in accounts {
            self.lost = self.lost.saturating_add(account.totals.unacknowledged);
            self.missing = self.missing.saturating_add(account.totals.missing);
            for range in
                account.ranges.iter().filter(|range| matches!(range.fate, Fate::Unacknowledged | Fate::Missing))
            {
                self.occasions += 1;
                self.cover(range.times_ns);
            }
        }
    }

    fn has_loss(&self) -> bool {
        self.lost > 0 || self.missing > 0
    }

    fn violations(&self) -> u64 {
        self.violations.values().map(|(times, _)| times).sum()
    }

    fn describe(&self, is_one: bool) -> String {
        let mut rules: Vec<_> = self.violations.iter().collect();
        rules.sort_by_key(|(_, (times, severity))| Reverse((*severity, *times)));
        let mut named: Vec<_> =
            rules.iter().take(SINGLY).map(|(rule, (n, _))| format!("{rule} {}", times(*n))).collect();
        named.extend((rules.len() > SINGLY).then(|| count((rules.len() - SINGLY) as u64, "more rule")));
        let occasions = if self.occasions > 1 { format!(" on {} occasions", self.occasions) } else { String::new() };
        let parts = [
            (self.lost > 0, format!("lost {}{occasions}", count(self.lost, "record"))),
            (self.missing > 0, format!("skipped {}", count(self.missing, "record"))),
            (
                self.has_loss() && self.resets > 0,
                format!("reset {} {}", if is_one { "its connection" } else { "connections" }, times(self.resets)),
            ),
            (!rules.is_empty(), format!("broke {}", list(&named))),
        ];
        list(&parts.into_iter().filter(|(applies, _)| *applies).map(|(_, part)| part).collect::<Vec<_>>())
    }
}

fn times(n: u64) -> String {
    if n == 1 { "once".to_owned() } else { format!("{n} times") }
}

fn list(parts: &[String]) -> String {
    match parts {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => parts.concat(),
    }
}

/// The longest prefix of whole bytes that holds all the addresses, if it says anything.
fn network(addresses: &[IpAddr]) -> Option<String> {
    let bits = |address: &IpAddr| match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    };
    let first = addresses.first()?;
    let shared = addresses.iter().map(|other| (bits(first) ^ bits(other)).leading_zeros()).min()?;
    let prefix = (shared / 8 * 8).min(if first.is_ipv4() { 24 } else { 64 });
    let base = bits(first) & !(u128::MAX >> prefix);
    let base = if first.is_ipv4() { IpAddr::V4(((base >> 96) as u32).into()) } else { IpAddr::V6(base.into()) };
    (prefix >= 16).then(|| format!("{base}/{prefix}"))
}

impl Host {
    fn title(&self) -> Sentence {
        let name = self.name.as_ref().map(|name| sentence![" (", Sentence::secret(SecretKind::Name, name), ")"]);
        sentence!["the ", self.role, " at ", Sentence::secret(SecretKind::Host, self.address), name]
    }
}

impl Symptoms {
    fn addresses(&self, hosts: &BTreeSet<u32>) -> Vec<IpAddr> {
        let hosts = hosts.iter().filter_map(|index| self.hosts.get(*index as usize));
        hosts
            .filter(|host| host.peer == Peer::Exporter)
            .map(|host| host.address)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    fn title(&self, host: u32) -> Sentence {
        self.hosts.get(host as usize).map_or_else(|| "a peer".into(), Host::title)
    }

    /// One host by its name, or several by their number and network.
    fn who(&self, hosts: &BTreeSet<u32>) -> Sentence {
        let first = hosts.first().copied().unwrap_or(u32::MAX);
        let Some(host) = self.hosts.get(first as usize).filter(|_| hosts.len() > 1) else { return self.title(first) };
        let place = network(&self.addresses(hosts))
            .map(|network| sentence![" in ", Sentence::secret(SecretKind::Network, network)]);
        let at_least = if hosts.len() >= limits::EPISODE_EXPORTERS { "at least " } else { "" };
        sentence![at_least, Sentence::public(count(hosts.len() as u64, host.role)), place]
    }

    fn rank<K, T>(&self, priority: Priority, kind: IncidentKind, episode: &Episode<K, T>, text: Sentence) -> Ranked {
        let Episode { begin_ns, end_ns, ref exporters, .. } = *episode;
        let size = (exporters.len() as u64).saturating_mul(end_ns.abs_diff(begin_ns) / 1_000_000 + 1);
        (priority, size, Incident { kind, begin_ns, end_ns, exporters: self.addresses(exporters), text })
    }

    fn interruptions(&self) -> impl Iterator<Item = Ranked> {
        let is_long = |begin_ns: i64, end_ns| begin_ns.abs_diff(end_ns) >= NOTEWORTHY_NS;
        let stalls = self.stalls.all.iter().filter(move |episode| {
            episode.facts.is_overdue
                || is_long(episode.begin_ns, episode.end_ns)
                    && (episode.exporters.len() > 1 || episode.facts.is_window_closed)
        });
        let is_explained = |stall: &Episode<u32, _>| {
            let overlaps = |other: &&Episode<_, _>| other.begin_ns <= stall.end_ns && stall.begin_ns <= other.end_ns;
            self.complaints.all.iter().filter(overlaps).any(|Episode { key: (complaint, collector), .. }| {
                complaint.kind == IncidentKind::Stuck && *collector == stall.key
            })
        };
        let stalls = stalls.filter(move |stall| !is_explained(stall)).map(|episode| {
            let transport = match (episode.facts.is_window_closed, episode.facts.is_alive) {
                (true, _) => ", and it closed its receive window",
                (_, true) => ", and its TCP stayed alive",
                _ => "",
            };
            let text = sentence![
                self.title(episode.key),
                " stopped acknowledging; ",
                self.who(&episode.exporters),
                " waited",
                transport
            ];
            self.rank(Priority::Interruption, IncidentKind::Stall, episode, text)
        });
        let outages =
            self.outages.all.iter().filter(move |episode| is_long(episode.begin_ns, episode.end_ns)).map(|episode| {
                let ending = if episode.facts { "some of it never got through" } else { "it got through in the end" };
                let text = sentence![
                    "the network or a host was down for ",
                    self.who(&episode.exporters),
                    "; data was retransmitted, and ",
                    ending
                ];
                self.rank(Priority::Interruption, IncidentKind::Outage, episode, text)
            });
        stalls.chain(outages)
    }

    fn failovers(&self) -> impl Iterator<Item = Ranked> {
        self.failovers.all.iter().map(|episode| {
            let from = Sentence::secret(SecretKind::Host, episode.key.0);
            let to = self.title(episode.key.1);
            self.rank(
                Priority::Failover,
                IncidentKind::Failover,
                episode,
                sentence![self.who(&episode.exporters), " failed over from ", from, " to ", to],
            )
        })
    }

    fn complaints(&self, accounts: &[Account]) -> impl Iterator<Item = Ranked> {
        let delivering: BTreeSet<_> = accounts.iter().map(|account| account.identity.address).collect();
        self.complaints.all.iter().cloned().filter_map(move |mut episode| {
            let is_delivering =
                |host: &u32| self.hosts.get(*host as usize).is_some_and(|host| delivering.contains(&host.address));
            episode.exporters.retain(|host| !(episode.key.0.unless_records && is_delivering(host)));
            let episode = Some(&episode).filter(|episode| !episode.exporters.is_empty())?;
            let (complaint, collector) = &episode.key;
            let each = episode.facts / episode.exporters.len().max(1) as u64;
            let mut text = complaint.text.naming_peers(|peer| match peer {
                Peer::Exporter => self.who(&episode.exporters),
                Peer::Collector => self.title(*collector),
            });
            if each > 1 && !complaint.unless_records {
                let between = duration(episode.end_ns.abs_diff(episode.begin_ns) / (each - 1));
                text = text.then(Sentence::public(format!("; this happened {each} times, about every {between}")));
            }
            (each >= complaint.least).then(|| self.rank(Priority::Complaint, complaint.kind, episode, text))
        })
    }

    fn slow_episodes(&self) -> Vec<Ranked> {
        let mut segments = Vec::new();
        for (host, index) in self.hosts.iter().zip(0..) {
            let margin_ns = if host.is_pipelined { DELAYED_ACK_NS } else { 0 };
            segments.extend(
                host.baseline
                    .slow_segments(margin_ns)
                    .into_iter()
                    .map(|(segment, usual_ns)| (segment, usual_ns, index)),
            );
        }
        segments.sort_by_key(|(segment, ..)| segment.begin_ns);
        let mut episodes = Episodes::<(), Vec<(u64, u64)>>::default();
        for (segment, usual_ns, host) in segments {
            let latencies = episodes.add((), (segment.begin_ns, segment.end_ns), 0, host);
            if let Some(latencies) = latencies {
                latencies.push((segment.latency_ns(), usual_ns));
            }
        }
        let describe = |episode: &mut Episode<(), Vec<(u64, u64)>>| {
            episode.facts.sort_unstable();
            let (slow_ns, usual_ns) = episode.facts.get(episode.facts.len() / 2).copied().unwrap_or_default();
            let who = self.who(&episode.exporters);
            let slow = duration(slow_ns);
            let usual = duration(usual_ns);
            let text = sentence![
                "ACKs were slow for ",
                who,
                Sentence::public(format!(": about {slow}, against the usual {usual}"))
            ];
            self.rank(Priority::Slowness, IncidentKind::Slow, episode, text)
        };
        episodes.all.iter_mut().map(describe).collect()
    }

    /// The losses and violations of each host. Many hosts with the same trouble are one incident.
    fn summary(&self, accounts: &[Account]) -> Vec<Ranked> {
        let mut losers = BTreeMap::<IpAddr, Vec<&Account>>::new();
        accounts
            .iter()
            .filter(|account| account.has_loss())
            .for_each(|account| losers.entry(account.identity.address).or_default().push(account));
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for (host, index) in self.hosts.iter().zip(0u32..) {
            let accounts =
                (host.peer == Peer::Exporter).then(|| losers.remove(&host.address)).flatten().unwrap_or_default();
            let mut summary = HostSummary::default();
            summary.add(host, &accounts);
            if summary.has_loss() || !summary.violations.is_empty() {
                let rules = (!summary.has_loss()).then(|| summary.violations.into_keys().collect::<Vec<_>>());
                alike.entry((host.role, rules)).or_default().push((index, host, accounts));
            }
        }
        let groups = alike.values().flat_map(|hosts| hosts.chunks(if hosts.len() > SINGLY { hosts.len() } else { 1 }));
        let describe = |group: &[(u32, &Host, Vec<&Account>)]| {
            let mut summary = HostSummary::default();
            let hosts = group.iter().map(|(index, ..)| *index).collect();
            for (_, host, accounts) in group {
                summary.add(host, accounts);
            }
            let (priority, kind, size) = match summary.violations() {
                _ if summary.has_loss() => {
                    (Priority::Loss, IncidentKind::Loss, summary.lost.saturating_add(summary.missing))
                }
                ..=1 => return None,
                n if summary.violations.values().any(|(_, severity)| *severity == Severity::Error) => {
                    (Priority::Errors, IncidentKind::Violations, n)
                }
                n => (Priority::Warnings, IncidentKind::Violations, n),
            };
            let (begin_ns, end_ns) = summary.period?;
            let exporters = self.addresses(&hosts);
            let text = sentence![self.who(&hosts), " ", Sentence::public(summary.describe(group.len() == 1))];
            Some((priority, size, Incident { kind, begin_ns, end_ns, exporters, text }))
        };
        groups.filter_map(describe).collect()
    }

    pub fn incidents(&self, accounts: &[Account]) -> Vec<Incident> {
        let mut all = [self.summary(accounts), self.slow_episodes()].concat();
        all.extend(self.interruptions().chain(self.failovers()).chain(self.complaints(accounts)));
        all.sort_by_key(|(priority, size, incident)| (Reverse((*priority, *size)), incident.begin_ns));
        all.into_iter().map(|(.., incident)| incident).collect()
    }
}
