//! Has the device use known amounts, and looks for them in its records.

use std::collections::HashMap;
use std::process::{Child, Command, Stdio};

use super::judge::Evidence;
use super::stage::{GLANCE, Idle, Stage};
use crate::dissect::Value;
use crate::peer::failure::{Failure, Outcome};

/// The first has four different bytes, which shows their order. The second does not fit 32 bits.
const AMOUNTS: [u64; 2] = [0x0102_0304, 0x1_0506_0708];

/// The user's command, which ends with the scenario at the latest.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn command(stage: &Stage) -> Outcome<String> {
    stage
        .plan
        .stimulus
        .clone()
        .ok_or_else(|| Failure::skipped("only a known usage proves the values right, so it needs `--stimulus`"))
}

/// Whether one value of these records is the amount, or the values of one field add up to it.
fn reports(evidence: &Evidence, first_record: usize, amount: u64) -> bool {
    let mut sums = HashMap::<u32, u64>::new();
    evidence.records.iter().skip(first_record).flat_map(|sighting| &sighting.record.fields).any(|field| {
        let value = match field.value {
            Value::Unsigned(value) => value,
            Value::Signed(value) => value.try_into().unwrap_or(0),
            _ => return false,
        };
        let sum = sums.entry(field.id).or_default();
        *sum = sum.saturating_add(value);
        value == amount || *sum == amount
    })
}

pub async fn check_amounts(stage: &mut Stage, peer: &mut impl Idle, command: &str) -> Outcome {
    let key = stage.plan.keys.first().cloned().unwrap_or_default();
    for amount in AMOUNTS {
        let first_record = stage.evidence().records.len();
        let cannot_run = |error| Failure::Wrong(format!("the stimulus could not be run: {error}"));
        let mut shell = Command::new("sh");
        shell.args(["-c", command]).env("BASEVIEW_KEY", &key).env("BASEVIEW_AMOUNT", amount.to_string());
        // Standard output is the report's.
        let mut running = Running(shell.stdin(Stdio::null()).stdout(std::io::stderr()).spawn().map_err(cannot_run)?);
        let status = loop {
            match running.0.try_wait().map_err(cannot_run)? {
                Some(status) => break status,
                None => peer.idle(GLANCE).await?,
            }
        };
        if !status.success() {
            return Err(Failure::expected("the stimulus to succeed", format_args!("it ended with {status}")));
        }
        if !stage.watch(peer, |evidence| reports(evidence, first_record, amount)).await? {
            let records = stage.evidence().records.len() - first_record;
            return Err(Failure::expected(
                format_args!("a usage of {amount} ({amount:#x})"),
                format_args!("no field of the {records} records since has it, alone or as a sum"),
            ));
        }
    }
    Ok(())
}
