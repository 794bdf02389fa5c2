//! What identifies a CRANE record, and the rules on its DSN (section 2.7).

use super::session::{CurrentMessage, RecordCheck, Session};
use crate::dissect::delivery::{Collector, Numbered, SequenceRules, SequenceStep, Transfer};
use crate::dissect::dissector::Pdu;
use crate::dissect::model::Peer;
use crate::dissect::protocols::crane::rules;
use crate::dissect::protocols::crane::state::clients::{BootHint, Clients};
use crate::dissect::protocols::crane::wire::body::{RecordHeader, Sequence};
use crate::dissect::protocols::crane::wire::header::Type;
use crate::dissect::reporter::Reporter;
use crate::util::bytes::unwrap32;
use crate::util::text::count;

static RULES: SequenceRules = SequenceRules {
    duplicate_flag: &rules::DSN_DUPLICATE_FLAG,
    reused: &rules::DSN_REUSED,
    failover_loss: &rules::DSN_FAILOVER_LOSS,
    ack_unsent: &rules::ACK_UNSENT,
    ack_regress: &rules::ACK_REGRESS,
    ack_missing: &rules::ACK_MISSING,
    ack_slow: &rules::ACK_SLOW,
    number: "DSN",
    flag: "the D bit",
    mask: u32::MAX as u64,
    excuses_return: false,
};
fn position(dsn: u32, transfer: &Transfer, reporter: &Reporter<'_>) -> u64 {
    // The first leaves room below for records that turn up later.
    reporter.state.delivery.highest(transfer.series).map_or(1 << 32 | u64::from(dsn), |highest| unwrap32(dsn, highest))
}

impl Session {
    /// Ties the session to the series of its client's boot.
    fn bind(
        &mut self,
        hint: &BootHint<'_>,
        current: &CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) {
        self.end_transfer(current.pdu.at, reporter);
        let Some(boot) = clients.boot(
            self.templates.exporter,
            self.templates.session(),
            hint,
            reporter.description.protocol,
            &mut reporter.state.delivery,
        ) else {
            return;
        };
        let mut transfer = Transfer::new(&RULES, boot.series, Some(reporter.timeout_ns));
        if let Some(anchor) = self.started_by {
            transfer.anchor(anchor);
        }
        self.transfer = Some(transfer);
        self.templates.learn(|dictionary| dictionary.id_prefix = boot.id_prefix);
    }

    /// The fast path for DATA without flags. `None` unless it is sound, and the next one.
    pub fn try_fast_data(
        &mut self,
        record: &RecordHeader,
        dsn: u32,
        pdu: &Pdu<'_>,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let content = (record.template, self.plain_record(record, pdu.bytes)?);
        let transfer = self.transfer.as_mut().filter(|_| !self.is_restarted)?;
        let position = transfer.next_position().filter(|next| *next as u32 == dsn)?;
        let mut info = reporter.message_info(pdu, Type::Data as u16, self.state.indices());
        transfer.try_send_in_order(position, content, record.config.into(), &mut info, reporter)?;
        reporter.emit_message(&info, pdu.bytes, &self.templates.decoder);
        transfer.conclude(reporter);
        Some(())
    }

    /// Follows DATA.
    pub fn data(
        &mut self,
        (header, sequence): (&RecordHeader, Sequence),
        check: RecordCheck,
        server: &Collector,
        current: &mut CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) {
        let record = current.pdu.bytes.get(header.range.clone()).unwrap_or_default();
        // Padding may hold anything, and something else each time.
        let cleaned;
        let record = match record.split_at_checked(record.len().saturating_sub(check.padding)) {
            Some((values, padding)) if padding.iter().any(|byte| *byte != 0) => {
                cleaned = [values, &vec![0; padding.len()]].concat();
                &cleaned
            }
            _ => record,
        };
        let content = current.pdu.is_whole.then_some((header.template, record));
        let hint = BootHint {
            boot: self.templates.dictionary.own.boot,
            dsn: sequence.dsn,
            content,
            config: header.config,
            is_duplicate: sequence.is_duplicate,
            seconds: current.pdu.at.time_ns / 1_000_000_000,
        };
        // Where the boot time was missed, other content under a known DSN shows another boot.
        let is_other_boot = |transfer: &Transfer| {
            hint.boot.is_none()
                && !self.has_own_series
                && hint.is_in(transfer.series, &reporter.state.delivery) == Some(false)
        };
        if self.transfer.as_ref().is_none_or(is_other_boot) {
            self.has_own_series = self.transfer.is_some();
            self.bind(&hint, current, clients, reporter);
        }
        let Some(transfer) = &mut self.transfer else {
            current.info.records = 1;
            return;
        };
        let position = position(sequence.dsn, transfer, reporter);
        let findings = &mut current.findings;
        let is_faulty = !check.is_sound || findings.len() > 0;
        let step = transfer.step(position, reporter.coverage);
        let is_restarted = std::mem::take(&mut self.is_restarted);
        let mut stalled_at = None;
        if !sequence.is_sync && step != SequenceStep::Unproven && (step != SequenceStep::Next || is_restarted) {
            let lacks_sync = match step {
                SequenceStep::First => (!findings.has(&rules::FLOW_NOT_STARTED)).then_some("as its first record"),
                _ if is_restarted => Some("as its first record after the flow was started again"),
                SequenceStep::Jump(_) if transfer.is_failover(reporter) => Some("on returning from another server"),
                _ => None,
            };
            if let Some(when) = lacks_sync {
                findings.add(&rules::DSN_SYNC_MISSING, || format!("{when} without the S bit"));
                stalled_at = Some(position);
            } else if let SequenceStep::Jump(skipped) = step {
                findings.add(&rules::DSN_GAP, || {
                    format!(
                        "with DSN {} after {}, skipping {}",
                        sequence.dsn,
                        (skipped.start - 1) as u32,
                        count(skipped.end - skipped.start, "record")
                    )
                });
                stalled_at = Some(skipped.start);
                transfer.skip(skipped, current.pdu.at, &mut reporter.state.delivery);
            }
        }
        let is_marked_duplicate = sequence.is_duplicate;
        let begins_run = sequence.is_sync;
        let record = Numbered {
            position,
            content,
            config: header.config.into(),
            is_marked_duplicate,
            begins_run,
            dropped: 0,
            is_faulty,
            stalled_at,
        };
        transfer.send(&record, server, &mut current.info, findings, reporter);
        let opened = self.templates.dictionary.open(header, current.pdu.bytes);
        if !opened.is_some_and(|(_, shape, record)| shape.fits(record)) {
            reporter.state.delivery.count_undecoded(&current.info);
        }
    }

    /// Judges a DATA ACK. Returns its position, unless it must be ignored.
    pub fn check_ack(
        &mut self,
        dsn: u32,
        current: &mut CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &Reporter<'_>,
    ) -> Option<u64> {
        let Some(transfer) = &mut self.transfer else {
            // A server may say where it stands with records that an earlier connection brought.
            let latest = clients.session(self.templates.exporter, self.templates.session())?.latest_series();
            let highest = latest.and_then(|series| reporter.state.delivery.highest(series));
            if !reporter.coverage.has_missed(Peer::Exporter)
                && highest.is_none_or(|highest| unwrap32(dsn, highest) > highest)
            {
                current.findings.add(&rules::ACK_UNSENT, || format!("for DSN {dsn}, but no record was sent"));
            }
            return None;
        };
        let position = position(dsn, transfer, reporter);
        transfer.check_ack(position, &mut current.findings, reporter).then_some(position)
    }
}
