//! Builds an automaton from the tree. No regex syntax has BASE's `!` on a group, so the states
//! are laid out here, and `regex-automata` runs them in linear time.

use foldhash::HashMap;
use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{Builder, NFA, Transition};
use regex_automata::util::look::Look;
use regex_automata::util::primitives::StateID;
use regex_automata::util::start;
use regex_automata::{Anchored, MatchKind};
use regex_syntax::hir::ClassUnicode;
use regex_syntax::utf8::Utf8Sequences;

use super::parse::Node;
use crate::limits;

/// What visiting a node is charged, so that nested repeats of nothing end too.
const STEP_COST: usize = 8;
const MIN_CACHE: usize = 16 * 1024;

/// What "one character" means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Alphabet {
    Unicode,
    Bytes,
}

pub(super) struct Matcher {
    dfa: DFA,
    cache: Cache,
    /// The start state, which holds until the cache has been cleared more than so often.
    start: Option<(LazyStateID, usize)>,
}

fn anchored() -> start::Config {
    start::Config::new().anchored(Anchored::Yes)
}

impl Matcher {
    /// The matcher, unless it is too large, and what the attempt cost in bytes.
    pub fn new(tree: &Node, alphabet: Alphabet) -> (Option<Self>, usize) {
        let mut budget = limits::EXPRESSION_BYTES;
        let dfa = Compiler::nfa(tree, alphabet, &mut budget).and_then(|nfa| {
            let capacity = MIN_CACHE + 4 * nfa.memory_usage();
            let config =
                DFA::config().match_kind(MatchKind::All).cache_capacity(capacity).skip_cache_capacity_check(true);
            DFA::builder().configure(config).build_from_nfa(nfa).ok()
        });
        let cost = dfa
            .as_ref()
            .map_or(limits::EXPRESSION_BYTES, |dfa| limits::EXPRESSION_BYTES - budget + dfa.get_nfa().memory_usage());
        (dfa.map(|dfa| Self { cache: dfa.create_cache(), dfa, start: None }), cost + MIN_CACHE / 4)
    }

    /// Whether all of `value` matches. If the engine gives up, it does: nothing was proven.
    #[inline]
    pub fn matches(&mut self, value: &[u8]) -> bool {
        let Self { dfa, cache, start } = self;
        let mut run = || {
            let mut state = match *start {
                Some((state, clears)) if clears == cache.clear_count() => state,
                _ => start.insert((dfa.start_state(cache, &anchored()).ok()?, cache.clear_count())).0,
            };
            for byte in value {
                state = dfa.next_state(cache, state, *byte).ok()?;
            }
            Some(dfa.next_eoi_state(cache, state).ok()?.is_match())
        };
        run().unwrap_or(true)
    }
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
        let start = compiler.node(tree, accept)?;
        compiler.builder.finish_pattern(start).ok()?;
        compiler.builder.build(start, start).ok()
    }

    fn charge(&mut self, cost: usize) -> Option<()> {
        *self.budget = self.budget.checked_sub(cost)?;
        Some(())
    }

    fn any_of(&mut self, states: Vec<StateID>) -> Option<StateID> {
        self.builder.add_union(states).ok()
    }

    fn node(&mut self, node: &Node, next: StateID) -> Option<StateID> {
        self.charge(STEP_COST)?;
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
                    let again = self.any_of(vec![next])?;
                    let once = self.node(node, again)?;
                    self.builder.patch(again, once).ok()?;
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
    fn complement(&mut self, node: &Node, next: StateID) -> Option<StateID> {
        let nfa = Self::nfa(node, self.alphabet, self.budget)?;
        let limit = Some(*self.budget);
        let config = dense::Config::new().start_kind(StartKind::Anchored).match_kind(MatchKind::All).accelerate(false);
        let dfa = dense::Builder::new()
            .configure(config.dfa_size_limit(limit).determinize_size_limit(limit))
            .build_from_nfa(&nfa)
            .ok()?;
        self.charge(dfa.memory_usage() + nfa.memory_usage())?;
        let (first, entry) = (dfa.start_state(&anchored()).ok()?, self.any_of(Vec::new())?);
        let mut copies: HashMap<_, _> = [(first, entry)].into_iter().collect();
        let mut pending = vec![(first, entry)];
        while let Some((state, copy)) = pending.pop() {
            let mut transitions: Vec<Transition> = Vec::new();
            for byte in 0..=u8::MAX {
                let target = dfa.next_state(state, byte);
                let next = if let Some(known) = copies.get(&target) {
                    *known
                } else {
                    let new = self.any_of(Vec::new())?;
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
            if !dfa.is_match_state(dfa.next_eoi_state(state)) {
                self.builder.patch(copy, next).ok()?;
            }
        }
        Some(entry)
    }
}
