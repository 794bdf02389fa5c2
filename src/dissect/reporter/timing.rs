//! Times ACKs, and tells of waits that were too long.

use super::Reporter;
use crate::capture::{NoteKind, Stamp};
use crate::dissect::coverage::{Sent, Stall};
use crate::dissect::incidents::{Period, Sign};
use crate::dissect::model::{Ack, Acknowledgement, Event, Peer, Rule, States};
use crate::util::text::{count, duration};

impl Reporter<'_> {
    pub fn settle(&mut self, sent: &Sent, ack: Ack, states: Option<States>) {
        self.hosts.has_undelivered |= ack.frame().is_none();
        if ack == Ack::Never && sent.reported && sent.from == Peer::Exporter {
            let waited = Period::new(sent.at.time_ns, self.coverage.last_ns);
            self.state.symptoms.add(self.hosts, Sign::Waited { longest_ns: waited.length_ns() }, waited, 1);
        }
        if sent.from == Peer::Exporter && ack.frame() != Some(self.hosts.measured_frame) {
            self.measure(sent, &ack);
        }
        if !self.state.omits_messages {
            (self.sink)(Event::Acknowledgement(Acknowledgement { message: sent.id, ack, states }));
        }
    }

    /// Takes from each ACK the wait of the oldest message that it covers.
    fn measure(&mut self, sent: &Sent, ack: &Ack) {
        let Ack::Received { frame, latency_ns: Some(latency_ns), transport_ns } = *ack else { return };
        self.hosts.measured_frame = frame;
        let now_ns = sent.at.time_ns.saturating_add_unsigned(latency_ns);
        let reached_ns = self.coverage.reached_ns(sent).map_or(now_ns, |reached_ns| reached_ns.min(now_ns));
        let round_trip_ns = if self.description.ack_model.is_pipelined() { transport_ns } else { Some(latency_ns) };
        self.state.symptoms.acknowledgement(self.hosts, Period::new(reached_ns, now_ns), round_trip_ns);
    }

    /// Whether its sender may have given up on it by `now`, wherever the fault lies.
    pub fn has_timed_out(&self, sent: &Sent, now: Stamp) -> bool {
        now.since(sent.at) > self.timeout_ns
    }

    /// Whether by `now` its receiver has provably had it for longer than the timeout.
    pub fn is_overdue(&self, sent: &Sent, now: Stamp) -> bool {
        self.is_overdue_by(sent, now, self.timeout_ns)
    }

    pub fn is_overdue_by(&self, sent: &Sent, now: Stamp, timeout_ns: u64) -> bool {
        // An answer cannot overtake the data that its sender is retransmitting.
        now.since(sent.at) > timeout_ns
            && !self.coverage.was_stuck_after(sent.from.other(), sent.at)
            && self.coverage.reached_ns(sent).is_some_and(|time_ns| now.since(Stamp { time_ns, ..now }) > timeout_ns)
    }

    /// Blames the receiver for failing to `verb` the message, unless that was done already.
    pub fn report_overdue(&mut self, rule: &'static Rule, verb: &str, sent: &mut Sent) {
        self.report_overdue_by(rule, verb, sent, self.timeout_ns);
    }

    pub fn report_overdue_by(&mut self, rule: &'static Rule, verb: &str, sent: &mut Sent, timeout_ns: u64) {
        if !std::mem::replace(&mut sent.reported, true) {
            let what =
                format!("did not {verb} {} within {}", self.description.name_of(sent.code), duration(timeout_ns));
            self.violation(rule, sent.from.other(), sent.at, Some(sent.id), &what);
        }
    }

    pub fn report_slow(&mut self, rule: &'static Rule, sent: &Sent, now: Stamp, timeout_ns: u64) {
        let name = self.description.name_of(sent.code);
        let latency = duration(now.since(sent.at));
        let what = format!("acknowledged {name} after {latency}; the timeout is {}", duration(timeout_ns));
        self.violation(rule, sent.from.other(), sent.at, Some(sent.id), &what);
    }

    /// Takes back [`Self::report_overdue`].
    pub fn withdraw(&mut self, rule: &'static Rule, sent: &mut Sent) {
        if std::mem::take(&mut sent.reported) {
            self.state.symptoms.withdraw(self.hosts, rule);
            (self.sink)(Event::Withdrawn { rule, message: sent.id });
        }
    }

    /// The ACK of the packet `at`. It is not `timed` if an earlier one may have been missed.
    pub fn received(&self, sent: &Sent, at: Stamp, is_timed: bool) -> Ack {
        let transport_ns = self.coverage.transport_ns(sent, at).filter(|_| is_timed);
        Ack::Received { frame: at.frame, latency_ns: is_timed.then(|| at.since(sent.at)), transport_ns }
    }

    /// Keeps the outage of `sender`'s bytes as a symptom, as it stands at `now`. Returns whether there is one.
    pub fn report_blackout(&mut self, sender: Peer, now: Stamp) -> bool {
        let Some((blackout, stall)) = self.coverage.blackout(sender) else { return false };
        self.state.symptoms.add(
            self.hosts,
            Sign::Blackout(blackout),
            Period::new(stall.begin.time_ns, now.time_ns),
            stall.retransmissions.into(),
        );
        true
    }

    /// Tells of a spell in which `sender`'s bytes did not get through, if it was more than a lost packet.
    pub fn report_stall(&mut self, sender: Peer, stall: Stall, has_ended: bool) {
        const NOTEWORTHY_NS: u64 = 1_000_000_000;
        let lasted = stall.end.since(stall.begin);
        let [from, to] = [sender, sender.other()].map(|peer| self.role(peer));
        if lasted < NOTEWORTHY_NS && (has_ended || stall.retransmissions == 0) {
            return;
        }
        if stall.retransmissions == 0 && sender == Peer::Exporter {
            self.state.symptoms.add(
                self.hosts,
                Sign::WindowClosed,
                Period::new(stall.begin.time_ns, stall.end.time_ns),
                1,
            );
        }
        let lasted = duration(lasted);
        let times = count(stall.retransmissions.into(), "time");
        let text = match (stall.retransmissions, has_ended) {
            (0, _) => format!("the {to} kept its receive window closed for {lasted}: its application was not reading"),
            (_, true) => format!(
                "a network outage: the {from} retransmitted {times}, and its data took {lasted} to reach the {to}"
            ),
            (_, false) => format!(
                "a network outage, or the {to}'s host is down: the {from} retransmitted {times} over {lasted}, \
                and the transport never acknowledged it"
            ),
        };
        self.note(
            if stall.retransmissions == 0 { NoteKind::ZeroWindow } else { NoteKind::Outage },
            stall.begin,
            || text,
        );
    }
}
