//! Judges one version 3 connection: check-in, ACKs and disconnect.

mod check_in;

use super::acks::{Acks, Waiting};
use super::agents::{Agents, Closing};
use super::connection::{BaseConnection, CurrentMessage};
use super::disconnects::Disconnects;
use crate::capture::{NoteKind, Stamp};
use crate::dissect::coverage::Coverage;
use crate::dissect::dissector::{ConnectionDissector, Ending, Pdu};
use crate::dissect::model::{Ack, Connection, Peer, States};
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::agent::Parting;
use crate::dissect::protocols::base::state::v3::{Event, Signal, State};
use crate::dissect::protocols::base::wire::message_type::{Body, MessageType, RequestKey, Role};
use crate::dissect::protocols::base::wire::v3;
use crate::dissect::protocols::base::wire::v3::{DISCONNECT, MESSAGE_TYPES};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Reporter;
use crate::limits;
use crate::util::pair::Pair;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    NotCheckedIn { was_blamed: bool },
    Connected,
    Unknown,
}

/// The checker of one BASE version 3 connection.
pub struct V3Connection {
    base: BaseConnection,
    states: Pair<State>,
    phase: Phase,
    /// By the sender of the messages.
    acks: Pair<Acks>,
    disconnects: Disconnects,
    /// The Peer State of the Check-In that awaits its answer.
    check_in_flags: Option<u8>,
    /// The Transaction ID and message ID of the last LIFDATA, and whether the ID was in use then.
    last_report: Option<(u16, u64, bool)>,
    /// The ID of the last LIFDATA that was acknowledged.
    acknowledged_report: Option<u64>,
}

impl V3Connection {
    fn states(&self) -> States {
        [self.states.0 as u8, self.states.1 as u8, u8::MAX, u8::MAX]
    }

    fn apply(&mut self, peer: Peer, event: Event) {
        self.states[peer] = self.states[peer].after(event, peer);
    }

    /// A peer that sends has stopped waiting. That is its right if the ACK was missed or is overdue.
    fn clear_the_way(&mut self, from: Peer, now: Stamp, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        if self.acks[from].len() >= limits::WAITING {
            reporter.note(NoteKind::WaitingLimit, now, || {
                format!("the limit of {} messages without an ACK was reached; their fate is unknown", limits::WAITING)
            });
            self.acks[from].give_up();
        }
        while let Some(mut message) = self.acks[from].take_doubtful(reporter.coverage) {
            reporter.withdraw(&rules::ACK_MISSING, &mut message.sent);
            self.settle(&message, Ack::Unknown, agents, reporter);
        }
        let acks = &mut self.acks[from];
        if acks.waiting.back().is_some_and(|last| reporter.has_timed_out(&last.sent, now)) {
            acks.abandoned.append(&mut acks.waiting);
        }
    }

    fn check_pace(&mut self, current: &mut CurrentMessage<'_>) {
        let from = current.pdu.from;
        let protocol = current.info.protocol;
        let is_excused = self.disconnects.first().is_some() || self.acks[from].has_stray_ack;
        let acks = &mut self.acks[from];
        let was_rushing = std::mem::replace(&mut acks.is_rushing, !acks.waiting.is_empty());
        if let Some(last) = acks.waiting.back().filter(|_| !was_rushing && !is_excused) {
            current.findings.add(&rules::SEND_BEFORE_ACK, || {
                format!(
                    "while its {} of frame {} still awaited an ACK",
                    protocol.name_of(last.sent.code),
                    last.sent.at.frame
                )
            });
        }
    }

    /// One that was not acknowledged may be sent again under its ID, and the IDs wrap.
    fn check_report_id(&mut self, current: &mut CurrentMessage<'_>, coverage: &Coverage) {
        let id = current.header.transaction;
        let same = self
            .last_report
            .filter(|(last, message, _)| *last == id && !coverage.has_missed_since(Peer::Exporter, *message));
        let is_reused =
            same.is_some_and(|(_, message, was_reused)| was_reused || self.acknowledged_report == Some(message));
        if is_reused && same.is_some_and(|(.., was_reused)| !was_reused) {
            current.findings.add(&rules::DUPLICATE_ID, || {
                format!("with Transaction ID {id}, as in the LIFDATA before, which was acknowledged")
            });
        }
        self.last_report = Some((id, current.info.id, is_reused));
    }

    /// Returns the key of a request that is owed a response once it is acknowledged.
    fn transact(
        &mut self,
        kind: &MessageType,
        signal: Option<Signal>,
        current: &mut CurrentMessage<'_>,
        agents: &mut Agents,
        reporter: &mut Reporter<'_>,
    ) -> Option<RequestKey> {
        let tag = kind.tag(&current.header);
        if kind.role == Role::Single {
            return None;
        }
        agents.announce_policies(&self.base, kind, current, reporter);
        if let Role::Response(request) = kind.role {
            agents.respond(&mut self.base, (request, tag), Vec::new(), current, reporter);
            let answered = current.answers.as_ref().map(|request| request.sent.id);
            let latest = self.acks[current.pdu.from.other()].waiting.back_mut();
            if let Some(request) = latest.filter(|latest| Some(latest.sent.id) == answered) {
                request.answered_in = Some(current.pdu.at.frame);
            }
        }
        let pending = agents.request(&mut self.base, kind, tag, v3::category(kind.code), current, reporter.coverage)?;
        self.base.requests.add(&current.info, (kind.code, tag), pending, true, Vec::new(), reporter);
        signal.map(|_| (kind.code, tag))
    }

