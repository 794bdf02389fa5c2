//! A record against its template (section 4.5.1), and the counters of SAMIS.

use crate::capture::{NoteKind, Stamp};
use crate::dissect::audit::{FlowName, FlowReading};
use crate::dissect::counters::{Elapsed, Observation};
use crate::dissect::model::Value;
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::exporters::Exporters;
use crate::dissect::protocols::ipdr::state::session::{CurrentMessage, Session};
use crate::dissect::protocols::ipdr::wire::body::Data;
use crate::dissect::protocols::ipdr::wire::docsis::Part;
use crate::dissect::protocols::ipdr::wire::record::Misfit;
use crate::dissect::protocols::ipdr::wire::usage::Usage;
use crate::dissect::reporter::Reporter;
use crate::limits;

impl Session {
    /// The record and its usage, if [`Self::check_record`] would find nothing to say or do.
    pub fn plain_record<'a>(&self, data: &Data, message: &'a [u8], usage: &mut Usage) -> Option<&'a [u8]> {
        let (template, _) = self.templates.dictionary.published(data.config)?.set.get(data.template)?;
        let record = message.get(data.record.clone()).filter(|_| self.health.has_met(template))?;
        let fit = template.measure(record, usage);
        (fit.misfit.is_none() && fit.illegal.is_none()).then_some(record)
    }

    /// Collects the record's usage. Returns `None` unless it was read to its end.
    pub fn check_record(
        &mut self,
        data: &Data,
        usage: &mut Usage,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let is_provable = current.pdu.is_whole && current.findings.len() == 0;
        if self
            .templates
            .dictionary
            .published(data.config)
            .is_none_or(|published| published.is_borrowed && published.set.get(data.template).is_none())
        {
            if self.is_unpublished(data.config, reporter) && !current.findings.has(&rules::FLOW_NOT_STARTED) {
                current.findings.add(&rules::TEMPLATE_CONFIG_ID, || {
                    format!("with configuration {}, which was never published", data.config)
                });
            }
            self.borrow(data, &current.pdu, reporter);
        }
        let published = self.templates.dictionary.published(data.config)?;
        let Some((template, is_ambiguous)) = published.set.get(data.template) else {
            if !published.is_borrowed {
                current.findings.add(&rules::TEMPLATE_UNKNOWN, || {
                    format!("with template {}, which configuration {} does not have", data.template, data.config)
                });
            }
            return None;
        };
        let record = current.pdu.bytes.get(data.record.clone())?;
        let fit = template.measure(record, usage);
        if self.health.meet_template(template, fit.form, data.sequence, current.pdu.at) {
            let host = template.find(record, fit.form, |slot, _| slot.known.part == Some(Part::HostName));
            reporter.name_exporter(host.filter(|_| fit.misfit.is_none()).map_or(&[], |(_, bytes)| bytes));
        }
        match (fit.misfit, fit.illegal) {
            _ if !is_provable || published.is_borrowed || is_ambiguous => {}
            (Some(Misfit::Unreadable(_)), _) | (None, None) => {}
            (Some(misfit), _) => current.findings.add(&rules::RECORD_LENGTH, || format!("in which {misfit}")),
            (None, Some(offset)) => {
                let (slot, bytes) = template.find(record, fit.form, |_, start| start == offset)?;
                let evidence = Value::Bytes(crate::util::bytes::head(bytes, 64).to_vec()).to_string();
                current.findings.add_with(&rules::RECORD_VALUE, || {
                    (format!("in which field {} is no valid {}", slot.id, slot.kind.name()), Some(evidence))
                });
            }
        }
        fit.misfit.is_none().then_some(())
    }

    /// Takes each distinct record once.
    pub fn follow_counters(
        &mut self,
        usage: &Usage,
        at: Stamp,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        // A Stop record gives the time at which its flow ended, which may be long ago.
        self.snapshot.has_live_flow |= !usage.is_last();
        reporter.hosts.is_winding_down = !self.snapshot.has_live_flow;
        if !usage.is_last() {
            reporter.record_time(at, || i64::try_from(usage.read_at_ms()?).ok()?.checked_mul(1_000_000));
        }
        // Only a service flow is a customer's usage, and ends with a Stop record.
        let identifier = usage.identifier.filter(|_| !reporter.state.skips_counters)?;
        let reading = usage.reading(at.time_ns)?;
        let is_earliest =
            self.snapshot.first.is_none_or(|first| matches!(reading.clocks.since(first), Elapsed::Milliseconds(..0)));
        if !reading.is_last && is_earliest {
            self.snapshot.first = Some(reading.clocks);
        }
        let has_room = exporters.flows < limits::FLOWS;
        let flows = &mut exporters.device(self.device?)?.flows;
        let before = flows.len();
        let name = FlowName::new(usage.modem.unwrap_or(0), usage.mac_domain.unwrap_or(0));
        let observation = flows.observe(&reading, name, has_room);
        let after = flows.len();
        exporters.flows = exporters.flows + after - before;
        if let Some(audit) = &mut reporter.state.audit {
            audit.next_flow = Some(FlowReading { name, reading, is_doubtful: observation == Observation::Doubtful });
        }
        match observation {
            Observation::Nothing => {}
            Observation::Doubtful => {
                let text =
                    "a counter fell or leapt, and neither a wrap nor a restart explains it; that reading adds no usage";
                let modem = name.modem();

                let describe = || (text.to_owned(), Some(format!("modem {modem}, service flow {identifier}")));
                reporter.state.note(NoteKind::CounterFell, Some(reporter.connection), at, describe, reporter.sink);
            }
            Observation::NoRoom => reporter.note(NoteKind::FlowLimit, at, || {
                format!("the limit of {} live flows was reached; faults of further ones get no note", limits::FLOWS)
            }),
        }
        Some(())
    }
}
