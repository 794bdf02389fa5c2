//! What a message says that changes its agent's state.

use crate::dissect::protocols::base::wire::expression::Domain;
use std::ops::Range;

/// What a booking applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Booking {
    pub policy: Option<u16>,
    pub service: u16,
    /// A hash of its key values, if the registration tells which they are.
    pub keys: Option<u64>,
    /// All those values are literal, so that its records must repeat them.
    pub is_literal: bool,
    /// Its one key as an expression, which the keys of its records must match.
    pub pattern: Option<Domain>,
    pub settings: Settings,
    /// It names a load parameter.
    pub has_load: bool,
    /// The engine was blamed for it, and the agent is not for repeating it.
    pub is_faulty: bool,
}

/// The configurable parameters of a booking, as hashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub ids: u64,
    pub values: u64,
}

/// What a message says that its dissector must act on.
#[derive(Debug, Default)]
pub struct Content {
    pub number: Option<u32>,
    /// The Peer Type ID and the Peer Version.
    pub peer_type: Option<(u16, u16)>,
    /// What the agent calls itself.
    pub name: Vec<u8>,
    pub bookings: Vec<Booking>,
    /// Version 1: per service and parameter, the load type that a policy asks for.
    pub load_choices: Vec<((u16, u16), u16)>,
    /// It adds a policy, and names none of the load parameters of its service.
    pub lacks_load: bool,
    /// Every element was read.
    pub is_complete: bool,
}

/// A complete record within its message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordPlace {
    pub range: Range<usize>,
    /// Its period has no length.
    pub is_instant: bool,
    /// A number that grows with the end of its period.
    pub time: u64,
}
