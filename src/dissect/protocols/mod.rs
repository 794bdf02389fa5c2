//! The list of protocols.

pub(crate) mod base;
pub(crate) mod crane;
pub(crate) mod ipdr;

pub(crate) use ipdr::XdrKind;

use super::{Description, Protocol, Rule};
use crate::dissect::description::Descriptions;

/// In the order in which a stream is offered to them.
pub(crate) static PROTOCOLS: Descriptions = &[&base::V3, &base::V1, &crane::DESCRIPTION, &ipdr::DESCRIPTION];

impl Protocol {
    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        PROTOCOLS.iter().map(|description| description.protocol).find(|protocol| protocol.name == name)
    }

    pub(crate) fn description(&self) -> Option<&'static Description> {
        PROTOCOLS.iter().copied().find(|description| description.name == self.name)
    }
}

impl Rule {
    /// Every rule of every protocol.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        let first_owner = |protocol: &Description, rule: &Self| {
            PROTOCOLS.iter().find(|owner| owner.rules.contains(&rule)).is_some_and(|owner| owner.name == protocol.name)
        };
        PROTOCOLS
            .iter()
            .flat_map(move |protocol| protocol.rules.iter().copied().filter(move |rule| first_owner(protocol, rule)))
    }

    pub(crate) fn references(&self) -> impl Iterator<Item = String> {
        PROTOCOLS.iter().filter_map(|protocol| self.reference(protocol))
    }
}
