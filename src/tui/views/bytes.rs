//! The selected message in hex, with the selected field lit.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::style::DIM;
use super::table;
use crate::tui::app::{App, Hotspot, Pane};
use crate::util::text::printable;

/// The digits of the selected message's offsets.
fn digits(app: &App) -> u16 {
    let last = app.current().map_or(0, |entry| entry.message.bytes().len().saturating_sub(1));
    last.max(0xffff).ilog(16) as u16 + 1
}

/// An offset, a gap, and four columns for each byte.
fn width_for(bytes: u16, app: &App) -> u16 {
    digits(app) + 2 + 4 * bytes
}

/// How wide the pane is beside the tree.
pub fn width_within(screen: u16, app: &App) -> u16 {
    width_for(if screen >= 140 { 16 } else { 8 }, app)
}

fn fitting(width: u16, app: &App) -> usize {
    [16, 8].into_iter().find(|bytes| width_for(*bytes, app) <= width).unwrap_or(4).into()
}

pub fn bytes_per_line(app: &App) -> usize {
    app.hotspots
        .iter()
        .find(|(_, hotspot)| matches!(hotspot, Hotspot::Lines(Pane::Bytes, _)))
        .map_or(16, |(area, _)| fitting(area.width, app))
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let lit = app.tree.selected().map_or(0..0, |field| field.range.clone());
    let has_focus = app.pane == Pane::Bytes;
    let len = app.current().map_or(0, |entry| entry.message.bytes().len());
    let title =
        if lit.is_empty() { "Bytes".to_owned() } else { format!("Bytes {}-{} of {len}", lit.start, lit.end - 1) };
    let area = table::titled(frame, area, &title, has_focus);
    let per_line = fitting(area.width, app);
    let digits = usize::from(digits(app));
    if !has_focus {
        app.byte = lit.start;
        app.screen_lines[2] = 1;
    }
    let cursor = app.byte.min(len.saturating_sub(1));
    let range = table::window(app, Pane::Bytes, cursor / per_line, len.div_ceil(per_line), area.height);
    let style = |offset: usize| match (lit.contains(&offset), has_focus && offset == cursor) {
        (_, true) => Style::new().bold().underlined(),
        (true, false) => Style::new().reversed(),
        (false, false) => Style::new(),
    };
    let line = |(index, bytes): (usize, &[u8])| {
        let start = index * per_line;
        let padding = "   ".repeat(per_line - bytes.len());
        let numbered = || (start..).zip(bytes.iter().copied());
        let gap = |offset: usize| {
            Span::styled(
                " ",
                if offset > start && lit.contains(&offset) && offset > lit.start {
                    Style::new().reversed()
                } else {
                    Style::new()
                },
            )
        };
        let hex =
            numbered().flat_map(|(offset, byte)| [gap(offset), Span::styled(format!("{byte:02x}"), style(offset))]);
        let text = numbered().map(|(offset, byte)| Span::styled(printable(byte).to_string(), style(offset)));
        [Span::styled(format!("{start:0digits$x}"), DIM)]
            .into_iter()
            .chain(hex)
            .chain([format!("{padding}  ").into()])
            .chain(text)
            .collect::<Line<'_>>()
    };
    let bytes = app.current().map_or(&[][..], |entry| entry.message.bytes());
    frame.render_widget(
        Paragraph::new(
            bytes.chunks(per_line).enumerate().skip(range.start).take(range.len()).map(line).collect::<Vec<_>>(),
        ),
        area,
    );
    app.hotspots.push((area, Hotspot::Lines(Pane::Bytes, (cursor / per_line).saturating_sub(range.start) as u16)));
}
