//! Finds associations by verification tag, since their packets may take several paths.

use std::net::SocketAddr;

use foldhash::HashMap;
use slab::Slab;

use super::association::{Association, PATIENCE_NS};
use super::packet::{Chunk, Init, Packet, Route};
use crate::capture::sequencer::EventSink;
use crate::capture::stream::deadlines::Deadlines;
use crate::capture::{NoteKind, Side, Stamp};
use crate::limits;
use crate::util::pair::Pair;

/// Associations whose start was missed, and that are looked through for a packet's other direction.
const UNPAIRED: usize = 1024;

/// An INIT, or an INIT ACK with it. Only the next packet shows which of several answers was taken.
#[derive(Clone)]
struct Offer {
    stream: u64,
    endpoints: Pair<SocketAddr>,
    first: Stamp,
    /// The initiator's tag is known from the INIT ACK's header even where its INIT was missed.
    tags: Pair<u32>,
    inits: Pair<Option<Init>>,
}

/// The packets of a direction whose handshake was missed, until the other direction is found.
struct Unpaired {
    slot: usize,
    packets: Vec<(Side, Pair<SocketAddr>, Stamp, Vec<u8>)>,
}

/// All SCTP associations that are being followed.
#[derive(Default)]
pub struct Table {
    associations: Slab<Box<Association>>,
    routes: HashMap<Route, Vec<(usize, Side)>>,
    offers: HashMap<Route, Offer>,
    unpaired: Vec<Unpaired>,
    deadlines: Deadlines,
    cost: usize,
}

impl Table {
    /// Returns the stream that the packet belongs to, or zero.
    pub fn add(&mut self, packet: &Packet<'_>, events: &mut EventSink<'_, '_>) -> u64 {
        let route = packet.route();
        let found = match packet.chunks().next() {
            Some(Chunk::Init(init)) => return self.add_init(packet, init, events),
            Some(Chunk::InitAck(init)) => return self.add_init_ack(packet, init, events),
            Some(Chunk::Abort(true)) => {
                let reflected = Packet { ends: Pair(packet.ends.1, packet.ends.0), ..*packet };
                self.find(&reflected).map(|(slot, side)| (slot, side.other()))
            }
            Some(Chunk::CookieEcho) if self.offers.contains_key(&route) => self.accept(packet, events),
            _ => self
                .find(packet)
                .or_else(|| self.accept(packet, events))
                .or_else(|| self.open_midstream(packet, events)),
        };
        let Some((slot, from)) = found else { return 0 };
        let stream = self.associations.get(slot).map_or(0, |association| association.stream);
        match self.unpaired.iter().position(|unpaired| unpaired.slot == slot) {
            Some(index) => self.hold(index, from, packet, events),
            None => self.change(slot, events, |association, events| association.add(from, packet, events)),
        }
        stream
    }

    /// Generators reuse tags, so among several an address decides.
    fn find(&self, packet: &Packet<'_>) -> Option<(usize, Side)> {
        let known = |(slot, from): &&(usize, Side)| {
            let knows = |side: Side, end: SocketAddr| {
                self.associations.get(*slot).is_some_and(|association| association.addresses[side].contains(&end.ip()))
            };
            u8::from(knows(*from, packet.ends.0)) + u8::from(knows(from.other(), packet.ends.1))
        };
        self.routes.get(&packet.route())?.iter().max_by_key(known).copied()
    }

    fn remember(&mut self, route: Route, offer: Offer) {
        if self.offers.len() >= limits::CONNECTIONS {
            self.offers.clear();
        }
        self.offers.insert(route, offer);
    }

    fn add_init(&mut self, packet: &Packet<'_>, init: Init, events: &mut EventSink<'_, '_>) -> u64 {
        let reply = (packet.ends.1.port(), packet.ends.0.port(), init.tag);
        if let Some(earlier) = self.offers.get(&reply).filter(|earlier| earlier.endpoints == packet.ends) {
            return earlier.stream;
        }
        let stream = events.new_stream();
        self.remember(
            reply,
            Offer {
                stream,
                endpoints: packet.ends,
                first: packet.at,
                tags: Pair(init.tag, 0),
                inits: Pair(Some(init), None),
            },
        );
        stream
    }

