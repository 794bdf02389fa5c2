//! From the report's types back to the library's.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{LazyLock, Mutex, PoisonError};

use foldhash::HashSet;

use super::index::BareMessage;
use super::reader::Content;
use crate::analysis::CaveatKind;
use crate::capture::{Consequence, NoteKind, Side, Stamp, Transport};
use crate::dissect::{
    Account, Ack, Aggregation, Anomaly, AnomalyKind, Closure, Connection, Fate, Incident, IncidentKind, Ledger, Load,
    Owner, Party, Peer, Protocol, RecordRange, SecretKind, Sentence, States, Totals, UNKNOWN, Violation,
};
use crate::limits;
use crate::schema::{self, Text};
use crate::util::clock::parse_rfc3339;
use crate::util::pair::Pair;
use crate::util::text::{escape, label};

/// The name of a data type or of a kind of note, which the library's types hold for the life of the process.
pub(super) fn word(text: &str) -> &'static str {
    static WORDS: LazyLock<Mutex<HashSet<&'static str>>> = LazyLock::new(Mutex::default);
    let mut words = WORDS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(word) = words.get(text) {
        return word;
    }
    let text = label(&escape(text));
    if !words.contains(&*text) && words.len() < limits::RECORDED_WORDS {
        words.insert(String::leak(text.to_string()));
    }
    words.get(&*text).copied().unwrap_or(UNKNOWN)
}

/// A pseudonym becomes an address in the discard prefix `100::/64` that ends in its digits.
fn address(text: &str) -> IpAddr {
    let digits = || text.strip_prefix("host-").and_then(|digits| u64::from_str_radix(digits, 16).ok());
    let pseudonymous = || digits().map(|digits| Ipv6Addr::from(0x100 << 112 | u128::from(digits)).into());
    text.parse().ok().or_else(pseudonymous).unwrap_or(Ipv6Addr::UNSPECIFIED.into())
}

pub(super) fn time(text: Option<&Text<'_>>) -> i64 {
    text.and_then(|text| parse_rfc3339(text)).unwrap_or(0)
}

pub(super) fn peer(protocol: &Protocol, role: &str) -> Peer {
    if role == protocol.peers.0 { Peer::Exporter } else { Peer::Collector }
}

/// `state_of` gives the name of a state for the index and the name of a machine.
pub(super) fn states<'a>(protocol: &Protocol, state_of: impl Fn(usize, &str) -> Option<&'a str>) -> States {
    let state = |index: usize| {
        let machine = protocol.machines.get(index)?;
        let name = state_of(index, machine.name)?;
        machine.states.iter().position(|state| *state == name)
    };
    std::array::from_fn(|index| state(index).map_or(u8::MAX, |state| state as u8))
}

fn closure(protocol: &Protocol, recorded: &schema::Connection<'_>) -> Option<Closure> {
    // Releases 1 and 2 said it only in words, such as "reset by the agent".
    let in_words = || recorded.ending.split_once(" by the ").map(|(how, role)| (role, how == "reset"));
    let (role, is_reset) = recorded.ended_by.as_deref().map(|role| (role, recorded.reset)).or_else(in_words)?;
    Some(match role {
        "proxy" => Closure::ByProxy,
        _ if is_reset => Closure::ResetBy(peer(protocol, role)),
        _ => Closure::ClosedBy(peer(protocol, role)),
    })
}

pub(super) fn outcome(recorded: &schema::Connection<'_>) -> Option<crate::dissect::ConnectionOutcome> {
    let schema::Outcome { end_ns, unreached_ns, last_gap_ns } = *recorded.outcome.as_ref()?;
    Some(crate::dissect::ConnectionOutcome {
        closure: closure(Protocol::named(&recorded.protocol)?, recorded),
        end_ns,
        unreached_ns,
        last_gap_ns,
    })
}

