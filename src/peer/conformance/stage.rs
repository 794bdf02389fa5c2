//! What a scenario's script works with.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::Plan;
use super::judge::{Evidence, Judge};
use crate::peer::Profile;
use crate::peer::base::Footprint;
use crate::peer::connection::Connection;
use crate::peer::failure::{Failure, Outcome};
use crate::proxy::Transcript;
use crate::util::text::duration;

/// How often a script that waits for records looks at the analysis.
pub const GLANCE: Duration = Duration::from_millis(20);

/// A peer of the tester's that can keep its link going.
pub trait Idle {
    async fn idle(&mut self, time: Duration) -> Outcome;
}

/// The way to the other peer, and the analysis of the current scenario.
pub struct Stage {
    pub plan: Rc<Plan>,
    pub profile: Rc<Profile>,
    pub footprint: Rc<RefCell<Footprint>>,
    pub has_reached_peer: bool,
    /// How many scripts have ended.
    pub played: u32,
    judge: Judge,
}

impl Stage {
    pub fn new(plan: Rc<Plan>) -> Self {
        let profile = Rc::new(plan.profile.clone());
        Self {
            judge: Judge::new(&profile),
            plan,
            profile,
            footprint: Rc::default(),
            has_reached_peer: false,
            played: 0,
        }
    }

    /// Ends a scenario. Returns its traffic, and the rules that the other peer broke.
    pub fn clear(&mut self) -> (Transcript, Vec<(&'static str, String)>) {
        self.played += 1;
        std::mem::replace(&mut self.judge, Judge::new(&self.profile)).finish()
    }

    pub fn evidence(&mut self) -> &Evidence {
        self.judge.evidence()
    }

    /// Long enough for a peer that goes on sending to give itself away. TIME has whole seconds, so no period is shorter.
    pub fn quiet_time(&self) -> Duration {
        (self.profile.timeout * 2).max(Duration::from_millis(1500))
    }

    /// A delay that is well within the timeout.
    pub fn pause(&self) -> Duration {
        self.profile.timeout * 2 / 5
    }

    pub async fn connect(&mut self) -> Outcome<Connection> {
        self.connect_within(self.profile.patience).await
    }

    pub async fn connect_within(&mut self, time: Duration) -> Outcome<Connection> {
        let endpoint = &self.plan.endpoint;
        let socket = endpoint.open_by(Instant::now() + time).await.map_err(|error| {
            let place = endpoint.address().map(|address| address.to_string()).unwrap_or_default();
            let waited = duration(time.as_nanos() as u64);
            Failure::Unreached(if endpoint.dials() {
                format!("{place} could not be reached in {waited}: {error}")
            } else {
                format!("nobody connected to {place} in {waited}")
            })
        })?;
        self.has_reached_peer = true;
        Connection::new(socket, endpoint.dials(), Rc::clone(&self.profile), &self.judge.transcript.hub)
    }

    /// Keeps the link going until the evidence shows something. Returns whether that happened within the patience.
    pub async fn watch(&mut self, peer: &mut impl Idle, is_met: impl Fn(&Evidence) -> bool) -> Outcome<bool> {
        let deadline = Instant::now() + self.profile.patience;
        while !is_met(self.evidence()) {
            if Instant::now() >= deadline {
                return Ok(false);
            }
            peer.idle(GLANCE).await?;
        }
        Ok(true)
    }

    /// Waits for a record that comes from now on. A device without usage may rightly have none.
    pub async fn await_record(&mut self, peer: &mut impl Idle) -> Outcome {
        let before = self.evidence().records.len();
        let has_come = self
            .watch(peer, |evidence| evidence.records.len() > before)
            .await
            .map_err(|failure| failure.awaiting("a record"))?;
        if has_come { Ok(()) } else { Err(self.no_usage()) }
    }

    pub fn no_usage(&self) -> Failure {
        let waited = duration(self.profile.patience.as_nanos() as u64);
        Failure::Skipped(format!("no record came in {waited}; the device needs usage, or more `--patience`"))
    }

    /// Fails unless every record that has had no ACK so far comes again, unchanged.
    pub async fn expect_resend(&mut self, peer: &mut impl Idle, owed: &std::collections::HashSet<String>) -> Outcome {
        let missing = |evidence: &Evidence| evidence.unacknowledged().intersection(owed).count();
        self.watch(peer, |evidence| missing(evidence) == 0)
            .await
            .map_err(|failure| failure.awaiting("the unacknowledged records again"))?;
        match missing(self.evidence()) {
            0 => Ok(()),
            missing => Err(Failure::expected(
                "every unacknowledged record again, unchanged",
                format_args!("{missing} of {} did not come", owed.len()),
            )),
        }
    }

    pub fn expect_no_repeats(&mut self) -> Outcome {
        match self.evidence().repeats_after_ack() {
            0 => Ok(()),
            repeats => Err(Failure::expected("no record again after its ACK", format_args!("{repeats} came again"))),
        }
    }
}
