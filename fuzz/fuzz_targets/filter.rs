//! The filter language.
#![no_main]

libfuzzer_sys::fuzz_target!(|source: &str| baseview::fuzzing::filter(source));
