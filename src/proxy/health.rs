//! How the proxy is doing, as any thread can read it at any time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

/// The proxy's counters, for the metrics and the viewer.
#[derive(Debug, Default)]
pub(crate) struct Health {
    pub open_connections: Arc<AtomicUsize>,
    pub accepted: AtomicU64,
    /// Connections that could not be relayed, or that the network or TLS ended.
    pub failed: AtomicU64,
    /// Forwarded, but not analysed.
    pub skipped_bytes: AtomicU64,
    pub has_recording: bool,
    pub is_recording_failing: AtomicBool,
    pub recording_failures: AtomicU64,
    /// Forwarded, but not recorded.
    pub unrecorded_bytes: AtomicU64,
}
