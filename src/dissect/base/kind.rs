//! What the drafts say about each message type, and the checks of a header against that.

use super::{Version, rules};
use crate::dissect::kit::{Cut, Findings};
use crate::dissect::{Peer, Purpose, Token};

/// The header fields of either version.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Header {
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

/// The layout of a message's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Body {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Count {
    Zero,
    One,
    AtLeastOne,
    Any,
}

/// What a transaction does to the agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Single,
    Request(Effect),
    /// Answers the request with this type code.
    Response(u8),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Kind {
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

pub(super) const AGENT: Option<Peer> = Some(Peer::Exporter);
pub(super) const ENGINE: Option<Peer> = Some(Peer::Collector);
pub(super) const EITHER: Option<Peer> = None;

impl Kind {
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

    /// `may_be_empty` says that the elements can be in another part, or absent after a failure.
    #[inline]
    pub fn check(&self, header: &Header, version: Version, may_be_empty: bool, findings: &mut Findings) {
        let Header { state, transaction, count, .. } = *header;
        if header.is_final && !self.allows_state(state) {
            findings.add(&rules::HEADER_STATE, || {
                format!("with Msg State {state} ({}); {}", version.state_name(header), self.allowed_states())
            });
        }
        if !self.is_tagged && transaction != 0 {
            findings.add(&rules::HEADER_TRANSACTION_ID, || format!("with Transaction ID {transaction}; it must be 0"));
        }
        if !(self.allows_count(count) || may_be_empty && count == 0) {
            let expected = match self.count {
                Count::Zero => "none",
                Count::One => "exactly one",
                _ => "at least one",
            };
            findings.add(&rules::HEADER_ELEMENT_COUNT, || {
                format!("with {}; it must have {expected}", crate::text::count(count.into(), "element"))
            });
        }
    }

    fn allowed_states(&self) -> String {
        if self.states == u16::MAX {
            return "only 0 to 15 are defined".to_owned();
        }
        let allowed: Vec<_> =
            (0..16).filter(|state| self.allows_state(*state)).map(|state| state.to_string()).collect();
        format!("it must be {}", allowed.join(" or "))
    }
}

/// Message types by their code.
pub(super) struct Kinds([Option<Kind>; 256]);

impl Kinds {
    #[expect(clippy::indexing_slicing, reason = "evaluated at compile time, and any byte is in range")]
    pub const fn new(mut kinds: &[Kind]) -> Self {
        let mut table = [None; 256];
        while let [kind, rest @ ..] = kinds {
            table[kind.code as usize] = Some(*kind);
            kinds = rest;
        }
        Self(table)
    }

    #[inline]
    pub fn get(&self, code: u8) -> Option<&Kind> {
        self.0.get(usize::from(code))?.as_ref()
    }

    /// An unassigned type with a huge length is no header at all, and waiting for its end would
    /// swallow the messages behind it.
    #[inline]
    pub fn cut(&self, header: &Header, header_len: usize) -> Cut {
        if header.container_len > 0xffff && self.get(header.code).is_none() {
            return Cut::Junk;
        }
        Cut::Message { len: header_len as u64 + u64::from(header.container_len), doubtful: false }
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

    pub fn by_wide_code(&self, code: u16) -> Option<&Kind> {
        self.get(code.try_into().ok()?)
    }
}
