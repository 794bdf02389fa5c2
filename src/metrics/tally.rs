//! Counts what the analysis reports, and writes it in Prometheus's text format.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::capture::Feed;
use crate::capture::NoteKind;
use crate::dissect::{Ack, Analyzer, Event, Ledger, Rule, Totals};
use crate::limits;
use crate::proxy::Health;
use crate::report::Consumer;

const PERIOD: Duration = Duration::from_millis(250);
const LATENCY_BOUNDS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 60.0];

/// The name, type and help of each of [`counts`].
const LEDGER: [(&str, &str, &str); 5] = [
    ("records_sent_total", "counter", "Records that were sent, with their repeats."),
    ("records_repeated_total", "counter", "Records that were sent again, and may be billed twice."),
    ("records_unacknowledged", "gauge", "Records that were never acknowledged. It falls when they are sent again."),
    ("records_missing", "gauge", "Records whose numbers the exporter skipped."),
    ("records_unknown", "gauge", "Records that await an ACK, or whose fate was not seen."),
];

fn counts(totals: Totals) -> [u64; 5] {
    [totals.sent, totals.repeated, totals.unacknowledged, totals.missing, totals.unknown]
}

#[derive(Default)]
struct Text(String);

impl Text {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        _ = writeln!(self.0, "# HELP baseview_{name} {help}\n# TYPE baseview_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        _ = writeln!(self.0, "baseview_{name}{labels} {value}");
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        self.sample(name, "", value);
    }
}

/// What a scraper gets. The proxy's part is current even while the analysis is stuck.
#[derive(Clone, Default)]
pub(crate) struct Page {
    analysis: Arc<Mutex<String>>,
    health: Option<Arc<Health>>,
}

impl Page {
    pub fn render(&self) -> String {
        let mut text = Text(self.analysis.lock().unwrap_or_else(PoisonError::into_inner).clone());
        if let Some(health) = &self.health {
            text.single(
                "proxy_connections",
                "Connections that are being relayed.",
                health.open_connections.load(Relaxed) as u64,
            );
            text.single("proxy_accepted_total", "Connections that were accepted.", health.accepted.load(Relaxed));
            text.single(
                "proxy_failed_total",
                "Connections that the upstream, the network or TLS failed.",
                health.failed.load(Relaxed),
            );
            text.single(
                "analysis_skipped_bytes_total",
                "Bytes that were forwarded but not analysed.",
                health.skipped_bytes.load(Relaxed),
            );
        }
        if let Some(health) = self.health.as_ref().filter(|health| health.has_recording) {
            text.single(
                "recording_up",
                "Whether the recording is being written.",
                (!health.is_recording_failing.load(Relaxed)).into(),
            );
            text.single(
                "recording_failures_total",
                "Times that the recording stopped.",
                health.recording_failures.load(Relaxed),
            );
            text.single(
                "recording_lost_bytes_total",
                "Bytes that are missing from the recording.",
                health.unrecorded_bytes.load(Relaxed),
            );
        }
        text.0
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    pub page: Page,
    violations: BTreeMap<&'static str, u64>,
    notes: BTreeMap<&'static str, u64>,
    /// Per bound, the latencies up to it; then their number and sum.
    latencies: ([u64; LATENCY_BOUNDS.len()], u64, f64),
    opened: u64,
    closed: u64,
    /// Those that came first keep their labels. The rest share one.
    exporters: BTreeSet<String>,
    /// When the next page is due, if anything has changed.
    due: Option<Instant>,
    pause: Duration,
}

impl Tally {
    pub fn new(health: Option<Arc<Health>>) -> Self {
        let mut tally = Self { page: Page { health, ..Page::default() }, ..Self::default() };
        tally.publish(&Ledger::default());
        tally
    }