    /// The fast path for sound LIFDATA of an agent that awaits nothing. `None` leaves it to the full checks.
    /// Without it, `records --by` takes 1.2 times as long on a fleet of agents.
    fn try_fast_lifdata(&mut self, pdu: &Pdu<'_>, agents: &mut Agents, reporter: &mut Reporter<'_>) -> Option<()> {
        let header = v3::header(pdu.bytes);
        let acks = &self.acks[Peer::Exporter];
        let is_report = pdu.from == Peer::Exporter
            && pdu.is_whole
            && header.code == v3::LIFDATA
            && header.state == 0
            && header.count > 0;
        let is_due = self.phase == Phase::Connected
            && self.states.0 == State::ConnectedBa
            && acks.len() == 0
            && !acks.is_rushing
            && self.disconnects.is_empty();
        let has_new_id = self.last_report.is_none_or(|(last, ..)| last != header.transaction);
        if !(is_report && is_due && has_new_id) || reporter.is_withheld || reporter.state.skips_fast_paths {
            return None;
        }
        let mut info = reporter.message_info(pdu, header.code.into(), self.states());
        let decoder = agents.enter_sound_lifdata(&mut self.base, pdu, &header, &mut info, reporter)?;
        self.last_report = Some((header.transaction, info.id, false));
        self.states.0 = State::ConnectedBa.after(Event::Send(Signal::Message), Peer::Exporter);
        info.after = self.states();
        info.awaits_ack = true;
        self.acks[Peer::Exporter].push(Waiting {
            sent: reporter.sent(&info),
            signal: Some(Signal::Message),
            request: None,
            has_records: true,
            answered_in: None,
        });
        reporter.emit_message(&info, pdu.bytes, decoder);
        Some(())
    }

    fn any_message(&mut self, pdu: Pdu<'_>, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        let from = pdu.from;
        let header = v3::header(pdu.bytes);
        self.clear_the_way(from, pdu.at, agents, reporter);
        let mut current =
            CurrentMessage::new(pdu, header, reporter.message_info(&pdu, header.code.into(), self.states()));
        agents.identify(&mut self.base, &mut current, reporter);
        if from == Peer::Exporter && self.phase == Phase::Connected && header.code != DISCONNECT {
            agents.check_for_clone(&mut self.base, &mut current, reporter);
        }
        let mut signal = Some(Signal::Message);
        let mut request = None;
        if let Some(kind) = self.base.admit(MESSAGE_TYPES.get(header.code), &mut current) {
            kind.check(&header, Version::V3, false, &mut current.findings);
            agents.inspect(&mut self.base, kind, &mut current, reporter);
            signal = self.check_order(&mut current, agents, reporter);
            if kind.body == Body::LifData {
                self.check_report_id(&mut current, reporter.coverage);
            }
            request = self.transact(kind, signal, &mut current, agents, reporter);
        }
        self.check_pace(&mut current);
        if let Some(signal) = signal {
            self.apply(from, Event::Send(signal));
        }
        current.info.after = self.states();
        current.info.awaits_ack = header.code != DISCONNECT;
        if current.info.awaits_ack {
            self.acks[from].push(Waiting {
                sent: reporter.sent(&current.info),
                signal,
                request,
                has_records: current.info.records > 0,
                answered_in: None,
            });
        } else {
            self.disconnects.add(reporter.sent(&current.info));
        }
        agents.conclude(&self.base, &mut current, reporter);
        if let Some(message) = reporter.is_withheld.then(|| self.acks[from].waiting.pop_back()).flatten() {
            if self.acks[from].waiting.is_empty() {
                self.apply(from, Event::Ack);
            }
            self.settle(&message, Ack::Never, agents, reporter);
        }
    }

    fn settle(&mut self, message: &Waiting, ack: Ack, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        if message.has_records {
            self.acknowledged_report = ack.frame().map(|_| message.sent.id);
            agents.settle(&mut self.base, message.sent.id, ack.into(), reporter);
        }
        reporter.settle(&message.sent, ack, Some(self.states()));
    }
}

impl ConnectionDissector for V3Connection {
    type Exporters = Agents;

    fn new(connection: &Connection, _: &mut Agents) -> Self {
        Self {
            base: BaseConnection::new(connection),
            states: Pair(State::Init, State::ConWaitBe),
            phase: Phase::NotCheckedIn { was_blamed: false },
            acks: Pair::default(),
            disconnects: Disconnects::default(),
            check_in_flags: None,
            last_report: None,
            acknowledged_report: None,
        }
    }

