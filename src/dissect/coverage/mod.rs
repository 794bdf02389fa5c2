//! What the capture shows of one connection.
//!
//! Many rules rest on an absence: no ACK came, or no response. An absence proves nothing if the capture missed packets,
//! or if the network kept the message from its receiver. So each such rule first asks the connection's [`Coverage`]:
//!
//! - **Could a peer have sent something unseen?** The driver calls [`Coverage::miss`] for a gap, a late start or a
//!   direction that is not captured. Every message up to then may have had its answer in that hole, and no later one.
//! - **Did the message reach its receiver, and when?** The driver reports each peer's bytes with [`Coverage::send`],
//!   and the transport's ACKs of them with [`Coverage::acknowledge`]. A message is known by where it ends in its
//!   sender's bytes. A deadline runs from its arrival, which [`TransportAckLog`] remembers.
//! - **Was the network in the way?** Retransmissions and a closed window make a [`Stall`], which excuses silence.
//!
//! The proxy sees no transport ACKs, so there a message has arrived once it is forwarded.
//!
//! [`CaptureContinuity`] answers the same for the capture as a whole. A silent connection proves that time passed only
//! while other packets show that the capture was running.

mod continuity;
mod transport_acks;

pub(crate) use continuity::CaptureContinuity;

use crate::capture::{Stamp, Transport};
use crate::dissect::incidents::Blackout;
use crate::dissect::model::Peer;
use crate::util::pair::Pair;
use transport_acks::TransportAckLog;

/// By then every transport has sent again what was not acknowledged.
const RETRANSMISSION_NS: u64 = 3_000_000_000;

/// A message that waits for an ACK or a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sent {
    pub id: u64,
    pub at: Stamp,
    /// Where it ends in its sender's bytes.
    pub end: u64,
    pub code: u16,
    pub from: Peer,
    /// Its answer was reported as overdue.
    pub reported: bool,
}

/// A spell in which the transport made no progress with one peer's bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stall {
    pub begin: Stamp,
    pub end: Stamp,
    /// Zero if the receiver's window was closed instead.
    pub retransmissions: u32,
}

/// The bytes of one peer, on their way to the other.
#[derive(Debug, Default)]
struct Direction {
    /// Something may have been sent unseen after the messages below this ID.
    missed_below: Option<u64>,
    /// Nothing was heard since then.
    is_out_of_sight: bool,
    is_finished: bool,
    /// Bytes that were passed on, and those of them that the other transport acknowledged.
    sent: u64,
    received: u64,
    /// When the oldest byte without that acknowledgement was sent, or the last was acknowledged.
    waiting_since: Stamp,
    last_sent: Stamp,
    transport_acks: TransportAckLog,
    /// The packet that last acknowledged bytes which were sent only once, and since when they waited.
    unhindered_ack: Option<(u64, i64)>,
    outage: Option<Box<Stall>>,
    /// Since when the other peer has taken no more of its bytes.
    blocked_since: Option<Stamp>,
    /// How long the connection had been idle when `waiting_since` began. `None` if its packets before were not seen.
    idle_ns: Option<u64>,
    /// The smallest segment that was retransmitted in the outage.
    least_retransmitted: Option<u64>,
    /// When the peer last retransmitted, or probed in vain.
    tried_ns: Option<i64>,
}

impl Direction {
    fn is_unhindered(&self) -> bool {
        self.outage.is_none() && self.blocked_since.is_none()
    }
}

/// What was seen of both directions of a connection, and of its transport.
#[derive(Debug, Default)]
pub(crate) struct Coverage {
    directions: Pair<Direction>,
    /// Without the transport's ACKs, as in the proxy, what was forwarded counts as received.
    shows_transport: bool,
    /// Data acknowledges nothing, so a hole before an answer may show only after it.
    is_sctp: bool,
    /// The frame of the latest transport ACK, unless that packet turned out to carry data or a FIN too.
    latest_pure_ack: Option<u64>,
    /// An earlier packet did nothing but acknowledge. A recording by the proxy has no such packets.
    has_earlier_pure_ack: bool,
    /// The time of the connection's last packet.
    pub last_ns: i64,
    /// When either transport last retransmitted, or opened its window again.
    hindered_ns: Option<i64>,
}

