//! The settings file.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &[u8]| baseview::fuzzing::settings(text));
