//! What release 1 offered still works, and what it wrote still opens.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{BINARY, column, root, run};

fn path(name: &str) -> String {
    root().join("tests/release-1").join(name).to_str().unwrap().to_owned()
}

fn read(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

/// The path of every key, each with the JSON type of its value.
fn keys(value: &Value, place: &str, found: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(members) => {
            members.iter().for_each(|(key, value)| keys(value, &format!("{place}.{key}"), found));
            "object"
        }
        Value::Array(items) => {
            for item in items {
                keys(item, &format!("{place}[]"), found);
            }
            "array"
        }
        Value::String(_) => "string",
        Value::Number(_) => "number",
        Value::Bool(_) => "boolean",
        Value::Null => "null",
    };
    found.insert(place.to_owned());
    found.extend((kind != "null").then(|| format!("{place}: {kind}")));
}

fn assert_keys_kept(released: &[Value], current: &[Value]) {
    let [released, current] = [released, current].map(|values| {
        let mut found = BTreeSet::new();
        for value in values {
            keys(value, value["event"].as_str().unwrap_or_default(), &mut found);
        }
        found
    });
    assert!(released.len() > 100);
    assert_eq!(released.difference(&current).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn its_program_compiles_and_prints_the_same() {
    let program = Path::new(BINARY).with_file_name("examples").join("release-1");
    let output = Command::new(program).arg(path("crane-failover.pcap")).output();
    let output = output.expect("a plain `cargo test` builds the examples");
    assert_eq!(String::from_utf8(output.stdout).unwrap(), read("program.out"));
}

#[test]
fn every_option_is_still_there() {
    for line in read("options.txt").lines() {
        let mut words = line.split(' ');
        let help = match words.next().unwrap() {
            "baseview" => run(&["--help"]),
            command => run(&[command, "--help"]),
        };
        let offered: BTreeSet<_> = help.stdout.split([' ', ',', '\n', '[', '=']).collect();
        assert_eq!((help.code, words.filter(|option| !offered.contains(option)).collect()), (0, vec![""; 0]), "{line}");
    }
}

#[test]
fn every_rule_name_is_still_there() {
    let (released, current) = (read("rules.txt"), baseview::dissect::Rule::all().map(|rule| rule.name).collect());
    let released: BTreeSet<_> = released.split_whitespace().collect();
    assert_eq!(released.difference(&current).collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn every_json_key_is_still_there() {
    let (base, crane) = (path("base-lossy.pcap"), path("crane-failover.pcap"));
    for (name, arguments) in [
        ("report.json", vec!["export", &base]),
        ("report-crane.json", vec!["export", &crane]),
        ("report-redacted.json", vec!["export", &base, "--redact", "--around-violations", "3"]),
    ] {
        assert_keys_kept(&[serde_json::from_str(&read(name)).unwrap()], &[run(&arguments).json()]);
    }
    let lines: Vec<Value> = read("report.ndjson").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_keys_kept(&lines, &run(&["export", &base, "--format", "ndjson"]).json_lines());
}

#[test]
fn every_csv_column_keeps_its_place_and_its_values() {
    let (released, current) =
        (read("records.csv"), run(&["export", &path("base-lossy.pcap"), "--format", "csv"]).stdout);
    assert_eq!(current.lines().count(), released.lines().count());
    for (released, current) in released.lines().zip(current.lines()) {
        assert!(format!("{current},").starts_with(&format!("{released},")), "{current} for {released}");
    }
}

#[test]
fn its_recordings_open_whole() {
    for (name, packets, notes) in
        [("recording.pcapng", 52, json!(["proxy.injected"])), ("export.pcapng", 60, json!([]))]
    {
        let report = run(&["export", &path(name)]).json();
        let counts = ["messages", "records"].map(|list| report[list].as_array().unwrap().len());
        assert_eq!((&report["capture"]["packets"], counts), (&json!(packets), [21, 21]), "{name}");
        assert_eq!(column(&report["notes"], "kind"), notes, "{name}");
        assert_eq!(report["violations"][0]["rule"], "base.ack.missing", "{name}");
        assert_eq!(report["ledger"]["unacknowledged"], 3, "{name}");
    }
}
