//! Connections that held, but were slow.

use crate::dissect::incidents::causes::median;
use crate::dissect::incidents::episodes::Scope;
use crate::dissect::incidents::symptom::Sign;
use crate::dissect::incidents::wording::effects::were;
use crate::dissect::incidents::wording::{Case, Priority, Story, words};
use crate::dissect::model::{IncidentKind, Party, Peer, sentence};
use crate::util::text::{count, duration};

impl Case<'_> {
    pub(in crate::dissect::incidents::wording) fn delay(&self) -> Story {
        let waits: Vec<_> = self
            .signs()
            .filter_map(|symptom| if let Sign::Waited { longest_ns } = symptom.sign { Some(longest_ns) } else { None })
            .collect();
        let longest_episode_ns = self.finding.episodes.iter().map(|period| period.length_ns()).max().unwrap_or(0);
        let is_window_closed = self.count_signs(|sign| matches!(sign, Sign::WindowClosed)) > 0;
        // In a freeze, the first message waits for about as long as the episode lasts.
        let is_freeze =
            is_window_closed || waits.iter().max().is_none_or(|longest_ns| *longest_ns >= longest_episode_ns / 3);
        let usual = self
            .hosts(Peer::Collector)
            .first()
            .and_then(|address| self.symptoms.host_at(*address, Peer::Collector))
            .map(|host| duration(host.ack_habit.usual_ns()));
        let late = median(waits.clone()).zip(usual).map(|(median_ns, usual)| {
            format!(
                "; {} late, typically by {}, where the slowest of a minute usually takes {usual}",
                were(self.count_signs(|sign| matches!(sign, Sign::Waited { .. })), "ACK"),
                duration(median_ns)
            )
        });
        let transport = if is_window_closed {
            "it closed its receive window, so its program was not even reading"
        } else {
            "its TCP took the records, so the host and the network were working"
        };
        let evidence = Some(sentence![transport, late.map(words)]);
        let [exporters, collector] = Peer::BOTH.map(|peer| self.who(peer));
        if is_freeze {
            let advice = if self.finding.episodes.len() > 1 {
                "what runs there at these times: a backup, a checkpoint, log rotation or garbage collection"
            } else {
                "that program's log at this time, and whether its database or disk was blocked"
            };
            let length = (longest_episode_ns > 0).then(|| sentence![" ", self.how_long()]);
            Story {
                kind: IncidentKind::Stall,
                party: Party::Collector,
                priority: Priority::Interruption,
                cause: sentence![
                    collector,
                    " stopped acknowledging",
                    length,
                    ": its program hung, and ",
                    exporters,
                    " had to wait"
                ],
                evidence,
                advice,
            }
        } else {
            Story {
                kind: IncidentKind::Slow,
                party: Party::Collector,
                priority: Priority::Slowness,
                cause: sentence![
                    collector,
                    " was slow to acknowledge the records of ",
                    exporters,
                    " ",
                    self.how_long()
                ],
                evidence,
                advice: "its disk, its database and its CPU load at this time",
            }
        }
    }

    pub(in crate::dissect::incidents::wording) fn packet_loss(&self) -> Story {
        Story {
            kind: IncidentKind::PacketLoss,
            party: Party::Network,
            priority: Priority::Slowness,
            cause: sentence![
                "the network lost packets between ",
                self.who(Peer::Exporter),
                " and ",
                self.who(Peer::Collector),
                " ",
                self.how_long()
            ],
            evidence: Some(sentence![
                words(format!(
                    "TCP was seen to send {} again, and got them through",
                    count(self.count_signs(|_| true), "segment")
                )),
                self.others_were_fine()
            ]),
            advice: "the error and drop counters of the links on that path",
        }
    }

    pub(in crate::dissect::incidents::wording) fn slow_path(&self) -> Option<Story> {
        let mut latencies: Vec<_> = self
            .signs()
            .filter_map(|symptom| {
                if let Sign::SlowRoundTrip { latency_ns, usual_ns } = symptom.sign {
                    Some((latency_ns, usual_ns))
                } else {
                    None
                }
            })
            .collect();
        latencies.sort_unstable();
        let (slow_ns, usual_ns) = *latencies.get(latencies.len() / 2)?;
        let (party, place, advice) = match self.finding.scope {
            Scope::Collector(_) if !self.protocol.ack_model.is_pipelined() => (
                Party::Collector,
                sentence![self.who(Peer::Collector), " was busy, or the network just before it"],
                "its disk, its database and its CPU load at this time",
            ),
            Scope::Exporter(_) if !self.protocol.ack_model.is_pipelined() => (
                Party::Unknown,
                "the path was congested, or the collector was busy".into(),
                "the load of the path and of the collector at this time",
            ),
            _ => (
                Party::Network,
                "the path was congested or rerouted".into(),
                "the load and the route of that path at this time",
            ),
        };
        Some(Story {
            kind: IncidentKind::Slow,
            party,
            priority: Priority::Slowness,
            cause: sentence!["ACKs were slow for ", self.who(Peer::Exporter), " ", self.how_long(), ": ", place],
            evidence: Some(sentence![
                words(format!("they took about {}, against the usual {}", duration(slow_ns), duration(usual_ns))),
                self.others_were_fine()
            ]),
            advice,
        })
    }
}
