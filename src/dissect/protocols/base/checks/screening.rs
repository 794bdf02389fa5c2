//! A quick look at LIFDATA, which passes nearly every message. It blames nobody: at the least doubt, [`super::records`]
//! decides. Without it and the fast path that rests on it, `records --by` takes 1.2 times as long on a fleet of agents.
//!
//! It must pass nothing in which those checks would find a fault. A debug build asserts that, in every test and fuzz run.

use super::agents::Scratch;
use super::records::RecordChecks;
use super::values::{ValueChecks, hash};
use crate::dissect::protocols::base::state::agent::{Agent, Registered};
use crate::dissect::protocols::base::state::content::{Booking, RecordPlace};
use crate::dissect::protocols::base::wire::expression::{Domain, Domains};
use crate::dissect::protocols::base::wire::message_type::Header;
use crate::dissect::protocols::base::wire::registry::{KEY, LOAD, Service};
use crate::dissect::protocols::base::wire::v1;
use crate::dissect::protocols::base::wire::value::{self, Time};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Findings;
use crate::util::bytes::{array, be16, be32, is_utf8, tail};

/// Splits off a value that is legal for its data type.
fn legal_value(data_type: u8, version: Version, bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    match data_type {
        value::STRING => {
            let (len, bytes) = bytes.split_first_chunk()?;
            bytes
                .split_at_checked(u16::from_be_bytes(*len).into())
                .filter(|(text, _)| is_utf8(text) && !text.ends_with(&[0]))
        }
        value::TIME if version == Version::V3 => {
            bytes.split_at_checked(10).filter(|(time, _)| Time::parse(time).is_some())
        }
        _ => bytes.split_at_checked(value::width(data_type, version)?),
    }
}

/// Passes values in ascending order, which rules out that one is repeated. Returns what follows them.
fn registered_values<'a>(
    mut rest: &'a [u8],
    count: u16,
    version: Version,
    (service, pattern): (&Service, Option<Domain>),
    domains: &mut Domains,
    mut keys: Option<&mut Vec<(u16, u64)>>,
) -> Option<&'a [u8]> {
    let mut parameters = service.parameters.iter();
    let mut absent = service.groups & (KEY | LOAD);
    for _ in 0..count {
        // No value is empty, so its ID and its type can be read as part of a word.
        let word = u32::from_le_bytes(*rest.first_chunk()?);
        let after = rest.get(3..)?;
        let parameter = parameters.find(|parameter| parameter.tag == word & 0xff_ffff)?;
        absent &= !parameter.group;
        if parameter.free_width > 0 {
            rest = after.get(parameter.free_width.into()..)?;
            continue;
        }
        let data_type = (word >> 16) as u8;
        let value;
        (value, rest) = legal_value(data_type, version, after)?;
        if parameter.domain.is_some_and(|domain| !domains.allows(domain, data_type, value)) {
            return None;
        }
        if parameter.group & KEY != 0 && pattern.is_some_and(|pattern| !domains.allows(pattern, value::STRING, value)) {
            return None;
        }
        if parameter.group & KEY != 0
            && let Some(keys) = &mut keys
        {
            keys.push((parameter.id, hash(value)));
        }
    }
    (absent == 0).then_some(rest)
}

fn unregistered_values(rest: &[u8], count: u16, version: Version) -> Option<&[u8]> {
    (0..count).try_fold(rest, |rest, _| {
        let (&[_, _, data_type], after) = rest.split_first_chunk()?;
        legal_value(data_type, version, after).map(|(_, rest)| rest)
    })
}

/// Begin and End of a record, which are real times in this order.
#[derive(Clone, Copy)]
pub struct Period {
    bytes: [u8; 20],
    is_instant: bool,
    time: u64,
}

impl Period {
    fn parse(bytes: [u8; 20]) -> Option<Self> {
        let begin = Time::parse(&bytes)?;
        let end = Time::parse(tail(&bytes, 10))?;
        (!end.precedes(begin)).then_some(Self { bytes, is_instant: begin == end, time: end.order() })
    }
}

