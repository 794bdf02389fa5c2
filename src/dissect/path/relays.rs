//! Finds the two legs of a TCP relay, and lets only the first through.
//!
//! A second leg begins with bytes that its sender has just received on the first. It is held back for as long as it
//! goes on agreeing, and shows meanwhile what the relay has failed to pass on.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;

use crate::capture::{
    GapCause, NoteKind, OwnedStreamEventKind, Side, Stamp, StreamEvent, StreamEventKind, StreamSink, Transport,
};
use crate::limits;
use crate::util::bytes::{head, tail};
use crate::util::pair::Pair;
use crate::util::text::count;

/// A stream is a candidate for this long, and for so many segments. A relay dials its upstream well within both.
const YOUTH_NS: u64 = 10_000_000_000;
const YOUNG_SEGMENTS: u8 = 8;
/// Less than a message's header says nothing about where it came from.
const SIGNATURE_LEN: usize = 8;
/// A first message of this length names its sender. Later, only one that is longer than an ACK is unique.
const TELLING_FIRST_LEN: usize = 16;
const TELLING_LEN: usize = 24;
/// The candidates that are kept for one signature.
const NAMESAKES: usize = 64;
/// A relay that holds bytes for longer than this is not just slow to be scheduled.
const STALL_NS: u64 = 1_000_000_000;

/// So many segments in a row differ only if the legs do.
const MISMATCHES: u8 = 16;

type Signature = [u8; SIGNATURE_LEN];

/// A young stream, which may turn out to be either leg.
struct Candidate {
    opened: Stamp,
    endpoints: Pair<SocketAddr>,
    handshake: bool,
    /// The initiator according to a PROXY header.
    announced: Option<SocketAddr>,
    segments: u8,
    /// All that each side has sent.
    sent: Pair<Vec<u8>>,
}

/// Where a candidate has had a segment with some signature.
#[derive(Clone, Copy)]
struct Sighting {
    stream: u64,
    from: Side,
    offset: usize,
    at: Stamp,
}

/// One direction through the relay.
struct Passage {
    /// Taken in, and not yet passed on.
    pending: VecDeque<u8>,
    /// When the relay last had nothing pending, or passed something on.
    progress: Stamp,
    /// No hole has hidden which bytes are due next.
    is_aligned: bool,
    has_agreed: bool,
    /// The segments in a row that the relay has sent without having been seen to get them.
    mismatches: u8,
}

/// Both legs. Each pair has the first leg's value first.
struct Legs {
    streams: Pair<u64>,
    /// The relay's side on each leg.
    relay: Pair<Side>,
    relay_address: IpAddr,
    /// What the peer on each leg sends.
    passages: Pair<Passage>,
    has_peer_ended: Pair<bool>,
    is_open: Pair<bool>,
    /// The second leg's peer takes no data, which is no fault of the relay's.
    is_window_closed: bool,
    is_blame_settled: bool,
    /// The second leg's `Open`, and its events since, while they are few.
    opening: (Stamp, StreamEventKind<'static>),
    held: Option<Vec<(Stamp, OwnedStreamEventKind)>>,
    held_cost: usize,
}

/// Indexes the pairs of [`Legs`].
const FIRST: Side = Side::Initiator;
const SECOND: Side = Side::Responder;

/// The young streams, and the legs that have been paired.
#[derive(Default)]
pub struct Relays {
    candidates: HashMap<u64, Candidate>,
    /// The candidates in the order in which they opened.
    ages: VecDeque<(Stamp, u64)>,
    sightings: HashMap<Signature, VecDeque<Sighting>>,
    /// By the first leg's stream.
    legs: HashMap<u64, Legs>,
    /// The first leg of each stream that is a leg.
    first_legs: HashMap<u64, u64>,
    cost: usize,
}

impl Relays {
    pub fn follows(&self, stream: u64) -> bool {
        !self.candidates.is_empty() && self.candidates.contains_key(&stream)
            || !self.first_legs.is_empty() && self.first_legs.contains_key(&stream)
    }

