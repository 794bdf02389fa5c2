//! The messages and ACK bytes of one connection, in the order in which they were seen.

use super::chunk::Row;
use super::store::Store;
use crate::dissect::{Peer, States};
use crate::util::pair::Pair;

/// So many messages of a connection are searched for those that pass the filter.
pub const SEARCHED: usize = 20_000;

/// One message or ACK byte in a connection's history.
pub struct Moment<'a> {
    /// The message that was sent or, if `is_ack`, acknowledged.
    pub row: Row<'a>,
    pub is_ack: bool,
    pub frame: u64,
    pub states: States,
    /// It was sent while a message of the other peer was still on its way.
    pub crosses: bool,
}

impl Moment<'_> {
    pub fn sender(&self) -> Peer {
        if self.is_ack { self.row.info.from.other() } else { self.row.info.from }
    }
}

/// The moments of up to `reach` shown messages before and after `selected`, and the index of its own.
pub fn around(
    store: &Store,
    selected: u64,
    reach: (usize, usize),
    is_shown: impl Fn(u64) -> bool,
) -> Option<(Vec<Moment<'_>>, usize)> {
    let link = store.link(store.row(selected)?.info.connection)?;
    let index = link.ids.binary_search(&selected).ok()?;
    let has_ack_bytes = link.connection.protocol.has_ack_byte();
    let mut moments = Vec::new();
    let mut acked_at = Pair(0, 0);
    let mut ids: Vec<_> =
        link.ids.range(..index).rev().take(SEARCHED).filter(|id| is_shown(**id)).take(reach.0).collect();
    ids.reverse();
    ids.extend(
        link.ids.range(index..).take(SEARCHED).filter(|id| **id == selected || is_shown(**id)).take(reach.1 + 1),
    );
    for row in ids.into_iter().filter_map(|id| store.row(*id)) {
        let info = row.info;
        let ack_frame = row.ack().frame().filter(|_| has_ack_bytes);
        moments.push(Moment {
            row,
            is_ack: false,
            frame: info.at.frame,
            states: info.after,
            crosses: acked_at[info.from.other()] > info.at.frame,
        });
        moments.extend(ack_frame.map(|frame| Moment {
            row,
            is_ack: true,
            frame,
            states: row.states_after_ack().unwrap_or(info.after),
            crosses: false,
        }));
        acked_at[info.from] = ack_frame.unwrap_or(0);
    }
    // An ACK byte that shares a packet with a message comes first.
    moments.sort_by_key(|moment| (moment.frame, !moment.is_ack));
    let own = moments.iter().position(|moment| !moment.is_ack && moment.row.info.id == selected)?;
    Some((moments, own))
}
