//! Gives a report's content as events. Messages get consecutive IDs, as every consumer expects.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::value::RawValue;

use super::ledger::{Tally, ledger, owner};
use super::message::{RecordedMessage, address, word};
use super::{Recorded, shape};
use crate::capture::NoteKind;
use crate::capture::{Side, Stamp, Transport};
use crate::dissect::{
    Ack, Acknowledgement, Connection, Decoder, Event, Message, MessageInfo, Note, Outcome, PROTOCOLS, Peer, Protocol,
    Rule, States, Transaction, Violation,
};
use crate::report::{Consumer, Summary};
use crate::util::clock::parse_rfc3339;
use crate::util::pair::Pair;
use crate::util::text::{count, parse_hex};

fn peer(protocol: &Protocol, role: &str) -> Peer {
    if role == protocol.peers.0 { Peer::Exporter } else { Peer::Collector }
}

fn states<'a>(protocol: &Protocol, state_of: impl Fn(usize, &str) -> Option<&'a str>) -> States {
    std::array::from_fn(|index| {
        let machine = protocol.machines.get(index);
        machine
            .and_then(|machine| machine.states.iter().position(|state| Some(*state) == state_of(index, machine.name)))
            .map_or(u8::MAX, |state| state as u8)
    })
}

fn connection(recorded: &shape::Connection, time_ns: i64) -> Option<Connection> {
    let protocol = PROTOCOLS.iter().find(|protocol| protocol.name == recorded.protocol)?.protocol;
    let end = |role: &str| {
        let (host, port) = recorded.peers.get(role).and_then(|end| end.rsplit_once(':')).unwrap_or_default();
        SocketAddr::new(address(host.trim_matches(['[', ']'])), port.parse().unwrap_or(0))
    };
    let transports = [Transport::Sctp, Transport::Udp];
    Some(Connection {
        id: recorded.id,
        transport: transports
            .into_iter()
            .find(|transport| transport.name() == recorded.transport)
            .unwrap_or(Transport::Tcp),
        first: Stamp { frame: recorded.first_frame, time_ns },
        protocol,
        addresses: Pair(end(protocol.peers.0), end(protocol.peers.1)),
        stream: 0,
        exporter: Side::Initiator,
        dialler: protocol.dialler,
        roles_guessed: false,
        states: states(protocol, |_, machine| recorded.states.get(machine).map(String::as_str)),
        variant: recorded.variant.as_deref().map(word),
        is_ended_by_proxy: recorded.ending == "ended by the proxy",
        closed_by: recorded.ending.split_once(" by the ").map(|(how, role)| (peer(protocol, role), how == "reset")),
        messages: 0,
    })
}

