//! Gathers the symptoms that were collected, and those that show only in the hosts' habits and in the ledger.

use foldhash::HashMap;

use super::{Listener, Symptoms, dial_symptom};
use crate::dissect::incidents::habits::drop_timer_waits;
use crate::dissect::incidents::symptom::{Link, Period, Sign, Symptom};
use crate::dissect::model::{Account, Fate, Peer};

/// TCP may delay its own ACK by up to 200 ms.
const DELAYED_ACK_NS: u64 = 250_000_000;

impl Symptoms {
    /// Whether other connections show that the roles on a link were guessed the wrong way round.
    pub(in crate::dissect::incidents) fn is_reversed(&self, link: Link) -> bool {
        let is_certain = |address, peer| self.host_at(address, peer).is_some_and(|host| host.is_role_certain);
        let is_as_guessed = is_certain(link.0, Peer::Exporter) && is_certain(link.1, Peer::Collector);
        !is_as_guessed && (is_certain(link.0, Peer::Collector) || is_certain(link.1, Peer::Exporter))
    }

    fn of_account(&self, account: &Account, into: &mut Vec<Symptom>) -> Option<()> {
        let exporter = self.host_at(account.identity.address, Peer::Exporter)?;
        for range in &account.ranges {
            let sign = match range.fate {
                Fate::Unacknowledged => Sign::Lost { load: range.load.clone() },
                Fate::Missing => Sign::Skipped,
                Fate::Repeated => Sign::Repeated,
                Fate::Unseen => continue,
            };
            into.push(Symptom {
                count: range.records,
                ..exporter.symptom(sign, Period::new(range.times_ns.0, range.times_ns.1))
            });
        }
        // The ledger lists only so many ranges, and none for what an exporter admits to have dropped.
        let listed = |fate| {
            account
                .ranges
                .iter()
                .filter(|range| range.fate == fate)
                .fold(0, |sum: u64, range| sum.saturating_add(range.records))
        };
        let latest =
            Period::instant(account.dropped_ns.or(exporter.reports.latest_ns()).unwrap_or(exporter.last_seen_ns));
        for (sign, total, fate) in [
            (Sign::Lost { load: Vec::new() }, account.totals.unacknowledged, Fate::Unacknowledged),
            (Sign::Skipped, account.totals.missing, Fate::Missing),
        ] {
            into.push(Symptom { count: total.saturating_sub(listed(fate)), ..exporter.symptom(sign, latest) });
        }
        Some(())
    }

    /// All symptoms as of `now_ns`, in the order of their beginnings.
    pub(in crate::dissect::incidents) fn gather(&self, accounts: &[Account], now_ns: i64) -> Vec<Symptom> {
        let set_right = |symptom: &Symptom| {
            if self.is_reversed(symptom.link) { symptom.clone().reversed() } else { symptom.clone() }
        };
        let late_ns: HashMap<_, _> = self
            .hosts
            .iter()
            .filter(|host| host.peer == Peer::Collector)
            .map(|host| (host.address, host.ack_habit.late_ns()))
            .collect();
        let is_usual = |symptom: &&Symptom| matches!(symptom.sign, Sign::Waited { longest_ns } if Some(&longest_ns) <= late_ns.get(&symptom.link.1));
        let mut all: Vec<_> = self.all.iter().filter(|symptom| !is_usual(symptom)).map(set_right).collect();
        drop_timer_waits(&mut all);
        for (key, (period, count)) in &self.early_dials {
            let by_port = || {
                crate::dissect::PROTOCOLS
                    .iter()
                    .find(|known| known.port == Some(key.0.port()) && !known.either_dials)
                    .map(|known| Listener { protocol: known.protocol, peer: known.dialler.other() })
            };
            all.extend(
                self.listeners
                    .get(&key.0)
                    .copied()
                    .or_else(by_port)
                    .map(|listener| dial_symptom(listener, *key, *period, *count)),
            );
        }
        for exporter in self.hosts.iter().filter(|host| host.peer == Peer::Exporter) {
            all.extend(exporter.silence(now_ns, false));
            all.extend(
                exporter.clock.jump().map(|(by_ns, period)| exporter.symptom(Sign::ClockJumped { by_ns }, period)),
            );
            let margin_ns = if exporter.protocol.ack_model.is_pipelined() { DELAYED_ACK_NS } else { 0 };
            for (segment, usual_ns) in exporter.round_trips.slow_segments(margin_ns) {
                all.push(exporter.symptom(
                    Sign::SlowRoundTrip { latency_ns: segment.latency_ns(), usual_ns },
                    Period::new(segment.begin_ns, segment.end_ns),
                ));
            }
        }
        for account in accounts.iter().filter(|account| !account.is_clean()) {
            self.of_account(account, &mut all);
        }
        all.retain(|symptom| symptom.count > 0);
        all.sort_by_key(|symptom| (symptom.period.begin_ns, symptom.link.0, symptom.link.1, symptom.period.end_ns));
        all
    }
}
