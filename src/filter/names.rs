//! The names that a filter can use, and their completion.

use super::lex::is_word_char;
use crate::capture::Transport;
use crate::dissect::{PROTOCOLS, RecordField, Rule, UNKNOWN};

/// What a name in a filter looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Property {
    Type,
    Sender,
    Protocol,
    Connection,
    Frame,
    Id,
    Time,
    Length,
    State,
    AckLatency,
    TransportLatency,
    PeerLatency,
    Acknowledged,
    Violation,
    Rule,
    Severity,
    Records,
    Repeated,
    Fate,
    Transmissions,
    Anomaly,
    Exporter,
    Marked,
    Clock,
    RecordTime,
    Outcome,
    ResponseTime,
    Address,
    Source,
    Destination,
    Port,
    SourcePort,
    DestinationPort,
    Carried(Transport),
    Summary,
    Bytes,
    Field,
}

/// What a property can be compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sort {
    Number,
    Duration,
    /// A duration since the capture began, or a time of day.
    Time,
    /// A date, or a time of day.
    Instant,
    Flag,
    /// One of a fixed list of words, in any case.
    Choice,
    Address,
    Any,
}

/// A name that a filter can use, with its kind of value and its help.
pub(crate) struct Name {
    pub name: &'static str,
    pub help: &'static str,
    pub(super) property: Property,
    pub(super) sort: Sort,
}

const fn name(name: &'static str, property: Property, sort: Sort, help: &'static str) -> Name {
    Name { name, help, property, sort }
}

pub(crate) const NAMES: &[Name] = &[
    name("type", Property::Type, Sort::Choice, "the message type, such as LIFDATA or DATA_ACK"),
    name("sender", Property::Sender, Sort::Choice, "agent, engine, client, server, exporter or collector"),
    name("protocol", Property::Protocol, Sort::Choice, "base-v3, base-v1, crane or ipdr-sp"),
    name("connection", Property::Connection, Sort::Number, "the connection's ID, from 0"),
    name("frame", Property::Frame, Sort::Number, "the packet that completes the message, from 1"),
    name("id", Property::Id, Sort::Number, "the message's ID, from 0"),
    name("time", Property::Time, Sort::Time, "seconds since the capture began, or a time such as 14:07"),
    name("record_time", Property::RecordTime, Sort::Instant, "a record's own time, or else that of its packet"),
    name("length", Property::Length, Sort::Number, "the message's length in bytes"),
    name("sender_state", Property::State, Sort::Choice, "the sender's state just after sending"),
    name("ack_latency", Property::AckLatency, Sort::Duration, "the time until its ACK"),
    name("ack_transport", Property::TransportLatency, Sort::Duration, "the part of that until TCP had acknowledged it"),
    name("ack_peer", Property::PeerLatency, Sort::Duration, "the rest, which the peer itself took"),
    name("acknowledged", Property::Acknowledged, Sort::Flag, "whether this transmission was; for loss, use `fate`"),
    name("violation", Property::Violation, Sort::Flag, "whether it breaks a rule"),
    name("rule", Property::Rule, Sort::Choice, "a rule that it breaks"),
    name("severity", Property::Severity, Sort::Choice, "error or warning, for a rule that it breaks"),
    name("records", Property::Records, Sort::Number, "how many usage records it carries"),
    name("repeated", Property::Repeated, Sort::Flag, "whether any of them was sent before"),
    name("fate", Property::Fate, Sort::Choice, "delivered, lost or unknown: what finally became of a record"),
    name("transmissions", Property::Transmissions, Sort::Number, "how often a record was sent in all"),
    name("anomaly", Property::Anomaly, Sort::Choice, "time, amount, twice or meaning: what is odd about a record"),
    name("exporter", Property::Exporter, Sort::Any, "the address, network or name of the peer that sends records"),
    name("marked", Property::Marked, Sort::Flag, "whether it was marked in the viewer"),
    name("outcome", Property::Outcome, Sort::Choice, "ok, failed or unanswered, for its transaction"),
    name("response_time", Property::ResponseTime, Sort::Duration, "the duration of its transaction"),
    name("addr", Property::Address, Sort::Address, "either peer's address; compares with networks too"),
    name("port", Property::Port, Sort::Number, "either peer's port"),
    name("summary", Property::Summary, Sort::Any, "the text of the Info column"),
    name("bytes", Property::Bytes, Sort::Any, "its bytes, for `contains \"text\"` or `contains 03:31`"),
    FIELD,
];