    pub fn feed(&mut self, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) {
        while let Some(&(_, stream)) = self
            .ages
            .front()
            .filter(|(opened, _)| event.at.since(*opened) > YOUTH_NS || self.ages.len() > limits::CONNECTIONS)
        {
            self.ages.pop_front();
            self.forget(stream);
        }
        match event.kind {
            StreamEventKind::Open { transport: Transport::Tcp, initiator, responder, handshake } => {
                self.open(event, Pair(initiator, responder), handshake);
            }
            StreamEventKind::Data { from, bytes } => self.observe(event, from, bytes, sink),
            StreamEventKind::Gap { cause: GapCause::LateStart, .. } => {}
            StreamEventKind::Gap { .. } | StreamEventKind::Close => _ = self.forget(event.stream),
            _ => {}
        }
        match self.first_legs.get(&event.stream).and_then(|first| self.legs.remove(first)) {
            Some(legs) => self.follow(legs, event, sink),
            None => sink(event),
        }
    }

    fn open(&mut self, event: StreamEvent<'_>, endpoints: Pair<SocketAddr>, handshake: bool) {
        if let Some(candidate) = self.candidates.get_mut(&event.stream) {
            candidate.announced = Some(endpoints.0);
        } else {
            self.candidates.insert(
                event.stream,
                Candidate {
                    opened: event.at,
                    endpoints,
                    handshake,
                    announced: None,
                    segments: 0,
                    sent: Pair::default(),
                },
            );
            self.ages.push_back((event.at, event.stream));
        }
    }

    fn forget(&mut self, stream: u64) -> Option<Candidate> {
        let candidate = self.candidates.remove(&stream)?;
        self.cost -= candidate.sent.0.len() + candidate.sent.1.len();
        if self.sightings.len() > 2 * usize::from(YOUNG_SEGMENTS) * self.candidates.len() {
            self.sightings
                .retain(|_, sightings| sightings.iter().any(|sighting| self.candidates.contains_key(&sighting.stream)));
        }
        Some(candidate)
    }

    /// Pairs a candidate at its first segment, or else remembers the segment.
    fn observe(&mut self, event: StreamEvent<'_>, from: Side, bytes: &[u8], sink: &mut StreamSink<'_>) {
        let Some(candidate) = self.candidates.get(&event.stream) else { return };
        if let Some(origin) = (candidate.segments == 0).then(|| self.origin(candidate, from, bytes, event.at)).flatten()
        {
            return self.pair(origin, event, from, sink).unwrap_or(());
        }
        let has_room = self.cost + bytes.len() <= limits::RELAY_BYTES / 2;
        let Some(candidate) =
            self.candidates.get_mut(&event.stream).filter(|candidate| candidate.segments < YOUNG_SEGMENTS && has_room)
        else {
            self.forget(event.stream);
            return;
        };
        if let Some(signature) = bytes.first_chunk() {
            let sightings = self.sightings.entry(*signature).or_default();
            sightings.truncate(NAMESAKES);
            sightings.push_front(Sighting {
                stream: event.stream,
                from,
                offset: candidate.sent[from].len(),
                at: event.at,
            });
        }
        candidate.segments += 1;
        candidate.sent[from].extend_from_slice(bytes);
        self.cost += bytes.len();
    }

    /// Where the sender of a stream's first bytes has received them, at the earliest.
    fn origin(&self, second: &Candidate, from: Side, bytes: &[u8], at: Stamp) -> Option<Sighting> {
        let is_origin = |sighting: &&Sighting| {
            let Some(first) = self.candidates.get(&sighting.stream) else { return false };
            let receiver = first.endpoints[sighting.from.other()];
            let is_same_host = second.announced.map_or(receiver.ip() == second.endpoints[from].ip(), |source| {
                source == first.announced.unwrap_or(first.endpoints.0)
            });
            // A relay may listen on a virtual address and dial from another. Then the bytes alone must be telling.
            let shares_no_host = receiver.ip() != second.endpoints[from.other()].ip()
                && first.endpoints[sighting.from].ip() != second.endpoints[from].ip();
            let is_telling = bytes.len() >= if second.handshake { TELLING_FIRST_LEN } else { TELLING_LEN }
                && at.since(sighting.at) < STALL_NS;
            let is_relay = is_same_host || second.announced.is_none() && shares_no_host && is_telling;
            // On one host, many exporters may say the same to one collector, and one listener the same to many.
            let leads_on =
                receiver != second.endpoints[from.other()] && first.endpoints[sighting.from] != second.endpoints[from];
            let is_start = !second.handshake || sighting.offset == 0;
            is_relay && leads_on && is_start && tail(&first.sent[sighting.from], sighting.offset).starts_with(bytes)
        };
        self.sightings.get(bytes.first_chunk()?)?.iter().rfind(is_origin).copied()
    }

