//! What belongs to a client's sessions, and so outlives connections.

use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;

use crate::dissect::delivery::{Delivery, SeriesId};
use crate::dissect::model::{Owner, Protocol};
use crate::dissect::protocols::crane::wire::header::NAME;
use crate::dissect::protocols::crane::wire::templates::TemplateSet;
use crate::limits;
use crate::util::bytes::unwrap32;

/// No queue is this long, so a DSN that far off belongs to another boot.
const FAR: u64 = 1 << 24;
/// Boots of one session that a late connection may still belong to.
const BOOTS: usize = 8;

/// The records of one session between two boots of its client.
#[derive(Clone, Debug)]
pub struct Boot {
    pub series: SeriesId,
    /// `None` while no START ACK has shown it.
    pub time: Option<u32>,
    /// When the capture saw its first record, in seconds.
    first_seen: i64,
    /// How the IDs of its records begin.
    pub id_prefix: Arc<str>,
}

/// A template set as one server has it.
#[derive(Debug)]
pub struct Published {
    pub connection: u32,
    pub boot: Option<u32>,
    pub config: u8,
    pub is_final: bool,
    pub set: Arc<TemplateSet>,
}

/// What earlier connections have shown of one client's session.
#[derive(Debug, Default)]
pub struct SessionHistory {
    id: u8,
    /// The latest last.
    boots: Vec<Boot>,
    /// The latest of each open connection.
    pub published: Vec<Published>,
}

/// What tells which boot a record belongs to.
#[derive(Clone, Copy, Debug)]
pub struct BootHint<'a> {
    pub boot: Option<u32>,
    pub dsn: u32,
    pub content: Option<(u16, &'a [u8])>,
    pub config: u8,
    pub seconds: i64,
    pub is_duplicate: bool,
}

impl BootHint<'_> {
    /// Whether the series has this record under its DSN, if it can tell.
    pub fn is_in(&self, series: SeriesId, delivery: &Delivery) -> Option<bool> {
        delivery.has_same(series, unwrap32(self.dsn, delivery.highest(series)?), self.content?, self.config.into())
    }
}

/// By the address and port that a client listens on.
#[derive(Default)]
pub struct Clients(HashMap<SocketAddr, Vec<SessionHistory>>);

impl Clients {
    /// `None` at the limit.
    pub fn session(&mut self, client: SocketAddr, session: u8) -> Option<&mut SessionHistory> {
        let has_room = self.0.len() < limits::ACCOUNTS || self.0.contains_key(&client);
        let sessions = has_room.then(|| self.0.entry(client).or_default())?;
        if sessions.iter().all(|history| history.id != session) {
            sessions.reserve_exact(1);
            sessions.push(SessionHistory { id: session, ..SessionHistory::default() });
        }
        sessions.iter_mut().find(|history| history.id == session)
    }

    pub fn sessions(&mut self, client: SocketAddr) -> impl Iterator<Item = &mut SessionHistory> {
        self.0.get_mut(&client).into_iter().flatten()
    }

    /// The boot that a connection's first record of a session belongs to.
    pub fn boot(
        &mut self,
        client: SocketAddr,
        session: u8,
        hint: &BootHint<'_>,
        protocol: &'static Protocol,
        delivery: &mut Delivery,
    ) -> Option<Boot> {
        let boots = &mut self.session(client, session)?.boots;
        let may_be = |boot: &Boot| {
            let is_near =
                delivery.highest(boot.series).is_none_or(|highest| unwrap32(hint.dsn, highest).abs_diff(highest) < FAR);
            let was_running = hint.boot.is_none_or(|time| i64::from(time) <= boot.first_seen);
            // A client does not begin a connection with a record that was acknowledged, or with one that lies before
            // such a record, unless it marks it.
            let positions = delivery.lowest(boot.series).zip(delivery.highest(boot.series));
            let is_acknowledged = positions.is_some_and(|(lowest, highest)| {
                delivery.was_delivered(boot.series, unwrap32(hint.dsn, highest).max(lowest))
            });
            let is_fresh = !hint.is_duplicate && (hint.boot.is_none() || !was_running) && is_acknowledged;
            boot.time.zip(hint.boot).is_none()
                && !is_fresh
                && hint.is_in(boot.series, delivery).unwrap_or(is_near && was_running)
        };
        let known = boots.iter().rposition(|boot| hint.boot.is_some() && boot.time == hint.boot);
        if let Some(boot) = known
            .or_else(|| boots.len().checked_sub(1).filter(|_| boots.last().is_some_and(may_be)))
            .and_then(|index| boots.get_mut(index))
        {
            boot.time = boot.time.or(hint.boot);
            return Some(boot.clone());
        }
        if let Some(former) = boots.last().filter(|_| hint.is_duplicate) {
            // The first transmission may have been taken for the former boot's.
            delivery.doubt(former.series, u32::MAX);
        }
        let id_prefix = delivery.unique_prefix(format!("{NAME}:{}:{}:{session}", client.ip(), hint.boot.unwrap_or(0)));
        let owner = Owner::of_session(protocol, session, &client.ip().to_string(), client.ip());
        let account = delivery.shared_account(owner)?;
        let boot =
            Boot { series: delivery.open_series(account)?, time: hint.boot, first_seen: hint.seconds, id_prefix };
        if boots.len() >= BOOTS {
            delivery.retire(boots.remove(0).series);
        }
        boots.reserve_exact(1);
        boots.push(boot.clone());
        Some(boot)
    }
}

impl SessionHistory {
    pub fn boot_time(&self, series: SeriesId) -> Option<u32> {
        self.boots.iter().find(|boot| boot.series == series)?.time
    }

    pub fn latest_series(&self) -> Option<SeriesId> {
        self.boots.last().map(|boot| boot.series)
    }
}
