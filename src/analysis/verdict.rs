//! The ledger in words.

use super::caveats::CaveatKind;
use super::summary::Summary;
use crate::dissect::{Account, Fate, Incident, RecordRange, Sentence};
use crate::util::clock;
use crate::util::text::{count, escape};

/// With more accounts than this, the verdict sums them up.
const SINGLY: usize = 5;

impl Summary {
    /// What was lost or repeated, or that nothing was, in a few sentences.
    #[must_use]
    pub fn verdict(&self) -> Vec<String> {
        self.verdict_with(Sentence::to_string)
    }

    /// The verdict, with the names of the exporters as `show` gives them.
    pub(crate) fn verdict_with(&self, show: impl Fn(&Sentence) -> String) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some(limit) = self.caveat(CaveatKind::CountLimit) {
            lines.push(format!("these counts are incomplete: {}", show(&limit.text)));
        }
        if self.ledger.accounts.is_empty() {
            let but = match self.caveats().iter().map(|caveat| caveat.kind).find(|kind| kind.may_hide_records()) {
                Some(CaveatKind::CutReport) => ", but the report is cut short",
                Some(_) => ", but part of the capture could not be decoded",
                None => "",
            };
            lines.push(format!("no usage records were seen{but}"));
        }
        lines.extend(account_verdicts(&self.ledger.accounts, |account| show(&account.identity.redactable_name)));
        lines
    }
}

/// A sentence for each account or, if they are many, for the troubled ones and for the rest.
fn account_verdicts(accounts: &[Account], name: impl Fn(&Account) -> String) -> Vec<String> {
    let (troubled, clean): (Vec<_>, Vec<_>) = accounts.iter().partition(|account| !account.is_clean());
    let (singly, others) = if accounts.len() <= SINGLY {
        (accounts.iter().collect(), Vec::new())
    } else if troubled.len() <= SINGLY {
        (troubled, clean)
    } else {
        (Vec::new(), accounts.iter().collect())
    };
    let mut lines: Vec<_> = singly.iter().map(|account| account.verdict_on(&name(account))).collect();
    for has_acks in [true, false] {
        let group: Vec<_> = others.iter().copied().filter(|account| account.identity.has_acks() == has_acks).collect();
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
        Fate::Unacknowledged if account.identity.has_acks() => "never acknowledged",
        Fate::Unacknowledged => "never received, or discarded",
        Fate::Unseen => "never seen",
        Fate::Repeated => "sent again",
        Fate::Missing => "skipped",
    };
    let title = format!(
        "{} {fate} ({})",
        span(account.identity.protocol.numbering, range.first, range.last),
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
