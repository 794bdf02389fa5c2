//! TCP and SCTP reassembly.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| baseview_fuzz::reassembly(input));
