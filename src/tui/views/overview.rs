//! Each connection's health, the ledger and the notes, as one list.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};

use super::style::{BOLD, DIM, GOOD, severity_style};
use super::table::{
    Cells, Column, {self},
};
use crate::dissect::{Peer, Severity};
use crate::report::describe_range;
use crate::text::{count, duration, wrap};
use crate::tui::app::{App, Hotspot, Pane};
use crate::tui::store::ConnectionRows;
use crate::tui::view::View;

/// Accounts, ranges of each, and notes that are listed.
const ROWS: usize = 200;

/// A line above the connections, with the frame that it leads to.
type Remark = (Line<'static>, Option<u64>);

fn remarks(app: &App) -> Vec<Remark> {
    let width = app
        .hotspots
        .iter()
        .find(|(_, hotspot)| matches!(hotspot, Hotspot::Lines(..)))
        .map_or(80, |(area, _)| area.width);
    let (ledger, notes) = (&app.store.summary.ledger, &app.store.notes);
    let mut lines = vec![(Line::styled(format!("Ledger: {}", ledger.totals), BOLD), None)];
    let mut add = |indent: usize, text: &str, style: Style, frame: Option<u64>| {
        let wrapped = wrap(text.trim_start(), usize::from(width).saturating_sub(indent + 1).max(20));
        lines.extend(wrapped.into_iter().map(|line| (Line::styled(format!("{:indent$}{line}", ""), style), frame)));
    };
    let listed = ledger
        .accounts
        .iter()
        .enumerate()
        .take_while(|(index, account)| *index < if account.is_clean() { 5 } else { ROWS })
        .count();
    for account in ledger.accounts.iter().take(listed) {
        add(
            2,
            &account.verdict(),
            if account.is_clean() { GOOD } else { severity_style(Severity::Error) },
            account.ranges.first().map(|range| range.first_frame),
        );
        for range in account.ranges.iter().take(ROWS / listed) {
            for line in describe_range(account, range) {
                add(if line.starts_with(' ') { 6 } else { 4 }, &line, Style::new(), Some(range.first_frame));
            }
        }
    }
    if ledger.accounts.len() > listed {
        add(2, &format!("and {}", count((ledger.accounts.len() - listed) as u64, "more account")), DIM, None);
    }
    if !notes.is_empty() {
        add(0, "", BOLD, None);
        add(0, &format!("Notes{}", if notes.len() > ROWS { ", the latest" } else { "" }), BOLD, None);
    }
    for note in notes.iter().skip(notes.len().saturating_sub(ROWS)) {
        add(2, &format!("frame {}, {}: {note}", note.at.frame, note.kind), Style::new(), Some(note.at.frame));
    }
    add(0, "", BOLD, None);
    lines
}

/// The remarks, a line of titles, and the connections.
pub fn len(app: &App) -> usize {
    remarks(app).len() + 1 + app.store.links.len()
}

pub fn message(app: &App) -> Option<u64> {
    let (remarks, line) = (remarks(app), View::Overview.line(app));
    let Some(index) = line.checked_sub(remarks.len() + 1) else {
        let frame = remarks.get(line)?.1?;
        let is_before = |id: u64| app.store.row(id).is_none_or(|row| row.head.at.frame < frame);
        let (mut low, mut high) = (app.store.kept.start, app.store.kept.end.checked_sub(1)?);
        while low < high {
            (low, high) =
                if is_before(low.midpoint(high)) { (low.midpoint(high) + 1, high) } else { (low, low.midpoint(high)) };
        }
        return Some(low);
    };
    let link = app.store.links.get(index)?;
    let first_violation = app
        .store
        .groups
        .iter()
        .flat_map(|group| &group.first)
        .find(|violation| violation.connection == link.connection.id);
    first_violation.and_then(|violation| app.store.anchor(violation)).or(link.ids.front().copied())
}

fn cells(link: &ConnectionRows, is_wide: bool) -> Cells {
    let connection = &link.connection;
    let health = match (link.errors, link.warnings) {
        (0, 0) => Span::styled("ok", GOOD),
        (0, warnings) => Span::styled(format!("{warnings} W"), severity_style(Severity::Warning)),
        (errors, 0) => Span::styled(format!("{errors} E"), severity_style(Severity::Error)),
        (errors, warnings) => Span::styled(format!("{errors} E {warnings} W"), severity_style(Severity::Error)),
    };
    let mut cells: Cells = vec![
        connection.id.to_string().into(),
        health,
        connection
            .variant
            .filter(|_| is_wide)
            .map_or(connection.protocol().to_owned(), |variant| format!("{} ({variant})", connection.protocol()))
            .into(),
        connection.addresses[Peer::Exporter].to_string().into(),
        connection.addresses[Peer::Collector].to_string().into(),
        link.messages.to_string().into(),
        link.records.to_string().into(),
        link.slowest_ack_ns.map_or("-".to_owned(), duration).into(),
        connection.ending().into(),
    ];
    if !is_wide {
        cells.remove(7);
        cells.remove(5);
    }
    cells
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    // The remarks wrap to the width of the list.
    app.hotspots.push((area, Hotspot::Lines(Pane::List, 0)));
    let (remarks, is_wide) = (remarks(app), area.width >= 120);
    app.hotspots.pop();
    let (first_link, len) = (remarks.len() + 1, remarks.len() + 1 + app.store.links.len());
    let cursor = View::Overview.line(app).min(len - 1);
    let range = table::window(app, Pane::List, cursor, len, area.height);
    let mut columns: Vec<Column<'_>> = vec![
        ("#", -1),
        ("Health", 0),
        ("Protocol", 0),
        ("Records from", 0),
        ("to", 0),
        ("Messages", -1),
        ("Records", -1),
        ("Slowest ACK", -1),
        ("Ending", 0),
    ];
    columns.retain(|(title, _)| is_wide || !["Messages", "Slowest ACK"].contains(title));
    let skipped = range.start.saturating_sub(first_link);
    let links = table::align(
        &columns,
        app.store.links.iter().skip(skipped).take(range.len()).map(|link| cells(link, is_wide)).collect(),
        area,
    );
    let lines =
        remarks.into_iter().map(|(line, _)| line).chain(links).skip(range.start - skipped).take(range.len()).collect();
    table::lines(frame, area, app, Pane::List, lines, Some(cursor - range.start));
}
