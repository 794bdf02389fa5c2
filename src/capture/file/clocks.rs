//! Sets the clocks of files from several capture points by the packets that they share.
//!
//! A packet passes one point and then the other, and its answer passes them in the opposite order. So the two
//! directions differ from the true offset by the same transit time, with opposite signs, as in NTP.

use std::collections::{BTreeMap, HashSet};
use std::hash::BuildHasher;

use etherparse::TcpHeaderSlice;

use super::reader::Reader;
use crate::capture::net::plain_tcp;
use crate::capture::packet::{Item, Packet};
use crate::util::bytes::{head, tail};
use crate::util::text::duration;

/// A file's first packets show an overlap however short, and a sample of the rest shows the drift.
const FIRST_PACKETS: usize = 256;
const SAMPLED_PACKETS: usize = 4096;
const COMPARED_BYTES: usize = 32;
/// In each direction.
const LEAST_SHARED: usize = 2;
/// Over a shorter time, the jitter of the path would pass for drift.
const LEAST_DRIFT_SPAN_NS: i64 = 5_000_000_000;
/// No working clock drifts by more than a thousandth.
const GREATEST_DRIFT: f64 = 1e-3;
/// Below this, two files have one clock and one place.
const NEGLIGIBLE_NS: u64 = 20_000;

/// How one file's clock differs from another's.
#[derive(Clone, Copy, Debug)]
pub struct Correction {
    /// The lead at `since_ns`, a time by the file's own clock.
    lead_ns: i64,
    since_ns: i64,
    drift: f64,
    /// The time that a packet takes from one capture point to the other.
    transit_ns: u64,
}

/// When a file has a packet, and which way it went. It is `None` for a packet that the file has twice.
type Passing = Option<(i64, bool)>;

/// Some packets of one file, by their digest. Every file picks the lowest digests, and so the same packets.
#[derive(Default)]
pub struct Sample(BTreeMap<u64, Passing>);

/// What a TCP segment with data keeps on its way, even through NAT, and whether it goes to the lower port.
fn digest(packet: &Packet<'_>) -> Option<(u64, bool)> {
    let segment = plain_tcp(packet)?.payload.bytes;
    let header = TcpHeaderSlice::from_slice(segment).ok()?;
    let data = Some(head(tail(segment, header.slice().len()), COMPARED_BYTES)).filter(|data| !data.is_empty())?;
    let listening_port = header.source_port().min(header.destination_port());
    let kept = (header.sequence_number(), header.acknowledgment_number(), listening_port, data);
    Some((foldhash::quality::FixedState::default().hash_one(kept), header.destination_port() == listening_port))
}

fn visit(mut reader: Reader, mut visitor: impl FnMut(u64, (i64, bool)) -> bool) {
    loop {
        match reader.next() {
            Item::Packet(packet)
                if digest(&packet)
                    .is_some_and(|(digest, is_inbound)| !visitor(digest, (packet.time_ns, is_inbound))) =>
            {
                return;
            }
            Item::End => return,
            _ => {}
        }
    }
}

pub fn first_digests(reader: Reader) -> HashSet<u64> {
    let mut digests = HashSet::new();
    visit(reader, |digest, _| {
        digests.insert(digest);
        digests.len() < FIRST_PACKETS
    });
    digests
}

impl Sample {
    /// It also has those of `wanted` that are in the file.
    pub fn of(reader: Reader, wanted: &HashSet<u64>) -> Self {
        let mut lowest = BTreeMap::<u64, Passing>::new();
        let mut found = BTreeMap::new();
        let mut threshold = u64::MAX;
        visit(reader, |digest, passing| {
            let chosen =
                if wanted.contains(&digest) { Some(&mut found) } else { (digest < threshold).then_some(&mut lowest) };
            if let Some(chosen) = chosen {
                chosen.entry(digest).and_modify(|earlier| *earlier = None).or_insert(Some(passing));
            }
            if lowest.len() > SAMPLED_PACKETS {
                threshold = lowest.pop_last().map_or(threshold, |(digest, _)| digest);
            }
            true
        });
        lowest.append(&mut found);
        Self(lowest)
    }

