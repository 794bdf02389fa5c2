//! What became of every usage record.

use std::sync::Arc;

use crate::limits;
use crate::text::count;

/// Counts of records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Transmissions of records.
    pub sent: u64,
    /// Transmissions of a record that was sent before.
    pub repeated: u64,
    /// Distinct records that no connection acknowledged.
    pub unacknowledged: u64,
    /// Sequence numbers that were skipped and never seen.
    pub missing: u64,
    /// Distinct records whose ACK the capture may have missed, or ended before.
    pub unknown: u64,
}

impl Totals {
    fn sum<'a>(accounts: &(impl Iterator<Item = &'a Account> + Clone)) -> Self {
        let sum = |total: fn(&Self) -> u64| accounts.clone().map(|account| total(&account.totals)).sum();
        Self {
            sent: sum(|totals| totals.sent),
            repeated: sum(|totals| totals.repeated),
            unacknowledged: sum(|totals| totals.unacknowledged),
            missing: sum(|totals| totals.missing),
            unknown: sum(|totals| totals.unknown),
        }
    }
}

impl std::fmt::Display for Totals {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { sent, repeated, unacknowledged, missing, unknown } = self;
        write!(f, "{sent} sent, {repeated} repeated, {unacknowledged} unacknowledged, {missing} missing")?;
        if *unknown > 0 { write!(f, ", {unknown} unknown") } else { Ok(()) }
    }
}

/// What went wrong with a range of records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// No connection acknowledged them, or their sender called them off.
    Unacknowledged,
    /// They were sent again.
    Repeated,
    /// Their sequence numbers were skipped.
    Missing,
}

impl Fate {
    /// The name of the total that counts it.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Unacknowledged => "unacknowledged",
            Self::Repeated => "repeated",
            Self::Missing => "missing",
        }
    }
}

/// The sum of one load parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Load {
    /// The parameter's name.
    pub name: Arc<str>,
    /// What it measures, in words.
    pub unit: Arc<str>,
    /// The sum.
    pub total: i128,
}

/// Consecutive records with the same fate.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordRange {
    /// What went wrong.
    pub fate: Fate,
    /// The first one's number: its DSN or, in BASE, its place among its agent's records from 1.
    pub first: u64,
    /// The last one's number.
    pub last: u64,
    /// How many they are.
    pub records: u64,
    /// The first packet concerned.
    pub first_frame: u64,
    /// The last packet concerned.
    pub last_frame: u64,
    /// The load that they carry, where it was registered.
    pub load: Vec<Load>,
}

impl RecordRange {
    pub(crate) fn single(fate: Fate, number: u64, frame: u64, load: Vec<Load>) -> Self {
        Self { fate, first: number, last: number, records: 1, first_frame: frame, last_frame: frame, load }
    }

    /// Appends itself to `ranges`, or extends the last one.
    pub(crate) fn add_to(self, ranges: &mut Vec<Self>) {
        let has_room = ranges.len() < limits::LEDGER_RANGES;
        match ranges.last_mut() {
            Some(last) if last.fate == self.fate && last.last + 1 == self.first => {
                (last.last, last.records) = (self.last, last.records + self.records);
                last.first_frame = last.first_frame.min(self.first_frame);
                last.last_frame = last.last_frame.max(self.last_frame);
                for load in self.load {
                    match last.load.iter_mut().find(|sum| sum.name == load.name && sum.unit == load.unit) {
                        Some(sum) => sum.total += load.total,
                        None => last.load.push(load),
                    }
                }
            }
            _ if has_room => ranges.push(self),
            _ => {}
        }
    }
}

