//! Makes one connection of two: of its copies, or of its parts before and behind a long hole.

use super::{Appearance, Table, get};
use crate::capture::sequencer::Outlet;
use crate::capture::stream::tcp::connection::Handle;
use crate::capture::stream::tcp::copies::Sighting;
use crate::capture::stream::tcp::duplex::EVERYTHING;
use crate::capture::{Side, Stamp};
use crate::limits;
use crate::util::pair::Pair;

impl Table {
    /// Decides what segments are that fit no connection of their endpoints, unless that can wait.
    pub(super) fn resolve_rival(&mut self, slot: usize, is_final: bool, outlet: &mut Outlet<'_, '_>) {
        let Some(rival) = self.connections.get(slot) else { return };
        let established = rival.rival_of.and_then(|handle| Some((handle, get(&self.connections, handle)?)));
        match established.filter(|(_, established)| !established.closed) {
            Some((_, established)) if established.last.frame > rival.duplex.first.frame => _ = self.take(slot, outlet),
            Some((handle, established)) if rival.is_confirmed() => {
                let is_flipped = established.duplex.endpoints.0 != rival.duplex.endpoints.0
                    && established.duplex.endpoints.1 != rival.duplex.endpoints.1;
                let first = rival.duplex.first;
                let starts = Side::BOTH
                    .map(|side| (if is_flipped { side.other() } else { side }, rival.duplex.halves[side].next));
                self.change(handle.slot, first, outlet, |connection, outlet| {
                    connection.duplex.give_up(EVERYTHING, connection.last, outlet);
                    for (side, start) in starts.into_iter().filter(|(_, start)| *start != 0) {
                        connection.duplex.jump(side, start as u32, first, outlet);
                    }
                });
                self.absorb(handle, slot, is_flipped, Pair(0, 0), outlet);
            }
            Some(_) if is_final => _ = self.take(slot, outlet),
            Some(_) => self.set_deadline(slot, None, outlet),
            None => {
                let last = rival.last;
                self.change(slot, last, outlet, |connection, outlet| {
                    connection.rival_of = None;
                    connection.duplex.give_up(connection.duplex.beyond_repair(), last, outlet);
                });
                self.set_deadline(slot, None, outlet);
            }
        }
    }

    /// Makes one connection of two that carried the same segment.
    pub(super) fn merge_copies(
        &mut self,
        a: Sighting,
        b: Sighting,
        at: Stamp,
        outlet: &mut Outlet<'_, '_>,
    ) -> Option<()> {
        let rank = |sighting: &Sighting| {
            let connection = get(&self.connections, sighting.connection)?;
            Some((
                connection.duplex.is_announced(),
                connection.rival_of.is_none(),
                connection.duplex.handshake,
                std::cmp::Reverse(connection.duplex.id),
            ))
        };
        let (kept, copy) = if rank(&a)? >= rank(&b)? { (a, b) } else { (b, a) };
        let (is_flipped, mut shift) = (kept.from() != copy.from(), Pair(0, 0));
        (shift[kept.from()], shift[kept.from().other()]) =
            (kept.seq.wrapping_sub(copy.seq), kept.ack.wrapping_sub(copy.ack));
        let connection = get(&self.connections, copy.connection)?;
        let (key, ends) = (connection.key, connection.duplex.endpoints);
        if self.appearances.len() >= self.connections.len() + limits::COPIES {
            let text = format!(
                "the limit of {} copies of connections was reached; the records of further ones may count as repeats",
                limits::COPIES
            );
            outlet.note(at, "limit.copies", &text);
            return None;
        }
        for appearance in
            self.appearances.get_mut(&key)?.iter_mut().filter(|appearance| appearance.connection == copy.connection)
        {
            *appearance =
                Appearance { connection: kept.connection, is_ascending: appearance.is_ascending != is_flipped, shift };
        }
        self.change(kept.connection.slot, at, outlet, |connection, outlet| {
            for side in Side::BOTH {
                connection.duplex.add_alias(if is_flipped { side.other() } else { side }, ends[side], at, outlet);
            }
        });
        self.absorb(kept.connection, copy.connection.slot, is_flipped, shift, outlet);
        Some(())
    }

    /// Removes the connection in `slot`, and gives `heir` all that it had not delivered.
    fn absorb(&mut self, heir: Handle, slot: usize, is_flipped: bool, shift: Pair<u32>, outlet: &mut Outlet<'_, '_>) {
        let Some(mut absorbed) = self.take(slot, outlet) else { return };
        outlet.merged(absorbed.duplex.id, heir.stream);
        self.change(heir.slot, absorbed.last, outlet, |heir, outlet| {
            heir.inherit(&mut absorbed, is_flipped, shift, outlet);
        });
        if absorbed.duplex.is_announced() {
            (absorbed.has_misfit, absorbed.reset) = (true, None);
            absorbed.close(outlet);
        }
    }
}
