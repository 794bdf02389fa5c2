//! The services that an agent has registered.

use std::sync::Arc;

use foldhash::HashMap;

use super::expression::Domain;
use super::version::Version;
use super::{load_type, value};
use crate::dissect::framing::flag_names;
use crate::dissect::model::{Announcement, Measure, SecretKind};

pub const CONFIGURABLE: u16 = 0x01;
pub const KEY: u16 = 0x02;
pub const NEW_LOAD_TYPE: u16 = 0x08;
pub const LOAD: u16 = 0x10;
/// K, I, L and Z.
pub const RECORD_GROUPS: u16 = 0x36;
pub const GROUP_NAMES: [(u32, &str); 6] = [
    (0x01, "configurable"),
    (0x02, "key"),
    (0x04, "informational"),
    (0x08, "load type"),
    (0x10, "load"),
    (0x20, "zone"),
];

/// One registered parameter of a service.
#[derive(Debug)]
pub struct Parameter {
    pub id: u16,
    pub group: u16,
    /// `None` if it was registered with an undefined one.
    pub data_type: Option<u8>,
    /// The three bytes that begin its values in a record, as a little-endian number. A higher one if it has none.
    pub tag: u32,
    /// The length of its values in a record if any will do, else 0.
    pub free_width: u8,
    pub name: Arc<str>,
    pub domain: Option<Domain>,
    pub domain_text: String,
    pub measure: Option<Measure>,
    /// In version 1, the load types of which a policy picks one.
    pub load_types: Vec<u16>,
}

/// One registered service, with its parameters.
#[derive(Debug)]
pub struct Service {
    pub message_type: u8,
    pub id: u16,
    pub name: Arc<str>,
    /// In the order of their IDs.
    pub parameters: Vec<Parameter>,
    pub key_count: usize,
    /// The groups of all its parameters.
    pub groups: u16,
    /// Its registration left no doubt about what an ID means.
    pub is_sound: bool,
}

impl Service {
    pub fn parameter(&self, id: u16) -> Option<&Parameter> {
        let in_place = self.parameters.get(usize::from(id).wrapping_sub(1)).filter(|parameter| parameter.id == id);
        in_place
            .or_else(|| self.parameters.get(self.parameters.binary_search_by_key(&id, |parameter| parameter.id).ok()?))
    }

    pub fn announcement(&self, owner: String, version: Version) -> Announcement {
        let member = |parameter: &Parameter| {
            let Parameter { id, name, group, .. } = parameter;
            let range = parameter.measure.as_ref().map_or(parameter.domain_text.as_str(), |measure| &measure.unit);
            let data_type = value::type_name(parameter.data_type.unwrap_or(0));
            format!("{id} {name}: {data_type} ({}) {range}", flag_names((*group).into(), &GROUP_NAMES))
        };
        let title =
            format!("{} for {}", self.name, version.kind(self.message_type).map_or("no known type", |kind| kind.name));
        Announcement {
            owner,
            kind: "service",
            id: self.id.into(),
            title,
            members: Arc::new(self.parameters.iter().map(member).collect()),
        }
    }
}

/// All services of one registration.
#[derive(Debug, Default)]
pub struct Registry {
    /// In the order of ID and message type, once finished.
    pub services: Vec<Service>,
    pub new_load_types: HashMap<u16, Arc<str>>,
    pub definitions: usize,
    /// A limit kept something from being stored, or from being checked.
    pub is_incomplete: bool,
    pub has_huge_domain: bool,
}

impl Registry {
    /// The service as registered for `message_type` or else, for its names, for any other.
    pub fn service(&self, id: u16, message_type: u8) -> Option<&Service> {
        let from = self.services.get(self.services.partition_point(|service| service.id < id)..)?;
        let mut with_id = from.iter().take_while(|service| service.id == id);
        let first = with_id.next()?;
        Some(with_id.find(|service| service.message_type == message_type).unwrap_or(first))
    }

    pub fn describe_loads(&self, ids: &[u16]) -> String {
        let name = |id: &u16| {
            let known = load_type::name_v1(*id).or_else(|| self.new_load_types.get(id).map(AsRef::as_ref));
            known.map_or_else(|| format!("load type {id:#06x}"), str::to_owned)
        };
        ids.iter().take(16).map(name).collect::<Vec<_>>().join(" or ")
    }

    /// What a value measures that has one of these load types.
    pub fn measure(&self, ids: &[u16]) -> Measure {
        let aggregation =
            ids.iter().map(|id| load_type::aggregation_v1(*id)).reduce(|a, b| a.filter(|_| a == b)).flatten();
        Measure { unit: self.describe_loads(ids).into(), aggregation }
    }
}

impl Parameter {
    /// What the values of a parameter, which may be unregistered, give away. A key says whose usage a record is.
    pub fn secret_kind(parameter: Option<&Self>) -> SecretKind {
        if parameter.is_some_and(|parameter| parameter.group & KEY != 0) {
            SecretKind::Customer
        } else {
            SecretKind::Value
        }
    }
}
