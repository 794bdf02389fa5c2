//! The message list, above the selected message's fields and bytes.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};

use super::{bytes, fields, listing};
use crate::tui::app::{App, Pane};

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    if app.is_zoomed || area.height < 10 || area.width < 60 {
        return match app.pane {
            Pane::List => listing::draw(frame, area, app, "messages"),
            Pane::Tree => fields::draw(frame, area, app),
            Pane::Bytes => bytes::draw(frame, area, app),
        };
    }
    let [above, below] = Layout::vertical([Constraint::Percentage(56), Constraint::Fill(1)]).areas(area);
    let [left, right] =
        Layout::horizontal([Constraint::Fill(1), Constraint::Length(bytes::width_within(area.width, app))])
            .spacing(1)
            .areas(below);
    listing::draw(frame, above, app, "messages");
    fields::draw(frame, left, app);
    bytes::draw(frame, right, app);
}
