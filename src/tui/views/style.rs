//! The styles and cells that several views use.

use ratatui::style::{Color, Style};

use super::{App, Entry, Peer, Severity, TimeStyle, VecDeque, Violation, seconds, utc};

pub const DIM: Style = Style::new().dim();

pub const BOLD: Style = Style::new().bold();

pub const GOOD: Style = Style::new().fg(Color::Green);

pub fn severity_style(severity: Severity) -> Style {
    Style::new().fg(if severity == Severity::Error { Color::Red } else { Color::Yellow })
}

pub fn peer_style(peer: Peer) -> Style {
    Style::new().fg(if peer == Peer::Exporter { Color::Cyan } else { Color::Magenta })
}

/// `E` or `W` for the worst of them, so that colour is never the only sign.
pub fn mark(violations: &[Violation]) -> ratatui::text::Span<'static> {
    match violations.iter().map(|violation| violation.rule.severity).max() {
        Some(severity) => ratatui::text::Span::styled(
            if severity == Severity::Error { "E" } else { "W" },
            severity_style(severity).bold(),
        ),
        None => " ".into(),
    }
}

pub fn time_title(app: &App) -> &'static str {
    match app.time_style {
        TimeStyle::Relative => "Time",
        TimeStyle::Delta => "Delta",
        TimeStyle::Utc => "UTC",
    }
}

/// `previous` is the message listed before it.
pub fn time_text(app: &App, entry: &Entry<'_>, previous: Option<u64>) -> String {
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

/// The place in `ids` of the message `selected`, or of the nearest one.
pub fn index_of(ids: &VecDeque<u64>, selected: u64) -> usize {
    ids.partition_point(|id| *id < selected).min(ids.len().saturating_sub(1))
}