pub(super) const FIELD: Name =
    name("field.", Property::Field, Sort::Any, "followed by a name from the field tree, or a parameter or key ID");

/// Whether a word that is no name is meant as a field's. One that is nearly a name is more likely a slip.
pub(super) fn may_be_field(word: &str) -> bool {
    let word = word.to_lowercase();
    let slips = if word.len() > 6 { 2 } else { 1 };
    let is_near = |name: &Name| {
        strsim::damerau_levenshtein(&word, name.name) <= slips || name.name.split('_').any(|part| part == word)
    };
    word.starts_with(char::is_alphabetic) && !word.contains('.') && !NAMES.iter().any(is_near)
}

/// Wireshark's names, for what comes nearest in a message.
pub(super) const ALIASES: &[(&[&str], Name)] = &[
    (&["ip.addr", "ipv6.addr", "ip.host"], name("addr", Property::Address, Sort::Address, "")),
    (&["ip.src", "ipv6.src", "ip.src_host"], name("ip.src", Property::Source, Sort::Address, "")),
    (&["ip.dst", "ipv6.dst", "ip.dst_host"], name("ip.dst", Property::Destination, Sort::Address, "")),
    (&["tcp.port", "sctp.port", "udp.port"], name("port", Property::Port, Sort::Number, "")),
    (&["tcp.srcport", "sctp.srcport", "udp.srcport"], name("srcport", Property::SourcePort, Sort::Number, "")),
    (&["tcp.dstport", "sctp.dstport", "udp.dstport"], name("dstport", Property::DestinationPort, Sort::Number, "")),
    (&["tcp.stream", "udp.stream", "sctp.assoc_index"], name("connection", Property::Connection, Sort::Number, "")),
    (&["tcp"], name("tcp", Property::Carried(Transport::Tcp), Sort::Flag, "")),
    (&["sctp"], name("sctp", Property::Carried(Transport::Sctp), Sort::Flag, "")),
    (&["udp"], name("udp", Property::Carried(Transport::Udp), Sort::Flag, "")),
    (&["frame.number"], name("frame", Property::Frame, Sort::Number, "")),
    (&["frame.len", "frame.cap_len", "tcp.len", "data.len"], name("length", Property::Length, Sort::Number, "")),
    (&["frame.time_relative"], name("time", Property::Time, Sort::Time, "")),
    (&["frame.time", "frame.time_utc"], name("time", Property::Time, Sort::Time, "")),
    (&["frame.marked"], name("marked", Property::Marked, Sort::Flag, "")),
    (&["tcp.payload", "udp.payload", "data", "data.data"], name("bytes", Property::Bytes, Sort::Any, "")),
    (&["_ws.col.info"], name("summary", Property::Summary, Sort::Any, "")),
    (&["_ws.expert", "_ws.malformed"], name("violation", Property::Violation, Sort::Flag, "")),
];

pub(super) fn find(word: &str) -> Option<&'static Name> {
    let alias =
        || ALIASES.iter().find(|(spellings, _)| spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(word)));
    NAMES.iter().find(|name| name.name.eq_ignore_ascii_case(word)).or_else(|| alias().map(|(_, name)| name))
}

impl Property {
    /// The words that a [`Sort::Choice`] can be.
    pub fn choices(self) -> Vec<&'static str> {
        let protocols = PROTOCOLS.iter();
        let mut choices: Vec<_> = match self {
            Self::Type => protocols.flat_map(|protocol| protocol.type_names()).chain([UNKNOWN]).collect(),
            Self::Sender => protocols.flat_map(|protocol| [protocol.peers.0, protocol.peers.1]).collect(),
            Self::Protocol => protocols.map(|protocol| protocol.name).collect(),
            Self::State => protocols
                .flat_map(|protocol| protocol.machines)
                .flat_map(|machine| machine.states)
                .copied()
                .chain([UNKNOWN])
                .collect(),
            Self::Rule => Rule::all().map(|rule| rule.name).collect(),
            Self::Fate => vec!["delivered", "lost", "unknown"],
            Self::Anomaly => crate::dissect::AnomalyKind::ALL.map(crate::dissect::AnomalyKind::name).into(),
            Self::Severity => vec!["error", "warning"],
            Self::Outcome => vec!["ok", "failed", "unanswered"],
            _ => Vec::new(),
        };
        choices.sort_unstable();
        choices.dedup();
        choices
    }
}