impl Coverage {
    /// `is_pipelined` says that the exporter sends on while ACKs are due.
    pub fn new(is_capture: bool, transport: Transport, is_pipelined: bool) -> Self {
        let shows_transport = is_capture && transport != Transport::Udp;
        let is_sctp = transport == Transport::Sctp;
        let mut coverage = Self { shows_transport, is_sctp, ..Self::default() };
        coverage.directions[Peer::Exporter].transport_acks.is_pipelined = is_pipelined;
        coverage
    }

    /// The packets were made up by the proxy.
    pub fn hide_transport(&mut self) {
        self.shows_transport = false;
    }

    /// Whether the latest messages of `peer` may be missing, with nothing yet to show it.
    pub fn may_lag_behind(&self, peer: Peer) -> bool {
        self.is_sctp && self.has_missed(peer)
    }

    /// Whether anything from `peer` may be missing, the start of the connection included.
    pub fn has_missed(&self, peer: Peer) -> bool {
        self.directions[peer].missed_below.is_some()
    }

    /// Whether `peer` may have sent something unseen after the message with this ID.
    pub fn has_missed_since(&self, peer: Peer, message: u64) -> bool {
        self.directions[peer].missed_below.is_some_and(|below| message < below)
    }

    /// Whether an answer to `sent` may have been missed.
    pub fn may_hide_answer(&self, sent: &Sent) -> bool {
        self.has_missed_since(sent.from.other(), sent.id)
    }

    /// Whether something was missed, and `peer` has not been heard since.
    pub fn is_out_of_sight(&self, peer: Peer) -> bool {
        self.directions[peer].is_out_of_sight
    }

    /// Whether `peer` has closed its direction, and so will answer nothing more.
    pub fn is_finished(&self, peer: Peer) -> bool {
        self.directions[peer].is_finished
    }

    /// Whether the receiver's transport has acknowledged the message.
    pub fn was_received(&self, sent: &Sent) -> bool {
        !self.shows_transport || self.directions[sent.from].received >= sent.end
    }

    /// Whether the sender's transport has tried again since its last success.
    pub fn is_retransmitting(&self, peer: Peer) -> bool {
        self.directions[peer].outage.is_some()
    }

    /// By when the message had reached its peer, or was held up only by that peer's closed window.
    pub fn reached_ns(&self, sent: &Sent) -> Option<i64> {
        if !self.shows_transport {
            return Some(sent.at.time_ns);
        }
        Some(self.directions[sent.from].transport_acks.find(sent.end)?.time_ns.max(sent.at.time_ns))
    }

    /// How long the transport took to acknowledge the message, if it did so before the packet `answer`.
    pub fn transport_ns(&self, sent: &Sent, answer: Stamp) -> Option<u64> {
        let ack = self.directions[sent.from]
            .transport_acks
            .find(sent.end)
            .filter(|ack| ack.is_exact && ack.time_ns < answer.time_ns)?;
        Some(ack.time_ns.saturating_sub(sent.at.time_ns).max(0) as u64)
    }

    /// Nobody will ask about the messages that are complete so far.
    pub fn forget_transport_acks(&mut self) {
        self.directions.0.transport_acks.keep_latest();
        self.directions.1.transport_acks.keep_latest();
    }

    /// How many bytes `peer` has sent, and when the last of them.
    pub fn sent_by(&self, peer: Peer) -> (u64, Stamp) {
        (self.directions[peer].sent, self.directions[peer].last_sent)
    }

    /// `next_message` is the ID that the next message will get.
    pub fn miss(&mut self, peer: Peer, next_message: u64) {
        let direction = &mut self.directions[peer];
        direction.missed_below = Some(next_message);
        direction.is_out_of_sight = true;
    }

