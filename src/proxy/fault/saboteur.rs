//! Applies the faults to one connection.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::Duration;

use super::{Aim, Fault, Faults, Plan, Target};
use crate::capture::{CUT, DELAYED, DROPPED, Side, WITHHELD};
use crate::dissect::{Description, PROTOCOLS, Part, Splitter};
use crate::limits;
use crate::util::bytes::Order;
use crate::util::pair::Pair;
use crate::util::text::{count, duration};

/// What to do with one message.
pub(in crate::proxy) enum Action {
    Mark(String),
    /// Shows a dropped record as sent.
    Withhold(Vec<u8>),
    /// Until so long after the message arrived.
    Wait(Duration),
    Deliver(Vec<u8>),
    DeliverSliced(Vec<u8>, usize),
    Cut,
}

/// A message that was delivered, and whose ACK has not passed yet.
struct Unacknowledged {
    name: &'static str,
    /// Its sequence number, where ACKs are cumulative.
    number: Option<u32>,
}

/// How far one connection has come.
#[derive(Default)]
struct Progress {
    protocol: Option<&'static Description>,
    is_foreign: bool,
    splitters: Pair<Splitter>,
    unacknowledged: Pair<VecDeque<Unacknowledged>>,
    /// For each fault, how many of what it is aimed at have passed since the plan had this version.
    seen: Vec<u64>,
    version: Option<u64>,
    has_marked_slicing: bool,
}

/// A part on its way.
struct Passing<'a> {
    protocol: &'static Description,
    part: Part,
    sender: &'static str,
    /// The messages that it acknowledges.
    acknowledged: &'a [Unacknowledged],
}

/// The low half of a record's or an ACK's sequence number.
fn sequence_number(protocol: &Description, bytes: &[u8]) -> Option<u32> {
    Some(Order::Big.unsigned(bytes.get((protocol.framing.token)(bytes)?.range)?) as u32)
}

impl Progress {
    /// Removes the messages that a part from this side acknowledges.
    fn take_acknowledged(
        &mut self,
        protocol: &Description,
        from: Side,
        part: Part,
        bytes: &[u8],
    ) -> Vec<Unacknowledged> {
        let waiting = &mut self.unacknowledged[from.other()];
        let covered = match part {
            Part::AckByte => waiting.len().min(1),
            _ if part.is_ack(protocol) => {
                let acked = sequence_number(protocol, bytes);
                let is_covered = |(acked, number): (u32, u32)| acked.wrapping_sub(number) < 1 << 31;
                waiting.iter().take_while(|message| acked.zip(message.number).is_some_and(is_covered)).count()
            }
            _ => 0,
        };
        waiting.drain(..covered).collect()
    }

    fn await_ack(&mut self, protocol: &Description, from: Side, part: Part, bytes: &[u8]) {
        let Part::Message(code) = part else { return };
        let name = part.name(protocol);
        let is_acknowledged = if protocol.has_ack_byte() {
            (protocol.framing.wants_ack_byte)(code)
        } else {
            name == protocol.record_message
        };
        if is_acknowledged && self.unacknowledged[from].len() < limits::WAITING {
            self.unacknowledged[from].push_back(Unacknowledged { name, number: sequence_number(protocol, bytes) });
        }
    }
}

impl Passing<'_> {
    /// How many of what a fault is aimed at the part stands for.
    fn hits(&self, aim: Aim) -> u64 {
        match aim {
            Aim::AnyAck => self.part.is_ack(self.protocol).into(),
            Aim::Type(name) => (self.part.name(self.protocol) == name).into(),
            Aim::AckOf(name) => self.acknowledged.iter().filter(|message| message.name == name).count() as u64,
        }
    }

    fn describe(&self, target: Target, seen: u64) -> String {
        let Self { protocol, part, sender, .. } = *self;
        let name = part.name(protocol);
        match target.aim {
            Aim::AckOf(answered) => {
                format!("{name} of {answered} {} from the {sender}", target.nth.map_or(seen, Into::into))
            }
            _ => format!("{name} {seen} from the {sender}"),
        }
    }
}

/// Decides the fate of each part of one connection.
pub(in crate::proxy) struct Saboteur<'a> {
    faults: &'a Faults,
    progress: RefCell<Progress>,
}

impl<'a> Saboteur<'a> {
    pub(super) fn new(faults: &'a Faults) -> Self {
        Self { faults, progress: RefCell::default() }
    }

