//! Decrypts TLS 1.2 and 1.3 with logged secrets.
//!
//! Of the handshake, only the two hellos are read. Every protected record is tried with the keys of the application
//! data, and its tag tells whether they fit. That finds the end of the handshake, a key update, and the place behind
//! a hole in one way.

mod key_log;
mod keys;

use std::collections::VecDeque;

pub(crate) use key_log::KeyLog;
use key_log::{ClientRandom, Label};
use keys::{Keys, Suite};

use crate::capture::{GapCause, Side, StreamEvent, StreamEventKind, StreamSink};
use crate::limits;
use crate::util::bytes::{array, be16, head, tail};
use crate::util::pair::Pair;

const HEADER_LEN: usize = 5;
const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;
const CLIENT_HELLO: u8 = 1;
const SERVER_HELLO: u8 = 2;
/// Where a hello's record has the random number, and the length of the session ID behind it.
const RANDOM_AT: usize = 11;
const SESSION_ID_AT: usize = RANDOM_AT + 32;
const SHORTEST_RECORD: u64 = 22;
const LONGEST_RECORD: usize = HEADER_LEN + (1 << 14) + 2048;
/// No handshake has so many protected records in one direction.
const FAILURES_IN_A_ROW: u64 = 32;
/// The records whose lengths are kept until the transport acknowledges them.
const UNACKNOWLEDGED_RECORDS: usize = 4096;

pub(super) fn begins_handshake(bytes: &[u8]) -> bool {
    matches!(bytes, [HANDSHAKE, 3, 0..=4, _, _, CLIENT_HELLO, ..])
}

/// The length of the record that `bytes` begin with, if they begin like one.
fn record_len(bytes: &[u8]) -> Option<usize> {
    let [20..=23, 3, 0..=4, high, low] = array(bytes, 0)? else { return None };
    Some(HEADER_LEN + usize::from(u16::from_be_bytes([high, low]))).filter(|len| *len <= LONGEST_RECORD)
}

/// The records of one sender.
#[derive(Default)]
struct Direction {
    /// The beginning of the next record.
    buffer: Vec<u8>,
    keys: Option<Keys>,
    /// The sequence number of the next record, unless some were missed.
    sequence: u64,
    /// How many may have been missed.
    missed: u64,
    failures: u64,
    has_decrypted: bool,
    /// The analysis has been told that something is missing since the last content.
    is_in_gap: bool,
    /// The lengths of the latest records, on the wire and in the clear.
    lengths: VecDeque<(u64, u64)>,
}

/// One TLS connection.
pub(super) struct Session {
    client: Side,
    client_random: Option<ClientRandom>,
    /// The random number and the cipher suite of the `ServerHello`.
    server_hello: Option<([u8; 32], u16)>,
    directions: Pair<Direction>,
    /// How many bytes may still be decrypted in vain. It grows with the bytes that come.
    credit: u64,
    /// Why the last protected record was not decrypted, while none has been.
    obstacle: Option<String>,
    is_abandoned: bool,
}

impl Session {
    pub fn new(client: Side) -> Self {
        Self {
            client,
            client_random: None,
            server_hello: None,
            directions: Pair::default(),
            credit: 0,
            obstacle: None,
            is_abandoned: false,
        }
    }

    pub fn buffered(&self) -> usize {
        self.directions.0.buffer.len() + self.directions.1.buffer.len()
    }

    pub fn has_decrypted(&self) -> bool {
        self.directions.0.has_decrypted || self.directions.1.has_decrypted
    }

