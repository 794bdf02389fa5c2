//! PROXY headers and key logs.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| baseview::fuzzing::headers(bytes));
