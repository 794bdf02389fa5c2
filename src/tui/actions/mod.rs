//! What keys and clicks do.

mod arrange;
mod export;
mod group;
mod jump;
mod narrow;
mod prompt;

use std::sync::atomic::Ordering;

use crossterm::event::{Event, KeyCode, KeyEvent, KeyEventKind, MouseButton, MouseEvent, MouseEventKind};
use ratatui::layout::Position;

use super::app::{App, Hotspot, Overlay, Pane, Request};
use super::keys::{self, Action};
use super::prompt::Purpose;
use super::view::View;
use super::views::latency;
use crate::filter::Filter;
use crate::util::clock::TimeFormat;
use crate::util::text::hex;

const PANES: [Pane; 3] = [Pane::List, Pane::Tree, Pane::Bytes];

fn cycle<T: Copy + PartialEq>(all: &[T], current: T, step: isize) -> T {
    let index = all.iter().position(|other| *other == current).unwrap_or(0) as isize + step;
    all.get(index.rem_euclid(all.len() as isize) as usize).copied().unwrap_or(current)
}

impl App {
    pub fn handle(&mut self, event: &Event) {
        self.is_touched |= matches!(event, Event::Key(_) | Event::Mouse(_) | Event::Paste(_));
        match event {
            Event::Paste(text) => self.paste(text),
            Event::Key(key) if key.kind != KeyEventKind::Release => self.key(*key),
            Event::Mouse(mouse) if self.prompt.is_none() && self.overlay.is_none() => self.mouse(*mouse),
            _ => {}
        }
    }

    fn key(&mut self, key: KeyEvent) {
        self.status.clear();
        self.sync_tree();
        match (self.overlay.take(), keys::action(key)) {
            (Some(Overlay::ConfirmQuit), _) => {
                self.requests.extend(matches!(key.code, KeyCode::Char('y' | 'Y')).then_some(Request::Quit));
            }
            (Some(Overlay::Help(top)), Some(Action::Move(lines))) => {
                self.overlay = Some(Overlay::Help(top.saturating_add_signed(lines)));
            }
            (Some(Overlay::Help(_)), action) if action != Some(Action::Quit) => {}
            (_, Some(Action::Suspend)) => self.act(Action::Suspend),
            _ if self.prompt.is_some() => self.prompt_key(key),
            (_, action) => {
                if let Some(action) = action {
                    self.act(action);
                }
            }
        }
    }

    fn mouse(&mut self, mouse: MouseEvent) {
        let Some((area, hotspot)) =
            self.hotspots.iter().copied().find(|(area, _)| area.contains(Position::new(mouse.column, mouse.row)))
        else {
            return;
        };
        match (hotspot, mouse.kind) {
            (Hotspot::Tab(view), MouseEventKind::Down(MouseButton::Left)) => self.switch_to(view),
            (Hotspot::Title(column), MouseEventKind::Down(MouseButton::Left)) => self.sort_by(column),
            (Hotspot::Heat, MouseEventKind::Down(MouseButton::Left)) => {
                self.heat_cursor = Some(((mouse.row - area.y).into(), (mouse.column - area.x).into()));
            }
            (Hotspot::Item(line), MouseEventKind::Down(MouseButton::Left)) if line == self.view.line(self) => {
                self.act(Action::Activate);
            }
            (Hotspot::Item(line), MouseEventKind::Down(MouseButton::Left)) => self.view.set_line(self, line),
            (
                Hotspot::Lines(pane, cursor),
                kind
                @ (MouseEventKind::Down(MouseButton::Left) | MouseEventKind::ScrollUp | MouseEventKind::ScrollDown),
            ) => {
                self.pane = pane;
                match kind {
                    MouseEventKind::ScrollUp => self.move_by(-3),
                    MouseEventKind::ScrollDown => self.move_by(3),
                    _ if mouse.row - area.y == cursor => self.act(Action::Activate),
                    _ => self.move_by(self.steps_between(pane, cursor.into(), (mouse.row - area.y).into())),
                }
            }
            _ => {}
        }
    }

    /// How many steps of the cursor lead from one row on screen to another.
    fn steps_between(&self, pane: Pane, from: usize, to: usize) -> isize {
        let is_selectable = |row: &usize| pane != Pane::List || self.selectable_rows.get(*row) != Some(&false);
        if to > from {
            (from + 1..=to).filter(is_selectable).count() as isize
        } else {
            -((to..from).filter(is_selectable).count() as isize)
        }
    }