    /// Passes on the event as the plain stream has it. An error is the reason to give up, and leaves the event unsent.
    pub fn feed(
        &mut self,
        event: StreamEvent<'_>,
        key_log: &mut KeyLog,
        sink: &mut StreamSink<'_>,
    ) -> Result<(), String> {
        let mut emit = |kind: StreamEventKind<'_>| sink(StreamEvent { kind, ..event });
        match event.kind {
            StreamEventKind::Data { .. } | StreamEventKind::Gap { .. } if self.is_abandoned => {}
            StreamEventKind::Data { from, bytes } => return self.take_in(from, bytes, key_log, &mut emit),
            StreamEventKind::Gap { from, len, cause } => {
                let direction = &mut self.directions[from];
                let records = len.map_or(limits::TLS_MISSED_RECORDS, |len| len / SHORTEST_RECORD + 2);
                direction.missed = direction.missed.saturating_add(records).min(limits::TLS_MISSED_RECORDS);
                direction.buffer.clear();
                direction.lengths.clear();
                // A hole in the handshake hides no message. The first sequence number will tell.
                if direction.has_decrypted || cause == GapCause::OneSided {
                    direction.is_in_gap = true;
                    emit(StreamEventKind::Gap { from, len: None, cause });
                }
            }
            StreamEventKind::Acknowledged { from, outstanding } => {
                emit(StreamEventKind::Acknowledged {
                    from,
                    outstanding: self.directions[from].outstanding_in_the_clear(outstanding),
                });
            }
            StreamEventKind::Close if !self.has_decrypted() && self.obstacle.is_some() => {
                return Err(self.obstacle.take().unwrap_or_default());
            }
            kind => emit(kind),
        }
        Ok(())
    }

    /// From this event on, the stream is one hole.
    pub fn abandon(&mut self, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) {
        for from in Side::BOTH.into_iter().filter(|_| self.has_decrypted()) {
            sink(StreamEvent { kind: StreamEventKind::Gap { from, len: None, cause: GapCause::OneSided }, ..event });
        }
        *self = Self { is_abandoned: true, ..Self::new(self.client) };
        if event.kind == StreamEventKind::Close {
            sink(event);
        }
    }

