//! Reads a DOCSIS record as a reading of running counters.

use smallvec::SmallVec;

use super::docsis::{Known, Part};
use crate::dissect::delivery::fingerprint;
use crate::dissect::model::{Clocks, Counter, Reading, Record, Value};
use crate::util::bytes::{Order, fnv1a};

const STOP_RECORD: u64 = 2;

/// The fields of one record that identify its flow, date it and count, each as a number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// A hash of the name, unless that is empty.
    pub host_name: Option<u64>,
    pub mac_domain: Option<u64>,
    pub modem: Option<u64>,
    pub identifier: Option<u64>,
    direction: Option<u64>,
    channel: Option<u64>,
    uptime: Option<u64>,
    created: Option<u64>,
    seconds_active: Option<u64>,
    record_type: Option<u64>,
    read_at: Option<u64>,
    counters: SmallVec<[(Counter, u64); 4]>,
}

impl Usage {
    pub fn set(&mut self, part: Part, number: u64) {
        let field = match part {
            Part::Counter(counter) => return self.counters.push((counter, number)),
            Part::HostName => &mut self.host_name,
            Part::MacDomain => &mut self.mac_domain,
            Part::Modem => &mut self.modem,
            Part::Identifier => &mut self.identifier,
            Part::Direction => &mut self.direction,
            Part::Channel => &mut self.channel,
            Part::UpTime => &mut self.uptime,
            Part::Created => &mut self.created,
            Part::SecondsActive => &mut self.seconds_active,
            Part::RecordType => &mut self.record_type,
            Part::ReadAt => &mut self.read_at,
        };
        *field = Some(number);
    }

    pub fn add(&mut self, part: Part, bytes: &[u8]) {
        match part {
            Part::HostName if bytes.is_empty() => {}
            Part::HostName if ![4, 8].contains(&bytes.len()) => self.set(part, fingerprint(bytes)),
            _ => self.set(part, Order::Big.unsigned(bytes)),
        }
    }

    pub fn is_last(&self) -> bool {
        self.record_type == Some(STOP_RECORD)
    }

    /// In milliseconds since 1970. A smaller number is one of seconds.
    pub fn read_at_ms(&self) -> Option<u64> {
        self.read_at.map(|time| if time >> 32 == 0 { time * 1000 } else { time })
    }

    /// `None` for a record that has no counters, or does not say whose they are.
    pub fn reading(&self, seen_ns: i64) -> Option<Reading> {
        let (first_counter, _) = self.counters.first()?;
        self.identifier.or(self.channel)?;
        // The kinds of records about one channel have different counters.
        let kind = self.identifier.is_none().then_some(first_counter.0);
        let flow = fingerprint((
            self.mac_domain,
            self.modem,
            self.identifier,
            self.direction,
            self.channel,
            self.created,
            kind,
        ));
        let uptime = self.uptime.map(|uptime| uptime as u32);
        // The uptime wraps after 497 days, which the time that the flow was active does not.
        let since_creation = uptime.zip(self.created).map(|(now, then)| i64::from(now.wrapping_sub(then as u32)) * 10);
        let active = self.seconds_active.map_or(0, |seconds| i64::from(seconds as u32) * 1000);
        let wall_ms = self.read_at_ms().and_then(|time| i64::try_from(time).ok()?.try_into().ok());
        Some(Reading {
            flow,
            clocks: Clocks { uptime, wall_ms, seen_ms: seen_ns / 1_000_000 },
            age_ms: since_creation.map(|age| age.max(active)),
            is_last: self.is_last(),
            values: self.counters.clone(),
        })
    }
}

/// Finds the counters of a record that comes from a report.
pub fn restore(record: &mut Record, seen_ns: i64) {
    let mut usage = Usage::default();
    for field in &mut record.fields {
        let known = Known::of(field.name.as_deref().unwrap_or_default());
        let Some(part) = known.part else { continue };
        field.secret_kind = known.secret_kind();
        let number = match &field.value {
            Value::Time(time) => crate::util::clock::parse_rfc3339(time).map(|time_ns| time_ns as u64 / 1_000_000),
            other => other.integer().map(|number| number as u64),
        };
        match number {
            // The counters of a redacted report are pseudonyms.
            None if matches!(part, Part::Counter(_)) => return,
            number => usage.set(part, number.unwrap_or_else(|| fnv1a(field.value.plain().as_bytes()))),
        }
        field.aggregation = known.aggregation();
    }
    record.reading = usage.reading(seen_ns).filter(|_| record.is_decoded);
}
