//! Faults on request: which message to drop or delay, when to cut, how to slice.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::num::{NonZeroU64, NonZeroUsize};
use std::time::Duration;

use crate::capture::{Side, WITHHELD};
use crate::dissect::{Description, PROTOCOLS, Part, Splitter};
use crate::util::pair::Pair;
use crate::util::text::{count, duration, suggest};

const ACK: &str = "ACK";

/// ACKs or a message type: all of them, or the Nth on a connection.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    name: &'static str,
    nth: Option<NonZeroU64>,
}

impl Target {
    /// Reads `ack`, `LIFDATA` or `ack:3`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (name, nth) = text.split_once(':').map_or((text, None), |(name, nth)| (name, Some(nth)));
        let names = || PROTOCOLS.iter().flat_map(|protocol| protocol.type_names()).chain([ACK]);
        let name = names()
            .find(|known| known.eq_ignore_ascii_case(name))
            .ok_or_else(|| format!("`{name}` is neither `ack` nor a message type{}", suggest(name, names())))?;
        let nth = nth.map(|nth| nth.parse().map_err(|_| format!("`{nth}` is no count; the first is 1"))).transpose()?;
        Ok(Self { name, nth })
    }
}

/// The faults that the user asked for.
#[derive(Debug, Default)]
pub(crate) struct Faults {
    /// Each with its delay; `None` drops it.
    pub targets: Vec<(Target, Option<Duration>)>,
    pub cut_after: Option<NonZeroU64>,
    pub slice: Option<NonZeroUsize>,
    /// A numbered fault strikes every connection. Otherwise it strikes once, so that a peer can recover.
    pub repeats: bool,
    /// The places in `targets` of the faults that have struck; the cut comes after them.
    pub struck: RefCell<BTreeSet<usize>>,
}

impl Faults {
    pub(super) fn saboteur(&self) -> Option<Saboteur<'_>> {
        let progress = Progress { seen: vec![0; self.targets.len()], ..Progress::default() };
        (!self.targets.is_empty() || self.cut_after.is_some() || self.slice.is_some())
            .then(|| Saboteur { faults: self, progress: RefCell::new(progress) })
    }

    fn strikes(&self, fault: usize) -> bool {
        self.struck.borrow_mut().insert(fault) || self.repeats
    }
}

/// What to do with one message.
pub(super) enum Action {
    Mark(String),
    /// Shows a dropped record as sent.
    Withhold(Vec<u8>),
    /// Until so long after the message arrived.
    Wait(Duration),
    Deliver(Vec<u8>),
    DeliverSliced(Vec<u8>, usize),
    Cut,
}

#[derive(Default)]
struct Progress {
    protocol: Option<&'static Description>,
    is_foreign: bool,
    splitters: Pair<Splitter>,
    /// Per target.
    seen: Vec<u64>,
    messages: u64,
    has_marked_slicing: bool,
}

/// Applies the faults to one connection.
pub(super) struct Saboteur<'a> {
    faults: &'a Faults,
    progress: RefCell<Progress>,
}

impl Saboteur<'_> {
    /// What to do with newly read bytes. None at all is the end of that direction.
    pub fn plan(&self, from: Side, bytes: &[u8]) -> Vec<Action> {
        let progress = &mut *self.progress.borrow_mut();
        let mut actions = Vec::new();
        progress.splitters[from].push(bytes);
        if progress.protocol.is_none() && !progress.is_foreign {
            let recognised = progress.splitters[from].recognise(PROTOCOLS);
            progress.protocol = recognised.ok();
            progress.is_foreign = recognised.is_err_and(|more_may_tell| !more_may_tell);
        }
        while let Some((protocol, (part, bytes))) =
            progress.protocol.and_then(|protocol| Some((protocol, progress.splitters[from].next(protocol)?)))
        {
            let sender = match (protocol.either_dials, from) {
                (true, Side::Initiator) => "dialling peer",
                (true, Side::Responder) => "upstream",
                (false, Side::Initiator) => protocol.peers[protocol.dialler],
                (false, Side::Responder) => protocol.peers[protocol.dialler.other()],
            };
            if self.lets_through(progress, part, protocol, sender, &mut actions) {
                self.deliver(progress, bytes, &mut actions);
            } else if part.name(protocol) == protocol.record_message {
                actions.push(Action::Withhold(bytes));
            }
            progress.messages += u64::from(matches!(part, Part::Message(_)));
            if matches!(part, Part::Message(_))
                && self.faults.cut_after == NonZeroU64::new(progress.messages)
                && self.faults.strikes(self.faults.targets.len())
            {
                actions.extend([
                    Action::Mark(format!("cut the link after {}", count(progress.messages, "message"))),
                    Action::Cut,
                ]);
            }
        }
        if progress.is_foreign || bytes.is_empty() {
            let rest = progress.splitters[from].take_rest();
            self.deliver(progress, rest, &mut actions);
        }
        actions
    }

    fn lets_through(
        &self,
        progress: &mut Progress,
        part: Part,
        protocol: &Description,
        sender: &str,
        actions: &mut Vec<Action>,
    ) -> bool {
        let mut is_dropped = false;
        for (index, ((target, delay), seen)) in self.faults.targets.iter().zip(&mut progress.seen).enumerate() {
            if target.name != part.name(protocol) && !(target.name == ACK && part.is_ack(protocol)) {
                continue;
            }
            *seen += 1;
            if target.nth.is_none_or(|nth| nth.get() == *seen && self.faults.strikes(index)) {
                let what = format!("{} {seen} from the {sender}", part.name(protocol));
                actions.push(Action::Mark(delay.map_or_else(
                    || {
                        format!(
                            "dropped {what}{}",
                            if part.name(protocol) == protocol.record_message { WITHHELD } else { "" }
                        )
                    },
                    |delay| format!("delayed {what} by {}", duration(delay.as_nanos() as u64)),
                )));
                actions.extend(delay.map(Action::Wait));
                is_dropped |= delay.is_none();
            }
        }
        !is_dropped
    }

    fn deliver(&self, progress: &mut Progress, bytes: Vec<u8>, actions: &mut Vec<Action>) {
        let Some(len) = self.faults.slice else { return actions.push(Action::Deliver(bytes)) };
        actions.push(Action::DeliverSliced(bytes, len.get()));
        if !std::mem::replace(&mut progress.has_marked_slicing, true) {
            actions.push(Action::Mark(format!("slices all writes to {}", count(len.get() as u64, "byte"))));
        }
    }
}
