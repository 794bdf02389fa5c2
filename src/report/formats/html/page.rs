//! The markup. `maud` escapes every text that goes into it.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{Content, Group, Scene};
use crate::analysis::Summary;
use crate::dissect::{Ack, Closure, Field, Message, Peer, Violation};
use crate::report::ack_text;
use crate::schema;
use crate::util::clock;
use crate::util::text::{count, duration, escape};

const INCIDENTS: usize = 20;
/// Accounts, and ranges of each, that are listed.
const ACCOUNTS: usize = 50;
const CLEAN_ACCOUNTS: usize = 10;
const RANGES: usize = 10;
/// Fields of one message that are shown, and characters of one value.
const FIELDS: usize = 300;
const CHARACTERS: usize = 200;

fn cut(text: &str) -> String {
    crate::util::text::cut(&escape(text), CHARACTERS)
}

pub(super) fn value(value: &schema::Value<'_>) -> String {
    match value {
        schema::Value::Text(text) => cut(text),
        other => serde_json::to_string(other).unwrap_or_default(),
    }
}

/// The reports' key for lost records is older than the word that people read.
fn fate_in_words(fate: &str) -> &str {
    if fate == "unacknowledged" { "lost" } else { fate }
}

fn ledger(ledger: &schema::Ledger<'_>) -> Markup {
    let row = |totals: &schema::Totals| {
        html! {
            @for number in [totals.sent, totals.repeated, totals.unacknowledged, totals.missing, totals.unknown] { td.number { (number) } }
        }
    };
    let is_listed = |(index, account): &(usize, &schema::Account<'_>)| {
        *index < if account.ranges.is_empty() { CLEAN_ACCOUNTS } else { ACCOUNTS }
    };
    let listed = ledger.accounts.iter().enumerate().take_while(is_listed).count();
    html! {
        table {
            tr { th { "Records of" } @for title in ["Sent", "Repeated", "Lost", "Missing", "Unknown"] { th.number { (title) } } }
            @for account in ledger.accounts.iter().take(listed) {
                tr {
                    td { (account.owner) " " span.faint { (account.address) " " (escape(account.name.as_deref().unwrap_or_default())) } }
                    (row(&account.totals))
                }
                @for range in account.ranges.iter().take(RANGES) {
                    tr.range { td colspan="6" {
                        (count(range.records, "record")) " " (fate_in_words(&range.fate)) ", numbers " (range.first) " to " (range.last) ", from frame " (range.first_frame)
                        @for load in &range.load { "; " (escape(&load.name)) " " (serde_json::to_string(&load.total).unwrap_or_default()) }
                    } }
                }
                @if account.ranges.len() > RANGES { tr.range { td colspan="6" { "and " (account.ranges.len() - RANGES) " more ranges" } } }
            }
            @if ledger.accounts.len() > listed { tr { td.faint colspan="6" { "and " (ledger.accounts.len() - listed) " more" } } }
            tr.total { td { "All" } (row(&ledger.totals)) }
        }
    }
}

/// The row for the end of a scene's connection, or for the silence in its place.
fn ending(scene: &Scene, is_filtered: bool) -> Markup {
    let connection = &scene.connection;
    let Some((ended, (last, _))) = connection.ended.zip(scene.messages.last()) else { return html! {} };
    let (label, by) = match connection.closure {
        Some(Closure::ResetBy(peer)) => ("reset", Some(peer)),
        Some(Closure::ClosedBy(peer)) => ("close", Some(peer)),
        Some(Closure::ByProxy) => ("cut", None),
        None => ("", None),
    };
    // A filter may hide the messages that followed.
    let is_next = scene.awaited > 0 && !is_filtered;
    let later = duration(ended.since(last.info.at));
    html! {
        @if connection.closure.is_some() && (is_next || scene.messages.iter().any(|(_, ack)| *ack == Ack::Never)) {
            @if !is_next { tr { td {} td {} td.lane.faint { "…" } td {} } }
            tr.ending {
                td.number { (ended.frame) }
                td { (clock::milliseconds(ended.time_ns)) }
                td.lane { div.arrow.back[by == Some(Peer::Collector)] { (label) } }
                td { (connection.ending()) ", " (later) " later" }
            }
        } @else if is_next {
            tr.ending { td {} td {} td.lane { "silence" } td { "nothing more came in the " (later) " that the capture went on" } }
        }
    }
}

/// Where a protocol's specification is published.
fn specification_url(document: &str) -> String {
    match document.strip_prefix("RFC ") {
        Some(number) => format!("https://www.rfc-editor.org/rfc/rfc{number}"),
        None if document.starts_with("draft-") => format!("https://datatracker.ietf.org/doc/html/{document}"),
        // IPDR.org has become part of the TM Forum, so its own address for IPDR/SP is looked up in an archive.
        None => "https://web.archive.org/web/2006/http://www.ipdr.org/public/DocumentMap/SP2.1.pdf".to_owned(),
    }
}

