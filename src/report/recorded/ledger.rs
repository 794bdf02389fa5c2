//! A report's ledger and incidents, and the fates that follow for the records which it lists.

use std::net::IpAddr;

use foldhash::HashMap;
use rangemap::RangeInclusiveSet;

use super::message::{address, aggregation, word};
use super::shape;
use crate::dissect::{
    Account, Aggregation, Fate, FateTable, Fates, Incident, Ledger, Load, Owner, PROTOCOLS, RecordFate, RecordRange,
    Totals, secret,
};
use crate::util::clock::parse_rfc3339;
use crate::util::text::{escape, label};

pub(super) fn owner(protocol: &str, name: &str, address: IpAddr) -> Owner {
    let known = PROTOCOLS.iter().find(|known| known.name == protocol);
    let has_acks = known.is_none_or(|known| known.framing.ack_byte.is_some() || known.framing.ack_type.is_some());
    let numbering = known.map_or("record", |known| known.numbering);
    let name = escape(name).into_owned();
    Owner {
        protocol: word(protocol),
        name,
        address,
        numbering,
        number_mask: u64::MAX,
        has_acks,
        announced: None,
        is_document: false,
    }
}

fn load(load: &shape::Load) -> Option<Load> {
    // Release 1 added up everything, even peaks and averages.
    let was_amount =
        || ["change ", "delta "].iter().any(|word| load.unit.starts_with(word)).then_some(Aggregation::Sum);
    let aggregation = aggregation(load.aggregation.as_deref()).or_else(was_amount)?;
    Some(Load {
        name: label(&load.name),
        unit: label(&load.unit),
        total: load.total.as_ref()?.get().parse().ok()?,
        aggregation,
    })
}

fn account(recorded: &shape::Account) -> Account {
    let range = |range: &shape::Range| {
        let fate = [Fate::Unacknowledged, Fate::Repeated, Fate::Missing, Fate::Unseen]
            .into_iter()
            .find(|fate| fate.name() == range.fate)?;
        let shape::Range { first, last, records, first_frame, last_frame, .. } = *range;
        Some(RecordRange {
            fate,
            first,
            last,
            records,
            first_frame,
            last_frame,
            load: range.load.iter().filter_map(load).collect(),
            times_ns: (0, 0),
        })
    };
    let shape::Account { sent, repeated, unacknowledged, missing, unknown, unseen, complete, .. } = *recorded;
    let identity = Owner {
        announced: recorded.name.as_deref().map(label),
        ..owner(&recorded.protocol, &recorded.owner, address(&recorded.address))
    };
    Account {
        protocol: identity.protocol,
        owner: identity.name.clone(),
        totals: Totals { sent, repeated: repeated.min(sent), unacknowledged, missing, unknown },
        ranges: recorded.ranges.iter().filter_map(range).collect(),
        complete,
        identity,
        unseen,
        may_hide_repeats: false,
        is_final: true,
    }
}

pub(super) fn ledger(report: &shape::Report) -> Ledger {
    let incident = |incident: &shape::Incident| {
        Some(Incident {
            kind: word(&incident.kind).into(),
            begin_ns: parse_rfc3339(&incident.begin)?,
            end_ns: parse_rfc3339(&incident.end)?,
            exporters: incident.exporters.iter().map(|text| address(text)).collect(),
            marked_text: secret("text", &incident.text),
        })
    };
    let ledger = Ledger::new(
        report.ledger.iter().flat_map(|ledger| &ledger.accounts).map(account).collect(),
        report.ledger.is_none(),
    );
    let names = ledger
        .accounts
        .iter()
        .filter_map(|account| Some((account.identity.address, account.identity.announced.clone()?)))
        .collect();
    Ledger { incidents: report.incidents.iter().flatten().filter_map(incident).collect(), names, ..ledger }
}

struct Distinct {
    account: u32,
    number: u64,
    frame: u64,
    fate: RecordFate,
}

/// Works out fates from the transmissions that a report lists.
#[derive(Default)]
pub(super) struct Tally {
    fates: Fates,
    /// The ID of each account, and its number of distinct records.
    accounts: HashMap<String, (u32, u64)>,
    records: HashMap<(u32, String), Distinct>,
}

impl Tally {
    /// Returns the account's ID, and the serial of its next transmission.
    pub fn open(&mut self, owner: Owner) -> (u32, u64) {
        let (id, _) = *self.accounts.entry(owner.name.clone()).or_insert((self.fates.0.len() as u32, 0));
        if id as usize == self.fates.0.len() {
            self.fates.0.push((owner, FateTable::default()));
        }
        (id, self.fates.0.get(id as usize).map_or(0, |(_, table)| table.sent))
    }

    /// Returns whether the record was sent before.
    pub fn add(&mut self, account: u32, id: String, frame: u64, fate: RecordFate) -> Option<bool> {
        let (owner, table) = self.fates.0.get_mut(account as usize)?;
        let ((_, distinct), serial) = (self.accounts.get_mut(&owner.name)?, table.sent);
        let record = self.records.entry((account, id)).or_insert(Distinct { account, number: *distinct, frame, fate });
        let (number, is_repeat) = (record.number, record.number < *distinct);
        (record.fate, table.sent, *distinct) = (record.fate.max(fate), serial + 1, *distinct + u64::from(!is_repeat));
        table.numbers.insert(serial..serial + 1, (serial - number, is_repeat));
        if is_repeat {
            table
                .copies
                .insert(number..number + 1, table.copies.get(&number).map_or(1, |copies| copies.saturating_add(1)));
        }
        Some(is_repeat)
    }

    /// A record is lost only if the ledger says so too. Where a report lists a part, the
    /// transmission that was acknowledged may be missing from it.
    pub fn finish(mut self, ledger: &Ledger, is_whole: bool) -> Fates {
        let mut unacknowledged: Vec<_> =
            self.records.values().filter(|record| record.fate == RecordFate::Lost).map(|record| record.frame).collect();
        unacknowledged.sort_unstable();
        let listed = |range: &RecordRange| {
            let below = |frame: u64| unacknowledged.partition_point(|other| *other < frame);
            below(range.last_frame.saturating_add(1)).saturating_sub(below(range.first_frame)) as u64
        };
        let ranges = ledger.accounts.iter().flat_map(|account| &account.ranges);
        let lost = ranges.filter(|range| {
            range.fate == Fate::Unacknowledged
                && range.first_frame <= range.last_frame
                && (is_whole || listed(range) <= range.records)
        });
        let frames: RangeInclusiveSet<u64> =
            lost.map(|range| range.first_frame..=range.last_frame.min(u64::MAX - 1).max(range.first_frame)).collect();
        let is_all_lost = is_whole && unacknowledged.len() as u64 == ledger.totals.unacknowledged;
        for record in self.records.values().filter(|record| record.fate != RecordFate::Delivered) {
            let fate = if is_all_lost || frames.contains(&record.frame) { record.fate } else { RecordFate::Unknown };
            if let Some((_, table)) = self.fates.0.get_mut(record.account as usize) {
                table.undelivered.insert(record.number..record.number + 1, fate);
            }
        }
        for (owner, _) in &mut self.fates.0 {
            owner.announced = ledger.names.get(&owner.address).cloned();
        }
        self.fates
    }
}
