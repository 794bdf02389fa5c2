//! Regular BASE expressions (version 3 section 7.4, version 1 section 9.6).

mod automaton;
mod compile;
mod examples;
mod parse;

pub(crate) use examples::examples;

use automaton::{Automaton, Steps};
use compile::Alphabet;
use foldhash::HashMap;

use super::value;
use super::version::Version;
use crate::limits;

/// Why a domain cannot be checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Unusable {
    /// It breaks the grammar at this character, counted from 1.
    Syntax {
        column: usize,
        reason: &'static str,
    },
    TooLarge,
}

/// A compiled domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Domain(usize);

struct Matcher {
    automaton: Automaton,
    has_given_up: bool,
    /// A bit for each BYTE that is known to match.
    known_bytes: [u64; 4],
}

/// Every domain seen so far. Agents of one kind register the same ones, which are compiled once.
pub(crate) struct Domains {
    matchers: Vec<Matcher>,
    known: HashMap<(Vec<u8>, Alphabet), Result<Domain, Unusable>>,
    cost: usize,
    /// Shared by all domains, so that many costly ones take no longer than one.
    steps: Steps,
    is_overrun: bool,
}

impl Default for Domains {
    fn default() -> Self {
        Self { matchers: Vec::new(), known: HashMap::default(), cost: 0, steps: limits::MATCH_STEPS, is_overrun: false }
    }
}

impl Domains {
    pub fn compile(&mut self, source: &[u8], data_type: u8, version: Version) -> Result<Domain, Unusable> {
        let key = (source.to_vec(), if data_type == value::STRING { Alphabet::Unicode } else { Alphabet::Bytes });
        if let Some(known) = self.known.get(&key) {
            return known.clone();
        }
        let tree = parse::parse(source, version)?;
        if self.cost >= limits::EXPRESSION_BYTES_TOTAL {
            return Err(Unusable::TooLarge);
        }
        // Failures are charged too, which bounds the time that a registration can take.
        let (automaton, cost) = compile::compile(&tree, key.1);
        self.cost += cost + source.len();
        let domain = automaton.as_ref().map(|_| Domain(self.matchers.len())).ok_or(Unusable::TooLarge);
        self.matchers.extend(automaton.map(|automaton| Matcher {
            automaton,
            has_given_up: false,
            known_bytes: [0; 4],
        }));
        self.known.insert(key, domain.clone());
        domain
    }

    /// Compiles the key of a booking. An engine may book any number, so they leave half of the room to the domains.
    pub fn compile_key(&mut self, source: &[u8], version: Version) -> Option<Domain> {
        let is_wanted = !matches!(source, b"" | b".*") && self.cost < limits::EXPRESSION_BYTES_TOTAL / 2;
        is_wanted.then(|| self.compile(source, value::STRING, version).ok()).flatten()
    }

    /// A STRING must match as a whole; any other value as its text or as its bytes.
    pub fn allows(&mut self, domain: Domain, data_type: u8, bytes: &[u8]) -> bool {
        match (data_type, bytes) {
            (value::STRING, _) => self.matches(domain, bytes),
            (_, &[byte]) => {
                self.known_bytes(domain, byte).is_some_and(|known| *known >> (byte % 64) & 1 == 1)
                    || self.learn_byte(domain, data_type, byte)
            }
            _ => self.matches_any_spelling(domain, data_type, bytes),
        }
    }

    fn known_bytes(&mut self, domain: Domain, byte: u8) -> Option<&mut u64> {
        self.matchers.get_mut(domain.0)?.known_bytes.get_mut(usize::from(byte / 64))
    }

    fn learn_byte(&mut self, domain: Domain, data_type: u8, byte: u8) -> bool {
        let is_allowed = self.matches_any_spelling(domain, data_type, &[byte]);
        if let Some(known) = self.known_bytes(domain, byte) {
            *known |= u64::from(is_allowed) << (byte % 64);
        }
        is_allowed
    }

    fn matches_any_spelling(&mut self, domain: Domain, data_type: u8, bytes: &[u8]) -> bool {
        if data_type == value::TIME {
            self.matches(domain, bytes) || time_texts(bytes).iter().any(|text| self.matches(domain, text.as_bytes()))
        } else {
            let is_narrow = |number: &i128| i64::try_from(*number).is_ok();
            let mut digits = itoa::Buffer::new();
            let text = match value::integer(data_type, bytes) {
                Some(number) if is_narrow(&number) => digits.format(number as i64),
                number => digits.format(number.unwrap_or_default() as u64),
            };
            self.matches(domain, text.as_bytes()) || self.matches(domain, bytes)
        }
    }

    /// If the steps run out, `value` matches: nothing was proven.
    fn matches(&mut self, domain: Domain, value: &[u8]) -> bool {
        let Some(matcher) = self.matchers.get_mut(domain.0) else { return true };
        self.steps = self.steps.saturating_add(value.len() as Steps * limits::MATCH_STEPS_PER_BYTE);
        matcher.automaton.matches(value, &mut self.steps).unwrap_or_else(|| {
            self.is_overrun |= !std::mem::replace(&mut matcher.has_given_up, true);
            true
        })
    }

    pub fn is_overrun(&self) -> bool {
        self.is_overrun
    }

    /// Whether, since the last call, a domain has for the first time left a value unchecked.
    pub fn take_overrun(&mut self) -> bool {
        std::mem::take(&mut self.is_overrun)
    }
}

/// The ways to spell a TIME, since the draft does not say which a domain describes.
fn time_texts(bytes: &[u8]) -> [String; 4] {
    let rfc3339 = value::Time::parse(bytes).map(value::Time::rfc3339).unwrap_or_default();
    let (local, zone) = rfc3339.split_at_checked(19).unwrap_or_default();
    let local = local.replace(['-', 'T', ':'], "");
    let zone = zone.replace(':', "");
    [format!("{local}{zone}"), format!("{local}Z{zone}"), local, rfc3339]
}

#[cfg(test)]
mod tests;

/// Whether a key value in a booking stands for itself alone.
pub fn is_literal(data_type: u8, bytes: &[u8]) -> bool {
    // A `!` with no term behind it is itself.
    let plain = bytes.strip_suffix(b"!").unwrap_or(bytes);
    data_type != value::STRING || !bytes.is_empty() && !plain.iter().any(|byte| br"\.*+?[](){}|^$!".contains(byte))
}

#[test]
fn a_final_exclamation_mark_negates_nothing() {
    assert_eq!([&b"not valid!"[..], b"!a", b"acme-.*"].map(|key| is_literal(value::STRING, key)), [true, false, false]);
}