/// Its time is left at 0. `None` for a protocol of a later release.
pub(super) fn connection(recorded: &schema::Connection<'_>) -> Option<Connection> {
    let protocol = Protocol::named(&recorded.protocol)?;
    let end = |role: &'static str| {
        let (host, port) = recorded.peers.get(&role.into()).and_then(|end| end.rsplit_once(':')).unwrap_or_default();
        SocketAddr::new(address(host.trim_matches(['[', ']'])), port.parse().unwrap_or(0))
    };
    let addresses = Pair(end(protocol.peers.0), end(protocol.peers.1));
    let usual = protocol.dialler;
    let is_reversed = protocol.either_dials && addresses[usual].port() < addresses[usual.other()].port();
    let transport =
        [Transport::Sctp, Transport::Udp].into_iter().find(|transport| transport.name() == &*recorded.transport);
    Some(Connection {
        has_handshake: false,
        ended: None,
        id: recorded.id,
        transport: transport.unwrap_or(Transport::Tcp),
        first: Stamp { frame: recorded.first_frame, time_ns: 0 },
        protocol,
        addresses,
        stream: 0,
        exporter: Side::Initiator,
        dialler: if is_reversed { usual.other() } else { usual },
        roles_guessed: false,
        states: states(protocol, |_, machine| {
            recorded.states.iter().find(|(name, _)| &***name == machine).map(|(_, state)| &**state)
        }),
        variant: recorded.variant.as_deref().map(word),
        closure: closure(protocol, recorded),
        outcome: outcome(recorded),
        messages: 0,
    })
}

pub(super) fn ack(message: &BareMessage) -> Ack {
    match message.acknowledged {
        Some(true) => Ack::Received {
            frame: message.ack_frame.unwrap_or(message.frame),
            latency_ns: message.ack_latency_ns,
            transport_ns: message.ack_transport_ns,
        },
        Some(false) => Ack::Never,
        None => Ack::Unknown,
    }
}

/// `None` for a rule of a later release. Release 1 gave no time, so there the violation gets `nearest_ns`.
pub(super) fn violation(
    recorded: &schema::Violation<'_>,
    connection: &Connection,
    message: Option<u64>,
    nearest_ns: i64,
) -> Option<Violation> {
    let protocol = connection.protocol;
    Some(Violation {
        rule: crate::dissect::Rule::all().find(|rule| rule.name == &*recorded.rule)?,
        connection: connection.id,
        message,
        at: Stamp {
            frame: recorded.frame,
            time_ns: recorded.time.as_deref().and_then(parse_rfc3339).unwrap_or(nearest_ns),
        },
        text: recorded.text.to_string(),
        evidence: recorded.evidence.as_deref().map(str::to_owned),
        after_injection: recorded.after_injection,
        protocol,
        blamed: peer(protocol, &recorded.peer),
    })
}

pub(super) fn owner(protocol: &'static Protocol, name: &str, address: IpAddr) -> Owner {
    Owner::new(protocol, Sentence::secret(SecretKind::Device(protocol.peers.0), name), address)
}

fn load(load: &schema::Load<'_>) -> Option<Load> {
    // Release 1 added up everything, even peaks and averages, and named no aggregation.
    let was_amount =
        || ["change ", "delta "].iter().any(|word| load.unit.starts_with(word)).then_some(Aggregation::Sum);
    let aggregation = Aggregation::from_name(&load.aggregation).or_else(was_amount)?;
    let schema::Sum::Exact(total) = load.total else { return None };
    Some(Load { name: label(&load.name), unit: label(&load.unit), total, aggregation })
}

fn range(recorded: &schema::Range<'_>) -> Option<RecordRange> {
    let schema::Range { first, last, records, first_frame, last_frame, .. } = *recorded;
    let fate = Fate::ALL.into_iter().find(|fate| fate.name() == &*recorded.fate)?;
    Some(RecordRange {
        fate,
        first,
        last,
        records,
        first_frame,
        last_frame,
        load: recorded.load.iter().filter_map(load).collect(),
        times_ns: (0, 0),
    })
}

