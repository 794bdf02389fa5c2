//! The files that `reconcile` reads.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| baseview::fuzzing::stored(bytes));
