//! Builds an automaton from the tree. No regex syntax has BASE's `!` on a group, so the states
//! are laid out here, and `regex-automata` runs them in linear time.

use foldhash::HashMap;
use regex_automata::nfa::thompson::{Builder, NFA, Transition};
use regex_automata::util::look::Look;
use regex_automata::util::primitives::StateID;
use regex_syntax::hir::ClassUnicode;
use regex_syntax::utf8::Utf8Sequences;

use super::automaton::{Automaton, Steps};
use super::parse::Node;
use crate::limits;

/// What visiting a node is charged, so that nested repeats of nothing end too.
const NODE_COST: usize = 8;
/// So many steps of making a group deterministic are charged as one byte.
const STEPS_PER_BYTE: usize = 8;
const MIN_CACHE: usize = 16 * 1024;

/// What "one character" means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Alphabet {
    Unicode,
    Bytes,
}

impl Alphabet {
    /// How many bytes of the current character are still due after `byte`.
    fn due_after(self, due: u8, byte: u8) -> u8 {
        match (self, byte.leading_ones() as u8) {
            (Self::Bytes, _) | (_, 0) => 0,
            (_, 1) => due.saturating_sub(1),
            (_, len) => len.min(4) - 1,
        }
    }
}

/// The automaton, unless it is too large, and what the attempt cost in bytes.
pub(super) fn compile(tree: &Node, alphabet: Alphabet) -> (Option<Automaton>, usize) {
    let mut budget = limits::EXPRESSION_BYTES;
    let Some(nfa) = Compiler::nfa(tree, alphabet, &mut budget) else { return (None, limits::EXPRESSION_BYTES) };
    let bytes = nfa.memory_usage();
    (Automaton::recycling(nfa, MIN_CACHE + 4 * bytes), limits::EXPRESSION_BYTES - budget + bytes + MIN_CACHE / 4)
}

/// Builds back to front: each method is given the state that follows its part.
struct Compiler<'a> {
    builder: Builder,
    alphabet: Alphabet,
    budget: &'a mut usize,
}

impl Compiler<'_> {
    fn nfa(tree: &Node, alphabet: Alphabet, budget: &mut usize) -> Option<NFA> {
        let mut compiler = Compiler { builder: Builder::new(), alphabet, budget };
        compiler.builder.set_size_limit(Some(limits::EXPRESSION_BYTES)).ok()?;
        compiler.builder.start_pattern().ok()?;
        let accept = compiler.builder.add_match().ok()?;
        // `Automaton` relies on there being no match before the end.
        let end = compiler.builder.add_look(accept, Look::End).ok()?;
        let start = compiler.node(tree, end)?;
        compiler.builder.finish_pattern(start).ok()?;
        compiler.builder.build(start, start).ok()
    }

    fn charge(&mut self, cost: usize) -> Option<()> {
        *self.budget = self.budget.checked_sub(cost)?;
        Some(())
    }

    /// Empty branches all lead to one state. Unmerged, each would take a step that is not charged.
    fn any_of(&mut self, mut states: Vec<StateID>) -> Option<StateID> {
        states.sort_unstable();
        states.dedup();
        if let [only] = *states { Some(only) } else { self.builder.add_union(states).ok() }
    }

    /// A choice whose branches are patched in later.
    fn junction(&mut self) -> Option<StateID> {
        self.builder.add_union(Vec::new()).ok()
    }

    fn node(&mut self, node: &Node, next: StateID) -> Option<StateID> {
        self.charge(NODE_COST)?;
        match node {
            Node::Set(set) if self.alphabet == Alphabet::Unicode && !set.is_ascii() => self.characters(set, next),
            Node::Set(set) | Node::Byte(set) => {
                let clamp = |c: char| u8::try_from(c).unwrap_or(u8::MAX);
                let ranges = set.iter().take_while(|range| range.start() <= '\u{ff}');
                self.builder
                    .add_sparse(
                        ranges
                            .map(|range| Transition { start: clamp(range.start()), end: clamp(range.end()), next })
                            .collect(),
                    )
                    .ok()
            }
            Node::Sequence(nodes) => nodes.iter().rev().try_fold(next, |next, node| self.node(node, next)),
            Node::Choice(nodes) => {
                let branches = nodes.iter().map(|node| self.node(node, next)).collect::<Option<_>>()?;
                self.any_of(branches)
            }
            Node::Repeat { node, min, max } => {
                let optional = if let Some(max) = max {
                    (*min..*max).try_fold(next, |rest, _| {
                        self.node(node, rest).and_then(|once| self.any_of(vec![once, next]))
                    })?
                } else {
                    let again = self.junction()?;
                    let once = self.node(node, again)?;
                    self.builder.patch(again, once).ok()?;
                    self.builder.patch(again, next).ok()?;
                    again
                };
                (0..*min).try_fold(optional, |rest, _| self.node(node, rest))
            }
            Node::Not(node) => self.complement(node, next),
            Node::Start => self.builder.add_look(next, Look::Start).ok(),
            Node::End => self.builder.add_look(next, Look::End).ok(),
        }
    }

    fn characters(&mut self, set: &ClassUnicode, next: StateID) -> Option<StateID> {
        let mut tails = HashMap::default();
        let mut starts = Vec::new();
        for sequence in set.iter().flat_map(|range| Utf8Sequences::new(range.start(), range.end())) {
            let mut state = next;
            for range in sequence.as_slice().iter().rev() {
                let key = (range.start, range.end, state);
                let add =
                    || self.builder.add_range(Transition { start: range.start, end: range.end, next: state }).ok();
                state = (*tails.entry(key).or_insert_with(add))?;
            }
            starts.push(state);
        }
        self.any_of(starts)
    }

    /// Copies the node's deterministic automaton, with accepting and other states swapped.
    /// Each copy also knows its place in a character, so that none accepts half of one.
    fn complement(&mut self, node: &Node, next: StateID) -> Option<StateID> {
        let nfa = Self::nfa(node, self.alphabet, self.budget)?;
        self.charge(nfa.memory_usage())?;
        let mut dfa = Automaton::lasting(nfa, *self.budget)?;
        let allowed = (*self.budget * STEPS_PER_BYTE) as Steps;
        let mut steps = allowed;
        let first = (dfa.start()?, 0);
        let entry = self.junction()?;
        let mut copies: HashMap<_, _> = [(first, entry)].into_iter().collect();
        let mut pending = vec![(first, entry)];
        while let Some(((state, due), copy)) = pending.pop() {
            let mut transitions: Vec<Transition> = Vec::new();
            for byte in 0..=u8::MAX {
                let target = (dfa.next(state, byte, &mut steps)?, self.alphabet.due_after(due, byte));
                let next = if let Some(known) = copies.get(&target) {
                    *known
                } else {
                    let new = self.junction()?;
                    copies.insert(target, new);
                    pending.push((target, new));
                    new
                };
                match transitions.last_mut() {
                    Some(last) if last.next == next => last.end = byte,
                    _ => transitions.push(Transition { start: byte, end: byte, next }),
                }
            }
            let step = self.builder.add_sparse(transitions).ok()?;
            self.builder.patch(copy, step).ok()?;
            if due == 0 && !dfa.accepts(state)? {
                self.builder.patch(copy, next).ok()?;
            }
        }
        self.charge(dfa.cache_bytes() + (allowed - steps) as usize / STEPS_PER_BYTE)?;
        Some(entry)
    }
}
