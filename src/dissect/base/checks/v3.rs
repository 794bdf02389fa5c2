//! Judges one version 3 connection: check-in, ACKs and disconnect.

use super::acks::{Acks, Waiting};
use super::agents::Model;
use super::connection::{Case, Party};
use super::disconnects::Farewells;
use crate::capture::Stamp;
use crate::dissect::base::rules;
use crate::dissect::base::state::v3::{Event, Signal, State};
use crate::dissect::base::wire::elements::{ACTIVE, DISCONNECTED, HAS_POLICIES, RECONNECT};
use crate::dissect::base::wire::message_type::{Kind, RequestKey, Role};
use crate::dissect::base::wire::v3::KINDS;
use crate::dissect::base::wire::v3;
use crate::dissect::base::wire::v3::{CHECKINREQ, CHECKINRES, DISCONNECT};
use crate::dissect::base::wire::version::Version;
use crate::dissect::kit::{Ending, Frame, Judge, Out};
use crate::dissect::{Account, Ack, Connection, Peer, States};
use crate::limits;
use crate::pair::Pair;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    NotCheckedIn { was_blamed: bool },
    Connected,
    Unknown,
}

pub struct Link {
    party: Party,
    states: Pair<State>,
    phase: Phase,
    /// By the sender of the messages.
    acks: Pair<Acks>,
    farewells: Farewells,
    /// The Peer State of the Check-In that awaits its answer.
    check_in_flags: Option<u8>,
}

impl Link {
    fn states(&self) -> States {
        [self.states.0 as u8, self.states.1 as u8, u8::MAX, u8::MAX]
    }

    fn apply(&mut self, peer: Peer, event: Event) {
        self.states[peer] = self.states[peer].after(event, peer);
    }

    /// A peer that sends has stopped waiting. That is its right if the ACK was missed or is overdue.
    #[inline]
    fn clear_the_way(&mut self, from: Peer, now: Stamp, model: &mut Model, out: &mut Out<'_>) {
        if self.acks[from].len() >= limits::WAITING {
            out.note("limit.waiting", now, || {
                format!("the limit of {} messages without an ACK was reached; their fate is unknown", limits::WAITING)
            });
            self.acks[from].acks_missed();
        }
        while let Some(mut message) = self.acks[from].take_doubtful() {
            out.withdraw(&rules::ACK_MISSING, &mut message.sent);
            self.settle(&message, Ack::Unknown, model, out);
        }
        let acks = &mut self.acks[from];
        if acks.waiting.back().is_some_and(|last| out.is_overdue(&last.sent, now)) {
            acks.abandoned.append(&mut acks.waiting);
        }
    }

    #[inline]
    fn check_pace(&mut self, case: &mut Case<'_>) {
        let (from, protocol) = (case.frame.from, case.head.protocol);
        let is_excused = self.farewells.first().is_some();
        let acks = &mut self.acks[from];
        let was_rushing = std::mem::replace(&mut acks.is_rushing, !acks.waiting.is_empty());
        if let Some(last) = acks.waiting.back().filter(|_| !was_rushing && !is_excused) {
            case.findings.add(&rules::SEND_BEFORE_ACK, || {
                format!(
                    "while its {} of frame {} still awaited an ACK",
                    protocol.name_of(last.sent.code),
                    last.sent.at.frame
                )
            });
        }
    }

    /// Checks that the message may be sent now. Returns its signal, unless it must move no state.
    #[inline]
    fn check_order(&mut self, case: &mut Case<'_>, model: &mut Model) -> Option<Signal> {
        if self.farewells.precede(case, "DISCONNECT") {
            return None;
        }
        match (case.header.code, self.phase) {
            (CHECKINREQ, Phase::Connected) => {
                case.findings.add(&rules::CHECK_IN_REPEATED, || "although it is checked in already".to_owned());
                None
            }
            (CHECKINRES, Phase::Connected) => None,
            (CHECKINREQ, _) => {
                self.check_in(case, model);
                Some(Signal::CheckIn)
            }
            (CHECKINRES, _) if case.header.state != 0 => Some(Signal::Reject),
            (CHECKINRES, _) => {
                self.accept(model);
                Some(Signal::Accept)
            }
            (code, Phase::NotCheckedIn { was_blamed }) => {
                // Hanging up with a reason is how a peer answers a fault of the other.
                let is_protest = code == DISCONNECT && case.header.state != 0;
                if !was_blamed && !is_protest {
                    case.findings.add(&rules::NOT_CHECKED_IN, || "before a Check-In was accepted".to_owned());
                    self.phase = Phase::NotCheckedIn { was_blamed: true };
                }
                (code == DISCONNECT).then_some(Signal::Disconnect)
            }
            (DISCONNECT, _) => Some(Signal::Disconnect),
            _ => Some(Signal::Message),
        }
    }

