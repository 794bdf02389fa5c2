//! The checks that bookings and records have in common: each value by itself, and against its registration.

use std::hash::BuildHasher;

use crate::dissect::model::Value;
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::wire::dictionary::Dictionary;
use crate::dissect::protocols::base::wire::elements::{Element, Tuple};
use crate::dissect::protocols::base::wire::expression::Domains;
use crate::dissect::protocols::base::wire::registry::{Parameter, Service};
use crate::dissect::protocols::base::wire::value;
use crate::dissect::protocols::base::wire::value::Time;
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Findings;
use crate::util::bytes::is_utf8;
use crate::util::text::hex;

/// Checks the values of one booking or record against their registered parameters.
pub struct ValueChecks<'c> {
    pub dictionary: &'c Dictionary,
    pub code: u8,
    /// The registry is the agent's whole and current one, and binds this message.
    pub is_trusted: bool,
    pub domains: &'c mut Domains,
    pub findings: &'c mut Findings,
}

pub fn check_utf8(version: Version, field: impl FnOnce() -> String, bytes: &[u8], findings: &mut Findings) {
    if version == Version::V3 && !is_utf8(bytes) {
        findings.add_with(&rules::VALUE_UTF8, || {
            (format!("in which {} is not UTF-8", field()), Some(excerpt(value::STRING, bytes)))
        });
    }
}

pub fn check_terminator(version: Version, field: impl FnOnce() -> String, bytes: &[u8], findings: &mut Findings) {
    if version == Version::V3 && bytes.ends_with(&[0]) {
        findings.add_with(&rules::VALUE_NUL, || {
            (format!("in which {} has a trailing NUL", field()), Some(excerpt(value::STRING, bytes)))
        });
    }
}

fn excerpt(data_type: u8, bytes: &[u8]) -> String {
    let shown = crate::util::bytes::head(bytes, 200);
    format!("{}{}", value::decode(data_type, shown), if shown.len() < bytes.len() { "..." } else { "" })
}

pub fn label(tuple: Tuple<'_>) -> String {
    tuple.parameter.map_or_else(
        || format!("parameter {}", tuple.id),
        |parameter| format!("parameter {} ({})", tuple.id, parameter.name),
    )
}

/// Of key values, to compare those of a record with those of its booking.
pub fn hash(value: impl std::hash::Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl ValueChecks<'_> {
    pub fn blame_time(&mut self, field: &str, bytes: &[u8]) {
        self.findings
            .add_with(&rules::VALUE_TIME, || (format!("in which {field} is no real time in BCD"), Some(hex(bytes))));
    }

    /// The element's service, if its registration holds for this message.
    pub fn binding<'a>(&self, element: &Element<'a>) -> Option<&'a Service> {
        element.service.filter(|service| self.is_trusted && self.dictionary.binds(self.code, service))
    }

    pub fn check_service(&mut self, element: &Element<'_>) {
        if element.service.is_none() && self.is_trusted {
            let id = element.service_id;
            self.findings
                .add(&rules::SERVICE_UNKNOWN, || format!("for service {id}, which the agent did not register"));
        }
    }

    /// Returns whether the value is legal for its data type.
    pub fn check_form(&mut self, tuple: Tuple<'_>) -> bool {
        let is_legal = match tuple.data_type {
            value::STRING => {
                is_utf8(tuple.bytes) && (self.dictionary.version == Version::V1 || !tuple.bytes.ends_with(&[0]))
            }
            value::TIME => Time::parse(tuple.bytes).is_some(),
            _ => true,
        };
        if !is_legal {
            self.blame_form(tuple);
        }
        is_legal
    }

    fn blame_form(&mut self, tuple: Tuple<'_>) {
        if tuple.data_type == value::TIME {
            self.blame_time(&label(tuple), tuple.bytes);
        } else {
            check_utf8(self.dictionary.version, || label(tuple), tuple.bytes, self.findings);
            check_terminator(self.dictionary.version, || label(tuple), tuple.bytes, self.findings);
        }
    }

    pub fn blame_unknown(&mut self, id: u16, service: u16) {
        self.findings
            .add(&rules::PARAMETER_UNKNOWN, || format!("with parameter {id}, which service {service} does not have"));
    }

    /// Checks the data type and, if the value `is_legal` for that, the domain.
    pub fn check_registered(&mut self, tuple: Tuple<'_>, parameter: &Parameter, is_legal: bool) {
        if parameter.data_type != Some(tuple.data_type) {
            self.blame_type(tuple, parameter);
        } else if parameter
            .domain
            .is_some_and(|domain| is_legal && !self.domains.allows(domain, tuple.data_type, tuple.bytes))
        {
            self.blame_domain(tuple, parameter);
        }
    }

    fn blame_type(&mut self, tuple: Tuple<'_>, parameter: &Parameter) {
        // In version 1 a load has the data type of its load type, which is DWORD for all in section 9.2.
        let is_load = !parameter.load_types.is_empty() && tuple.data_type == value::DWORD;
        if let Some(registered) = parameter.data_type.filter(|_| !is_load) {
            let sent = value::type_name(tuple.data_type);
            let registered = value::type_name(registered);
            self.findings.add(&rules::PARAMETER_TYPE, || {
                format!("with {} as {sent}; it was registered as {registered}", label(tuple))
            });
        }
    }

    fn blame_domain(&mut self, tuple: Tuple<'_>, parameter: &Parameter) {
        self.findings.add_with(&rules::PARAMETER_DOMAIN, || {
            let domain = Value::text(crate::util::bytes::head(parameter.domain_text.as_bytes(), 200));
            (
                format!("with {} outside its registered domain", label(tuple)),
                Some(format!("{} is not in {domain}", excerpt(tuple.data_type, tuple.bytes))),
            )
        });
    }
}