    pub fn hear(&mut self, peer: Peer) {
        self.directions[peer].is_out_of_sight = false;
    }

    pub fn finish(&mut self, peer: Peer, at: Stamp) {
        self.note_piggybacked_ack(peer, at);
        self.directions[peer].is_finished = true;
        // The proxy's recordings hold no packets that only acknowledge.
        for peer in Peer::BOTH.into_iter().filter(|_| !self.has_earlier_pure_ack && self.latest_pure_ack.is_none()) {
            let direction = &mut self.directions[peer];
            if direction.is_unhindered() {
                direction.transport_acks.add(direction.sent, direction.waiting_since.time_ns, false);
                direction.received = if at.since(direction.waiting_since) > RETRANSMISSION_NS {
                    direction.sent
                } else {
                    direction.received
                };
            }
        }
    }

    /// The packet `at` does more than acknowledge. That tells only that the bytes had arrived, and
    /// since they were not retransmitted, they did so at once.
    fn note_piggybacked_ack(&mut self, peer: Peer, at: Stamp) {
        self.latest_pure_ack.take_if(|frame| *frame == at.frame);
        let other = &mut self.directions[peer.other()];
        if let Some((_, due_ns)) = other.unhindered_ack.take().filter(|(frame, _)| *frame == at.frame) {
            other.transport_acks.backdate(due_ns);
        }
    }

    pub fn send(&mut self, peer: Peer, len: u64, at: Stamp) {
        self.last_ns = self.last_ns.max(at.time_ns);
        self.note_piggybacked_ack(peer, at);
        let Pair(exporter, collector) = &self.directions;
        let last_data = [exporter, collector]
            .into_iter()
            .filter(|direction| direction.sent > 0)
            .map(|direction| direction.last_sent.time_ns)
            .max();
        let direction = &mut self.directions[peer];
        if direction.sent == direction.received {
            direction.waiting_since = at;
            direction.idle_ns = last_data.map(|last_ns| at.time_ns.saturating_sub(last_ns).max(0) as u64);
        }
        direction.sent += len;
        direction.last_sent = at;
        if direction.blocked_since.is_some() {
            direction.transport_acks.add(direction.sent, at.time_ns, false);
        }
    }

    /// Returns the outage that this ends.
    pub fn acknowledge(&mut self, peer: Peer, outstanding: u64, at: Stamp) -> Option<Stall> {
        self.last_ns = self.last_ns.max(at.time_ns);
        let direction = &mut self.directions[peer];
        if direction.received + outstanding < direction.sent {
            self.has_earlier_pure_ack |= self.latest_pure_ack.replace(at.frame).is_some();
        }
        direction.unhindered_ack = direction.is_unhindered().then_some((at.frame, direction.waiting_since.time_ns));
        direction.received = direction.received.max(direction.sent.saturating_sub(outstanding));
        direction.waiting_since = at;
        direction.idle_ns = Some(0);
        direction.transport_acks.add(direction.received, at.time_ns, true);
        direction.outage.take().map(|outage| Stall { end: at, ..*outage })
    }

    /// Whether the network, or the other peer's window, may have kept `peer` from being heard.
    pub fn was_hindered_since(&self, peer: Peer, since: Stamp) -> bool {
        self.is_blocked(peer)
            || self.hindered_ns.is_some_and(|time_ns| time_ns.saturating_sub(since.time_ns) > RETRANSMISSION_NS as i64)
    }

    /// Whether the transport of `peer` was still trying in vain well after `since`, so that nothing newer could follow.
    pub fn was_stuck_after(&self, peer: Peer, since: Stamp) -> bool {
        self.directions[peer]
            .tried_ns
            .is_some_and(|tried_ns| tried_ns.saturating_sub(since.time_ns) > RETRANSMISSION_NS as i64)
    }

