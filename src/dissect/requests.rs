//! Pairs requests with their responses, for any protocol.

use std::collections::VecDeque;
use std::hash::Hash;

use foldhash::HashMap;

use crate::capture::{NoteKind, Stamp};
use crate::dissect::coverage::{Coverage, Sent};
use crate::dissect::dissector::Ending;
use crate::dissect::model::{Event, MessageInfo, Outcome, Peer, Rule, Transaction};
use crate::dissect::reporter::Reporter;
use crate::limits;
use crate::util::pair::Pair;

/// Per requester: its open requests below each ID were called off at that moment.
type CalledOff = Pair<Vec<(u64, Stamp)>>;

/// A request that awaits its response.
pub(crate) struct Request<T> {
    pub sent: Sent,
    /// No response is owed, or its absence follows from a fault that was reported already.
    excused: bool,
    /// When its receiver said that it had it, in a protocol that does so.
    acknowledged_at: Option<Stamp>,
    pub parts: Vec<u64>,
    pub context: T,
}

impl<T> Request<T> {
    fn is_overdue(&self, called_off: Option<&CalledOff>, now: Stamp, reporter: &Reporter<'_>) -> bool {
        let until = self.owed_until(called_off, now);
        let is_long_acknowledged = self.acknowledged_at.is_some_and(|at| until.since(at) > reporter.timeout_ns);
        reporter.is_overdue(&self.sent, until)
            || is_long_acknowledged && !reporter.coverage.was_stuck_after(self.sent.from.other(), self.sent.at)
    }

    /// Until when a response was owed, at the latest `now`.
    fn owed_until(&self, called_off: Option<&CalledOff>, now: Stamp) -> Stamp {
        let Some(moments) = called_off.map(|called_off| &called_off[self.sent.from]) else { return now };
        moments.get(moments.partition_point(|(below, _)| *below <= self.sent.id)).map_or(now, |(_, at)| *at)
    }
}

/// The open requests of one connection, by requester and a protocol's own key.
pub(crate) struct Requests<K, T> {
    open: HashMap<(Peer, K), VecDeque<Request<T>>>,
    len: usize,
    latest: u64,
    /// Per requester: a limit has left the responses to messages below this ID unknown.
    doubtful_below: Pair<u64>,
    called_off: Option<Box<CalledOff>>,
    /// Per requester: requests were dropped from `open` whose response may still come.
    hidden: Pair<bool>,
    unanswered: &'static Rule,
}

