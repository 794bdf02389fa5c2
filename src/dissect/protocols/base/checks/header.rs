//! Checks a header against what the drafts say about its message type.

use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::wire::message_type::{Count, Header, MessageType};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Findings;

impl MessageType {
    /// `may_be_empty` says that the elements can be in another part, or absent after a failure.
    pub fn check(&self, header: &Header, version: Version, may_be_empty: bool, findings: &mut Findings) {
        let Header { state, transaction, count, .. } = *header;
        if header.is_final && !self.allows_state(state) {
            findings.add(&rules::HEADER_STATE, || {
                format!("with Msg State {state} ({}); {}", version.state_name(header), self.allowed_states())
            });
        }
        if !self.is_tagged && transaction != 0 {
            findings.add(&rules::HEADER_TRANSACTION_ID, || format!("with Transaction ID {transaction}; it must be 0"));
        }
        if !(self.allows_count(count) || may_be_empty && count == 0) {
            let expected = match self.count {
                Count::Zero => "none",
                Count::One => "exactly one",
                _ => "at least one",
            };
            findings.add(&rules::HEADER_ELEMENT_COUNT, || {
                format!("with {}; it must have {expected}", crate::util::text::count(count.into(), "element"))
            });
        }
    }

    fn allowed_states(&self) -> String {
        if self.states == u16::MAX {
            return "only 0 to 15 are defined".to_owned();
        }
        let allowed: Vec<_> =
            (0..16).filter(|state| self.allows_state(*state)).map(|state| state.to_string()).collect();
        format!("it must be {}", allowed.join(" or "))
    }
}
