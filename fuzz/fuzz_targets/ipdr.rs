//! The IPDR/SP dissector.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| baseview_fuzz::conversation("ipdr-sp", input));