impl Scratch {
    /// Whether a LIFDATA is plainly sound. Only then are the places of its records complete.
    pub fn screen(&mut self, agent: &Agent, message: &[u8], header: &Header) -> bool {
        let is_sound = self.screen_records(agent, message, header.count) == Some(message.len());
        if cfg!(debug_assertions) && is_sound {
            self.assert_sound(agent, message, header);
        }
        is_sound
    }

    fn assert_sound(&mut self, agent: &Agent, message: &[u8], header: &Header) {
        let mut findings = Findings::default();
        let mut places = Vec::new();
        let dictionary = &*agent.dictionary;
        let is_trusted = agent.registered == Registered::Provably;
        let values = ValueChecks {
            dictionary,
            code: header.code,
            is_trusted,
            domains: &mut self.domains,
            findings: &mut findings,
        };
        let result = RecordChecks::new(values, &agent.policies, &mut places, &mut self.keys).run(message, header);
        debug_assert_eq!((&places, findings.len(), result), (&self.records, 0, Ok(())));
    }

    /// Returns where the last one ends.
    fn screen_records(&mut self, agent: &Agent, message: &[u8], records: u16) -> Option<usize> {
        let version = agent.dictionary.version;
        let mut rest = message.get(version.header_len()..)?;
        let mut last_terms = None;
        self.records.clear();
        for _ in 0..records {
            let start = message.len() - rest.len();
            let (ids, place, count, values) = if version == Version::V1 {
                let (head, values) = rest.split_first_chunk::<8>()?;
                ((0, be16(head, 0)?), (true, be32(head, 2)?.into()), be16(head, 6)?, values)
            } else {
                let (head, values) = rest.split_first_chunk::<26>()?;
                let bytes = array(head, 4)?;
                if self.period.as_ref().is_none_or(|period| period.bytes != bytes) {
                    self.period = Period::parse(bytes);
                }
                let Period { is_instant, time, .. } = *self.period.as_ref()?;
                ((be16(head, 0)?, be16(head, 2)?), (is_instant, time), be16(head, 24)?, values)
            };
            let terms = match last_terms {
                Some((last, terms)) if last == ids => terms,
                _ => Terms::of(agent, ids)?,
            };
            last_terms = Some((ids, terms));
            rest = self.screen_values(terms, values, count, version)?;
            self.records.push(RecordPlace {
                range: start..message.len() - rest.len(),
                is_instant: place.0,
                time: place.1,
            });
        }
        Some(message.len() - rest.len())
    }

    fn screen_values<'a>(
        &mut self,
        terms: Terms<'_>,
        values: &'a [u8],
        count: u16,
        version: Version,
    ) -> Option<&'a [u8]> {
        let Some(service) = terms.service else { return unregistered_values(values, count, version) };
        self.keys.clear();
        let rest = registered_values(
            values,
            count,
            version,
            (service, terms.pattern),
            &mut self.domains,
            terms.literal.map(|_| &mut self.keys),
        )?;
        terms.literal.is_none_or(|booking| booking.keys == Some(hash(&self.keys))).then_some(rest)
    }
}

/// What binds the values of a record.
#[derive(Clone, Copy)]
struct Terms<'a> {
    /// Unless the registration is in doubt.
    service: Option<&'a Service>,
    /// Its booking, if it must repeat that one's keys.
    literal: Option<&'a Booking>,
    /// The expression that its key must match.
    pattern: Option<Domain>,
}

impl<'a> Terms<'a> {
    /// `None` if anything is amiss with the policy or the service.
    fn of(agent: &'a Agent, (policy, service): (u16, u16)) -> Option<Self> {
        let dictionary = &*agent.dictionary;
        let policies = &agent.policies;
        let has_policy = dictionary.version == Version::V3;
        let booking = has_policy.then(|| policies.booking(policy)).flatten();
        if booking.map_or_else(|| has_policy && policies.lacks(policy, service), |booking| booking.service != service) {
            return None;
        }
        // Only version 1 tells services apart by the type of the message.
        let service = match agent.registered {
            Registered::Provably => Some(
                dictionary.service(v1::LIFDATA, service).filter(|service| dictionary.binds(v1::LIFDATA, service))?,
            ),
            _ => None,
        };
        Some(Self {
            service,
            literal: booking.filter(|booking| booking.is_literal),
            pattern: booking.and_then(|booking| booking.pattern),
        })
    }
}