    fn add_init_ack(&mut self, packet: &Packet<'_>, init: Init, events: &mut EventSink<'_, '_>) -> u64 {
        let endpoints = Pair(packet.ends.1, packet.ends.0);
        let tags = Pair(packet.tag, init.tag);
        let onward = (endpoints.0.port(), endpoints.1.port(), init.tag);
        // A copy of the answer that was taken.
        if let Some(association) = self
            .find(&Packet { ends: endpoints, tag: init.tag, ..*packet })
            .and_then(|(slot, _)| self.associations.get(slot))
            && !association.is_closed
            && association.addresses.0.contains(&endpoints.0.ip())
            && association.addresses.1.contains(&endpoints.1.ip())
        {
            return association.stream;
        }
        let asked = self.offers.get(&packet.route()).cloned();
        let asked = asked.unwrap_or_else(|| Offer {
            stream: events.new_stream(),
            endpoints,
            first: packet.at,
            tags,
            inits: Pair::default(),
        });
        let offer = Offer { tags, inits: Pair(asked.inits.0, Some(init)), ..asked };
        let stream = offer.stream;
        self.remember(packet.route(), offer.clone());
        self.remember(onward, offer);
        stream
    }

    /// Opens the association whose offer the packet takes up.
    fn accept(&mut self, packet: &Packet<'_>, events: &mut EventSink<'_, '_>) -> Option<(usize, Side)> {
        let Offer { stream, endpoints, first, tags, inits } =
            self.offers.get(&packet.route()).filter(|offer| offer.inits.1.is_some())?.clone();
        let routes =
            Pair((endpoints.0.port(), endpoints.1.port(), tags.1), (endpoints.1.port(), endpoints.0.port(), tags.0));
        // Once one answer is taken, the INIT's number is spent.
        let is_spent = self.offers.remove(&routes.1).is_none();
        self.offers.remove(&routes.0);
        let mut association = Association::new(if is_spent { events.new_stream() } else { stream }, endpoints, first);
        association.has_handshake = true;
        for side in Side::BOTH {
            let Some(init) = &inits[side] else { continue };
            association.directions[side].position(init.tsn);
            init.addresses.iter().for_each(|address| association.add_address(side, *address, events));
        }
        if packet.chunks().any(|chunk| matches!(chunk, Chunk::CookieEcho | Chunk::Data(_))) {
            self.close_restarted(&association, events);
        }
        let slot = self.insert(association, events);
        for side in Side::BOTH {
            self.bind(slot, side, routes[side]);
        }
        Some((slot, if packet.route() == routes.0 { Side::Initiator } else { Side::Responder }))
    }

    /// Endpoints have one association at a time, so a new one is a restart (section 5.2.4).
    fn close_restarted(&mut self, new: &Association, events: &mut EventSink<'_, '_>) {
        let restarter = |old: &Association| {
            Side::BOTH.into_iter().find(|side| {
                let is_same = |old_side: Side, side: Side| {
                    old.endpoints[old_side].port() == new.endpoints[side].port()
                        && new.addresses[side].iter().any(|address| old.addresses[old_side].contains(address))
                };
                !old.is_closed && is_same(*side, Side::Initiator) && is_same(side.other(), Side::Responder)
            })
        };
        let restarted: Vec<_> =
            self.associations.iter().filter_map(|(slot, old)| Some((slot, restarter(old)?))).collect();
        for (slot, side) in restarted {
            self.replay(slot, events);
            self.change(slot, events, |old, events| {
                old.abort.get_or_insert((side, new.first));
                old.close(events);
            });
        }
    }

