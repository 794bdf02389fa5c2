//! The records' totals by one field, and one total's usage over time.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};
use ratatui::widgets::Sparkline;

use super::style::{BLUE, DIM, severity_style};
use super::table::{self, Cells};
use crate::analysis::{Amount, Total};
use crate::dissect::Severity;
use crate::tui::app::App;
use crate::tui::usage::{Course, Groups, key_text, weight};
use crate::util::clock;
use crate::util::text::{count, cut, escape, rounded};

const MINUTE_NS: i64 = 60_000_000_000;
/// The lengths, in minutes, that a bar of the chart may stand for. Beyond the last, it is whole days.
const BAR_MINUTES: [i64; 9] = [1, 5, 15, 30, 60, 120, 360, 720, 1440];
const AXIS_WIDTH: u16 = 8;
/// The heights that a bar can have.
const STEPS: u64 = 1000;
const SHARE_WIDTH: i128 = 12;

fn name(total: &Total) -> String {
    key_text(total).map_or_else(|| "(none)".to_owned(), |text| cut(&escape(&text), 40))
}

fn row(total: &Total, groups: &Groups) -> Cells {
    let largest = groups.totals.first().map_or(1, |first| weight(first, groups.ranked)).max(1);
    let share = (weight(total, groups.ranked).max(0).saturating_mul(SHARE_WIDTH) / largest) as usize;
    let lost = if total.lost > 0 {
        Span::styled(total.lost.to_string(), severity_style(Severity::Error))
    } else {
        Span::styled("0", DIM)
    };
    let amount = |amount: &Option<Amount>| match amount {
        Some(Amount::Integer(number)) => rounded(*number as f64).into(),
        Some(Amount::Float(number)) => rounded(*number).into(),
        None => Span::raw(""),
    };
    let first = [name(total).into(), Span::styled("█".repeat(share), BLUE), total.records.to_string().into(), lost];
    first.into_iter().chain(total.usage.iter().map(amount)).collect()
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let Some(grouped) = app.grouped() else { return };
    let groups = match grouped.groups.get() {
        Ok(groups) => groups,
        Err(instead) => return table::notice(frame, area, &instead),
    };
    let field = escape(&grouped.field.title).into_owned();
    if let Some((course, total)) = grouped.course.as_ref().zip(groups.totals.get(grouped.cursor)) {
        let area = table::titled(frame, area, &format!("{field} {}; Enter shows its records", name(total)), false);
        return match course.get() {
            Ok(course) => draw_course(frame, area, course),
            Err(instead) => table::notice(frame, area, &instead),
        };
    }
    let part = if groups.count > groups.totals.len() as u64 {
        format!("the first {} of ", groups.totals.len())
    } else {
        String::new()
    };
    let title = format!("By {field}: {part}{}, largest first; Enter charts one", count(groups.count, "group"));
    let area = table::titled(frame, area, &title, false);
    let [area, below] =
        Layout::vertical([Constraint::Fill(1), Constraint::Length(groups.caveats.len().min(2) as u16)]).areas(area);
    for (caveat, row) in groups.caveats.iter().zip(below.rows()) {
        table::put(frame, row, Line::styled(format!(" caveat: {caveat}"), severity_style(Severity::Warning)), 0);
    }
    let measures: Vec<_> = groups.measures.iter().map(|title| escape(title).into_owned()).collect();
    let columns: Vec<_> = [(&*field, 0), ("", 0), ("Records", -1), ("Lost", -1)]
        .into_iter()
        .chain(measures.iter().map(|title| (&**title, -1)))
        .collect();
    table::table(frame, area, app, &columns, (grouped.cursor, groups.totals.len()), |app, range| {
        let groups = app.grouped().and_then(|grouped| grouped.groups.get().ok());
        groups
            .iter()
            .flat_map(|groups| groups.totals.iter().skip(range.start).take(range.len()).map(|total| row(total, groups)))
            .collect()
    });
}

fn draw_course(frame: &mut Frame<'_>, area: Rect, course: &Course) {
    let Some((first, last)) = course.points.first().zip(course.points.last()) else {
        return table::notice(frame, area, "No records.");
    };
    let [heading, body, marks, times] =
        Layout::vertical([Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1), Constraint::Length(1)])
            .areas(area);
    let [axis, plot] = Layout::horizontal([Constraint::Length(AXIS_WIDTH), Constraint::Fill(1)]).areas(body);
    let room = i64::from(plot.width.saturating_sub(1).max(1));
    let minutes = last.time_ns.saturating_sub(first.time_ns) / MINUTE_NS + 1;
    // A bar that is shorter than the records' own rhythm would leave holes that are none.
    let rhythm = course
        .points
        .windows(2)
        .filter_map(|pair| Some(pair.last()?.time_ns.saturating_sub(pair.first()?.time_ns) / MINUTE_NS))
        .min()
        .unwrap_or(1);
    let least = ((minutes + room - 1) / room).max(rhythm);
    let per_bar = BAR_MINUTES.into_iter().find(|length| *length >= least).unwrap_or((least / 1440 + 1) * 1440);
    let mut bars = vec![(0i128, 0u64); ((minutes - 1) / per_bar + 1) as usize];
    for point in &course.points {
        if let Some((amount, lost)) =
            bars.get_mut((point.time_ns.saturating_sub(first.time_ns) / MINUTE_NS / per_bar) as usize)
        {
            *amount = amount.saturating_add(point.amount);
            *lost += point.lost_records;
        }
    }
    let width = (room as usize / bars.len()).clamp(1, 8);
    let highest = bars.iter().map(|(amount, _)| *amount).max().unwrap_or(0);
    let scaled = |amount: i128| (amount as f64 / highest.max(1) as f64 * STEPS as f64).ceil() as u64;
    let columns = bars
        .iter()
        .flat_map(|(amount, _)| (0..width).map(|place| if place == 0 && width > 2 { 0 } else { scaled(*amount) }));
    frame.render_widget(Sparkline::default().data(columns.collect::<Vec<_>>()).max(STEPS).style(BLUE), plot);
    frame.render_widget(Line::styled(format!("{:>7}", rounded(highest as f64)), DIM), axis);
    let sum = course.points.iter().fold(0i128, |sum, point| sum.saturating_add(point.amount));
    table::put(
        frame,
        heading,
        format!(" {} {} in all; a bar is {per_bar} min", rounded(sum as f64), escape(&course.measure)).into(),
        0,
    );
    if bars.iter().any(|(_, lost)| *lost > 0) {
        let signs: String = bars
            .iter()
            .flat_map(|(_, lost)| std::iter::repeat_n(' ', width - 1).chain([if *lost > 0 { '^' } else { ' ' }]))
            .collect();
        table::put(frame, marks, Line::styled(format!("   lost {signs}"), severity_style(Severity::Error)), 0);
    }
    table::put(
        frame,
        times,
        Line::styled(format!("{:8}{}", "", clock::period(first.time_ns, last.time_ns, true)), DIM),
        0,
    );
}
