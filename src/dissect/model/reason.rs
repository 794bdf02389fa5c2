//! Why a record was lost, or why its fate is unknown.

use super::{AckModel, Closure, DeliveryStatus, Peer, Protocol, RecordFate};
use crate::util::text::duration;

/// How a connection that left records undelivered has ended. Times are in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ConnectionOutcome {
    pub closure: Option<Closure>,
    /// When it ended, or until when it was watched.
    pub end_ns: i64,
    /// From when on the exporter's bytes were retransmitted in vain.
    pub unreached_ns: Option<i64>,
    /// When the capture last missed something of it.
    pub last_gap_ns: Option<i64>,
}

impl DeliveryStatus {
    /// `sent_ns` is the time of one transmission, and `outcome` that of its connection, once that has ended.
    /// `None` for a record that was delivered.
    pub fn reason(self, protocol: &Protocol, sent_ns: i64, outcome: Option<&ConnectionOutcome>) -> Option<String> {
        let exporter = protocol.peers[Peer::Exporter];
        let collector = protocol.peers[Peer::Collector];
        let after = |outcome: &ConnectionOutcome| duration(outcome.end_ns.saturating_sub(sent_ns).max(0) as u64);
        let ended = |outcome: &ConnectionOutcome| {
            Some(match outcome.closure? {
                Closure::ResetBy(peer) => {
                    format!("the {} reset the connection {} after it was sent", protocol.peers[peer], after(outcome))
                }
                Closure::ClosedBy(peer) => {
                    format!("the {} closed the connection {} after it was sent", protocol.peers[peer], after(outcome))
                }
                Closure::ByProxy => format!("the proxy ended the connection {} after it was sent", after(outcome)),
            })
        };
        let unanswered = if protocol.ack_model == AckModel::TransportOnly {
            format!("it was called off, or never reached the {collector}")
        } else {
            format!("the {collector} never acknowledged it")
        };
        let here = match outcome {
            Some(outcome) if outcome.unreached_ns.is_some_and(|unreached_ns| unreached_ns <= sent_ns) => {
                format!("it never reached the {collector}, although TCP kept retransmitting it")
            }
            Some(outcome) if outcome.end_ns.saturating_sub(sent_ns) as u64 > protocol.default_timeout_ns => {
                ended(outcome).map_or(unanswered.clone(), |ended| format!("{unanswered}, {ended}"))
            }
            _ => outcome.and_then(ended).unwrap_or(unanswered),
        };
        Some(match (self.fate, outcome) {
            (RecordFate::Delivered, _) => return None,
            (RecordFate::Lost, _) if self.transmissions > 1 => {
                format!("{here}, and none of its {} transmissions fared better", self.transmissions)
            }
            (RecordFate::Lost, _) => format!("{here}, and the {exporter} did not send it again"),
            (RecordFate::Unknown, Some(outcome)) if outcome.last_gap_ns >= Some(sent_ns) => {
                "the capture has a gap where its acknowledgement may be".to_owned()
            }
            (RecordFate::Unknown, Some(outcome @ ConnectionOutcome { closure: None, .. })) => format!(
                "the capture shows only {} after it was sent, and its acknowledgement may have come later",
                after(outcome)
            ),
            (RecordFate::Unknown, Some(_)) => {
                format!("{here}, but the capture may have missed its acknowledgement or a further transmission")
            }
            (RecordFate::Unknown, None) => "no acknowledgement of it has been seen so far".to_owned(),
        })
    }
}
