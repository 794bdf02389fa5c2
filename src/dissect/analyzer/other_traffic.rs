//! Counts the traffic that speaks no known protocol, to say what a capture holds instead.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::Probe;
use crate::capture::{NoteKind, Stamp, Transport};
use crate::dissect::description::Descriptions;
use crate::dissect::reporter::{ReporterState, Sink};
use crate::util::text::count;

#[derive(Default)]
struct Traffic {
    bytes: u64,
    is_tls: bool,
    first: Stamp,
}

/// The amount of unrecognised traffic, by kind.
#[derive(Default)]
pub(crate) struct OtherTraffic {
    /// By transport and the port that is probably the listening one.
    ports: HashMap<(Transport, u16), Traffic>,
    cut_at: Option<Stamp>,
}

impl OtherTraffic {
    pub fn add(&mut self, transport: Transport, port: u16, bytes: u64, at: Stamp) {
        self.ports.entry((transport, port)).or_insert(Traffic { first: at, ..Traffic::default() }).bytes += bytes;
    }

    pub fn add_stream(&mut self, probe: &Probe) {
        let opening = &probe.opening;
        let a = opening.endpoints.0.port();
        let b = opening.endpoints.1.port();
        let port = if opening.handshake { b } else { a.min(b) };
        self.add(opening.transport, port, probe.bytes, opening.at);
        self.ports.entry((opening.transport, port)).or_default().is_tls |= probe.is_tls;
        if probe.is_cut {
            self.cut_at.get_or_insert(opening.at);
        }
    }

    pub fn report(
        &self,
        protocols: Descriptions,
        found_any: bool,
        end: Stamp,
        state: &mut ReporterState,
        sink: &mut Sink<'_>,
    ) {
        let mut note = |kind, at, text: String| state.note(kind, None, at, || (text, None), sink);
        let mut ports: Vec<_> = self.ports.iter().collect();
        ports.sort_by_key(|((transport, port), traffic)| (Reverse(traffic.bytes), *port, transport.name()));
        for (rank, ((transport, port), traffic)) in ports.iter().enumerate() {
            let is_assigned =
                *transport == Transport::Tcp && protocols.iter().any(|protocol| protocol.port == Some(*port));
            if traffic.is_tls && (is_assigned || !found_any && rank < 5) {
                let text = format!(
                    "port {port} carries TLS, which needs its handshake in the capture and its secrets in `--keylog`; `baseview proxy --tls-cert` needs neither"
                );
                note(NoteKind::Tls, traffic.first, text);
            } else if is_assigned && traffic.bytes > 0 {
                let text = format!(
                    "{} on port {port} were not recognised; `-d {port},PROTOCOL` forces a protocol",
                    count(traffic.bytes, "byte")
                );
                note(NoteKind::Unrecognised, traffic.first, text);
            }
        }
        if found_any {
            return;
        }
        if let Some(at) = self.cut_at {
            note(
                NoteKind::Snaplen,
                at,
                "the snaplen cut packets short, which can hide a protocol; capture with `-s 0`".to_owned(),
            );
        }
        let describe = |((transport, port), traffic): &(&(Transport, u16), &Traffic)| {
            format!(
                "{}/{port} ({}{})",
                transport.name(),
                count(traffic.bytes, "byte"),
                if traffic.is_tls { ", TLS" } else { "" }
            )
        };
        let busiest: Vec<_> = ports.iter().take(5).map(describe).collect();
        let holds = if busiest.is_empty() {
            "no TCP, SCTP or UDP payload at all".to_owned()
        } else {
            format!("the busiest ports are {}", busiest.join(", "))
        };
        note(NoteKind::Unrecognised, end, format!("no BASE or CRANE was found, nor IPDR/SP; {holds}"));
    }
}
