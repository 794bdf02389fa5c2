//! Makes a dissector of a type that judges one connection.

use foldhash::HashMap;

use super::Out;
use crate::capture::Stamp;
use crate::dissect::{Account, Connection, Peer, States};

/// The methods of [`Dissector`], for one connection.
pub(crate) trait Judge: Send + 'static {
    /// What outlives connections.
    type Model: Send;

    fn new(connection: &Connection, model: &mut Self::Model) -> Self;
    fn message(&mut self, frame: Frame<'_>, model: &mut Self::Model, out: &mut Out<'_>);
    fn ack_byte(&mut self, _from: Peer, _at: Stamp, _certain: bool, _model: &mut Self::Model, _out: &mut Out<'_>) {}
    fn missed(&mut self, from: Peer, model: &mut Self::Model, out: &mut Out<'_>);
    fn tick(&mut self, now: Stamp, out: &mut Out<'_>);
    fn close(&mut self, ending: Ending, model: &mut Self::Model, out: &mut Out<'_>) -> (States, Option<&'static str>);
    fn accounts(model: &Self::Model) -> Vec<Account>;
}

pub(crate) struct Links<J: Judge> {
    model: J::Model,
    open: HashMap<u32, Box<J>>,
}

impl<J: Judge> Links<J> {
    pub fn boxed(model: J::Model) -> Box<dyn Dissector> {
        Box::new(Self { model, open: HashMap::default() })
    }
}

impl<J: Judge> Dissector for Links<J> {
    fn open(&mut self, connection: &Connection) {
        self.open.insert(connection.id, Box::new(J::new(connection, &mut self.model)));
    }

    fn message(&mut self, frame: Frame<'_>, out: &mut Out<'_>) {
        if let Some(link) = self.open.get_mut(&out.connection) {
            link.message(frame, &mut self.model, out);
        }
    }

    fn ack_byte(&mut self, from: Peer, at: Stamp, certain: bool, out: &mut Out<'_>) {
        if let Some(link) = self.open.get_mut(&out.connection) {
            link.ack_byte(from, at, certain, &mut self.model, out);
        }
    }

    fn missed(&mut self, from: Peer, out: &mut Out<'_>) {
        if let Some(link) = self.open.get_mut(&out.connection) {
            link.missed(from, &mut self.model, out);
        }
    }

    fn tick(&mut self, now: Stamp, out: &mut Out<'_>) {
        if let Some(link) = self.open.get_mut(&out.connection) {
            link.tick(now, out);
        }
    }

    fn close(&mut self, ending: Ending, out: &mut Out<'_>) -> (States, Option<&'static str>) {
        self.open
            .remove(&out.connection)
            .map_or(([u8::MAX; 4], None), |mut link| link.close(ending, &mut self.model, out))
    }

    fn accounts(&self) -> Vec<Account> {
        J::accounts(&self.model)
    }
}

/// A message as cut from its stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame<'a> {
    pub from: Peer,
    pub at: Stamp,
    /// At least the header.
    pub bytes: &'a [u8],
    /// False when the snaplen cut it.
    pub is_whole: bool,
}

/// How a connection ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ending {
    /// Until when answers could still be expected.
    pub at: Stamp,
    /// Who closed or reset it first; `None` if it was still open when last seen.
    pub by: Option<Peer>,
}

/// Follows all connections of one protocol. [`Out`] names the connection of each call.
pub(crate) trait Dissector: Send {
    fn open(&mut self, connection: &Connection);
    fn message(&mut self, frame: Frame<'_>, out: &mut Out<'_>);
    /// An ACK byte. One that is not `certain` may be part of a message that was missed.
    fn ack_byte(&mut self, from: Peer, at: Stamp, certain: bool, out: &mut Out<'_>);
    /// `from` may have sent anything that was not seen.
    fn missed(&mut self, from: Peer, out: &mut Out<'_>);
    /// Reports what is overdue on a live connection.
    fn tick(&mut self, now: Stamp, out: &mut Out<'_>);
    /// Settles all that waits, and returns the final states and the variant that was spoken.
    fn close(&mut self, ending: Ending, out: &mut Out<'_>) -> (States, Option<&'static str>);
    fn accounts(&self) -> Vec<Account>;
}
