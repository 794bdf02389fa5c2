//! The cause in plain words, the evidence for it, and what to check next, for each family.

use std::collections::BTreeSet;

use super::effects::were;
use super::{Case, Priority, Story, how_often, span, times, words};
use crate::dissect::incidents::causes::median;
use crate::dissect::incidents::episodes::Scope;
use crate::dissect::incidents::symptom::{Blackout, Ended, SECOND_NS, Sign, Symptom, total_count};
use crate::dissect::model::{IncidentKind, Party, Peer, SecretKind, Sentence, sentence};
use crate::util::text::{count, duration};

/// A path carries packets of at least this size, so one that loses only larger ones has a faulty MTU.
const LARGE_BYTES: u64 = 1000;

impl Case<'_> {
    fn count_signs(&self, is_counted: impl Fn(&Sign) -> bool) -> u64 {
        total_count(self.signs().filter(|symptom| is_counted(&symptom.sign)))
    }

    fn blackouts(&self) -> impl Iterator<Item = Blackout> {
        self.signs()
            .filter_map(|symptom| if let Sign::Blackout(blackout) = symptom.sign { Some(blackout) } else { None })
    }

    fn endings(&self) -> impl Iterator<Item = Ended> {
        self.signs().filter_map(|symptom| if let Sign::Ended(ended) = symptom.sign { Some(ended) } else { None })
    }

    /// Says that other links went on, which is what places the cause.
    fn others_were_fine(&self) -> Option<Sentence> {
        let hit = self.hosts(Peer::Exporter);
        let spared = self
            .evidence
            .links_during(self.finding.period())
            .filter(|link| !self.finding.scope.holds(*link) && !hit.contains(&link.0));
        let spared = spared.map(|link| link.0).collect::<BTreeSet<_>>().len() as u64;
        (spared > 0)
            .then(|| words(format!("; {} elsewhere showed none of this", count(spared, self.role(Peer::Exporter)))))
    }

    fn tries_in_vain(&self) -> Sentence {
        let probes = self.count_signs(|sign| matches!(sign, Sign::Blackout(Blackout { least_bytes: 0, .. })));
        let retransmissions = self.count_signs(|sign| matches!(sign, Sign::Blackout(_))) - probes;
        let dials = self.count_signs(|sign| matches!(sign, Sign::Unanswered));
        let tries = [(retransmissions, "retransmission"), (probes, "keep-alive probe"), (dials, "repeated SYN")];
        words(format!(
            "{} went unanswered",
            super::list(&tries.iter().filter(|(n, _)| *n > 0).map(|(n, noun)| count(*n, noun)).collect::<Vec<_>>())
        ))
    }

    pub(super) fn unreachable(&self) -> Story {
        let least_bytes =
            self.blackouts().map(|blackout| blackout.least_bytes).min().filter(|least| *least >= LARGE_BYTES);
        // A link that broke twice has got a handshake through in between.
        let small_ones_passed = self.blackouts().any(|blackout| blackout.was_receiver_heard)
            || self.blackouts().count() > self.evidence.victims(&self.finding.signs).len();
        let is_mtu =
            least_bytes.filter(|_| small_ones_passed && self.count_signs(|sign| matches!(sign, Sign::Unanswered)) == 0);
        let evidence = sentence![self.tries_in_vain(), self.others_were_fine()];
        let [exporters, collectors] = Peer::BOTH.map(|peer| self.who(peer));
        let story = |party, cause, advice| Story {
            kind: IncidentKind::Outage,
            party,
            priority: Priority::Interruption,
            cause,
            evidence: Some(evidence.clone()),
            advice,
        };
        match (is_mtu, self.finding.scope) {
            (Some(bytes), _) => Story {
                evidence: Some(sentence![
                    words(format!(
                        "each segment that never arrived held {bytes} bytes or more, while small packets passed; "
                    )),
                    evidence.clone()
                ]),
                ..story(
                    Party::Network,
                    sentence![
                        "the path of ",
                        exporters,
                        " dropped all large packets ",
                        self.how_long(),
                        ", which is a path-MTU black hole"
                    ],
                    "the MTU of any tunnel or new link on that path, and whether ICMP \"too big\" is filtered; clamping the MSS mends it",
                )
            },
            (_, Scope::Collector(_)) => story(
                Party::Collector,
                sentence![
                    collectors,
                    " could not be reached ",
                    self.how_long(),
                    " by ",
                    exporters,
                    ": its host was down, or the network just before it"
                ],
                "that host's uptime and console, then its switch port and firewall",
            ),
            (_, Scope::Subnet(_)) => story(
                Party::Network,
                sentence![
                    exporters,
                    " were cut off ",
                    self.how_long(),
                    ": the network to that site was down, or its NAT had forgotten them"
                ],
                "the WAN link and the router of that site",
            ),
            (_, Scope::Exporter(_)) => story(
                Party::Network,
                sentence![
                    "nothing got through between ",
                    exporters,
                    " and ",
                    collectors,
                    " ",
                    self.how_long(),
                    ": the network was down, or one of the two hosts"
                ],
                "the uptime of both hosts, then the route between them",
            ),
            (_, Scope::Everyone) => story(
                Party::Network,
                sentence![
                    "nothing got through between ",
                    exporters,
                    " and ",
                    collectors,
                    " ",
                    self.how_long(),
                    ": the network that they share was down"
                ],
                "the switch, router and firewall in front of the collectors",
            ),
        }
    }

    pub(super) fn forgotten(&self) -> Story {
        let idle = self
            .blackouts()
            .filter_map(|blackout| blackout.idle_ns)
            .min()
            .map(|idle_ns| words(format!(" for {} or more", span(idle_ns))));
        let connections = self.blackouts().count() as u64;
        let cause = if connections > 2 {
            ": a firewall or NAT on the path forgets idle connections"
        } else {
            ": a firewall or NAT had forgotten it, or the network or the other host was down"
        };
        Story {
            kind: IncidentKind::Outage,
            party: Party::Network,
            priority: Priority::Interruption,
            cause: sentence![
                words(count(connections, "connection")),
                " of ",
                self.who(Peer::Exporter),
                " went dead after being idle",
                idle,
                cause
            ],
            evidence: Some(self.tries_in_vain()),
            advice: "the idle timeout of each firewall and NAT on the path; the peers' keep-alives must come more often than that",
        }
    }

    pub(super) fn delay(&self) -> Story {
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

    pub(super) fn down(&self) -> Story {
        let ended = self.endings().count() as u64;
        let refuser = self
            .signs()
            .find_map(|symptom| if let Sign::Refused { listener } = symptom.sign { Some(listener) } else { None });
        let by_collector = 2 * self.endings().filter(|ended| ended.by == Peer::Collector).count() as u64 > ended;
        let by = refuser.unwrap_or(if by_collector { Peer::Collector } else { Peer::Exporter });
        let verb = if self.endings().any(|ended| ended.is_reset) { "reset" } else { "closed" };
        let evidence = Some(sentence![
            words(match refuser {
                Some(_) => format!(
                    "its host answered {} with a reset, so nothing was listening",
                    count(self.count_signs(|_| true), "SYN")
                ),
                None => format!(
                    "{} {verb} in the same moment from the {}'s side, with no word of leaving",
                    were(ended, "connection"),
                    self.role(by)
                ),
            }),
            self.others_were_fine()
        ]);
        let is_own = refuser.is_some() || by == Peer::Collector && !matches!(self.finding.scope, Scope::Subnet(_));
        let is_brief = refuser.is_some() && self.finding.period().length_ns() < SECOND_NS as u64;
        let length = (!is_brief).then(|| sentence![" ", self.how_long()]);
        let story = |party, cause, advice| Story {
            kind: IncidentKind::Restart,
            party,
            priority: Priority::Interruption,
            cause,
            evidence: evidence.clone(),
            advice,
        };
        match self.finding.scope {
            _ if is_own => story(
                by.into(),
                sentence![
                    self.who(by),
                    " went away",
                    length,
                    ", cutting off ",
                    self.who(by.other()),
                    ": its program crashed, or was stopped"
                ],
                "its log and its service manager, for a crash, a kill for lack of memory, or a deployment",
            ),
            Scope::Subnet(_) => story(
                Party::Network,
                sentence![
                    self.who(Peer::Exporter),
                    " all lost their connections at once, and were away",
                    length,
                    ": a firewall or NAT at that site cut them, or they were restarted together"
                ],
                "the firewall of that site, and any change that was rolled out to it",
            ),
            _ => story(
                Party::Unknown,
                sentence![
                    self.who(Peer::Exporter),
                    " ended all connections at once, and stayed away",
                    length,
                    ": a device on the path cut them, or they were restarted together"
                ],
                "any firewall or load balancer that they share, and any change that was rolled out to them",
            ),
        }
    }

    pub(super) fn silence(&self) -> Option<Story> {
        let Symptom { sign: Sign::Silent { usual_ns, has_resumed }, period, .. } = *self.signs().next()? else {
            return None;
        };
        let is_one = self.hosts(Peer::Exporter).len() == 1;
        let ending = if has_resumed { "and then went on" } else { "and was not seen to go on" };
        Some(Story {
            kind: IncidentKind::Silence,
            party: if is_one { Party::Exporter } else { Party::Unknown },
            priority: Priority::Interruption,
            cause: sentence![self.who(Peer::Exporter), " fell silent, and sent no records ", self.how_long()],
            evidence: Some(words(format!(
                "it had reported every {}, let about {} pass, {ending}; nothing had told it to stop",
                span(usual_ns),
                count(period.length_ns() / usual_ns.max(1), "report")
            ))),
            advice: "whether its program hangs, has nothing to report, or sends to a collector outside this capture; usage of this time may be unbilled",
        })
    }

    pub(super) fn packet_loss(&self) -> Story {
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

    pub(super) fn slow_path(&self) -> Option<Story> {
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

    pub(super) fn flapping(&self) -> Option<Story> {
        let Ended { by, is_reset, .. } = self.endings().next()?;
        let first = self.signs().next()?.link;
        let times_ns: Vec<_> =
            self.signs().filter(|symptom| symptom.link.0 == first.0).map(|symptom| symptom.period.begin_ns).collect();
        let each = if self.hosts(Peer::Exporter).len() > 1 { "one link broke " } else { "it did so " };
        Some(Story {
            kind: IncidentKind::Drops,
            party: by.into(),
            priority: Priority::Interruption,
            cause: sentence![
                self.who(by),
                if is_reset { " kept resetting the connection to " } else { " kept closing the connection to " },
                self.who(by.other())
            ],
            evidence: Some(sentence![
                each,
                words(how_often(&times_ns)),
                ", with no word of leaving",
                self.others_were_fine()
            ]),
            advice: "whether its program keeps crashing or a watchdog restarts it; a firewall can also send resets in its name",
        })
    }

    pub(super) fn complaint(&self) -> Option<Story> {
        let Sign::Complained(complaint) = &self.signs().next()?.sign else { return None };
        let symptoms: Vec<_> = self.signs().collect();
        let first = symptoms.first()?.link;
        let own: Vec<_> = self.signs().filter(|symptom| symptom.link == first).collect();
        let total = total_count(own.iter().copied());
        let times_ns: Vec<_> = own.iter().map(|symptom| symptom.period.begin_ns).collect();
        let how_often = if total == own.len() as u64 { how_often(&times_ns) } else { times(total) };
        let evidence = (total > 1 && !complaint.unless_records).then(|| words(format!("this happened {how_often}")));
        Some(Story {
            kind: complaint.kind,
            party: complaint.party,
            priority: Priority::Complaint,
            cause: self.quote(complaint, &symptoms),
            evidence,
            advice: "the configuration of both peers, and their logs at this time",
        })
    }

    pub(super) fn clock(&self) -> Option<Story> {
        let Sign::ClockJumped { by_ns } = self.signs().next()?.sign else { return None };
        let jump = words(format!("{} {}", span(by_ns.unsigned_abs()), if by_ns > 0 { "ahead" } else { "back" }));
        let is_one = self.hosts(Peer::Exporter).len() == 1;
        let doubt = (!is_one).then_some(", or the capturing host's own clock jumped the other way");
        Some(Story {
            kind: IncidentKind::Clock,
            party: if is_one { Party::Exporter } else { Party::Unknown },
            priority: Priority::Errors,
            cause: sentence!["the clock of ", self.who(Peer::Exporter), " jumped ", jump, doubt],
            evidence: Some(
                "the times in the records had kept pace with the capture, and stayed that far off afterwards".into(),
            ),
            advice: "its time source and time zone; its usage is dated wrongly on one side of the jump",
        })
    }

    pub(super) fn failover(&self) -> Option<Story> {
        let Sign::Turned { from, .. } = self.signs().next()?.sign else { return None };
        let from = Sentence::secret(SecretKind::Host, from);
        let evidence = "no trouble in the capture explains it, so it may be planned, or a return from a failover \
                        before the capture";
        Some(Story {
            kind: IncidentKind::Failover,
            party: Party::Unknown,
            priority: Priority::Failover,
            cause: sentence![self.who(Peer::Exporter), " turned from ", from, " to ", self.who(Peer::Collector)],
            evidence: Some(evidence.into()),
            advice: "whether the first collector was taken out of service, and that the new one passes its records \
                     on to billing",
        })
    }

    pub(super) fn loss(&self) -> Story {
        let lost = self.count_signs(|sign| matches!(sign, Sign::Lost { .. }));
        let skipped = self.count_signs(|sign| matches!(sign, Sign::Skipped));
        let parts = [(lost, "lost"), (skipped, "skipped or dropped")];
        let parts: Vec<_> =
            parts.iter().filter(|(n, _)| *n > 0).map(|(n, verb)| format!("{verb} {}", count(*n, "record"))).collect();
        let occasions =
            (self.finding.signs.len() > 1).then(|| words(format!(" on {} occasions", self.finding.signs.len())));
        Story {
            kind: IncidentKind::Loss,
            party: Party::Exporter,
            priority: Priority::Loss,
            cause: sentence![self.who(Peer::Exporter), " ", words(super::list(&parts)), occasions],
            evidence: (lost > 0).then(|| "they were never acknowledged, and never sent again".into()),
            advice: "whether it keeps records until they are acknowledged; `baseview records -Y 'fate == lost'` gives each one's reason",
        }
    }

    pub(super) fn tardiness(&self) -> Option<Story> {
        let Sign::Violated { rule, blamed } = self.signs().next()?.sign else { return None };
        Some(Story {
            kind: IncidentKind::Violations,
            party: blamed.into(),
            priority: Priority::Warnings,
            cause: sentence![self.who(blamed), " broke ", rule.name, " ", words(times(self.count_signs(|_| true)))],
            evidence: Some(rule.explanation.into()),
            advice: "its timers and its load; `--timeout` sets what baseview allows",
        })
    }
}
