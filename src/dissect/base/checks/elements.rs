//! Checks bookings and records against the agent's registration and policies.

use std::hash::BuildHasher;
use std::ops::Range;

use crate::bytes::be16;
use crate::dissect::base::rules;
use crate::dissect::base::state::content::{Booking, Content, RecordPlace};
use crate::dissect::base::state::policies::Policies;
use crate::dissect::base::wire::dictionary::Dictionary;
use crate::dissect::base::wire::elements::{Element, Tuple, Visitor};
use crate::dissect::base::wire::expression::{Domains, is_literal};
use crate::dissect::base::wire::message_type::Body;
use crate::dissect::base::wire::registry::{KEY, LOAD, Parameter, RECORD_GROUPS, Service};
use crate::dissect::base::wire::value::Time;
use crate::dissect::base::wire::version::Version;
use crate::dissect::base::wire::{v3, value};
use crate::dissect::kit::Findings;
use crate::dissect::model::Value;
use crate::text::hex;

pub struct Checks<'c> {
    pub dictionary: &'c Dictionary,
    pub code: u8,
    pub body: Body,
    /// The registry is the agent's whole and current one.
    pub is_trusted: bool,
    /// The registration of the current element's service holds for this message.
    pub is_bound: bool,
    pub policies: &'c Policies,
    pub domains: &'c mut Domains,
    pub findings: &'c mut Findings,
    /// Receives the place of each complete record.
    pub records: &'c mut Vec<RecordPlace>,
    pub content: Content,
    /// The current element's key parameters, each with a hash of its value.
    pub keys: &'c mut Vec<(u16, u64)>,
    pub element: ElementState<'c>,
}

/// What has come to light of the element in hand.
#[derive(Default)]
pub struct ElementState<'c> {
    /// The booking of a record's policy.
    booking: Option<&'c Booking>,
    has_expression: bool,
    findings_before: usize,
    /// A bit for each of the first load parameters that it has a value for.
    loads: u64,
    time: u64,
}

#[inline]
pub fn check_utf8(version: Version, field: impl FnOnce() -> String, bytes: &[u8], findings: &mut Findings) -> bool {
    let is_valid = bytes.is_ascii() || str::from_utf8(bytes).is_ok();
    if !is_valid && version == Version::V3 {
        findings.add_with(&rules::VALUE_UTF8, || {
            (format!("in which {} is not UTF-8", field()), Some(excerpt(value::STRING, bytes)))
        });
    }
    is_valid
}

fn excerpt(data_type: u8, bytes: &[u8]) -> String {
    let shown = crate::bytes::head(bytes, 200);
    format!("{}{}", value::decode(data_type, shown), if shown.len() < bytes.len() { "..." } else { "" })
}

fn label(tuple: &Tuple<'_>) -> String {
    tuple.parameter.map_or_else(
        || format!("parameter {}", tuple.id),
        |parameter| format!("parameter {} ({})", tuple.id, parameter.name),
    )
}

