//! Scripts synthetic traffic, for the tests, the samples and the benchmarks. It shares no code
//! with the decoders.
#![allow(dead_code, unused_imports, reason = "each user needs a part of it")]

pub mod base;
pub mod base1;
pub mod crane;
pub mod field;
pub mod hostile;
pub mod load;
pub mod samis;
pub mod samples;
pub mod terminal;
mod trace;

pub use trace::{A, B, Packet, Random, Trace, ethernet, ipv4, pcap, read_pcap, tcp};

/// Joins byte slices of any kind.
macro_rules! bytes {
    ($($part:expr),* $(,)?) => { [$(&$part[..]),*].concat::<u8>() };
}
pub(crate) use bytes;

/// `message` with other bytes at `offset`.
pub fn patched(mut message: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    message[offset..offset + bytes.len()].copy_from_slice(bytes);
    message
}
