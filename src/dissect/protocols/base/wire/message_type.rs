//! What the drafts say about each message type.

use crate::dissect::framing::{Cursor, PduLength, Short, Token, Tree};
use crate::dissect::model::{Peer, Purpose};

/// The header fields of either version.
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub code: u8,
    pub state: u8,
    /// Version 1's E and reserved bits.
    pub flags: u8,
    pub is_final: bool,
    pub peer_id: u32,
    pub transaction: u16,
    pub count: u16,
    pub container_len: u32,
}

impl Header {
    /// Reads the fields with which the header of either version ends.
    pub fn read_rest<T: Tree>(self, cursor: &mut Cursor<'_, T>) -> Result<Self, Short> {
        let transaction = cursor.public_u16("Transaction ID")?;
        let count = cursor.public_u16("Element Count")?;
        Ok(Self { transaction, count, container_len: cursor.public_u32("Container Length")?, ..self })
    }
}

/// The layout of a message's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    Empty,
    Identification,
    Services,
    Policies,
    Booking,
    /// Version 1's answers and queries, which have the layout of a booking but book nothing.
    Values,
    LifData,
    Notification,
    Open,
    SyncRequest,
    SyncData,
}

/// How many elements a message may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    Zero,
    One,
    AtLeastOne,
    Any,
}

/// What a transaction does to the agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Nothing,
    Connect,
    Register,
    ListPolicies,
    AddPolicy,
    DeletePolicy,
    ChangePolicy,
    Start,
    Stop,
    Reset,
    StartSending,
    StopSending,
}

/// The part that a message plays in a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Single,
    Request(Effect),
    /// Answers the request with this type code.
    Response(u8),
}

/// The facts about one message type.
#[derive(Clone, Copy, Debug)]
pub struct MessageType {
    pub code: u8,
    pub name: &'static str,
    /// `None` if either peer may send it.
    pub sender: Option<Peer>,
    pub role: Role,
    pub body: Body,
    pub count: Count,
    /// Whether it has a Transaction ID.
    pub is_tagged: bool,
    /// A bit for each Msg State allowed.
    pub states: u16,
}

pub const AGENT: Option<Peer> = Some(Peer::Exporter);
pub const ENGINE: Option<Peer> = Some(Peer::Collector);
pub const EITHER: Option<Peer> = None;

impl MessageType {
    /// A tagged message without elements, whose state is 0.
    pub const fn new(code: u8, name: &'static str, sender: Option<Peer>) -> Self {
        Self {
            code,
            name,
            sender,
            role: Role::Single,
            body: Body::Empty,
            count: Count::Zero,
            is_tagged: true,
            states: 1,
        }
    }

    pub const fn request(self, effect: Effect) -> Self {
        Self { role: Role::Request(effect), ..self }
    }

    /// The response to the type before it, with any state.
    pub const fn response(self) -> Self {
        Self { role: Role::Response(self.code - 1), ..self.any_state() }
    }

    pub const fn with(self, count: Count, body: Body) -> Self {
        Self { body, count, ..self }
    }

    pub const fn untagged(self) -> Self {
        Self { is_tagged: false, ..self }
    }

    pub const fn any_state(self) -> Self {
        Self { states: u16::MAX, ..self }
    }

    pub const fn states(mut self, mut allowed: &[u8]) -> Self {
        self.states = 0;
        while let [state, rest @ ..] = allowed {
            self.states |= 1 << *state;
            allowed = rest;
        }
        self
    }

    pub fn allows_state(&self, state: u8) -> bool {
        state < 16 && self.states >> state & 1 == 1
    }

    pub fn allows_count(&self, count: u16) -> bool {
        match self.count {
            Count::Zero => count == 0,
            Count::One => count == 1,
            Count::AtLeastOne => count > 0,
            Count::Any => true,
        }
    }

    /// The Transaction ID, as 0 where it must be 0, so that a wrong one is one fault.
    pub fn tag(&self, header: &Header) -> u32 {
        if self.is_tagged { header.transaction.into() } else { 0 }
    }

    /// The Transaction ID, which lies at `range`, if a response must repeat it.
    pub fn token(&self, range: std::ops::Range<usize>) -> Option<Token> {
        match self.role {
            Role::Request(_) if self.is_tagged => Some(Token { space: self.code, range, is_echo: false }),
            Role::Response(request) if self.is_tagged => Some(Token { space: request, range, is_echo: true }),
            _ => None,
        }
    }
}

/// Message types by their code.
pub struct MessageTypes([Option<MessageType>; 256]);

impl MessageTypes {
    #[expect(clippy::indexing_slicing, reason = "evaluated at compile time, and any byte is in range")]
    pub const fn new(mut kinds: &[MessageType]) -> Self {
        let mut table = [None; 256];
        while let [kind, rest @ ..] = kinds {
            table[kind.code as usize] = Some(*kind);
            kinds = rest;
        }
        Self(table)
    }

    pub fn get(&self, code: u8) -> Option<&MessageType> {
        self.0.get(usize::from(code))?.as_ref()
    }

    /// An unassigned type with a huge length is no header at all, and waiting for its end would
    /// swallow the messages behind it.
    pub fn cut(&self, header: &Header, header_len: usize) -> PduLength {
        if header.container_len > 0xffff && self.get(header.code).is_none() {
            return PduLength::Junk;
        }
        PduLength::Message { len: header_len as u64 + u64::from(header.container_len), doubtful: false }
    }

    pub fn purpose(&self, code: u16) -> Purpose {
        let kind = self.by_wide_code(code);
        let request =
            kind.and_then(|kind| if let Role::Response(request) = kind.role { self.get(request) } else { Some(kind) });
        match request.map(|request| request.role) {
            _ if kind.is_some_and(|kind| kind.body == Body::Services) => Purpose::Definition,
            None | Some(Role::Request(Effect::Nothing) | Role::Single | Role::Response(_)) => Purpose::Traffic,
            Some(Role::Request(_)) => Purpose::Handshake,
        }
    }

    pub fn by_wide_code(&self, code: u16) -> Option<&MessageType> {
        self.get(code.try_into().ok()?)
    }
}

/// A request's type code, and the number that its response must repeat.
pub type RequestKey = (u8, u32);
