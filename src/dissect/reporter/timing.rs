//! Times ACKs, and tells of waits that were too long.

use super::Reporter;
use crate::capture::NoteKind;
use crate::capture::Stamp;
use crate::dissect::coverage::{Sent, Stall};
use crate::dissect::incidents::Wait;
use crate::dissect::model::{Ack, Acknowledgement, Event, Peer, Rule, States};
use crate::util::text::{count, duration};

impl Reporter<'_> {
    pub fn settle(&mut self, sent: &Sent, ack: Ack, states: Option<States>) {
        if sent.from == Peer::Exporter && ack.frame() != Some(self.hosts.measured_frame) {
            self.measure(sent, &ack);
        }
        if !self.state.omits_messages {
            (self.sink)(Event::Acknowledgement(Acknowledgement { message: sent.id, ack, states }));
        }
    }

    /// Takes from each ACK the wait of the oldest message that it covers.
    fn measure(&mut self, sent: &Sent, ack: &Ack) {
        const LONG_NS: u64 = 1_000_000_000;
        match *ack {
            Ack::Received { frame, latency_ns: Some(latency_ns), transport_ns } => {
                let is_single = !self.description.ack_model.is_pipelined();
                let now_ns = sent.at.time_ns.saturating_add_unsigned(latency_ns);
                self.hosts.measured_frame = frame;
                self.state.symptoms.acknowledge(
                    self.hosts,
                    (sent.at.time_ns, now_ns),
                    if is_single { Some(latency_ns) } else { transport_ns },
                );
                if is_single && latency_ns >= LONG_NS {
                    self.report_wait(sent, now_ns, false);
                }
            }
            Ack::Never if sent.reported => self.report_wait(sent, self.coverage.last_ns, true),
            _ => {}
        }
    }
    fn report_wait(&mut self, sent: &Sent, until_ns: i64, is_overdue: bool) {
        let Some(reached_ns) = self.coverage.reached_ns(sent).filter(|_| sent.from == Peer::Exporter) else { return };
        let is_alive = self.coverage.transport_ns(sent, Stamp { time_ns: until_ns, ..sent.at }).is_some();
        self.state.symptoms.wait(
            self.hosts,
            Wait { period: (reached_ns, until_ns.max(reached_ns)), is_overdue, is_alive, is_window_closed: false },
        );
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
        now.since(sent.at) > timeout_ns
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
        self.report_wait(sent, now.time_ns, true);
        let name = self.description.name_of(sent.code);
        let latency = duration(now.since(sent.at));
        let what = format!("acknowledged {name} after {latency}; the timeout is {}", duration(timeout_ns));
        self.violation(rule, sent.from.other(), sent.at, Some(sent.id), &what);
    }

    /// Takes back [`Self::report_overdue`].
    pub fn withdraw(&mut self, rule: &'static Rule, sent: &mut Sent) {
        if std::mem::take(&mut sent.reported) {
            self.state.symptoms.withdraw(self.hosts, sent.from.other(), rule);
            (self.sink)(Event::Withdrawn { rule, message: sent.id });
        }
    }

    /// The ACK of the packet `at`. It is not `timed` if an earlier one may have been missed.
    pub fn received(&self, sent: &Sent, at: Stamp, is_timed: bool) -> Ack {
        let transport_ns = self.coverage.transport_ns(sent, at).filter(|_| is_timed);
        Ack::Received { frame: at.frame, latency_ns: is_timed.then(|| at.since(sent.at)), transport_ns }
    }

    /// Tells of a spell in which `sender`'s bytes did not get through, if it was more than a lost packet.
    pub fn report_stall(&mut self, sender: Peer, stall: Stall, has_ended: bool) {
        const NOTEWORTHY_NS: u64 = 1_000_000_000;
        let lasted = stall.end.since(stall.begin);
        let [from, to] = [sender, sender.other()].map(|peer| self.role(peer));
        if lasted < NOTEWORTHY_NS && (has_ended || stall.retransmissions == 0) {
            return;
        }
        let period = (stall.begin.time_ns, stall.end.time_ns);
        if stall.retransmissions > 0 {
            self.state.symptoms.outage(self.hosts, period, has_ended);
        } else if sender == Peer::Exporter {
            self.state
                .symptoms
                .wait(self.hosts, Wait { period, is_overdue: false, is_alive: true, is_window_closed: true });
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