    fn insert(&mut self, association: Association, events: &mut EventSink<'_, '_>) -> usize {
        if self.associations.len() >= limits::ASSOCIATIONS {
            let mut ranked: Vec<_> =
                self.associations.iter().map(|(slot, old)| (!old.is_closed, old.last.frame, slot)).collect();
            ranked.sort_unstable();
            ranked.truncate(limits::ASSOCIATIONS / 4);
            if ranked.last().is_some_and(|(is_open, ..)| *is_open) {
                let text = format!(
                    "the limit of {} SCTP associations was reached; the quietest were dropped",
                    limits::ASSOCIATIONS
                );
                events.note(association.first, NoteKind::ConnectionLimit, &text);
            }
            for (.., slot) in ranked {
                self.replay(slot, events);
                self.change(slot, events, Association::close);
                self.remove(slot, events);
            }
        }
        self.associations.insert(Box::new(association))
    }

    fn remove(&mut self, slot: usize, events: &mut EventSink<'_, '_>) -> Option<Box<Association>> {
        let mut association = self.associations.try_remove(slot)?;
        self.deadlines.set(slot, &mut association.deadline, None);
        events.wait(association.stream, &mut association.waits_since, None);
        for route in [association.routes.0, association.routes.1].into_iter().flatten() {
            self.routes.entry(route).and_modify(|bound| bound.retain(|(other, _)| *other != slot));
            self.routes.get(&route).is_some_and(Vec::is_empty).then(|| self.routes.remove(&route));
        }
        Some(association)
    }

    fn bind(&mut self, slot: usize, side: Side, route: Route) {
        if let Some(association) = self.associations.get_mut(slot) {
            association.routes[side] = Some(route);
            self.routes.entry(route).or_default().push((slot, side));
        }
    }

    /// The association with one direction only to which a packet between `ends` is the other.
    fn partner(&self, ends: Pair<SocketAddr>) -> Option<usize> {
        let is_partner = |association: &Association| {
            let is_end = |side: Side, end: SocketAddr| {
                association.endpoints[side].port() == end.port() && association.addresses[side].contains(&end.ip())
            };
            association.routes.1.is_none()
                && !association.is_closed
                && is_end(Side::Responder, ends.0)
                && is_end(Side::Initiator, ends.1)
        };
        self.associations.iter().find(|(_, association)| is_partner(association)).map(|(slot, _)| slot)
    }

    fn open_midstream(&mut self, packet: &Packet<'_>, events: &mut EventSink<'_, '_>) -> Option<(usize, Side)> {
        packet.chunks().find(|chunk| matches!(chunk, Chunk::Data(_) | Chunk::Sack(..)))?;
        if let Some(slot) = self.partner(packet.ends) {
            self.bind(slot, Side::Responder, packet.route());
            self.replay(slot, events);
            return Some((slot, Side::Responder));
        }
        if let Some(oldest) = self.unpaired.first().filter(|_| self.unpaired.len() >= UNPAIRED) {
            self.replay(oldest.slot, events);
        }
        let association = Association::new(events.new_stream(), packet.ends, packet.at);
        let slot = self.insert(association, events);
        self.bind(slot, Side::Initiator, packet.route());
        self.unpaired.push(Unpaired { slot, packets: Vec::new() });
        let association = self.associations.get_mut(slot)?;
        self.deadlines.set(slot, &mut association.deadline, Some(packet.at.time_ns.saturating_add(PATIENCE_NS)));
        events.wait(association.stream, &mut association.waits_since, Some(packet.at.frame));
        Some((slot, Side::Initiator))
    }

    /// Keeps a packet of an unpaired direction. Its path may show which the other direction is.
    fn hold(&mut self, index: usize, from: Side, packet: &Packet<'_>, events: &mut EventSink<'_, '_>) {
        let Some(unpaired) = self.unpaired.get_mut(index) else { return };
        let slot = unpaired.slot;
        unpaired.packets.push((from, packet.ends, packet.at, packet.body.to_vec()));
        self.cost += size_of::<Packet<'_>>() + packet.body.len();
        let Some(association) = self.associations.get_mut(slot) else { return };
        association.add_address(from, packet.ends.0.ip(), events);
        association.add_address(from.other(), packet.ends.1.ip(), events);
        if let Some(partner) = self.partner(packet.ends).filter(|partner| *partner != slot && from == Side::Initiator)
            && let Some(joined) = self.remove(slot, events)
        {
            let packets = self
                .unpaired
                .remove(index)
                .packets
                .into_iter()
                .map(|(from, ends, at, body)| (from.other(), ends, at, body));
            match self.unpaired.iter_mut().find(|unpaired| unpaired.slot == partner) {
                Some(other) => other.packets.extend(packets),
                None => self.unpaired.push(Unpaired { slot: partner, packets: packets.collect() }),
            }
            events.merged(joined.stream, self.associations.get(partner).map_or(0, |partner| partner.stream));
            self.bind(partner, Side::Responder, packet.route());
            self.replay(partner, events);
        } else if self.cost > limits::HELD_BYTES_TOTAL {
            self.replay(slot, events);
        }
    }

