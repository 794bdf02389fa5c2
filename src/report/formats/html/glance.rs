//! The top of the page, and each incident with its evidence.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};

use super::{Content, Scene};
use crate::analysis::{Summary, describe_incident};
use crate::dissect::{Aggregation, Fate, Incident, Ledger, Peer, RecordFate, SecretKind};
use crate::schema;
use crate::util::clock;
use crate::util::text::{count, cut, escape, rounded};

const CUSTOMERS: usize = 12;
/// Records can be lost this long before the incident that they belong to shows.
const LEAD_NS: i64 = 120_000_000_000;

/// The sum of each load in the records that were never acknowledged, and whether those are all lost records.
fn lost_usage(ledger: &Ledger) -> (BTreeMap<&str, i128>, bool) {
    let lost = || {
        ledger.accounts.iter().flat_map(|account| &account.ranges).filter(|range| range.fate == Fate::Unacknowledged)
    };
    let mut sums = BTreeMap::<&str, i128>::new();
    for load in lost().flat_map(|range| &range.load).filter(|load| load.aggregation == Aggregation::Sum) {
        let sum = sums.entry(&load.name).or_default();
        *sum = sum.saturating_add(load.total);
    }
    let counted: u64 =
        lost().filter(|range| !range.load.is_empty()).map(|range| range.records).fold(0, u64::saturating_add);
    (sums, counted == ledger.totals.lost_or_missing())
}

fn tile(title: &str, figure: &str, remark: &str, class: &str) -> Markup {
    html! { div class={ "tile " (class) } { span.faint { (title) } b { (figure) } span { (remark) } } }
}

impl Content {
    pub(super) fn glance(&self, summary: &Summary, worst_cause: Option<&str>) -> Markup {
        let totals = summary.ledger.totals;
        let lost = totals.lost_or_missing();
        let (usage, is_whole) = lost_usage(&summary.ledger);
        let usage: Vec<_> = usage
            .iter()
            .take(3)
            .map(|(name, sum)| format!("{} {}", rounded(*sum as f64), cut(&escape(name), 40)))
            .collect();
        let (usage, remark) = match (lost, usage.is_empty()) {
            (0, _) => ("none seen".to_owned(), ""),
            _ if self.converter.options.redact => ("withheld".to_owned(), "amounts are redacted"),
            (_, true) => ("unknown".to_owned(), "the lost records give no amount"),
            _ => (usage.join(", "), if is_whole { "" } else { "at least; some lost records give no amount" }),
        };
        let unknown = if totals.unknown > 0 {
            format!("; the fate of {} more is unknown", totals.unknown)
        } else {
            String::new()
        };
        let state = |is_bad: bool, class| {
            if is_bad {
                class
            } else if summary.has_unknown() {
                ""
            } else {
                "good"
            }
        };
        let period = summary
            .begin_ns
            .filter(|begin_ns| *begin_ns <= self.end_ns)
            .map(|begin_ns| clock::period(begin_ns, self.end_ns, true));
        html! {
        p { @if let Some(period) = period { (period) ". " } (self.protocols.iter().copied().collect::<Vec<_>>().join(", ")) "; " (count(summary.ledger.accounts.len() as u64, "sender")) " of records." }
        div.tiles {
        (tile("Records lost", &lost.to_string(), &format!("of {} seen{unknown}", totals.sent - totals.repeated), state(lost > 0, "bad")))
        (tile("Usage lost", &usage, remark, state(lost > 0, "bad")))
        (tile("Sent again", &totals.repeated.to_string(), if totals.repeated > 0 { "may be billed twice" } else { "" }, state(totals.repeated > 0, "odd")))
        }
        @if let Some(cause) = worst_cause { p { b { "Worst cause: " } a href="#incident-1" { (cause) } } }
        }
    }

    /// The scenes of the incident's exporters, in its time, whose subject has lost records.
    fn loss_scenes<'a>(&'a self, incident: &'a Incident, ledger: &'a Ledger) -> impl Iterator<Item = &'a Scene> {
        self.losses.iter().filter_map(|index| self.scenes.get(*index)).filter(|scene| {
            let is_lost = |message: &crate::dissect::Message<'_>| {
                (0..message.info.records.into())
                    .any(|index| ledger.fates.status(message.info, index).fate == RecordFate::Lost)
            };
            let is_in_time = |message: &crate::dissect::Message<'_>| {
                (incident.begin_ns.saturating_sub(LEAD_NS)..=incident.end_ns).contains(&message.at().time_ns)
            };
            incident.lost_records > 0
                && incident.exporters.contains(&scene.connection.addresses[Peer::Exporter].ip())
                && scene.subject().is_some_and(|message| is_in_time(&message) && is_lost(&message))
        })
    }

    fn customers(&self, incident: &Incident, ledger: &Ledger) -> BTreeSet<String> {
        let mut customers = BTreeSet::new();
        for message in
            self.loss_scenes(incident, ledger).flat_map(|scene| &scene.messages).map(|(stored, _)| stored.get())
        {
            let is_lost = |index: &usize| ledger.fates.status(message.info, *index).fate == RecordFate::Lost;
            for (_, record) in message.records().iter().enumerate().filter(|(index, _)| is_lost(index)) {
                let keys = record.fields.iter().filter(|field| field.secret_kind == SecretKind::Customer);
                customers
                    .extend(keys.take(1).map(|field| super::page::value(&self.converter.redactor.field_value(field))));
            }
        }
        customers
    }

    /// Where the incident lies in the whole capture.
    fn timeline(&self, incident: &Incident, begin_ns: i64) -> Markup {
        let end_ns = self.end_ns.max(incident.end_ns);
        let percent = |time_ns: i64| {
            (100.0 * time_ns.saturating_sub(begin_ns) as f64 / end_ns.saturating_sub(begin_ns).max(1) as f64)
                .clamp(0.0, 99.0)
        };
        let left = percent(incident.begin_ns);
        html! {
        div.timeline { div style={ "margin-left:" (format!("{left:.1}")) "%;width:" (format!("{:.1}", (percent(incident.end_ns) - left).max(1.0))) "%" } {} }
        div.ends.faint { span { (clock::time_of_day(begin_ns)) } span { (clock::time_of_day(end_ns)) } }
        }
    }

    pub(super) fn incident(
        &self,
        number: usize,
        incident: &Incident,
        shown: &schema::Incident<'_>,
        summary: &Summary,
    ) -> Markup {
        let ledger = &summary.ledger;
        let customers = self.customers(incident, ledger);
        html! { article id={ "incident-" (number) } {
        h3 { (number) ". " (describe_incident(incident, &ledger.incidents, &shown.text)) }
        @if let Some(begin_ns) = summary.begin_ns { (self.timeline(incident, begin_ns)) }
        ul {
        @for (title, text) in [("Evidence", &shown.evidence), ("Cost", &shown.cost), ("Check", &shown.advice)] {
        @if let Some(text) = text { li { span.faint { (title) ": " } (text) } }
        }
        @if !customers.is_empty() { li { span.faint { "Customers who lost usage include: " } (customers.into_iter().take(CUSTOMERS).collect::<Vec<_>>().join(", ")) } }
        }
        @if let Some(scene) = self.loss_scenes(incident, ledger).next() { (self.scene(scene)) }
        } }
    }
}
