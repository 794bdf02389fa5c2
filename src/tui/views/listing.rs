//! A list of messages, transactions or records, in the order of time or of a column.

use std::collections::VecDeque;
use std::time::Instant;

use ratatui::Frame;
use ratatui::layout::Rect;

use super::columns::{Subject, columns};
use super::style::index_of;
use super::table::{self, Cells};
use crate::tui::app::App;
use crate::tui::happenings::Happening;
use crate::tui::sorting::Place;
use crate::tui::timeline::SEARCHED;
use crate::tui::view::View;

fn ids(view: View, app: &App) -> &VecDeque<u64> {
    match view {
        View::Transactions => &app.selection.requests,
        View::Records => &app.selection.carriers,
        _ => &app.selection.messages,
    }
}

fn places_of(view: View, app: &App, id: u64) -> Vec<Place> {
    let entry = (view == View::Records).then(|| app.store.entry(id)).flatten();
    entry.map_or_else(
        || vec![(id, 0)],
        |entry| app.selection.records(&entry, &app.store).into_iter().map(|index| (id, index)).collect(),
    )
}

fn sorted(view: View, app: &App) -> Option<&[Place]> {
    app.sorted.as_ref().filter(|(own, _)| *own == view).map(|(_, sorted)| sorted.places.as_slice())
}

/// The row that the cursor is on.
pub fn place(view: View, app: &App) -> Option<Place> {
    if let Some(places) = sorted(view, app) {
        return places.get(view.line(app)).or(places.last()).copied();
    }
    let id = *ids(view, app).get(index_of(ids(view, app), app.selected))?;
    let places = places_of(view, app, id);
    places.iter().find(|(_, index)| id != app.selected || *index >= app.record).or(places.last()).copied()
}

/// The rows from the cursor on or, if `backwards`, before it.
fn walk(view: View, app: &App, backwards: bool) -> Box<dyn Iterator<Item = Place> + '_> {
    if let Some(places) = sorted(view, app) {
        let (before, after) = places.split_at(view.line(app).min(places.len().saturating_sub(1)));
        return if backwards { Box::new(before.iter().rev().copied()) } else { Box::new(after.iter().copied()) };
    }
    let ids = ids(view, app);
    let cursor = place(view, app);
    let index = index_of(ids, app.selected);
    if backwards {
        let places =
            ids.range(..ids.len().min(index + 1)).rev().flat_map(move |id| places_of(view, app, *id).into_iter().rev());
        Box::new(places.skip_while(move |place| Some(*place) >= cursor))
    } else {
        Box::new(
            ids.range(index..)
                .flat_map(move |id| places_of(view, app, *id))
                .skip_while(move |place| Some(*place) < cursor),
        )
    }
}

pub fn move_by(view: View, app: &mut App, lines: isize) {
    let target = match (sorted(view, app).map(<[Place]>::len), lines) {
        (Some(len), _) => {
            view.set_line(app, view.line(app).saturating_add_signed(lines).min(len.saturating_sub(1)));
            place(view, app)
        }
        (_, ..-10_000) => ids(view, app).front().map(|id| (*id, 0)),
        (_, 10_000..) => ids(view, app).back().map(|id| (*id, usize::MAX)),
        _ => walk(view, app, lines < 0).take(lines.unsigned_abs() + usize::from(lines >= 0)).last(),
    };
    if let Some((id, record)) = target {
        app.select(id);
        app.record = record;
    }
}

