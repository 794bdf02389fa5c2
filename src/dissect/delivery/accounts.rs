//! All accounts, and the records that are told apart by their content alone.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;

use super::account::AccountState;
use super::repeat_window::RepeatWindow;
use crate::capture::NoteKind;
use crate::capture::Stamp;
use crate::dissect::incidents::ConnectionHosts;
use crate::dissect::model::{Fate, Fates, Ledger, Load, MessageInfo, Owner, RecordFate, RecordRange, Totals};
use crate::limits;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct AccountId(pub u32);

#[derive(Debug, Default)]
pub(crate) struct Delivery {
    pub(super) accounts: Vec<AccountState>,
    pub(super) window: RepeatWindow,
    id_prefixes: HashSet<Arc<str>>,
    /// Each account's share of the limit on runs.
    runs_each: usize,
    /// Lost records that are listed.
    listed: usize,
    /// The note that a limit calls for.
    pub reached_limit: Option<(NoteKind, String)>,
}

impl Delivery {
    /// `None` at the limit, unless the account `is_shared` by all beyond it.
    pub fn open(&mut self, owner: Owner, is_shared: bool) -> Option<AccountId> {
        if self.accounts.len() >= limits::ACCOUNTS && !is_shared {
            let text = format!(
                "the limit of {} accounts was reached; the records of further ones are not counted",
                limits::ACCOUNTS
            );
            self.reached_limit = Some((NoteKind::AccountLimit, text));
            return None;
        }
        self.accounts.push(AccountState::new(owner, self.window.generation));
        self.runs_each = (limits::LEDGER_RUNS / self.accounts.len()).max(64);
        Some(AccountId(self.accounts.len() as u32 - 1))
    }

    /// `wanted`, with a suffix if the record IDs of another account begin so.
    pub fn unique_prefix(&mut self, wanted: String) -> Arc<str> {
        let prefix: Arc<str> = if self.id_prefixes.contains(wanted.as_str()) {
            format!("{wanted}.{}", self.accounts.len())
        } else {
            wanted
        }
        .into();
        self.id_prefixes.insert(Arc::clone(&prefix));
        prefix
    }

    pub(super) fn get(&self, account: AccountId) -> Option<&AccountState> {
        self.accounts.get(account.0 as usize)
    }
    pub(super) fn get_mut(&mut self, account: AccountId) -> Option<&mut AccountState> {
        self.accounts.get_mut(account.0 as usize)
    }

    pub fn owner_mut(&mut self, account: AccountId) -> Option<&mut Owner> {
        self.get_mut(account).map(|account| &mut account.owner)
    }

    /// The capture may have missed records of this account.
    pub fn mark_incomplete(&mut self, account: AccountId) {
        if let Some(account) = self.get_mut(account) {
            account.is_complete = false;
        }
    }

    /// The exporter may have sent anything unseen on `connection`, such as its lost records.
    pub fn doubt(&mut self, account: AccountId, connection: u32) {
        if let Some(account) = self.get_mut(account) {
            account.doubt(connection);
        }
    }

    /// Ties a message to its account. Its records must be entered next.
    pub(super) fn begin(
        &mut self,
        id: AccountId,
        info: &mut MessageInfo,
    ) -> Option<(&mut AccountState, &mut RepeatWindow)> {
        let account = self.accounts.get_mut(id.0 as usize)?;
        if account.make_room(self.runs_each) {
            self.reached_limit = Some(too_many_runs());
        }
        self.window.make_room();
        account.age(self.window.generation);
        (info.account, info.serial) = (id.0, account.sent);
        Some((account, &mut self.window))
    }

