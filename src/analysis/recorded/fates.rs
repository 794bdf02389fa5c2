//! Finds the fate of each record that a report lists.
//!
//! A record mostly says its fate itself. NDJSON of a live input says it in its last line. Releases 1 and 2 said it
//! nowhere, so there it follows from the ACKs of the record's transmissions, as far as the ledger bears that out.

use std::io;

use foldhash::HashMap;
use rangemap::{RangeInclusiveMap, RangeMap};
use serde::{Deserialize, Serialize};

use super::index::Bundle;
use super::message::restore_record;
use super::reader::{Content, HELD_ENTRIES, ItemKind, load};
use super::restore;
use crate::dissect::{
    Account, AccountFates, Ack, Connection, DeliveryStatus, Fate, Fates, Ledger, Peer, RecordFate, Totals,
};
use crate::schema;
use crate::util::bytes::fnv1a;
use crate::util::external_sort::ExternalSort;

/// What a report says about one transmission.
#[derive(Serialize, Deserialize)]
struct Transmission {
    serial: u64,
    frame: u64,
    /// What the transmission's own ACK shows.
    evidence: RecordFate,
    stated_fate: Option<RecordFate>,
    stated_count: Option<u64>,
    stated_repeat: Option<bool>,
    is_decoded: bool,
}

/// Collects what a report says about each transmission, and gives the fates at the end.
pub(super) struct FateFinder<'a> {
    content: &'a Content,
    /// The accounts of the report's ledger, then those that only its records show. Each one's ID is its index.
    accounts: Vec<Account>,
    by_recorded_id: HashMap<u32, u32>,
    by_name: HashMap<String, u32>,
    /// How many transmissions of each account are listed.
    listed: HashMap<u32, u64>,
    /// The fates from the last line, by the recorded account and serial.
    undelivered: HashMap<u32, RangeInclusiveMap<u64, RecordFate>>,
    /// By the account and the hash of the record's ID.
    transmissions: ExternalSort<(u32, u64), Transmission>,
}

fn fate_named(name: &str) -> Option<RecordFate> {
    RecordFate::ALL.into_iter().find(|fate| fate.name() == name)
}

fn is_lost_at(account: &Account, frame: u64) -> bool {
    account
        .ranges
        .iter()
        .any(|range| range.fate == Fate::Unacknowledged && (range.first_frame..=range.last_frame).contains(&frame))
}

impl<'a> FateFinder<'a> {
    pub fn new(content: &'a Content) -> Self {
        let mut finder = Self {
            content,
            accounts: Vec::new(),
            by_recorded_id: HashMap::default(),
            by_name: HashMap::default(),
            listed: HashMap::default(),
            undelivered: HashMap::default(),
            transmissions: ExternalSort::new(HELD_ENTRIES),
        };
        let Some(conclusion) = &content.conclusion else { return finder };
        let mut recorded: Vec<_> = conclusion.ledger.accounts.iter().collect();
        recorded.sort_by_key(|account| account.id);
        for account in recorded {
            if let Some(restored) = restore::account(account) {
                finder.add_account(restored, account.id);
            }
        }
        for run in conclusion
            .undelivered
            .iter()
            .filter(|run| run.first_serial <= run.last_serial && run.last_serial < u64::MAX)
        {
            let fate = fate_named(&run.fate).unwrap_or(RecordFate::Unknown);
            finder.undelivered.entry(run.account).or_default().insert(run.first_serial..=run.last_serial, fate);
        }
        finder
    }

    fn add_account(&mut self, account: Account, recorded_id: Option<u32>) -> u32 {
        let id = self.accounts.len() as u32;
        self.by_recorded_id.extend(recorded_id.map(|recorded| (recorded, id)));
        self.by_name.entry(account.owner.clone()).or_insert(id);
        self.accounts.push(Account { id, ..account });
        id
    }

    fn account_of(&mut self, record: schema::Record<'_>, connection: &Connection) -> u32 {
        let recorded_id = record.account;
        if let Some(id) = recorded_id.and_then(|recorded| self.by_recorded_id.get(&recorded)) {
            return *id;
        }
        let protocol = connection.protocol;
        let address = connection.addresses[Peer::Exporter].ip();
        let name = (protocol.account_name)(&restore_record(record, protocol, 0), address);
        let name = name.unwrap_or_else(|| format!("{} {address}", protocol.peers.0));
        if let Some(id) = self.by_name.get(&name) {
            return *id;
        }
        // An old report that is redacted has no name in common between its records and its ledger.
        let mut at_address =
            self.accounts.iter().filter(|account| account.identity.address == address && account.totals.sent > 0);
        let only_one = at_address.next().filter(|_| at_address.next().is_none()).map(|account| account.id);
        let id = only_one.unwrap_or_else(|| {
            self.add_account(Account::new(0, restore::owner(protocol, &name, address)), recorded_id)
        });
        self.by_name.insert(name, id);
        id
    }

    /// The fate that the last line gives a transmission, if the report has such a line.
    fn concluded_fate(&self, record: &schema::Record<'_>) -> Option<RecordFate> {
        self.content.conclusion.as_ref()?;
        let serial = record.serial?;
        let run = self.undelivered.get(&record.account?).and_then(|runs| runs.get(&serial));
        Some(run.copied().unwrap_or(RecordFate::Delivered))
    }

