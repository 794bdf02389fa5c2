//! The verdict on a capture: lost records first, then violations, notes and the ledger.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use foldhash::HashMap;

use crate::analysis::{Item, Summary, Writer, describe_incident, describe_range};
use crate::capture::NoteKind;
use crate::dissect::{Anomaly, Connection, Incident, Ledger, Note, Rule, Severity, Violation};
use crate::util::clock;
use crate::util::text::count;

/// Violations of one rule by one role that are listed singly.
const EXAMPLES: usize = 5;
/// Incidents that are listed.
const INCIDENTS: usize = 10;
/// Ranges of one account that are listed.
const ROWS: usize = 20;
/// Accounts without trouble fill the list up to so many.
const CLEAN_ACCOUNTS: usize = 5;

/// The violations of one rule by one role.
#[derive(Default)]
struct Group {
    /// The earliest ones, in the order of their frames.
    examples: Vec<Violation>,
    total: u64,
    last_frame: u64,
}

/// Collects what `check` prints.
#[derive(Default)]
pub(crate) struct Check {
    /// The rules that are neither listed nor counted as faults.
    allowed: Vec<&'static Rule>,
    /// By rule and blamed role.
    groups: HashMap<(&'static str, &'static str), Group>,
    notes: Vec<Note>,
    /// The IDs of the connections that an example has named, and those connections once they have ended.
    cited: BTreeSet<u32>,
    known: BTreeMap<u32, Connection>,
    connections: u64,
    messages: u64,
}

impl Check {
    pub fn new(allowed: Vec<&'static Rule>) -> Self {
        Self { allowed, ..Self::default() }
    }

    /// Whether the input has a violation of at least this severity that is not allowed, whatever the filter.
    pub fn finds(&self, least: Severity, summary: &Summary) -> bool {
        summary.violations().any(|(rule, _)| rule.severity >= least && !self.allowed.contains(&rule))
    }

    fn add_violation(&mut self, violation: &Violation) {
        let group = self.groups.entry((violation.rule.name, violation.peer())).or_default();
        group.total += 1;
        group.last_frame = group.last_frame.max(violation.at.frame);
        let place = group.examples.partition_point(|example| example.at.frame <= violation.at.frame);
        if place < EXAMPLES {
            group.examples.insert(place, violation.clone());
            group.examples.truncate(EXAMPLES);
            self.cited.insert(violation.connection);
        }
    }

    fn withdraw(&mut self, rule: &Rule, message: u64) {
        let is_example = |group: &Group| group.examples.iter().any(|example| example.message == Some(message));
        let groups = self.groups.iter_mut().filter(|((name, _), _)| *name == rule.name).map(|(_, group)| group);
        if let Some(group) = groups.max_by_key(|group| (is_example(group), group.total)) {
            group.examples.retain(|example| example.message != Some(message));
            group.total = group.total.saturating_sub(1).max(group.examples.len() as u64);
        }
    }

    /// Counts the violations in words.
    fn tally(&self, groups: &[(&Violation, &Group)], summary: &Summary) -> String {
        let listed = |severity| {
            groups
                .iter()
                .filter(|(first, _)| first.rule.severity == severity)
                .map(|(_, group)| group.total)
                .sum::<u64>()
        };
        let found = |is_allowed| {
            summary
                .violations()
                .filter(|(rule, _)| self.allowed.contains(rule) == is_allowed)
                .map(|(_, count)| count)
                .sum::<u64>()
        };
        let errors = listed(Severity::Error);
        let warnings = listed(Severity::Warning);
        let hidden = found(false).saturating_sub(errors + warnings);
        let parts = [
            (errors, "error", ""),
            (warnings, "warning", ""),
            (found(true), "allowed violation", ""),
            (hidden, "violation", " hidden by the filter"),
        ];
        let parts: Vec<_> =
            parts.into_iter().filter(|(n, ..)| *n > 0).map(|(n, noun, rest)| count(n, noun) + rest).collect();
        if parts.is_empty() { "no violations".to_owned() } else { parts.join(", ") }
    }

