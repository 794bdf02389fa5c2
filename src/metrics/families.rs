//! The metrics, and how the analysis and the proxy set them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

use crate::analysis::{CaveatKind, Consumer, IncidentUpdate, Party, PassState, Summary};
use crate::capture::NoteKind;
use crate::dissect::{Event, Rule, Totals};
use crate::limits;
use crate::proxy::Health;

const PERIOD: Duration = Duration::from_millis(250);
/// An exporter that has reconnected sends its unacknowledged records again within this.
const RESENDING: Duration = Duration::from_secs(60);
const LATENCY_BOUNDS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 60.0];
/// The protocol and the exporter under which the accounts beyond the limit are summed.
const OTHERS: [&str; 2] = ["any", "other"];

fn new_registry() -> Result<Registry> {
    Registry::new_custom(Some("baseview".to_owned()), None)
}

fn register<Metric: Collector + Clone + 'static>(registry: &Registry, metric: Result<Metric>) -> Result<Metric> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

fn raise_to(counter: &IntCounter, total: u64) {
    counter.inc_by(total.saturating_sub(counter.get()));
}

fn gauge_value(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

/// The proxy's own metrics, as they are now.
fn proxy_metrics(health: &Health) -> Result<Registry> {
    let registry = new_registry()?;
    let counter =
        |name, help, total| register(&registry, IntCounter::new(name, help)).map(|counter| counter.inc_by(total));
    let gauge =
        |name, help, value| register(&registry, IntGauge::new(name, help)).map(|gauge| gauge.set(gauge_value(value)));
    gauge("proxy_connections", "Connections that are being relayed.", health.open_connections.load(Relaxed) as u64)?;
    counter("proxy_accepted_total", "Connections that were accepted.", health.accepted.load(Relaxed))?;
    counter(
        "proxy_failed_total",
        "Connections that the upstream, the network or TLS failed.",
        health.failed.load(Relaxed),
    )?;
    counter(
        "analysis_skipped_bytes_total",
        "Bytes that were forwarded but not analysed.",
        health.skipped_bytes.load(Relaxed),
    )?;
    if health.has_recording {
        gauge(
            "recording_up",
            "Whether the recording is being written.",
            (!health.is_recording_failing.load(Relaxed)).into(),
        )?;
        counter(
            "recording_failures_total",
            "Times that the recording stopped.",
            health.recording_failures.load(Relaxed),
        )?;
        counter(
            "recording_lost_bytes_total",
            "Bytes that are missing from the recording.",
            health.unrecorded_bytes.load(Relaxed),
        )?;
    }
    Ok(registry)
}

/// What a scraper gets. The proxy's part is current even while the analysis is stuck.
#[derive(Clone)]
pub(crate) struct Page {
    analysis: Registry,
    health: Option<Arc<Health>>,
}

impl Page {
    pub fn render(&self) -> Result<String> {
        let mut families = self.analysis.gather();
        if let Some(health) = &self.health {
            families.extend(proxy_metrics(health)?.gather());
        }
        TextEncoder::new().encode_to_string(&families)
    }
}

/// Keeps the metrics of an analysis current.
pub(crate) struct Metrics {
    pub page: Page,
    sent: IntCounterVec,
    repeated: IntCounterVec,
    unacknowledged: IntGaugeVec,
    missing: IntGaugeVec,
    unknown: IntGaugeVec,
    lost: IntCounterVec,
    /// Each account's count of lost and missing records, whenever it changed within the time that a resending may take.
    recent_losses: BTreeMap<[String; 2], VecDeque<(Instant, u64)>>,
    open_incidents: IntGaugeVec,
    incidents: IntCounterVec,
    undecoded: IntGauge,
    caveats: IntGaugeVec,
    violations: IntCounterVec,
    notes: IntCounterVec,
    ack_latency: Histogram,
    open_connections: IntGauge,
    connections: IntCounter,
    /// The accounts that came first keep their labels. The rest share one.
    labelled: BTreeSet<(&'static str, String)>,
    /// When the ledger is read next, if anything has changed.
    due: Option<Instant>,
    pause: Duration,
}

impl Metrics {
    pub fn new(health: Option<Arc<Health>>) -> Result<Self> {
        let registry = new_registry()?;
        let counters =
            |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauges = |name, help, labels: &[&str]| register(&registry, IntGaugeVec::new(Opts::new(name, help), labels));
        let account = &["protocol", "exporter"];
        let latency = HistogramOpts::new("ack_latency_seconds", "The time from a message to its ACK.")
            .buckets(LATENCY_BOUNDS.into());
        let mut metrics = Self {
            sent: counters("records_sent_total", "Records that were sent, with their repeats.", account)?,
            repeated: counters(
                "records_repeated_total",
                "Records that were sent again, and may be billed twice.",
                account,
            )?,
            unacknowledged: gauges(
                "records_unacknowledged",
                "Records that were never acknowledged. It falls when they are sent again.",
                account,
            )?,
            missing: gauges("records_missing", "Records whose numbers the exporter skipped.", account)?,
            unknown: gauges("records_unknown", "Records that await an ACK, or whose fate was not seen.", account)?,
            lost: counters(
                "records_lost_total",
                "Records that were dropped, or stayed unacknowledged for a minute.",
                account,
            )?,
            recent_losses: BTreeMap::new(),
            open_incidents: gauges("incidents_open", "Incidents that are going on.", &["party"])?,
            incidents: counters("incidents_total", "Incidents that have begun, or begun again.", &["party"])?,
            undecoded: register(&registry, IntGauge::new("records_undecoded", "Records whose values are not known."))?,
            caveats: gauges("caveats", "Whether the other metrics leave something out, by the reason.", &["kind"])?,
            violations: counters("violations_total", "Violations of the specification.", &["rule", "severity"])?,
            notes: counters(
                "notes_total",
                "Notes on the capture, the proxy and limits. Repeats are folded.",
                &["kind"],
            )?,
            ack_latency: register(&registry, Histogram::with_opts(latency))?,
            open_connections: register(
                &registry,
                IntGauge::new("connections", "Open connections of a known protocol."),
            )?,
            connections: register(&registry, IntCounter::new("connections_total", "Connections of a known protocol."))?,
            labelled: BTreeSet::new(),
            due: None,
            pause: Duration::ZERO,
            page: Page { analysis: registry, health },
        };
        // A series that began at one would show no increase.
        Rule::all().for_each(|rule| _ = metrics.violations_of(rule));
        metrics.notes.with_label_values(&[NoteKind::Gap.name()]);
        for party in Party::ALL {
            metrics.open_incidents.with_label_values(&[party.name()]);
            metrics.incidents.with_label_values(&[party.name()]);
        }
        metrics.publish(&Summary::default());
        Ok(metrics)
    }

    fn violations_of(&self, rule: &Rule) -> IntCounter {
        self.violations.with_label_values(&[rule.name, rule.severity.name()])
    }

    /// Raises an account's counter of lost records to the least that were lost throughout the last minute.
    fn count_losses(&mut self, labels: &[&str; 2], lost: u64) {
        let now = Instant::now();
        let history = self.recent_losses.entry(labels.map(str::to_owned)).or_insert_with(|| [(now, 0)].into());
        if history.back().is_none_or(|(_, latest)| *latest != lost) {
            history.push_back((now, lost));
        }
        while history.get(1).is_some_and(|(changed, _)| now - *changed >= RESENDING) {
            history.pop_front();
        }
        raise_to(&self.lost.with_label_values(labels), history.iter().map(|(_, lost)| *lost).min().unwrap_or(0));
        if history.len() > 1 {
            self.due.get_or_insert(now + Duration::from_secs(1).max(self.pause));
        }
    }

    fn publish(&mut self, summary: &Summary) {
        let mut rows = BTreeMap::from([(OTHERS, Totals::default())]);
        for account in &summary.ledger().accounts {
            let key = (account.protocol, account.owner.clone());
            let has_labels = self.labelled.len() < limits::METRICS_EXPORTERS || self.labelled.contains(&key);
            if has_labels {
                self.labelled.insert(key);
            } else {
                raise_to(&self.notes.with_label_values(&[NoteKind::MetricsLimit.name()]), 1);
            }
            let row = rows.entry(if has_labels { [account.protocol, &account.owner] } else { OTHERS }).or_default();
            *row = row.plus(account.totals);
        }
        for (labels, totals) in &rows {
            raise_to(&self.sent.with_label_values(labels), totals.sent);
            raise_to(&self.repeated.with_label_values(labels), totals.repeated);
            self.unacknowledged.with_label_values(labels).set(gauge_value(totals.unacknowledged));
            self.missing.with_label_values(labels).set(gauge_value(totals.missing));
            self.unknown.with_label_values(labels).set(gauge_value(totals.unknown));
            self.count_losses(labels, totals.lost_or_missing());
        }
        self.undecoded
            .set(gauge_value(summary.caveat(CaveatKind::Undecoded).and_then(|caveat| caveat.records).unwrap_or(0)));
        for kind in CaveatKind::all().filter(|kind| kind.can_arise_live()) {
            self.caveats.with_label_values(&[kind.name()]).set(summary.caveat(kind).is_some().into());
        }
    }
}

impl Consumer for Metrics {
    fn event(&mut self, event: Event<'_>) {
        self.due.get_or_insert_with(|| Instant::now() + self.pause);
        match event {
            Event::Opened(_) => {
                self.connections.inc();
                self.open_connections.inc();
            }
            Event::Closed(_) => self.open_connections.dec(),
            Event::Violation(violation) => self.violations_of(violation.rule).inc(),
            Event::Note(note) => self.notes.with_label_values(&[note.kind]).inc(),
            Event::Acknowledgement(settled) => {
                if let Some(latency_ns) = settled.ack.latency_ns() {
                    self.ack_latency.observe(latency_ns as f64 / 1e9);
                }
            }
            _ => {}
        }
    }

    fn incident(&mut self, update: IncidentUpdate<'_>) {
        let party = [update.incident.party.name()];
        self.open_incidents.with_label_values(&party).add(if update.is_open { 1 } else { -1 });
        self.incidents.with_label_values(&party).inc_by(update.is_open.into());
    }

    fn tick(&mut self, state: &PassState<'_>) -> bool {
        let now = Instant::now();
        if self.due.take_if(|due| *due <= now).is_some() {
            self.publish(&state.summary());
            // A ledger of many accounts must not take the time from the analysis.
            self.pause = PERIOD.max(20 * now.elapsed());
        }
        true
    }
}
