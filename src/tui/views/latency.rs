//! ACK latency: percentiles, the slowest over time, and a histogram.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Sparkline};

use super::style::{BOLD, DIM};
use super::table;
use crate::text::{count, duration};
use crate::tui::app::{App, Hotspot, Pane};
use crate::tui::view::View;

const BAR: Style = Style::new().fg(Color::Cyan);
/// The room for the scale, left of the chart.
const SCALE: u16 = 9;

/// The slowest message of each column of the chart, as its latency and ID.
fn columns(app: &App) -> Vec<Option<(u64, u64)>> {
    let width = app
        .hotspots
        .iter()
        .find(|(_, hotspot)| matches!(hotspot, Hotspot::Lines(..)))
        .map_or(70, |(area, _)| usize::from(area.width).max(1));
    let steps = &app.selection.latencies.steps;
    let mut columns = vec![None; width];
    for (index, step) in steps.iter().enumerate() {
        if let Some(column) = columns.get_mut(index * width / steps.len()) {
            *column = (*column).max(*step);
        }
    }
    columns
}

/// The view's line is its column plus one; zero stands for that of the slowest message.
fn cursor(app: &App, columns: &[Option<(u64, u64)>]) -> usize {
    let chosen =
        View::Latency.line(app).checked_sub(1).filter(|column| columns.get(*column).is_some_and(Option::is_some));
    chosen.or_else(|| columns.iter().position(|column| *column == app.selection.latencies.slowest)).unwrap_or(0)
}

pub fn message(app: &App) -> Option<u64> {
    let columns = columns(app);
    columns.get(cursor(app, &columns))?.map(|(_, id)| id)
}

pub fn move_by(app: &mut App, steps: isize) {
    let columns = columns(app);
    let filled: Vec<_> =
        (0..columns.len()).filter(|column| columns.get(*column).is_some_and(Option::is_some)).collect();
    let here = filled.partition_point(|column| *column < cursor(app, &columns));
    View::Latency
        .set_line(app, filled.get(here.saturating_add_signed(steps)).or(filled.last()).map_or(0, |column| column + 1));
}

fn chart(frame: &mut Frame<'_>, area: Rect, app: &mut App, max: u64) {
    let [plot, axis, caption] =
        Layout::vertical([Constraint::Fill(1), Constraint::Length(1), Constraint::Length(1)]).areas(area);
    let [scale, bars] = Layout::horizontal([Constraint::Length(SCALE), Constraint::Fill(1)]).areas(plot);
    app.hotspots.push((bars, Hotspot::Lines(Pane::List, 0)));
    let (columns, latencies) = (columns(app), &app.selection.latencies);
    let cursor = cursor(app, &columns);
    // The least latency still gets a sliver, or it could not be told from no traffic.
    let least = max.div_ceil(8 * u64::from(bars.height.max(1)));
    frame.render_widget(
        Sparkline::default()
            .data(columns.iter().map(|column| column.map_or(0, |(latency, _)| latency.max(least))))
            .max(max)
            .style(BAR),
        bars,
    );
    frame.render_widget(Line::styled(format!("{} ", duration(max)), DIM).right_aligned(), scale);
    let rule: String = (0..columns.len()).map(|column| if column == cursor { '▲' } else { '─' }).collect();
    frame.render_widget(Line::from(format!("{:>8} {rule}", 0)), axis);
    let entry =
        columns.get(cursor).copied().flatten().and_then(|(latency, id)| Some((latency, app.store.entry(id)?.message)));
    let pointed = entry.map(|(latency, message)| {
        format!("▲ {} for {} in frame {}; Enter shows it", duration(latency), message.type_name(), message.at().frame)
    });
    frame.render_widget(Line::from(format!(" {}", pointed.unwrap_or_default())), caption);
    frame.render_widget(
        Line::styled(format!("{} ", duration(latencies.step_ns.saturating_mul(latencies.steps.len() as u64))), DIM)
            .right_aligned(),
        caption,
    );
}

fn histogram(buckets: &[u64], area: Rect) -> Vec<Line<'static>> {
    let first = buckets.iter().position(|count| *count > 0).unwrap_or(0);
    let used = buckets.get(first..=buckets.iter().rposition(|count| *count > 0).unwrap_or(0)).unwrap_or_default();
    let per_line = used.len().div_ceil(usize::from(area.height.max(1))).max(1);
    let counts: Vec<u64> = used.chunks(per_line).map(|group| group.iter().sum()).collect();
    let (most, room) = (counts.iter().copied().max().unwrap_or(1).max(1), u64::from(area.width.saturating_sub(22)));
    let line = |(index, count): (usize, &u64)| {
        let below = duration(1000 << (first + (index + 1) * per_line - 1).min(50));
        Line::from(vec![
            format!(" < {below:>7} {count:>9} ").into(),
            Span::styled("█".repeat((count * room).div_ceil(most) as usize), BAR),
        ])
    };
    counts.iter().enumerate().map(line).collect()
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let latencies = &app.selection.latencies;
    let Some(figures) = latencies.overall.figures() else {
        return table::notice(frame, area, &table::why_empty(app, "acknowledged messages"));
    };
    let [top, over_time, spread] =
        Layout::vertical([Constraint::Length(1), Constraint::Fill(1), Constraint::Fill(1)]).areas(area);
    let named = ["min", "median", "p90", "p99", "max"]
        .into_iter()
        .zip(figures)
        .flat_map(|(name, value)| [format!("  {name} ").into(), Span::styled(duration(value), BOLD)]);
    frame.render_widget(named.collect::<Line<'_>>(), top);
    let spread =
        table::titled(frame, spread, &format!("Histogram of {}", count(latencies.overall.count(), "ACK")), false);
    frame.render_widget(Paragraph::new(histogram(&latencies.buckets, spread)), spread);
    let over_time = table::titled(frame, over_time, "The slowest ACK over time; ← → move", false);
    chart(frame, over_time, app, figures[4].max(1));
}
