//! Who has sent DISCONNECT or, in version 1, CLOSELNK.

use super::connection::Case;
use crate::capture::Stamp;
use crate::dissect::Peer;
use crate::dissect::base::rules;
use crate::pair::Pair;

#[derive(Debug, Default)]
pub struct Farewells {
    at: Pair<Option<Stamp>>,
    was_blamed: Pair<bool>,
}

impl Farewells {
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

    /// Whether a message follows its sender's own farewell, which is called `name`.
    #[inline]
    pub fn precede(&mut self, case: &mut Case<'_>, name: &str) -> bool {
        let Some(left) = self.at[case.frame.from] else { return false };
        if !std::mem::replace(&mut self.was_blamed[case.frame.from], true) {
            case.findings.add(&rules::AFTER_DISCONNECT, || format!("after its own {name} of frame {}", left.frame));
        }
        true
    }
}
