//! What a message says that changes its agent's state.

/// What a booking applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Booking {
    pub policy: Option<u16>,
    pub service: u16,
    /// A hash of its key values, if the registration tells which they are.
    pub keys: Option<u64>,
}

/// What a message says that its dissector must act on.
#[derive(Debug, Default)]
pub struct Content {
    pub number: Option<u32>,
    pub bookings: Vec<Booking>,
    /// Version 1: per service and parameter, the load type that a policy asks for.
    pub load_choices: Vec<((u16, u16), u16)>,
    /// Every element was read.
    pub is_complete: bool,
}
