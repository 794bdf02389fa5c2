//! All accounts and their series, and the records that are told apart by their content alone.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use rangemap::RangeMap;
use slab::Slab;

use super::repeat_window::RepeatWindow;
use super::sequence::Collector;
use super::series::{PlainSeries, Series};
use crate::capture::{NoteKind, Stamp};
use crate::dissect::incidents::ConnectionHosts;
use crate::dissect::model::{
    Account, AccountFates, ConnectionOutcome, DeliveryStatus, Fate, Fates, Ledger, Load, MessageInfo, Owner, Protocol,
    RecordFate, RecordRange, Sentence, Totals,
};
use crate::limits;

/// Names a series of records. The overview of the module explains the word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct SeriesId {
    slot: u32,
    /// Counts the series of the analysis, since a slot is used again once its series has been retired.
    pub ordinal: u32,
}

/// The way that an account's latest message took.
#[derive(Clone, Copy, Debug)]
struct Route {
    connection: u32,
    collector: IpAddr,
}

/// What the series of one account have in common.
#[derive(Debug)]
struct AccountState {
    owner: Owner,
    next_serial: u64,
    route: Option<Route>,
    /// The counts and ranges of the retired series, and the exceptions among their transmissions.
    retired: Account,
    retired_exceptions: RangeMap<u64, DeliveryStatus>,
    /// How many records the exporter says that it has dropped.
    admitted_drops: u64,
}

/// A record that has no sequence number.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UnnumberedRecord {
    pub fingerprint: u64,
    /// A number that grows with the time that the record gives as its own.
    pub time: u64,
    /// The same without what may change when the record is sent again: its End, and the message around it.
    pub essence: u64,
    /// The record may have had another End before.
    pub has_period: bool,
}

/// Follows every record of an analysis.
#[derive(Debug, Default)]
pub(crate) struct Delivery {
    accounts: Vec<AccountState>,
    /// The accounts that several series share, by their owner's name.
    shared_accounts: HashMap<String, u32>,
    series: Slab<Series>,
    series_count: u32,
    pub(super) window: RepeatWindow,
    id_prefixes: HashSet<Arc<str>>,
    /// The runs of all series, as of each one's latest message.
    runs: usize,
    /// The records that a limit has kept out of every account, and the protocol of the first.
    untracked: Option<(&'static Protocol, u64)>,
    /// An upper bound on the lost records that the ledger lists.
    listed_losses: usize,
    /// The distinct records whose definition was unknown when they were sent, or does not fit them.
    undecoded: u64,
    /// How often a transmission has been settled as lost or unknown.
    pub undelivered_settlements: u64,
    outcomes: HashMap<u32, ConnectionOutcome>,
    /// The kind and the text of a note that the current message calls for.
    pub pending_note: Option<(NoteKind, String)>,
    /// The serials of the current message's records that were acknowledged before, on the same connection.
    pub needless_repeats: Vec<u64>,
}

impl Delivery {
    fn add_account(&mut self, owner: Owner) -> u32 {
        let id = self.accounts.len() as u32;
        let retired = Account::new(id, owner.clone());
        self.accounts.push(AccountState {
            owner,
            next_serial: 0,
            route: None,
            retired,
            retired_exceptions: RangeMap::new(),
            admitted_drops: 0,
        });
        id
    }

    /// Opens an account with its one series.
    pub fn open_account(&mut self, owner: Owner) -> SeriesId {
        let account = self.add_account(owner);
        self.add_series(Series::new(account, self.window.generation))
    }

    /// The account that has this owner, which is opened if it is new. `None` at the limit.
    pub fn shared_account(&mut self, owner: Owner) -> Option<u32> {
        if let Some(account) = self.shared_accounts.get(owner.name()) {
            return Some(*account);
        }
        if self.accounts.len() >= limits::ACCOUNTS {
            return self.refuse("accounts", limits::ACCOUNTS);
        }
        let name = owner.name().to_owned();
        let account = self.add_account(owner);
        self.shared_accounts.insert(name, account);
        Some(account)
    }

