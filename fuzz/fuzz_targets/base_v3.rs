//! The BASE version 3 dissector.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| baseview_fuzz::conversation("base-v3", input));
