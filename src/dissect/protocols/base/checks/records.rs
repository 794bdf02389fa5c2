//! Checks the records of LIFDATA against the agent's registration and policies.

use std::ops::Range;

use super::values::{ValueChecks, hash, label};
use crate::dissect::framing::Fault;
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::content::{Booking, RecordPlace};
use crate::dissect::protocols::base::state::policies::Policies;
use crate::dissect::protocols::base::wire::elements::{Element, Tuple, Visitor};
use crate::dissect::protocols::base::wire::message_type::{Body, Header};
use crate::dissect::protocols::base::wire::registry::{KEY, LOAD, RECORD_GROUPS, Service};
use crate::dissect::protocols::base::wire::value::{STRING, Time};

/// Visits the records of one LIFDATA message.
pub struct RecordChecks<'c> {
    values: ValueChecks<'c>,
    policies: &'c Policies,
    /// Receives the place of each complete record.
    places: &'c mut Vec<RecordPlace>,
    /// The record's key parameters, each with a hash of its value.
    keys: &'c mut Vec<(u16, u64)>,
    record: RecordState<'c>,
}

/// What has come to light of the current record.
#[derive(Default)]
struct RecordState<'c> {
    /// The registration of its service holds for it.
    is_bound: bool,
    /// That of its policy.
    booking: Option<&'c Booking>,
    findings_before: usize,
    /// A bit for each of the first load parameters that it has a value for.
    loads: u64,
    /// The groups of its parameters.
    groups: u16,
    /// Its key is not matched by the expression in its booking.
    is_unmatched: bool,
    time: u64,
}

impl<'c> RecordChecks<'c> {
    pub fn new(
        values: ValueChecks<'c>,
        policies: &'c Policies,
        places: &'c mut Vec<RecordPlace>,
        keys: &'c mut Vec<(u16, u64)>,
    ) -> Self {
        Self { values, policies, places, keys, record: RecordState::default() }
    }

    /// Finds the records and what is wrong with them.
    pub fn run(mut self, message: &[u8], header: &Header) -> Result<(), Fault> {
        self.places.clear();
        self.values.dictionary.walk(message, header, Body::LifData, &mut self)
    }

    fn check_interval(&mut self, (begin, end): (&[u8; 10], &[u8; 10])) {
        let times = (Time::parse(begin), Time::parse(end));
        self.record.time = times.1.map_or(0, Time::order);
        match times {
            (None, _) => self.values.blame_time("Begin", begin),
            (_, None) => self.values.blame_time("End", end),
            (Some(begin), Some(end)) if end.precedes(begin) => {
                self.values.findings.add_with(&rules::RECORD_INTERVAL, || {
                    let evidence = format!("from {} to {}", begin.rfc3339(), end.rfc3339());
                    ("with a record that ends before it begins".to_owned(), Some(evidence))
                });
            }
            _ => {}
        }
    }

    fn check_policy(&mut self, policy: u16, service: u16) {
        let findings = &mut *self.values.findings;
        self.record.booking = self.policies.booking(policy);
        match self.record.booking {
            Some(booking) if booking.service != service && !findings.has(&rules::SERVICE_UNKNOWN) => {
                findings.add(&rules::POLICY_MISMATCH, || {
                    format!(
                        "for service {service} under policy {policy}, which was booked for service {}",
                        booking.service
                    )
                });
            }
            None if self.policies.lacks(policy, service) => {
                findings.add(&rules::POLICY_UNKNOWN, || format!("for policy {policy}, which is not booked"));
            }
            _ => {}
        }
    }

    fn check_groups(&mut self, service: &Service) {
        // Another fault of the record, or of its booking, may be why a value is absent.
        let is_sound = self.values.findings.len() == self.record.findings_before
            && self.record.booking.is_none_or(|booking| !booking.is_faulty);
        let absent = if is_sound { service.groups & !self.record.groups } else { 0 };
        if absent & KEY != 0 {
            self.values
                .findings
                .add(&rules::RECORD_KEY_MISSING, || format!("with a record without any key of service {}", service.id));
        }
        if absent & LOAD != 0 && self.record.booking.is_none_or(|booking| booking.has_load) {
            self.values.findings.add(&rules::RECORD_LOAD_MISSING, || {
                format!("with a record without any load of service {}", service.id)
            });
        }
    }

    /// Compares a record's keys with those of its policy, which may be literal even if they look like expressions.
    fn check_keys(&mut self, element: &Element<'_>, booking: &Booking) {
        self.keys.sort_unstable();
        let has_all = element.service.is_some_and(|service| service.key_count == self.keys.len());
        if has_all
            && booking.keys != Some(hash(&*self.keys))
            && self.values.findings.len() == self.record.findings_before
        {
            self.values.findings.add(&rules::POLICY_MISMATCH, || {
                format!("with another key than policy {} was booked for", element.policy.unwrap_or(0))
            });
        }
    }
}

impl<'a> Visitor<'a> for RecordChecks<'_> {
    fn begin(&mut self, element: &Element<'a>) {
        self.record = RecordState {
            is_bound: self.values.binding(element).is_some(),
            findings_before: self.values.findings.len(),
            time: element.timestamp.unwrap_or(0).into(),
            ..RecordState::default()
        };
        self.keys.clear();
        self.values.check_service(element);
        if let Some((interval, policy)) = element.interval.zip(element.policy) {
            self.check_interval(interval);
            self.check_policy(policy, element.service_id);
        }
    }

    fn value(&mut self, element: &Element<'a>, tuple: Tuple<'a>) {
        let is_legal = self.values.check_form(tuple);
        if !self.record.is_bound {
            return;
        }
        let Some(parameter) = tuple.parameter else { return self.values.blame_unknown(tuple.id, element.service_id) };
        if parameter.group & RECORD_GROUPS == 0 {
            self.values.findings.add(&rules::PARAMETER_GROUP, || {
                format!("with {}, which is in none of the groups K, I, L and Z", label(tuple))
            });
        }
        let booking = self.record.booking.filter(|_| parameter.group & KEY != 0);
        if booking.is_none_or(|booking| !booking.is_faulty) {
            self.values.check_registered(tuple, parameter, is_legal);
        }
        self.record.groups |= parameter.group;
        if let Some(pattern) = booking.and_then(|booking| booking.pattern).filter(|_| tuple.data_type == STRING) {
            self.record.is_unmatched = !self.values.domains.allows(pattern, STRING, tuple.bytes);
        }
        if booking.is_some() {
            self.keys.push((tuple.id, hash(tuple.bytes)));
        }
        if parameter.group & LOAD != 0 {
            let bit = 1u64.unbounded_shl(tuple.id.into());
            if self.record.loads & bit != 0 {
                self.values
                    .findings
                    .add(&rules::PARAMETER_REPEATED, || format!("with {} twice in one record", label(tuple)));
            }
            self.record.loads |= bit;
        }
    }

    fn end(&mut self, element: &Element<'a>, range: Range<usize>) {
        let binds_keys = |booking: &&Booking| {
            (booking.is_literal || self.record.is_unmatched)
                && !booking.is_faulty
                && booking.service == element.service_id
        };
        if let Some(booking) = self.record.booking.filter(binds_keys).filter(|_| self.record.is_bound) {
            self.check_keys(element, booking);
        }
        if let Some(service) = element.service.filter(|_| self.record.is_bound) {
            self.check_groups(service);
        }
        self.places.push(RecordPlace { range, is_instant: element.is_instant(), time: self.record.time });
    }
}
