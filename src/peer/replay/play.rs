//! Sends one peer's steps, each once the live peer has sent all that came before it in the capture.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::Script;
use super::script::Step;
use crate::capture::Stamp;
use crate::dissect::{Description, Field, Part, Peer, Splitter, Token};
use crate::util::bytes::{Order, head};
use crate::util::text::duration;

/// How far ahead in the script a message may belong, since messages cross and answers overtake.
const LOOKAHEAD: usize = 256;
/// After so many steps in a row that never came, the live peer is doing something else.
const PATIENCE: u32 = 3;

/// How fast a replay goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// How much longer than in the capture the live peer may take for each step.
    pub timeout: Duration,
    /// Keep the capture's pauses.
    pub is_real_time: bool,
}

enum Arrival {
    Part(Part, Vec<u8>),
    Silence,
    Closed,
}

struct Player<'a> {
    script: &'a Script,
    protocol: &'static Description,
    own: Peer,
    pace: Pace,
    socket: TcpStream,
    splitter: Splitter,
    is_done: Vec<bool>,
    /// From a number that the peer chose in the capture to the one that it chose now.
    tokens: HashMap<(u8, Vec<u8>), Vec<u8>>,
    started: Instant,
    report: &'a mut dyn FnMut(u64, String),
}

/// Plays `own`'s side. Each departure of the live peer goes to `report` with the capture's frame.
/// Returns how many steps were played, and of how many.
pub(crate) fn play(
    script: &Script,
    own: Peer,
    socket: TcpStream,
    pace: Pace,
    report: &mut dyn FnMut(u64, String),
) -> io::Result<(usize, usize)> {
    socket.set_nodelay(true)?;
    socket.set_write_timeout(Some(pace.timeout))?;
    let protocol = script.description;
    let is_done = vec![false; script.steps.len()];
    let mut player = Player {
        script,
        protocol,
        own,
        pace,
        socket,
        splitter: Splitter::default(),
        is_done,
        tokens: HashMap::default(),
        started: Instant::now(),
        report,
    };
    if player.steps() {
        player.end();
    }
    Ok((player.is_done.iter().filter(|is_done| **is_done).count(), script.steps.len()))
}

