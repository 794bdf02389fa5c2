//! Audits the values of records for usage that is probably wrong. It knows no protocol.
//!
//! Each check adds the records that look suspect to a [`Tally`]. Only at the end does it say which tallies are
//! anomalies, since one odd record rarely proves anything. A false alarm costs more than a miss.
//!
//! | File | Finds |
//! |---|---|
//! | `clock` | Records that are dated at a steady distance from the capture's clock |
//! | `periods` | Periods of one customer that overlap or leave a hole, and totals that fall |
//! | `amounts` | Values that cannot be true, units that change, and amounts that are no longer sent |
//! | `twice` | The same usage from two sources, and one modem on two exporters |

mod amounts;
mod auditor;
mod clock;
mod periods;
mod recent;
mod tally;
mod twice;
mod wording;

use std::hash::{BuildHasher, Hasher};
use std::net::IpAddr;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use self::amounts::AmountChecks;
pub(crate) use self::auditor::Auditor;
use self::clock::ClockCheck;
use self::periods::PeriodChecks;
use self::tally::{Fault, Tallies, Tally};
use self::twice::TwiceChecks;
pub(crate) use self::wording::VanishedFlows;
use super::model::{
    Aggregation, Anomaly, AnomalyKind, Ledger, Message, Reading, Record, RecordBuffer, RecordField, SecretKind,
    Sentence, Value, WantedParts,
};
use crate::limits;
use crate::util::pair::Pair;

/// A record at its first transmission.
#[derive(Clone, Copy)]
struct Subject<'a> {
    message: &'a Message<'a>,
    /// It has only the values that the checks look at.
    record: &'a Record,
    account: u32,
    serial: u64,
    connection: u32,
    address: IpAddr,
    collector: IpAddr,
    seen_ns: i64,
    /// A hash of the values that name its customer, if it has any.
    customer: Option<u64>,
    /// The template, or the service and the policy, which decide what its values mean.
    definition: u64,
}

impl Subject<'_> {
    /// Decodes all its values, which takes several times as long as the checks do.
    fn whole(&self) -> Option<Record> {
        self.message.records().into_iter().nth((self.serial - self.message.info.serial) as usize)
    }
}

fn hash_value(value: &Value, hasher: &mut impl Hasher) {
    match value {
        Value::Bool(flag) => hasher.write_u8((*flag).into()),
        Value::Unsigned(number) => hasher.write_u64(*number),
        Value::Signed(number) => hasher.write_i64(*number),
        Value::Float(number) => hasher.write_u64(number.to_bits()),
        Value::Text(text) | Value::Time(text) => hasher.write(text.as_bytes()),
        Value::Address(address) => std::hash::Hash::hash(address, hasher),
        Value::Bytes(bytes) => hasher.write(bytes),
    }
}

/// `None` if there are no values. The hash is the same in every run, and so are the results.
fn hash_values<'a>(values: impl Iterator<Item = &'a Value>) -> Option<u64> {
    let mut hasher = FixedState::default().build_hasher();
    let count = values.map(|value| hash_value(value, &mut hasher)).count();
    (count > 0).then(|| hasher.finish())
}

fn hash_of(parts: impl std::hash::Hash) -> u64 {
    FixedState::default().hash_one(parts)
}

fn customer_fields(record: &Record) -> impl Iterator<Item = &RecordField> {
    record.fields.iter().filter(|field| field.secret_kind == SecretKind::Customer)
}

/// The values that add up to a bill.
fn amounts(record: &Record) -> impl Iterator<Item = (&RecordField, i128)> {
    let summed = record.fields.iter().filter(|field| field.aggregation == Some(Aggregation::Sum));
    summed.filter_map(|field| Some((field, field.value.integer()?)))
}

/// Whose a service flow is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FlowName {
    pub modem: [u8; 6],
    pub mac_domain: u32,
}

impl FlowName {
    /// The modem's address is in the low six bytes of its number.
    pub fn new(modem: u64, mac_domain: u64) -> Self {
        let [_, _, modem @ ..] = modem.to_be_bytes();
        Self { modem, mac_domain: mac_domain as u32 }
    }

    pub fn modem(self) -> String {
        self.modem.map(|byte| format!("{byte:02x}")).join(":")
    }

    fn describe(self) -> Sentence {
        let modem = self.modem();
        let domain = Sentence::secret(SecretKind::Value, self.mac_domain);
        super::model::sentence!["modem ", Sentence::secret(SecretKind::Customer, modem), " in MAC domain ", domain]
    }
}

/// The record of a service flow.
pub(crate) struct FlowReading {
    pub name: FlowName,
    pub reading: Reading,
    /// A counter has fallen or leapt.
    pub is_doubtful: bool,
}

/// Whether the checks look at a field's value. Texts and times take longest to decode.
fn is_audited(field: &RecordField) -> bool {
    let is_unsigned = ["Unsigned", "unsigned"].iter().any(|name| field.data_type.starts_with(name));
    is_unsigned || field.unit.is_some() || field.secret_kind == SecretKind::Customer
}

/// The checks of all exporters.
pub(crate) struct Audit {
    values: RecordBuffer,
    /// Stands for a record of a service flow, whose reading holds all that the checks need.
    flow_record: Record,
    tallies: Tallies,
    clocks: HashMap<u32, ClockCheck>,
    periods: PeriodChecks,
    amounts: AmountChecks,
    twice: TwiceChecks,
    pub vanished: VanishedFlows,
}

