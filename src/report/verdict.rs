//! The ledger in words.

use crate::dissect::{Account, Fate, Incident, Ledger, RecordRange};
use crate::util::clock;
use crate::util::text::{count, escape};

/// With more accounts than this, the verdict sums them up.
const SINGLY: usize = 5;

/// The verdict: what was lost or repeated, else that nothing was.
pub(crate) fn headlines(ledger: &Ledger) -> Vec<String> {
    headlines_with(ledger, |account| account.owner.clone())
}

pub(super) fn headlines_with(ledger: &Ledger, name: impl Fn(&Account) -> String) -> Vec<String> {
    let accounts = &ledger.accounts;
    let (troubled, clean): (Vec<_>, Vec<_>) = accounts.iter().partition(|account| !account.is_clean());
    let (singly, others): (&[&Account], Vec<&Account>) = match accounts.len() {
        0 if ledger.is_partial => {
            return vec!["no usage records were seen, but part of the capture could not be decoded".to_owned()];
        }
        0 => return vec!["no usage records were seen".to_owned()],
        1..=SINGLY => return accounts.iter().map(|account| account.verdict_on(&name(account))).collect(),
        _ if troubled.len() <= SINGLY => (&troubled, clean),
        _ => (&[], accounts.iter().collect()),
    };
    let mut lines: Vec<_> = singly.iter().map(|account| account.verdict_on(&name(account))).collect();
    for has_acks in [true, false] {
        let group: Vec<_> = others.iter().copied().filter(|account| account.identity.has_acks == has_acks).collect();
        let owners = count(group.len() as u64, if singly.is_empty() { "sender" } else { "other sender" });
        lines.extend(Account::sum(&group).map(|sum| sum.verdict_on(&owners)));
    }
    lines
}

/// "records 3-5 (frame 26) never acknowledged", then a line for each load.
pub(crate) fn describe_range(account: &Account, range: &RecordRange) -> Vec<String> {
    let span = |noun: &str, first: u64, last: u64| {
        if first == last { format!("{noun} {first}") } else { format!("{noun}s {first}-{last}") }
    };
    let fate = match range.fate {
        Fate::Unacknowledged if account.identity.has_acks => "never acknowledged",
        Fate::Unacknowledged => "never received, or discarded",
        Fate::Unseen => "never seen",
        Fate::Repeated => "sent again",
        Fate::Missing => "skipped",
    };
    let title = format!(
        "{} {fate} ({})",
        span(account.identity.numbering, range.first, range.last),
        span("frame", range.first_frame, range.last_frame)
    );
    let loads =
        range.load.iter().map(|load| format!("  {}: {} ({})", escape(&load.name), load.total, escape(&load.unit)));
    [title].into_iter().chain(loads).collect()
}

/// "14:20:00 to 14:20:14, the engine stopped", with dates if the incidents are of several days.
pub(crate) fn describe_incident(incident: &Incident, all: &[Incident], text: &str) -> String {
    let spans_days = all.iter().any(|other| clock::date(other.begin_ns) != clock::date(incident.begin_ns));
    format!("{}, {text}", clock::period(incident.begin_ns, incident.end_ns, spans_days))
}
