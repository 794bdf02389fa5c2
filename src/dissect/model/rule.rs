//! The shape of the tables from which violations and their reference are made.

use super::Protocol;

/// What the shared code must know about a rule, whatever its protocol calls it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RuleKind {
    /// An ACK never came.
    AckMissing,
    /// An ACK came after the timeout.
    AckSlow,
    /// Something else did not come in time, or a connection ended without a word.
    Lapse,
    Other,
}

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
    /// What its section of the specification demands, in one sentence.
    pub requirement: &'static str,
    /// When it fires.
    pub explanation: &'static str,
    pub(crate) kind: RuleKind,
    /// Each protocol that has the rule, with the sections of its specification.
    pub(crate) sections: &'static [(&'static str, &'static str)],
}

impl Rule {
    pub(crate) fn reference(&self, protocol: &Protocol) -> Option<String> {
        let (_, sections) = self.sections.iter().find(|(name, _)| *name == protocol.name)?;
        Some(format!("{} section {sections}", protocol.document))
    }

    /// Whether trouble elsewhere can make a sound peer break it.
    pub(crate) fn may_be_consequence(&self) -> bool {
        self.kind != RuleKind::Other
    }
}

/// Declares a static per rule, and `ALL`.
macro_rules! rules {
    ($($ident:ident $name:literal $severity:ident $(as $kind:ident)? [$($protocol:ident $sections:literal),+] demands $requirement:literal $explanation:literal;)+) => {
        $(pub(crate) static $ident: $crate::dissect::model::Rule = $crate::dissect::model::Rule {
            name: $name,
            severity: $crate::dissect::model::Severity::$severity,
            requirement: $requirement,
            explanation: $explanation,
            kind: [$($crate::dissect::model::RuleKind::$kind,)? $crate::dissect::model::RuleKind::Other][0],
            sections: &[$(($protocol, $sections)),+],
        };)+
        pub(crate) static ALL: &[&$crate::dissect::model::Rule] = &[$(&$ident),+];
    };
}
pub(crate) use rules;
