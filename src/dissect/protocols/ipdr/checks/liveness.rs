//! Who must keep talking, and who must stop (sections 4.1.3, 4.2 and 4.6.5).

use crate::capture::Stamp;
use crate::dissect::coverage::Sent;
use crate::dissect::dissector::Pdu;
use crate::dissect::model::Peer;
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::session::CurrentMessage;
use crate::dissect::protocols::ipdr::wire::header::Type;
use crate::dissect::reporter::Reporter;
use crate::util::pair::Pair;
use crate::util::text::duration;

pub const SECOND_NS: u64 = 1_000_000_000;
/// What every negotiated time may be exceeded by.
pub const GRACE_NS: u64 = SECOND_NS;

/// Each peer's keep-alive interval, and when it was last heard.
#[derive(Debug, Default)]
pub struct Liveness {
    /// The longest silence, in seconds, that each peer will bear from the other.
    pub intervals: Pair<Option<u32>>,
    last: Pair<Option<Sent>>,
    /// Its DISCONNECT, or the ERROR after which it must close.
    farewells: Pair<Option<Box<Sent>>>,
}

impl Liveness {
    pub fn has_left(&self, peer: Peer) -> bool {
        self.farewells[peer].is_some()
    }

    /// Returns whether `peer` has provably been silent for too long.
    pub fn check_silence(&mut self, peer: Peer, now: Stamp, grace_ns: u64, reporter: &mut Reporter<'_>) -> bool {
        let (Some(seconds @ 1..), Some(last)) = (self.intervals[peer.other()], &mut self.last[peer]) else {
            return false;
        };
        let silence_ns = now.since(last.at);
        let coverage = &*reporter.coverage;
        let is_expired = silence_ns > u64::from(seconds) * SECOND_NS + grace_ns
            && self.farewells.0.is_none()
            && self.farewells.1.is_none()
            && !coverage.has_missed_since(peer, last.id)
            && !coverage.was_hindered_since(peer, last.at);
        if is_expired && !std::mem::replace(&mut last.reported, true) {
            let what = format!(
                "was silent for {}, although the {} had asked to hear from it every {seconds} s",
                duration(silence_ns),
                reporter.role(peer.other())
            );
            reporter.violation(&rules::KEEP_ALIVE_EXPIRED, peer, last.at, Some(last.id), &what);
        }
        is_expired
    }

    fn blame_for_staying(&mut self, peer: Peer, what: &str, reporter: &mut Reporter<'_>) {
        if let Some(error) =
            self.farewells[peer].as_mut().filter(|sent| sent.code == Type::Error as u16 && !sent.reported)
        {
            error.reported = true;
            let what = format!("sent ERROR without the session bit, and {what} instead of closing the connection");
            reporter.violation(&rules::ERROR_NOT_CLOSED, peer, error.at, Some(error.id), &what);
        }
    }

    /// Whether its sender has neither left nor been silent for long.
    pub fn expects(&self, &Pdu { from, at, .. }: &Pdu<'_>) -> bool {
        let bearable_ns =
            u64::from(self.intervals[from.other()].filter(|seconds| *seconds > 0).unwrap_or(u32::MAX)) * SECOND_NS;
        !self.has_left(from) && self.last[from].as_ref().is_some_and(|last| at.since(last.at) <= bearable_ns)
    }

    pub fn remember(&mut self, sent: Sent) {
        self.last[sent.from] = Some(sent);
    }

    /// Follows any message.
    pub fn hear(&mut self, current: &mut CurrentMessage<'_>, reporter: &mut Reporter<'_>) {
        let from = current.pdu.from;
        self.check_silence(from, current.pdu.at, GRACE_NS, reporter);
        self.remember(reporter.sent(&current.info));
        match &mut self.farewells[from] {
            None => {}
            Some(left) if left.code == Type::Disconnect as u16 && left.reported => {}
            Some(left) if left.code == Type::Disconnect as u16 => {
                left.reported = true;
                current
                    .findings
                    .add(&rules::AFTER_DISCONNECT, || format!("after its own DISCONNECT of frame {}", left.at.frame));
            }
            Some(_) if current.info.code == Type::Disconnect as u16 => {}
            Some(_) => self.blame_for_staying(from, "went on sending", reporter),
        }
    }

    /// The sender of DISCONNECT, or of an ERROR without the session bit, ends all obligations.
    pub fn leave(&mut self, kind: Type, current: &CurrentMessage<'_>, reporter: &mut Reporter<'_>) {
        let from = current.pdu.from;
        self.check_silence(from.other(), current.pdu.at, GRACE_NS, reporter);
        if self.farewells[from].as_ref().is_none_or(|earlier| kind == Type::Disconnect && earlier.code != kind as u16) {
            self.farewells[from] = Some(Box::new(reporter.sent(&current.info)));
        }
    }

    pub fn tick(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        for peer in Peer::BOTH {
            self.check_silence(peer, now, GRACE_NS, reporter);
            if self.farewells[peer].as_ref().is_some_and(|sent| {
                reporter.has_timed_out(sent, now)
                    && !reporter.coverage.has_missed_since(peer, sent.id)
                    && !reporter.coverage.was_hindered_since(peer, sent.at)
            }) {
                self.blame_for_staying(peer, "stayed past the timeout", reporter);
            }
        }
    }
}