    /// The time of each shared packet of one direction in this file, and its lead over that in the other. In time order.
    fn leads(&self, reference: &Self, correction: Option<Correction>, is_inbound: bool) -> Vec<(i64, i64)> {
        let lead = |(digest, passing): (&u64, &Passing)| {
            let (time_ns, _) = passing.filter(|(_, way)| *way == is_inbound)?;
            let (reference_ns, _) = (*reference.0.get(digest)?)?;
            Some((
                time_ns,
                time_ns.saturating_sub(correction.map_or(reference_ns, |correction| correction.apply(reference_ns))),
            ))
        };
        let mut leads: Vec<_> = self.0.iter().filter_map(lead).collect();
        leads.sort_unstable();
        leads
    }

    /// `None` if the files share too few packets. The reference may have a correction of its own.
    pub fn compare(&self, reference: &Self, correction: Option<Correction>) -> Option<Correction> {
        let ways = [true, false].map(|is_inbound| self.leads(reference, correction, is_inbound));
        if ways.iter().any(|leads| leads.len() < LEAST_SHARED) {
            return None;
        }
        let [inbound, _] = &ways;
        let since_ns = inbound.first()?.0;
        let level = Correction { lead_ns: 0, since_ns, drift: drift(inbound).unwrap_or(0.0), transit_ns: 0 };
        let [one, other] = ways.map(|leads| {
            median(leads.iter().map(|(time_ns, lead_ns)| lead_ns.saturating_sub(level.lead_at(*time_ns))))
        });
        Some(Correction { lead_ns: one?.midpoint(other?), transit_ns: one?.abs_diff(other?) / 2, ..level })
    }
}

fn median(numbers: impl Iterator<Item = i64>) -> Option<i64> {
    let mut numbers: Vec<_> = numbers.collect();
    numbers.sort_unstable();
    numbers.get(numbers.len() / 2).copied()
}

/// The median slope between each lead and the one half the list later, which a few delayed packets cannot move.
fn drift(leads: &[(i64, i64)]) -> Option<f64> {
    const PARTS_PER_BILLION: f64 = 1e9;
    leads.last()?.0.checked_sub(leads.first()?.0).filter(|span_ns| *span_ns >= LEAST_DRIFT_SPAN_NS)?;
    let pairs = leads.iter().zip(leads.iter().skip(leads.len() / 2)).filter(|(early, late)| late.0 > early.0);
    let slope = |(early, late): (&(i64, i64), &(i64, i64))| {
        late.1.saturating_sub(early.1) as f64 / late.0.saturating_sub(early.0) as f64
    };
    let drift = median(pairs.map(|pair| (slope(pair) * PARTS_PER_BILLION) as i64))? as f64 / PARTS_PER_BILLION;
    (drift.abs() <= GREATEST_DRIFT).then_some(drift)
}

impl Correction {
    fn lead_at(&self, time_ns: i64) -> i64 {
        self.lead_ns.saturating_add((time_ns.saturating_sub(self.since_ns) as f64 * self.drift) as i64)
    }

    pub fn apply(&self, time_ns: i64) -> i64 {
        time_ns.saturating_sub(self.lead_at(time_ns))
    }

    pub fn is_negligible(&self) -> bool {
        self.lead_ns.unsigned_abs() < NEGLIGIBLE_NS && self.transit_ns < NEGLIGIBLE_NS
    }

    pub fn describe(&self) -> String {
        let parts_per_million = (self.drift * 1e6).round();
        let drift = if parts_per_million == 0.0 {
            String::new()
        } else {
            format!(" and {} {} ppm", if self.drift > 0.0 { "gains" } else { "loses" }, parts_per_million.abs())
        };
        format!(
            "this file shares packets with one named before it; its clock is {} {}{drift}, which was corrected; \
             a packet takes {} between the two capture points, and the rest of an ACK's latency is spent beyond them",
            duration(self.lead_ns.unsigned_abs()),
            if self.lead_ns < 0 { "behind" } else { "ahead" },
            duration(self.transit_ns),
        )
    }
}
