//! Makes one connection of two: of its copies, or of its parts before and behind a long hole.

use super::{FlowEntry, Table, get};
use crate::capture::sequencer::EventSink;
use crate::capture::stream::tcp::connection::Handle;
use crate::capture::stream::tcp::copies::SegmentDigest;
use crate::capture::stream::tcp::duplex::EVERYTHING;
use crate::capture::stream::tcp::segment::{Placement, Segment};
use crate::capture::{NoteKind, Side, Stamp, StreamEventKind};
use crate::limits;
use crate::util::pair::Pair;

impl Table {
    /// Decides what segments are that fit no connection of their endpoints, unless that can wait.
    pub(super) fn resolve_rival(&mut self, slot: usize, is_final: bool, events: &mut EventSink<'_, '_>) {
        let Some(rival) = self.connections.get(slot) else { return };
        let established = rival.rival_of.and_then(|handle| Some((handle, get(&self.connections, handle)?)));
        match established.filter(|(_, established)| !established.closed) {
            Some((_, established)) if established.last.frame > rival.duplex.first.frame => _ = self.take(slot, events),
            Some((handle, established)) if rival.is_confirmed() => {
                let is_flipped = established.duplex.endpoints.0 != rival.duplex.endpoints.0
                    && established.duplex.endpoints.1 != rival.duplex.endpoints.1;
                let first = rival.duplex.first;
                let starts = Side::BOTH
                    .map(|side| (if is_flipped { side.other() } else { side }, rival.duplex.halves[side].next));
                self.change(handle.slot, first, events, |connection, events| {
                    connection.duplex.give_up(EVERYTHING, connection.last, events);
                    for (side, start) in starts.into_iter().filter(|(_, start)| *start != 0) {
                        connection.duplex.jump(side, start as u32, first, events);
                    }
                });
                self.absorb(handle, slot, is_flipped, Pair(0, 0), events);
            }
            Some(_) if is_final => _ = self.take(slot, events),
            Some(_) => self.set_deadline(slot, None, events),
            None => {
                let last = rival.last;
                self.change(slot, last, events, |connection, events| {
                    connection.rival_of = None;
                    connection.duplex.give_up(connection.duplex.beyond_repair(), last, events);
                });
                self.set_deadline(slot, None, events);
            }
        }
    }

    pub(super) fn note_first_segment(&mut self, segment: &Segment<'_>, placement: Placement, handle: Handle) {
        let Some(connection) =
            self.connections.get_mut(handle.slot).filter(|connection| connection.duplex.id == handle.stream)
        else {
            return;
        };

        let is_first =
            connection.duplex.halves[placement.from].origin.is_some_and(|origin| origin as u32 == placement.seq);
        let first = &mut connection.first_segments[placement.from];
        if is_first && first.is_none() {
            *first = SegmentDigest::of(segment, placement, handle).map(|digest| digest.fingerprint());
        }
    }

    /// Takes a segment's endpoints from their connection if its bytes show that they have no copy of that after all.
    pub(super) fn part_from_copy(&mut self, segment: &Segment<'_>, events: &mut EventSink<'_, '_>) -> Option<()> {
        let (handle, placement) = self.find(segment)?;
        let connection = self.connections.get_mut(handle.slot)?;
        connection.key = connection.witnesses.as_mut()?.contradict(segment, placement)?;
        let text = "two connections that began alike now differ, so they count as two from here; either may bear the other's address";
        connection.duplex.emit(
            segment.at,
            StreamEventKind::Note { kind: NoteKind::Conflict.name(), text, detail: None },
            events,
        );
        self.parted.insert(segment.key);
        self.entries.get_mut(&segment.key)?.retain(|entry| entry.connection != handle);
        Some(())
    }

    /// Whether two connections that carried the same segment are two all the same.
    fn are_distinct(&self, a: &SegmentDigest, b: &SegmentDigest) -> Option<bool> {
        let one = get(&self.connections, a.connection)?;
        let other = get(&self.connections, b.connection)?;
        let have_parted = self.parted.contains(&one.key) || self.parted.contains(&other.key);
        let began_differently = |side: Side| {
            one.first_segments[side].zip(other.first_segments[side]).is_some_and(|(one, other)| one != other)
        };
        Some(
            Side::BOTH.into_iter().any(began_differently)
                || one.key != other.key && (have_parted || a.is_other_packet(b)),
        )
    }

    /// Makes one connection of two that carried the same segment.
    pub(super) fn merge_copies(
        &mut self,
        a: SegmentDigest,
        b: SegmentDigest,
        at: Stamp,
        events: &mut EventSink<'_, '_>,
    ) -> Option<()> {
        if self.are_distinct(&a, &b)? {
            return None;
        }
        let rank = |digest: &SegmentDigest| {
            let connection = get(&self.connections, digest.connection)?;
            Some((
                connection.duplex.is_announced(),
                connection.rival_of.is_none(),
                connection.duplex.handshake,
                std::cmp::Reverse(connection.duplex.id),
            ))
        };
        let (kept, copy) = if rank(&a)? >= rank(&b)? { (a, b) } else { (b, a) };
        let is_flipped = kept.from() != copy.from();
        let mut shift = Pair(0, 0);
        shift[kept.from()] = kept.seq.wrapping_sub(copy.seq);
        shift[kept.from().other()] = kept.ack.wrapping_sub(copy.ack);
        let connection = get(&self.connections, copy.connection)?;
        let key = connection.key;
        let ends = connection.duplex.endpoints;
        if self.entries.len() >= self.connections.len() + limits::COPIES {
            let text = format!(
                "the limit of {} copies of connections was reached; the records of further ones may count as repeats",
                limits::COPIES
            );
            events.note(at, NoteKind::CopyLimit, &text);
            return None;
        }
        for entry in self.entries.get_mut(&key)?.iter_mut().filter(|entry| entry.connection == copy.connection) {
            *entry = FlowEntry { connection: kept.connection, is_ascending: entry.is_ascending != is_flipped, shift };
        }
        self.change(kept.connection.slot, at, events, |connection, events| {
            if connection.key != key {
                connection.witnesses.get_or_insert_default();
            }
            for side in Side::BOTH {
                connection.duplex.add_alias(if is_flipped { side.other() } else { side }, ends[side], at, events);
            }
        });
        self.absorb(kept.connection, copy.connection.slot, is_flipped, shift, events);
        Some(())
    }

    /// Removes the connection in `slot`, and gives `heir` all that it had not delivered.
    fn absorb(
        &mut self,
        heir: Handle,
        slot: usize,
        is_flipped: bool,
        shift: Pair<u32>,
        events: &mut EventSink<'_, '_>,
    ) {
        let Some(mut absorbed) = self.take(slot, events) else { return };
        events.merged(absorbed.duplex.id, heir.stream);
        self.change(heir.slot, absorbed.last, events, |heir, events| {
            heir.inherit(&mut absorbed, is_flipped, shift, events);
        });
        if absorbed.duplex.is_announced() {
            absorbed.has_misfit = true;
            absorbed.reset = None;
            absorbed.close(events);
        }
    }
}
