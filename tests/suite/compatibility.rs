//! What releases 1 and 2 offered still works, and what they wrote still opens.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{BINARY, Folder, column, root, run, run_with};
use crate::verdicts::compare;

fn path(name: &str) -> String {
    root().join("tests/release-1").join(name).to_str().unwrap().to_owned()
}

fn release_2(name: &str) -> String {
    path(&format!("../release-2/{name}"))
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
    for line in (read("options.txt") + &read("../release-2/options.txt")).lines() {
        let mut words = line.split(' ');
        let help = match words.next().unwrap() {
            "baseview" => run(&["--help"]),
            command => run(&[command, "--help"]),
        };
        let offered: BTreeSet<_> = help.stdout.split([' ', ',', '\n', '[', '=', '.']).collect();
        assert_eq!((help.code, words.filter(|option| !offered.contains(option)).collect()), (0, vec![""; 0]), "{line}");
    }
}

#[test]
fn every_rule_name_is_still_there() {
    let (released, current) = (
        read("rules.txt") + &read("../release-2/rules.txt"),
        baseview::dissect::Rule::all().map(|rule| rule.name).collect(),
    );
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
        ("../release-2/report.json", vec!["export", &base]),
        ("../release-2/report-v1.json", vec!["export", &release_2("base-v1.pcap")]),
        ("../release-2/report-ipdr.json", vec!["export", &release_2("ipdr-samis.pcap")]),
        ("../release-2/report-redacted.json", vec!["export", &base, "--redact"]),
    ] {
        assert_keys_kept(&[serde_json::from_str(&read(name)).unwrap()], &[run(&arguments).json()]);
    }
    for name in ["report.ndjson", "../release-2/report.ndjson"] {
        assert_keys_kept(&json_lines(name), &run(&["export", &base, "--format", "ndjson"]).json_lines());
    }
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
    for (name, packets, notes) in [
        ("recording.pcapng", 52, json!(["base.booking-without-load", "proxy.injected"])),
        ("export.pcapng", 60, json!(["base.booking-without-load"])),
    ] {
        let report = run(&["export", &path(name)]).json();
        let counts = ["messages", "records"].map(|list| report[list].as_array().unwrap().len());
        assert_eq!((&report["capture"]["packets"], counts), (&json!(packets), [21, 21]), "{name}");
        assert_eq!(column(&report["notes"], "kind"), notes, "{name}");
        assert_eq!(report["violations"][0]["rule"], "base.ack.missing", "{name}");
        assert_eq!(report["ledger"]["unacknowledged"], 3, "{name}");
    }
}

fn json_lines(name: &str) -> Vec<Value> {
    read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn records_in_utc(arguments: &[&str]) -> crate::support::Run {
    run_with(&[&["records"], arguments].concat(), |command| command.env("TZ", "UTC"))
}

/// Drops the column that follows the released ones.
fn without_reasons(csv: &str) -> String {
    if !csv.contains(",reason\r\n") {
        return csv.to_owned();
    }
    regex::Regex::new(r#",(reason|"[^"]*")?\r\n"#).unwrap().replace_all(csv, "\r\n").into_owned()
}

#[test]
fn every_filter_name_is_still_there() {
    for name in read("../release-2/filters.txt").lines() {
        let filter = if name == "field." { "field.octets" } else { name };
        assert!(baseview::analysis::Filter::parse(filter).is_ok(), "{name}");
    }
}

#[test]
fn rows_and_totals_keep_their_keys_and_their_values() {
    let samis = release_2("ipdr-samis.pcap");
    for (name, keys) in [("records.ndjson", &[][..]), ("totals.ndjson", &["--by", "field.CmMacAddr,hour"])] {
        let current = records_in_utc(&[&[&samis, "--format", "ndjson"], keys].concat()).json_lines();
        compare(&json_lines(&format!("../release-2/{name}")).into(), &current.into(), name);
    }
    let current = records_in_utc(&[&release_2("base-lossy.pcap"), "--format", "csv"]).stdout;
    assert_eq!(without_reasons(&current), read("../release-2/records.csv"));
}

#[test]
fn the_documents_of_release_2_are_still_written() {
    let folder = Folder::new();
    run(&["records", &release_2("ipdr-samis.pcap"), "--format", "xdr", "-o", &folder.path("")]);
    assert_eq!(folder.files().len(), 2);
    for file in folder.files() {
        let released = std::fs::read(release_2(&format!("xdr/{}", file.file_name().unwrap().display()))).unwrap();
        // The header begins with the version of the program.
        assert_eq!(std::fs::read(file).unwrap()[22..], released[22..]);
    }
}

#[test]
fn the_reports_of_release_2_give_the_fates_of_their_captures() {
    for (report, capture) in [
        ("report.json", "base-lossy"),
        ("report.ndjson", "base-lossy"),
        ("report-v1.json", "base-v1"),
        ("report-ipdr.json", "ipdr-samis"),
    ] {
        let rows = |name: &str| without_reasons(&run(&["records", &release_2(name), "--format", "csv"]).stdout);
        assert_eq!(rows(report), rows(&format!("{capture}.pcap")), "{report}");
    }
    let lost = run(&["records", &release_2("report-redacted.json"), "-Y", "fate == lost", "--format", "ndjson"]);
    assert_eq!(lost.json_lines().len(), 3);
}

#[test]
fn the_recording_of_release_2_opens_whole_and_its_later_file_alone() {
    assert_eq!(run(&["export", &release_2("recording")]).json()["ledger"]["sent"], 24);
    let later = run(&["records", &release_2("recording/link.1.pcapng"), "--format", "ndjson"]).json_lines();
    assert!(later[0]["values"]["customer"].is_string(), "{}", later[0]);
    let folder = Folder::new();
    run(&[&release_2("recording/link.1.pcapng"), "-w", &folder.path("copy.pcapng")]);
    run(&["export", &release_2("recording/link.1.pcapng"), "-o", &folder.path("export.pcapng")]);
    for copy in ["copy.pcapng", "export.pcapng"] {
        assert_eq!(run(&["records", &folder.path(copy), "--format", "ndjson"]).json_lines(), later, "{copy}");
    }
}

#[test]
fn the_settings_of_release_2_open() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("baseview")).unwrap();
    folder.write("baseview/settings.toml", read("../release-2/settings.toml"));
    let arguments = ["export", &release_2("base-lossy.pcap"), "-Y", "@slow"];
    let report = run_with(&arguments, |command| command.env("XDG_CONFIG_HOME", folder.path(""))).json();
    assert!(report["filter"].as_str().unwrap().contains("ack_latency > 100ms"));
}