/// Counts the violations of the whole input, of which the page has `listed`.
fn violations(summary: &Summary, listed: u64) -> String {
    let found: u64 = summary.violations().map(|(_, count)| count).sum();
    match found {
        0 if summary.lists_only_a_part() => "the part of the capture that the report lists has no violation".to_owned(),
        0 => "no violations of the specification".to_owned(),
        _ if found > listed => {
            format!("{} of the specification; the filter hides {}", count(found, "violation"), found - listed)
        }
        _ => format!("{} of the specification", count(found, "violation")),
    }
}

impl Content {
    fn tree(&self, fields: &[Field], room: &mut usize) -> Markup {
        let mut items = Vec::new();
        for field in fields {
            let Some(left) = room.checked_sub(1) else {
                items.push(html! { li.faint { "and more; the JSON report has all" } });
                break;
            };
            *room = left;
            let shown = field.value.as_ref().map(|value| self.converter.redactor.value(value, field.secrecy));
            let line = html! {
                (cut(&field.name)) @if let Some(shown) = &shown { ": " b { (value(shown)) } }
                @if let Some(meaning) = field.meaning.as_deref().filter(|_| self.converter.redactor.reveals(field.secrecy)) { " " span.faint { "(" (cut(meaning)) ")" } }
            };
            items.push(html! { li { (line) @if !field.children.is_empty() { (self.tree(&field.children, room)) } } });
        }
        html! { ul { @for item in items { (item) } } }
    }

    fn arrow(&self, message: &Message<'_>, ack: Ack, is_subject: bool) -> Markup {
        html! {
            tr.subject[is_subject] {
                td.number { (message.at().frame) }
                td { (clock::milliseconds(message.at().time_ns)) }
                td.lane { div.arrow.back[message.info.from == Peer::Collector] { (message.type_name()) } }
                td {
                    @match ack { Ack::NotExpected => {}, Ack::Never => { "never acknowledged " }, _ => { "ACK " (ack_text(ack)) " " } }
                    @if !self.converter.options.redact { span.faint { (cut(&message.summary())) } }
                }
            }
        }
    }

    pub(super) fn scene(&self, scene: &Scene) -> Markup {
        let host =
            |(role, end): (&str, std::net::SocketAddr)| format!("{role} {}", self.converter.redactor.host(end.ip()));
        let [exporter, collector] = scene.connection.peers().map(host);
        html! {
            table.sequence {
                tr { th.number { "Frame" } th { "Time" } th.ends { span { (exporter) } span { (collector) } } th {} }
                @for (stored, ack) in &scene.messages { (self.arrow(&stored.get(), *ack, Some(stored.info.id) == scene.subject)) }
                (ending(scene, !self.converter.filter.is_empty()))
            }
            @if let Some(message) = scene.subject() {
                details { summary { "The fields of " (message.type_name()) " in frame " (message.at().frame) } (self.tree(&message.fields(), &mut { FIELDS })) }
            }
        }
    }

    fn violation(&self, violation: &Violation) -> Markup {
        let shown = self.converter.violation(violation);
        html! {
            b { (clock::time_of_day(violation.at.time_ns)) } ", frame " (shown.frame) ", connection " (shown.connection) ": " (escape(&shown.text))
            @if let Some(evidence) = &shown.evidence { ": " code { (cut(evidence)) } }
            @if shown.after_injection { " (after an injected fault)" }
        }
    }

    fn group(&self, group: &Group, first: &Violation) -> Markup {
        let severity = first.rule.severity.name();
        let scene = |index: &Option<usize>| self.scenes.get((*index)?);
        html! {
            h3 { span class=(severity) { (severity) } " " (first.rule.name) ", by the " (first.peer()) ", " (count(group.total, "time")) }
            p { b { (first.rule.requirement) } " See " a href=(specification_url(first.protocol.document)) rel="noreferrer" { (first.spec()) } "." }
            p { span.faint { "How it was broken: " } (first.rule.explanation) }
            @for (violation, index) in &group.listed {
                @if let Some(scene) = scene(index) { article { p { (self.violation(violation)) } (self.scene(scene)) } }
            }
            @if group.listed.iter().any(|(_, index)| index.is_none()) {
                details {
                    summary { "Further violations of this rule" }
                    ul {
                        @for (violation, _) in group.listed.iter().filter(|(_, index)| index.is_none()) { li { (self.violation(violation)) } }
                        @if group.total > group.listed.len() as u64 { li { "and " (group.total - group.listed.len() as u64) " more" } }
                    }
                }
            }
        }
    }