impl Checks<'_> {
    #[inline]
    fn time(&mut self, field: impl FnOnce() -> String, bytes: &[u8]) -> Option<Time> {
        let time = Time::parse(bytes);
        if time.is_none() {
            self.findings.add_with(&rules::VALUE_TIME, || {
                (format!("in which {} is no real time in BCD", field()), Some(hex(bytes)))
            });
        }
        time
    }

    /// The service, if its registration holds for this message.
    #[inline]
    fn binding<'a>(&self, element: &Element<'a>) -> Option<&'a Service> {
        let applies = |service: &&Service| {
            service.is_sound
                && self.dictionary.service_type(self.code).is_none_or(|wanted| wanted == service.message_type)
        };
        element.service.filter(applies).filter(|_| self.is_trusted && self.body != Body::Values)
    }

    #[inline]
    fn against_registration(&mut self, tuple: &Tuple<'_>, parameter: &Parameter, is_readable: bool) {
        let Tuple { data_type, bytes, .. } = *tuple;
        if self.body == Body::LifData && parameter.group & RECORD_GROUPS == 0 {
            self.findings.add(&rules::PARAMETER_GROUP, || {
                format!("with {}, which is in none of the groups K, I, L and Z", label(tuple))
            });
        }
        // In a booking a key may be an expression, and a load value is a placeholder.
        let is_key = parameter.group & KEY != 0;
        if self.body != Body::LifData
            && (parameter.group & LOAD != 0 || is_key && (self.body != Body::Booking || !is_literal(data_type, bytes)))
        {
            return;
        }
        if is_key && self.element.booking.is_some_and(|booking| booking.is_faulty) {
            return;
        }
        let Some(registered) = parameter.data_type else { return };
        if registered != data_type {
            // In version 1 a load has the data type of its load type, which is DWORD for all in section 9.2.
            if parameter.load_types.is_empty() || data_type != value::DWORD {
                let (sent, registered) = (value::type_name(data_type), value::type_name(registered));
                self.findings.add(&rules::PARAMETER_TYPE, || {
                    format!("with {} as {sent}; it was registered as {registered}", label(tuple))
                });
            }
        } else if is_readable && parameter.domain.is_some_and(|domain| !self.domains.allows(domain, data_type, bytes)) {
            self.findings.add_with(&rules::PARAMETER_DOMAIN, || {
                let domain = Value::text(crate::bytes::head(parameter.domain_text.as_bytes(), 200));
                (
                    format!("with {} outside its registered domain", label(tuple)),
                    Some(format!("{} is not in {domain}", excerpt(data_type, bytes))),
                )
            });
        }
    }

    fn end_booking(&mut self, element: &Element<'_>) {
        self.keys.sort_unstable();
        let mut ids: Vec<_> = self.keys.iter().map(|(id, _)| *id).collect();
        ids.dedup();
        if let Some(service) =
            self.binding(element).filter(|service| self.body == Body::Booking && ids.len() < service.key_count)
        {
            self.findings.add(&rules::PARAMETER_KEY_MISSING, || {
                let absent = service
                    .parameters
                    .iter()
                    .find(|parameter| parameter.group & KEY != 0 && ids.binary_search(&parameter.id).is_err());
                format!("without the key {} of service {}", absent.map_or("", |parameter| &parameter.name), service.id)
            });
        }
        let service = self.binding(element);
        let is_literal =
            !self.element.has_expression && service.is_some_and(|service| service.key_count == self.keys.len());
        let (keys, is_faulty) =
            (service.map(|_| hash(&*self.keys)), self.findings.len() > self.element.findings_before);
        self.content.bookings.push(Booking {
            policy: element.policy,
            service: element.service_id,
            keys,
            is_literal,
            is_faulty,
        });
    }

    /// Section 5.1: POLICYADDREQ stands for all messages on policies.
    fn check_service_type(&mut self, service: &Service) {
        let noun = |code: u8| if code & 0xf0 == 0x20 { "policies" } else { "accounts" };
        if v3::SERVICE_TYPES.contains(&service.message_type) && noun(service.message_type) != noun(self.code) {
            self.findings.add(&rules::SERVICE_WRONG_TYPE, || {
                format!("for service {}, which is registered for {}", service.id, noun(service.message_type))
            });
        }
    }

    /// Compares a record's keys with the literal ones of its policy.
    #[inline]
    fn end_record(&mut self, element: &Element<'_>) {
        let is_literal =
            |booking: &&Booking| booking.is_literal && !booking.is_faulty && booking.service == element.service_id;
        let Some(booking) = self.element.booking.filter(is_literal).filter(|_| self.is_bound) else { return };
        self.keys.sort_unstable();
        let has_all = element.service.is_some_and(|service| service.key_count == self.keys.len());
        if has_all && booking.keys != Some(hash(&*self.keys)) && self.findings.len() == self.element.findings_before {
            self.findings.add(&rules::POLICY_MISMATCH, || {
                format!("with another key than policy {} was booked for", element.policy.unwrap_or(0))
            });
        }
    }
}

