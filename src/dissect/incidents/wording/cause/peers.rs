//! What a peer said, did or failed to do.

use crate::dissect::incidents::symptom::{Sign, Symptom, total_count};
use crate::dissect::incidents::wording::{Case, Priority, Story, how_often, list, span, times, words};
use crate::dissect::model::{IncidentKind, Party, Peer, SecretKind, Sentence, sentence};
use crate::util::text::count;

impl Case<'_> {
    pub(in crate::dissect::incidents::wording) fn silence(&self) -> Option<Story> {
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

    pub(in crate::dissect::incidents::wording) fn complaint(&self) -> Option<Story> {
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

    pub(in crate::dissect::incidents::wording) fn clock(&self) -> Option<Story> {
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

    pub(in crate::dissect::incidents::wording) fn failover(&self) -> Option<Story> {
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

    pub(in crate::dissect::incidents::wording) fn loss(&self) -> Story {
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
            cause: sentence![self.who(Peer::Exporter), " ", words(list(&parts)), occasions],
            evidence: (lost > 0).then(|| "they were never acknowledged, and never sent again".into()),
            advice: "whether it keeps records until they are acknowledged; `baseview records -Y 'fate == lost'` gives each one's reason",
        }
    }

    pub(in crate::dissect::incidents::wording) fn tardiness(&self) -> Option<Story> {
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
