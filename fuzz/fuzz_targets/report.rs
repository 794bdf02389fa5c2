//! A report that is opened again.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| baseview::fuzzing::report(input));
