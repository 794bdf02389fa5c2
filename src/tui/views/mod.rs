//! The screen: a frame that is always there, and one of the views within it.

mod bytes;
mod chrome;
mod fields;
mod help;
mod latency;
mod messages;
mod overview;
mod records;
mod sequence;
mod states;
mod style;
mod table;
mod transactions;
mod violations;

use std::collections::VecDeque;

pub use bytes::bytes_per_line;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Color;
use ratatui::widgets::{Paragraph, Wrap};
use style::index_of;

use super::app::{App, Overlay, TimeStyle};
use super::view::View;
use crate::dissect::{Peer, Severity, Violation};
use crate::filter::Entry;
use crate::text::{seconds, utc};

impl View {
    /// The messages that its cursor moves over, if that is what it does.
    fn ids(self, app: &App) -> Option<&VecDeque<u64>> {
        match self {
            Self::Messages => Some(&app.selection.messages),
            Self::Transactions => Some(&app.selection.requests),
            Self::Records => Some(&app.selection.carriers),
            Self::Sequence | Self::States => {
                Some(&app.store.link(app.store.row(app.selected.max(app.store.kept.start))?.head.connection)?.ids)
            }
            Self::Overview | Self::Latency | Self::Violations => None,
        }
    }

    /// The message that its cursor is on, or leads to.
    pub fn message(self, app: &App) -> Option<u64> {
        match self {
            Self::Overview => overview::message(app),
            Self::Latency => latency::message(app),
            Self::Violations => violations::message(app),
            _ => self.ids(app).and_then(|ids| ids.get(index_of(ids, app.selected))).copied(),
        }
    }

    pub fn move_by(self, app: &mut App, lines: isize) {
        let len = match self {
            Self::Records => return records::move_by(app, lines),
            Self::Latency => return latency::move_by(app, lines),
            Self::Overview => overview::len(app),
            Self::Violations => violations::len(app),
            _ => {
                let moved = |ids: &VecDeque<u64>| {
                    ids.get(index_of(ids, app.selected).saturating_add_signed(lines)).or(ids.back()).copied()
                };
                if let Some(id) = self.ids(app).and_then(moved) {
                    app.select(id);
                }
                return;
            }
        };
        self.set_line(
            app,
            self.line(app).min(len.saturating_sub(1)).saturating_add_signed(lines).min(len.saturating_sub(1)),
        );
        if let Some(id) = self.message(app) {
            app.select(id);
        }
    }
}

pub fn draw(frame: &mut Frame<'_>, app: &mut App) {
    app.hotspots.clear();
    app.sync_tree();
    let roomy = u16::from(frame.area().height >= 8);
    let verdict = chrome::verdict(app);
    let verdict_lines = roomy * (1 + u16::from(verdict.width() + 1 > frame.area().width.into()));
    let heights =
        [Constraint::Length(roomy), Constraint::Length(verdict_lines), Constraint::Fill(1), Constraint::Length(1)];
    let [tabs, top, body, footer] = Layout::vertical(heights).areas(frame.area());
    chrome::tabs(frame, tabs, app);
    let top = Rect { x: top.x + 1, width: top.width.saturating_sub(1), ..top };
    frame.render_widget(Paragraph::new(verdict).wrap(Wrap { trim: true }), top);
    match app.view {
        View::Messages => messages::draw(frame, body, app),
        View::Overview => overview::draw(frame, body, app),
        View::Transactions => transactions::draw(frame, body, app),
        View::Sequence => sequence::draw(frame, body, app),
        View::States => states::draw(frame, body, app),
        View::Latency => latency::draw(frame, body, app),
        View::Violations => violations::draw(frame, body, app),
        View::Records => records::draw(frame, body, app),
    }
    chrome::footer(frame, footer, app);
    if let Some(Overlay::Help(top)) = app.overlay {
        app.overlay = Some(Overlay::Help(help::draw(frame, body, top)));
    }
    if !app.settings.has_colour {
        frame.buffer_mut().content.iter_mut().for_each(|cell| cell.fg = Color::Reset);
    }
}

impl App {
    /// Brings the field tree up to date with the cursor.
    pub fn sync_tree(&mut self) {
        let id = View::Messages.message(self);
        self.tree.show(id.and_then(|id| self.store.entry(id)).map(|entry| entry.message));
    }
}
