//! Who has sent DISCONNECT or, in version 1, CLOSELNK.

use super::connection::CurrentMessage;
use crate::capture::Stamp;
use crate::dissect::base::rules;
use crate::dissect::model::Peer;
use crate::pair::Pair;

#[derive(Debug, Default)]
pub struct Disconnects {
    at: Pair<Option<Stamp>>,
    was_blamed: Pair<bool>,
}

impl Disconnects {
    pub fn add(&mut self, from: Peer, at: Stamp) {
        self.at[from].get_or_insert(at);
    }

    pub fn has_left(&self, peer: Peer) -> bool {
        self.at[peer].is_some()
    }

    /// When the first one ended all obligations.
    #[inline]
    pub fn first(&self) -> Option<Stamp> {
        self.at.0.into_iter().chain(self.at.1).min_by_key(|at| at.frame)
    }

    /// Whether a message follows its sender's own disconnect, which is called `name`.
    #[inline]
    pub fn precede(&mut self, current: &mut CurrentMessage<'_>, name: &str) -> bool {
        let Some(left) = self.at[current.frame.from] else { return false };
        if !std::mem::replace(&mut self.was_blamed[current.frame.from], true) {
            current.findings.add(&rules::AFTER_DISCONNECT, || format!("after its own {name} of frame {}", left.frame));
        }
        true
    }
}
