//! What is known about an agent when a message is sent.

use std::sync::Arc;

use foldhash::HashMap;

use super::registry::{Parameter, Registry, Service};
use super::v1;
use super::version::Version;
use crate::dissect::model::Measure;

/// It has cache lines of its own, since other threads read it while its references are counted.
#[derive(Clone, Debug)]
#[repr(align(64))]
pub struct Dictionary {
    pub version: Version,
    pub agent: u32,
    pub registry: Arc<Registry>,
    /// Version 1: the unit that policies chose for a service's parameter; `None` if they differ.
    pub chosen_units: HashMap<(u16, u16), Option<Measure>>,
}

impl Dictionary {
    pub fn new(version: Version, agent: u32, registry: Arc<Registry>) -> Self {
        Self { version, agent, registry, chosen_units: HashMap::default() }
    }

    /// The message type under which the services of messages with this `code` are registered.
    pub fn service_type(&self, code: u8) -> Option<u8> {
        (self.version == Version::V1).then_some(if code == v1::LIFDATA { v1::POLICYADDREQ } else { code })
    }

    pub fn service(&self, code: u8, id: u16) -> Option<&Service> {
        self.registry.service(id, self.service_type(code).unwrap_or(0))
    }

    /// Whether the service's registration holds for messages with this `code`.
    pub fn binds(&self, code: u8, service: &Service) -> bool {
        service.is_sound && self.service_type(code).is_none_or(|wanted| wanted == service.message_type)
    }

    pub fn measure<'a>(&'a self, service: u16, parameter: Option<&'a Parameter>) -> Option<&'a Measure> {
        let id = parameter?.id;
        let registered = parameter?.measure.as_ref()?;
        self.chosen_units.get(&(service, id)).and_then(Option::as_ref).or(Some(registered))
    }
}
