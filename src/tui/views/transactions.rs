//! Requests with their responses.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::Span;

use super::style::{DIM, GOOD, index_of, mark, peer_style, severity_style, time_text, time_title};
use super::table::{
    Cells, Column, {self},
};
use crate::dissect::{Outcome, Severity};
use crate::text::duration;
use crate::tui::app::App;

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let ids = &app.selection.requests;
    if ids.is_empty() {
        return table::notice(frame, area, &table::why_empty(app, "transactions"));
    }
    let place = (index_of(ids, app.selected), ids.len());
    let columns: [Column<'_>; 10] = [
        ("", 1),
        ("Frame", -5),
        (time_title(app), -9),
        ("#", -1),
        ("Sender", 6),
        ("Request", 16),
        ("Answer", -6),
        ("Outcome", 7),
        ("Duration", -8),
        ("Info", 0),
    ];
    table::table(frame, area, app, &columns, place, |app, range| range.filter_map(|index| row(app, index)).collect());
}

fn row(app: &App, index: usize) -> Option<Cells> {
    let ids = &app.selection.requests;
    let entry = app.store.entry(*ids.get(index)?)?;
    let (message, transaction) = (entry.message, entry.transaction);
    let response = transaction.and_then(|transaction| app.store.entry(transaction.response?));
    let outcome = match transaction.map(|transaction| (transaction.outcome, transaction.certain)) {
        None => Span::styled("open", DIM),
        Some((Outcome::Ok, _)) => Span::styled("ok", GOOD),
        Some((Outcome::Unanswered, false)) => Span::styled("unknown", DIM),
        Some((outcome, _)) => Span::styled(outcome.name(), severity_style(Severity::Error)),
    };
    let failure = response.filter(|_| transaction.is_some_and(|transaction| transaction.outcome == Outcome::Failed));
    Some(vec![
        mark(&[entry.violations, response.map_or(&[], |response| response.violations)].concat()),
        message.at().frame.to_string().into(),
        time_text(app, &entry, ids.get(index.wrapping_sub(1)).copied()).into(),
        message.connection().to_string().into(),
        Span::styled(message.sender(), peer_style(message.head.from)),
        message.type_name().into(),
        response.map_or("-".to_owned(), |response| response.message.at().frame.to_string()).into(),
        outcome,
        transaction.and_then(|transaction| transaction.duration_ns).map_or("-".to_owned(), duration).into(),
        failure.unwrap_or(entry).message.summary().into(),
    ])
}
