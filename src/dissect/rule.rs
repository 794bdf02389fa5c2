//! The shape of the tables from which violations and their reference are made.

use super::{PROTOCOLS, Protocol};

/// How bad a violation is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Severity {
    /// Suspect, or against a recommendation.
    Warning,
    /// Against the specification.
    Error,
}

impl Severity {
    /// `warning` or `error`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

/// A requirement of a specification that a capture can prove broken.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rule {
    /// The stable name, such as `base.ack.missing`.
    pub name: &'static str,
    /// How bad it is to break it.
    pub severity: Severity,
    /// When it fires, and what was expected.
    pub explanation: &'static str,
    /// Each protocol that has the rule, with the sections of its specification.
    pub(crate) sections: &'static [(&'static str, &'static str)],
}

impl Rule {
    /// Every rule of every protocol.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        let first_owner = |protocol: &Protocol, rule: &Self| {
            PROTOCOLS.iter().find(|owner| owner.rules.contains(&rule)).is_some_and(|owner| owner.name == protocol.name)
        };
        PROTOCOLS
            .iter()
            .flat_map(move |protocol| protocol.rules.iter().copied().filter(move |rule| first_owner(protocol, rule)))
    }

    pub(crate) fn reference(&self, protocol: &Protocol) -> Option<String> {
        let (_, sections) = self.sections.iter().find(|(name, _)| *name == protocol.name)?;
        Some(format!("{} section {sections}", protocol.document))
    }

    pub(crate) fn references(&self) -> impl Iterator<Item = String> {
        PROTOCOLS.iter().filter_map(|protocol| self.reference(protocol))
    }
}

/// Declares a static per rule, and `ALL`.
macro_rules! rules {
    ($($ident:ident $name:literal $severity:ident [$($protocol:ident $sections:literal),+] $explanation:literal;)+) => {
        $(pub(super) static $ident: $crate::dissect::Rule = $crate::dissect::Rule {
            name: $name,
            severity: $crate::dissect::Severity::$severity,
            explanation: $explanation,
            sections: &[$(($protocol, $sections)),+],
        };)+
        pub(super) static ALL: &[&$crate::dissect::Rule] = &[$(&$ident),+];
    };
}
pub(super) use rules;
