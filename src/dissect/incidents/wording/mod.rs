//! Turns findings into incidents, worst first.

mod cause;
mod effects;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::causes::{Family, Finding, diagnose, median};
use super::episodes::{Evidence, Scope};
use super::symptom::{Period, Sign, Symptom};
use super::symptoms::{Host, Symptoms};
use crate::dissect::model::{
    Account, DeviceNames, Incident, IncidentKind, Party, Peer, Protocol, SecretKind, Sentence, Severity, sentence,
};
use crate::limits;
use crate::util::pair::Pair;
use crate::util::text::{count, duration};

/// So many rules are named in one sentence.
const NAMED: usize = 3;

/// In ascending order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    Warnings,
    Slowness,
    Failover,
    Errors,
    Complaint,
    Interruption,
    Loss,
}

/// An incident, with its size among those of its gravity.
struct Ranked {
    priority: Priority,
    size: u64,
    incident: Incident,
}

/// What a family of causes says about one finding.
struct Story {
    kind: IncidentKind,
    party: Party,
    priority: Priority,
    cause: Sentence,
    evidence: Option<Sentence>,
    advice: &'static str,
}

fn words(text: String) -> Sentence {
    Sentence::public(text)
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

/// A time in the units that people use for outages.
fn span(nanoseconds: u64) -> String {
    match (nanoseconds as f64 / 1e9).round() as u64 {
        ..10 => duration(nanoseconds),
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", (seconds + 30) / 60),
        seconds @ ..172_800 => format!("{:.1} h", seconds as f64 / 3600.0),
        seconds => format!("{} days", (seconds + 43_200) / 86_400),
    }
}

/// One finding, with all that its wording draws on.
struct Case<'a> {
    symptoms: &'a Symptoms,
    devices: &'a DeviceNames<'a>,
    evidence: &'a Evidence,
    finding: &'a Finding,
    protocol: &'static Protocol,
    now_ns: i64,
}

impl Symptoms {
    /// One host by its name, or several by their number.
    fn who(
        &self,
        addresses: &BTreeSet<IpAddr>,
        peer: Peer,
        protocol: &Protocol,
        devices: &DeviceNames<'_>,
    ) -> Sentence {
        let role = protocol.peers[peer];
        let Some(address) = addresses.first().filter(|_| addresses.len() == 1) else {
            return words(count(addresses.len() as u64, role));
        };
        let name = self
            .host_at(*address, peer)
            .and_then(|host| host.name.as_ref())
            .map(|name| sentence![" (", Sentence::secret(SecretKind::Name, name), ")"]);
        let device = match devices.at(*address).filter(|_| peer == Peer::Exporter) {
            Some(owner) => owner.redactable_name.clone(),
            None => sentence!["the ", role],
        };
        sentence![device, " at ", Sentence::secret(SecretKind::Host, address), name]
    }

    /// The rules that hosts keep breaking of their own accord. Those that the same hosts break are one incident.
    fn violations(&self, devices: &DeviceNames<'_>) -> Vec<Ranked> {
        let mut by_rule = BTreeMap::<_, Vec<&Host>>::new();
        for host in &self.hosts {
            for violation in &host.violations {
                by_rule.entry((violation.rule.name, host.peer == Peer::Exporter)).or_default().push(host);
            }
        }
        let mut by_hosts = BTreeMap::<_, (Vec<&Host>, Vec<&str>)>::new();
        for ((rule, is_exporter), hosts) in by_rule {
            let addresses: BTreeSet<_> = hosts.iter().map(|host| host.address).collect();
            by_hosts.entry((addresses, is_exporter)).or_insert((hosts, Vec::new())).1.push(rule);
        }
        by_hosts
            .iter()
            .filter_map(|((addresses, _), (hosts, rules))| self.broken_rules(addresses, hosts, rules, devices))
            .collect()
    }