    /// Opens a further series of an account. `None` at the limit.
    pub fn open_series(&mut self, account: u32) -> Option<SeriesId> {
        if self.series.len() >= limits::SERIES {
            return self.refuse("open documents", limits::SERIES);
        }
        Some(self.add_series(Series::new(account, self.window.generation)))
    }

    fn refuse<T>(&mut self, what: &str, limit: usize) -> Option<T> {
        let text =
            format!("the limit of {limit} {what} was reached; the fate of the records of further ones is unknown");
        self.pending_note = Some((NoteKind::AccountLimit, text));
        None
    }

    fn add_series(&mut self, mut series: Series) -> SeriesId {
        let ordinal = self.series_count;
        self.series_count = ordinal.wrapping_add(1);
        series.ordinal = ordinal;
        SeriesId { slot: self.series.insert(series) as u32, ordinal }
    }

    /// The few numbers that say all about a series, if each of its records was sent once, in order, and delivered.
    pub fn as_plain(&self, id: SeriesId) -> Option<PlainSeries> {
        self.get(id)?.as_plain()
    }

    /// Frees a series that will get no further record. Its records stay in its account as they are now.
    pub fn retire(&mut self, id: SeriesId) {
        let Some(series) = self.get(id).is_some().then(|| self.series.remove(id.slot as usize)) else { return };
        self.runs -= series.counted_runs;
        if let Some(account) = self.accounts.get_mut(series.account as usize) {
            series.add_to(&mut account.retired, &mut account.retired_exceptions);
        }
    }

    /// Opens a retired series again, because `collector` gets one of its records once more.
    pub fn revive(&mut self, account: u32, plain: PlainSeries, collector: Collector) -> Option<SeriesId> {
        let retired = &mut self.accounts.get_mut(account as usize)?.retired.totals;
        retired.sent = retired.sent.checked_sub(plain.records)?;
        Some(self.add_series(Series::from_plain(account, self.window.generation, plain, collector)))
    }

    /// Changes how many records the exporter of an account says that it has dropped.
    pub fn admit_drops(&mut self, account: u32, at: Stamp, change: impl FnOnce(u64) -> u64) {
        if let Some(account) = self.accounts.get_mut(account as usize) {
            let before = account.admitted_drops;
            account.admitted_drops = change(before);
            if account.admitted_drops > before {
                account.retired.dropped_ns = Some(at.time_ns);
            }
        }
    }

    /// Counts the records of a message that a limit has kept out of every account.
    pub fn count_untracked(&mut self, info: &MessageInfo) {
        self.untracked.get_or_insert((info.protocol, 0)).1 += u64::from(info.records);
    }

    /// `wanted`, with a suffix if the record IDs of another series begin so.
    pub fn unique_prefix(&mut self, wanted: String) -> Arc<str> {
        if self.id_prefixes.contains(wanted.as_str()) {
            return format!("{wanted}.{}", self.series_count).into();
        }
        let prefix: Arc<str> = wanted.into();
        self.id_prefixes.insert(Arc::clone(&prefix));
        prefix
    }

    /// Lets the same series have this prefix again, once it has been revived.
    pub fn release_prefix(&mut self, prefix: &str) {
        self.id_prefixes.remove(prefix);
    }

    pub(super) fn get(&self, id: SeriesId) -> Option<&Series> {
        self.series.get(id.slot as usize).filter(|series| series.ordinal == id.ordinal)
    }

    pub(super) fn get_mut(&mut self, id: SeriesId) -> Option<&mut Series> {
        self.series.get_mut(id.slot as usize).filter(|series| series.ordinal == id.ordinal)
    }

    pub fn owner_mut(&mut self, id: SeriesId) -> Option<&mut Owner> {
        let account = self.get(id)?.account;
        self.accounts.get_mut(account as usize).map(|account| &mut account.owner)
    }

    /// The capture may have missed records of this series.
    pub fn mark_incomplete(&mut self, id: SeriesId) {
        if let Some(series) = self.get_mut(id) {
            series.is_complete = false;
        }
    }

    /// The exporter may have sent anything unseen on `connection`, such as its lost records.
    pub fn doubt(&mut self, id: SeriesId, connection: u32) {
        if let Some(series) = self.get_mut(id) {
            series.doubt(connection);
        }
    }

