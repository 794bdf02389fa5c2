//! One session's records across all its servers: which were acknowledged, skipped or sent again.
//!
//! DSNs are held without their wrap, as 64-bit positions.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use super::runs::Runs;
use crate::bytes::unwrap32;
use crate::dissect::crane::wire::header::NAME;
use crate::dissect::kit::Sent;
use crate::dissect::model;
use crate::dissect::model::{Ack, Fate, RecordRange, Totals};
use crate::limits;

/// The far end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server {
    pub address: IpAddr,
    /// The port in CONNECT, unless it is only the one that the server happened to dial from.
    pub port: Option<u16>,
    pub connection: u32,
    pub first_frame: u64,
}

/// The record with which delivery turned to another connection.
#[derive(Clone, Copy, Debug)]
pub struct Resumption {
    pub dsn: u64,
    pub connection: u32,
    pub sent: Sent,
}

#[derive(Debug)]
pub struct Account {
    pub client: IpAddr,
    pub session: u8,
    pub boot: Option<u32>,
    /// Some records were put here without the boot time that would prove they belong.
    pub is_assumed: bool,
    pub may_have_missed_records: bool,
    /// The highest DSN so far; zero before any.
    pub highest: u64,
    sent: u64,
    seen: Runs<Server>,
    delivered: Runs<()>,
    doubtful: Runs<()>,
    /// The frame of each record that is known to be unacknowledged.
    lost: BTreeMap<u64, u64>,
    /// Such records beyond the limit, which can no longer be taken back.
    written_off: u64,
    /// Where each jump began, with its end and its frame.
    skipped: BTreeMap<u64, (u64, u64)>,
    ranges: Vec<RecordRange>,
    /// The connection and frame of the latest record, and of the latest on another connection.
    latest: Option<(u32, u64)>,
    former: Option<(u32, u64)>,
    resumption: Option<Resumption>,
    blamed_below: u64,
}

impl Account {
    pub fn new(client: IpAddr, session: u8, boot: Option<u32>) -> Self {
        Self {
            client,
            session,
            boot,
            is_assumed: false,
            may_have_missed_records: false,
            highest: 0,
            sent: 0,
            seen: Runs::default(),
            delivered: Runs::default(),
            doubtful: Runs::default(),
            lost: BTreeMap::new(),
            written_off: 0,
            skipped: BTreeMap::new(),
            ranges: Vec::new(),
            latest: None,
            former: None,
            resumption: None,
            blamed_below: 0,
        }
    }

    #[inline]
    pub fn position(&self, dsn: u32) -> u64 {
        if self.highest == 0 { 1 << 32 | u64::from(dsn) } else { unwrap32(dsn, self.highest) }
    }

    pub fn has_forgotten(&self) -> bool {
        self.seen.has_forgotten || self.written_off > 0
    }

    /// Enters a transmission. For a repeat, returns whether the record first went to another server.
    #[inline]
    pub fn send(&mut self, dsn: u64, server: Server, sent: &Sent, is_proven: bool) -> Option<bool> {
        // Data that waited behind a hole in the capture comes after later records of other connections.
        let is_late =
            self.latest.is_some_and(|(connection, frame)| connection != server.connection && frame > sent.at.frame);
        if !is_late
            && let Some(former) = self.latest.replace((server.connection, sent.at.frame))
            && former.0 != server.connection
        {
            self.former = Some(former);
            self.resumption = is_proven.then_some(Resumption { dsn, connection: server.connection, sent: *sent });
        }
        (self.sent, self.highest) = (self.sent + 1, self.highest.max(dsn));
        let first = self.seen.insert(dsn, server)?;
        self.lost.remove(&dsn);
        RecordRange::single(Fate::Repeated, dsn, sent.at.frame, Vec::new()).add_to(&mut self.ranges);
        // A server that reconnects does so after its last record, and a second one was there before.
        let coexisted =
            self.former.is_some_and(|(connection, frame)| connection == first.connection && frame > server.first_frame);
        let is_other =
            first.address != server.address || first.port.zip(server.port).map_or(coexisted, |(a, b)| a != b);
        Some(is_other && !is_late)
    }

    pub fn skip(&mut self, range: Range<u64>, frame: u64) {
        if self.skipped.len() < limits::SEQUENCE_RUNS {
            let (end, _) = self.skipped.entry(range.start).or_insert((range.end, frame));
            *end = range.end.max(*end);
        }
    }

    #[inline]
    pub fn settle(&mut self, dsn: u64, frame: u64, ack: Ack) {
        if ack != Ack::Never {
            let outcome = if ack == Ack::Unknown { &mut self.doubtful } else { &mut self.delivered };
            outcome.insert(dsn, ());
            if !self.lost.is_empty() {
                self.lost.remove(&dsn);
            }
        } else if self.delivered.get(dsn).or(self.doubtful.get(dsn)).is_none() {
            self.lost.entry(dsn).or_insert(frame);
            if let Some((dsn, frame)) = (self.lost.len() > limits::WAITING).then(|| self.lost.pop_first()).flatten() {
                self.written_off += 1;
                RecordRange::single(Fate::Unacknowledged, dsn, frame, Vec::new()).add_to(&mut self.ranges);
            }
        }
    }

    /// The latest turn to another connection, if it passed over lost records, with how many and the first.
    #[inline]
    pub fn take_failover_loss(&mut self) -> Option<(Resumption, u64, u32)> {
        if self.lost.is_empty() || self.is_assumed {
            return None;
        }
        let resumption = self.resumption.filter(|resumption| resumption.dsn > self.blamed_below)?;
        let mut passed = self.lost.range(self.blamed_below..resumption.dsn).map(|(dsn, _)| *dsn);
        let first = passed.next()?;
        let count = 1 + passed.count() as u64;
        self.blamed_below = resumption.dsn;
        Some((resumption, count, first as u32))
    }

    pub fn summary(&self) -> model::Account {
        let mut ranges = Vec::new();
        for (dsn, frame) in &self.lost {
            RecordRange::single(Fate::Unacknowledged, *dsn, *frame, Vec::new()).add_to(&mut ranges);
        }
        let (mut missing, mut counted_below) = (0, 0);
        for (start, (end, frame)) in &self.skipped {
            for hole in self.seen.holes(counted_below.max(*start).min(*end)..*end) {
                let records = hole.end - hole.start;
                missing += records;
                RecordRange {
                    last: hole.end - 1,
                    records,
                    ..RecordRange::single(Fate::Missing, hole.start, *frame, Vec::new())
                }
                .add_to(&mut ranges);
            }
            counted_below = counted_below.max(*end);
        }
        ranges.extend(self.ranges.iter().cloned());
        for range in &mut ranges {
            (range.first, range.last) = (range.first & 0xffff_ffff, range.last & 0xffff_ffff);
        }
        let unacknowledged = self.lost.len() as u64 + self.written_off;
        let unknown = self.seen.len.saturating_sub(self.delivered.len + unacknowledged);
        model::Account {
            protocol: NAME,
            owner: format!("session {} of client {}", self.session, self.client),
            totals: Totals { sent: self.sent, repeated: self.sent - self.seen.len, unacknowledged, missing, unknown },
            ranges,
            complete: !self.may_have_missed_records,
            numbering: "DSN",
            has_acks: true,
            is_final: false,
        }
    }
}
