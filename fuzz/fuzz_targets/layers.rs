//! Link layers, tunnels and IP fragments.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| baseview_fuzz::layers(input));