    fn take_in(
        &mut self,
        from: Side,
        bytes: &[u8],
        key_log: &mut KeyLog,
        emit: &mut dyn FnMut(StreamEventKind<'_>),
    ) -> Result<(), String> {
        self.credit = self.credit.saturating_add(bytes.len() as u64 * limits::TLS_TRIALS_PER_BYTE);
        let mut buffer = std::mem::take(&mut self.directions[from].buffer);
        buffer.extend_from_slice(bytes);
        let mut rest = buffer.as_slice();
        while rest.len() >= HEADER_LEN {
            match record_len(rest) {
                Some(len) if len > rest.len() => break,
                Some(len) => {
                    self.read_record(from, head(rest, len), key_log, emit)?;
                    rest = tail(rest, len);
                }
                // Behind a hole, the next record must be searched for.
                None => rest = tail(rest, 1),
            }
        }
        self.directions[from].buffer = rest.to_vec();
        Ok(())
    }

    fn read_record(
        &mut self,
        from: Side,
        record: &[u8],
        key_log: &mut KeyLog,
        emit: &mut dyn FnMut(StreamEventKind<'_>),
    ) -> Result<(), String> {
        match (record.first(), record.get(HEADER_LEN)) {
            (Some(&HANDSHAKE), Some(&CLIENT_HELLO)) if self.client_random.is_none() => {
                self.client_random = array(record, RANDOM_AT);
            }
            // A HelloRetryRequest has the suite of the true ServerHello, and TLS 1.3 needs no more of either.
            (Some(&HANDSHAKE), Some(&SERVER_HELLO)) if self.server_hello.is_none() => {
                let suite =
                    record.get(SESSION_ID_AT).and_then(|len| be16(record, SESSION_ID_AT + 1 + usize::from(*len)));
                self.server_hello = array(record, RANDOM_AT).zip(suite);
            }
            (Some(&APPLICATION_DATA), _) => return self.decrypt(from, record, key_log, emit),
            _ => {}
        }
        Ok(())
    }

    fn derive_keys(&mut self, from: Side, key_log: &mut KeyLog) -> Result<(), String> {
        let (client_random, (server_random, number)) =
            self.client_random.zip(self.server_hello).ok_or("the capture lacks a part of its handshake")?;
        let suite = Suite::of(number).ok_or_else(|| {
            format!("its cipher suite {number:#06x} is neither AES-GCM nor ChaCha20; CBC and CCM are not supported")
        })?;
        let is_client = from == self.client;
        let label = match (suite.is_tls13, is_client) {
            (false, _) => Label::Master,
            (true, true) => Label::ClientTraffic,
            (true, false) => Label::ServerTraffic,
        };
        let Some(secret) = key_log.secret(client_random, label) else {
            let beyond = if key_log.is_full() {
                format!(" among the first {} of the key log", limits::TLS_SECRETS)
            } else {
                " in the key log".to_owned()
            };
            return Err(format!("this session has no secrets{beyond}"));
        };
        let direction = &mut self.directions[from];
        // In TLS 1.2, Finished has taken the first number.
        direction.sequence = (!suite.is_tls13).into();
        direction.keys = if suite.is_tls13 {
            Keys::from_traffic_secret(suite, secret)
        } else {
            Keys::from_master_secret(suite, &secret, &[server_random, client_random].concat(), is_client)
        };
        Ok(())
    }

    fn decrypt(
        &mut self,
        from: Side,
        record: &[u8],
        key_log: &mut KeyLog,
        emit: &mut dyn FnMut(StreamEventKind<'_>),
    ) -> Result<(), String> {
        // A live key log may get its line a moment after the record, so each record asks again.
        let obstacle = self.directions[from].keys.is_none().then(|| self.derive_keys(from, key_log).err()).flatten();
        let direction = &mut self.directions[from];
        let Some((content, has_skipped)) = direction.open(record, &mut self.credit) else {
            direction.missed += 1;
            direction.failures += 1;
            let misfit = if direction.has_decrypted {
                "its keys have stopped fitting, as after a renegotiation or a very long hole"
            } else {
                "the secrets in the key log do not fit it"
            };
            let obstacle = obstacle.unwrap_or_else(|| misfit.to_owned());
            if direction.failures > FAILURES_IN_A_ROW {
                return Err(obstacle);
            }
            self.obstacle = Some(obstacle);
            return Ok(());
        };
        if has_skipped && !direction.is_in_gap {
            emit(StreamEventKind::Gap { from, len: None, cause: GapCause::Missed });
        }
        direction.is_in_gap = false;
        if direction.lengths.len() == UNACKNOWLEDGED_RECORDS {
            direction.lengths.pop_front();
        }
        direction.lengths.push_back((record.len() as u64, content.len() as u64));
        if !content.is_empty() {
            emit(StreamEventKind::Data { from, bytes: &content });
        }
        Ok(())
    }
}

impl Direction {
    /// Tries each number that the record may have, under the current keys and under the next.
    /// Returns its content, and whether records were skipped.
    fn open(&mut self, record: &[u8], credit: &mut u64) -> Option<(Vec<u8>, bool)> {
        let missed = self.missed;
        let mut search = |keys: &Keys, first: u64| {
            let affordable = (first..=first + missed)
                .take_while(|_| credit.checked_sub(record.len() as u64).map(|left| *credit = left).is_some());
            affordable.into_iter().find_map(|sequence| Some((keys.open(record, sequence)?, sequence, sequence > first)))
        };
        let keys = self.keys.as_ref()?;
        let (content, sequence, has_skipped) = if let Some(found) = search(keys, self.sequence) {
            found
        } else {
            let updated = keys.updated()?;
            let (content, sequence, has_skipped) = search(&updated, 0)?;
            self.keys = Some(updated);
            (content, sequence, has_skipped || self.has_decrypted && missed > 0)
        };
        self.sequence = sequence + 1;
        self.missed = 0;
        self.failures = 0;
        self.has_decrypted = true;
        Some((content, has_skipped))
    }

    /// A record counts as outstanding until its last byte is acknowledged.
    fn outstanding_in_the_clear(&mut self, outstanding: u64) -> u64 {
        let mut left = outstanding.saturating_sub(self.buffer.len() as u64);
        let is_outstanding = |(on_the_wire, _): &&(u64, u64)| {
            let is_outstanding = left > 0;
            left = left.saturating_sub(*on_the_wire);
            is_outstanding
        };
        let records = self.lengths.iter().rev().take_while(is_outstanding).count();
        self.lengths.drain(..self.lengths.len() - records);
        self.lengths.iter().map(|(_, in_the_clear)| in_the_clear).sum()
    }
}
