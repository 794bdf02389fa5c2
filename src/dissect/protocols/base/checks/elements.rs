//! Checks bookings and the other elements that are no records, and collects what they say.

use std::ops::Range;

use super::values::{ValueChecks, check_terminator, check_utf8, hash};
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::content::{Booking, Content, Settings};
use crate::dissect::protocols::base::wire::elements::{Element, Tuple, Visitor};
use crate::dissect::protocols::base::wire::expression::{Domain, is_literal};
use crate::dissect::protocols::base::wire::message_type::Body;
use crate::dissect::protocols::base::wire::registry::{CONFIGURABLE, KEY, LOAD, Parameter, Service};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::protocols::base::wire::{v3, value};
use crate::util::bytes::be16;

/// Visits the elements of one message that carries no records.
pub struct ElementChecks<'c> {
    pub values: ValueChecks<'c>,
    pub body: Body,
    pub content: &'c mut Content,
    /// The booking's key parameters, each with a hash of its value.
    pub keys: &'c mut Vec<(u16, u64)>,
    pub booking: BookingState,
}

/// What has come to light of the current booking.
#[derive(Default)]
pub struct BookingState {
    /// One of its key values is an expression.
    has_expression: bool,
    pattern: Option<Domain>,
    settings: Settings,
    /// The groups of its parameters.
    groups: u16,
    findings_before: usize,
}

impl ElementChecks<'_> {
    /// Section 5.1: POLICYADDREQ stands for all messages on policies.
    fn check_service_type(&mut self, service: &Service) {
        let noun = |code: u8| if code & 0xf0 == 0x20 { "policies" } else { "accounts" };
        if v3::SERVICE_TYPES.contains(&service.message_type) && noun(service.message_type) != noun(self.values.code) {
            self.values.findings.add(&rules::SERVICE_WRONG_TYPE, || {
                format!("for service {}, which is registered for {}", service.id, noun(service.message_type))
            });
        }
    }

    fn check_keys_present(&mut self, service: &Service) {
        let is_absent = |parameter: &&Parameter| {
            parameter.group & KEY != 0 && self.keys.binary_search_by_key(&parameter.id, |(id, _)| *id).is_err()
        };
        let has_all = self.keys.chunk_by(|a, b| a.0 == b.0).count() >= service.key_count;
        if !has_all {
            self.values.findings.add(&rules::PARAMETER_KEY_MISSING, || {
                let absent = service.parameters.iter().find(is_absent);
                format!("without the key {} of service {}", absent.map_or("", |parameter| &parameter.name), service.id)
            });
        }
    }
}

impl<'a> Visitor<'a> for ElementChecks<'_> {
    fn text(&mut self, field: &'static str, bytes: &'a [u8]) {
        check_utf8(self.values.dictionary.version, || field.to_owned(), bytes, self.values.findings);
        check_terminator(self.values.dictionary.version, || field.to_owned(), bytes, self.values.findings);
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

    fn begin(&mut self, element: &Element<'a>) {
        self.booking = BookingState { findings_before: self.values.findings.len(), ..BookingState::default() };
        self.keys.clear();
        let is_typed = self.body == Body::Booking && self.values.dictionary.version == Version::V3;
        if let Some(service) = self.values.binding(element).filter(|_| is_typed) {
            self.check_service_type(service);
        }
        self.values.check_service(element);
    }

    fn value(&mut self, element: &Element<'a>, tuple: Tuple<'a>) {
        let is_legal = self.values.check_form(tuple);
        if self.values.binding(element).is_none() {
            return;
        }
        let Some(parameter) = tuple.parameter else { return self.values.blame_unknown(tuple.id, element.service_id) };
        // A key may be an expression, and a load value is a placeholder.
        let is_key = parameter.group & KEY != 0;
        let is_literal = is_literal(tuple.data_type, tuple.bytes);
        if parameter.group & LOAD == 0 && (!is_key || self.body == Body::Booking && is_literal) {
            self.values.check_registered(tuple, parameter, is_legal);
        }
        if is_key {
            self.keys.push((tuple.id, hash(tuple.bytes)));
            self.booking.has_expression |= !is_literal;
            if !is_literal && self.values.dictionary.version == Version::V3 {
                self.booking.pattern = self.values.domains.compile_key(tuple.bytes, Version::V3);
            }
        } else if parameter.group & CONFIGURABLE != 0 {
            let Settings { ids, values } = &mut self.booking.settings;
            *ids = ids.wrapping_add(hash(tuple.id));
            *values = values.wrapping_add(hash((tuple.id, tuple.bytes)));
        }
        self.booking.groups |= parameter.group;
        let choice = be16(tuple.bytes, tuple.bytes.len().saturating_sub(2))
            .filter(|id| tuple.data_type != value::STRING && parameter.load_types.contains(id));
        self.content.load_choices.extend(choice.map(|id| ((element.service_id, tuple.id), id)));
    }

    fn end(&mut self, element: &Element<'a>, _: Range<usize>) {
        self.keys.sort_unstable();
        let service = self.values.binding(element);
        if let Some(service) = service.filter(|_| self.body == Body::Booking) {
            self.check_keys_present(service);
        }
        self.content.bookings.push(Booking {
            policy: element.policy,
            service: element.service_id,
            keys: service.map(|_| hash(&*self.keys)),
            pattern: self
                .booking
                .pattern
                .filter(|_| self.keys.len() == 1 && service.is_some_and(|service| service.key_count == 1)),
            settings: self.booking.settings,
            has_load: self.booking.groups & LOAD != 0,
            is_literal: !self.booking.has_expression
                && service.is_some_and(|service| service.key_count == self.keys.len()),
            is_faulty: self.values.findings.len() > self.booking.findings_before,
        });
        let is_new_policy = self.values.dictionary.version == Version::V3 && self.values.code == v3::POLICYADDREQ;
        self.content.lacks_load |=
            is_new_policy && service.is_some_and(|service| service.groups & !self.booking.groups & LOAD != 0);
    }
}