    fn pair(&mut self, origin: Sighting, event: StreamEvent<'_>, from: Side, sink: &mut StreamSink<'_>) -> Option<()> {
        let first = self.forget(origin.stream)?;
        let second = self.forget(event.stream)?;
        let passage = |pending: &[u8], is_aligned| Passage {
            pending: pending.to_vec().into(),
            progress: event.at,
            is_aligned,
            has_agreed: false,
            mismatches: 0,
        };
        let initiator = second.announced.unwrap_or(second.endpoints.0);
        let opening = StreamEventKind::Open {
            transport: Transport::Tcp,
            initiator,
            responder: second.endpoints.1,
            handshake: second.handshake,
        };
        let legs = Legs {
            streams: Pair(origin.stream, event.stream),
            relay: Pair(origin.from.other(), from),
            relay_address: first.endpoints[origin.from.other()].ip(),
            passages: Pair(
                passage(tail(&first.sent[origin.from], origin.offset), true),
                passage(&[], second.handshake),
            ),
            has_peer_ended: Pair(false, false),
            is_open: Pair(true, true),
            is_window_closed: false,
            is_blame_settled: false,
            opening: (second.opened, opening),
            held: Some(Vec::new()),
            held_cost: 0,
        };
        let text = "a relay passes this connection on; the capture has both legs, and counts the first";
        legs.note(NoteKind::RelayLegs, text, event.at, sink);
        self.cost += legs.cost();
        self.first_legs.extend([(origin.stream, origin.stream), (event.stream, origin.stream)]);
        self.legs.insert(origin.stream, legs);
        Some(())
    }

    fn follow(&mut self, mut legs: Legs, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) {
        self.cost -= legs.cost();
        let agrees = legs.feed(event, self.cost > limits::RELAY_BYTES, sink);
        if agrees && (legs.is_open.0 || legs.is_open.1) {
            self.cost += legs.cost();
            self.legs.insert(legs.streams.0, legs);
            return;
        }
        self.first_legs.remove(&legs.streams.0);
        self.first_legs.remove(&legs.streams.1);
        if !agrees {
            legs.release(event, sink);
        }
    }
}

impl Passage {
    fn take_in(&mut self, bytes: &[u8], at: Stamp) {
        if self.pending.is_empty() {
            self.progress = at;
        }
        self.pending.extend(bytes);
    }

    /// Returns whether the bytes are among those that were taken in.
    fn pass_on(&mut self, bytes: &[u8], at: Stamp) -> bool {
        let pending = self.pending.make_contiguous();
        let place = match (self.is_aligned, bytes.len()) {
            (true, _) => pending.starts_with(bytes).then_some(0),
            (false, SIGNATURE_LEN..) => {
                memchr::memmem::find(head(pending, limits::RELAY_HELD_BYTES + bytes.len()), bytes)
            }
            (false, _) => (pending == bytes).then_some(0),
        };
        self.is_aligned = place.is_some();
        let Some(place) = place else {
            self.mismatches += u8::from(bytes.len() >= SIGNATURE_LEN);
            self.pending.drain(..self.pending.len().saturating_sub(limits::RELAY_HELD_BYTES));
            return false;
        };
        self.pending.drain(..place + bytes.len());
        self.progress = at;
        self.mismatches = 0;
        self.has_agreed = true;
        true
    }

    fn lose_place(&mut self) {
        self.pending = VecDeque::new();
        self.is_aligned = false;
        self.mismatches = 0;
    }

    fn withheld(&self) -> usize {
        if self.is_aligned { self.pending.len() } else { 0 }
    }
}

impl Legs {
    fn cost(&self) -> usize {
        self.held_cost + self.passages.0.pending.len() + self.passages.1.pending.len()
    }

    fn note(&self, kind: NoteKind, text: &str, at: Stamp, sink: &mut StreamSink<'_>) {
        let detail = self.relay_address.to_string();
        sink(StreamEvent {
            stream: self.streams.0,
            at,
            kind: StreamEventKind::Note { kind: kind.name(), text, detail: Some(&detail) },
        });
    }

