//! Undoes what lies between the two peers, so that the analysis sees each link once, and in the clear.

mod envelopes;
mod relays;
pub(crate) mod tls;

use envelopes::Envelopes;
use relays::Relays;
use tls::KeyLog;

use crate::capture::{StreamEvent, StreamEventKind, StreamSink};

/// Stream events go through the envelopes first, since a relay may add or remove either kind.
pub(crate) struct Path {
    envelopes: Envelopes,
    relays: Relays,
}

impl Path {
    pub fn new(key_log: KeyLog) -> Self {
        Self { envelopes: Envelopes::new(key_log), relays: Relays::default() }
    }

    /// Whether the event may go straight to the analysis.
    pub fn is_direct(&self, event: &StreamEvent<'_>) -> bool {
        !matches!(event.kind, StreamEventKind::Open { .. } | StreamEventKind::Secrets(_))
            && !self.envelopes.follows(event.stream)
            && !self.relays.follows(event.stream)
    }

    pub fn feed(&mut self, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) {
        self.envelopes.feed(event, &mut |event| self.relays.feed(event, sink));
    }

    /// Whether a note has told of TLS that could not be decrypted.
    pub fn has_undecrypted(&self) -> bool {
        self.envelopes.has_undecrypted()
    }
}