    fn broken_rules(
        &self,
        addresses: &BTreeSet<IpAddr>,
        hosts: &[&Host],
        rules: &[&str],
        devices: &DeviceNames<'_>,
    ) -> Option<Ranked> {
        let Host { peer, protocol, .. } = **hosts.first()?;
        let all =
            || hosts.iter().flat_map(|host| &host.violations).filter(|violation| rules.contains(&violation.rule.name));
        let size = Some(all().map(|violation| violation.count).sum::<u64>()).filter(|total| *total > 1)?;
        let mut counts = BTreeMap::<_, u64>::new();
        for violation in all() {
            *counts.entry((Reverse(violation.rule.severity), violation.rule.name)).or_default() += violation.count;
        }
        let mut named: Vec<_> =
            counts.iter().take(NAMED).map(|((_, rule), n)| format!("{rule} {}", times(*n))).collect();
        named.extend((counts.len() > NAMED).then(|| count((counts.len() - NAMED) as u64, "more rule")));
        let worst = all().map(|violation| violation.rule).max_by_key(|rule| rule.severity)?;
        let period = all().map(|violation| violation.period).reduce(Period::join)?;
        let own: Vec<_> = addresses.iter().copied().take(limits::EPISODE_EXPORTERS).collect();
        let advice = if hosts.len() > 1 {
            "what these have that the others lack, such as a software version; `baseview export` makes a report for their vendor"
        } else {
            "its software version; `baseview export` makes a report for its vendor"
        };
        let (exporters, collectors) = if peer == Peer::Exporter { (own, Vec::new()) } else { (Vec::new(), own) };
        let incident = Incident {
            kind: IncidentKind::Violations,
            party: peer.into(),
            begin_ns: period.begin_ns,
            end_ns: period.end_ns,
            exporters,
            collectors,
            lost_records: 0,
            text: sentence![self.who(addresses, peer, protocol, devices), " broke ", words(list(&named))],
            evidence: Some(worst.explanation.into()),
            cost: None,
            advice: Some(advice.into()),
        };
        Some(Ranked {
            priority: if worst.severity == Severity::Error { Priority::Errors } else { Priority::Warnings },
            size,
            incident,
        })
    }

    /// What has gone wrong until `now_ns`, worst first.
    pub fn incidents(&self, accounts: &[Account], now_ns: i64) -> Vec<Incident> {
        const HOUR_NS: u64 = 3_600_000_000_000;
        let mut symptoms = self.gather(accounts, now_ns);
        let is_delivering = |address| accounts.iter().any(|account| account.identity.address == address);
        let working = self.working_collectors();
        // Where other exporters deliver, one that has sent nothing for less than an hour may not be due yet.
        let is_excused = |symptom: &Symptom| {
            is_delivering(symptom.link.0) || working.contains(&symptom.link.1) && symptom.period.length_ns() < HOUR_NS
        };
        symptoms.retain(|symptom| !matches!(&symptom.sign, Sign::Complained(complaint) if complaint.unless_records && is_excused(symptom)));
        let links = self.links.iter().map(|(link, life)| {
            let link = if self.is_reversed(*link) { Pair(link.1, link.0) } else { *link };
            (link, if life.open > 0 { Period::new(life.period.begin_ns, i64::MAX) } else { life.period })
        });
        let evidence = Evidence { symptoms, links: links.collect() };
        let devices = DeviceNames::new(accounts);
        let tell = |finding: &Finding| {
            Case {
                symptoms: self,
                devices: &devices,
                evidence: &evidence,
                finding,
                protocol: evidence.at(&finding.signs).next()?.protocol,
                now_ns,
            }
            .tell()
        };
        let mut all: Vec<_> =
            diagnose(&evidence, now_ns).iter().filter_map(tell).chain(self.violations(&devices)).collect();
        all.sort_by_key(|ranked| (Reverse((ranked.priority, ranked.size)), ranked.incident.begin_ns));
        all.into_iter().map(|ranked| ranked.incident).collect()
    }
}