/// `None` for a protocol of a later release.
pub(super) fn account(recorded: &schema::Account<'_>) -> Option<Account> {
    let schema::Totals { sent, repeated, unacknowledged, missing, unknown } = recorded.totals;
    let mut identity = owner(Protocol::named(&recorded.protocol)?, &recorded.owner, address(&recorded.address));
    identity.device = recorded.device.as_deref().map(label);
    identity.announced = recorded.name.as_deref().map(label);
    Some(Account {
        totals: Totals { sent, repeated: repeated.min(sent), unacknowledged, missing, unknown },
        ranges: recorded.ranges.iter().filter_map(range).collect(),
        complete: recorded.complete,
        unseen: recorded.unseen,
        dropped: recorded.dropped,
        may_hide_repeats: recorded.may_hide_repeats,
        ..Account::new(0, identity)
    })
}

fn incident(recorded: &schema::Incident<'_>) -> Incident {
    let detail = |text: &Option<Text<'_>>| text.as_ref().map(|text| Sentence::secret(SecretKind::Text, text));
    Incident {
        party: Party::ALL.into_iter().find(|party| party.name() == &*recorded.party).unwrap_or(Party::Unknown),
        collectors: recorded.collectors.iter().map(|text| address(text)).collect(),
        lost_records: recorded.lost_records,
        evidence: detail(&recorded.evidence),
        cost: detail(&recorded.cost),
        advice: detail(&recorded.advice),
        kind: IncidentKind::from_name(&recorded.kind),
        begin_ns: time(recorded.begin.as_ref()),
        end_ns: time(recorded.end.as_ref()),
        exporters: recorded.exporters.iter().map(|text| address(text)).collect(),
        text: Sentence::secret(SecretKind::Text, &recorded.text),
    }
}

pub(super) fn anomaly(recorded: &schema::Anomaly<'_>) -> Anomaly {
    let mut transmissions: Vec<_> = recorded
        .transmissions
        .iter()
        .map(|run| (run.account, run.first_serial..run.last_serial.saturating_add(1)))
        .collect();
    transmissions.sort_by_key(|(account, serials)| (*account, serials.start));
    Anomaly {
        kind: AnomalyKind::ALL.into_iter().find(|kind| kind.name() == &*recorded.kind).unwrap_or(AnomalyKind::Other),
        begin_ns: time(recorded.begin.as_ref()),
        end_ns: time(recorded.end.as_ref()),
        exporters: recorded.exporters.iter().map(|text| address(text)).collect(),
        records: recorded.records,
        text: Sentence::secret(SecretKind::Text, &recorded.text),
        at_stake: Sentence::secret(SecretKind::Text, &recorded.at_stake),
        look_alike: Sentence::secret(SecretKind::Text, &recorded.harmless_if),
        transmissions,
    }
}

pub(super) fn ledger(accounts: Vec<Account>, content: &Content) -> Ledger {
    let conclusion = content.conclusion.as_ref();
    let is_unread = |note: &schema::Note<'_>| {
        NoteKind::from_name(&note.kind).map(NoteKind::consequence) == Some(Consequence::UnreadInput)
    };
    let mut caveats = conclusion.iter().flat_map(|conclusion| &conclusion.caveats);
    let is_partial =
        caveats.any(|caveat| &*caveat.kind == CaveatKind::UnreadInput.name()) || content.notes.iter().any(is_unread);
    let names = accounts
        .iter()
        .filter_map(|account| Some((account.identity.address, account.identity.announced.clone()?)))
        .collect();
    let incidents =
        conclusion.iter().flat_map(|conclusion| conclusion.incidents.iter().flatten()).map(incident).collect();
    let mut ledger = Ledger { incidents, names, ..Ledger::new(accounts, false) };
    ledger.is_partial = is_partial;
    ledger
}
