//! Checks a registration, and builds the registry from it.

use std::sync::Arc;

use super::values::{check_terminator, check_utf8};
use crate::dissect::model::Value;
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::wire::elements::{Definition, Visitor};
use crate::dissect::protocols::base::wire::expression::{Domains, Unusable};
use crate::dissect::protocols::base::wire::registry::{
    KEY, LOAD, NEW_LOAD_TYPE, Parameter, RECORD_GROUPS, Registry, Service,
};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::protocols::base::wire::{load_type, v1, v3, value};
use crate::dissect::reporter::Findings;
use crate::limits;
use crate::util::text::{decode_utf8, label};

impl Registry {
    /// Readies it for use, once its last part is in.
    pub fn finish(&mut self, version: Version, findings: &mut Findings) {
        let mut services = std::mem::take(&mut self.services);
        services.sort_by_key(|service| (service.id, service.message_type));
        let identity = |service: &Service| (service.id, if version == Version::V1 { service.message_type } else { 0 });
        services.dedup_by(|later, first| {
            let is_duplicate = identity(later) == identity(first);
            if is_duplicate && version == Version::V3 {
                findings.add(&rules::SERVICE_DUPLICATE_ID, || {
                    format!("with service {} twice; an ID must be unique", first.id)
                });
            }
            first.is_sound &= !is_duplicate;
            is_duplicate
        });
        for service in &mut services {
            service.parameters.sort_by_key(|parameter| parameter.id);
            service.is_sound &= service.parameters.is_sorted_by(|a, b| a.id < b.id);
            service.groups = service.parameters.iter().fold(0, |groups, parameter| groups | parameter.group);
            service.key_count = service.parameters.iter().filter(|parameter| parameter.group & KEY != 0).count();
            for parameter in service.parameters.iter_mut().filter(|parameter| !parameter.load_types.is_empty()) {
                parameter.measure = Some(self.measure(&parameter.load_types));
            }
        }
        self.services = services;
    }
}

/// Adds the elements of a REGISTERRES to a registry.
pub struct Registration<'r> {
    pub registry: &'r mut Registry,
    pub version: Version,
    pub domains: &'r mut Domains,
    pub findings: &'r mut Findings,
}

impl Registration<'_> {
    fn has_room(&mut self) -> bool {
        self.registry.definitions += 1;
        self.registry.is_incomplete |= self.registry.definitions > limits::DEFINITIONS;
        !self.registry.is_incomplete
    }
}

impl<'a> Visitor<'a> for Registration<'_> {
    fn text(&mut self, field: &'static str, bytes: &'a [u8]) {
        check_utf8(self.version, || field.to_owned(), bytes, self.findings);
        // A load type may end in a zero byte.
        if field != "Parameter Domain" {
            check_terminator(self.version, || field.to_owned(), bytes, self.findings);
        }
    }

    fn service(&mut self, message_type: u8, id: u16, name: &'a [u8]) {
        let allowed = if self.version == Version::V1 { v1::SERVICE_TYPES } else { v3::SERVICE_TYPES };
        if !allowed.contains(&message_type) {
            self.findings.add(&rules::SERVICE_TYPE, || {
                format!("with service {id} for the message type {message_type:#04x}, which cannot have one")
            });
        }
        if self.has_room() {
            let name = label(&decode_utf8(name));
            self.registry.services.push(Service {
                message_type,
                id,
                name,
                parameters: Vec::new(),
                key_count: 0,
                groups: 0,
                is_sound: true,
            });
        }
    }

    fn definition(&mut self, definition: Definition<'a>) {
        if !self.has_room() {
            return;
        }
        let Self { registry, version, domains, findings } = self;
        let Some(service) = registry.services.last_mut() else { return };
        let Definition { group, id, data_type, domain: source, .. } = definition;
        let is_v1 = *version == Version::V1;
        let service_id = service.id;
        let name = label(&decode_utf8(definition.name));
        let place = || format!("with parameter {id} of service {service_id}");
        let evidence = |what: String| (what, Some(Value::text(source).to_string()));
        // A query refers to the parameters of other services, and gives their fields other meanings.
        let is_query = is_v1 && service.message_type == v1::ACCOUNTREQ;
        let expected = service.parameters.len() + 1;
        if usize::from(id) != expected && !is_query {
            findings.add(&rules::PARAMETER_NUMBERING, || format!("{} where {expected} is due", place()));
        }
        let is_new_load_type = is_v1 && group & NEW_LOAD_TYPE != 0;
        let is_defined = value::width(data_type, *version).is_some();
        if !(is_defined || is_query || is_v1 && data_type == value::LOADTYPE) {
            findings.add(&rules::ELEMENT_DATA_TYPE, || format!("{} of the undefined data type {data_type}", place()));
        }
        let data_type = is_defined.then_some(data_type);
        let mut parameter = Parameter {
            id,
            group,
            data_type,
            tag: data_type
                .filter(|_| group & RECORD_GROUPS != 0)
                .map_or(u32::MAX, |data_type| u32::from(data_type) << 16 | u32::from(id.swap_bytes())),
            free_width: 0,
            name,
            domain: None,
            domain_text: decode_utf8(source),
            measure: None,
            load_types: Vec::new(),
        };
        if group & LOAD != 0 || is_new_load_type {
            if is_v1 {
                parameter.load_types = load_type::list_v1(source).unwrap_or_default();
            } else {
                parameter.measure = load_type::measure_v3(source);
            }
            if parameter.measure.is_none() && parameter.load_types.is_empty() {
                findings.add_with(&rules::LOAD_TYPE, || evidence(format!("{}, whose domain is no load type", place())));
            }
            if let Some(id) = parameter.load_types.first().filter(|_| is_new_load_type) {
                registry.new_load_types.insert(*id, Arc::clone(&parameter.name));
            }
        } else if source.ends_with(&[0]) && !is_v1 {
            check_terminator(*version, || "Parameter Domain".to_owned(), source, findings);
        } else if !matches!(source, b"" | b".*") {
            match domains.compile(source, definition.data_type, *version) {
                Ok(domain) => parameter.domain = Some(domain),
                Err(Unusable::TooLarge) => registry.has_huge_domain = true,
                Err(Unusable::Syntax { column, reason }) => findings.add_with(&rules::EXPRESSION_SYNTAX, || {
                    evidence(format!("{}, whose domain is no expression ({reason} at character {column})", place()))
                }),
            }
        }
        let is_free = parameter.domain.is_none()
            && group & KEY == 0
            && !matches!(definition.data_type, value::STRING | value::TIME);
        parameter.free_width = value::width(definition.data_type, *version).filter(|_| is_free).unwrap_or(0) as u8;
        service.parameters.push(parameter);
    }
}
