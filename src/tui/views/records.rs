//! The usage records, one per line, above the selected one's values.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::Span;
use ratatui::widgets::Paragraph;

use super::messages::ack_cell;
use super::style::{DIM, index_of, mark};
use super::table::{
    Cells, Column, {self},
};
use crate::dissect::Record;
use crate::text::escape;
use crate::tui::app::App;

/// Each record as its message and its place there, from the cursor on or, if `backwards`, before it.
fn walk(app: &App, backwards: bool) -> Box<dyn Iterator<Item = (u64, usize)> + '_> {
    let ids = &app.selection.carriers;
    let index = index_of(ids, app.selected);
    let records = |id: &u64| {
        let id = *id;
        (0..app.store.row(id).map_or(0, |row| row.head.records.into())).map(move |record| (id, record))
    };
    let cursor = ids.get(index).map(|id| (*id, if *id == app.selected { app.record } else { 0 }));
    if backwards {
        Box::new(
            ids.iter()
                .take(index + 1)
                .rev()
                .flat_map(move |id| records(id).rev())
                .skip_while(move |place| Some(*place) >= cursor),
        )
    } else {
        Box::new(ids.iter().skip(index).flat_map(records).skip_while(move |place| Some(*place) < cursor))
    }
}

pub fn move_by(app: &mut App, lines: isize) {
    let ids = &app.selection.carriers;
    let target = match lines {
        ..-10_000 => ids.front().map(|id| (*id, 0)),
        10_000.. => ids.back().and_then(|id| Some((*id, usize::from(app.store.row(*id)?.head.records) - 1))),
        _ => walk(app, lines < 0).take(lines.unsigned_abs() + usize::from(lines >= 0)).last(),
    };
    if let Some((id, record)) = target {
        app.select(id);
        app.record = record;
    }
}

fn cells(app: &App, id: u64, record: &Record) -> Option<Cells> {
    let entry = app.store.entry(id)?;
    let numbers = record
        .attributes
        .iter()
        .filter(|(_, value)| value.integer().is_some())
        .map(|(name, value)| format!("{name} {value}"));
    let values = record
        .fields
        .iter()
        .take(40)
        .map(|field| format!("{}={}", field.label(), field.value.to_string().chars().take(60).collect::<String>()));
    Some(vec![
        mark(entry.violations),
        entry.message.at().frame.to_string().into(),
        entry.connection.id.to_string().into(),
        ack_cell(entry.ack),
        match entry.message.head.repeats {
            0 => "".into(),
            repeats if repeats == entry.message.head.records => "again".into(),
            _ => "again?".into(),
        },
        Span::styled(numbers.collect::<Vec<_>>().join(" "), DIM),
        values.collect::<Vec<_>>().join(" ").into(),
    ])
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let reach = usize::from(area.height);
    let mut places: Vec<_> = walk(app, true).take(reach).collect();
    places.reverse();
    let cursor = places.len();
    places.extend(walk(app, false).take(reach));
    let Some((id, index)) = places.get(cursor).copied() else {
        return table::notice(frame, area, &table::why_empty(app, "usage records"));
    };
    let [above, below] =
        Layout::vertical([Constraint::Fill(1), Constraint::Percentage(if app.is_zoomed { 0 } else { 45 })]).areas(area);
    let decode = |app: &App, id: u64| app.store.entry(id).map(|entry| entry.message.records()).unwrap_or_default();
    let columns: [Column<'_>; 7] =
        [("", 1), ("Frame", -5), ("#", -1), ("ACK", -7), ("Sent", 0), ("Of", 0), ("Values", 0)];
    table::table(frame, above, app, &columns, (cursor, places.len()), |app, range| {
        let of_message = |group: &[(u64, usize)]| {
            let records = group.first().map(|(id, _)| decode(app, *id)).unwrap_or_default();
            group.iter().filter_map(|(id, index)| cells(app, *id, records.get(*index)?)).collect::<Vec<_>>()
        };
        places.get(range).unwrap_or_default().chunk_by(|a, b| a.0 == b.0).flat_map(of_message).collect()
    });
    let Some(record) = decode(app, id).into_iter().nth(index) else { return };
    let below = table::titled(frame, below, &format!("Record {}", record.id), false);
    let others = record
        .attributes
        .iter()
        .filter(|(_, value)| value.integer().is_none())
        .map(|(name, value)| format!(" {name} {value}"));
    let rows = record.fields.iter().take(below.height.into()).map(|field| {
        let unit = field.unit.as_deref().map(escape).unwrap_or_default();
        vec![
            "".into(),
            field.label().into_owned().into(),
            field.value.to_string().chars().take(100).collect::<String>().into(),
            Span::styled(format!("{} {unit}", field.data_type), DIM),
        ]
    });
    let mut lines = table::align(&[("", 0), ("", 0), ("", 0), ("", 0)], rows.collect(), below);
    lines.splice(..1, [others.collect::<String>().into()]);
    frame.render_widget(Paragraph::new(lines), below);
}