fn ack(message: &shape::Message) -> Ack {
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

/// What the report leaves out, in words.
fn omissions(report: &shape::Report) -> Vec<(String, Option<String>)> {
    let omissions = [
        report.damage.as_ref().map(|place| (format!("the report is damaged {place}, and that part is left out"), None)),
        report.filter.clone().map(|filter| ("the report lists only what passed a filter; its ledger is that of the whole capture".to_owned(), Some(filter))),
        report.around_violations.map(|radius| {
            (format!("the report lists only violations, with {} either side; its ledger is that of the whole capture", count(radius, "message")), None)
        }),
        report.redacted.then(|| ("the report is redacted: it has no bytes, values are pseudonyms, and hosts show as addresses in 100::/64".to_owned(), None)),
        report.incidents.is_none().then(|| ("the report has no incidents; it is older than they are, or its end is missing".to_owned(), None)),
    ];
    omissions.into_iter().flatten().collect()
}

struct Replay {
    /// The recorded ID of each message, whose new ID is its index, and its packet.
    stamps: Vec<(u64, Stamp)>,
    connections: BTreeMap<u32, Connection>,
    records: HashMap<u64, Vec<(String, Box<RawValue>)>>,
    tally: Tally,
}

impl Replay {
    fn id(&self, recorded: u64) -> Option<u64> {
        self.stamps.binary_search_by_key(&recorded, |(id, _)| *id).ok().map(|index| index as u64)
    }

    /// With the time of the nearest message.
    fn stamp(&self, frame: u64) -> Stamp {
        let nearest = self.stamps.get(self.stamps.partition_point(|(_, at)| at.frame < frame)).or(self.stamps.last());
        Stamp { frame, time_ns: nearest.map_or(0, |(_, at)| at.time_ns) }
    }

    fn violation(&self, recorded: &shape::Violation) -> Option<Violation> {
        let (protocol, near) = (self.connections.get(&recorded.connection)?.protocol, self.stamp(recorded.frame));
        Some(Violation {
            rule: PROTOCOLS
                .iter()
                .flat_map(|protocol| protocol.rules)
                .copied()
                .find(|rule: &&Rule| rule.name == recorded.rule)?,
            connection: recorded.connection,
            message: recorded.message.and_then(|id| self.id(id)),
            at: Stamp { time_ns: recorded.time.as_deref().and_then(parse_rfc3339).unwrap_or(near.time_ns), ..near },
            text: recorded.text.clone(),
            evidence: recorded.evidence.clone(),
            after_injection: recorded.after_injection,
            protocol,
            blamed: peer(protocol, &recorded.peer),
        })
    }

    fn message(
        &mut self,
        id: u64,
        recorded: shape::Message,
        awaits_response: bool,
        consumer: &mut dyn Consumer,
    ) -> Option<MessageInfo> {
        let (connection, ack) = (self.connections.get_mut(&recorded.connection)?, ack(&recorded));
        let (protocol, exporter) = (connection.protocol, connection.addresses.0.ip());
        let from = peer(protocol, &recorded.sender);
        let own = usize::from(from == Peer::Collector);
        let machine = [own, own + 2, 0, 1].into_iter().find(|index| {
            protocol.machines.get(*index).is_some_and(|machine| machine.states.contains(&&*recorded.sender_state))
        });
        let after = states(protocol, |index, _| (Some(index) == machine).then_some(&recorded.sender_state));
        let (ids, records): (Vec<_>, Vec<_>) =
            self.records.remove(&recorded.id).into_iter().flatten().take(u16::MAX.into()).unzip();
        // The library adds these words again.
        let summary = recorded
            .summary
            .unwrap_or_default()
            .split(", ")
            .filter(|part| !part.ends_with("sent before"))
            .collect::<Vec<_>>()
            .join(", ");
        let decoder = RecordedMessage { summary, fields: recorded.fields, records, exporter };
        let name = decoder
            .records
            .first()
            .map(|text| decoder.record(text, protocol).1.unwrap_or_else(|| format!("{} {exporter}", protocol.peers.0)));
        let (account, serial) =
            name.map_or((u32::MAX, 0), |name| self.tally.open(owner(protocol.name, &name, exporter)));
        let info = MessageInfo {
            id,
            ordinal: connection.messages,
            at: self.stamps.get(id as usize)?.1,
            protocol,
            connection: connection.id,
            before: [u8::MAX; 4],
            after,
            code: (0..0x200).find(|code| (protocol.type_name)(*code) == Some(&recorded.r#type)).unwrap_or(u16::MAX),
            records: decoder.records.len() as u16,
            repeats: ids
                .into_iter()
                .filter(|id| self.tally.add(account, id.clone(), recorded.frame, ack.into()) == Some(true))
                .count() as u16,
            account,
            serial,
            variant: 0,
            from,
            machine: machine.unwrap_or(own) as u8,
            is_whole: true,
            awaits_ack: recorded.acknowledged.is_some(),
            awaits_response,
            is_continued: false,
        };
        connection.messages += 1;
        let (bytes, decoder) =
            (recorded.raw.as_deref().and_then(parse_hex).unwrap_or_default(), Arc::new(decoder) as Arc<dyn Decoder>);
        consumer.event(Event::Message(Message { info: &info, bytes: &bytes, decoder: &decoder }));
        Some(info)
    }
}

impl Recorded {
    pub fn replay(self, consumer: &mut dyn Consumer) -> Summary {
        let Self(mut report) = self;
        let stamp = |message: &shape::Message| Stamp {
            frame: message.frame,
            time_ns: message.time.as_deref().and_then(parse_rfc3339).unwrap_or(0),
        };
        let stamps = report.messages.iter().map(|message| (message.id, stamp(message))).collect();
        let mut replay =
            Replay { stamps, connections: BTreeMap::new(), records: HashMap::default(), tally: Tally::default() };
        for text in std::mem::take(&mut report.records) {
            let shape::RecordKey { id, message } = serde_json::from_str(text.get()).unwrap_or_default();
            replay.records.entry(message).or_default().push((id, text));
        }
        let connections = report
            .connections
            .iter()
            .filter_map(|recorded| connection(recorded, replay.stamp(recorded.first_frame).time_ns));
        replay.connections = connections.map(|connection| (connection.id, connection)).collect();
        consumer.begin(replay.stamp(0).time_ns);
        replay.connections.values().for_each(|connection| consumer.event(Event::Opened(connection)));
        let mut violations = BTreeMap::<Option<u64>, Vec<Violation>>::new();
        report
            .violations
            .iter()
            .filter_map(|violation| replay.violation(violation))
            .for_each(|violation| violations.entry(violation.message).or_default().push(violation));
        let unknown = report.violations.len() - violations.values().map(Vec::len).sum::<usize>();
        let unknown = (unknown > 0).then(|| {
            (
                format!("{} of a later release or of no connection are left out", count(unknown as u64, "violation")),
                None,
            )
        });
        let origin = (
            "this is a report, shown as it was recorded".to_owned(),
            Some(format!("baseview {} on {}", report.tool.version, report.capture.name)),
        );
        let partial = omissions(&report).into_iter().chain(unknown).map(|note| (NoteKind::ReportPartial, note));
        for (kind, (text, detail)) in [(NoteKind::ReportRecorded, origin)].into_iter().chain(partial) {
            consumer.event(Event::Note(&Note {
                kind: kind.name(),
                connection: None,
                at: replay.stamp(1),
                text,
                detail,
            }));
        }
        // Each transaction follows its last message.
        let (mut requests, mut endings) = (HashMap::default(), HashMap::<u64, Vec<_>>::default());
        for transaction in &report.transactions {
            if let Some(request) =
                replay.id(transaction.request).filter(|request| requests.insert(*request, None).is_none())
            {
                let response = transaction.response.and_then(|id| replay.id(id));
                endings.entry(response.unwrap_or(request).max(request)).or_default().push((
                    request,
                    response,
                    transaction,
                ));
            }
        }
        for (recorded, id) in std::mem::take(&mut report.messages).into_iter().zip(0..) {
            let ack = ack(&recorded);
            let Some(info) = replay.message(id, recorded, requests.contains_key(&id), consumer) else { continue };
            requests
                .entry(id)
                .and_modify(|request| *request = Some((info.connection, info.protocol.name_of(info.code))));
            violations
                .remove(&Some(id))
                .iter()
                .flatten()
                .for_each(|violation| consumer.event(Event::Violation(violation)));
            if info.awaits_ack {
                consumer.event(Event::Acknowledgement(Acknowledgement { message: id, ack, states: None }));
            }
            for (request, response, &shape::Transaction { ref outcome, duration_ns, certain, .. }) in
                endings.remove(&id).into_iter().flatten()
            {
                let (connection, name) = requests.get(&request).copied().flatten().unwrap_or_default();
                let outcome = [Outcome::Ok, Outcome::Failed]
                    .into_iter()
                    .find(|known| known.name() == outcome)
                    .unwrap_or(Outcome::Unanswered);
                consumer.event(Event::Transaction(&Transaction {
                    connection,
                    name,
                    request,
                    response,
                    outcome,
                    duration_ns,
                    certain,
                    parts: Vec::new(),
                }));
            }
        }
        violations.values().flatten().for_each(|violation| consumer.event(Event::Violation(violation)));
        let (mut ledger, is_whole) =
            (ledger(&report), report.filter.is_none() && report.around_violations.is_none() && report.damage.is_none());
        for shape::Note { kind, connection, frame, text, detail } in report.notes {
            consumer.event(Event::Note(&Note { kind: word(&kind), connection, at: replay.stamp(frame), text, detail }));
        }
        replay.connections.values().for_each(|connection| consumer.event(Event::Closed(connection)));
        ledger.fates = Arc::new(replay.tally.finish(&ledger, is_whole));
        Summary { ledger, packets: report.capture.packets, ..Summary::default() }
    }
}
