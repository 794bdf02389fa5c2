//! Lists with a cursor. Only the lines on screen are ever built.

use std::ops::Range;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph, Wrap};

use super::style::{BOLD, DIM};
use crate::tui::app::{App, Hotspot, Pane};
use crate::tui::sorting::Order;

/// A title, and its least width. A negative width aligns to the right.
pub type Column<'a> = (&'a str, i8);
/// The cells of one row.
pub type Cells = Vec<Span<'static>>;

/// Draws a rule with a title, and returns the room below it.
pub fn titled(frame: &mut Frame<'_>, area: Rect, title: &str, has_focus: bool) -> Rect {
    let title = crate::util::text::cut(title, usize::from(area.width).saturating_sub(4));
    let title = if has_focus {
        Span::styled(format!("[{title}]"), BOLD.not_dim())
    } else {
        Span::styled(format!(" {title} "), Style::new().not_dim())
    };
    let block =
        Block::new().borders(Borders::TOP).border_style(DIM).title(Line::from(vec![Span::styled("─", DIM), title]));
    let inner = block.inner(area);
    frame.render_widget(block, area);
    inner
}

pub fn notice(frame: &mut Frame<'_>, area: Rect, text: &str) {
    frame.render_widget(Paragraph::new(format!("\n{text}")).centered().wrap(Wrap { trim: false }), area);
}

/// Draws one line from its column `scroll` on. Whatever is cut off gets a mark.
pub fn put(frame: &mut Frame<'_>, row: Rect, line: Line<'_>, scroll: u16) {
    let blanks =
        line.spans.iter().rev().take_while(|span| span.content.trim().is_empty()).map(Span::width).sum::<usize>();
    let width = line.width() - blanks;
    frame.render_widget(Paragraph::new(line).scroll((0, scroll)), row);
    let ends = [
        (scroll > 0 && width > 0, row.x),
        (width > usize::from(scroll) + usize::from(row.width), row.right().saturating_sub(1)),
    ];
    for (_, x) in ends.into_iter().filter(|(is_cut, _)| *is_cut && !row.is_empty()) {
        // A wide character before the mark would cover it.
        frame
            .buffer_mut()
            .cell_mut((x.wrapping_sub(1), row.y))
            .filter(|cell| x > row.x && Span::raw(cell.symbol()).width() > 1)
            .map(|cell| cell.set_symbol(" "));
        frame.buffer_mut().cell_mut((x, row.y)).map(|cell| cell.set_symbol("…"));
    }
}

/// The lines to show of `len`, so that the cursor stays on its screen line where it can.
pub fn window(app: &mut App, pane: Pane, cursor: usize, len: usize, height: u16) -> Range<usize> {
    let height = usize::from(height).max(1);
    let Some(line) = app.screen_lines.get_mut(pane as usize) else { return 0..0 };
    let wanted = if *line == usize::MAX { height / 2 } else { (*line).min(height - 1) };
    let top = cursor.saturating_sub(wanted).min(len.saturating_sub(height));
    // A list that is still being filtered must not pull the cursor to the top.
    *line = if app.previous.is_some() { *line } else { cursor.saturating_sub(top) };
    top..len.min(top + height)
}

pub fn indented(area: Rect) -> Rect {
    Rect { x: area.x + area.width.min(1), width: area.width.saturating_sub(1), ..area }
}

