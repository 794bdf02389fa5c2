//! Plausible usage. It is a function of its arguments, so a record that is sent again is the same.

use crate::util::bytes::fnv1a;

/// What a customer's line carries in one second, at 0.4 to 8 Mbit/s. Each customer has a level of their own.
pub fn octets(customer: &str, second: i64) -> u64 {
    let hash = fnv1a(customer.as_bytes());
    let level = 50_000 + hash % 450_000;
    level + fnv1a(&(hash ^ second as u64).to_le_bytes()) % level
}

/// The time of day, in seconds since 1970.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}