    fn write_ledger(&mut self, ledger: &Ledger, text: &mut Text) {
        let mut rows = BTreeMap::<String, [u64; 5]>::new();
        let mut rest = counts(ledger.totals);
        for account in &ledger.accounts {
            let name = account.owner.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let labels = format!("{{protocol=\"{}\",exporter=\"{name}\"}}", account.protocol);
            if self.exporters.len() < limits::METRICS_EXPORTERS || self.exporters.contains(&labels) {
                self.exporters.insert(labels.clone());
                for ((sum, rest), count) in
                    rows.entry(labels).or_default().iter_mut().zip(&mut rest).zip(counts(account.totals))
                {
                    (*sum, *rest) = (*sum + count, rest.saturating_sub(count));
                }
            } else {
                self.notes.insert(NoteKind::MetricsLimit.name(), 1);
            }
        }
        rows.insert("{protocol=\"any\",exporter=\"other\"}".to_owned(), rest);
        for (index, (name, kind, help)) in LEDGER.into_iter().enumerate() {
            text.family(name, kind, help);
            for (labels, counts) in &rows {
                text.sample(name, labels, counts.get(index).unwrap_or(&0));
            }
        }
    }

    fn publish(&mut self, ledger: &Ledger) {
        let mut text = Text::default();
        self.write_ledger(ledger, &mut text);
        text.family("violations_total", "counter", "Violations of the specification.");
        // A series that began at one would show no increase.
        for rule in Rule::all() {
            let labels = format!("{{rule=\"{}\",severity=\"{}\"}}", rule.name, rule.severity.name());
            text.sample("violations_total", &labels, self.violations.get(rule.name).unwrap_or(&0));
        }
        text.family("notes_total", "counter", "Notes on the capture, the proxy and limits. Repeats are folded.");
        self.notes.iter().for_each(|(kind, count)| text.sample("notes_total", &format!("{{kind=\"{kind}\"}}"), count));
        let (buckets, count, sum) = self.latencies;
        text.family("ack_latency_seconds", "histogram", "The time from a message to its ACK.");
        for (bound, count) in LATENCY_BOUNDS.iter().zip(buckets) {
            text.sample("ack_latency_seconds_bucket", &format!("{{le=\"{bound}\"}}"), count);
        }
        text.sample("ack_latency_seconds_bucket", "{le=\"+Inf\"}", count);
        text.sample("ack_latency_seconds_sum", "", sum);
        text.sample("ack_latency_seconds_count", "", count);
        text.single("connections", "Open connections of a known protocol.", self.opened.saturating_sub(self.closed));
        text.single("connections_total", "Connections of a known protocol.", self.opened);
        *self.page.analysis.lock().unwrap_or_else(PoisonError::into_inner) = text.0;
    }
}

impl Consumer for Tally {
    fn event(&mut self, event: Event<'_>) {
        self.due.get_or_insert_with(|| Instant::now() + self.pause);
        match event {
            Event::Opened(_) => self.opened += 1,
            Event::Closed(_) => self.closed += 1,
            Event::Violation(violation) => *self.violations.entry(violation.rule.name).or_default() += 1,
            Event::Note(note) => *self.notes.entry(note.kind).or_default() += 1,
            Event::Acknowledgement(settled) => {
                if let Ack::Received { latency_ns: Some(latency_ns), .. } = settled.ack {
                    let (seconds, (buckets, count, sum)) = (latency_ns as f64 / 1e9, &mut self.latencies);
                    buckets
                        .iter_mut()
                        .zip(LATENCY_BOUNDS)
                        .for_each(|(count, bound)| *count += u64::from(seconds <= bound));
                    (*count, *sum) = (*count + 1, *sum + seconds);
                }
            }
            _ => {}
        }
    }

    fn tick(&mut self, _: &dyn Feed, analyzer: &Analyzer) -> bool {
        let now = Instant::now();
        if self.due.take_if(|due| *due <= now).is_some() {
            self.publish(&analyzer.ledger());
            // A ledger of many accounts must not take the time from the analysis.
            self.pause = PERIOD.max(20 * now.elapsed());
        }
        true
    }
}