    fn check_in(&mut self, case: &mut Case<'_>, model: &mut Model) {
        self.check_in_flags = case.content.number.map(|flags| flags as u8);
        let has_broken = std::mem::take(&mut model.agent(&self.party).last_link_broke);
        let Some(flags) = self.check_in_flags.filter(|_| case.content.is_complete || !case.frame.is_whole) else {
            return;
        };
        match (flags & RECONNECT != 0, flags & DISCONNECTED != 0) {
            (false, true) => {
                case.findings.add(&rules::CHECK_IN_FLAGS, || "with the D flag but without the R flag".to_owned());
            }
            (false, false) if has_broken => case.findings.add(&rules::CHECK_IN_RECONNECT, || {
                "without the R flag, although its last connection broke".to_owned()
            }),
            (true, true) if has_broken => {
                case.findings.add(&rules::CHECK_IN_RECONNECT, || {
                    "with the D flag, although its last connection broke without DISCONNECT".to_owned()
                });
            }
            _ => {}
        }
    }

    /// Only an accepted Check-In speaks for the agent: a rejected one may come from an impostor.
    fn accept(&mut self, model: &mut Model) {
        self.phase = Phase::Connected;
        let agent = model.agent(&self.party);
        match self.check_in_flags.take().filter(|_| agent.id.is_some() && agent.open_links == 1) {
            Some(flags) => agent.policies.checked_in(flags & HAS_POLICIES != 0, flags & ACTIVE != 0),
            None => agent.policies.doubt(),
        }
    }

    /// Returns the key of a request that is owed a response once it is acknowledged.
    #[inline]
    fn transact(
        &mut self,
        kind: &Kind,
        signal: Option<Signal>,
        case: &mut Case<'_>,
        model: &mut Model,
        out: &mut Out<'_>,
    ) -> Option<RequestKey> {
        let tag = kind.tag(&case.header);
        if kind.role == Role::Single {
            return None;
        }
        model.announce_policies(&self.party, kind, case, out);
        if let Role::Response(request) = kind.role {
            model.respond(&mut self.party, (request, tag), Vec::new(), case, out);
        }
        let pending = model.request(&mut self.party, kind, tag, v3::category(kind.code), case)?;
        self.party.requests.add(&case.head, (kind.code, tag), pending, true, Vec::new(), out);
        signal.map(|_| (kind.code, tag))
    }

    #[inline]
    fn settle(&self, message: &Waiting, ack: Ack, model: &mut Model, out: &mut Out<'_>) {
        if message.has_records {
            model.settle(&self.party, message.sent.id, ack);
        }
        out.settle(&message.sent, ack, Some(self.states()));
    }
}

impl Judge for Link {
    type Model = Model;

    fn new(connection: &Connection, _: &mut Model) -> Self {
        Self {
            party: Party::new(connection),
            states: Pair(State::Init, State::ConWaitBe),
            phase: Phase::NotCheckedIn { was_blamed: false },
            acks: Pair::default(),
            farewells: Farewells::default(),
            check_in_flags: None,
        }
    }

    fn message(&mut self, frame: Frame<'_>, model: &mut Model, out: &mut Out<'_>) {
        let (from, header) = (frame.from, v3::header(frame.bytes));
        self.clear_the_way(from, frame.at, model, out);
        let mut case = Case::new(frame, header, out.head(&frame, header.code.into(), self.states()));
        model.identify(&mut self.party, &mut case, out);
        let (mut signal, mut request) = (Some(Signal::Message), None);
        if let Some(kind) = self.party.admit(KINDS.get(header.code), &mut case) {
            kind.check(&header, Version::V3, false, &mut case.findings);
            model.inspect(&mut self.party, kind, &mut case, out);
            signal = self.check_order(&mut case, model);
            request = self.transact(kind, signal, &mut case, model, out);
        }
        self.check_pace(&mut case);
        if let Some(signal) = signal {
            self.apply(from, Event::Send(signal));
        }
        case.head.after = self.states();
        case.head.awaits_ack = header.code != DISCONNECT;
        if case.head.awaits_ack {
            self.acks[from].push(Waiting {
                sent: (&case.head).into(),
                signal,
                request,
                has_records: case.head.records > 0,
            });
        } else {
            self.farewells.add(from, frame.at);
        }
        model.conclude(&self.party, case, out);
    }

