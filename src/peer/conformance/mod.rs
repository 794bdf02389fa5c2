//! Scenarios that provoke a live peer. The analyzer's rules judge the traffic.

mod as_agent;
mod as_collector;
mod as_engine;
mod as_exporter;
mod judge;
pub(crate) mod report;
mod stage;
mod stimulus;

use std::path::PathBuf;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::failure::{Failure, Outcome};
use super::{Endpoint, Profile, Role};
use crate::util::text::duration;
use stage::Stage;

/// Every wait in a script has a deadline. This bounds their sum, in multiples of the patience.
const WAITS_PER_SCENARIO: u32 = 20;

type Script = for<'a> fn(&'a mut Stage) -> Pin<Box<dyn Future<Output = Outcome> + 'a>>;

/// One thing that the other peer is asked to show.
pub(crate) struct Scenario {
    function: &'static str,
    /// What holds if it passes.
    pub claim: &'static str,
    /// Each role that plays it, with the sections of that role's specification.
    sections: &'static [(Role, &'static str)],
    script: Script,
}

/// Declares `SCENARIOS` from rows of a function, the roles with their sections, and the claim.
macro_rules! scenarios {
    ($($function:ident [$($role:ident $sections:literal),+] $claim:literal;)+) => {
        pub(super) static SCENARIOS: &[super::Scenario] = &[$(super::Scenario {
            function: stringify!($function),
            claim: $claim,
            sections: &[$(($crate::peer::Role::$role, $sections)),+],
            script: |stage| Box::pin($function(stage)),
        }),+];
    };
}
use scenarios;

impl Scenario {
    pub fn all(role: Role) -> impl Iterator<Item = &'static Self> {
        let tables = [as_engine::SCENARIOS, as_agent::SCENARIOS, as_collector::SCENARIOS, as_exporter::SCENARIOS];
        tables.into_iter().flatten().filter(move |scenario| scenario.sections.iter().any(|(own, _)| *own == role))
    }

    pub fn name(&self) -> String {
        self.function.replace('_', "-")
    }

    pub fn reference(&self, role: Role) -> String {
        let sections = self.sections.iter().find(|(own, _)| *own == role).map_or("", |(_, sections)| sections);
        format!("{} section {sections}", role.protocol().document)
    }
}

/// What the user has asked of a run.
pub(crate) struct Plan {
    pub profile: Profile,
    pub endpoint: Endpoint,
    /// The scenarios were chosen by name, which permits a reset of policies that are not the tester's.
    pub is_by_name: bool,
    /// Customers that the device knows, to be booked in place of made-up ones.
    pub keys: Vec<String>,
    pub stimulus: Option<String>,
    /// Where the traffic of failed scenarios goes. By default it is a new temporary folder.
    pub captures: Option<PathBuf>,
}

/// How a scenario has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Pass,
    Fail,
    Skip,
}

/// The result of one scenario.
#[derive(Debug, serde::Serialize)]
pub(crate) struct Finding {
    pub name: String,
    pub result: Verdict,
    /// The claim that held, what was expected and what came, or the reason for skipping.
    pub text: String,
    pub spec: String,
    /// The rules that the other peer broke.
    pub rules: Vec<&'static str>,
    pub capture: Option<PathBuf>,
    pub seconds: f64,
}

/// Plays scenarios one after the other.
pub(crate) struct Run {
    runtime: tokio::runtime::Runtime,
    stage: Stage,
    captures: Option<PathBuf>,
    /// Why the last connection did not come about.
    unreached: Option<String>,
}

impl Run {
    pub fn new(plan: Plan) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, captures: plan.captures.clone(), stage: Stage::new(Rc::new(plan)), unreached: None })
    }

    /// Fails if the other peer has never been reached.
    pub fn play(&mut self, scenario: &Scenario) -> Result<Finding, String> {
        let began = Instant::now();
        let outcome = match &self.unreached {
            Some(reason) => Err(Failure::Skipped(format!("the peer is gone: {reason}"))),
            None => self.perform(scenario.script),
        };
        let (transcript, faults) = self.stage.clear();
        let mut texts: Vec<_> = faults.iter().map(|(rule, text)| format!("{text} ({rule})")).collect();
        let result = match outcome {
            Err(Failure::Unreached(reason)) if !self.stage.has_reached_peer => return Err(reason),
            Ok(()) | Err(Failure::Skipped(_)) if !texts.is_empty() => Verdict::Fail,
            Ok(()) => {
                texts.push(scenario.claim.to_owned());
                Verdict::Pass
            }
            Err(failure) => {
                texts.push(failure.to_string());
                let result = if matches!(failure, Failure::Skipped(_)) { Verdict::Skip } else { Verdict::Fail };
                if let Failure::Unreached(reason) = failure {
                    self.unreached = Some(reason);
                }
                result
            }
        };
        let name = scenario.name();
        let saved = (result == Verdict::Fail)
            .then(|| self.capture_path(&name).and_then(|path| transcript.save(&path).map(|()| path)));
        let capture = saved
            .and_then(|saved| saved.map_err(|error| texts.push(format!("its capture was not kept: {error}"))).ok());
        if self.unreached.is_none() && !self.stage.footprint.borrow().is_empty() {
            _ = self.perform(|stage| Box::pin(as_engine::tidy_up(stage)));
            self.stage.clear();
        }
        Ok(Finding {
            name,
            result,
            text: texts.join("; "),
            spec: scenario.reference(self.stage.profile.role),
            rules: faults.into_iter().map(|(rule, _)| rule).collect(),
            capture,
            seconds: began.elapsed().as_millis() as f64 / 1000.0,
        })
    }

    /// Whether policies or accounts of the tester's may be left on the agent.
    pub fn has_left_traces(&self) -> bool {
        !self.stage.footprint.borrow().is_empty()
    }

    fn perform(&mut self, script: Script) -> Outcome {
        let limit: Duration = self.stage.profile.patience * WAITS_PER_SCENARIO;
        let outcome = self.runtime.block_on(async { timeout(limit, script(&mut self.stage)).await });
        outcome.unwrap_or_else(|_| {
            Err(Failure::expected("an end", format_args!("it still ran after {}", duration(limit.as_nanos() as u64))))
        })
    }

    fn capture_path(&mut self, name: &str) -> std::io::Result<PathBuf> {
        let folder = match &mut self.captures {
            Some(folder) => folder,
            none => none.insert(tempfile::Builder::new().prefix("baseview-test-").tempdir()?.keep()),
        };
        std::fs::create_dir_all(&folder)?;
        Ok(folder.join(format!("{name}.pcapng")))
    }
}
