//! Consecutive messages. Only their ACKs stay in memory; the rest is read back a page at a time.

use crate::analysis::MessageStore;
use crate::dissect::{Ack, Acknowledgement, Message, MessageInfo, States};

/// What can still change about a message.
#[derive(Clone, Copy)]
struct Outcome {
    ack: Ack,
    states_after_ack: Option<States>,
}

/// A message without its bytes.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub info: &'a MessageInfo,
    outcome: Outcome,
}

impl Row<'_> {
    pub fn ack(&self) -> Ack {
        self.outcome.ack
    }

    pub fn states_after_ack(&self) -> Option<States> {
        self.outcome.states_after_ack
    }
}

/// The messages of one batch.
#[derive(Default)]
pub struct Chunk {
    pub first_id: u64,
    outcomes: Vec<Outcome>,
    pub messages: MessageStore,
}

impl Chunk {
    pub fn len(&self) -> usize {
        self.outcomes.len()
    }

    pub fn push(&mut self, message: &Message<'_>) {
        self.first_id = message.id() - self.len() as u64;
        self.messages.push(message);
        self.outcomes.push(Outcome { ack: message.info.initial_ack(), states_after_ack: None });
    }

    /// Gives back the room that was kept for further messages.
    pub fn seal(&mut self) {
        self.outcomes = self.outcomes.clone();
        if !self.messages.is_spilled() {
            self.messages.seal();
        }
    }

    /// Returns whether the message is one of these.
    pub fn settle(&mut self, Acknowledgement { message, ack, states }: Acknowledgement) -> bool {
        let outcome = message.checked_sub(self.first_id).and_then(|index| self.outcomes.get_mut(index as usize));
        outcome.map(|outcome| *outcome = Outcome { ack, states_after_ack: states }).is_some()
    }

    /// `on_load` gets the size of a page that had to be read back.
    pub fn get(&self, index: usize, on_load: impl FnOnce(usize)) -> Option<(Row<'_>, Message<'_>)> {
        let outcome = *self.outcomes.get(index)?;
        let message = self.messages.get(index, on_load)?;
        Some((Row { info: message.info, outcome }, message))
    }

    /// The memory that the chunk cannot give back.
    pub fn size(&self) -> usize {
        size_of_val(self.outcomes.as_slice()) + if self.messages.is_spilled() { 0 } else { self.messages.size() }
    }
}
