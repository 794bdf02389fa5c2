//! Finds the same usage from two sources, and one modem on two exporters.

use std::net::IpAddr;

use super::recent::Recent;
use super::tally::{Fault, Tallies};
use super::{Subject, amounts, hash_of, hash_values};
use crate::dissect::model::{SecretKind, Sentence, sentence};

/// Fewer equal records may be chance.
pub(super) const LEAST_RECORDS: u64 = 3;
/// Smaller amounts are those of idle lines, which are often equal.
const LEAST_AMOUNT: i128 = 1000;
/// A modem that has moved changes its exporter once, or twice if it moves back.
const LEAST_MOVES: u8 = 3;

/// Where some usage was first seen.
#[derive(Clone, Copy)]
struct Origin {
    account: u32,
    connection: u32,
    /// A hash of the address that it went to.
    collector: u32,
}

/// The exporter that last reported a modem, as an index into the addresses.
#[derive(Clone, Copy)]
struct Home {
    exporter: u32,
    moves: u8,
}

/// The checks that compare exporters.
#[derive(Default)]
pub(super) struct TwiceChecks {
    usage: Recent<Origin>,
    homes: Recent<Home>,
    addresses: indexmap::IndexSet<IpAddr, foldhash::fast::RandomState>,
}

/// A hash of who used how much and when. `None` if two records may honestly have the same.
fn fingerprint(subject: &Subject<'_>) -> Option<u64> {
    let record = subject.record;
    if let Some(reading) = &record.reading {
        let is_busy = reading.values.iter().any(|(_, value)| i128::from(*value) >= LEAST_AMOUNT);
        let values: smallvec::SmallVec<[u64; 4]> = reading.values.iter().map(|(_, value)| *value).collect();
        return is_busy.then(|| hash_of((reading.flow, values)));
    }
    if let Some(content_hash) = record.content_hash {
        let is_dated = record
            .fields
            .iter()
            .any(|field| field.data_type.starts_with("Time") || field.data_type.starts_with("dateTime"));
        let is_busy = record.fields.iter().any(|field| field.value.integer() >= Some(LEAST_AMOUNT));
        return (is_dated && is_busy).then_some(content_hash);
    }
    let is_busy = amounts(record).any(|(_, amount)| amount >= LEAST_AMOUNT);
    let values = hash_values(amounts(record).map(|(field, _)| &field.value));
    is_busy.then_some(hash_of((subject.customer?, record.time_ns?, values)))
}

impl TwiceChecks {
    pub fn check(&mut self, subject: &Subject<'_>, tallies: &mut Tallies) {
        let reading = subject.record.reading.as_ref();
        let fingerprint = fingerprint(subject);
        let Some(origin) = fingerprint.and_then(|fingerprint| self.usage.get_mut(fingerprint).copied()) else {
            if let Some(fingerprint) = fingerprint {
                let origin = Origin {
                    account: subject.account,
                    connection: subject.connection,
                    collector: hash_of(subject.collector) as u32,
                };
                self.usage.insert(fingerprint, origin);
                if let Some(modem) = subject.customer.filter(|_| reading.is_some_and(|reading| !reading.is_last)) {
                    self.check_home(modem, subject, tallies);
                }
            }
            return;
        };
        // A relay passes on what it was sent.
        if origin.account != subject.account && origin.collector == hash_of(subject.address) as u32 {
            return;
        }
        let fault = match (origin.account == subject.account, reading) {
            (false, Some(_)) => Fault::TwoSessions,
            (false, None) => Fault::TwoSources,
            (true, None) if origin.connection != subject.connection => Fault::Replayed,
            // An idle flow keeps its counters.
            (true, _) => return,
        };
        let first = origin.connection;
        tallies.add(fault, subject, || {
            Sentence::public(format!("one came on connection {first}, and again on connection {}", subject.connection))
        });
    }

    fn check_home(&mut self, modem: u64, subject: &Subject<'_>, tallies: &mut Tallies) {
        let exporter = self.addresses.insert_full(subject.address).0 as u32;
        let Some(home) = self.homes.get_mut(modem).copied() else {
            return self.homes.insert(modem, Home { exporter, moves: 0 });
        };
        if home.exporter == exporter {
            return;
        }
        let moves = home.moves.saturating_add(1);
        self.homes.insert(modem, Home { exporter, moves });
        if let Some(other) = self.addresses.get_index(home.exporter as usize).filter(|_| moves >= LEAST_MOVES) {
            let other = || Sentence::secret(SecretKind::Host, other);
            tallies.add(Fault::TwoHomes, subject, || sentence!["one is also reported by ", other()]);
        }
    }
}
