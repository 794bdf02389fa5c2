//! The DSNs and ACKs of one session on one connection (section 2.7).

use std::collections::VecDeque;

use crate::capture::Stamp;
use crate::dissect::crane::rules;
use crate::dissect::crane::state::account::{Account, Server};
use crate::dissect::crane::wire::body::Sequence;
use crate::dissect::kit::{Ending, Findings, Reporter, Sent};
use crate::dissect::model::{Ack, Head, Peer};
use crate::limits;
use crate::text::count;

#[derive(Clone, Copy, Debug)]
struct Waiting {
    dsn: u64,
    sent: Sent,
    /// The server may rightly withhold its ACK.
    is_excused: bool,
}

#[derive(Debug, Default)]
pub struct Delivery {
    /// The lowest and highest DSN since numbering began on this connection.
    span: Option<(u64, u64)>,
    acked: Option<u64>,
    /// In the order of DSN, then of time.
    waiting: VecDeque<Waiting>,
    /// Records may have been sent since the last one seen.
    pub may_have_missed_data: bool,
    /// ACKs for messages below this ID may have been missed.
    doubtful_below: u64,
    /// Messages below this ID belong to a run whose slow ACK was reported.
    slow_below: u64,
    latest: u64,
    /// From this DSN on, the server may discard records, since one was skipped or faulty.
    stalled_at: Option<u64>,
}

impl Delivery {
    /// Follows DATA. `is_faulty` says that the server cannot process it.
    #[inline]
    pub fn data(
        &mut self,
        sequence: Sequence,
        server: Server,
        is_faulty: bool,
        account: &mut Account,
        head: &mut Head,
        findings: &mut Findings,
    ) {
        let (dsn, is_proven) = (account.position(sequence.dsn), !std::mem::take(&mut self.may_have_missed_data));
        account.may_have_missed_records |= !is_proven;
        if sequence.is_sync || self.stalled_at.is_some_and(|stalled| dsn <= stalled) {
            self.stalled_at = None;
        }
        match self.span {
            None if is_proven && !sequence.is_sync && !findings.has(&rules::FLOW_NOT_STARTED) => {
                findings.add(&rules::DSN_SYNC_MISSING, || "as its first record without the S bit".to_owned());
                self.stalled_at = Some(dsn);
            }
            Some((_, highest)) if is_proven && !sequence.is_sync && dsn > highest + 1 => {
                findings.add(&rules::DSN_GAP, || {
                    format!(
                        "with DSN {} after {}, skipping {}",
                        sequence.dsn,
                        highest as u32,
                        count(dsn - highest - 1, "record")
                    )
                });
                account.skip(highest + 1..dsn, head.at.frame);
                self.stalled_at.get_or_insert(highest + 1);
            }
            Some((lowest, _)) if sequence.is_sync && dsn < lowest => self.span = None,
            _ => {}
        }
        if is_faulty {
            self.stalled_at.get_or_insert(dsn);
        }
        // The server takes its count from S, so its ACKs may go back too.
        self.acked = self.acked.filter(|acked| *acked < dsn || is_proven && !sequence.is_sync);
        self.span = Some(self.span.map_or((dsn, dsn), |(lowest, highest)| (lowest.min(dsn), highest.max(dsn))));
        let sent = Sent::from(&*head);
        let repeat = account.send(dsn, server, &sent, is_proven);
        if repeat == Some(true) && !sequence.is_duplicate && !account.is_assumed {
            findings.add(&rules::DSN_DUPLICATE_FLAG, || {
                format!("with DSN {} to a second server without the D bit", sequence.dsn)
            });
        }
        (head.records, head.repeats, head.awaits_ack, self.latest) = (1, repeat.is_some().into(), true, head.id);
        let record = Waiting { dsn, sent, is_excused: self.stalled_at.is_some() || self.acked >= Some(dsn) };
        match self.waiting.back() {
            Some(last) if last.dsn > dsn => {
                self.waiting.insert(self.waiting.partition_point(|other| other.dsn <= dsn), record);
            }
            _ => self.waiting.push_back(record),
        }
    }

    /// Gives up on the oldest records at the limit. Going back costs more than going on, so it has a lower one.
    #[inline]
    pub fn make_room(&mut self, sequence: Sequence, at: Stamp, account: &mut Account, reporter: &mut Reporter<'_>) {
        const COSTLY_INSERT: usize = 16 * 1024;
        if self.waiting.len() < 2 * COSTLY_INSERT {
            return;
        }
        let place = self.waiting.partition_point(|other| other.dsn <= account.position(sequence.dsn));
        let is_costly = place.min(self.waiting.len() - place) > COSTLY_INSERT;
        if is_costly || self.waiting.len() >= limits::WAITING {
            reporter.note("limit.waiting", at, || {
                format!(
                    "the limit of {} records without an ACK was reached; the fate of the oldest is unknown",
                    limits::WAITING
                )
            });
            self.report_overdue(at, reporter);
            for record in self.waiting.drain(..if is_costly { place } else { limits::WAITING / 2 }) {
                settle(&record, Ack::Unknown, account, reporter);
            }
        }
    }