/// Draws lines, of which the one at `cursor` is marked.
pub fn lines(
    frame: &mut Frame<'_>,
    area: Rect,
    app: &mut App,
    pane: Pane,
    lines: Vec<Line<'_>>,
    cursor: Option<usize>,
) {
    let selected =
        if app.focus() == pane { Style::new().reversed().not_dim().fg(ratatui::style::Color::Reset) } else { BOLD };
    if app.focus() == pane {
        app.scroll = app.scroll.min(
            lines
                .iter()
                .map(Line::width)
                .max()
                .unwrap_or(0)
                .saturating_sub(usize::from(area.width).saturating_sub(1))
                .min(30_000) as u16,
        );
    }
    for (index, (line, row)) in lines.into_iter().zip(area.rows()).enumerate() {
        frame.render_widget(if cursor == Some(index) { ">" } else { " " }, row);
        put(frame, indented(row), line, if app.focus() == pane { app.scroll } else { 0 });
        if cursor == Some(index) {
            frame.buffer_mut().set_style(row, selected);
        }
    }
    app.hotspots.push((area, Hotspot::Lines(pane, cursor.unwrap_or(0) as u16)));
}

/// Aligns cells by the room that they take on screen. The first line is that of the titles.
pub fn align(columns: &[Column<'_>], rows: Vec<Cells>, area: Rect, order: Option<Order>) -> Vec<Line<'static>> {
    let gap = if area.width >= 110 { "  " } else { " " };
    let arrow = |index| {
        order.filter(|order| order.column == index).map_or("", |order| if order.is_descending { "▼" } else { "▲" })
    };
    let titles: Cells = columns
        .iter()
        .enumerate()
        .map(|(index, (title, _))| Span::styled(format!("{title}{}", arrow(index)), BOLD))
        .collect();
    let width = |index: usize| {
        rows.iter().chain([&titles]).filter_map(|row| row.get(index)).map(Span::width).max().unwrap_or(0)
    };
    let widths: Vec<_> = columns
        .iter()
        .enumerate()
        .map(|(index, (_, least))| (width(index).max(least.unsigned_abs().into()), *least < 0))
        .collect();
    let line = |row: Cells| {
        let pad = |(cell, (width, is_right)): (Span<'static>, &(usize, bool))| {
            let padding = Span::raw(" ".repeat(width - cell.width()));
            if *is_right { [padding, cell, gap.into()] } else { [cell, padding, gap.into()] }
        };
        row.into_iter().zip(&widths).flat_map(pad).collect()
    };
    [titles].into_iter().chain(rows).map(line).collect()
}

/// Draws titles and rows in the list pane. `rows` builds those of a range.
pub fn table(
    frame: &mut Frame<'_>,
    area: Rect,
    app: &mut App,
    columns: &[Column<'_>],
    (cursor, len): (usize, usize),
    rows: impl FnOnce(&App, Range<usize>) -> Vec<Cells>,
) {
    let body = Rect { y: area.y + area.height.min(1), height: area.height.saturating_sub(1), ..area };
    let range = window(app, Pane::List, cursor, len, body.height);
    let mut aligned = align(columns, rows(app, range.clone()), area, app.view.order(app));
    lines(frame, body, app, Pane::List, aligned.split_off(1), (len > 0).then(|| cursor - range.start));
    let scroll = if app.focus() == Pane::List { app.scroll } else { 0 };
    for titles in aligned {
        // Each column is three spans: its title, its padding and its gap.
        let mut x = i32::from(area.x) + 1 - i32::from(scroll);
        for (index, width) in titles
            .spans
            .chunks(3)
            .map(|spans| spans.iter().map(Span::width).sum::<usize>().min(1000) as u16)
            .enumerate()
        {
            app.hotspots.push((
                Rect { x: x.clamp(0, 30_000) as u16, width, height: 1, ..area }.intersection(area),
                Hotspot::Title(index),
            ));
            x += i32::from(width);
        }
        put(frame, indented(Rect { height: area.height.min(1), ..area }), titles, scroll);
    }
}

/// What to say in place of an empty list.
pub fn why_empty(app: &App, things: &str) -> String {
    match () {
        () if app.is_filtering() => "Filtering…".to_owned(),
        () if !app.selection.filter.is_empty() => format!("No {things} pass the filter. Esc clears it."),
        () if !app.store.is_complete => format!("No {things} yet."),
        () => format!("No {things}."),
    }
}