    /// A second time on the same message ends the comparison.
    fn pin(&mut self) {
        let current = self.current().map(|entry| (entry.message.at().frame, entry.message.fields()));
        self.pinned = current.filter(|current| Some(current) != self.pinned.as_ref());
        self.say(if self.pinned.is_some() {
            "pinned: the fields of other messages now show how they differ"
        } else {
            "nothing is pinned"
        });
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Activate if self.grouped().is_some() => _ = self.enter_group(),
            Action::Cancel if self.grouped().is_some() => self.leave_group(),
            Action::Sort | Action::Reverse if self.grouped().is_some() => self.say("groups are sorted by their usage"),
            _ => self.act_in_any_view(action),
        }
    }

    fn toggle_mouse(&mut self) {
        self.settings.has_mouse = !self.settings.has_mouse;
        self.requests.push(Request::Mouse(self.settings.has_mouse));
        self.say(if self.settings.has_mouse {
            "the mouse is on"
        } else {
            "the mouse is off, so the terminal selects text"
        });
    }

    fn act_in_any_view(&mut self, action: Action) {
        match action {
            Action::Pin => self.pin(),
            Action::Group => self.group_records(),
            Action::Quit if self.open_connections() > 0 || self.has_unsaved_comment => {
                self.overlay = Some(Overlay::ConfirmQuit);
            }
            Action::Quit => self.requests.push(Request::Quit),
            Action::Help => self.overlay = Some(Overlay::Help(0)),
            Action::Move(lines) => self.move_by(lines),
            Action::Page(halves) => self.move_by(halves * (self.page() / 2).max(1)),
            Action::First => self.move_by(isize::MIN / 1024),
            Action::Last => {
                self.move_by(isize::MAX / 1024);
                self.is_following = self.settings.is_live && self.focus() == Pane::List;
            }
            Action::Sideways(step) => self.sideways(step),
            Action::Scroll(columns) => self.scroll = self.scroll.saturating_add_signed(columns),
            Action::Sort => self.sort_by_next(),
            Action::Reverse => self.sort_by(self.view.order(self).map_or(1, |order| order.column)),
            Action::Column => self.choose_column(),
            Action::Mark => self.annotate(None),
            Action::Comment => {
                let comment = self.view.message(self).and_then(|id| self.annotations.get(&id).cloned());
                self.ask(Purpose::Comment, &comment.unwrap_or_default());
            }
            Action::NextMark => {
                let after = self
                    .annotations
                    .range(self.view.message(self).unwrap_or(0) + 1..)
                    .chain(self.annotations.iter())
                    .next();
                self.go_or_say(after.map(|(id, _)| *id), "no message is marked");
            }
            Action::NameFilter if self.selection.filter.is_empty() => {
                self.say("there is no filter to name; / sets one");
            }
            Action::NameFilter => self.ask(Purpose::Name, ""),
            Action::Fault if self.settings.faults.is_none() => self.say("faults need `baseview proxy --live-faults`"),
            Action::Fault => self.ask(Purpose::Fault, ""),
            Action::Suspend if self.settings.is_live => self.say("a live input cannot wait; Space pauses the screen"),
            Action::Suspend => self.requests.push(Request::Suspend),
            Action::Activate if matches!(self.view, View::Exporters | View::Incidents) => self.show_evidence(),
            Action::Activate if self.view != View::Messages => {
                if let Some(id) = self.view.message(self) {
                    self.show_message(id);
                }
            }
            Action::Activate if self.pane == Pane::List => {
                self.pane = Pane::Tree;
                self.scroll = 0;
            }
            Action::Activate => self.tree.toggle(),
            Action::Pane(step) if self.view == View::Messages => {
                self.pane = cycle(&PANES, self.pane, step);
                self.scroll = 0;
            }
            Action::Pane(step) | Action::View(step) => self.switch_to(cycle(&View::ALL, self.view, step)),
            Action::Show(index) => {
                if let Some(view) = View::ALL.get(index) {
                    self.switch_to(*view);
                }
            }
            Action::Zoom => self.is_zoomed = !self.is_zoomed,
            Action::Filter => self.ask(Purpose::Filter, self.selection.filter.clone().source()),
            Action::FilterOnField => self.filter_on_field(),
            Action::FilterOnConnection => {
                if let Some(id) = self.current().map(|entry| entry.connection.id) {
                    self.narrow(&format!("connection == {id}"));
                }
            }
            Action::Cancel => self.cancel(),
            Action::Search => self.ask(Purpose::Search, ""),
            Action::NextMatch(is_forward) => self.next_match(is_forward),
            Action::NextViolation(is_forward) => self.next_violation(is_forward),
            Action::Partner => self.go_to_partner(),
            Action::Acknowledgement => self.go_to_acknowledgement(),
            Action::Slowest => {
                self.go_or_say(self.selection.figures.slowest.map(|(_, id)| id), "no ACK latency was measured");
            }
            Action::Frame => self.ask(Purpose::Frame, ""),
            Action::Time => {
                self.time_format =
                    cycle(&[TimeFormat::A, TimeFormat::R, TimeFormat::D, TimeFormat::U], self.time_format, 1);
            }
            Action::Mouse => self.toggle_mouse(),
            Action::Copy => self.copy(),
            Action::Export(_) if self.exporting.is_some() => self.say("an export is running; Esc cancels it"),
            Action::Export(redact) => self.ask(Purpose::Export { redact }, &self.export_name()),
            Action::Pause if self.settings.is_live => {
                self.is_paused = !self.is_paused;
                self.is_following = true;
            }
            Action::Pause => self.act(Action::Page(2)),
            Action::Redraw => self.requests.push(Request::Redraw),
        }
    }

    fn say(&mut self, status: &str) {
        status.clone_into(&mut self.status);
    }

    pub fn open_connections(&self) -> usize {
        self.settings.open_connections.as_ref().map_or(0, |open| open.load(Ordering::Relaxed))
    }

    /// Only the message view has panes.
    pub fn focus(&self) -> Pane {
        if self.view == View::Messages { self.pane } else { Pane::List }
    }

    fn page(&self) -> isize {
        let lines = self
            .hotspots
            .iter()
            .find(|(_, hotspot)| matches!(hotspot, Hotspot::Lines(pane, _) if *pane == self.focus()));
        lines.map_or(10, |(area, _)| area.height as isize)
    }

    fn switch_to(&mut self, view: View) {
        self.selected = View::Messages.message(self).filter(|_| self.view == View::Messages).unwrap_or(self.selected);
        self.view = view;
        self.screen_lines[0] = usize::MAX;
        self.scroll = 0;
    }

    fn move_by(&mut self, lines: isize) {
        let pane = self.focus();
        if let Some(line) = self.screen_lines.get_mut(pane as usize) {
            *line = line.saturating_add_signed(lines).min(usize::from(u16::MAX));
        }
        match pane {
            Pane::List if self.grouped().is_some() => self.move_among_groups(lines),
            Pane::List => self.view.move_by(self, lines),
            Pane::Tree => self.tree.move_by(lines),
            Pane::Bytes => self.move_in_bytes(lines * super::views::bytes_per_line(self) as isize),
        }
    }

    fn sideways(&mut self, step: isize) {
        match (self.view, self.pane) {
            (View::Messages, Pane::Bytes) => self.move_in_bytes(step),
            (View::Messages, Pane::Tree) if step < 0 => self.tree.close(),
            (View::Messages, Pane::Tree) => self.tree.open(),
            (View::Records, _) if self.grouped().is_none() => self.select_record_field(step),
            (View::Latency, _) => latency::move_by(self, 0, step),
            _ => self.act(Action::Scroll(20 * step as i16)),
        }
    }

    fn move_in_bytes(&mut self, bytes: isize) {
        let len = self.current().map_or(0, |entry| entry.message.bytes().len());
        self.byte = self.byte.saturating_add_signed(bytes).min(len.saturating_sub(1));
        self.tree.reveal_byte(self.byte);
    }

    fn cancel(&mut self) {
        if self.search.take().is_some() {
            self.say("the search was cancelled");
        } else if let Some(previous) = self.previous.take() {
            self.selection = previous;
            self.say("the filter was cancelled");
        } else if self.exporting.take().is_some() {
            self.say("the export was cancelled");
        } else if !std::mem::take(&mut self.is_zoomed) && !self.selection.filter.is_empty() {
            self.selected = self.view.message(self).unwrap_or(self.selected);
            self.screen_lines[0] = usize::MAX;
            self.set_filter(Filter::default());
        }
    }

    fn copy(&mut self) {
        let Some(entry) = self.current() else { return };
        let message = entry.message;
        let field = self.tree.selected();
        let text = match self.focus() {
            Pane::Tree => field.map(|field| {
                field
                    .value
                    .as_ref()
                    .map_or_else(|| field.to_string(), |value| crate::util::text::escape(&value.plain()).into_owned())
            }),
            Pane::Bytes => {
                message.bytes().get(field.map_or(0..message.bytes().len(), |field| field.range.clone())).map(hex)
            }
            Pane::List => Some(
                crate::report::message_line(&entry, &crate::util::clock::rfc3339(message.at().time_ns))
                    .trim_start()
                    .to_owned(),
            ),
        };
        if let Some(text) = text {
            self.status = format!("copied: {}", text.chars().take(200).collect::<String>());
            self.requests.push(Request::Copy(text));
        }
    }
}
