//! A quick look at LIFDATA, which passes nearly every message. It blames nobody: at the least doubt, [`super::records`] decides.
//!
//! It must pass nothing in which those checks would find a fault. A debug build asserts that, in every test and fuzz run.

use super::records::RecordChecks;
use super::values::hash;
use crate::bytes::{be16, be32, starts_with_utf8, tail};
use crate::dissect::base::state::content::RecordPlace;
use crate::dissect::base::wire::expression::Domains;
use crate::dissect::base::wire::message_type::{Body, Header};
use crate::dissect::base::wire::registry::{KEY, Parameter, RECORD_GROUPS};
use crate::dissect::base::wire::value::{self, Time};
use crate::dissect::base::wire::version::Version;
use crate::dissect::kit::Fault;

/// Splits off a value that is legal for its data type.
#[inline(always)]
fn legal_value(data_type: u8, version: Version, bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    if data_type == value::STRING {
        let (len, bytes) = bytes.split_first_chunk()?;
        return bytes
            .split_at_checked(u16::from_be_bytes(*len).into())
            .filter(|(text, _)| starts_with_utf8(bytes, text.len()));
    }
    let (value, rest) = bytes.split_at_checked(value::width(data_type, version)?)?;
    (data_type != value::TIME || Time::parse(value).is_some()).then_some((value, rest))
}

/// Passes values in ascending order, which rules out that one is repeated. Returns what follows them.
#[inline(never)]
fn registered_values<'a>(
    mut rest: &'a [u8],
    count: u16,
    version: Version,
    parameters: &[Parameter],
    domains: &mut Domains,
    mut keys: Option<&mut Vec<(u16, u64)>>,
) -> Option<&'a [u8]> {
    let mut parameters = parameters.iter();
    for _ in 0..count {
        let (&[high, low, data_type], after) = rest.split_first_chunk()?;
        let parameter = parameters.find(|parameter| parameter.id == u16::from_be_bytes([high, low]))?;
        if parameter.data_type != Some(data_type) {
            return None;
        }
        if parameter.free_width > 0 {
            rest = after.get(parameter.free_width.into()..)?;
            continue;
        }
        if parameter.group & RECORD_GROUPS == 0 {
            return None;
        }
        let value;
        (value, rest) = legal_value(data_type, version, after)?;
        if parameter.domain.is_some_and(|domain| !domains.allows(domain, data_type, value)) {
            return None;
        }
        if parameter.group & KEY != 0
            && let Some(keys) = &mut keys
        {
            keys.push((parameter.id, hash(value)));
        }
    }
    Some(rest)
}

#[inline(never)]
fn unregistered_values(rest: &[u8], count: u16, version: Version) -> Option<&[u8]> {
    (0..count).try_fold(rest, |rest, _| {
        let (&[_, _, data_type], after) = rest.split_first_chunk()?;
        legal_value(data_type, version, after).map(|(_, rest)| rest)
    })
}

impl RecordChecks<'_> {
    /// Finds the records and what is wrong with them. Unless it `checks_registration`, faults against that may go unnoticed.
    #[inline]
    pub fn run(mut self, message: &[u8], header: &Header, checks_registration: bool) -> Result<(), Fault> {
        if !self.screen(message, header, checks_registration) {
            return self.check_fully(message, header);
        }
        if cfg!(debug_assertions) && checks_registration {
            let screened = (self.places.clone(), self.values.findings.len(), Ok(()));
            let result = self.check_fully(message, header);
            debug_assert_eq!(screened, (self.places.clone(), self.values.findings.len(), result));
        }
        Ok(())
    }

    #[cold]
    fn check_fully(&mut self, message: &[u8], header: &Header) -> Result<(), Fault> {
        self.places.clear();
        self.values.dictionary.walk(message, header, Body::LifData, self)
    }

    /// Whether the message is plainly sound. Only then are the places of its records complete.
    #[inline(never)]
    fn screen(&mut self, message: &[u8], header: &Header, checks_registration: bool) -> bool {
        let first = self.values.dictionary.version.header_len();
        (0..header.count).try_fold(first, |start, _| self.screen_record(message, start, checks_registration))
            == Some(message.len())
    }

    /// Returns where the record ends.
    #[inline(always)]
    fn screen_record(&mut self, message: &[u8], start: usize, checks_registration: bool) -> Option<usize> {
        let (dictionary, record) = (self.values.dictionary, message.get(start..)?);
        let (service_id, booking, place, count, values) = if dictionary.version == Version::V1 {
            let (head, values) = record.split_first_chunk::<8>()?;
            (be16(head, 0)?, None, (true, be32(head, 2)?.into()), be16(head, 6)?, values)
        } else {
            let (head, values) = record.split_first_chunk::<26>()?;
            let (policy, service_id) = (be16(head, 0)?, be16(head, 2)?);
            let (begin, end, booking) =
                (Time::parse(tail(head, 4))?, Time::parse(tail(head, 14))?, self.policies.booking(policy));
            if end.precedes(begin)
                || booking
                    .map_or_else(|| self.policies.lacks(policy, service_id), |booking| booking.service != service_id)
            {
                return None;
            }
            (service_id, booking, (begin == end, end.order()), be16(head, 24)?, values)
        };
        let rest = if self.values.is_trusted && checks_registration {
            let service =
                dictionary.service(self.values.code, service_id).filter(|service| self.values.binds(service))?;
            let literal = booking.filter(|booking| booking.is_literal);
            self.keys.clear();
            let rest = registered_values(
                values,
                count,
                dictionary.version,
                &service.parameters,
                self.values.domains,
                literal.map(|_| &mut *self.keys),
            )?;
            literal.is_none_or(|booking| booking.keys == Some(hash(&*self.keys))).then_some(rest)?
        } else {
            unregistered_values(values, count, dictionary.version)?
        };
        let end = message.len() - rest.len();
        self.places.push(RecordPlace { range: start..end, is_instant: place.0, time: place.1 });
        Some(end)
    }
}