    /// Whether the transport of either peer is trying in vain.
    pub fn is_cut(&self) -> bool {
        let is_stuck = |direction: &Direction| {
            direction.outage.as_ref().is_some_and(|outage| outage.end.since(outage.begin) > RETRANSMISSION_NS)
                || direction.outage.is_none()
                    && direction.tried_ns > Some(direction.last_sent.time_ns.max(direction.waiting_since.time_ns))
        };
        is_stuck(&self.directions.0) || is_stuck(&self.directions.1)
    }

    /// The facts about the outage of `peer`'s bytes that is going on, if it is more than a lost packet.
    pub fn blackout(&self, peer: Peer) -> Option<(Blackout, Stall)> {
        let direction = &self.directions[peer];
        let outage = *direction
            .outage
            .as_deref()
            .filter(|outage| outage.retransmissions > 1 && outage.end.since(outage.begin) >= RETRANSMISSION_NS)?;
        let was_receiver_heard = self.directions[peer.other()].last_sent.since(outage.begin) > RETRANSMISSION_NS;
        Some((
            Blackout {
                sender: peer,
                idle_ns: direction.idle_ns,
                least_bytes: direction.least_retransmitted.unwrap_or(1),
                was_receiver_heard,
            },
            outage,
        ))
    }

    /// Keep-alive probes of `peer` have gone unanswered from `since` until `at`.
    pub fn probe_in_vain(&mut self, peer: Peer, since: Stamp, at: Stamp) -> Blackout {
        self.directions[peer].tried_ns = Some(at.time_ns);
        let last_data =
            Stamp { time_ns: self.directions.0.last_sent.time_ns.max(self.directions.1.last_sent.time_ns), ..since };
        Blackout { sender: peer, idle_ns: Some(since.since(last_data)), least_bytes: 0, was_receiver_heard: false }
    }

    /// When both peers were last heard.
    pub fn worked_ns(&self) -> i64 {
        self.directions.0.last_sent.time_ns.min(self.directions.1.last_sent.time_ns)
    }

    /// Since when the bytes of `peer` have not got through, if its transport is retransmitting them.
    pub fn unreached_since(&self, peer: Peer) -> Option<Stamp> {
        self.directions[peer].outage.as_ref().map(|outage| outage.begin)
    }

    pub fn retransmit(&mut self, peer: Peer, len: Option<u64>, at: Stamp) {
        self.hindered_ns = Some(at.time_ns);
        let direction = &mut self.directions[peer];
        direction.tried_ns = Some(at.time_ns);
        direction.least_retransmitted =
            direction.least_retransmitted.filter(|_| direction.outage.is_some()).into_iter().chain(len).min();
        let outage = direction
            .outage
            .get_or_insert_with(|| Box::new(Stall { begin: direction.waiting_since, end: at, retransmissions: 0 }));
        outage.end = at;
        outage.retransmissions = outage.retransmissions.saturating_add(1);
    }

    /// `receiver` closes or opens its window. Returns the stall that this ends.
    pub fn change_window(&mut self, receiver: Peer, is_closed: bool, at: Stamp) -> Option<Stall> {
        let direction = &mut self.directions[receiver.other()];
        if is_closed {
            direction.blocked_since.get_or_insert(at);
            direction.transport_acks.add(direction.sent, at.time_ns, false);
            return None;
        }
        self.hindered_ns = Some(at.time_ns);
        direction.blocked_since.take().map(|begin| Stall { begin, end: at, retransmissions: 0 })
    }

    /// Whether the other peer's window keeps `peer` from sending.
    pub fn is_blocked(&self, peer: Peer) -> bool {
        self.directions[peer].blocked_since.is_some()
    }

    /// The stalls of `peer`'s bytes that the end of the connection cuts short.
    pub fn open_stalls(&self, peer: Peer, end: Stamp) -> impl Iterator<Item = Stall> + use<> {
        let direction = &self.directions[peer];
        direction.outage.as_deref().copied().into_iter().chain(direction.blocked_since.map(|begin| Stall {
            begin,
            end,
            retransmissions: 0,
        }))
    }
}
