//! The file readers, and all behind them.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| baseview_fuzz::read(file.to_vec()));
