//! Captures with TLS and its secrets, PROXY headers, and the legs of relays.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| baseview_fuzz::read(file.to_vec()));