    pub fn print(&self, summary: &Summary, out: &mut impl Write) -> io::Result<()> {
        let groups = self.groups.values().filter_map(|group| Some((group.examples.first()?, group)));
        let mut groups: Vec<_> = groups.filter(|(first, _)| !self.allowed.contains(&first.rule)).collect();
        groups.sort_by_key(|(first, _)| {
            (std::cmp::Reverse(first.rule.severity), first.at.frame, first.rule.name, first.peer())
        });
        summary.verdict().iter().try_for_each(|line| writeln!(out, "{line}"))?;
        let seen = format!("{} on {}", count(self.messages, "message"), count(self.connections, "connection"));
        let scope = if summary.lists_only_a_part() { ", as far as the report lists them" } else { "" };
        writeln!(out, "{} in {seen}{scope}", self.tally(&groups, summary))?;
        summary.caveats().iter().try_for_each(|caveat| writeln!(out, "caveat: {caveat}"))?;
        print_incidents(summary.incidents(), out)?;
        print_anomalies(summary.anomalies(), out)?;
        groups.iter().try_for_each(|(first, group)| print_group(first, group, out))?;
        let cited: BTreeSet<_> =
            groups.iter().flat_map(|(_, group)| &group.examples).map(|example| example.connection).collect();
        let describe =
            |connection: &Connection| format!("{}: {}; {}", connection.id, connection.describe(), connection.ending());
        section(out, "Connections", cited.iter().filter_map(|id| self.known.get(id)).map(describe))?;
        section(out, "Notes", self.notes.iter().map(|note| format!("{}, frame {}: {note}", note.kind, note.at.frame)))?;
        print_ledger(summary.ledger(), out)?;
        out.flush()
    }
}

fn print_group(first: &Violation, group: &Group, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\n{} {} by the {} ({})", first.rule.severity.name(), first.rule.name, first.peer(), first.spec())?;
    for violation in &group.examples {
        let Violation { at, connection, .. } = violation;
        writeln!(
            out,
            "  {}, frame {}, connection {connection}: {violation}",
            clock::time_of_day(at.time_ns),
            at.frame
        )?;
    }
    match group.total - group.examples.len() as u64 {
        0 => Ok(()),
        more => writeln!(out, "  and {more} more, up to frame {}", group.last_frame),
    }
}

fn section(out: &mut impl Write, title: &str, lines: impl Iterator<Item = String>) -> io::Result<()> {
    lines.enumerate().try_for_each(|(index, line)| {
        if index == 0 { writeln!(out, "\n{title}\n  {line}") } else { writeln!(out, "  {line}") }
    })
}

fn print_incidents(incidents: &[Incident], out: &mut impl Write) -> io::Result<()> {
    let Some(first) = incidents.iter().map(|incident| incident.begin_ns).min() else { return Ok(()) };
    let lines = incidents.iter().take(INCIDENTS).flat_map(|incident| {
        let details = incident.details().map(|(title, text)| format!("  {title}: {text}"));
        [describe_incident(incident, incidents, &incident.to_string())].into_iter().chain(details)
    });
    let rest = (incidents.len() > INCIDENTS)
        .then(|| format!("and {} more, which `baseview export` lists", incidents.len() - INCIDENTS));
    section(out, &format!("Incidents from {} on, worst first", clock::date(first)), lines.chain(rest))
}

fn print_anomalies(anomalies: &[Anomaly], out: &mut impl Write) -> io::Result<()> {
    let lines = anomalies.iter().flat_map(|anomaly| {
        let period = clock::period(anomaly.begin_ns, anomaly.end_ns, true);
        let details = anomaly.details().map(|(title, text)| format!("  {title}: {text}"));
        [format!("{period}, {}: {anomaly}", anomaly.kind.name())].into_iter().chain(details)
    });
    section(out, "Anomalies, which break no rule; `-Y anomaly` selects their records", lines)
}

fn print_ledger(ledger: &Ledger, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nLedger: {}", ledger.totals)?;
    let listed = ledger
        .accounts
        .iter()
        .enumerate()
        .take_while(|(index, account)| *index < CLEAN_ACCOUNTS || !account.is_clean())
        .count();
    for account in ledger.accounts.iter().take(listed) {
        writeln!(out, "  {}: {}", account.title(), account.totals)?;
        account
            .ranges
            .iter()
            .take(ROWS)
            .flat_map(|range| describe_range(account, range))
            .try_for_each(|line| writeln!(out, "    {line}"))?;
        if account.ranges.len() > ROWS || account.omits_ranges() {
            writeln!(out, "    and more; `baseview export` lists up to {} ranges", crate::limits::LEDGER_RANGES)?;
        }
    }
    match ledger.accounts.len() - listed {
        0 => Ok(()),
        more => writeln!(out, "  and {more} more with nothing lost or repeated"),
    }
}

impl Writer for Check {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        match item {
            Item::Closed(connection) => {
                self.connections += 1;
                self.messages += connection.messages;
                if self.cited.contains(&connection.id) {
                    self.known.insert(connection.id, connection.clone());
                }
            }
            Item::Violation { violation, .. } => self.add_violation(violation),
            Item::Withdrawn { rule, message } => self.withdraw(rule, message),
            // The caveats say the same.
            Item::Note(note) if note.known_kind() == Some(NoteKind::ReportPartial) => {}
            Item::Note(note) => self.notes.push(note.clone()),
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        Ok(())
    }

    fn wants_messages(&self) -> bool {
        false
    }
}