impl Case<'_> {
    fn signs(&self) -> impl Iterator<Item = &Symptom> + Clone {
        self.evidence.at(&self.finding.signs)
    }

    fn all(&self) -> impl Iterator<Item = &Symptom> + Clone {
        self.signs().chain(self.evidence.at(&self.finding.consequences))
    }

    fn role(&self, peer: Peer) -> &'static str {
        self.protocol.peers[peer]
    }

    /// The hosts that show the cause or, for exporters, that it hit.
    fn hosts(&self, peer: Peer) -> BTreeSet<IpAddr> {
        if peer == Peer::Exporter {
            self.all().map(|symptom| symptom.link.0).collect()
        } else {
            self.signs().map(|symptom| symptom.link.1).collect()
        }
    }

    fn who(&self, peer: Peer) -> Sentence {
        let hosts = self.hosts(peer);
        let place = match self.finding.scope {
            Scope::Subnet(subnet) if peer == Peer::Exporter && hosts.len() > 1 => {
                Some(sentence![" in ", Sentence::secret(SecretKind::Network, subnet)])
            }
            _ => None,
        };
        sentence![self.symptoms.who(&hosts, peer, self.protocol, self.devices), place]
    }

    /// "for 74 s", or "3 times, about every 10 min, for about 20 s each".
    fn how_long(&self) -> Sentence {
        let episodes = &self.finding.episodes;
        let length = span(median(episodes.iter().map(|period| period.length_ns()).collect()).unwrap_or(0));
        words(match episodes.as_slice() {
            [only] if only.end_ns >= self.now_ns => format!("for the last {length} of the capture"),
            [_] => format!("for {length}"),
            _ => format!(
                "{}, for about {length} each",
                how_often(&episodes.iter().map(|period| period.begin_ns).collect::<Vec<_>>())
            ),
        })
    }

    fn tell(&self) -> Option<Ranked> {
        let story = match self.finding.family {
            Family::Unreachable => self.unreachable(),
            Family::Forgotten => self.forgotten(),
            Family::Delay => self.delay(),
            Family::Down => self.down(),
            Family::Silence => self.silence()?,
            Family::PacketLoss => self.packet_loss(),
            Family::SlowPath => self.slow_path()?,
            Family::Flapping => self.flapping()?,
            Family::Complaint => self.complaint()?,
            Family::Clock => self.clock()?,
            Family::Failover => self.failover()?,
            Family::Loss => self.loss(),
            Family::Tardiness => self.tardiness()?,
        };
        let period = self.finding.period();
        let [exporters, collectors] =
            Peer::BOTH.map(|peer| self.hosts(peer).into_iter().take(limits::EPISODE_EXPORTERS).collect::<Vec<_>>());
        let lost_records = self.total(|sign| matches!(sign, Sign::Lost { .. } | Sign::Skipped));
        let (priority, size) = if lost_records > 0 {
            (Priority::Loss, lost_records)
        } else {
            (story.priority, (exporters.len() as u64).saturating_mul(period.length_ns() / 1_000_000 + 1))
        };
        let evidence =
            story.evidence.into_iter().chain(self.what_followed()).reduce(|all, next| sentence![all, "; ", next]);
        let incident = Incident {
            kind: story.kind,
            party: story.party,
            begin_ns: period.begin_ns,
            end_ns: period.end_ns,
            exporters,
            collectors,
            lost_records,
            text: story.cause,
            evidence,
            cost: self.cost(),
            advice: Some(story.advice.into()),
        };
        Some(Ranked { priority, size, incident })
    }
}

/// "3 times, about every 10 min", where the times are that regular.
fn how_often(times_ns: &[i64]) -> String {
    let intervals: Vec<_> =
        times_ns.iter().zip(times_ns.iter().skip(1)).map(|(before, after)| after.abs_diff(*before)).collect();
    let is_regular = |usual: &u64| {
        intervals.len() > 1
            && 4 * intervals.iter().filter(|interval| interval.abs_diff(*usual) <= usual / 3).count()
                >= 3 * intervals.len()
    };
    let period = median(intervals.clone()).filter(is_regular).map(|usual| format!(", about every {}", span(usual)));
    times(times_ns.len() as u64) + &period.unwrap_or_default()
}