impl Audit {
    fn new() -> Self {
        let attributes = ["template", "service", "policy"].map(str::to_owned).into();
        Self {
            values: RecordBuffer::only(WantedParts { field: Box::new(is_audited), attributes }),
            flow_record: Record::blank(),
            tallies: Tallies::default(),
            clocks: HashMap::default(),
            periods: PeriodChecks::default(),
            amounts: AmountChecks::default(),
            twice: TwiceChecks::default(),
            vanished: VanishedFlows::default(),
        }
    }

    fn excuse_holes(&mut self, address: IpAddr) {
        self.periods.excuse_holes(address);
    }

    /// Checks the records of a message from the exporter at `address`. `needless_repeats` are the serials of those that
    /// it had seen acknowledged.
    fn check(
        &mut self,
        message: &Message<'_>,
        Pair(address, collector): Pair<IpAddr>,
        flow: Option<FlowReading>,
        needless_repeats: &[u64],
    ) {
        let info = message.info;

        if info.repeats > 0 || info.account == u32::MAX {
            // A message with some repeats may hold new periods too, which are not followed.
            self.periods.excuse_holes(address);
            if needless_repeats.is_empty() {
                return;
            }
        }
        let is_doubtful = flow.as_ref().is_some_and(|flow| flow.is_doubtful);
        let modem = flow.as_ref().map(|flow| hash_of(flow.name.modem));
        let records = if let Some(FlowReading { reading, .. }) = flow {
            self.flow_record.time_ns = reading.clocks.wall_ms.and_then(|wall_ms| wall_ms.get().checked_mul(1_000_000));
            self.flow_record.reading = Some(reading);
            std::slice::from_ref(&self.flow_record)
        } else {
            message.decode_records(&mut self.values)
        };
        for (record, serial) in records.iter().zip(info.serial..) {
            if !record.is_decoded {
                self.periods.excuse_holes(address);
                continue;
            }
            let defining = record.attributes.iter().filter(|(_, value)| value.integer().is_some());
            let subject = Subject {
                message,
                record,
                account: info.account,
                serial,
                connection: info.connection,
                address,
                collector,
                seen_ns: info.at.time_ns,
                customer: modem.or_else(|| hash_values(customer_fields(record).map(|field| &field.value))),
                definition: hash_values(defining.map(|(_, value)| value)).unwrap_or(0),
            };
            if info.repeats > 0 {
                if needless_repeats.binary_search(&serial).is_ok() {
                    self.tallies.add(Fault::RepeatedAfterAck, &subject, Sentence::default);
                }
                continue;
            }
            self.clocks.entry(info.account).or_default().check(&subject, &mut self.tallies);
            self.twice.check(&subject, &mut self.tallies);
            if is_doubtful {
                self.tallies.add(Fault::CounterAstray, &subject, Sentence::default);
            }
            if record.reading.is_none() {
                self.amounts.check(&subject, &mut self.tallies);
                self.periods.check(&subject, &mut self.tallies);
            }
        }
    }

    /// Whether a limit has left customers or values unchecked.
    pub fn is_full(&self) -> bool {
        self.amounts.is_full() || self.tallies.len() >= limits::SUSPICIONS
    }

    /// The anomalies so far, those with the most records first.
    pub fn anomalies(&self, ledger: &Ledger) -> Vec<Anomaly> {
        let totals: HashMap<_, _> = ledger.accounts.iter().map(|account| (account.id, account.totals)).collect();
        let mut bearers = HashMap::<&str, usize>::default();
        for account in &ledger.fates.accounts {
            *bearers.entry(account.owner.name()).or_default() += 1;
        }
        let has_namesake = |account: u32| {
            ledger
                .fates
                .accounts
                .get(account as usize)
                .is_some_and(|account| bearers.get(account.owner.name()) > Some(&1))
        };
        let is_proven = |(account, fault, tally): &(u32, &Fault, &Tally)| {
            let totals = totals.get(account).copied().unwrap_or_default();
            match fault {
                // Usage that was lost the first time is rightly reported again.
                Fault::Overlap | Fault::Replayed if tally.records <= totals.unacknowledged => false,
                Fault::Overlap | Fault::Hole | Fault::TotalFell => self.periods.proves(*account, fault, tally),
                // Both legs of a relay carry the records under one name.
                Fault::TwoSources if has_namesake(*account) => false,
                Fault::TwoSources | Fault::Replayed | Fault::RepeatedAfterAck => tally.records >= twice::LEAST_RECORDS,
                // A session for events repeats a few readings of the session for intervals.
                Fault::TwoSessions => tally.records >= twice::LEAST_RECORDS.max(totals.sent / 3),
                Fault::Clock(_) | Fault::CounterAstray | Fault::TwoHomes => true,
                Fault::Value(field, flaw) => self.amounts.proves(*account, field, *flaw, tally, &self.tallies),
            }
        };
        let running: Vec<_> =
            self.clocks.iter().filter_map(|(account, clock)| Some((*account, clock.finding()?))).collect();
        let running = running.iter().map(|(account, (fault, tally))| (*account, fault, *tally));
        let mut proven: Vec<_> = self.tallies.iter().chain(running).filter(is_proven).collect();
        proven.sort_by_key(|(account, fault, tally)| (*fault, *account, tally.period.begin_ns));
        let of_one_fault = |group: &[(u32, &Fault, &Tally)]| wording::anomaly(group, ledger);
        let mut anomalies: Vec<_> = proven.chunk_by(|a, b| a.1 == b.1).filter_map(of_one_fault).collect();
        anomalies.extend(wording::vanished(&self.vanished));
        anomalies.sort_by_key(|anomaly| (anomaly.kind == AnomalyKind::Meaning, std::cmp::Reverse(anomaly.records)));
        anomalies.truncate(limits::ANOMALIES);
        anomalies
    }
}
