//! All accounts and their series, and the records that are told apart by their content alone.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use rangemap::RangeMap;

use super::repeat_window::RepeatWindow;
use super::series::Series;
use crate::capture::{NoteKind, Stamp};
use crate::dissect::incidents::ConnectionHosts;
use crate::dissect::model::{
    Account, AccountFates, Fate, Fates, Ledger, Load, MessageInfo, Owner, RecordFate, RecordRange,
};
use crate::limits;

/// Names a series of records. The overview of the module explains the word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct SeriesId(pub u32);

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
}

/// A record that has no sequence number.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UnnumberedRecord {
    pub fingerprint: u64,
    /// A number that grows with the time that the record gives as its own.
    pub time: u64,
}

/// Follows every record of an analysis.
#[derive(Debug, Default)]
pub(crate) struct Delivery {
    accounts: Vec<AccountState>,
    /// The accounts that several series share, by their owner's name.
    shared_accounts: HashMap<String, u32>,
    series: Vec<Series>,
    pub(super) window: RepeatWindow,
    id_prefixes: HashSet<Arc<str>>,
    /// Each series' share of the limit on runs.
    runs_each: usize,
    /// An upper bound on the lost records that the ledger lists.
    listed_losses: usize,
    /// The distinct records whose definition was unknown when they were sent, or does not fit them.
    undecoded: u64,
    /// The kind and the text of the note that a limit calls for.
    pub reached_limit: Option<(NoteKind, String)>,
}

impl Delivery {
    /// Opens an account with its one series.
    pub fn open_account(&mut self, owner: Owner) -> SeriesId {
        self.accounts.push(AccountState { owner, next_serial: 0, route: None });
        self.add_series(self.accounts.len() as u32 - 1)
    }

    /// Opens a further series of the account that has this owner, or else that account.
    pub fn open_series(&mut self, owner: Owner) -> SeriesId {
        if let Some(account) = self.shared_accounts.get(owner.name()) {
            return self.add_series(*account);
        }
        self.shared_accounts.insert(owner.name().to_owned(), self.accounts.len() as u32);
        self.open_account(owner)
    }

    fn add_series(&mut self, account: u32) -> SeriesId {
        const LEAST_RUNS: usize = 64;
        self.series.push(Series::new(account, self.window.generation));
        self.runs_each = (limits::LEDGER_RUNS / self.series.len()).max(LEAST_RUNS);
        SeriesId(self.series.len() as u32 - 1)
    }

    /// Whether the limit allows another series. If not, the user is told.
    pub fn has_room_for_series(&mut self) -> bool {
        let has_room = self.series.len() < limits::ACCOUNTS;
        if !has_room {
            let text = format!(
                "the limit of {} accounts was reached; the records of further ones are not counted",
                limits::ACCOUNTS
            );
            self.reached_limit = Some((NoteKind::AccountLimit, text));
        }
        has_room
    }

    /// `wanted`, with a suffix if the record IDs of another series begin so.
    pub fn unique_prefix(&mut self, wanted: String) -> Arc<str> {
        let is_taken = self.id_prefixes.contains(wanted.as_str());
        let prefix: Arc<str> = if is_taken { format!("{wanted}.{}", self.series.len()) } else { wanted }.into();
        self.id_prefixes.insert(Arc::clone(&prefix));
        prefix
    }

    pub(super) fn get(&self, id: SeriesId) -> Option<&Series> {
        self.series.get(id.0 as usize)
    }

    pub(super) fn get_mut(&mut self, id: SeriesId) -> Option<&mut Series> {
        self.series.get_mut(id.0 as usize)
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
        let series = self.series.get_mut(id.0 as usize)?;
        let account = self.accounts.get_mut(series.account as usize)?;
        if series.runs() > self.runs_each {
            series.forget_older_half();
            let text = format!(
                "the ledger reached its limit of {} runs; the oldest records are still counted, \
                 but their repeats may go unnoticed",
                limits::LEDGER_RUNS
            );
            self.reached_limit = Some((NoteKind::SequenceRunLimit, text));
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
            series.latest_connection = Some(info.connection);
        }
        for (index, (record, number)) in records.enumerate() {
            let serial = info.serial + index as u64;
            let generations = series.generations_to_search(record.time);
            if let Some(original) = window.find_or_insert(record.fingerprint, series.distinct, generations) {
                let listed = RecordRange::single(Fate::Repeated, original + 1, info.at, load(index));
                series.add_repeat(serial, original, listed);
                info.repeats += 1;
                *number = original;
            } else {
                series.note_time(record.time);
                *number = series.add_new(serial);
            }
        }
    }

    /// Enters what became of one transmission of the record `number`. Returns whether the record is now lost.
    pub fn settle(&mut self, id: SeriesId, number: u64, fate: RecordFate) -> bool {
        self.get_mut(id).is_some_and(|series| series.settle(number, fate))
    }

    /// Keeps the fingerprint of a lost record beyond the repeat window, since the record may come again at any time.
    pub fn await_repeat(&mut self, fingerprint: u64, number: u64) {
        if !self.window.keep(fingerprint, number) {
            let text = format!(
                "the limit of {} lost records was reached; late repeats of further ones go unnoticed",
                limits::LOST_RECORDS
            );
            self.reached_limit = Some((NoteKind::WaitingLimit, text));
        }
    }

    /// Lists the lost record `number` in the ledger, under the number `shown`.
    pub fn list_loss(&mut self, id: SeriesId, number: u64, shown: u64, at: Stamp, load: Vec<Load>) {
        // Records that came again have left the list. Counting takes long, so it is done only now and then.
        if self.listed_losses >= limits::LOST_RECORDS && self.listed_losses.is_multiple_of(limits::LOST_RECORDS / 4) {
            self.listed_losses = self.series.iter().map(|series| series.trouble().losses.len()).sum();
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
        let blank = |(state, id): (&AccountState, u32)| {
            let fates =
                AccountFates { owner: state.owner.clone(), sent: state.next_serial, exceptions: RangeMap::new() };
            (Account::new(id, state.owner.clone()), fates)
        };
        let (mut accounts, mut fates): (Vec<_>, Vec<_>) = self.accounts.iter().zip(0..).map(blank).unzip();
        for series in &self.series {
            let index = series.account as usize;
            if let Some((account, fates)) = accounts.get_mut(index).zip(fates.get_mut(index)) {
                series.add_to(account, &mut fates.exceptions);
            }
        }
        Ledger { fates: Arc::new(Fates(fates)), undecoded: self.undecoded, ..Ledger::new(accounts, is_partial) }
    }
}
