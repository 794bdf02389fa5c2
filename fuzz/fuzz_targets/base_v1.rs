//! The BASE version 1 dissector.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| baseview_fuzz::conversation("base-v1", input));
