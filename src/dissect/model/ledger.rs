//! What became of every usage record.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Fates, Incident};
use crate::capture::Stamp;
use crate::dissect::Load;
use crate::limits;
use crate::util::text::count;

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
        let sum = |total: fn(&Self) -> u64| {
            accounts.clone().map(|account| total(&account.totals)).fold(0, u64::saturating_add)
        };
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
    /// Their sequence numbers are not in the capture. They went to another collector, or fell into
    /// a gap, or were discarded by their sender.
    Unseen,
}

impl Fate {
    /// The name of the total that counts it.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Unacknowledged => "unacknowledged",
            Self::Repeated => "repeated",
            Self::Missing => "missing",
            Self::Unseen => "unseen",
        }
    }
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
    /// The times of those two packets.
    pub(crate) times_ns: (i64, i64),
}

impl RecordRange {
    pub(crate) fn single(fate: Fate, number: u64, at: Stamp, load: Vec<Load>) -> Self {
        let (first_frame, last_frame, times_ns) = (at.frame, at.frame, (at.time_ns, at.time_ns));
        Self { fate, first: number, last: number, records: 1, first_frame, last_frame, load, times_ns }
    }

    /// Appends itself to `ranges`, or extends the last one.
    pub(crate) fn add_to(self, ranges: &mut Vec<Self>) {
        let has_room = ranges.len() < limits::LEDGER_RANGES;
        match ranges.last_mut() {
            Some(last) if last.fate == self.fate && last.last.wrapping_add(1) == self.first => {
                (last.last, last.records) = (self.last, last.records + self.records);
                last.first_frame = last.first_frame.min(self.first_frame);
                last.last_frame = last.last_frame.max(self.last_frame);
                last.times_ns = (last.times_ns.0.min(self.times_ns.0), last.times_ns.1.max(self.times_ns.1));
                for load in self.load {
                    load.add_to(&mut last.load);
                }
            }
            _ if has_room => ranges.push(self),
            _ => {}
        }
    }
}

/// Whose records an account holds, and how its protocol speaks of them.
#[derive(Clone, Debug)]
pub(crate) struct Owner {
    pub protocol: &'static str,
    /// Such as `agent 0x1a2b`.
    pub name: String,
    /// The exporter's latest address.
    pub address: IpAddr,
    /// What the numbers of a range are called, and which of their bits the wire shows.
    pub numbering: &'static str,
    pub number_mask: u64,
    /// Otherwise only the transport acknowledges.
    pub has_acks: bool,
    /// The name that the exporter announced.
    pub announced: Option<Arc<str>>,
    /// It is one of a series of documents, which the ledger lists as one.
    pub is_document: bool,
}

/// The records of one BASE agent or CRANE session, across all its connections.
#[derive(Clone, Debug)]
pub struct Account {
    /// `base-v3`, `base-v1`, `crane` or `ipdr-sp`.
    pub protocol: &'static str,
    /// Whose records they are, such as `agent 0x1a2b`.
    pub owner: String,
    /// The counts.
    pub totals: Totals,
    /// The records with which something went wrong.
    pub ranges: Vec<RecordRange>,
    /// False when the capture may have missed records.
    pub complete: bool,
    pub(crate) identity: Owner,
    /// Sequence numbers that the capture does not hold, although nothing proves them skipped.
    pub(crate) unseen: u64,
    /// Some records are older than the repeat window reaches.
    pub(crate) may_hide_repeats: bool,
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
        let has_acks = self.identity.has_acks;
        let lost = if has_acks { "never acknowledged" } else { "never received, or discarded" };
        let mut verdict = match (unacknowledged, unknown) {
            (0, 0) if !has_acks => format!("{records} reached the receiver's TCP; this protocol has no ACK of its own"),
            (0, 0) if sent - repeated == 1 => format!("the {records} was acknowledged"),
            (0, 0) if missing > 0 || self.unseen > 0 => format!("{records} were acknowledged"),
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
            (
                self.unseen > 0,
                format!(
                    "{} more in the sequence {} never seen: sent to a collector outside this capture, missed by it, or discarded",
                    self.unseen,
                    were(self.unseen)
                ),
            ),
            (
                self.may_hide_repeats,
                format!("a repeat after more than {} other records would go unnoticed", limits::REPEAT_WINDOW),
            ),
            (!self.complete && self.unseen == 0, "the capture may have missed others".to_owned()),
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
        let unseen = accounts.iter().fold(0, |sum: u64, account| sum.saturating_add(account.unseen));
        let may_hide_repeats = accounts.iter().any(|account| account.may_hide_repeats);
        Some(Self {
            owner: String::new(),
            totals,
            ranges: Vec::new(),
            complete,
            unseen,
            may_hide_repeats,
            ..Self::clone(accounts.first()?)
        })
    }

    fn absorb(&mut self, later: Self) {
        let mut ranges = std::mem::take(&mut self.ranges);
        if let Some(sum) = Self::sum(&[self, &later]) {
            ranges.extend(later.ranges.into_iter().take(limits::LEDGER_RANGES.saturating_sub(ranges.len())));
            *self = Self { owner: later.owner, ranges, ..sum };
        }
    }

    /// Its owner, with the address and the announced name where they add to that.
    pub(crate) fn title(&self) -> String {
        let address = Some(self.identity.address)
            .filter(|address| !address.is_unspecified() && !self.owner.contains(&address.to_string()));
        let name = self.identity.announced.as_deref().map(|name| format!(" ({})", crate::util::text::escape(name)));
        format!(
            "{}{}{}",
            self.owner,
            address.map(|address| format!(" at {address}")).unwrap_or_default(),
            name.unwrap_or_default()
        )
    }

    pub(crate) fn is_clean(&self) -> bool {
        !self.has_loss() && self.totals.repeated == 0 && self.unseen == 0
    }

    pub(crate) fn has_loss(&self) -> bool {
        self.totals.unacknowledged > 0 || self.totals.missing > 0
    }

    /// Whether [`limits::LEDGER_RANGES`] left any out.
    pub(crate) fn omits_ranges(&self) -> bool {
        let Totals { repeated, unacknowledged, missing, .. } = self.totals;
        self.ranges.iter().map(|range| u128::from(range.records)).sum::<u128>()
            < [repeated, unacknowledged, missing, self.unseen].map(u128::from).iter().sum()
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
    pub(crate) fates: Arc<Fates>,
    /// Worst first.
    pub(crate) incidents: Vec<Incident>,
    /// What exporters announced as their names.
    pub(crate) names: HashMap<IpAddr, Arc<str>>,
}

impl Ledger {
    pub(crate) fn new(all: Vec<Account>, is_partial: bool) -> Self {
        let (mut accounts, mut series) =
            (Vec::<Account>::with_capacity(all.len()), HashMap::<String, usize>::default());
        for mut account in all {
            account.complete &= !is_partial;
            let place =
                account.identity.is_document.then(|| *series.entry(account.owner.clone()).or_insert(accounts.len()));
            match place.and_then(|index| accounts.get_mut(index)) {
                Some(earlier) => earlier.absorb(account),
                None => accounts.push(account),
            }
        }
        accounts.sort_by_key(|account| (!account.has_loss(), account.is_clean()));
        Self { totals: Totals::sum(&accounts.iter()), accounts, is_partial, ..Self::default() }
    }
}
