//! Lets the targets under `fuzz/` reach what is no part of the public API.

use std::sync::LazyLock;

use crate::analysis::{Analysis, Consumer};
use crate::capture::Capture;
use crate::dissect::protocols::base::wire::expression::Domains;
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::{Ack, Analyzer, Connection, Event, Options, OwnedMessage};
use crate::filter::{Entry, Filter, complete};

/// Compiles a domain as each version would, and tries a value of each data type on it.
pub fn expression(domain: &[u8], value: &[u8]) {
    for (version, data_type, len) in
        [(Version::V3, 5, value.len()), (Version::V1, 5, value.len()), (Version::V3, 9, 4), (Version::V3, 7, 10)]
    {
        let mut domains = Domains::default();
        if let Ok(domain) = domains.compile(domain, data_type, version) {
            domains.allows(domain, data_type, crate::util::bytes::head(value, len));
        }
    }
}

/// Parses and completes a filter, and applies it to a few messages of each protocol.
pub fn filter(source: &str) {
    static MESSAGES: LazyLock<Vec<(Connection, OwnedMessage)>> = LazyLock::new(|| {
        let mut connections = Vec::new();
        let mut messages = Vec::new();
        let mut analyzer = Analyzer::new(Options::default());
        let paths =
            ["base-lossy", "crane-failover"].map(|name| format!("{}/captures/{name}.pcap", env!("CARGO_MANIFEST_DIR")));
        Capture::open(paths).expect("the samples are there").read(|event| {
            analyzer.feed(event, |event| match event {
                Event::Opened(connection) => connections.push(connection.clone()),
                Event::Message(message) if message.id() % 13 == 0 => {
                    messages.push((connections[message.connection() as usize].clone(), OwnedMessage::new(&message)))
                }
                _ => {}
            });
        });
        messages
    });
    complete(source, ["octets"]);
    match Filter::parse(source) {
        Ok(filter) => {
            for (connection, stored) in &*MESSAGES {
                filter.matches(&Entry {
                    message: stored.get(),
                    connection,
                    ack: Ack::Never,
                    violations: &[],
                    transaction: None,
                    elapsed_ns: 1,
                });
            }
            filter.unknown_field();
        }
        Err(error) => assert!(error.column <= source.chars().count() && error.explain(source).ends_with('^')),
    }
}

/// Opens a report and decodes all that it holds.
pub fn report(text: &[u8]) {
    let file = file_with(text);
    if let Ok(analysis) = Analysis::open([file.path()])
        && analysis.is_report()
    {
        _ = analysis.open_source(false).and_then(|source| source.run(Options::default(), None, &mut Decoding));
    }
}

struct Decoding;

impl Consumer for Decoding {
    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Message(message) => _ = (message.fields(), message.records(), message.summary()),
            Event::Violation(violation) => _ = violation.to_string(),
            _ => {}
        }
    }
}

/// Reads a PROXY header, and the same bytes as a key log.
pub fn headers(bytes: &[u8]) {
    if let crate::util::proxy_header::Parsed::Header { len, .. } = crate::util::proxy_header::parse(bytes) {
        assert!(len <= bytes.len());
    }
    crate::dissect::KeyLog::default().add(bytes);
}

/// Loads a settings file, and expands a named filter.
pub fn settings(text: &[u8]) {
    let preferences = crate::preferences::Preferences::load_from(Some(file_with(text).path().to_owned()), None);
    _ = preferences.expand("@slow || @a");
}

/// Reconciles a sample with a file of stored records, in any format.
pub fn stored(bytes: &[u8]) {
    let file = file_with(bytes);
    if let Ok(analysis) = Analysis::open([format!("{}/captures/base-lossy.pcap", env!("CARGO_MANIFEST_DIR"))]) {
        _ = analysis.reconcile(&[file.path().to_owned()], &[]);
    }
}

fn file_with(bytes: &[u8]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().expect("there is room for a temporary file");
    std::fs::write(&file, bytes).expect("there is room for a temporary file");
    file
}
