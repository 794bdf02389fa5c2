//! A record against its template (section 4.5.1), and the counters of SAMIS.

use crate::capture::NoteKind;
use crate::capture::Stamp;
use crate::dissect::model::Value;
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::session::{CurrentMessage, Session};
use crate::dissect::protocols::ipdr::wire::body::Data;
use crate::dissect::protocols::ipdr::wire::docsis::{Part, Usage};
use crate::dissect::protocols::ipdr::wire::record::Misfit;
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
    pub fn follow_counters(&mut self, usage: &Usage, at: Stamp, reporter: &mut Reporter<'_>) -> Option<()> {
        let counters = reporter.state.counters.as_mut()?;
        let counted = usage.counted(self.templates.dictionary.exporter, (at.time_ns / 1_000_000_000) as u32)?;
        let reading = counters.read(&counted, usage.counters());
        if !counted.is_last && self.snapshot.first.is_none_or(|(_, first)| counted.read_at < first) {
            self.snapshot.first = Some((counted.exporter, counted.read_at));
        }
        if reading.has_fallen {
            let text = "a service flow's counter fell, and neither a wrap nor a restart explains it; its growth since the record before is not counted";
            reporter.note(NoteKind::CounterFell, at, || text.to_owned());
        } else if reading.is_left_out {
            reporter.note(NoteKind::FlowLimit, at, || {
                format!(
                    "the limit of {} service flows was reached; the counters of further ones are not followed",
                    limits::FLOWS
                )
            });
        }
        Some(())
    }
}