impl Player<'_> {
    fn depart(&mut self, at: Stamp, what: &str) {
        (self.report)(at.frame, format!("the {} {what}", self.protocol.peers[self.own.other()]));
    }

    /// When a moment of the capture is due.
    fn due(&self, at: Stamp) -> Instant {
        let offset = if self.pace.is_real_time { at.since(self.script.connection.first) } else { 0 };
        (self.started + Duration::from_nanos(offset)).max(Instant::now())
    }

    /// How long the live peer gets for what happened `at`, after so many steps.
    fn patience(&self, steps_before: usize, at: Stamp) -> Duration {
        let previous = steps_before.checked_sub(1).and_then(|index| self.script.steps.get(index));
        let pause = at.since(previous.map_or(self.script.connection.first, |step| step.at));
        Duration::from_nanos(pause) + self.pace.timeout
    }

    /// Returns whether the script was played to its end.
    fn steps(&mut self) -> bool {
        let script = self.script;
        let mut silences = 0;
        for (index, step) in script.steps.iter().enumerate() {
            let name = step.part.name(self.protocol);
            let patience = self.patience(index, step.at);
            let deadline = Instant::now() + patience;
            if step.from == self.own {
                if let Err(error) = self.send(index, step) {
                    self.depart(step.at, &format!("did not take {name}: {error}"));
                    return false;
                }
                continue;
            }
            while self.is_done.get(index) == Some(&false) {
                match self.receive(deadline) {
                    Arrival::Part(part, bytes) => {
                        silences = 0;
                        self.place(index, step.at, part, &bytes);
                    }
                    Arrival::Silence => {
                        self.depart(
                            step.at,
                            &format!("did not send {name} within {}", duration(patience.as_nanos() as u64)),
                        );
                        silences += 1;
                        break;
                    }
                    Arrival::Closed => {
                        self.depart(step.at, &format!("closed the connection instead of sending {name}"));
                        return false;
                    }
                }
            }
            if silences >= PATIENCE {
                return false;
            }
        }
        true
    }

    fn token(&self, part: Part, bytes: &[u8]) -> Option<(Token, Vec<u8>)> {
        let token = (self.protocol.framing.token)(bytes).filter(|_| matches!(part, Part::Message(_)))?;
        bytes.get(token.range.clone()).map(|value| (token, value.to_vec()))
    }

    fn send(&mut self, index: usize, step: &Step) -> io::Result<()> {
        std::thread::sleep(self.due(step.at).saturating_duration_since(Instant::now()));
        let mut bytes = step.bytes.clone();
        if let Some((token, captured)) = self.token(step.part, &bytes).filter(|(token, _)| token.is_echo)
            && let Some(live) = self.tokens.get(&(token.space, captured))
        {
            bytes.splice(token.range, live.iter().copied());
        }
        self.socket.write_all(&bytes)?;
        if let Some(is_done) = self.is_done.get_mut(index) {
            *is_done = true;
        }
        Ok(())
    }

    fn receive(&mut self, deadline: Instant) -> Arrival {
        let mut buffer = [0; 16 * 1024];
        loop {
            if let Some((part, bytes)) = self.splitter.next(self.protocol) {
                return Arrival::Part(part, bytes);
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) else {
                return Arrival::Silence;
            };
            match self.socket.set_read_timeout(Some(left)).and_then(|()| self.socket.read(&mut buffer)) {
                Ok(len @ 1..) => self.splitter.push(head(&buffer, len)),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) => {
                }
                _ if self.splitter.pending().is_empty() => return Arrival::Closed,
                _ => return Arrival::Part(Part::Junk, self.splitter.take_rest()),
            }
        }
    }

    /// Finds the step, from `first` on, that a live part stands for.
    fn place(&mut self, first: usize, at: Stamp, part: Part, bytes: &[u8]) {
        let script = self.script;
        let token = self.token(part, bytes);
        let is_open = |(index, step): &(usize, &Step)| {
            step.from != self.own && step.part == part && self.is_done.get(*index) == Some(&false)
        };
        let candidates: Vec<_> = script.steps.iter().enumerate().skip(first).take(LOOKAHEAD).filter(is_open).collect();
        let captured = |step: &Step| self.token(part, &step.bytes).map(|(_, value)| value);
        let matched: Vec<_> = match &token {
            // A cumulative ACK stands for all that it covers, however the peer groups them.
            Some((_, live)) if part.is_ack(self.protocol) => {
                let covers = |value: Vec<u8>| {
                    (Order::Big.unsigned(live) as u32).wrapping_sub(Order::Big.unsigned(&value) as u32) < 1 << 31
                };
                candidates.into_iter().filter(|(_, step)| captured(step).is_some_and(covers)).collect()
            }
            _ => {
                let same_token = candidates.iter().find(|(_, step)| {
                    token.as_ref().is_some_and(|(token, live)| token.is_echo && captured(step).as_ref() == Some(live))
                });
                let Some((index, step)) = same_token.or(candidates.first()).copied() else {
                    return self.unexpected(at, part);
                };
                self.compare(step, token, bytes);
                vec![(index, step)]
            }
        };
        for (index, _) in matched {
            if let Some(is_done) = self.is_done.get_mut(index) {
                *is_done = true;
            }
        }
    }

    fn unexpected(&mut self, at: Stamp, part: Part) {
        self.depart(at, &format!("sent {}, which the capture does not have here", part.name(self.protocol)));
        if let (Part::Message(code), Some(ack)) = (part, self.protocol.framing.ack_model.byte())
            && (self.protocol.framing.wants_ack_byte)(code)
        {
            // Or the peer would wait, and all that follows would be a departure too.
            _ = self.socket.write_all(&[ack]);
        }
    }

    fn compare(&mut self, step: &Step, token: Option<(Token, Vec<u8>)>, bytes: &[u8]) {
        let mut own_choice = 0..0;
        if let Some(((token, live), (_, captured))) =
            token.filter(|(token, _)| !token.is_echo).zip(self.token(step.part, &step.bytes))
        {
            self.tokens.insert((token.space, captured), live);
            own_choice = token.range;
        }
        let differs = |offset: &usize| bytes.get(*offset) != step.bytes.get(*offset) && !own_choice.contains(offset);
        let Some(offset) = (0..bytes.len().max(step.bytes.len())).find(differs) else { return };
        let fields = step.decoded.as_ref().map(|stored| stored.get().fields()).unwrap_or_default();
        let mut place = String::new();
        Field::any(&fields, &mut |field| {
            if field.range.contains(&offset) && field.value.is_some() && place.is_empty() {
                place = format!(", where the capture has {field}");
            }
            false
        });
        self.depart(
            step.at,
            &format!("sent {} that differs from byte {offset} on{place}", step.part.name(self.protocol)),
        );
    }

    fn end(&mut self) {
        let Some((closer, is_reset, at)) = self.script.ending else { return };
        if closer == self.own {
            std::thread::sleep(self.due(at).saturating_duration_since(Instant::now()));
            if is_reset {
                _ = socket2::SockRef::from(&self.socket).set_linger(Some(Duration::ZERO));
                return;
            }
            _ = self.socket.shutdown(Shutdown::Write);
        }
        let patience = if closer == self.own { self.pace.timeout } else { self.patience(self.script.steps.len(), at) };
        let deadline = Instant::now() + patience;
        loop {
            match self.receive(deadline) {
                Arrival::Part(part, bytes) => self.place(self.script.steps.len(), at, part, &bytes),
                Arrival::Silence if closer != self.own => return self.depart(at, "did not close the connection"),
                Arrival::Silence | Arrival::Closed => return,
            }
        }
    }
}
