//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, and no files left behind.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(5429), failure_persistence: None, ..Config::default() }
}

#[allow(dead_code, clippy::pedantic, reason = "the suite uses the rest")]
#[path = "../tests/kit/terminal.rs"]
pub(crate) mod terminal;
