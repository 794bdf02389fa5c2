//! Tapes, `dd` and preallocation leave zeros behind a file, which are no damage.

use std::io::{self, BufRead};

pub(super) fn leading_zeros(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| **byte == 0).count()
}

/// Returns whether anything follows them.
pub(super) fn skip_zeros(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        let bytes = input.fill_buf()?;
        match leading_zeros(bytes) {
            0 => return Ok(!bytes.is_empty()),
            zeros => input.consume(zeros),
        }
    }
}