    fn message(&mut self, pdu: Pdu<'_>, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        if self.try_fast_lifdata(&pdu, agents, reporter).is_none() {
            self.any_message(pdu, agents, reporter);
        }
    }

    fn ack_byte(&mut self, from: Peer, at: Stamp, certain: bool, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        let sender = from.other();
        let acks = &mut self.acks[sender];
        let Some(mut message) = acks.take_next() else {
            if certain && !acks.may_have_phantoms() {
                acks.has_stray_ack = true;
                let what = if self.disconnects.has_left(sender) {
                    "for DISCONNECT, which takes none"
                } else {
                    "with no message to acknowledge"
                };
                reporter.violation(&rules::ACK_UNEXPECTED, from, at, None, &format!("sent an ACK {what}"));
            }
            return;
        };
        let is_doubtful = acks.is_doubtful(&message, reporter.coverage);
        // With both directions interrupted, this may be the ACK of a later message.
        let is_own = !(is_doubtful && acks.may_have_phantoms());
        let is_alone = acks.len() == 0 && !acks.may_have_phantoms();
        if acks.waiting.is_empty() {
            self.apply(sender, Event::Ack);
        }
        if let Some(signal) = message.signal {
            self.apply(from, Event::Receive(signal));
            if signal == Signal::Message && self.phase == Phase::Unknown && certain {
                self.phase = Phase::Connected;
            }
        }
        reporter.withdraw(&rules::ACK_MISSING, &mut message.sent);
        if certain && !is_doubtful && reporter.is_overdue(&message.sent, at) {
            reporter.report_slow(&rules::ACK_SLOW, &message.sent, at, reporter.timeout_ns);
        }
        if let Some(frame) = message.answered_in.filter(|_| certain && !is_doubtful && is_alone) {
            let name = reporter.description.name_of(message.sent.code);
            let what = format!("acknowledged {name} only after its response in frame {frame}");
            reporter.violation(&rules::ACK_AFTER_RESPONSE, from, message.sent.at, Some(message.sent.id), &what);
        }
        if let Some(key) = message.request {
            self.base.requests.oblige(sender, key, message.sent.id, at);
        }
        let ack = if is_own { reporter.received(&message.sent, at, true) } else { Ack::Unknown };
        self.settle(&message, ack, agents, reporter);
        if self.acks.0.len() + self.acks.1.len() == 0 && self.base.requests.is_empty() && self.disconnects.is_empty() {
            reporter.coverage.forget_transport_acks();
        }
    }

    fn missed(&mut self, from: Peer, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        agents.missed(&mut self.base, from, reporter);
        self.acks[from].messages_missed();
        self.acks[from.other()].acks_missed();
        if from == Peer::Collector && self.phase != Phase::Connected {
            self.phase = Phase::Unknown;
        }
        for peer in Peer::BOTH.into_iter().filter(|peer| !self.disconnects.has_left(*peer)) {
            self.states[peer] = State::Unknown;
        }
    }

    fn tick(&mut self, now: Stamp, _: &mut Agents, reporter: &mut Reporter<'_>) {
        if self.disconnects.first().is_some() {
            return;
        }
        for sender in Peer::BOTH {
            self.acks[sender].report_overdue(now, reporter);
        }
        self.base.requests.tick(now, reporter);
    }

    fn close(
        &mut self,
        ending: Ending,
        agents: &mut Agents,
        reporter: &mut Reporter<'_>,
    ) -> (States, Option<&'static str>) {
        let left_at = self.disconnects.first();
        let ending = Ending { at: left_at.unwrap_or(ending.at), ..ending };
        // A peer that gives up on an ACK follows section 6, and its state lets it send no DISCONNECT.
        let was_waiting = ending.by.is_some_and(|peer| self.acks[peer].len() > 0);
        for sender in Peer::BOTH {
            self.acks[sender].report_overdue(ending.at, reporter);
            let mut acks = std::mem::take(&mut self.acks[sender]);
            let can_still_come = ending.by.is_none()
                && !self.disconnects.has_left(sender.other())
                && !reporter.coverage.is_finished(sender.other());
            let messages: Vec<_> = acks.abandoned.drain(..).chain(acks.waiting.drain(..)).collect();
            for mut message in messages {
                let is_open = acks.is_doubtful(&message, reporter.coverage)
                    || can_still_come && !reporter.has_timed_out(&message.sent, ending.at);
                if is_open {
                    reporter.withdraw(&rules::ACK_MISSING, &mut message.sent);
                }
                self.settle(&message, if is_open { Ack::Unknown } else { Ack::Never }, agents, reporter);
            }
            if self.disconnects.has_left(sender) {
                self.apply(sender.other(), Event::Receive(Signal::Disconnect));
            }
        }
        let is_broken = self.phase == Phase::Connected && left_at.is_none() && ending.by.is_some();
        let is_disconnected = self.phase == Phase::Connected
            && self.disconnects.is_known_to_agent(reporter.coverage)
            && (!was_waiting || self.disconnects.has_left(Peer::Exporter));
        let parting = is_broken.then_some(Parting::Broken).or(is_disconnected.then_some(Parting::Disconnected));
        agents.close(
            &mut self.base,
            ending,
            Closing { owed: (is_broken && !was_waiting).then_some("DISCONNECT"), parting },
            reporter,
        );
        (self.states(), None)
    }
}
