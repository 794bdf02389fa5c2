//! Who has sent DISCONNECT or, in version 1, CLOSELNK.

use super::connection::CurrentMessage;
use crate::capture::Stamp;
use crate::dissect::coverage::{Coverage, Sent};
use crate::dissect::model::Peer;
use crate::dissect::protocols::base::rules;
use crate::dissect::reporter::Reporter;
use crate::util::pair::Pair;
use crate::util::text::duration;

/// How far each peer has come in ending the connection.
#[derive(Debug, Default)]
pub struct Disconnects {
    sent: Pair<Option<Box<Sent>>>,
    was_blamed: Pair<bool>,
}

impl Disconnects {
    pub fn add(&mut self, sent: Sent) {
        self.sent[sent.from].get_or_insert_with(|| Box::new(sent));
    }

    pub fn has_left(&self, peer: Peer) -> bool {
        self.sent[peer].is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.sent.0.is_none() && self.sent.1.is_none()
    }

    /// When the first one ended all obligations.
    pub fn first(&self) -> Option<Stamp> {
        self.sent.0.iter().chain(&self.sent.1).map(|sent| sent.at).min_by_key(|at| at.frame)
    }

    /// Whether the agent must know that the connection ended with one.
    pub fn is_known_to_agent(&self, coverage: &Coverage) -> bool {
        self.has_left(Peer::Exporter)
            || self.sent[Peer::Collector].as_ref().is_some_and(|sent| coverage.was_received(sent))
    }

    /// Whether a message follows its sender's own, which is called `name`.
    pub fn precede(&mut self, current: &mut CurrentMessage<'_>, name: &str, reporter: &Reporter<'_>) -> bool {
        let from = current.pdu.from;
        let is_own = self.has_left(current.pdu.from);
        let Some(left) =
            self.sent[from].as_ref().or(self.sent[from.other()].as_ref()).filter(|_| !self.was_blamed[from])
        else {
            return is_own;
        };
        if is_own {
            current
                .findings
                .add(&rules::AFTER_DISCONNECT, || format!("after its own {name} of frame {}", left.at.frame));
        }
        self.was_blamed[from] = is_own || blame_for_ignoring(left, current, reporter);
        is_own
    }
}

/// Blames a message that cannot have crossed the other peer's `left`. Returns whether it did.
pub fn blame_for_ignoring(left: &Sent, current: &mut CurrentMessage<'_>, reporter: &Reporter<'_>) -> bool {
    let is_late = current.info.code != left.code
        && reporter.is_overdue(left, current.pdu.at)
        && !reporter.coverage.may_hide_answer(left);
    if is_late {
        current.findings.add(&rules::IGNORED_DISCONNECT, || {
            format!(
                "{} after the {}'s {} of frame {}",
                duration(current.pdu.at.since(left.at)),
                reporter.role(left.from),
                reporter.description.name_of(left.code),
                left.at.frame
            )
        });
    }
    is_late
}
