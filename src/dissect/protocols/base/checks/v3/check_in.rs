//! Judges the Check-In, and what is sent before it.

use super::{Phase, V3Connection};
use crate::dissect::protocols::base::checks::agents::Agents;
use crate::dissect::protocols::base::checks::connection::CurrentMessage;
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::agent::{CheckIn, Parting};
use crate::dissect::protocols::base::state::v3::Signal;
use crate::dissect::protocols::base::wire::elements::{ACTIVE, DISCONNECTED, HAS_POLICIES, RECONNECT};
use crate::dissect::protocols::base::wire::v3::{CHECKINREQ, CHECKINRES, DISCONNECT};
use crate::dissect::reporter::Reporter;

/// An agent that was away for longer may have been configured by an engine outside the capture.
const PROMPT_NS: i64 = 10_000_000_000;

impl V3Connection {
    /// Checks that the message may be sent now. Returns its signal, unless it must move no state.
    pub(super) fn check_order(
        &mut self,
        current: &mut CurrentMessage<'_>,
        agents: &mut Agents,
        reporter: &Reporter<'_>,
    ) -> Option<Signal> {
        if self.disconnects.precede(current, "DISCONNECT", reporter) {
            return None;
        }
        match (current.header.code, self.phase) {
            (CHECKINREQ, Phase::Connected) => {
                current.findings.add(&rules::CHECK_IN_REPEATED, || "although it is checked in already".to_owned());
                None
            }
            (CHECKINRES, Phase::Connected) => None,
            (CHECKINREQ, _) => {
                self.check_in(current, agents, reporter);
                Some(Signal::CheckIn)
            }
            (CHECKINRES, _) if current.header.state != 0 => Some(Signal::Reject),
            (CHECKINRES, _) => {
                self.accept(agents, reporter.connection);
                Some(Signal::Accept)
            }
            (code, Phase::NotCheckedIn { was_blamed }) => {
                // Hanging up with a reason is how a peer answers a fault of the other.
                let is_protest = code == DISCONNECT && current.header.state != 0;
                if !was_blamed && !is_protest {
                    current.findings.add(&rules::NOT_CHECKED_IN, || "before a Check-In was accepted".to_owned());
                    self.phase = Phase::NotCheckedIn { was_blamed: true };
                }
                (code == DISCONNECT).then_some(Signal::Disconnect)
            }
            (DISCONNECT, _) => Some(Signal::Disconnect),
            _ => Some(Signal::Message),
        }
    }

    fn check_in(&mut self, current: &mut CurrentMessage<'_>, agents: &mut Agents, reporter: &Reporter<'_>) {
        self.check_in_flags = current.content.number.map(|flags| flags as u8);
        // A whole connection may lie in between where the capture lost packets.
        let parting = agents
            .agent(&self.base)
            .parting
            .take()
            .filter(|(_, time_ns)| !reporter.state.continuity.has_loss_since(*time_ns));
        let is_prompt = parting.is_some_and(|(_, time_ns)| current.pdu.at.time_ns.saturating_sub(time_ns) < PROMPT_NS);
        let has_broken = matches!(parting, Some((Parting::Broken, _)));
        let Some(flags) = self.check_in_flags.filter(|_| current.content.is_complete || !current.pdu.is_whole) else {
            return;
        };
        let policies = &agents.agent(&self.base).policies;
        if is_prompt && flags & HAS_POLICIES != 0 && policies.are_known_absent() {
            current
                .findings
                .add(&rules::CHECK_IN_POLICIES, || "with the P flag, although it has no policy left".to_owned());
        } else if is_prompt && flags & ACTIVE != 0 && policies.has_confirmed_stop() {
            current.findings.add(&rules::CHECK_IN_POLICIES, || "with the A flag, although it was stopped".to_owned());
        }
        match (flags & RECONNECT != 0, flags & DISCONNECTED != 0) {
            (false, true) => {
                current.findings.add(&rules::CHECK_IN_FLAGS, || "with the D flag but without the R flag".to_owned());
            }
            (false, false) if has_broken => current.findings.add(&rules::CHECK_IN_RECONNECT, || {
                "without the R flag, although its last connection broke".to_owned()
            }),
            (true, false) if matches!(parting, Some((Parting::Disconnected, _))) => {
                current.findings.add(&rules::CHECK_IN_RECONNECT, || {
                    "without the D flag, although its last connection ended with DISCONNECT".to_owned()
                });
            }
            (true, true) if has_broken => {
                current.findings.add(&rules::CHECK_IN_RECONNECT, || {
                    "with the D flag, although its last connection broke without DISCONNECT".to_owned()
                });
            }
            _ => {}
        }
    }

    /// Only an accepted Check-In speaks for the agent: a rejected one may come from an impostor.
    fn accept(&mut self, agents: &mut Agents, connection: u32) {
        self.phase = Phase::Connected;
        let agent = agents.agent(&self.base);
        let is_reconnect = self.check_in_flags.is_none_or(|flags| flags & RECONNECT != 0);
        agent.check_in = agent.id.map(|_| CheckIn { connection, address: self.base.address, is_reconnect });
        match self.check_in_flags.take().filter(|_| agent.id.is_some() && agent.open_links == 1) {
            Some(flags) => agent.policies.checked_in(flags & HAS_POLICIES != 0, flags & ACTIVE != 0),
            None => agent.policies.doubt(),
        }
    }
}
