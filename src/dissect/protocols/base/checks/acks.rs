//! Pairs one peer's messages with the ACK bytes of the other, which carry no number.

use std::collections::VecDeque;

use crate::capture::Stamp;
use crate::dissect::coverage::{Coverage, Sent};
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::v3::Signal;
use crate::dissect::protocols::base::wire::message_type::RequestKey;
use crate::dissect::reporter::Reporter;

/// A message that awaits its ACK byte.
#[derive(Clone, Copy, Debug)]
pub struct Waiting {
    pub sent: Sent,
    /// `None` for a message that moves no state.
    pub signal: Option<Signal>,
    /// The transaction whose response is owed once this is acknowledged.
    pub request: Option<RequestKey>,
    pub has_records: bool,
    /// The frame of its response, if that has come first.
    pub answered_in: Option<u64>,
}

/// The messages of one sender that await an ACK byte, oldest first.
#[derive(Debug, Default)]
pub struct Acks {
    pub waiting: VecDeque<Waiting>,
    /// Messages whose sender gave up on them after the timeout, and went on.
    pub abandoned: VecDeque<Waiting>,
    /// A limit has left the ACKs of messages below this ID unknown.
    doubtful_below: u64,
    /// For so many more messages, an ACK may belong to one that was missed.
    phantom_for: u8,
    /// The sender has not waited since it was last blamed for that.
    pub is_rushing: bool,
    /// The receiver has sent an ACK too many, so the sender may take any of its messages for acknowledged.
    pub has_stray_ack: bool,
}

impl Acks {
    pub fn is_doubtful(&self, message: &Waiting, coverage: &Coverage) -> bool {
        coverage.may_hide_answer(&message.sent) || message.sent.id < self.doubtful_below
    }

    pub fn may_have_phantoms(&self) -> bool {
        self.phantom_for > 0
    }

    pub fn len(&self) -> usize {
        self.waiting.len() + self.abandoned.len()
    }

    pub fn push(&mut self, message: Waiting) {
        if self.waiting.is_empty() {
            self.phantom_for = self.phantom_for.saturating_sub(1);
        }
        // A peer that keeps the rules never has more.
        if self.waiting.capacity() == 0 {
            self.waiting.reserve_exact(1);
        }
        self.waiting.push_back(message);
    }

    pub fn messages_missed(&mut self) {
        self.phantom_for = 2;
    }

    pub fn give_up(&mut self) {
        self.doubtful_below = self.waiting.back().or(self.abandoned.back()).map_or(0, |last| last.sent.id + 1);
        self.acks_missed();
    }

    pub fn acks_missed(&mut self) {
        // A message that is settled as unknown may yet get its ACK.
        self.phantom_for = self.phantom_for.max(if self.waiting.len() > 1 { 2 } else { 0 });
    }

    /// Removes the oldest message whose ACK may have been missed.
    pub fn take_doubtful(&mut self, coverage: &Coverage) -> Option<Waiting> {
        let below = self.doubtful_below;
        [&mut self.abandoned, &mut self.waiting]
            .into_iter()
            .find(|queue| {
                queue.front().is_some_and(|first| first.sent.id < below || coverage.may_hide_answer(&first.sent))
            })?
            .pop_front()
    }

    /// Removes the message that the next ACK belongs to.
    pub fn take_next(&mut self) -> Option<Waiting> {
        self.waiting.pop_front().or_else(|| self.abandoned.pop_back())
    }

    /// Blames the receiver for each ACK that is provably overdue at `now`.
    pub fn report_overdue(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        for message in self.abandoned.iter_mut().chain(&mut self.waiting) {
            if !reporter.has_timed_out(&message.sent, now) {
                break;
            }
            if message.sent.id >= self.doubtful_below
                && !reporter.coverage.may_hide_answer(&message.sent)
                && reporter.is_overdue(&message.sent, now)
            {
                reporter.report_overdue(&rules::ACK_MISSING, "acknowledge", &mut message.sent);
            }
        }
    }
}
