//! The messages and ACK bytes of some connections, in the order in which they were seen.

use super::chunk::Row;
use super::store::{ConnectionRows, Store};
use crate::dissect::{Peer, States};
use crate::util::pair::Pair;
use foldhash::HashMap;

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

/// The IDs of `selected`, and of up to `reach` shown messages before and after it on these connections, in order.
pub fn neighbours(
    links: &[&ConnectionRows],
    selected: u64,
    reach: (usize, usize),
    is_shown: impl Fn(u64) -> bool,
) -> Vec<u64> {
    let searched = (SEARCHED / links.len().max(1)).max(100);
    let mut before = Vec::new();
    let mut after = Vec::new();
    for ids in links.iter().map(|link| &link.ids) {
        let earlier = ids.range(..ids.partition_point(|id| *id < selected)).rev();
        let later = ids.range(ids.partition_point(|id| *id <= selected)..);
        before.extend(earlier.take(searched).filter(|id| is_shown(**id)).take(reach.0));
        after.extend(later.take(searched).filter(|id| is_shown(**id)).take(reach.1));
    }
    before.sort_unstable();
    after.sort_unstable();
    before.drain(..before.len().saturating_sub(reach.0));
    before.into_iter().chain([selected]).chain(after.into_iter().take(reach.1)).collect()
}

/// These messages, and their ACK bytes.
pub fn moments<'a>(store: &'a Store, ids: &[u64]) -> Vec<Moment<'a>> {
    let mut moments = Vec::new();
    let mut acknowledged_at = HashMap::<u32, Pair<u64>>::default();
    for row in ids.iter().filter_map(|id| store.row(*id)) {
        let info = row.info;
        let acknowledged_at = acknowledged_at.entry(info.connection).or_default();
        let ack_frame = row.ack().frame().filter(|_| info.protocol.has_ack_byte());
        let crosses = acknowledged_at[info.from.other()] > info.at.frame;
        moments.push(Moment { row, is_ack: false, frame: info.at.frame, states: info.after, crosses });
        moments.extend(ack_frame.map(|frame| Moment {
            row,
            is_ack: true,
            frame,
            states: row.states_after_ack().unwrap_or(info.after),
            crosses: false,
        }));
        acknowledged_at[info.from] = ack_frame.unwrap_or(0);
    }
    // An ACK byte that shares a packet with a message comes first.
    moments.sort_by_key(|moment| (moment.frame, !moment.is_ack));
    moments
}

/// The moments of `selected` and of up to `reach` messages before it on its connection, and the index of its own.
pub fn leading_to(store: &Store, selected: u64, reach: usize) -> Option<(Vec<Moment<'_>>, usize)> {
    let link = store.link(store.row(selected)?.info.connection)?;
    let moments = moments(store, &neighbours(&[link], selected, (reach, 0), |_| true));
    let own = moments.iter().position(|moment| !moment.is_ack && moment.row.info.id == selected)?;
    Some((moments, own))
}
