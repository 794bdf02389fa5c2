//! The verdict on a capture: lost records first, then violations, notes and the ledger.

use std::collections::BTreeMap;
use std::io::{self, Write};

use foldhash::HashMap;

use crate::dissect::{Connection, Event, Incident, Ledger, Note, Rule, Severity, Violation};
use crate::report::pipeline::{Item, Writer};
use crate::report::{Consumer, Summary, describe_incident, describe_range, headlines};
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

/// Which violations fail a check.
#[derive(Debug)]
pub(crate) struct Gate {
    allowed: Vec<&'static Rule>,
    threshold: Option<Severity>,
    failures: u64,
    waived: u64,
    found: u64,
}

impl Gate {
    pub fn new(allowed: Vec<&'static Rule>, threshold: Option<Severity>) -> Self {
        Self { allowed, threshold, failures: 0, waived: 0, found: 0 }
    }

    fn allows(&self, rule: &Rule) -> bool {
        self.allowed.iter().any(|allowed| allowed.name == rule.name)
    }
    fn count(&mut self, rule: &Rule) {
        self.found += 1;
        self.waived += u64::from(self.allows(rule));
        self.failures +=
            u64::from(!self.allows(rule) && self.threshold.is_some_and(|threshold| rule.severity >= threshold));
    }

    pub fn has_failed(&self) -> bool {
        self.failures > 0
    }
}

/// It sees every violation, whatever the filter.
impl Consumer for Gate {
    fn wants_messages(&self) -> bool {
        false
    }
    fn event(&mut self, event: Event<'_>) {
        if let Event::Violation(Violation { rule, .. }) = event {
            self.count(rule);
        }
    }
}

#[derive(Default)]
struct Group {
    examples: Vec<Violation>,
    total: u64,
    last_frame: u64,
}

#[derive(Default)]
pub(crate) struct Check {
    /// By rule and blamed role.
    groups: HashMap<(&'static str, &'static str), Group>,
    notes: Vec<Note>,
    /// The connections of the examples, once they have ended.
    cited: BTreeMap<u32, Option<Connection>>,
    connections: u64,
    messages: u64,
}

impl Check {
    fn add(&mut self, item: Item<'_>) {
        match item {
            Item::Closed(connection) => {
                self.cited.entry(connection.id).and_modify(|cited| *cited = Some(connection.clone()));
                (self.connections, self.messages) = (self.connections + 1, self.messages + connection.messages);
            }
            Item::Violation { violation, .. } => {
                let group = self.groups.entry((violation.rule.name, violation.peer())).or_default();
                (group.total, group.last_frame) = (group.total + 1, group.last_frame.max(violation.at.frame));
                if group.examples.len() < EXAMPLES {
                    group.examples.push(violation.clone());
                    self.cited.entry(violation.connection).or_default();
                }
            }
            Item::Note(note) => self.notes.push(note.clone()),
            _ => {}
        }
    }

    pub fn print(&self, gate: &Gate, summary: &Summary, out: &mut impl Write) -> io::Result<()> {
        let mut groups: Vec<_> = self
            .groups
            .values()
            .filter_map(|group| Some((group.examples.first()?, group)))
            .filter(|(first, _)| !gate.allows(first.rule))
            .collect();
        groups.sort_by_key(|(first, _)| (std::cmp::Reverse(first.rule.severity), first.at.frame, first.rule.name));
        headlines(&summary.ledger).iter().try_for_each(|headline| writeln!(out, "{headline}"))?;
        let seen = format!("{} on {}", count(self.messages, "message"), count(self.connections, "connection"));
        writeln!(out, "{} in {seen}", tally(&groups, gate))?;
        print_incidents(&summary.ledger.incidents, out)?;
        for (first, group) in &groups {
            writeln!(
                out,
                "\n{} {} by the {} ({})",
                first.rule.severity.name(),
                first.rule.name,
                first.peer(),
                first.spec()
            )?;
            for violation in &group.examples {
                let Violation { at, connection, .. } = violation;
                writeln!(
                    out,
                    "  {}, frame {}, connection {connection}: {violation}",
                    clock::time_of_day(at.time_ns),
                    at.frame
                )?;
            }
            if let more @ 1.. = group.total - group.examples.len() as u64 {
                writeln!(out, "  and {more} more, up to frame {}", group.last_frame)?;
            }
        }
        let cited = self.cited.values().flatten().filter(|connection| {
            groups.iter().any(|(_, group)| group.examples.iter().any(|violation| violation.connection == connection.id))
        });
        section(
            out,
            "Connections",
            cited.map(|connection| format!("{}: {}; {}", connection.id, connection.describe(), connection.ending())),
        )?;
        section(out, "Notes", self.notes.iter().map(|note| format!("{}, frame {}: {note}", note.kind, note.at.frame)))?;
        print_ledger(&summary.ledger, out)?;
        out.flush()
    }
}

fn tally(groups: &[(&Violation, &Group)], gate: &Gate) -> String {
    let total = |severity| {
        groups.iter().filter(|(first, _)| first.rule.severity == severity).map(|(_, group)| group.total).sum::<u64>()
    };
    let (errors, warnings) = (total(Severity::Error), total(Severity::Warning));
    let hidden = gate.found.saturating_sub(gate.waived + errors + warnings);
    let parts = [
        (errors, count(errors, "error")),
        (warnings, count(warnings, "warning")),
        (gate.waived, count(gate.waived, "allowed violation")),
        (hidden, format!("{} hidden by the filter", count(hidden, "violation"))),
    ];
    let parts: Vec<_> = parts.into_iter().filter(|(n, _)| *n > 0).map(|(_, text)| text).collect();
    if parts.is_empty() { "no violations".to_owned() } else { parts.join(", ") }
}

fn section(out: &mut impl Write, title: &str, lines: impl Iterator<Item = String>) -> io::Result<()> {
    lines.enumerate().try_for_each(|(index, line)| {
        if index == 0 { writeln!(out, "\n{title}\n  {line}") } else { writeln!(out, "  {line}") }
    })
}

fn print_incidents(incidents: &[Incident], out: &mut impl Write) -> io::Result<()> {
    let Some(first) = incidents.iter().map(|incident| incident.begin_ns).min() else { return Ok(()) };
    let lines =
        incidents.iter().take(INCIDENTS).map(|incident| describe_incident(incident, incidents, &incident.text()));
    let rest = (incidents.len() > INCIDENTS)
        .then(|| format!("and {} more, which `baseview export` lists", incidents.len() - INCIDENTS));
    section(out, &format!("Incidents from {} on, worst first", clock::date(first)), lines.chain(rest))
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

/// Behind a filter.
impl Writer for Check {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.add(item);
        Ok(())
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        Ok(())
    }
}

/// Without a filter no message needs to be held, which is what makes `check` fast.
impl Consumer for Check {
    fn wants_messages(&self) -> bool {
        false
    }
    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Closed(connection) => self.add(Item::Closed(connection)),
            Event::Violation(violation) => self.add(Item::Violation { violation, with_message: false }),
            Event::Note(note) => self.add(Item::Note(note)),
            _ => {}
        }
    }
}
