//! The viewer's state, and the work that it does between keys.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use ratatui::layout::Rect;

use super::exporting::Exporting;
use super::loader::Batch;
use super::prompt::{Prompt, Purpose};
use super::record_table::RecordTable;
use super::search::{Pattern, Progress, Search};
use super::selection::Selection;
use super::sorting::{Order, Sorted};
use super::store::Store;
use super::tree::Tree;
use super::view::View;
use super::views::listing;
use crate::analysis::Analysis;
use crate::dissect::{Field, Options};
use crate::filter::{Annotations, Context, Entry, Filter};
use crate::preferences::Preferences;
use crate::proxy::Faults;
use crate::util::clock::TimeFormat;

/// What the command line and the settings file tell the viewer.
#[derive(Debug, Default)]
pub(crate) struct Settings {
    pub title: String,
    /// `None` for the proxy.
    pub analysis: Option<Analysis>,
    /// Files that an export must not overwrite.
    pub protected: Vec<PathBuf>,
    pub options: Options,
    pub filter: Filter,
    pub is_live: bool,
    pub time_format: Option<TimeFormat>,
    pub is_ascii: bool,
    pub preferences: Preferences,
    pub has_mouse: bool,
    pub has_colour: bool,
    /// For messages, in memory and in a temporary file.
    pub capacity: u64,
    pub disk_capacity: u64,
    /// The proxy's, which leaving would end.
    pub open_connections: Option<Arc<AtomicUsize>>,
    /// The proxy's, if the viewer may switch them.
    pub faults: Option<Arc<Faults>>,
}

/// The part of the screen that the keys act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pane {
    List,
    Tree,
    Bytes,
}

/// What covers the current view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlay {
    /// Scrolled by so many lines.
    Help(usize),
    ConfirmQuit,
}

/// What only the terminal can do.
#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    Quit,
    Copy(String),
    Mouse(bool),
    Redraw,
    Suspend,
}

/// What a click somewhere on the last screen means.
#[derive(Clone, Copy, Debug)]
pub enum Hotspot {
    Tab(View),
    /// The lines of a pane, and the one that its cursor is on.
    Lines(Pane, u16),
    /// A column's title, an item of several lines, and the heat map.
    Title(usize),
    Item(usize),
    Heat,
}

/// All that the viewer knows and shows.
pub struct App {
    pub settings: Settings,
    pub store: Store,
    pub selection: Selection,
    /// The one to go back to if the running filter is cancelled.
    pub previous: Option<Selection>,
    pub view: View,
    pub pane: Pane,
    pub is_zoomed: bool,
    pub overlay: Option<Overlay>,
    pub time_format: TimeFormat,
    /// The ID of the selected message, or of one near it. All views share it.
    pub selected: u64,
    /// The selected record within that message.
    pub record: usize,
    /// The cursor of each view whose lines are not messages.
    pub lines: [usize; View::ALL.len()],
    /// The screen line of each pane's cursor.
    pub screen_lines: [usize; 3],
    pub tree: Tree,
    pub byte: usize,
    pub is_following: bool,
    pub is_paused: bool,
    pub prompt: Option<Prompt>,
    pub annotations: Annotations,
    pub orders: [Option<Order>; View::ALL.len()],
    /// The rows of the list on screen, if it is sorted.
    pub sorted: Option<(View, Sorted)>,
    pub is_sorting: bool,
    /// Another thread works for the records view.
    is_adding_up: bool,
    /// How far the pane in focus is scrolled sideways.
    pub scroll: u16,
    /// The rows and columns of the heat map, and the cell that was chosen.
    pub heat_size: (usize, usize),
    pub heat_cursor: Option<(usize, usize)>,
    /// The user has done something, so the view is theirs to choose.
    pub is_touched: bool,
    pub pattern: Option<Pattern>,
    pub search: Option<Search>,
    pub exporting: Option<Exporting>,
    /// Shown until the next key.
    pub status: String,
    pub hotspots: Vec<(Rect, Hotspot)>,
    /// Which rows of the list on screen the cursor can be on. It is empty if that is all of them.
    pub selectable_rows: Vec<bool>,
    pub record_table: RecordTable,
    /// The frame and the fields of the message that others are compared with.
    pub pinned: Option<(u64, Vec<Field>)>,
    /// A comment has been written since the last export.
    pub has_unsaved_comment: bool,
    pub requests: Vec<Request>,
}

impl App {
    pub fn new(settings: Settings) -> Self {
        Self {
            store: Store::new(settings.capacity),
            selection: Selection::new(settings.filter.clone()),
            previous: None,
            view: View::Messages,
            pane: Pane::List,
            is_zoomed: false,
            overlay: None,
            time_format: settings.time_format.unwrap_or(TimeFormat::A),
            selected: 0,
            record: 0,
            lines: Default::default(),
            screen_lines: Default::default(),
            tree: Tree::default(),
            byte: 0,
            is_following: settings.is_live,
            is_paused: false,
            prompt: None,
            annotations: settings.filter.context.annotations.clone(),
            orders: Default::default(),
            sorted: None,
            is_sorting: false,
            is_adding_up: false,
            scroll: 0,
            heat_size: (10, 60),
            heat_cursor: None,
            is_touched: false,
            pattern: None,
            search: None,
            exporting: None,
            status: settings.preferences.problem.clone().unwrap_or_default(),
            hotspots: Vec::new(),
            selectable_rows: Vec::new(),
            record_table: RecordTable::default(),
            pinned: None,
            has_unsaved_comment: false,
            requests: Vec::new(),
            settings,
        }
    }