    fn ack_byte(&mut self, from: Peer, at: Stamp, certain: bool, model: &mut Model, out: &mut Out<'_>) {
        let sender = from.other();
        self.party.is_out_of_sight[from] &= !certain;
        let acks = &mut self.acks[sender];
        let Some(mut message) = acks.take_next() else {
            if certain && !acks.may_have_phantoms() {
                let what = if self.farewells.has_left(sender) {
                    "for DISCONNECT, which takes none"
                } else {
                    "with no message to acknowledge"
                };
                out.violation(&rules::ACK_UNEXPECTED, from, at, None, &format!("sent an ACK {what}"));
            }
            return;
        };
        let is_doubtful = acks.is_doubtful(&message);
        // With both directions interrupted, this may be the ACK of a later message.
        let latency_ns = (!(is_doubtful && acks.may_have_phantoms())).then(|| at.since(message.sent.at));
        if acks.waiting.is_empty() {
            self.apply(sender, Event::Ack);
        }
        if let Some(signal) = message.signal {
            self.apply(from, Event::Receive(signal));
            if signal == Signal::Message && self.phase == Phase::Unknown && certain {
                self.phase = Phase::Connected;
            }
        }
        out.withdraw(&rules::ACK_MISSING, &mut message.sent);
        if certain && !is_doubtful && out.is_overdue(&message.sent, at) {
            out.report_slow(&rules::ACK_SLOW, from, &message.sent, at);
        }
        if let Some(key) = message.request {
            self.party.requests.oblige(sender, key, message.sent.id);
        }
        self.settle(&message, Ack::Received { frame: at.frame, latency_ns }, model, out);
    }

    fn missed(&mut self, from: Peer, model: &mut Model, _: &mut Out<'_>) {
        model.missed(&mut self.party, from);
        self.acks[from].messages_missed();
        self.acks[from.other()].acks_missed();
        if from == Peer::Collector && self.phase != Phase::Connected {
            self.phase = Phase::Unknown;
        }
        for peer in Peer::BOTH.into_iter().filter(|peer| !self.farewells.has_left(*peer)) {
            self.states[peer] = State::Unknown;
        }
    }

    fn tick(&mut self, now: Stamp, out: &mut Out<'_>) {
        if self.farewells.first().is_some() {
            return;
        }
        for sender in Peer::BOTH {
            self.acks[sender].report_overdue(sender.other(), now, out);
        }
        self.party.requests.tick(now, out);
    }

    fn close(&mut self, ending: Ending, model: &mut Model, out: &mut Out<'_>) -> (States, Option<&'static str>) {
        let left_at = self.farewells.first();
        let ending = Ending { at: left_at.unwrap_or(ending.at), ..ending };
        for sender in Peer::BOTH {
            self.acks[sender].report_overdue(sender.other(), ending.at, out);
            let mut acks = std::mem::take(&mut self.acks[sender]);
            let can_still_come = ending.by.is_none() && !self.farewells.has_left(sender.other());
            let messages: Vec<_> = acks.abandoned.drain(..).chain(acks.waiting.drain(..)).collect();
            for mut message in messages {
                let is_open = acks.is_doubtful(&message) || can_still_come && !message.sent.reported;
                if is_open {
                    out.withdraw(&rules::ACK_MISSING, &mut message.sent);
                }
                self.settle(&message, if is_open { Ack::Unknown } else { Ack::Never }, model, out);
            }
            if self.farewells.has_left(sender) {
                self.apply(sender.other(), Event::Receive(Signal::Disconnect));
            }
        }
        let farewell = (self.phase == Phase::Connected && left_at.is_none()).then_some("DISCONNECT");
        model.close(&mut self.party, ending, farewell, out);
        (self.states(), None)
    }

    fn accounts(model: &Model) -> Vec<Account> {
        model.accounts()
    }
}
