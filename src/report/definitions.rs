//! Takes registrations and templates from another capture, or from a report.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;

use foldhash::HashMap;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Readable;
use super::pipeline::Consumer;
use crate::capture::{Input, Side, Stamp, StreamEvent, StreamEventKind, Transport};
use crate::dissect::{Analyzer, Definitions, Event, Options, PROTOCOLS, Peer, Purpose};
use crate::util::text::parse_hex;

#[derive(Deserialize)]
struct Message {
    connection: u32,
    frame: u64,
    sender: String,
    r#type: String,
    raw: Option<String>,
}

#[derive(Deserialize)]
struct Connection {
    id: u32,
    protocol: String,
    peers: HashMap<String, String>,
}

#[derive(Deserialize)]
struct Report {
    #[serde(deserialize_with = "without_traffic")]
    messages: Vec<Message>,
    connections: Vec<Connection>,
}

/// Reads the list one message at a time, since a report can be larger than memory.
fn without_traffic<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Message>, D::Error> {
    struct Filtering;

    impl<'de> Visitor<'de> for Filtering {
        type Value = Vec<Message>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a list of messages")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let codes = PROTOCOLS.iter().flat_map(|protocol| (0..0x100).map(move |code| (protocol, code)));
            let wanted: Vec<_> = codes
                .filter(|(protocol, code)| (protocol.purpose)(*code) != Purpose::Traffic)
                .map(|(protocol, code)| protocol.name_of(code))
                .collect();
            let mut messages = Vec::new();
            while let Some(message) = list.next_element::<Message>()? {
                messages.extend(wanted.contains(&message.r#type.as_str()).then_some(message));
            }
            Ok(messages)
        }
    }

    deserializer.deserialize_seq(Filtering)
}

/// Sends the bytes of the report's handshakes through the analysis again.
fn replay(report: &Report) -> Definitions {
    let connections: HashMap<_, _> = report.connections.iter().map(|connection| (connection.id, connection)).collect();
    let (mut analyzer, mut open) = (Analyzer::new(Options::default()), foldhash::HashSet::default());
    let mut send = |message: &Message| {
        let connection = connections.get(&message.connection)?;
        let protocol = PROTOCOLS.iter().find(|protocol| protocol.name == connection.protocol)?;
        let address = |peer: Peer| connection.peers.get(protocol.peers[peer])?.parse::<SocketAddr>().ok();
        let exporter_dials =
            protocol.either_dials && address(Peer::Exporter)?.port() > address(Peer::Collector)?.port();
        let dialler = if exporter_dials { Peer::Exporter } else { protocol.dialler };
        let (initiator, responder, bytes) =
            (address(dialler)?, address(dialler.other())?, parse_hex(message.raw.as_ref()?)?);
        let from = if message.sender == protocol.peers[dialler] { Side::Initiator } else { Side::Responder };
        let opening = open.insert(connection.id).then_some(StreamEventKind::Open {
            transport: Transport::Tcp,
            initiator,
            responder,
            handshake: true,
        });
        for kind in opening.into_iter().chain([StreamEventKind::Data { from, bytes: &bytes }]) {
            analyzer.feed(
                StreamEvent {
                    stream: u64::from(connection.id) + 1,
                    at: Stamp { frame: message.frame, time_ns: 0 },
                    kind,
                },
                |_| {},
            );
        }
        Some(())
    };
    report.messages.iter().for_each(|message| _ = send(message));
    analyzer.take_definitions()
}

struct Silent;

impl Consumer for Silent {
    fn wants_messages(&self) -> bool {
        false
    }

    fn event(&mut self, _: Event<'_>) {}
}

pub(crate) fn read_definitions(path: &Path, options: Options) -> io::Result<Definitions> {
    let mut file = path.is_file().then(|| File::open(path).map(BufReader::new)).transpose()?;
    let is_report = file
        .as_mut()
        .map(BufRead::fill_buf)
        .transpose()?
        .is_some_and(|start| start.trim_ascii_start().starts_with(b"{"));
    let definitions = if let Some(file) = file.filter(|_| is_report) {
        replay(
            &serde_json::from_reader(file)
                .map_err(|error| io::Error::other(format!("this is no JSON report of baseview: {error}")))?,
        )
    } else {
        let capture =
            Input { paths: vec![path.to_owned()], ..Input::default() }.open(false).map_err(io::Error::other)?;
        Readable::capture(capture).drive(options, &mut Silent)?.definitions
    };
    if definitions.is_empty() {
        let hint = if is_report { "; a redacted report has none" } else { "" };
        return Err(io::Error::other(format!("it holds no registration or template{hint}")));
    }
    Ok(definitions)
}