    /// The records of this message, which have been entered, could not be decoded.
    pub fn count_undecoded(&mut self, info: &MessageInfo) {
        self.undecoded += u64::from(info.records - info.repeats);
    }

    pub fn undecoded(&self) -> u64 {
        self.undecoded
    }

    /// Ties a message to its account, and gives its records their serials. They must be added to the series next.
    pub(super) fn begin(&mut self, id: SeriesId, info: &mut MessageInfo) -> Option<(&mut Series, &mut RepeatWindow)> {
        /// A series with no more runs than this is not the cause of a lack of room.
        const FEW_RUNS: usize = 64;
        let series = self.series.get_mut(id.slot as usize).filter(|series| series.ordinal == id.ordinal)?;
        let account = self.accounts.get_mut(series.account as usize)?;
        let runs = series.runs();
        self.runs = self.runs + runs - std::mem::replace(&mut series.counted_runs, runs);
        if self.runs > limits::LEDGER_RUNS && runs > FEW_RUNS {
            series.forget_older_half();
            let text = format!(
                "the ledger reached its limit of {} runs; the oldest records are still counted, \
                 but their repeats may go unnoticed",
                limits::LEDGER_RUNS
            );
            self.pending_note = Some((NoteKind::SequenceRunLimit, text));
        }
        self.window.make_room();
        series.age(self.window.generation);
        info.account = series.account;
        info.serial = account.next_serial;
        account.next_serial += u64::from(info.records);
        Some((series, &mut self.window))
    }

    /// Enters the records of a message, and writes the number of each into the place beside it.
    /// `load` gives the load of the record with an index.
    pub fn send<'a>(
        &mut self,
        id: SeriesId,
        info: &mut MessageInfo,
        records: impl Iterator<Item = (UnnumberedRecord, &'a mut u64)>,
        load: impl Fn(usize) -> Vec<Load>,
    ) {
        let Some((series, window)) = self.begin(id, info) else { return };
        if series.latest_connection != Some(info.connection) {
            // An exporter sends its lost records first, so only a gap until now can hide them.
            series.resume(series.distinct, !series.is_doubted());
            series.resumed_with = series.latest_connection.replace(info.connection).map(|_| Vec::new());
        }
        let mut has_new_end = false;
        let mut needless_repeats = Vec::new();
        for (index, (record, number)) in records.enumerate() {
            let serial = info.serial + index as u64;
            let generations = series.generations_to_search(record.time);
            let same = window.find_or_insert(record.fingerprint, series.distinct, generations);
            let alike = window.take_undelivered(record.essence).filter(|_| same.is_none());
            if let Some(original) = alike {
                window.assign(record.fingerprint, original);
                series.note_time(record.time);
                has_new_end |= record.has_period;
            }
            if let Some(original) = same.or(alike) {
                let is_acknowledged =
                    info.protocol.has_ack_byte() && series.fates.get(original) == Some(RecordFate::Delivered);
                needless_repeats.extend((is_acknowledged && original >= series.resumed_at).then_some(serial));
                let listed = RecordRange::single(Fate::Repeated, original + 1, info.at, load(index));
                series.add_repeat(serial, original, listed);
                info.repeats += 1;
                *number = original;
            } else {
                series.note_time(record.time);
                *number = series.add_new(serial);
                series.note_resumption(record.essence, *number);
            }
        }
        self.needless_repeats = needless_repeats;
        if has_new_end {
            let text = "records that went unacknowledged came again with a later End; they count as repeats, and may be billed twice";
            self.pending_note = Some((NoteKind::Restamped, text.to_owned()));
        }
    }

    /// Whether a record like this one has come on a later connection, while its own was still open.
    pub fn may_have_come_again(&self, id: SeriesId, essence: u64, number: u64) -> bool {
        self.get(id)
            .and_then(|series| series.resumed_with.as_ref())
            .is_some_and(|first| first.iter().any(|(other, later)| *other == essence && *later > number))
    }

    /// Enters what became of one transmission of the record `number`. Returns whether the record is now lost.
    pub fn settle(&mut self, id: SeriesId, number: u64, fate: RecordFate) -> bool {
        self.undelivered_settlements += u64::from(fate != RecordFate::Delivered);
        self.get_mut(id).is_some_and(|series| series.settle(number, fate))
    }

