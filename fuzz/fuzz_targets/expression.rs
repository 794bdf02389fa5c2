//! Regular BASE expressions: a domain, a zero byte, and a value.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (domain, value) = input.split_at(input.iter().position(|byte| *byte == 0).unwrap_or(input.len()));
    baseview::fuzzing::expression(domain, value.get(1..).unwrap_or_default());
});
