//! Jumps to another message.

use crate::tui::app::App;
use crate::tui::prompt::Purpose;
use crate::tui::search::Search;
use crate::tui::view::View;
use crate::util::clock::Moment;
use crate::util::text::duration;

impl App {
    pub(super) fn go_or_say(&mut self, id: Option<u64>, otherwise: &str) {
        match id {
            // These two views show a whole connection, so the jump can stay within them.
            Some(id) if matches!(self.view, View::Sequence | View::States) && self.selection.contains(id) => {
                self.select(id);
            }
            Some(id) => self.show_message(id),
            None => self.say(otherwise),
        }
    }

    pub fn next_match(&mut self, is_forward: bool) {
        match self.pattern.clone() {
            Some(pattern) => {
                self.search =
                    Some(Search::new(pattern, View::Messages.message(self).unwrap_or(0), is_forward, &self.selection));
            }
            None => self.ask(Purpose::Search, ""),
        }
    }

    pub(super) fn next_violation(&mut self, is_forward: bool) {
        let here = self.view.message(self).unwrap_or(0);
        let is_shown = |id: &u64| self.selection.contains(*id);
        let found = if is_forward {
            self.store.marked(here + 1..).chain(self.store.marked(..=here)).find(is_shown)
        } else {
            self.store.marked(..here).rev().chain(self.store.marked(here..).rev()).find(is_shown)
        };
        self.go_or_say(
            found,
            if self.store.groups.is_empty() { "there are no violations" } else { "no listed message has a violation" },
        );
    }

    pub(super) fn go_to_partner(&mut self) {
        let Some(entry) = self.current() else { return };
        let partner = entry.transaction.and_then(|transaction| {
            if transaction.request == entry.message.id() { transaction.response } else { Some(transaction.request) }
        });
        self.go_or_say(
            partner,
            if entry.message.info.awaits_response {
                "this request has no response"
            } else {
                "this message belongs to no transaction"
            },
        );
    }

    pub(super) fn go_to_acknowledgement(&mut self) {
        /// How far an ACK is looked for from the records that it covers.
        const REACH: usize = 100_000;
        let Some((entry, link)) = self.current().and_then(|entry| Some((entry, self.store.link(entry.connection.id)?)))
        else {
            return;
        };
        let info = *entry.message.info;
        let has_ack_byte = entry.connection.protocol.has_ack_byte();
        let ack = entry.ack;
        let index = link.ids.partition_point(|id| *id < info.id);
        let row = |id: &u64| self.store.row(*id);
        let found = match ack.frame() {
            // An ACK byte is no message, so only the diagram has a line for it.
            Some(frame) if has_ack_byte => {
                self.select(info.id);
                self.switch_to(if self.view == View::Sequence { View::Messages } else { View::Sequence });
                return self.say(&format!(
                    "acknowledged in frame {frame}{}",
                    ack.latency_ns().map(|latency| format!(", after {}", duration(latency))).unwrap_or_default()
                ));
            }
            Some(frame) => link
                .ids
                .range(index..)
                .take(REACH)
                .filter_map(row)
                .find(|row| row.info.at.frame == frame && row.info.from != info.from),
            None => link
                .ids
                .range(..index)
                .rev()
                .take(REACH)
                .filter_map(row)
                .find(|row| row.ack().frame() == Some(info.at.frame) && !has_ack_byte),
        };
        self.go_or_say(found.map(|row| row.info.id), "the capture shows no ACK for this message");
    }

    /// `None` if the text is neither a frame nor a time.
    pub fn go_to(&mut self, place: &str) -> Option<()> {
        let ids = &self.selection.messages;
        let store = &self.store;
        let found = if let Ok(frame) = place.parse::<u64>() {
            store.first_from(ids, |at| at.frame < frame)
        } else {
            let time = |id: Option<&u64>| id.and_then(|id| store.row(*id)).map_or(0, |row| row.info.at.time_ns);
            let time_ns = Moment::parse(place)?.resolve(time(ids.front()), time(ids.back()))?;
            store.first_from(ids, |at| at.time_ns < time_ns)
        };
        self.go_or_say(found, "there are no messages");
        Some(())
    }
}