fn simplified(name: &str) -> impl Iterator<Item = char> {
    name.trim_start_matches('#').chars().flat_map(char::to_lowercase).map(|c| if c.is_alphanumeric() { c } else { '_' })
}

/// How a field is spelt after `field.`: in lower case, with `_` for all but letters and digits.
pub(crate) fn field_name(name: &str) -> String {
    simplified(name).collect()
}

/// Whether `wanted` is the name of a record's field, as a filter spells it, or its ID.
pub(crate) fn is_named(field: &RecordField, wanted: &str) -> bool {
    field.name.as_deref().is_some_and(|name| is_spelt(name, wanted)) || wanted.parse() == Ok(field.id)
}

pub(crate) fn is_spelt(name: &str, wanted: &str) -> bool {
    // An IPDR/SP name may begin with its namespace.
    is_spelt_exactly(name, wanted)
        || name.len() > wanted.len() + 1
            && name.rsplit_once(':').is_some_and(|(_, local)| is_spelt_exactly(local, wanted))
}

fn is_spelt_exactly(name: &str, wanted: &str) -> bool {
    if name.is_ascii() {
        let name = name.trim_start_matches('#');
        let simple = |byte: u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'_' };
        name.len() == wanted.len() && name.bytes().map(simple).eq(wanted.bytes())
    } else {
        simplified(name).eq(wanted.chars())
    }
}

/// The word being typed at the end of `text`, and the words that it can become.
pub(crate) fn complete<'a>(text: &'a str, fields: impl IntoIterator<Item = &'a str>) -> (&'a str, Vec<String>) {
    let before = text.trim_end_matches(is_word_char);
    let typed = text.strip_prefix(before).unwrap_or_default();
    let before = before.trim_end();
    let in_set = before.rfind('{') > before.rfind('}');
    let last_word = before.rsplit(|c| !is_word_char(c)).next().unwrap_or_default();
    let is_name = |word: &str| {
        NAMES.iter().find(|name| name.name == word || name.property == Property::Field && word.starts_with(name.name))
    };
    let words: Vec<String> =
        if in_set || before.ends_with(['=', '<', '>', '~']) || ["eq", "ne", "contains"].contains(&last_word) {
            let subject = before.rsplit(|c| !is_word_char(c)).find_map(is_name);
            let choices =
                |name: &Name| if name.sort == Sort::Flag { vec!["true", "false"] } else { name.property.choices() };
            subject.map(choices).unwrap_or_default().into_iter().map(str::to_owned).collect()
        } else if is_name(last_word).is_some() {
            ["==", "!=", "<", ">", "contains", "matches", "in", "and", "or"].map(str::to_owned).into()
        } else if !(before.is_empty()
            || before.ends_with(['(', '!', '&', '|'])
            || ["and", "or", "not"].contains(&last_word))
        {
            vec!["and".to_owned(), "or".to_owned()]
        } else if typed.starts_with("field.") {
            fields.into_iter().map(|field| format!("field.{field}")).collect()
        } else {
            NAMES.iter().map(|name| name.name.to_owned()).collect()
        };
    let lower = typed.to_lowercase();
    (typed, words.into_iter().filter(|word| word.to_lowercase().starts_with(&lower)).collect())
}

/// The name whose value is being typed at the end of `text`, without any `field.`.
pub(crate) fn compared_name(text: &str) -> Option<String> {
    let before = text.trim_end_matches(is_word_char).trim_end();
    let name =
        before.strip_suffix("==").or(before.strip_suffix("!="))?.trim_end().rsplit(|c| !is_word_char(c)).next()?;
    Some(field_name(name.trim_start_matches("field.")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn completion_follows_the_grammar() {
        let words = |text| complete(text, ["octets", "dsn"]).1.join(" ");
        assert_eq!(words("ack"), "ack_latency ack_transport ack_peer acknowledged");
        assert_eq!(words("frame > 3 && sender == a"), "agent");
        assert_eq!(words("type in {LIFDATA, pingr"), "PINGREQ PINGRES");
        assert_eq!(words("not field.o"), "field.octets");
        assert_eq!(words("summary co"), "contains");
        assert_eq!(words("frame > 3 "), "and or");
    }
}