    /// Ends an association's wait for its other direction, if it has one.
    fn replay(&mut self, slot: usize, events: &mut EventSink<'_, '_>) {
        let Some(index) = self.unpaired.iter().position(|unpaired| unpaired.slot == slot) else { return };
        let mut packets = self.unpaired.remove(index).packets;
        packets.sort_by_key(|(_, _, at, _)| at.frame);
        self.cost -= packets.iter().map(|(.., body)| size_of::<Packet<'_>>() + body.len()).sum::<usize>();
        self.change(slot, events, |association, events| {
            association.directions.1.is_seen |= association.routes.1.is_some();
            for (from, ends, at, body) in packets {
                association.first = if at.frame < association.first.frame { at } else { association.first };
                association.add(from, &Packet { ends, tag: 0, body: &body, at }, events);
            }
        });
    }

    /// Lets `apply` change an open association, then delivers what is ready and times what is not.
    fn change(
        &mut self,
        slot: usize,
        events: &mut EventSink<'_, '_>,
        apply: impl FnOnce(&mut Association, &mut EventSink<'_, '_>),
    ) {
        let Some(association) = self.associations.get_mut(slot).filter(|association| !association.is_closed) else {
            return;
        };
        self.cost -= association.cost();
        apply(association, events);
        association.release(i64::MIN, events);
        let exceeds = |association: &Association| {
            association.cost() > limits::HELD_BYTES.min(limits::HELD_BYTES_TOTAL.saturating_sub(self.cost))
        };
        if exceeds(association) {
            association.give_up(false);
            association.release(i64::MAX, events);
        }
        if exceeds(association) {
            let text = format!(
                "SCTP chunks that wait reached their limit of {} bytes; the holes became gaps",
                limits::HELD_BYTES
            );
            events.note(association.last, NoteKind::OutOfOrderLimit, &text);
            association.abandon(events);
        }
        if association.directions.0.is_finished && association.directions.1.is_finished {
            association.close(events);
        }
        self.cost += association.cost();
        let since = association.waiting_since();
        self.deadlines.set(
            slot,
            &mut association.deadline,
            since.map(|since| since.time_ns.saturating_add(PATIENCE_NS)),
        );
        events.wait(association.stream, &mut association.waits_since, since.map(|since| since.frame));
    }

    pub fn is_due(&self, now: Stamp) -> bool {
        self.deadlines.is_due(now)
    }

    /// Stops waiting for packets that are overdue at `now`.
    pub fn advance(&mut self, now: Stamp, events: &mut EventSink<'_, '_>) {
        while let Some(slot) = self.deadlines.pop_due(now) {
            self.associations.get_mut(slot).and_then(|association| association.deadline.take());
            self.replay(slot, events);
            self.change(slot, events, |association, events| {
                let due_ns = now.time_ns.saturating_sub(PATIENCE_NS);
                association.give_up(false);
                association.release(due_ns, events);
                if association.abort.is_some_and(|(_, at)| at.time_ns <= due_ns) {
                    association.close(events);
                }
            });
        }
    }

    pub fn close_all(&mut self, events: &mut EventSink<'_, '_>) {
        let mut open: Vec<_> = self.associations.iter().map(|(slot, association)| (association.stream, slot)).collect();
        open.sort_unstable();
        for (_, slot) in open {
            self.replay(slot, events);
            self.change(slot, events, Association::close);
            self.remove(slot, events);
        }
    }
}