/// Visits each row of some places of one message.
fn visit(
    view: View,
    app: &App,
    places: &[Place],
    previous: Option<u64>,
    mut visit: impl FnMut(Place, &Subject<'_>),
) -> Option<()> {
    let entry = app.store.entry(places.first()?.0)?;
    let records = (view == View::Records).then(|| app.store.records(&entry.message));
    for &(id, index) in places {
        let record = records.as_ref().and_then(|records| Some((index, records.get(index)?)));
        visit((id, index), &Subject { entry, record, previous });
    }
    Some(())
}

/// Sorts until `deadline`. Returns whether there is more to do.
pub fn sort(app: &mut App, deadline: Instant) -> bool {
    let view = app.view;
    let Some((order, column)) = view
        .order(app)
        .filter(|_| view.is_listing())
        .and_then(|order| Some((order, columns(view, app).get(order.column)?.clone())))
    else {
        app.sorted = None;
        return false;
    };
    let mut sorted = app.sorted.take().filter(|(own, _)| *own == view).map(|(_, sorted)| sorted).unwrap_or_default();
    let ids = ids(view, app);
    let mut is_behind = false;
    for id in ids.range(ids.partition_point(|id| *id < sorted.scanned)..) {
        visit(view, app, &places_of(view, app, *id), None, |place, subject| {
            sorted.add(order.rank(column.key(subject, app)), place);
        });
        sorted.scanned = id + 1;
        is_behind = Instant::now() >= deadline;
        if is_behind {
            break;
        }
    }
    sorted.publish();
    app.sorted = Some((view, sorted));
    is_behind
}

/// A row of the list. The cursor passes over happenings.
enum Line {
    Place(Place),
    Happening(Happening),
}

impl Line {
    fn place(&self) -> Option<Place> {
        if let Self::Place(place) = self { Some(*place) } else { None }
    }
}

/// Puts up to `most` happenings between each two messages. Under a filter, they are those of the message's own connection.
fn with_happenings(view: View, app: &App, places: &[Place], most: usize) -> Vec<Line> {
    let info = |place: &Place| app.store.row(place.0).map(|row| (row.info.at.frame, row.info.connection));
    if view != View::Messages || sorted(view, app).is_some() {
        return places.iter().copied().map(Line::Place).collect();
    }
    let is_filtered = !app.selection.filter.is_empty();
    let mut lines = Vec::new();
    for index in 0..=places.len() {
        let before = places.get(index.wrapping_sub(1)).and_then(info);
        let after = places.get(index).and_then(info);
        let is_first = places.first().map(|(id, _)| id) == app.selection.messages.front();
        let is_last = places.last().map(|(id, _)| id) == app.selection.messages.back() && !app.is_paused;
        let from = before.map(|(frame, _)| (frame, true)).or((is_first && !is_filtered).then_some((0, false)));
        let until = after.map(|(frame, _)| (frame, true)).or(is_last.then_some((u64::MAX, true)));
        if let Some((from, until)) = from.zip(until) {
            let is_wanted = |happening: &&Happening| {
                (from..until).contains(&happening.order())
                    && (!is_filtered || before.is_some_and(|(_, connection)| connection == happening.connection))
            };
            lines.extend(
                app.store
                    .happenings_in(from.0..=until.0)
                    .take(SEARCHED)
                    .filter(is_wanted)
                    .take(most / 2)
                    .cloned()
                    .map(Line::Happening),
            );
        }
        lines.extend(places.get(index).copied().map(Line::Place));
    }
    lines
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App, things: &str) {
    let view = app.view;
    let reach = usize::from(area.height);
    let mut places: Vec<_> = walk(view, app, true).take(reach).collect();
    places.reverse();
    let cursor = places.len();
    places.extend(walk(view, app, false).take(reach));
    if places.is_empty() {
        let notes =
            app.store.notes.iter().rev().take(4).rev().filter(|_| app.store.kept.is_empty()).map(ToString::to_string);
        return table::notice(
            frame,
            area,
            &[table::why_empty(app, things)].into_iter().chain(notes).collect::<Vec<_>>().join("\n\n"),
        );
    }
    let columns = columns(view, app);
    let titles: Vec<_> = columns.iter().map(|column| column.title(app)).collect();
    let lines = with_happenings(view, app, &places, reach);
    let cursor = lines
        .iter()
        .position(|line| matches!(line, Line::Place(place) if Some(place) == places.get(cursor)))
        .unwrap_or(0);
    let mut selectable = Vec::new();
    table::table(frame, area, app, &titles, (cursor, lines.len()), |app, range| {
        let mut rows = Vec::<Cells>::new();
        let mut previous = lines.iter().take(range.start).rev().find_map(Line::place).map(|(id, _)| id);
        let shown = lines.get(range).unwrap_or_default();
        selectable = shown.iter().map(|line| line.place().is_some()).collect();
        for group in shown.chunk_by(|a, b| a.place().zip(b.place()).is_some_and(|(a, b)| a.0 == b.0)) {
            if let [Line::Happening(happening)] = group {
                rows.push(columns.iter().map(|column| column.happening_cell(happening, previous, app)).collect());
                continue;
            }
            let places: Vec<_> = group.iter().filter_map(Line::place).collect();
            visit(view, app, &places, previous, |_, subject| {
                rows.push(columns.iter().map(|column| column.cell(subject, app)).collect());
            });
            previous = places.first().map(|(id, _)| *id);
        }
        rows
    });
    app.selectable_rows = selectable;
}