    pub fn apply(&mut self, batch: Batch) {
        let totals = self.store.summary.ledger.totals;
        let has_ledger = batch.summary.is_some();
        let changes = self.store.apply(batch);
        for selection in [&mut self.selection].into_iter().chain(&mut self.previous) {
            selection.revisit(&self.store, &changes);
        }
        if has_ledger {
            self.follow_ledger(totals != self.store.summary.ledger.totals);
        }
        self.store.trim();
    }

    /// Fates change until the input ends, and with them what a filter lets pass.
    fn follow_ledger(&mut self, has_changed: bool) {
        let ledger = &self.store.summary.ledger;
        let filter = &mut self.selection.filter;
        let is_complete = self.store.is_complete;
        filter.context.fates = Arc::clone(&ledger.fates);
        let is_fleet = self.selection.figures.exporters.len().max(ledger.accounts.len()) > 2;
        if is_complete && !self.is_touched && filter.is_empty() && is_fleet && !ledger.incidents.is_empty() {
            self.view = View::Incidents;
        }
        if is_complete && !filter.is_empty()
            || has_changed && self.settings.is_live && filter.needs_fates() && self.previous.is_none()
        {
            self.set_filter(self.selection.filter.clone());
        }
    }

    /// Whether an export or a sum is under way, whose progress the screen must follow.
    pub fn waits_for_thread(&self) -> bool {
        self.exporting.is_some() || self.is_adding_up
    }

    pub fn is_filtering(&self) -> bool {
        self.previous.is_some()
    }

    pub fn set_filter(&mut self, mut filter: Filter) {
        filter.context =
            Context { fates: Arc::clone(&self.store.summary.ledger.fates), annotations: self.annotations.clone() };
        self.sorted = None;
        self.heat_cursor = None;
        self.record_table.grouped = None;
        self.remember(Purpose::Filter, filter.source());
        let replaced = std::mem::replace(&mut self.selection, Selection::new(filter));
        self.previous.get_or_insert(replaced);
        self.search = None;
    }

    /// Works until about `deadline`. Returns whether there is more to do.
    pub fn work(&mut self, deadline: Instant) -> bool {
        if let Some(outcome) = self.exporting.as_mut().and_then(|exporting| exporting.advance(&self.store, deadline)) {
            self.has_unsaved_comment &= !outcome.starts_with("wrote");
            self.status = outcome;
            self.exporting = None;
        }
        let is_behind = (!self.is_paused || self.is_filtering()) && self.selection.scan(&self.store, deadline);
        if !is_behind
            && self.previous.take().is_some()
            && let Some(warning) = self.selection.filter.unknown_field()
        {
            self.status = warning;
        }
        if self.is_following && !self.is_paused {
            self.selected = self.selection.messages.back().copied().unwrap_or(0);
        }
        if let Some(mut search) = self.search.take() {
            match search.advance(&self.store, &self.selection, deadline) {
                Progress::Going => self.search = Some(search),
                Progress::Absent => self.status = format!("no message has \"{}\"", search.pattern.source),
                Progress::Found(id) => {
                    self.show_message(id);
                    let offset = self.store.entry(id).and_then(|entry| search.pattern.offset_in(entry.message.bytes()));
                    _ = self.tree.reveal(&|field| search.pattern.is_in_field(field))
                        || offset.is_some_and(|offset| self.tree.reveal_byte(offset));
                }
            }
        }
        self.is_adding_up = self.tend_records();
        self.is_sorting = listing::sort(self, deadline);
        self.store.trim();
        is_behind
            || self.is_sorting
            || self.search.is_some()
            || self.exporting.as_ref().is_some_and(Exporting::needs_this_thread)
    }

    /// The message that the current view has its cursor on.
    pub fn current(&self) -> Option<Entry<'_>> {
        self.store.entry(self.view.message(self)?)
    }

    pub fn select(&mut self, id: u64) {
        self.selected = id;
        self.record = 0;
        self.is_following = false;
    }

    /// Goes to a message in the message list, even if the filter must go for it.
    pub fn show_message(&mut self, id: u64) {
        if !self.store.kept.contains(&id) {
            "that message was dropped to stay within the memory limit".clone_into(&mut self.status);
            return;
        }
        if id < self.selection.scanned && !self.selection.contains(id) {
            self.set_filter(Filter::default());
            "the filter hid that message, so it was cleared; / and ↑ bring it back".clone_into(&mut self.status);
        }
        self.is_paused &= id < self.selection.scanned;
        self.select(id);
        View::Messages.set_order(self, None);
        self.view = View::Messages;
        self.screen_lines[0] = usize::MAX;
        self.scroll = 0;
        self.sync_tree();
    }
}

impl View {
    pub fn line(self, app: &App) -> usize {
        app.lines.get(self as usize).copied().unwrap_or(0)
    }

    pub fn order(self, app: &App) -> Option<Order> {
        app.orders.get(self as usize).copied().flatten()
    }

    pub fn set_order(self, app: &mut App, order: Option<Order>) {
        if let Some(own) = app.orders.get_mut(self as usize) {
            *own = order;
        }
        app.sorted = None;
    }

    pub fn set_line(self, app: &mut App, line: usize) {
        if let Some(own) = app.lines.get_mut(self as usize) {
            *own = line;
        }
    }
}
