//! Runs a lazy DFA of `regex-automata`, and charges for each transition that it must work out.
//!
//! That takes a step for each NFA state in the two DFA states, which can be thousands. A cap on
//! memory does not bound the sum: a full cache starts over, and many transitions share one state.

use foldhash::HashMap;
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, Config, DFA};
use regex_automata::nfa::thompson::NFA;
use regex_automata::util::start;
use regex_automata::{Anchored, MatchKind};

/// What the cache counts for a state beside its row of transitions and its NFA states.
const STATE_OVERHEAD: usize = 36;

/// Steps that may still be taken. A transition's cost is known only afterwards, so it can be a debt.
pub(super) type Steps = i64;

/// The NFA must accept only at the end of input. Then the one tagged state on the way is the dead one.
pub(super) struct Automaton {
    dfa: DFA,
    cache: Cache,
    start: Option<LazyStateID>,
    /// The last state that was found to accept.
    accepting: Option<LazyStateID>,
    /// About how many NFA states each DFA state stands for.
    widths: HashMap<LazyStateID, usize>,
}

impl Automaton {
    /// One that starts its cache over when it is full.
    pub fn recycling(nfa: NFA, capacity: usize) -> Option<Self> {
        Self::new(nfa, DFA::config().cache_capacity(capacity))
    }

    /// One whose states stay valid, and that gives up when its cache is full.
    pub fn lasting(nfa: NFA, capacity: usize) -> Option<Self> {
        Self::new(nfa, DFA::config().cache_capacity(capacity).minimum_cache_clear_count(Some(0)))
    }

    fn new(nfa: NFA, config: Config) -> Option<Self> {
        let config = config.match_kind(MatchKind::All).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config).build_from_nfa(nfa).ok()?;
        Some(Self { cache: dfa.create_cache(), dfa, start: None, accepting: None, widths: HashMap::default() })
    }

    pub fn cache_bytes(&self) -> usize {
        self.cache.memory_usage()
    }

    /// Whether all of `value` matches, unless the steps run out first.
    pub fn matches(&mut self, value: &[u8], steps: &mut Steps) -> Option<bool> {
        let mut state = self.start()?;
        let mut rest = value;
        while !state.is_tagged() {
            (state, rest) = self.follow_known(state, rest);
            let [byte, after @ ..] = rest else { break };
            state = self.next(state, *byte, steps)?;
            rest = after;
        }
        if self.accepting == Some(state) { Some(true) } else { self.accepts(state) }
    }

    /// Goes on for as long as transitions are cached, and lead to states that are alive.
    fn follow_known<'v>(&self, mut state: LazyStateID, mut rest: &'v [u8]) -> (LazyStateID, &'v [u8]) {
        while let [byte, after @ ..] = rest {
            let next = self.dfa.next_state_untagged(&self.cache, state, *byte);
            if next.is_tagged() {
                break;
            }
            state = next;
            rest = after;
        }
        (state, rest)
    }

    pub fn start(&mut self) -> Option<LazyStateID> {
        self.start.or_else(|| self.find_start())
    }

    fn find_start(&mut self) -> Option<LazyStateID> {
        let anchored = start::Config::new().anchored(Anchored::Yes);
        self.start = self.work_out(|dfa, cache| dfa.start_state(cache, &anchored).ok());
        self.start
    }

    pub fn next(&mut self, state: LazyStateID, byte: u8, steps: &mut Steps) -> Option<LazyStateID> {
        if state.is_dead() {
            return Some(state);
        }
        let known = self.dfa.next_state_untagged(&self.cache, state, byte);
        if known.is_unknown() { self.pay_for_next(state, byte, steps) } else { Some(known) }
    }

    /// This is worked out once per state, which was paid for when it was reached.
    pub fn accepts(&mut self, state: LazyStateID) -> Option<bool> {
        let clears = self.cache.clear_count();
        let end = self.dfa.next_eoi_state(&mut self.cache, state).ok()?;
        self.accepting = end.is_match().then_some(state);
        self.forget_if_cleared(clears);
        Some(end.is_match())
    }

    fn pay_for_next(&mut self, state: LazyStateID, byte: u8, steps: &mut Steps) -> Option<LazyStateID> {
        if *steps <= 0 {
            return None;
        }
        *steps -= self.width(state);
        let next = self.work_out(|dfa, cache| dfa.next_state(cache, state, byte).ok())?;
        *steps -= self.width(next);
        Some(next)
    }

    fn width(&self, state: LazyStateID) -> Steps {
        let whole = self.dfa.get_nfa().states().len();
        if state.is_dead() { 0 } else { self.widths.get(&state).map_or(whole, |width| whole.min(*width)) as Steps }
    }

    /// The crate does not tell a state's width, but a new state grows the cache by a byte or two per NFA state.
    fn work_out(&mut self, find: impl FnOnce(&DFA, &mut Cache) -> Option<LazyStateID>) -> Option<LazyStateID> {
        let before = self.cache_bytes();
        let clears = self.cache.clear_count();
        let state = find(&self.dfa, &mut self.cache)?;
        let row = size_of::<LazyStateID>() << self.dfa.byte_classes().stride2();
        if let Some(width) = self.cache_bytes().checked_sub(before + row + STATE_OVERHEAD) {
            self.widths.insert(state, width);
        }
        self.forget_if_cleared(clears);
        Some(state)
    }

    fn forget_if_cleared(&mut self, clears: usize) {
        if self.cache.clear_count() != clears {
            self.start = None;
            self.accepting = None;
            self.widths.clear();
        }
    }
}
