//! Exit statuses, and words on standard error.

use std::io::{self, Write};

/// `check` found a violation, or a replayed peer departed from the capture.
pub const FOUND: u8 = 1;

/// Bad usage, or input that is no readable capture.
pub const FAILED: u8 = 2;

/// The proxy could not write all of its recording.
pub const RECORDING_FAILED: u8 = 3;

pub const INTERRUPTED: u8 = 130;

/// Writes a line to standard error, whether or not anyone is there to read it.
pub fn warn(text: impl std::fmt::Display) {
    _ = writeln!(io::stderr(), "baseview: {text}");
}