/// The records of one BASE agent or CRANE session, across all its connections.
#[derive(Clone, Debug)]
pub struct Account {
    /// `base-v3`, `base-v1` or `crane`.
    pub protocol: &'static str,
    /// Whose records they are, such as `agent 0x1a2b`.
    pub owner: String,
    /// The counts.
    pub totals: Totals,
    /// The records with which something went wrong.
    pub ranges: Vec<RecordRange>,
    /// False when the capture may have missed records.
    pub complete: bool,
    /// What the numbers of a range are called.
    pub(crate) numbering: &'static str,
    pub(crate) has_acks: bool,
    /// The input has ended, so no ACK can still come.
    pub(crate) is_final: bool,
}

impl Account {
    /// The verdict in plain words.
    #[must_use]
    pub fn verdict(&self) -> String {
        self.verdict_on(&self.owner)
    }

    pub(crate) fn verdict_on(&self, owner: &str) -> String {
        let Totals { sent, repeated, unacknowledged, missing, unknown } = self.totals;
        let were = |n: u64| if n == 1 { "was" } else { "were" };
        let records = format!("{} from {owner}", count(sent - repeated, "record"));
        let lost = if self.has_acks { "never acknowledged" } else { "called off by their sender" };
        let mut verdict = match (unacknowledged, unknown) {
            (0, _) if !self.has_acks => format!("{records} {} sent; this protocol has no ACK", were(sent - repeated)),
            (0, 0) if sent - repeated == 1 => format!("the {records} was acknowledged"),
            (0, 0) if missing > 0 => format!("{records} were acknowledged"),
            (0, 0) => format!("all {records} were acknowledged"),
            (0, _) if !self.is_final => format!("no ACK was seen yet for {unknown} of {records}"),
            (0, _) => {
                format!("the capture does not show whether {unknown} of {records} {} acknowledged", were(unknown))
            }
            _ => format!("{unacknowledged} of {records} {} {lost}", were(unacknowledged)),
        };
        let clauses = [
            (unacknowledged > 0 && unknown > 0, format!("for {unknown} more the capture does not tell")),
            (missing > 0, format!("{missing} more {} skipped and never sent", were(missing))),
            (
                repeated > 0,
                format!(
                    "{} sent again and may be billed twice",
                    if repeated == 1 { "1 was".to_owned() } else { format!("{repeated} were") }
                ),
            ),
            (!self.complete, "the capture may have missed others".to_owned()),
        ];
        for (_, clause) in clauses.iter().filter(|(applies, _)| *applies) {
            verdict = format!("{verdict}; {clause}");
        }
        verdict
    }

    /// Several accounts as one, without ranges.
    pub(crate) fn sum(accounts: &[&Self]) -> Option<Self> {
        let (totals, complete) =
            (Totals::sum(&accounts.iter().copied()), accounts.iter().all(|account| account.complete));
        Some(Self { owner: String::new(), totals, ranges: Vec::new(), complete, ..**accounts.first()? })
    }

    pub(crate) fn is_clean(&self) -> bool {
        self.totals.unacknowledged + self.totals.missing + self.totals.repeated == 0
    }

    /// Whether [`limits::LEDGER_RANGES`] left any out.
    pub(crate) fn omits_ranges(&self) -> bool {
        let Totals { repeated, unacknowledged, missing, .. } = self.totals;
        self.ranges.iter().map(|range| range.records).sum::<u64>() < repeated + unacknowledged + missing
    }
}

/// What became of all records.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Ledger {
    /// The sums over all accounts.
    pub totals: Totals,
    /// Everyone who sent records, those with losses first.
    pub accounts: Vec<Account>,
    /// Part of the input could not be decoded, and may hold more.
    pub(crate) is_partial: bool,
}

impl Ledger {
    pub(crate) fn new(mut accounts: Vec<Account>, is_partial: bool) -> Self {
        accounts.retain(|account| account.totals.sent > 0);
        accounts.iter_mut().for_each(|account| account.complete &= !is_partial);
        accounts
            .sort_by_key(|account| (account.totals.unacknowledged + account.totals.missing == 0, account.is_clean()));
        Self { totals: Totals::sum(&accounts.iter()), accounts, is_partial }
    }
}