    /// Judges a DATA ACK. Returns its position, unless it must be ignored.
    #[inline]
    pub fn check_ack(&mut self, dsn: u32, account: &Account, findings: &mut Findings) -> Option<u64> {
        let position = account.position(dsn);
        let highest = self
            .span
            .map_or(account.highest, |(_, highest)| highest)
            .max(self.waiting.back().map_or(0, |last| last.dsn));
        if position > highest && !self.may_have_missed_data {
            let sent = if highest == 0 {
                "no record was sent".to_owned()
            } else {
                format!("the last one sent is {}", highest as u32)
            };
            findings.add(&rules::ACK_UNSENT, || format!("for DSN {dsn}, but {sent}"));
            return None;
        }
        if let Some(acked) = self.acked.filter(|acked| position < *acked && !self.may_have_missed_data) {
            findings.add(&rules::ACK_REGRESS, || format!("for DSN {dsn}, having acknowledged {} before", acked as u32));
            return None;
        }
        self.acked = self.span.map(|_| position);
        Some(position)
    }

    #[inline]
    pub fn acknowledge(&mut self, position: u64, at: Stamp, account: &mut Account, reporter: &mut Reporter<'_>) {
        self.stalled_at = self.stalled_at.filter(|stalled| *stalled > position);
        while let Some(mut record) = self.waiting.front().copied().filter(|record| record.dsn <= position) {
            self.waiting.pop_front();
            reporter.withdraw(&rules::ACK_MISSING, &mut record.sent);
            let is_timed = record.sent.id >= self.doubtful_below;
            if is_timed
                && !record.is_excused
                && record.sent.id >= self.slow_below
                && reporter.is_overdue(&record.sent, at)
            {
                reporter.report_slow(&rules::ACK_SLOW, Peer::Collector, &record.sent, at);
                self.slow_below = self.latest + 1;
            }
            settle(
                &record,
                Ack::Received { frame: at.frame, latency_ns: is_timed.then(|| at.since(record.sent.at)) },
                account,
                reporter,
            );
        }
    }

    pub fn acks_missed(&mut self) {
        self.doubtful_below = self.waiting.back().map_or(0, |_| self.latest + 1);
    }

    /// Blames the server for the first record whose ACK is provably overdue.
    pub fn report_overdue(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        let first = self
            .waiting
            .iter_mut()
            .find(|record| record.sent.reported || !record.is_excused && record.sent.id >= self.doubtful_below);
        if let Some(record) = first.filter(|record| reporter.is_overdue(&record.sent, now)) {
            reporter.report_overdue(&rules::ACK_MISSING, Peer::Collector, "acknowledge", &mut record.sent);
        }
    }

    pub fn close(&mut self, ending: Ending, account: &mut Account, reporter: &mut Reporter<'_>) {
        account.may_have_missed_records |= self.may_have_missed_data;
        for record in self.waiting.iter_mut().filter(|record| record.sent.id < self.doubtful_below) {
            reporter.withdraw(&rules::ACK_MISSING, &mut record.sent);
        }
        self.report_overdue(ending.at, reporter);
        for record in self.waiting.drain(..) {
            let is_settled = record.sent.id >= self.doubtful_below
                && (ending.by.is_some() || reporter.is_overdue(&record.sent, ending.at));
            settle(&record, if is_settled { Ack::Never } else { Ack::Unknown }, account, reporter);
        }
        report_failover_loss(account, reporter);
    }
}

#[inline]
fn settle(record: &Waiting, ack: Ack, account: &mut Account, reporter: &mut Reporter<'_>) {
    account.settle(record.dsn, record.sent.at.frame, ack);
    reporter.settle(&record.sent, ack, None);
}

/// The proof is complete when delivery resumes or when the old connection ends, whichever is later.
#[inline]
pub fn report_failover_loss(account: &mut Account, reporter: &mut Reporter<'_>) {
    if let Some((resumption, records, first)) = account.take_failover_loss() {
        let what = format!(
            "resumed delivery at DSN {}, passing over {} from DSN {first} on that no server acknowledged",
            resumption.dsn as u32,
            count(records, "record")
        );
        let own = std::mem::replace(&mut reporter.connection, resumption.connection);
        reporter.violation(
            &rules::DSN_FAILOVER_LOSS,
            Peer::Exporter,
            resumption.sent.at,
            Some(resumption.sent.id),
            &what,
        );
        reporter.connection = own;
    }
}
