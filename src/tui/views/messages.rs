//! The message list, above the selected message's fields and bytes.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Style;
use ratatui::text::Span;

use super::style::{DIM, index_of, mark, peer_style, severity_style, time_text, time_title};
use super::table::{
    Cells, Column, {self},
};
use super::{bytes, fields};
use crate::dissect::{Ack, Severity};
use crate::report::ack_text;
use crate::tui::app::{App, Pane};

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    if app.is_zoomed || area.height < 10 || area.width < 60 {
        return match app.pane {
            Pane::List => list(frame, area, app),
            Pane::Tree => fields::draw(frame, area, app),
            Pane::Bytes => bytes::draw(frame, area, app),
        };
    }
    let [above, below] = Layout::vertical([Constraint::Percentage(56), Constraint::Fill(1)]).areas(area);
    let [left, right] = Layout::horizontal([Constraint::Fill(1), Constraint::Length(bytes::width_within(area.width))])
        .spacing(1)
        .areas(below);
    list(frame, above, app);
    fields::draw(frame, left, app);
    bytes::draw(frame, right, app);
}

pub fn ack_cell(ack: Ack) -> Span<'static> {
    let style = match ack {
        Ack::Never => severity_style(Severity::Error).bold(),
        Ack::Received { .. } => Style::new(),
        _ => DIM,
    };
    Span::styled(ack_text(ack), style)
}

fn list(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let ids = &app.selection.messages;
    if ids.is_empty() {
        let notes =
            app.store.notes.iter().rev().take(4).rev().filter(|_| app.store.kept.is_empty()).map(ToString::to_string);
        return table::notice(
            frame,
            area,
            &[table::why_empty(app, "messages")].into_iter().chain(notes).collect::<Vec<_>>().join("\n\n"),
        );
    }
    let place = (index_of(ids, app.selected), ids.len());
    let columns: [Column<'_>; 9] = [
        ("", 1),
        ("Frame", -5),
        (time_title(app), -9),
        ("#", -1),
        ("Sender", 6),
        ("Type", 16),
        ("State", 10),
        ("ACK", -7),
        ("Info", 0),
    ];
    table::table(frame, area, app, &columns, place, |app, range| range.filter_map(|index| row(app, index)).collect());
}

fn row(app: &App, index: usize) -> Option<Cells> {
    let ids = &app.selection.messages;
    let entry = app.store.entry(*ids.get(index)?)?;
    let message = entry.message;
    let info = match entry.violations.iter().max_by_key(|violation| violation.rule.severity) {
        Some(worst) => Span::styled(
            format!("{}; {}", worst.rule.name, message.summary()).trim_end_matches("; ").to_owned(),
            severity_style(worst.rule.severity),
        ),
        None => message.summary().into(),
    };
    Some(vec![
        mark(entry.violations),
        message.at().frame.to_string().into(),
        time_text(app, &entry, ids.get(index.wrapping_sub(1)).copied()).into(),
        message.connection().to_string().into(),
        Span::styled(message.sender(), peer_style(message.head.from)),
        message.type_name().into(),
        message.sender_state().into(),
        ack_cell(entry.ack),
        info,
    ])
}
