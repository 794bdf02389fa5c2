//! Runs the library and the binary.

use std::ffi::OsStr;
use std::io::Cursor;
use std::path::{Path, PathBuf};
use std::time::Duration;

use baseview::capture::Capture;
use baseview::dissect::{Ack, Analyzer, Event, Ledger, Note, Options, Record, Transaction, Violation};
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_baseview");
/// Central Europe, where the samples play. This form needs no zone database.
pub const ZONE: &str = "CET-1CEST,M3.5.0,M10.5.0/3";
/// No test waits this long unless it has failed.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(5429),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    }
}

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub fn sample(name: &str) -> String {
    root().join(format!("captures/{name}.pcap")).to_str().unwrap().to_owned()
}

#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub frame: u64,
    pub sender: &'static str,
    pub name: &'static str,
    pub state: &'static str,
    pub bytes: Vec<u8>,
    pub ack: Ack,
    pub records: Vec<Record>,
    pub last_field: String,
}

#[derive(Debug, Default)]
pub struct Analysis {
    pub messages: Vec<Seen>,
    pub transactions: Vec<Transaction>,
    pub violations: Vec<Violation>,
    pub notes: Vec<Note>,
    pub ledger: Ledger,
}

impl Analysis {
    pub fn of(capture: Vec<u8>) -> Self {
        let (mut analysis, mut analyzer) = (Self::default(), Analyzer::new(Options::default()));
        Capture::from_reader("test", Cursor::new(capture))
            .unwrap()
            .read(|event| analyzer.feed(event, |event| analysis.add(event)));
        analysis.ledger = analyzer.finish(|event| analysis.add(event));
        analysis
    }

    fn add(&mut self, event: Event<'_>) {
        match event {
            Event::Message(message) => {
                let fields = message.fields();
                assert_within(&fields, 0..message.bytes().len());
                assert!(!message.summary().chars().any(char::is_control));
                self.messages.push(Seen {
                    frame: message.at().frame,
                    sender: message.sender(),
                    name: message.type_name(),
                    state: message.sender_state(),
                    bytes: message.bytes().to_vec(),
                    ack: Ack::NotExpected,
                    records: message.records(),
                    last_field: fields.last().map(ToString::to_string).unwrap_or_default(),
                });
            }
            Event::Acknowledgement(settled) => self.messages[settled.message as usize].ack = settled.ack,
            Event::Transaction(transaction) => self.transactions.push(transaction.clone()),
            Event::Violation(violation) => self.violations.push(violation.clone()),
            Event::Note(note) => self.notes.push(note.clone()),
            _ => {}
        }
    }

    pub fn rules(&self) -> Vec<&'static str> {
        self.violations.iter().map(|violation| violation.rule.name).collect()
    }

    pub fn has_note(&self, kind: &str) -> bool {
        self.notes.iter().any(|note| note.kind == kind)
    }

    /// What was sent, whatever packets carried it.
    pub fn content(&self) -> Vec<(&'static str, &[u8], Option<bool>)> {
        self.messages
            .iter()
            .map(|message| (message.sender, message.bytes.as_slice(), message.ack.acknowledged()))
            .collect()
    }

    /// Sent, repeated, unacknowledged, missing and unknown.
    pub fn totals(&self) -> [u64; 5] {
        let totals = self.ledger.totals;
        [totals.sent, totals.repeated, totals.unacknowledged, totals.missing, totals.unknown]
    }
}

/// Every field knows its bytes, which lie within its parent's.
fn assert_within(fields: &[baseview::dissect::Field], parent: std::ops::Range<usize>) {
    for field in fields {
        assert!(
            parent.start <= field.range.start && field.range.end <= parent.end,
            "{field} at {:?} within {parent:?}",
            field.range
        );
        assert_within(&field.children, field.range.clone());
    }
}

#[derive(Debug)]
pub struct Run {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn json(&self) -> Value {
        assert_eq!(self.code, 0, "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    pub fn json_lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub fn run_on(input: Vec<u8>, arguments: &[impl AsRef<OsStr>]) -> Run {
    run_with(arguments, |command| command.write_stdin(input))
}

#[allow(dead_code, reason = "only the stories use it")]
pub fn run_in(folder: &Path, arguments: &[impl AsRef<OsStr>]) -> Run {
    run_with(arguments, |command| command.current_dir(folder))
}

pub fn run_with(
    arguments: &[impl AsRef<OsStr>],
    prepare: impl FnOnce(&mut assert_cmd::Command) -> &mut assert_cmd::Command,
) -> Run {
    let output =
        prepare(assert_cmd::Command::new(BINARY).env("TZ", ZONE).args(arguments).timeout(PATIENCE)).output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Run { code: output.status.code().unwrap(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

pub fn run(arguments: &[impl AsRef<OsStr>]) -> Run {
    run_on(Vec::new(), arguments)
}

/// One key of each item of a list.
pub fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn files(&self) -> Vec<PathBuf> {
        let mut files: Vec<_> = std::fs::read_dir(self.0.path()).unwrap().map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }
}

/// Whether a tool that a test needs is installed. CI installs all, and may skip none.
pub fn has_tool(tool: &str) -> bool {
    available(std::process::Command::new(tool).arg("--help").output().is_ok(), &format!("{tool} is not installed"))
}

pub fn available(is_available: bool, reason: &str) -> bool {
    if !is_available {
        assert!(std::env::var_os("BASEVIEW_SKIP_NOTHING").is_none(), "{reason}");
        // Not `eprintln!`, which the test harness would swallow.
        let line = format!("skipped {}: {reason}\n", std::thread::current().name().unwrap_or_default());
        std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
    }
    is_available
}

/// A rule's test: the script must give exactly that violation if `bad`, and none if not.
pub type Script = fn(&mut crate::kit::Trace, bool);

pub fn check_rules(family: &str, cases: &[(&str, Script)]) {
    let mut failures = Vec::new();
    for (index, (rule, script)) in cases.iter().enumerate() {
        for is_bad in [true, false] {
            let mut trace = crate::kit::Trace::default();
            script(&mut trace, is_bad);
            let analysis = Analysis::of(trace.pcap());
            let expected = if is_bad { vec![format!("{family}.{rule}")] } else { Vec::new() };
            if analysis.rules() != expected
                || analysis.messages.is_empty()
                || analysis.violations.iter().any(|violation| !violation.spec().contains("section"))
            {
                failures.push(format!(
                    "case {index}, {rule}, bad = {is_bad}: {:?}",
                    analysis.violations.iter().map(ToString::to_string).collect::<Vec<_>>()
                ));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

pub fn assert_all_rules_are_tested(family: &str, cases: &[&[(&str, Script)]]) {
    for name in baseview::dissect::Rule::all().filter_map(|rule| rule.name.strip_prefix(family)?.strip_prefix('.')) {
        assert!(cases.concat().iter().any(|(tested, _)| *tested == name), "{family}.{name} has no test");
    }
}

/// The first if `is_bad`, else the second.
pub fn pick<T>(is_bad: bool, bad: T, good: T) -> T {
    if is_bad { bad } else { good }
}