    /// Keeps how a connection ended that left records undelivered.
    pub fn add_outcome(&mut self, connection: u32, outcome: ConnectionOutcome) {
        if self.outcomes.len() < limits::OUTCOMES {
            self.outcomes.insert(connection, outcome);
        }
    }

    /// Keeps the essence of a lost record beyond the repeat window, since the record may come again at any time.
    pub fn await_repeat(&mut self, essence: u64, number: u64) {
        if !self.window.keep(essence, number) {
            let text = format!(
                "the limit of {} lost records was reached; late repeats of further ones go unnoticed",
                limits::LOST_RECORDS
            );
            self.pending_note = Some((NoteKind::WaitingLimit, text));
        }
    }

    /// Lists the lost record `number` in the ledger, under the number `shown`.
    pub fn list_loss(&mut self, id: SeriesId, number: u64, shown: u64, at: Stamp, load: Vec<Load>) {
        // Records that came again have left the list. Counting takes long, so it is done only now and then.
        if self.listed_losses >= limits::LOST_RECORDS && self.listed_losses.is_multiple_of(limits::LOST_RECORDS / 4) {
            self.listed_losses = self.series.iter().map(|(_, series)| series.trouble().losses.len()).sum();
        }
        self.listed_losses += 1;
        if self.listed_losses <= limits::LOST_RECORDS
            && let Some(series) = self.get_mut(id)
        {
            series.trouble_mut().losses.insert(number, RecordRange::single(Fate::Unacknowledged, shown, at, load));
        }
    }

    /// Follows an account to the connection of its latest message. Returns the collector that the account has left.
    pub fn route(&mut self, info: &MessageInfo, hosts: &ConnectionHosts) -> Option<IpAddr> {
        let account = self.accounts.get_mut(info.account as usize)?;
        if account.route.is_some_and(|route| route.connection == info.connection) {
            return None;
        }
        if hosts.name.is_some() {
            account.owner.announced.clone_from(&hosts.name);
        }
        let collector = hosts.addresses.1;
        let former = account.route.replace(Route { connection: info.connection, collector })?;
        (former.collector != collector).then_some(former.collector)
    }

    /// Frees what serves only to recognise further records.
    pub fn forget_records(&mut self) {
        self.window = RepeatWindow::default();
        self.id_prefixes = HashSet::default();
    }

    /// `is_partial` says that a part of the input could not be decoded.
    pub fn ledger(&self, is_partial: bool) -> Ledger {
        let blank = |state: &AccountState| {
            let fates = AccountFates {
                owner: state.owner.clone(),
                sent: state.next_serial,
                exceptions: state.retired_exceptions.clone(),
            };
            (Account { identity: state.owner.clone(), ..state.retired.clone() }, fates)
        };
        let (mut accounts, mut fates): (Vec<_>, Vec<_>) = self.accounts.iter().map(blank).unzip();
        let mut all: Vec<_> = self.series.iter().map(|(_, series)| series).collect();
        all.sort_unstable_by_key(|series| series.ordinal);
        for series in all {
            let index = series.account as usize;
            if let Some((account, fates)) = accounts.get_mut(index).zip(fates.get_mut(index)) {
                series.add_to(account, &mut fates.exceptions);
            }
        }
        for (account, state) in accounts.iter_mut().zip(&self.accounts) {
            account.add_admitted_drops(state.admitted_drops);
        }
        accounts.extend(self.untracked.map(|(protocol, records)| {
            let owner = Owner::new(
                protocol,
                Sentence::from("the senders beyond the limit"),
                std::net::Ipv4Addr::UNSPECIFIED.into(),
            );
            Account {
                totals: Totals { sent: records, unknown: records, ..Totals::default() },
                ..Account::new(u32::MAX, owner)
            }
        }));
        Ledger {
            fates: Arc::new(Fates { accounts: fates, outcomes: self.outcomes.clone(), anomalies: Vec::new() }),
            undecoded: self.undecoded,
            ..Ledger::new(accounts, is_partial)
        }
    }
}
