//! What became of every usage record.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::{AckModel, Fates, Incident, Load, Protocol, SecretKind, Sentence};
use crate::capture::Stamp;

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
    /// Sequence numbers that were skipped and never seen, and records that the exporter admits to have dropped.
    pub missing: u64,
    /// Distinct records whose ACK the capture may have missed, or ended before.
    pub unknown: u64,
}

impl Totals {
    /// A peer may claim to have dropped any number of records, so the sum saturates.
    pub(crate) fn lost_or_missing(self) -> u64 {
        self.unacknowledged.saturating_add(self.missing)
    }

    /// The sum of two counts of records.
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            sent: self.sent.saturating_add(other.sent),
            repeated: self.repeated.saturating_add(other.repeated),
            unacknowledged: self.unacknowledged.saturating_add(other.unacknowledged),
            missing: self.missing.saturating_add(other.missing),
            unknown: self.unknown.saturating_add(other.unknown),
        }
    }
}

impl std::fmt::Display for Totals {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { sent, repeated, unacknowledged, missing, unknown } = self;
        write!(f, "{sent} sent, {repeated} repeated, {unacknowledged} lost, {missing} missing")?;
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
    pub(crate) const ALL: [Self; 4] = [Self::Unacknowledged, Self::Repeated, Self::Missing, Self::Unseen];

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
        let first_frame = at.frame;
        let last_frame = at.frame;
        let times_ns = (at.time_ns, at.time_ns);
        Self { fate, first: number, last: number, records: 1, first_frame, last_frame, load, times_ns }
    }

    /// Appends itself to `ranges`, or extends the last one.
    pub(crate) fn add_to(self, ranges: &mut Vec<Self>) {
        let has_room = ranges.len() < limits::LEDGER_RANGES;
        match ranges.last_mut() {
            Some(last) if last.fate == self.fate && last.last.wrapping_add(1) == self.first => {
                last.last = self.last;
                last.records += self.records;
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

/// The exporter, or the exporter's session, whose records an account holds.
#[derive(Clone, Debug)]
pub(crate) struct Owner {
    pub protocol: &'static Protocol,
    /// Such as `agent 0x1a2b`, with the part that tells the device marked as secret.
    pub redactable_name: Sentence,
    name: String,
    /// The exporter's latest address.
    pub address: IpAddr,
    /// The name that the exporter announced.
    pub announced: Option<Arc<str>>,
    /// What the accounts of one device have in common, if it may have several.
    pub device: Option<Arc<str>>,
}

impl Owner {
    pub fn new(protocol: &'static Protocol, name: Sentence, address: IpAddr) -> Self {
        Self { protocol, name: name.to_string(), redactable_name: name, address, announced: None, device: None }
    }

    /// The owner of one session of a device, which is called by its address or by more than that.
    pub fn of_session(protocol: &'static Protocol, session: u8, device: &str, address: IpAddr) -> Self {
        let role = protocol.peers.0;
        let name = Sentence::secret(SecretKind::Device(role), format_args!("{role} {device}"));
        Self {
            device: Some(device.into()),
            ..Self::new(protocol, Sentence::public(format!("session {session} of ")).then(name), address)
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Otherwise only the transport acknowledges.
    pub fn has_acks(&self) -> bool {
        self.protocol.ack_model != AckModel::TransportOnly
    }
}

/// The exporters that are called by an identifier, such as `agent 0x1a2b`, and are alone at their addresses.
/// Whatever knows a host only by its address finds the ledger's name for it here.
pub(crate) struct DeviceNames<'a>(HashMap<IpAddr, Option<&'a Owner>>);

impl<'a> DeviceNames<'a> {
    pub fn new(accounts: &'a [Account]) -> Self {
        let mut owners = HashMap::default();
        for owner in accounts.iter().map(|account| &account.identity) {
            owners.entry(owner.address).and_modify(|shared| *shared = None).or_insert(Some(owner));
        }
        Self(owners)
    }

    pub fn at(&self, address: IpAddr) -> Option<&'a Owner> {
        let owner = self.0.get(&address).copied().flatten();
        owner.filter(|owner| owner.device.is_none() && !owner.name.contains(&address.to_string()))
    }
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
    /// The number under which messages and reports refer to the account.
    pub(crate) id: u32,
    pub(crate) identity: Owner,
    /// Sequence numbers that the capture does not hold, although nothing proves them skipped.
    pub(crate) unseen: u64,
    /// The part of the missing records that only the exporter's own count shows.
    pub(crate) dropped: u64,
    /// When the exporter last admitted such drops.
    pub(crate) dropped_ns: Option<i64>,
    /// Some records are older than the repeat window reaches.
    pub(crate) may_hide_repeats: bool,
    /// A limit of the analysis, or the cut end of a report, may have left records uncounted.
    pub(crate) may_lack_records: bool,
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
        let has_acks = self.identity.has_acks();
        let skipped = missing.saturating_sub(self.dropped);
        let lost = if has_acks { "never acknowledged" } else { "never received, or discarded" };
        let mut verdict = match (unacknowledged, unknown) {
            (0, 0) if !has_acks => format!("{records} reached the receiver's TCP; this protocol has no ACK of its own"),
            (0, 0) if sent - repeated == 1 => format!("the {records} was acknowledged"),
            (0, 0) if missing > 0 || self.unseen > 0 || !self.complete || self.may_lack_records => {
                format!("{records} were acknowledged")
            }
            (0, 0) => format!("all {records} were acknowledged"),
            (0, _) if !self.is_final => format!("no ACK was seen yet for {unknown} of {records}"),
            (0, _) => {
                format!("the capture does not show whether {unknown} of {records} {} acknowledged", were(unknown))
            }
            _ => format!("{unacknowledged} of {records} {} {lost}", were(unacknowledged)),
        };
        let clauses = [
            (unacknowledged > 0 && unknown > 0, format!("for {unknown} more the capture does not tell")),
            (skipped > 0, format!("{skipped} more {} skipped and never sent", were(skipped))),
            (self.dropped > 0, format!("the exporter admits to have dropped {} more", self.dropped)),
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

    /// An account that has no records yet.
    pub(crate) fn new(id: u32, identity: Owner) -> Self {
        Self {
            protocol: identity.protocol.name,
            owner: identity.name().to_owned(),
            totals: Totals::default(),
            ranges: Vec::new(),
            complete: true,
            id,
            identity,
            unseen: 0,
            dropped: 0,
            dropped_ns: None,
            may_hide_repeats: false,
            may_lack_records: false,
            is_final: false,
        }
    }

    /// Adds the counts of further records, and as many of their ranges as the limit allows.
    pub(crate) fn add(&mut self, totals: Totals, ranges: Vec<RecordRange>) {
        self.totals = self.totals.plus(totals);
        let mask = self.identity.protocol.number_mask;
        let as_on_the_wire =
            |range: RecordRange| RecordRange { first: range.first & mask, last: range.last & mask, ..range };
        let room = limits::LEDGER_RANGES.saturating_sub(self.ranges.len());
        self.ranges.extend(ranges.into_iter().take(room).map(as_on_the_wire));
    }

    /// Enters the exporter's own count of the records that it dropped. Each record is counted once, so that count is
    /// taken to include all that the capture shows to be skipped or undelivered.
    pub(crate) fn add_admitted_drops(&mut self, admitted: u64) {
        let Totals { unacknowledged, missing, unknown, .. } = self.totals;
        self.dropped = admitted.saturating_sub(missing).saturating_sub(unacknowledged).saturating_sub(unknown);
        self.totals.missing += self.dropped;
    }

    /// Several accounts as one, without ranges.
    pub(crate) fn sum(accounts: &[&Self]) -> Option<Self> {
        let first = accounts.first()?;
        let mut sum = Self { is_final: first.is_final, ..Self::new(first.id, first.identity.clone()) };
        for account in accounts {
            sum.totals = sum.totals.plus(account.totals);
            sum.unseen = sum.unseen.saturating_add(account.unseen);
            sum.dropped = sum.dropped.saturating_add(account.dropped);
            sum.complete &= account.complete;
            sum.may_hide_repeats |= account.may_hide_repeats;
            sum.may_lack_records |= account.may_lack_records;
        }
        Some(sum)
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
            < [repeated, unacknowledged, missing.saturating_sub(self.dropped), self.unseen].map(u128::from).iter().sum()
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
    /// The distinct records whose definition was unknown when they were sent, or does not fit them.
    pub(crate) undecoded: u64,
    pub(crate) fates: Arc<Fates>,
    /// Worst first.
    pub(crate) incidents: Vec<Incident>,
    /// What exporters announced as their names.
    pub(crate) names: HashMap<IpAddr, Arc<str>>,
}

impl Ledger {
    pub(crate) fn new(mut accounts: Vec<Account>, is_partial: bool) -> Self {
        accounts.retain(|account| account.totals != Totals::default());
        for account in &mut accounts {
            account.complete &= !is_partial;
        }
        accounts.sort_by_key(|account| (!account.has_loss(), account.is_clean()));
        let totals = accounts.iter().map(|account| account.totals).fold(Totals::default(), Totals::plus);
        Self { totals, accounts, is_partial, ..Self::default() }
    }

    /// Whether any exporter at these addresses has a record that was sent and lost.
    pub(crate) fn has_lost_records_at(&self, addresses: &[IpAddr]) -> bool {
        self.accounts
            .iter()
            .any(|account| account.totals.unacknowledged > 0 && addresses.contains(&account.identity.address))
    }
}
