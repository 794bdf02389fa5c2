//! Violations grouped by rule, above the selected one's explanation.

use std::borrow::Cow;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Wrap};

use super::style::{DIM, severity_style};
use super::table;
use crate::dissect::Violation;
use crate::tui::app::{App, Pane};
use crate::tui::sorting::{Key, sort};
use crate::tui::store::Group;
use crate::tui::view::View;
use crate::util::clock;

/// What the rules can be sorted by.
pub const ORDERS: [&str; 3] = ["count", "name", "time"];

/// Each rule, with the places in its group of the violations that pass the filter.
fn groups(app: &App) -> Vec<(&Group, Cow<'static, [usize]>)> {
    static ALL: std::sync::LazyLock<Vec<usize>> =
        std::sync::LazyLock::new(|| (0..crate::limits::VIEWER_VIOLATIONS).collect());
    let passes = |violation: &Violation| app.store.anchor(violation).is_some_and(|id| app.selection.contains(id));
    let places = |group: &Group| match ALL.get(..group.first.len()).filter(|_| app.selection.filter.is_empty()) {
        Some(all) => Cow::Borrowed(all),
        None => {
            group.first.iter().enumerate().filter(|(_, violation)| passes(violation)).map(|(place, _)| place).collect()
        }
    };
    let mut groups: Vec<_> =
        app.store.groups.iter().map(|group| (group, places(group))).filter(|(_, places)| !places.is_empty()).collect();
    sort(&mut groups, View::Violations.order(app), |(group, _), column| {
        [Key::number(group.total), Key::text(group.rule.name), Key::number(group.first.first()?.at.time_ns)]
            .into_iter()
            .nth(column)
    });
    groups
}

/// The lines from `first` on, each with its violation and whether it is a rule's heading.
fn lines<'a>(
    groups: &'a [(&'a Group, Cow<'static, [usize]>)],
    mut first: usize,
) -> impl Iterator<Item = (&'a Group, &'a Violation, bool)> {
    groups.iter().flat_map(move |(group, places)| {
        let skipped = first.min(places.len() + 1);
        first -= skipped;
        (skipped..=places.len())
            .filter_map(|line| Some((*group, group.first.get(*places.get(line.saturating_sub(1))?)?, line == 0)))
    })
}

pub fn len(app: &App) -> usize {
    groups(app).iter().map(|(_, places)| places.len() + 1).sum()
}

pub fn message(app: &App) -> Option<u64> {
    let groups = groups(app);
    let (_, violation, _) = lines(&groups, View::Violations.line(app)).next().or_else(|| lines(&groups, 0).next())?;
    app.store.anchor(violation)
}

fn line(group: &Group, violation: &Violation, is_heading: bool) -> Line<'static> {
    if !is_heading {
        return Line::from(vec![
            Span::styled(format!("  {} frame {} ", clock::time_of_day(violation.at.time_ns), violation.at.frame), DIM),
            violation.to_string().into(),
        ]);
    }
    let listed = if group.total > group.first.len() as u64 {
        format!(", the first {} listed", group.first.len())
    } else {
        String::new()
    };
    Line::from(Span::styled(
        format!("{} {} ({}{listed})", group.rule.severity.name(), group.rule.name, group.total),
        severity_style(group.rule.severity).bold(),
    ))
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let len = len(app);
    if len == 0 {
        return table::notice(frame, area, &table::why_empty(app, "violations"));
    }
    let [above, below] = Layout::vertical([
        Constraint::Fill(1),
        Constraint::Length(if app.is_zoomed { 0 } else { (area.height / 2).min(10) }),
    ])
    .areas(area);
    let cursor = View::Violations.line(app).min(len - 1);
    let range = table::window(app, Pane::List, cursor, len, above.height);
    let groups = groups(app);
    let listed = lines(&groups, range.start)
        .take(range.len())
        .map(|(group, violation, is_heading)| line(group, violation, is_heading))
        .collect();
    if let Some((group, violation, _)) = lines(&groups, cursor).next() {
        let below = table::titled(frame, below, group.rule.name, false);
        let place = format!(
            "{}, frame {}, connection {}; {}.",
            clock::rfc3339(violation.at.time_ns),
            violation.at.frame,
            violation.connection,
            violation.spec()
        );
        let text = vec![
            Line::styled(violation.to_string(), severity_style(group.rule.severity)),
            Line::default(),
            format!("Demanded: {}", group.rule.requirement).into(),
            format!("Broken: {}", group.rule.explanation).into(),
            Line::default(),
            Line::styled(place, DIM),
        ];
        frame.render_widget(
            Paragraph::new(text).wrap(Wrap { trim: true }),
            below.inner(ratatui::layout::Margin::new(1, 0)),
        );
    }
    table::lines(frame, above, app, Pane::List, listed, Some(cursor - range.start));
}
