//! Faults on request: which message to drop or delay, when to cut, how to slice.

mod saboteur;

use std::num::{NonZeroU64, NonZeroUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub(super) use saboteur::{Action, Saboteur};

use crate::dissect::PROTOCOLS;
use crate::util::text::{parse_duration, suggest};

/// What a fault is aimed at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Aim {
    AnyAck,
    Type(&'static str),
    /// The ACK of a message of this type or, where ACKs are cumulative, the first that covers it.
    AckOf(&'static str),
}

/// All that a fault is aimed at, or the Nth of them on a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Target {
    aim: Aim,
    nth: Option<NonZeroU64>,
}

impl Target {
    /// Reads `ack`, `LIFDATA`, `ack:3` or `ack-of-LIFDATA:3`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (name, nth) = text.split_once(':').map_or((text, None), |(name, nth)| (name, Some(nth)));
        let names = || PROTOCOLS.iter().flat_map(|protocol| protocol.type_names());
        let known = |name: &str| {
            let unknown = || format!("`{name}` is neither `ack` nor a message type{}", suggest(name, names()));
            names().find(|known| known.eq_ignore_ascii_case(name)).ok_or_else(unknown)
        };
        let aim = match name.split_at_checked("ack-of-".len()) {
            Some((prefix, name)) if prefix.eq_ignore_ascii_case("ack-of-") => Aim::AckOf(known(name)?),
            _ if name.eq_ignore_ascii_case("ack") => Aim::AnyAck,
            _ => Aim::Type(known(name)?),
        };
        Ok(Self { aim, nth: nth.map(parse_count).transpose()? })
    }
}

fn parse_count(text: &str) -> Result<NonZeroU64, String> {
    text.parse().map_err(|_| format!("`{text}` is no count; the first is 1"))
}

/// One thing that the proxy does to its connections.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    Drop(Target),
    Delay(Target, Duration),
    /// After so many messages.
    Cut(NonZeroU64),
}

impl Fault {
    pub fn parse_delay(text: &str) -> Result<Self, String> {
        let (target, time) = text.split_once('=').ok_or("write it like `ack:3=12s` or `LIFDATA=50ms`")?;
        Ok(Self::Delay(Target::parse(target)?, Duration::from_nanos(parse_duration(time)?)))
    }
}

/// The faults that are switched on.
#[derive(Debug, Default)]
struct Plan {
    faults: Vec<Fault>,
    /// For each fault, whether it has struck.
    has_struck: Vec<bool>,
    /// Counts the switches, so that each connection knows when to count anew.
    version: u64,
}

/// The faults that the user asked for.
#[derive(Debug, Default)]
pub(crate) struct Faults {
    plan: Mutex<Plan>,
    pub slice: Option<NonZeroUsize>,
    /// A numbered fault strikes every connection. Otherwise it strikes once, so that a peer can recover.
    pub repeats: bool,
    /// Faults may be switched on later, so every connection must be followed from its start.
    pub is_live: bool,
}

impl Faults {
    pub fn new(faults: Vec<Fault>) -> Self {
        let plan = Plan { has_struck: vec![false; faults.len()], faults, version: 0 };
        Self { plan: plan.into(), ..Self::default() }
    }

    fn plan(&self) -> MutexGuard<'_, Plan> {
        self.plan.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn saboteur(&self) -> Option<Saboteur<'_>> {
        (self.is_live || self.slice.is_some() || !self.plan().faults.is_empty()).then(|| Saboteur::new(self))
    }

    /// Replaces all faults as a line such as `drop ack:3` says. Counts begin anew. Returns what now holds, in words.
    pub fn switch(&self, order: &str) -> Result<String, String> {
        let faults = match order.split_whitespace().collect::<Vec<_>>().as_slice() {
            [] | ["off"] => Vec::new(),
            ["drop", target] => vec![Fault::Drop(Target::parse(target)?)],
            ["delay", delay] => vec![Fault::parse_delay(delay)?],
            ["cut"] => vec![Fault::Cut(NonZeroU64::MIN)],
            ["cut", messages] => vec![Fault::Cut(parse_count(messages)?)],
            _ => return Err("write `drop ack-of-LIFDATA:1`, `delay ack=2s`, `cut` or `off`".to_owned()),
        };
        let words =
            if faults.is_empty() { "all faults are off".to_owned() } else { format!("fault on: {}", order.trim()) };
        let mut plan = self.plan();
        *plan = Plan { has_struck: vec![false; faults.len()], faults, version: plan.version + 1 };
        Ok(words)
    }
}