    fn latency(&self, figures: Option<&schema::Figures>) -> Markup {
        html! {
            @if let Some((figures, chart)) = figures.zip(self.chart.draw()) {
                h2 { "ACK latency" }
                p {
                    "Of " (count(figures.count, "acknowledgement")) ", half came within " (duration(figures.median_ns)) " and 99% within "
                    (duration(figures.p99_ns)) ". The slowest took " (duration(figures.max_ns)) ". "
                    span.faint { "Dots show the typical wait of the listed messages, and lines reach up to the longest." }
                }
                (chart)
            }
        }
    }

    pub fn page(&self, summary: &Summary) -> Markup {
        let preface = self.converter.preface();
        let conclusion = self.converter.conclusion(summary, &self.timings);
        let incidents = &summary.ledger.incidents;
        let name = cut(&conclusion.capture.first.name);
        let total = self.groups.iter().map(|group| group.total).sum::<u64>();
        let sections = [
            ("Verdict", true),
            ("Incidents", !incidents.is_empty()),
            ("Anomalies", !conclusion.anomalies.is_empty()),
            ("Ledger", true),
            ("Violations", total > 0),
            ("Notes", !self.notes.is_empty()),
        ];
        let first_ns = incidents
            .iter()
            .map(|incident| incident.begin_ns)
            .chain(self.groups.iter().flat_map(|group| &group.listed).map(|(violation, _)| violation.at.time_ns))
            .min();
        html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    link rel="icon" href="data:,";
                    title { "Billing link report: " (name) }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    h1 { "Billing link report" }
                    p.faint {
                        (name) " has " (count(summary.packets, "packet")) ". "
                        @if let Some(time_ns) = first_ns { "Times are local, as in " (clock::rfc3339(time_ns - time_ns.rem_euclid(1_000_000_000))) ". " }
                        @if preface.redacted { "Values, names and addresses are pseudonyms. " }
                        @if let Some(filter) = &preface.filter { "Violations and latency are those that pass " code { (cut(filter)) } ". " }
                        "Made by baseview " (preface.tool.version) "."
                    }
                    (self.glance(summary, conclusion.incidents.iter().flatten().next().map(|worst| &*worst.text)))
                    nav { @for (section, _) in sections.into_iter().filter(|(_, is_there)| *is_there) { a href={ "#" (section.to_lowercase()) } { (section) } " " } }
                    h2 #verdict { "Verdict" }
                    ul.verdict { @for line in &conclusion.verdict { li { (line) } } li { (violations(summary, total)) } }
                    @if !conclusion.caveats.is_empty() {
                        ul { @for caveat in &conclusion.caveats { li { b { "Caveat: " } (caveat.text) } } }
                    }
                    @if !incidents.is_empty() {
                        h2 #incidents { "Incidents, worst first" }
                        @for (number, (incident, shown)) in (1..).zip(incidents.iter().zip(conclusion.incidents.iter().flatten())).take(INCIDENTS) {
                            (self.incident(number, incident, shown, summary))
                        }
                        @if incidents.len() > INCIDENTS { p { "There are " (incidents.len() - INCIDENTS) " more." } }
                    }
                    @if !conclusion.anomalies.is_empty() {
                        h2 #anomalies { "Anomalies: usage that breaks no rule, and is probably wrong" }
                        ul { @for anomaly in &conclusion.anomalies { li {
                            (anomaly.text)
                            ul {
                                li { span.faint { "At stake: " } (anomaly.at_stake) }
                                li { span.faint { "Harmless if: " } (anomaly.harmless_if) }
                            }
                        } } }
                    }
                    h2 #ledger { "Ledger" }
                    div.wide { (ledger(&conclusion.ledger)) }
                    (self.latency(conclusion.latency.ack.as_ref()))
                    @if !self.marks.is_empty() { h2 { "Marked messages" } }
                    @for scene in self.marks.iter().filter_map(|index| self.scenes.get(*index)) {
                        article { p { (escape(&scene.subject.and_then(|id| self.converter.comment(id)).unwrap_or_default())) } (self.scene(scene)) }
                    }
                    @if total > 0 { h2 #violations { "Violations" } }
                    @for group in &self.groups { @if let Some((first, _)) = group.listed.first() { (self.group(group, first)) } }
                    @if !self.notes.is_empty() {
                        h2 #notes { "Notes on the capture" }
                        ul {
                            @for note in self.notes.iter().map(|note| self.converter.note(note)) {
                                li { "Frame " (note.frame) ": " (escape(&note.text)) @if let Some(detail) = &note.detail { ": " (cut(detail)) } }
                            }
                            @if self.more_notes > 0 { li { "and " (self.more_notes) " more" } }
                        }
                    }
                }
            }
        }
    }
}