    /// What to do with newly read bytes. None at all is the end of that direction.
    pub fn plan(&self, from: Side, bytes: &[u8]) -> Vec<Action> {
        let progress = &mut *self.progress.borrow_mut();
        let plan = &mut *self.faults.plan();
        if progress.version.replace(plan.version) != Some(plan.version) {
            progress.seen = vec![0; plan.faults.len()];
        }
        let mut actions = Vec::new();
        progress.splitters[from].push(bytes);
        if progress.protocol.is_none() && !progress.is_foreign {
            let recognised = progress.splitters[from].recognise(PROTOCOLS);
            progress.protocol = recognised.ok();
            progress.is_foreign = recognised.is_err_and(|more_may_tell| !more_may_tell);
        }
        while let Some(protocol) = progress.protocol
            && let Some((part, bytes)) = progress.splitters[from].next(protocol)
        {
            let sender = match (protocol.either_dials, from) {
                (true, Side::Initiator) => "dialling peer",
                (true, Side::Responder) => "upstream",
                (false, Side::Initiator) => protocol.peers[protocol.dialler],
                (false, Side::Responder) => protocol.peers[protocol.dialler.other()],
            };
            let acknowledged = &progress.take_acknowledged(protocol, from, part, &bytes);
            let passing = Passing { protocol, part, sender, acknowledged };
            let due = self.due_faults(&passing, plan, &mut progress.seen);
            actions.extend(due.iter().flat_map(|(fault, seen)| actions_before(*fault, *seen, &passing)));
            if !due.iter().any(|(fault, _)| matches!(fault, Fault::Drop(_))) {
                progress.await_ack(protocol, from, part, &bytes);
                self.deliver(progress, bytes, &mut actions);
            } else if part.name(protocol) == protocol.record_message {
                actions.push(Action::Withhold(bytes));
            }
            if let Some((_, messages)) = due.iter().find(|(fault, _)| matches!(fault, Fault::Cut(_))) {
                actions.extend([Action::Mark(format!("{CUT}after {}", count(*messages, "message"))), Action::Cut]);
            }
        }
        if progress.is_foreign || bytes.is_empty() {
            let rest = progress.splitters[from].take_rest();
            self.deliver(progress, rest, &mut actions);
        }
        actions
    }

    /// Counts a part. Returns the faults that strike it, each with its count.
    fn due_faults(&self, passing: &Passing<'_>, plan: &mut Plan, seen: &mut [u64]) -> Vec<(Fault, u64)> {
        let mut due = Vec::new();
        for ((fault, has_struck), seen) in plan.faults.iter().zip(&mut plan.has_struck).zip(seen) {
            let (hits, nth) = match fault {
                Fault::Drop(target) | Fault::Delay(target, _) => (passing.hits(target.aim), target.nth),
                Fault::Cut(messages) => (matches!(passing.part, Part::Message(_)).into(), Some(*messages)),
            };
            let counted = *seen + 1..=*seen + hits;
            *seen += hits;
            let strikes = match nth {
                Some(nth) => {
                    counted.contains(&nth.get()) && (!std::mem::replace(has_struck, true) || self.faults.repeats)
                }
                None => hits > 0,
            };
            due.extend(strikes.then_some((*fault, *seen)));
        }
        due
    }

    fn deliver(&self, progress: &mut Progress, bytes: Vec<u8>, actions: &mut Vec<Action>) {
        let Some(len) = self.faults.slice else { return actions.push(Action::Deliver(bytes)) };
        actions.push(Action::DeliverSliced(bytes, len.get()));
        if !std::mem::replace(&mut progress.has_marked_slicing, true) {
            actions.push(Action::Mark(format!("slices all writes to {}", count(len.get() as u64, "byte"))));
        }
    }
}

/// What a fault does before its part would be delivered.
fn actions_before(fault: Fault, seen: u64, passing: &Passing<'_>) -> Vec<Action> {
    match fault {
        Fault::Drop(target) => {
            let is_record = passing.part.name(passing.protocol) == passing.protocol.record_message;
            let what = passing.describe(target, seen);
            vec![Action::Mark(format!("{DROPPED}{what}{}", if is_record { WITHHELD } else { "" }))]
        }
        Fault::Delay(target, delay) => {
            let what = passing.describe(target, seen);
            vec![Action::Mark(format!("{DELAYED}{what} by {}", duration(delay.as_nanos() as u64))), Action::Wait(delay)]
        }
        Fault::Cut(_) => Vec::new(),
    }
}