    /// Gives the bundle its account and serial, and drops the records that are malformed.
    pub fn add_message(
        &mut self,
        bundle: &mut Bundle,
        connection: &Connection,
        frame: u64,
        ack: Ack,
    ) -> io::Result<()> {
        let mut count = 0;
        for (kind, place) in std::mem::take(&mut bundle.items) {
            if kind == ItemKind::Record {
                let Some(record) = load::<schema::Record<'_>>(&self.content.texts, &place).filter(|_| count < u16::MAX)
                else {
                    continue;
                };
                let hash = fnv1a(record.id.as_bytes());
                let mut transmission = Transmission {
                    serial: 0,
                    frame,
                    evidence: ack.into(),
                    stated_fate: record.fate.as_deref().and_then(fate_named).or_else(|| self.concluded_fate(&record)),
                    stated_count: record.transmissions,
                    stated_repeat: record.repeat,
                    is_decoded: !record.partial && record.undecoded.is_none(),
                };
                if count == 0 {
                    bundle.account = self.account_of(record, connection);
                }
                let listed = self.listed.entry(bundle.account).or_default();
                transmission.serial = *listed;
                bundle.serial = *listed - u64::from(count);
                *listed += 1;
                count += 1;
                self.transmissions.push((bundle.account, hash), transmission)?;
            }
            bundle.items.push((kind, place));
        }
        Ok(())
    }

    fn is_whole(&self) -> bool {
        self.content.preface.filter.is_none()
            && self.content.preface.around_violations.is_none()
            && self.content.damage.is_none()
    }

    /// The fate of a record for which the report states none.
    fn inferred_fate(&self, account: &Account, transmissions: &[Transmission]) -> RecordFate {
        // A redacted report of release 1 does not tell which account of its ledger a record belongs to.
        let candidates = if account.totals.sent > 0 { std::slice::from_ref(account) } else { &self.accounts };
        let is_in_lost_range = transmissions
            .first()
            .is_some_and(|first| candidates.iter().any(|account| is_lost_at(account, first.frame)));
        let best = transmissions.iter().map(|transmission| transmission.evidence).max();
        match best {
            _ if !account.identity.has_acks() && is_in_lost_range => RecordFate::Lost,
            _ if !account.identity.has_acks()
                && account.totals.sent > 0
                && account.totals.unknown == 0
                && !account.omits_ranges() =>
            {
                RecordFate::Delivered
            }
            Some(RecordFate::Delivered) => RecordFate::Delivered,
            // Where the report lists only a part, the transmission that was acknowledged may be missing from it.
            Some(RecordFate::Lost) if is_in_lost_range || self.is_whole() => RecordFate::Lost,
            _ => RecordFate::Unknown,
        }
    }

    /// The report's ledger with the fates or, if the report was cut before that, a ledger of the records that it lists.
    pub fn finish(mut self) -> io::Result<Ledger> {
        let transmissions = std::mem::replace(&mut self.transmissions, ExternalSort::new(1)).finish()?;
        let mut exceptions = ExternalSort::new(HELD_ENTRIES);
        let mut counted = HashMap::<u32, Totals>::default();
        let mut undecoded = 0;
        for group in transmissions.groups()? {
            let ((id, _), transmissions) = group?;
            let Some(account) = self.accounts.get(id as usize) else { continue };
            let inferred = self.inferred_fate(account, &transmissions);
            let totals = counted.entry(id).or_default();
            for (index, transmission) in transmissions.iter().enumerate() {
                let status = DeliveryStatus {
                    fate: transmission.stated_fate.unwrap_or(inferred),
                    // In a report that lists only a part, the first transmission that is there stands for the record.
                    is_repeat: transmission
                        .stated_repeat
                        .filter(|is_repeat| self.is_whole() || !is_repeat)
                        .unwrap_or(index > 0),
                    transmissions: transmission.stated_count.unwrap_or(transmissions.len() as u64),
                };
                totals.count(status);
                undecoded += u64::from(!status.is_repeat && !transmission.is_decoded);
                if status != DeliveryStatus::DELIVERED {
                    exceptions.push((id, transmission.serial), status)?;
                }
            }
        }
        let fates_of = |account: &Account| AccountFates {
            owner: account.identity.clone(),
            sent: self.listed.get(&account.id).copied().unwrap_or(0),
            exceptions: RangeMap::new(),
        };
        let outcomes = self
            .content
            .connections
            .iter()
            .filter_map(|(id, connection)| Some((*id, restore::outcome(connection)?)))
            .collect();
        let anomalies =
            self.content.conclusion.iter().flat_map(|conclusion| &conclusion.anomalies).map(restore::anomaly).collect();
        let mut fates = Fates { accounts: self.accounts.iter().map(fates_of).collect(), outcomes, anomalies };
        for exception in exceptions.finish()?.iter()? {
            let ((id, serial), status) = exception?;
            if let Some(account) = fates.accounts.get_mut(id as usize) {
                account.exceptions.insert(serial..serial + 1, status);
            }
        }
        for account in &mut self.accounts {
            account.is_final = true;
            if self.content.conclusion.is_none() {
                account.totals = counted.get(&account.id).copied().unwrap_or_default();
            }
        }
        Ok(Ledger { fates: fates.into(), undecoded, ..restore::ledger(self.accounts, self.content) })
    }
}

impl Totals {
    fn count(&mut self, status: DeliveryStatus) {
        self.sent += 1;
        match status.fate {
            _ if status.is_repeat => self.repeated += 1,
            RecordFate::Lost => self.unacknowledged += 1,
            RecordFate::Unknown => self.unknown += 1,
            RecordFate::Delivered => {}
        }
    }
}