    /// Returns whether the legs still agree. If they do not, the event has not been passed on.
    fn feed(&mut self, event: StreamEvent<'_>, is_full: bool, sink: &mut StreamSink<'_>) -> bool {
        let leg = if event.stream == self.streams.0 { FIRST } else { SECOND };
        let passage_of = |from: Side| if from == self.relay[leg] { leg.other() } else { leg };
        match event.kind {
            StreamEventKind::Data { from, .. } if is_full => self.passages[passage_of(from)].lose_place(),
            StreamEventKind::Data { from, bytes } if passage_of(from) == leg => {
                self.passages[leg].take_in(bytes, event.at);
            }
            StreamEventKind::Data { bytes, .. } => {
                let passage = &mut self.passages[leg.other()];
                // Unless it is the first answer, a mismatch may be a packet that the capture dropped on the other leg.
                let is_first_answer = passage.is_aligned && !passage.has_agreed;
                let is_last_chance = self.held.is_some() && self.held_cost + bytes.len() > limits::RELAY_HELD_BYTES;
                if !passage.pass_on(bytes, event.at)
                    && (is_first_answer || is_last_chance || passage.mismatches >= MISMATCHES)
                {
                    return false;
                }
            }
            StreamEventKind::Close if self.passages.0.mismatches + self.passages.1.mismatches > 1 => return false,
            StreamEventKind::Gap { from, .. } => self.passages[passage_of(from)].lose_place(),
            StreamEventKind::Window { of, is_closed } if leg == SECOND && of != self.relay.1 => {
                self.is_window_closed = is_closed;
            }
            StreamEventKind::Shutdown { from, .. } => {
                let is_relay = from == self.relay[leg];
                if leg == FIRST {
                    self.settle_blame(is_relay, event.at, sink);
                }
                self.has_peer_ended[leg] |= !is_relay;
            }
            StreamEventKind::Close => {
                self.is_open[leg] = false;
                if leg == FIRST {
                    self.settle_blame(false, event.at, sink);
                }
            }
            _ => {}
        }
        if leg == FIRST || event.kind == StreamEventKind::Close {
            sink(event);
        }
        if leg == SECOND {
            self.hold(event, is_full);
        }
        true
    }

    fn hold(&mut self, event: StreamEvent<'_>, is_full: bool) {
        if let Some(held) = &mut self.held {
            let kind = OwnedStreamEventKind::new(event.kind);
            self.held_cost += kind.cost();
            held.push((event.at, kind));
        }
        if is_full || self.held_cost > limits::RELAY_HELD_BYTES {
            self.held = None;
            self.held_cost = 0;
        }
    }

    /// As the first leg ends, tells the analysis what the relay has to answer for.
    fn settle_blame(&mut self, is_ended_by_relay: bool, at: Stamp, sink: &mut StreamSink<'_>) {
        if std::mem::replace(&mut self.is_blame_settled, true) || self.has_peer_ended.1 {
            return;
        }
        let is_withheld = |passage: &&Passage| is_ended_by_relay || at.since(passage.progress) > STALL_NS;
        let onward =
            Some(&self.passages.0).filter(is_withheld).filter(|_| !self.is_window_closed).map_or(0, Passage::withheld);
        let back = Some(&self.passages.1).filter(is_withheld).map_or(0, Passage::withheld);
        // Records that only the second leg has shown must be counted all the same.
        if back >= SIGNATURE_LEN {
            let bytes = head(self.passages.1.pending.make_contiguous(), back);
            sink(StreamEvent { stream: self.streams.0, at, kind: StreamEventKind::Data { from: self.relay.0, bytes } });
        }
        if onward + back > 0 {
            let text = format!(
                "the relay took in {} and never passed them on, so it is to blame for what they held",
                count((onward + back) as u64, "byte")
            );
            self.note(NoteKind::RelayLoss, &text, at, sink);
        } else if is_ended_by_relay {
            self.note(NoteKind::RelayClosed, "the relay ended the connection, and neither peer had", at, sink);
        }
    }

    /// The legs differ, so the second is a connection of its own, from its start if that is still held.
    fn release(self, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) {
        self.note(
            NoteKind::RelayLegs,
            "what seemed a relay's second leg has other bytes, so it counts as a connection of its own",
            event.at,
            sink,
        );
        let mut replay = |at, kind: StreamEventKind<'_>| sink(StreamEvent { stream: self.streams.1, at, kind });
        let (opened, StreamEventKind::Open { transport, initiator, responder, handshake }) = self.opening else {
            return;
        };
        if self.held.is_some() || self.is_open.1 {
            let at = if self.held.is_some() { opened } else { event.at };
            let handshake = handshake && self.held.is_some();
            replay(at, StreamEventKind::Open { transport, initiator, responder, handshake });
            for from in Side::BOTH.into_iter().filter(|_| !handshake) {
                replay(at, StreamEventKind::Gap { from, len: None, cause: GapCause::LateStart });
            }
            self.held.iter().flatten().for_each(|(at, kind)| replay(*at, kind.get()));
        }
        sink(event);
    }
}
