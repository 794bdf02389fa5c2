//! The styles and cells that several views use. The colours are mid-tones, readable on black and on white.

use std::collections::VecDeque;

use ratatui::style::{Color, Style};
use ratatui::text::Span;

use crate::dissect::{Peer, Severity, Violation};
use crate::filter::Entry;
use crate::tui::app::App;
use crate::tui::happenings::Happening;
use crate::util::clock::{self, TimeFormat};

pub const DIM: Style = Style::new().dim();
pub const BOLD: Style = Style::new().bold();
pub const GOOD: Style = Style::new().fg(Color::Indexed(28));
pub const BLUE: Style = Style::new().fg(Color::Indexed(32));

pub fn severity_style(severity: Severity) -> Style {
    Style::new().fg(Color::Indexed(if severity == Severity::Error { 196 } else { 166 }))
}

pub fn peer_style(peer: Peer) -> Style {
    if peer == Peer::Exporter { BLUE } else { Style::new().fg(Color::Indexed(133)) }
}

/// `E` or `W` for the worst of them, so that colour is never the only sign.
pub fn mark(violations: &[Violation]) -> Span<'static> {
    match violations.iter().map(|violation| violation.rule.severity).max() {
        Some(severity) => {
            Span::styled(if severity == Severity::Error { "E" } else { "W" }, severity_style(severity).bold())
        }
        None => " ".into(),
    }
}

pub fn time_title(app: &App) -> &'static str {
    match app.time_format {
        TimeFormat::R | TimeFormat::E => "Seconds",
        TimeFormat::D => "Delta",
        TimeFormat::U | TimeFormat::Ud | TimeFormat::Udoy => "UTC",
        _ => "Time",
    }
}

/// `previous` is the message listed before it.
pub fn time_text(app: &App, entry: &Entry<'_>, previous: Option<u64>) -> String {
    moment_text(app, entry.message.at().time_ns, previous)
}

pub fn moment_text(app: &App, time_ns: i64, previous: Option<u64>) -> String {
    let previous = previous.and_then(|id| app.store.row(id));
    match app.time_format {
        TimeFormat::A => clock::milliseconds(time_ns),
        format => {
            format.show(time_ns, time_ns.saturating_sub(app.store.begin_ns), previous.map(|row| row.info.at.time_ns))
        }
    }
}

pub fn happening_style(happening: &Happening) -> Style {
    if happening.is_trouble { severity_style(Severity::Warning) } else { DIM }
}

/// The place in `ids` of the message `selected`, or of the nearest one.
pub fn index_of(ids: &VecDeque<u64>, selected: u64) -> usize {
    ids.partition_point(|id| *id < selected).min(ids.len().saturating_sub(1))
}
