//! Lays out the screen.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Color;
use ratatui::text::Line;

use super::{
    ascii, chrome, exporters, help, incidents, latency, listing, messages, overview, records, sequence, states, table,
    violations,
};
use crate::tui::app::{App, Overlay};
use crate::tui::view::View;

/// Breaks the verdict once, within its last part.
fn fold(mut verdict: Line<'static>, width: u16) -> Vec<Line<'static>> {
    let excess = verdict.width().saturating_sub(width.into());
    let Some(last) = verdict.spans.pop_if(|_| excess > 0) else { return vec![verdict] };
    let room = last.width().saturating_sub(excess);
    let first = crate::util::text::wrap(&last.content, room)
        .into_iter()
        .next()
        .filter(|first| first.len() <= room)
        .unwrap_or_default();
    let rest = Line::styled(last.content.get(first.len()..).unwrap_or_default().trim_start().to_owned(), last.style);
    verdict.push_span(last.content(first));
    vec![verdict, rest]
}

pub fn draw(frame: &mut Frame<'_>, app: &mut App) {
    app.hotspots.clear();
    app.selectable_rows.clear();
    app.sync_tree();
    let roomy = u16::from(frame.area().height >= 8);
    let verdict = fold(chrome::verdict(app), frame.area().width.saturating_sub(1));
    let heights = [
        Constraint::Length(roomy),
        Constraint::Length(roomy * verdict.len() as u16),
        Constraint::Fill(1),
        Constraint::Length(1),
    ];
    let [tabs, top, body, footer] = Layout::vertical(heights).areas(frame.area());
    chrome::tabs(frame, tabs, app);
    verdict.into_iter().zip(table::indented(top).rows()).for_each(|(line, row)| table::put(frame, row, line, 0));
    match app.view {
        View::Messages => messages::draw(frame, body, app),
        View::Overview => overview::draw(frame, body, app),
        View::Transactions => listing::draw(frame, body, app, "transactions"),
        View::Sequence => sequence::draw(frame, body, app),
        View::States => states::draw(frame, body, app),
        View::Latency => latency::draw(frame, body, app),
        View::Violations => violations::draw(frame, body, app),
        View::Records => records::draw(frame, body, app),
        View::Exporters => exporters::draw(frame, body, app),
        View::Incidents => incidents::draw(frame, body, app),
    }
    chrome::footer(frame, footer, app);
    if let Some(Overlay::Help(top)) = app.overlay {
        app.overlay = Some(Overlay::Help(help::draw(frame, body, top)));
    }
    if !app.settings.has_colour {
        frame.buffer_mut().content.iter_mut().for_each(|cell| cell.fg = Color::Reset);
    }
    if app.settings.is_ascii {
        ascii::convert(frame.buffer_mut());
    }
}
