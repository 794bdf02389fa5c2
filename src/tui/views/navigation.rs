//! Where each view's cursor is, how it moves, and what its table can be sorted by.

use super::columns::columns;
use super::style::index_of;
use super::{exporters, incidents, latency, listing, overview, violations};
use crate::tui::app::App;
use crate::tui::timeline::{self, SEARCHED};
use crate::tui::view::View;

/// The message that lies so many steps away, among those that pass the filter. The diagram follows the selected
/// message's exporter, and the state machines its connection.
fn along(view: View, app: &App, steps: isize) -> Option<u64> {
    let here = *app.selection.messages.get(index_of(&app.selection.messages, app.selected))?;
    if steps == 0 {
        return Some(here);
    }
    let connection = app.store.row(here)?.info.connection;
    let links = if view == View::Sequence {
        app.store.links_of_exporter(connection)
    } else {
        vec![app.store.link(connection)?]
    };
    let is_shown = |id: &&u64| app.selection.contains(**id);
    let near = |reach| timeline::neighbours(&links, here, reach, |id| app.selection.contains(id));
    let found = match steps {
        ..-10_000 => links.iter().filter_map(|link| link.ids.iter().take(SEARCHED).find(is_shown)).min().copied(),
        10_000.. => links.iter().filter_map(|link| link.ids.iter().rev().take(SEARCHED).find(is_shown)).max().copied(),
        -10_000..0 => near((steps.unsigned_abs(), 0)).first().copied(),
        _ => near((0, steps.unsigned_abs())).last().copied(),
    };
    Some(found.unwrap_or(here))
}

impl View {
    /// The message that its cursor is on, or leads to.
    pub fn message(self, app: &App) -> Option<u64> {
        match self {
            Self::Messages | Self::Transactions | Self::Records => listing::place(self, app).map(|(id, _)| id),
            Self::Sequence | Self::States => along(self, app, 0),
            Self::Overview => overview::message(app),
            Self::Latency => latency::message(app),
            Self::Violations => violations::message(app),
            Self::Exporters => exporters::selected(app).map(|exporter| exporter.figures.first),
            Self::Incidents => incidents::selected(app).and_then(|incident| {
                app.store.first_from(&app.selection.messages, |at| at.time_ns < incident.begin_ns)
            }),
        }
    }

    pub fn move_by(self, app: &mut App, lines: isize) {
        let last = match self {
            Self::Messages | Self::Transactions | Self::Records => return listing::move_by(self, app, lines),
            Self::Sequence | Self::States => {
                return along(self, app, lines).into_iter().for_each(|id| app.select(id));
            }
            Self::Latency => return latency::move_by(app, lines, 0),
            Self::Overview => overview::len(app),
            Self::Violations => violations::len(app),
            Self::Exporters => app.selection.figures.exporters.len(),
            Self::Incidents => incidents::rows(app).len(),
        }
        .saturating_sub(1);
        self.set_line(app, self.line(app).min(last).saturating_add_signed(lines).min(last));
        if let Some(id) = self.message(app) {
            app.select(id);
        }
    }

    /// The titles of what it can be sorted by, each with whether the largest should come first.
    pub fn orders(self, app: &App) -> Vec<(String, bool)> {
        let is_amount = |(title, width): &(&str, i8)| {
            (
                (*title).to_owned(),
                *width < 0 && !["Frame", "Time", "#"].contains(title) || ["", "Health"].contains(title),
            )
        };
        match self {
            Self::Messages | Self::Transactions | Self::Records => {
                columns(self, app).iter().map(|column| is_amount(&column.title(app))).collect()
            }
            Self::Overview => overview::COLUMNS.iter().map(is_amount).collect(),
            Self::Exporters => exporters::COLUMNS.iter().map(is_amount).collect(),
            Self::Violations => violations::ORDERS.map(|title| (title.to_owned(), title == "count")).into(),
            Self::Incidents => incidents::ORDERS.map(|title| (title.to_owned(), title == "exporters")).into(),
            Self::Sequence | Self::States | Self::Latency => Vec::new(),
        }
    }
}

impl App {
    /// Brings the field tree up to date with the cursor, where it shows.
    pub fn sync_tree(&mut self) {
        if self.view == View::Messages {
            let id = View::Messages.message(self);
            self.tree.show(id.and_then(|id| self.store.entry(id)).map(|entry| entry.message));
        }
    }
}
