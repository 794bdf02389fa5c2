//! Connections that broke, or could not be made.

use crate::dissect::incidents::episodes::Scope;
use crate::dissect::incidents::symptom::{Blackout, Ended, SECOND_NS, Sign};
use crate::dissect::incidents::wording::effects::were;
use crate::dissect::incidents::wording::{Case, Priority, Story, how_often, list, span, words};
use crate::dissect::model::{IncidentKind, Party, Peer, Sentence, sentence};
use crate::util::text::count;

/// A path carries packets of at least this size, so one that loses only larger ones has a faulty MTU.
const LARGE_BYTES: u64 = 1000;

impl Case<'_> {
    fn blackouts(&self) -> impl Iterator<Item = Blackout> {
        self.signs()
            .filter_map(|symptom| if let Sign::Blackout(blackout) = symptom.sign { Some(blackout) } else { None })
    }

    fn endings(&self) -> impl Iterator<Item = Ended> {
        self.signs().filter_map(|symptom| if let Sign::Ended(ended) = symptom.sign { Some(ended) } else { None })
    }

    fn tries_in_vain(&self) -> Sentence {
        let probes = self.count_signs(|sign| matches!(sign, Sign::Blackout(Blackout { least_bytes: 0, .. })));
        let retransmissions = self.count_signs(|sign| matches!(sign, Sign::Blackout(_))) - probes;
        let dials = self.count_signs(|sign| matches!(sign, Sign::Unanswered));
        let tries = [(retransmissions, "retransmission"), (probes, "keep-alive probe"), (dials, "repeated SYN")];
        words(format!(
            "{} went unanswered",
            list(&tries.iter().filter(|(n, _)| *n > 0).map(|(n, noun)| count(*n, noun)).collect::<Vec<_>>())
        ))
    }

    pub(in crate::dissect::incidents::wording) fn unreachable(&self) -> Story {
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

    pub(in crate::dissect::incidents::wording) fn forgotten(&self) -> Story {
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

    pub(in crate::dissect::incidents::wording) fn down(&self) -> Story {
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

    pub(in crate::dissect::incidents::wording) fn flapping(&self) -> Option<Story> {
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
}
