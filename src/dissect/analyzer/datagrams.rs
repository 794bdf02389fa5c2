//! UDP exchanges, which are recognised by each datagram.

use std::net::SocketAddr;

use super::Router;
use super::probe::{Opening, Recognition};
use crate::capture::{Side, Stamp, StreamEventKind, Transport};
use crate::dissect::Peer;
use crate::dissect::dissector::Pdu;
use crate::dissect::protocols::PROTOCOLS;
use crate::dissect::reporter::Sink;
use crate::limits;
use crate::util::pair::Pair;

impl Router {
    pub(super) fn datagram(
        &mut self,
        endpoints: Pair<SocketAddr>,
        bytes: &[u8],
        is_whole: bool,
        at: Stamp,
        sink: &mut Sink<'_>,
    ) {
        let Pair(source, destination) = endpoints;
        let key = (source.min(destination), source.max(destination));
        let spoken = (!self.exchanges.is_empty())
            .then(|| self.exchanges.get(&key))
            .flatten()
            .map(|known| known.driver.dissector);
        let known_peers = spoken.is_some();
        let mut senders =
            PROTOCOLS.iter().enumerate().filter(|(index, _)| spoken.is_none_or(|spoken| spoken == *index));
        let Some((protocol, from)) = senders
            .find_map(|(index, protocol)| Some((index, (protocol.framing.datagram_sender)(bytes, known_peers)?)))
        else {
            self.other_traffic.add(Transport::Udp, source.port().min(destination.port()), bytes.len() as u64, at);
            return;
        };
        if !known_peers {
            if self.exchanges.len() >= limits::CONNECTIONS / 10 {
                self.close_exchanges(sink);
            }
            let exporter = if from == Peer::Exporter { Side::Initiator } else { Side::Responder };
            let opening = Opening { transport: Transport::Udp, endpoints, handshake: true, at };
            let known = self.shared.open(
                0,
                &opening,
                Recognition { protocol, exporter, dialler: from, roles_guessed: false },
                sink,
            );
            self.exchanges.extend(known.map(|known| (key, known)));
        }
        if let Some(known) = self.exchanges.get_mut(&key) {
            self.shared.with_driver(known, sink, |_, dissector, reporter| {
                dissector.message(Pdu { from, at, bytes, is_whole }, reporter);
            });
        }
    }

    pub(super) fn close_exchanges(&mut self, sink: &mut Sink<'_>) {
        let mut open: Vec<_> = self.exchanges.drain().map(|(_, known)| known).collect();
        open.sort_by_key(|known| known.driver.connection.id);
        for known in &mut open {
            self.shared.feed(known, StreamEventKind::Close, self.now, sink);
        }
    }
}
