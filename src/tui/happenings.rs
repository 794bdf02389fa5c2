//! What happens to a connection between its messages.

use crate::capture::{Consequence, NoteKind, Stamp, Transport};
use crate::dissect::{Closure, Connection, Note, Peer};

/// A row of the list and the diagram that is no message.
#[derive(Clone, Debug)]
pub struct Happening {
    pub at: Stamp,
    pub connection: u32,
    /// Who did it, if a peer did.
    pub by: Option<Peer>,
    pub label: &'static str,
    pub text: String,
    /// It is no part of a link's ordinary life.
    pub is_trouble: bool,
}

impl Happening {
    pub fn opening(connection: &Connection) -> Option<Self> {
        let [(_, exporter), (_, collector)] = connection.peers();
        let (from, to) =
            if connection.dialler == Peer::Exporter { (exporter, collector) } else { (collector, exporter) };
        let text = format!("{from} dialled {to}");
        (connection.has_handshake && connection.transport != Transport::Udp).then_some(Self {
            at: connection.first,
            connection: connection.id,
            by: Some(connection.dialler),
            label: "open",
            text,
            is_trouble: false,
        })
    }

    pub fn ending(connection: &Connection) -> Option<Self> {
        let (by, label) = match connection.closure? {
            Closure::ClosedBy(peer) => (Some(peer), "close"),
            Closure::ResetBy(peer) => (Some(peer), "reset"),
            Closure::ByProxy => (None, "cut"),
        };
        Some(Self {
            at: connection.ended?,
            connection: connection.id,
            by,
            label,
            text: connection.ending(),
            is_trouble: label != "close",
        })
    }

    pub fn of_note(note: &Note) -> Option<Self> {
        let label = match note.known_kind()? {
            NoteKind::DialFailed => "no dial",
            NoteKind::ProxyInjected => "fault",
            NoteKind::Outage => "outage",
            kind if kind.consequence() == Consequence::Gap => "gap",
            _ => return None,
        };
        Some(Self {
            at: note.at,
            connection: note.connection?,
            by: None,
            label,
            text: note.text.clone(),
            is_trouble: true,
        })
    }

    /// An opening comes before a message in the same packet, and all else after it.
    pub fn order(&self) -> (u64, bool) {
        (self.at.frame, self.label != "open")
    }
}