    /// Enters the records of a message, each with its fingerprint, the time that it gives as its
    /// own, and a place for its number. `load` gives that of the record with an index.
    pub fn send<'a>(
        &mut self,
        id: AccountId,
        info: &mut MessageInfo,
        records: impl Iterator<Item = (u64, u64, &'a mut u64)>,
        load: impl Fn(usize) -> Vec<Load>,
    ) {
        let Some((account, window)) = self.begin(id, info) else { return };
        if account.latest != Some(info.connection) {
            // What was lost comes again first, so only a gap until now can hide it.
            account.resume(account.distinct, !account.is_doubted());
            account.latest = Some(info.connection);
        }
        for (index, (fingerprint, time, entered)) in records.enumerate() {
            let reach = account.reach(fingerprint, time, &mut window.room_for_newest);
            if let Some(number) = window.find_or_insert(fingerprint, account.distinct, reach) {
                account.add_repeat(number, RecordRange::single(Fate::Repeated, number + 1, info.at, load(index)));
                info.repeats += 1;
                *entered = number;
            } else {
                *entered = account.distinct;
                account.date(time);
                account.add_new();
            }
        }
    }

    /// Enters what became of one transmission of record `number`. Returns whether the record is now lost.
    pub fn settle(&mut self, account: AccountId, number: u64, fate: RecordFate) -> bool {
        self.get_mut(account).is_some_and(|account| account.settle(number, fate))
    }

    /// Lists a lost record as `shown`, and keeps its fingerprint for as long as it may come again.
    pub fn list_loss(
        &mut self,
        id: AccountId,
        number: u64,
        shown: u64,
        at: Stamp,
        load: Vec<Load>,
        fingerprint: Option<u64>,
    ) {
        if fingerprint.is_some_and(|fingerprint| !self.window.keep(fingerprint, number)) {
            let text = format!(
                "the limit of {} lost records was reached; late repeats of further ones go unnoticed",
                limits::LOST_RECORDS
            );
            self.reached_limit = Some((NoteKind::WaitingLimit, text));
        }
        // Those that came again have left room, which is counted only now and then.
        if self.listed.is_multiple_of(limits::LOST_RECORDS / 4) && self.listed >= limits::LOST_RECORDS {
            self.listed = self.accounts.iter().map(|account| account.trouble().losses.len()).sum();
        }
        self.listed += 1;
        if self.listed <= limits::LOST_RECORDS
            && let Some(account) = self.get_mut(id)
        {
            account.trouble_mut().losses.insert(number, RecordRange::single(Fate::Unacknowledged, shown, at, load));
        }
    }

    /// Whether the message's account has been followed to its connection.
    pub fn is_routed(&self, info: &MessageInfo) -> bool {
        self.get(AccountId(info.account))
            .is_none_or(|account| account.route.is_some_and(|(connection, _)| connection == info.connection))
    }

    /// Follows an account to the connection of its latest message. Returns the collector that it has left.
    pub fn route(&mut self, info: &MessageInfo, hosts: &ConnectionHosts) -> Option<IpAddr> {
        if self.is_routed(info) {
            return None;
        }
        let account = self.get_mut(AccountId(info.account))?;
        account.owner.announced = hosts.name.clone().or(account.owner.announced.take());
        account
            .route
            .replace((info.connection, hosts.addresses.1))
            .map(|(_, collector)| collector)
            .filter(|collector| *collector != hosts.addresses.1)
    }

    /// No further record will come.
    pub fn forget_records(&mut self) {
        self.window = RepeatWindow::default();
        self.id_prefixes = HashSet::default();
    }

    pub fn ledger(&self, is_partial: bool) -> Ledger {
        let (accounts, tables): (Vec<_>, Vec<_>) = self.accounts.iter().map(AccountState::summary).unzip();
        let fates = Fates(accounts.iter().map(|account| account.identity.clone()).zip(tables).collect());
        let accounts = accounts.into_iter().filter(|account| account.totals != Totals::default()).collect();
        Ledger { fates: Arc::new(fates), ..Ledger::new(accounts, is_partial) }
    }
}
fn too_many_runs() -> (NoteKind, String) {
    let text = format!(
        "the ledger reached its limit of {} runs; the oldest records are still counted, but their repeats may go unnoticed",
        limits::LEDGER_RUNS
    );
    (NoteKind::SequenceRunLimit, text)
}
