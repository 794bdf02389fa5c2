//! The screen: a frame that is always there, and one of the views within it.

mod bytes;
mod chrome;
mod fields;
mod help;
mod latency;
mod messages;
mod overview;
mod records;
mod sequence;
mod states;
mod table;
mod transactions;
mod violations;

use std::collections::VecDeque;

pub use bytes::bytes_per_line;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::widgets::{Paragraph, Wrap};

use super::app::{App, Overlay, TimeStyle};
use crate::dissect::{Peer, Severity, Violation};
use crate::filter::Entry;
use crate::text::{seconds, utc};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Messages,
    Overview,
    Transactions,
    Sequence,
    States,
    Latency,
    Violations,
    Records,
}

/// The place in `ids` of the message `selected`, or of the nearest one.
fn index_of(ids: &VecDeque<u64>, selected: u64) -> usize {
    ids.partition_point(|id| *id < selected).min(ids.len().saturating_sub(1))
}

impl View {
    pub const ALL: [Self; 8] = [
        Self::Messages,
        Self::Overview,
        Self::Transactions,
        Self::Sequence,
        Self::States,
        Self::Latency,
        Self::Violations,
        Self::Records,
    ];

    /// The messages that its cursor moves over, if that is what it does.
    fn ids(self, app: &App) -> Option<&VecDeque<u64>> {
        match self {
            Self::Messages => Some(&app.selection.messages),
            Self::Transactions => Some(&app.selection.requests),
            Self::Records => Some(&app.selection.carriers),
            Self::Sequence | Self::States => {
                Some(&app.store.link(app.store.row(app.selected.max(app.store.kept.start))?.head.connection)?.ids)
            }
            Self::Overview | Self::Latency | Self::Violations => None,
        }
    }

    /// The message that its cursor is on, or leads to.
    pub fn message(self, app: &App) -> Option<u64> {
        match self {
            Self::Overview => overview::message(app),
            Self::Latency => latency::message(app),
            Self::Violations => violations::message(app),
            _ => self.ids(app).and_then(|ids| ids.get(index_of(ids, app.selected))).copied(),
        }
    }

    pub fn move_by(self, app: &mut App, lines: isize) {
        let len = match self {
            Self::Records => return records::move_by(app, lines),
            Self::Latency => return latency::move_by(app, lines),
            Self::Overview => overview::len(app),
            Self::Violations => violations::len(app),
            _ => {
                let moved = |ids: &VecDeque<u64>| {
                    ids.get(index_of(ids, app.selected).saturating_add_signed(lines)).or(ids.back()).copied()
                };
                if let Some(id) = self.ids(app).and_then(moved) {
                    app.select(id);
                }
                return;
            }
        };
        self.set_line(
            app,
            self.line(app).min(len.saturating_sub(1)).saturating_add_signed(lines).min(len.saturating_sub(1)),
        );
        if let Some(id) = self.message(app) {
            app.select(id);
        }
    }

    fn line(self, app: &App) -> usize {
        app.lines.get(self as usize).copied().unwrap_or(0)
    }

    fn set_line(self, app: &mut App, line: usize) {
        if let Some(own) = app.lines.get_mut(self as usize) {
            *own = line;
        }
    }
}

const DIM: Style = Style::new().dim();
const BOLD: Style = Style::new().bold();
const GOOD: Style = Style::new().fg(Color::Green);

fn severity_style(severity: Severity) -> Style {
    Style::new().fg(if severity == Severity::Error { Color::Red } else { Color::Yellow })
}

fn peer_style(peer: Peer) -> Style {
    Style::new().fg(if peer == Peer::Exporter { Color::Cyan } else { Color::Magenta })
}

/// `E` or `W` for the worst of them, so that colour is never the only sign.
fn mark(violations: &[Violation]) -> ratatui::text::Span<'static> {
    match violations.iter().map(|violation| violation.rule.severity).max() {
        Some(severity) => ratatui::text::Span::styled(
            if severity == Severity::Error { "E" } else { "W" },
            severity_style(severity).bold(),
        ),
        None => " ".into(),
    }
}

fn time_title(app: &App) -> &'static str {
    match app.time_style {
        TimeStyle::Relative => "Time",
        TimeStyle::Delta => "Delta",
        TimeStyle::Utc => "UTC",
    }
}

/// `previous` is the message listed before it.
fn time_text(app: &App, entry: &Entry<'_>, previous: Option<u64>) -> String {
    let time_ns = entry.message.at().time_ns;
    match app.time_style {
        TimeStyle::Relative => seconds(entry.elapsed_ns),
        TimeStyle::Delta => seconds(
            previous.and_then(|id| app.store.row(id)).map_or(0, |row| time_ns.saturating_sub(row.head.at.time_ns)),
        ),
        TimeStyle::Utc => {
            let whole = utc(i128::from(time_ns.div_euclid(1_000_000_000)) * 1_000_000_000).unwrap_or_default();
            format!("{}.{:06}", whole.get(11..19).unwrap_or_default(), time_ns.rem_euclid(1_000_000_000) / 1000)
        }
    }
}

pub fn draw(frame: &mut Frame<'_>, app: &mut App) {
    app.hotspots.clear();
    app.sync_tree();
    let roomy = u16::from(frame.area().height >= 8);
    let verdict = chrome::verdict(app);
    let verdict_lines = roomy * (1 + u16::from(verdict.width() + 1 > frame.area().width.into()));
    let heights =
        [Constraint::Length(roomy), Constraint::Length(verdict_lines), Constraint::Fill(1), Constraint::Length(1)];
    let [tabs, top, body, footer] = Layout::vertical(heights).areas(frame.area());
    chrome::tabs(frame, tabs, app);
    let top = Rect { x: top.x + 1, width: top.width.saturating_sub(1), ..top };
    frame.render_widget(Paragraph::new(verdict).wrap(Wrap { trim: true }), top);
    match app.view {
        View::Messages => messages::draw(frame, body, app),
        View::Overview => overview::draw(frame, body, app),
        View::Transactions => transactions::draw(frame, body, app),
        View::Sequence => sequence::draw(frame, body, app),
        View::States => states::draw(frame, body, app),
        View::Latency => latency::draw(frame, body, app),
        View::Violations => violations::draw(frame, body, app),
        View::Records => records::draw(frame, body, app),
    }
    chrome::footer(frame, footer, app);
    if let Some(Overlay::Help(top)) = app.overlay {
        app.overlay = Some(Overlay::Help(help::draw(frame, body, top)));
    }
    if !app.settings.has_colour {
        frame.buffer_mut().content.iter_mut().for_each(|cell| cell.fg = Color::Reset);
    }
}
