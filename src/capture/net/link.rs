//! LINKTYPE numbers.

pub(crate) const ETHERNET: u32 = 1;
pub(crate) const RAW: u32 = 101;
pub(crate) const IPNET: u32 = 226;
/// Marks a snoop link type that has no LINKTYPE number.
pub(crate) const SNOOP_BASE: u32 = 0x1_0000;

/// libpcap's DLT numbers differ by system for a few types, which files must not.
pub(crate) fn from_dlt(dlt: u32) -> u32 {
    match dlt {
        11 => 100,
        12 if cfg!(target_os = "openbsd") => 108,
        12 | 14 => RAW,
        19 => 106,
        _ => dlt,
    }
}
