//! Each connection's health, the ledger and the notes, as one list.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};

use super::style::{BOLD, DIM, GOOD, severity_style};
use super::table::{self, Cells, Column};
use crate::analysis::describe_range;
use crate::dissect::{Account, Peer, Severity};
use crate::tui::app::{App, Hotspot, Pane};
use crate::tui::sorting::{Key, sort};
use crate::tui::store::ConnectionRows;
use crate::tui::view::View;
use crate::util::text::{count, duration, wrap};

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
    let ledger = &app.store.summary.ledger;
    let notes = &app.store.notes;
    let mut lines = vec![(Line::styled(format!("Ledger: {}", ledger.totals), BOLD), None)];
    let mut add = |indent: usize, text: &str, style: Style, frame: Option<u64>| {
        let wrapped = wrap(text.trim_start(), usize::from(width).saturating_sub(indent + 1).max(20));
        lines.extend(wrapped.into_iter().map(|line| (Line::styled(format!("{:indent$}{line}", ""), style), frame)));
    };
    let caveats = app.store.summary.caveats().iter().map(|caveat| format!("caveat: {caveat}"));
    app.store
        .failure()
        .into_iter()
        .chain(caveats)
        .for_each(|line| add(2, &line, severity_style(Severity::Warning), None));
    for anomaly in app.store.summary.anomalies() {
        add(2, &format!("anomaly ({}): {anomaly}", anomaly.kind.name()), severity_style(Severity::Warning), None);
        anomaly.details().for_each(|(title, text)| add(4, &format!("{title}: {text}"), DIM, None));
    }
    let is_shown = |account: &&Account| {
        app.selection.filter.is_empty() || app.selection.figures.exporters.contains_key(&account.identity.address)
    };
    let accounts: Vec<_> = ledger.accounts.iter().filter(is_shown).collect();
    let listed = accounts
        .iter()
        .enumerate()
        .take_while(|(index, account)| *index < if account.is_clean() { 5 } else { ROWS })
        .count();
    for account in accounts.iter().take(listed) {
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
    if accounts.len() > listed {
        add(2, &format!("and {}", count((accounts.len() - listed) as u64, "more account")), DIM, None);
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

pub const COLUMNS: [Column<'static>; 9] = [
    ("#", -1),
    ("Health", 0),
    ("Protocol", 0),
    ("Records from", 0),
    ("to", 0),
    ("Records", -1),
    ("Ending", 0),
    ("Messages", -1),
    ("Slowest ACK", -1),
];

fn links(app: &App) -> Vec<&ConnectionRows> {
    let is_shown = |link: &&ConnectionRows| {
        app.selection.filter.is_empty() || app.selection.connections.contains(&link.connection.id)
    };
    let mut links: Vec<_> = app.store.links.iter().filter(is_shown).collect();
    sort(&mut links, View::Overview.order(app), |link, column| {
        let connection = &link.connection;
        Some(match column {
            0 => Key::number(connection.id),
            1 => Key::number(i128::from(link.errors) << 48 | i128::from(link.warnings)),
            2 => Key::text(connection.protocol()),
            3 => Key::Address(connection.addresses[Peer::Exporter].ip()),
            4 => Key::Address(connection.addresses[Peer::Collector].ip()),
            5 => Key::number(link.records),
            6 => Key::Text(connection.ending()),
            7 => Key::number(link.messages),
            _ => Key::number(link.slowest_ack_ns?),
        })
    });
    links
}

/// The remarks, a line of titles, and the connections.
pub fn len(app: &App) -> usize {
    remarks(app).len() + 1 + links(app).len()
}

pub fn message(app: &App) -> Option<u64> {
    let remarks = remarks(app);
    let line = View::Overview.line(app);
    let Some(index) = line.checked_sub(remarks.len() + 1) else {
        let frame = remarks.get(line)?.1?;
        let is_before = |id: u64| app.store.row(id).is_none_or(|row| row.info.at.frame < frame);
        let mut low = app.store.kept.start;
        let mut high = app.store.kept.end.checked_sub(1)?;
        while low < high {
            let middle = low.midpoint(high);
            if is_before(middle) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        return Some(low);
    };
    let link = *links(app).get(index)?;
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
    vec![
        connection.id.to_string().into(),
        health,
        connection
            .variant
            .filter(|_| is_wide)
            .map_or(connection.protocol().to_owned(), |variant| format!("{} ({variant})", connection.protocol()))
            .into(),
        connection.addresses[Peer::Exporter].to_string().into(),
        connection.addresses[Peer::Collector].to_string().into(),
        link.records.to_string().into(),
        connection.ending().into(),
        link.messages.to_string().into(),
        link.slowest_ack_ns.map_or("-".to_owned(), duration).into(),
    ]
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    // The remarks wrap to the width of the list.
    app.hotspots.push((area, Hotspot::Lines(Pane::List, 0)));
    let remarks = remarks(app);
    let is_wide = area.width >= 120;
    app.hotspots.pop();
    let first_link = remarks.len() + 1;
    let len = remarks.len() + 1 + links(app).len();
    let cursor = View::Overview.line(app).min(len - 1);
    let range = table::window(app, Pane::List, cursor, len, area.height);
    let skipped = range.start.saturating_sub(first_link);
    let links = table::align(
        &COLUMNS,
        links(app).into_iter().skip(skipped).take(range.len()).map(|link| cells(link, is_wide)).collect(),
        area,
        View::Overview.order(app),
    );
    let lines =
        remarks.into_iter().map(|(line, _)| line).chain(links).skip(range.start - skipped).take(range.len()).collect();
    table::lines(frame, area, app, Pane::List, lines, Some(cursor - range.start));
}
