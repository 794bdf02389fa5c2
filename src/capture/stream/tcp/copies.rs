//! Notices that two connections are one, seen before and after a router, a translator or a
//! firewall, or from two capture points.
//!
//! Equal data alone proves nothing, since exporters of one make say the same. So a copy must also
//! have kept something that the sender's stack chose at random.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use super::connection::Handle;
use super::segment::{Key, Placement, Segment};
use crate::capture::Side;
use crate::util::bytes::head;

/// So much of a payload is compared. Offload may cut the rest differently in the copy.
const COMPARED_BYTES: usize = 64;
/// How far a copy may trail its original: with one number in common, and with both.
const LAG_NS: u64 = 2_000_000_000;
const LONG_LAG_NS: u64 = 60_000_000_000;
/// How long a host takes to forward a packet.
const FORWARDING_NS: u64 = 500_000;
/// Numbers below this are those that traffic generators and anonymisers begin with.
const RANDOM_FROM: u32 = 1 << 20;
const SLOTS: usize = 4096;
/// The segments of a merged connection that are kept to compare with their copies.
const WITNESSES: usize = 32;

/// A data segment, with its numbers as its connection counts them.
#[derive(Clone, Copy, Debug, Default)]
pub struct SegmentDigest {
    pub connection: Handle,
    pub is_from_initiator: bool,
    pub seq: u32,
    pub ack: u32,
    fingerprint: u64,
    /// The source and destination port.
    ports: u32,
    ip_id: u16,
    timestamps: u64,
    time_ns: i64,
}

impl SegmentDigest {
    /// `None` for a segment without data or without an ACK.
    pub fn of(segment: &Segment<'_>, placement: Placement, connection: Handle) -> Option<Self> {
        let compared = Some(head(segment.bytes, COMPARED_BYTES)).filter(|bytes| !bytes.is_empty())?;
        Some(Self {
            connection,
            is_from_initiator: placement.from == Side::Initiator,
            seq: placement.seq,
            ack: placement.ack?,
            fingerprint: foldhash::fast::FixedState::default().hash_one(compared),
            ports: u32::from(segment.header.source_port()) << 16 | u32::from(segment.header.destination_port()),
            ip_id: segment.ip_id,
            timestamps: segment.timestamps(),
            time_ns: segment.at.time_ns,
        })
    }

    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    /// Routers and translators keep the IP identification and the TCP timestamps. With neither kept, it is another packet.
    pub fn is_other_packet(&self, other: &Self) -> bool {
        let has_same_stamp = self.timestamps == other.timestamps && self.timestamps != 0;
        self.ip_id != other.ip_id && self.ip_id != 0 && other.ip_id != 0 && !has_same_stamp
    }

    fn slot(&self) -> usize {
        self.fingerprint as usize % SLOTS
    }

    fn tag(&self) -> u8 {
        (self.fingerprint >> 56) as u8
    }

    pub fn from(&self) -> Side {
        if self.is_from_initiator { Side::Initiator } else { Side::Responder }
    }

    fn is_original_of(&self, copy: &Self, len: u64, is_rival: impl FnOnce(Handle) -> bool) -> bool {
        if self.fingerprint != copy.fingerprint || self.connection == copy.connection || self.connection.stream == 0 {
            return false;
        }
        let lag = self.time_ns.abs_diff(copy.time_ns);
        let is_kept = |a: u32, b: u32| a == b && a >= RANDOM_FROM;
        let seq = is_kept(self.seq, copy.seq);
        let ack = is_kept(self.ack, copy.ack);
        let has_stamp = self.timestamps == copy.timestamps && self.timestamps as u32 != 0;
        let has_id = len >= 8 && self.ip_id == copy.ip_id && self.ip_id > 0xff;
        let is_forwarded =
            (self.seq, self.ack) == (copy.seq, copy.ack) && self.ports == copy.ports && lag < FORWARDING_NS;
        lag < LONG_LAG_NS && seq && ack
            || lag < LAG_NS
                && (seq
                    || ack
                    || has_stamp
                    || has_id && self.ports == copy.ports
                    || len >= 8 && (is_forwarded || self.ports == copy.ports && is_rival(self.connection)))
    }
}

/// The latest segment for each slot. One that is overwritten only leaves it to the next.
pub struct SegmentDigests {
    slots: Box<[SegmentDigest]>,
    /// A little of each fingerprint. These stay in a cache, and the slots do not.
    tags: Box<[u8]>,
}

impl Default for SegmentDigests {
    fn default() -> Self {
        Self { slots: vec![SegmentDigest::default(); SLOTS].into(), tags: vec![0; SLOTS].into() }
    }
}

impl SegmentDigests {
    /// The same segment of `len` bytes on another connection. `is_rival` tells whether a connection is open between the
    /// same endpoints.
    pub fn original(
        &self,
        copy: &SegmentDigest,
        len: u64,
        is_rival: impl FnOnce(Handle) -> bool,
    ) -> Option<SegmentDigest> {
        self.tags.get(copy.slot()).filter(|tag| **tag == copy.tag())?;
        self.slots.get(copy.slot()).filter(|earlier| earlier.is_original_of(copy, len, is_rival)).copied()
    }

    pub fn remember(&mut self, digest: SegmentDigest) {
        if let Some((slot, tag)) = self.slots.get_mut(digest.slot()).zip(self.tags.get_mut(digest.slot())) {
            *slot = digest;
            *tag = digest.tag();
        }
    }
}

/// Remembers recent segments, to find the same ones between other endpoints.
#[derive(Default)]
pub struct Copies {
    pub latest: SegmentDigests,
    /// Those of connections that have only begun, which busy ones must not push out.
    earliest: SegmentDigests,
}

impl Copies {
    /// Remembers a segment, and returns its original if it has one.
    pub fn add(
        &mut self,
        digest: SegmentDigest,
        len: u64,
        is_new: bool,
        is_rival: impl Fn(Handle) -> bool,
    ) -> Option<SegmentDigest> {
        let swap = |sightings: &mut SegmentDigests| {
            let original = sightings.original(&digest, len, &is_rival);
            sightings.remember(digest);
            original
        };
        let latest = swap(&mut self.latest);
        let earliest = is_new.then(|| swap(&mut self.earliest)).flatten();
        latest.or(earliest)
    }
}

/// A data segment of a merged connection.
#[derive(Debug)]
struct Witness {
    key: Key,
    place: (Side, u32, usize),
    hash: u64,
}

/// The latest segments of a merged connection.
#[derive(Debug, Default)]
pub struct Witnesses(VecDeque<Witness>);

impl Witnesses {
    /// Remembers a segment. Returns the other endpoints if they have had other bytes in its very place.
    pub fn contradict(&mut self, segment: &Segment<'_>, placement: Placement) -> Option<Key> {
        let place = (placement.from, placement.seq, segment.bytes.len());
        let hash = foldhash::fast::FixedState::default().hash_one(segment.bytes);
        // A keep-alive probe may carry one byte of any value.
        let is_other = |witness: &&Witness| {
            witness.place == place && witness.key != segment.key && witness.hash != hash && place.2 > 1
        };
        let other = self.0.iter().find(is_other).map(|witness| witness.key);
        self.0.truncate(WITNESSES);
        self.0.push_front(Witness { key: segment.key, place, hash });
        other
    }
}