impl<K: Copy + Eq + Hash, T> Requests<K, T> {
    pub fn new(unanswered: &'static Rule) -> Self {
        Self {
            open: HashMap::default(),
            len: 0,
            latest: 0,
            doubtful_below: Pair::default(),
            called_off: None,
            hidden: Pair::default(),
            unanswered,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn is_doubtful(&self, request: &Request<T>, coverage: &Coverage) -> bool {
        coverage.may_hide_answer(&request.sent) || request.sent.id < self.doubtful_below[request.sent.from]
    }

    /// Whether a request with this key provably awaits its response.
    pub fn is_open(&self, from: Peer, key: K, coverage: &Coverage) -> bool {
        self.open.get(&(from, key)).and_then(VecDeque::back).is_some_and(|request| !self.is_doubtful(request, coverage))
    }

    /// Whether a response that matches no request proves a fault.
    pub fn knows_all_from(&self, requester: Peer, coverage: &Coverage) -> bool {
        !self.hidden[requester] && !coverage.has_missed(requester)
    }

    pub fn add(
        &mut self,
        info: &MessageInfo,
        key: K,
        context: T,
        excused: bool,
        parts: Vec<u64>,
        reporter: &mut Reporter<'_>,
    ) {
        if self.len >= limits::OPEN_REQUESTS {
            reporter.note(NoteKind::RequestLimit, info.at, || {
                format!("the limit of {} open requests was reached; their outcome is unknown", limits::OPEN_REQUESTS)
            });
            self.hidden = Pair(true, true);
            self.doubtful_below = Pair(info.id, info.id);
            self.close(Ending { at: info.at, by: None, may_hide_more: true }, reporter);
        }
        // The response to a doubtful one has probably been and gone; it must not take this one's.
        let stale = self.doubtful_below[info.from];
        while let Some(request) = self.take(info.from, key, |queue| {
            queue
                .front()
                .filter(|first| first.sent.id < stale || reporter.coverage.may_hide_answer(&first.sent))
                .map(|_| 0)
        }) {
            self.hidden[info.from] = true;
            self.abandon(request, false, reporter);
        }
        self.len += 1;
        self.latest = info.id;
        self.open.entry((info.from, key)).or_default().push_back(Request {
            sent: reporter.sent(info),
            excused,
            acknowledged_at: None,
            parts,
            context,
        });
    }

    fn take(
        &mut self,
        from: Peer,
        key: K,
        choose: impl FnOnce(&VecDeque<Request<T>>) -> Option<usize>,
    ) -> Option<Request<T>> {
        let queue = self.open.get_mut(&(from, key))?;
        let request = queue.remove(choose(queue)?)?;
        if queue.is_empty() {
            self.open.remove(&(from, key));
        }
        self.len -= 1;
        // Most connections have none open for weeks.
        if self.len == 0 {
            self.open.shrink_to_fit();
        }
        Some(request)
    }

    /// Removes the request that `response` answers: the oldest that is not overdue, else the newest.
    pub fn claim(&mut self, response: &MessageInfo, key: K, reporter: &Reporter<'_>) -> Option<Request<T>> {
        self.take(response.from.other(), key, |queue| {
            Some(
                queue
                    .partition_point(|request| reporter.has_timed_out(&request.sent, response.at))
                    .min(queue.len().checked_sub(1)?),
            )
        })
    }

    /// Reports the transaction, once its response has been reported.
    pub fn complete(
        &self,
        mut request: Request<T>,
        response: &MessageInfo,
        outcome: Outcome,
        reporter: &mut Reporter<'_>,
    ) {
        reporter.withdraw(self.unanswered, &mut request.sent);
        report(request, Some(response), outcome, true, reporter);
    }

    fn abandon(&self, mut request: Request<T>, certain: bool, reporter: &mut Reporter<'_>) {
        reporter.withdraw(self.unanswered, &mut request.sent);
        report(request, None, Outcome::Unanswered, certain, reporter);
    }

    /// Owes no response to the open requests with this key.
    pub fn excuse(&mut self, from: Peer, key: K) {
        let queue = self.open.get_mut(&(from, key)).into_iter().flatten();
        queue.rev().take_while(|request| !request.excused).for_each(|request| request.excused = true);
    }

    /// Owes a response to a request that was added as excused, and is acknowledged `at` this moment.
    pub fn oblige(&mut self, from: Peer, key: K, message: u64, at: Stamp) {
        if let Some(queue) = self.open.get_mut(&(from, key))
            && let Some(request) = queue
                .binary_search_by_key(&message, |request| request.sent.id)
                .ok()
                .and_then(|index| queue.get_mut(index))
        {
            request.excused = false;
            request.acknowledged_at = Some(at);
        }
    }

    /// Owes no response to what `from` has asked so far, unless it is overdue already.
    pub fn call_off(&mut self, from: Peer, now: Stamp) {
        let below = self.latest + 1;
        let moments = &mut self.called_off.get_or_insert_default()[from];
        if self.len == 0 {
            moments.clear();
        } else if moments.len() >= limits::OPEN_REQUESTS {
            self.doubtful_below[from] = below;
        } else if moments.last().is_none_or(|(last, _)| *last < below) {
            moments.push((below, now));
        }
    }

    pub fn tick(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        let mut requests: Vec<_> = self.open.values_mut().flatten().filter(|request| !request.excused).collect();
        requests.retain(|request| {
            request.sent.id >= self.doubtful_below[request.sent.from]
                && !request.sent.reported
                && !reporter.coverage.may_hide_answer(&request.sent)
        });
        requests.retain(|request| request.is_overdue(self.called_off.as_deref(), now, reporter));
        requests.sort_by_key(|request| request.sent.id);
        for request in requests {
            reporter.report_overdue(self.unanswered, "answer", &mut request.sent);
        }
    }

    pub fn close(&mut self, ending: Ending, reporter: &mut Reporter<'_>) {
        let mut requests: Vec<_> = self.open.drain().flat_map(|(_, queue)| queue).collect();
        requests.sort_by_key(|request| request.sent.id);
        self.len = 0;
        for mut request in requests {
            let doubtful = self.is_doubtful(&request, reporter.coverage) || ending.may_hide_more;
            let overdue = request.is_overdue(self.called_off.as_deref(), ending.at, reporter);
            if overdue && !doubtful && !request.excused {
                reporter.report_overdue(self.unanswered, "answer", &mut request.sent);
                report(request, None, Outcome::Unanswered, true, reporter);
            } else {
                self.abandon(request, !doubtful && (overdue || ending.by.is_some()), reporter);
            }
        }
    }
}

fn report<T>(
    request: Request<T>,
    response: Option<&MessageInfo>,
    outcome: Outcome,
    certain: bool,
    reporter: &mut Reporter<'_>,
) {
    (reporter.sink)(Event::Transaction(&Transaction {
        connection: reporter.connection,
        name: reporter.description.name_of(request.sent.code),
        request: request.sent.id,
        response: response.map(|response| response.id),
        outcome,
        duration_ns: response.map(|response| response.at.since(request.sent.at)),
        certain,
        parts: request.parts,
    }));
}