fn hash(value: impl std::hash::Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl<'a> Visitor<'a> for Checks<'_> {
    fn text(&mut self, field: &'static str, bytes: &'a [u8]) {
        check_utf8(self.dictionary.version, || field.to_owned(), bytes, self.findings);
        // A description of one word is a host name, and tells more than the name of a type.
        if field == "Peer Type Name" || field == "Peer Type Description" && !bytes.is_empty() && !bytes.contains(&b' ')
        {
            bytes.clone_into(&mut self.content.name);
        }
    }

    fn number(&mut self, number: u32) {
        self.content.number = Some(number);
    }

    fn peer_type(&mut self, id: u16, version: u16) {
        self.content.peer_type = Some((id, version));
    }

    #[inline]
    fn begin(&mut self, element: &Element<'a>) {
        self.is_bound = self.binding(element).is_some();
        self.element = ElementState {
            findings_before: self.findings.len(),
            time: element.timestamp.unwrap_or(0).into(),
            ..ElementState::default()
        };
        self.keys.clear();
        if let Some(service) =
            self.binding(element).filter(|_| self.body == Body::Booking && self.dictionary.version == Version::V3)
        {
            self.check_service_type(service);
        }
        if element.service.is_none() && self.is_trusted && self.body != Body::Values {
            self.findings.add(&rules::SERVICE_UNKNOWN, || {
                format!("for service {}, which the agent did not register", element.service_id)
            });
        }
        let Some((begin, end)) = element.interval else { return };
        let times = (self.time(|| "Begin".to_owned(), begin), self.time(|| "End".to_owned(), end));
        self.element.time = times.1.map_or(0, Time::order);
        if let (Some(begin), Some(end)) = times
            && end.precedes(begin)
        {
            let evidence = || Some(format!("from {} to {}", begin.rfc3339(), end.rfc3339()));
            self.findings.add_with(&rules::RECORD_INTERVAL, || {
                ("with a record that ends before it begins".to_owned(), evidence())
            });
        }
        let Some(policy) = element.policy else { return };
        self.element.booking = self.policies.booking(policy);
        match self.element.booking {
            Some(booking) if booking.service != element.service_id && !self.findings.has(&rules::SERVICE_UNKNOWN) => {
                self.findings.add(&rules::POLICY_MISMATCH, || {
                    format!(
                        "for service {} under policy {policy}, which was booked for service {}",
                        element.service_id, booking.service
                    )
                });
            }
            None if self.policies.lacks(policy, element.service_id) => {
                self.findings.add(&rules::POLICY_UNKNOWN, || format!("for policy {policy}, which is not booked"));
            }
            _ => {}
        }
    }

    #[inline]
    fn value(&mut self, element: &Element<'a>, tuple: Tuple<'a>) {
        let is_readable = match tuple.data_type {
            value::STRING => check_utf8(self.dictionary.version, || label(&tuple), tuple.bytes, self.findings),
            value::TIME => self.time(|| label(&tuple), tuple.bytes).is_some(),
            _ => true,
        };
        if !self.is_bound {
            return;
        }
        let Some(parameter) = tuple.parameter else {
            self.findings.add(&rules::PARAMETER_UNKNOWN, || {
                format!("with {}, which service {} does not have", label(&tuple), element.service_id)
            });
            return;
        };
        self.against_registration(&tuple, parameter, is_readable);
        if parameter.group & KEY != 0
            && (self.body != Body::LifData || self.element.booking.is_some_and(|booking| booking.is_literal))
        {
            self.keys.push((tuple.id, hash(tuple.bytes)));
            self.element.has_expression |= !is_literal(tuple.data_type, tuple.bytes);
        }
        if self.body == Body::LifData {
            let bit = if parameter.group & LOAD == 0 { 0 } else { 1u64.unbounded_shl(tuple.id.into()) };
            if self.element.loads & bit != 0 {
                self.findings.add(&rules::PARAMETER_REPEATED, || format!("with {} twice in one record", label(&tuple)));
            }
            self.element.loads |= bit;
        } else {
            let choice = be16(tuple.bytes, tuple.bytes.len().saturating_sub(2))
                .filter(|id| tuple.data_type != value::STRING && parameter.load_types.contains(id));
            self.content.load_choices.extend(choice.map(|id| ((element.service_id, tuple.id), id)));
        }
    }

    #[inline]
    fn end(&mut self, element: &Element<'a>, range: Range<usize>) {
        if self.body == Body::LifData {
            self.end_record(element);
            self.records.push(RecordPlace { range, is_instant: element.is_instant(), time: self.element.time });
        } else {
            self.end_booking(element);
        }
    }
}
