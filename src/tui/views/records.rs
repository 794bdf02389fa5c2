//! The usage records, one per line, above the selected one's values.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};

use super::style::{BOLD, DIM};
use super::{groups, listing, table};
use crate::tui::app::App;
use crate::tui::view::View;
use crate::util::text::{count, cut, escape, wrap};

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    if app.grouped().is_some() {
        return groups::draw(frame, area, app);
    }
    let place = listing::place(View::Records, app);
    let [above, below] = Layout::vertical([
        Constraint::Fill(1),
        Constraint::Percentage(if app.is_zoomed || place.is_none() { 0 } else { 45 }),
    ])
    .areas(area);
    listing::draw(frame, above, app, "usage records");
    let Some((entry, index)) = place.and_then(|(id, index)| Some((app.store.entry(id)?, index))) else { return };
    let records = app.store.records(&entry.message);
    let status = app.store.summary.ledger.fates.status(entry.message.info, index);
    let Some(record) = records.get(index) else { return };
    let below = table::titled(
        frame,
        below,
        &format!("{}, sent {}: {}", status.fate.name(), count(status.transmissions, "time"), record.id),
        false,
    );
    let attributes: Vec<_> = record.attributes.iter().map(|(name, value)| format!(" {name} {value}")).collect();
    let rows = record.fields.iter().take(below.height.into()).map(|field| {
        let words = field.meaning.as_deref().or(field.unit.as_deref()).map(escape).unwrap_or_default();
        vec![
            "".into(),
            field.label().into_owned().into(),
            cut(&field.value.to_string(), 100).into(),
            Span::styled(format!("{} {words}", field.data_type), DIM),
        ]
    });
    let mut lines = table::align(&[("", 0), ("", 0), ("", 0), ("", 0)], rows.collect(), below, None);
    let reason = app
        .store
        .summary
        .ledger
        .fates
        .reason(entry.message.info, index)
        .map(|reason| wrap(&reason, usize::from(below.width).saturating_sub(2).max(20)));
    let reason = reason.into_iter().flatten().map(|line| Line::styled(format!(" {line}"), BOLD));
    lines.splice(..1, reason.chain([attributes.concat().into()]));
    if let Some(last) =
        (lines.len() > below.height.into()).then(|| lines.get_mut(usize::from(below.height).wrapping_sub(1))).flatten()
    {
        *last = Line::styled(" … Enter shows all fields", DIM);
    }
    lines.into_iter().zip(below.rows()).for_each(|(line, row)| table::put(frame, row, line, app.scroll));
}
