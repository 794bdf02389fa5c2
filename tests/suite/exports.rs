//! JSON, NDJSON, CSV and pcapng, whole and redacted.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::kit::base::{self, AGENT, lifdata, record, text};
use crate::kit::crane::{SERVER, SYNC, ack};
use crate::kit::{A, B, Trace, load, samples};
use crate::support::{BINARY, Folder, column, has_tool, root, run, run_on, sample};

fn validator(name: &str) -> jsonschema::Validator {
    jsonschema::validator_for(&serde_json::from_slice(&std::fs::read(root().join("docs").join(name)).unwrap()).unwrap())
        .unwrap()
}

#[test]
fn reports_and_lines_follow_their_published_schemas() {
    let (report, line) = (validator("report.schema.json"), validator("line.schema.json"));
    let others = crate::known_answers::captures().into_iter().map(|path| path.to_str().unwrap().to_owned()).step_by(3);
    for capture in samples::ALL.iter().map(|(name, _)| sample(name)).chain(others) {
        for options in [&[][..], &["--redact"]] {
            report.validate(&run(&[&["export", &capture], options].concat()).json()).unwrap();
            run(&[&["export", &capture, "--format", "ndjson", "-Vx"], options].concat())
                .json_lines()
                .iter()
                .for_each(|event| line.validate(event).unwrap());
        }
    }
    assert!(!report.is_valid(&json!({"schema": 1})));
}

#[test]
fn a_report_stands_alone() {
    let report = run(&["export", &sample("base-lossy")]).json();
    let hash: String = Sha256::digest(std::fs::read(sample("base-lossy")).unwrap())
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .map(|digit| char::from_digit(digit.into(), 16).unwrap())
        .collect();
    assert_eq!((&report["capture"]["name"], &report["capture"]["sha256"]), (&json!("base-lossy.pcap"), &json!(hash)));
    assert_eq!(report["tool"]["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(report["messages"][1]["raw"], "030200000000e0010000000000000000");
    assert_eq!(
        report["messages"][1]["fields"][0]["children"][1],
        json!({"name": "Message Type", "value": 2, "meaning": "CHECKINRES", "offset": 1, "length": 1})
    );
    assert_eq!(column(&report["violations"], "spec"), json!(["draft-dickel-ascertech-base-01 section 2, 6"]));
    assert_eq!(report["connections"][0]["states"], json!({"agent": "ACK_WAIT_4", "engine": "CONNECTED_BE"}));
    assert_eq!(report["latency"]["ack"]["max_ns"], report["messages"][13]["ack_latency_ns"]);
    assert_eq!(report["ledger"]["accounts"][0]["ranges"][0]["first_frame"], 38);
}

#[test]
fn around_violations_keeps_the_neighbours_and_what_names_their_values() {
    let (mut trace, good) = (Trace::default(), lifdata(&[record(&[text(1, "acme-1")])]));
    trace
        .running_link()
        .acked(A, &good)
        .disconnect()
        .dial_engine()
        .check_in(0x77, 0)
        .acked(A, &base::notification(0x77, "unrelated"));
    trace.dial_engine().check_in(AGENT, 15);
    (0..9).for_each(|index| {
        _ = trace.acked(
            A,
            &if index == 5 {
                lifdata(&[record(&[text(1, "?")])])
            } else {
                lifdata(&[record(&[text(1, format!("acme-{index}"))])])
            },
        );
    });
    let report = run_on(trace.disconnect().pcap(), &["export", "-", "--around-violations", "2"]).json();
    assert_eq!(column(&report["messages"], "id"), json!([3, 13, 14, 18, 19, 20, 21, 22]));
    assert_eq!(
        (column(&report["connections"], "id"), column(&report["violations"], "message")),
        (json!([0, 2]), json!([20]))
    );
}

fn strings<'a>(value: &'a Value, found: &mut BTreeSet<&'a str>) {
    match value {
        Value::String(text) => _ = found.insert(text),
        Value::Array(items) => items.iter().for_each(|item| strings(item, found)),
        Value::Object(keys) => keys.values().for_each(|item| strings(item, found)),
        _ => {}
    }
}

#[test]
fn redaction_leaves_no_secret_and_keeps_the_story() {
    let (folder, mut trace) = (Folder::new(), Trace::default());
    let values = [text(1, "SECRET key"), base::value(2, 4, &987_654_321u64.to_be_bytes()), text(4, b"SECRET\xff")];
    trace.running_link().acked(A, &base::notification(0xdead, "SECRET notice")).order(
        AGENT,
        0x20,
        9,
        &[base::booking(1, &[text(1, "SECRET booking")])],
    );
    trace.send(A, b"SECRET junk").acked(A, &lifdata(&[record(&values)])).send(A, &lifdata(&[record(&values)])).reset(A);
    trace.dial_client(21, "192.0.2.50:7000").fetch_names().start().agree().deliver(SYNC, 1..=2).send(SERVER, &ack(2));
    let capture = folder.write("SECRET.pcap", &trace.pcap()[..trace.pcap().len() - 1]);
    for format in ["json", "ndjson", "csv"] {
        let output = run(&[
            "export",
            &capture,
            "--redact",
            "-Vx",
            "--format",
            format,
            "-Y",
            "not summary contains \"SECRET filter\"",
        ])
        .stdout;
        for secret in [
            "SECRET",
            "534543524554",
            "987654321",
            "192.0.2.",
            "198.51.100.",
            "example.net",
            "0x1a2b",
            "0xdead",
            "flow meter",
            "\"raw\"",
        ] {
            assert!(!output.contains(secret), "{format} has {secret}");
        }
    }
    let (plain, redacted, again) = (
        run(&["export", &capture]).json(),
        run(&["export", &capture, "--redact"]).json(),
        run(&["export", &capture, "--redact"]).json(),
    );
    for (list, key) in [
        ("messages", "type"),
        ("messages", "time"),
        ("messages", "ack_latency_ns"),
        ("violations", "rule"),
        ("violations", "text"),
        ("records", "acknowledged"),
    ] {
        assert_eq!(column(&plain[list], key), column(&redacted[list], key));
    }
    let customer = |report: &Value, record: usize| report["records"][record]["fields"][0]["value"].clone();
    assert_eq!(customer(&redacted, 0), customer(&redacted, 1));
    assert!(customer(&redacted, 0).as_str().unwrap().starts_with("customer-"));
    assert_ne!(redacted["records"][0]["fields"][1]["value"], again["records"][0]["fields"][1]["value"]);
    let mut in_trees = BTreeSet::new();
    strings(&redacted["messages"], &mut in_trees);
    assert!(in_trees.contains(customer(&redacted, 0).as_str().unwrap()) && in_trees.contains("customer"));
    let refusal = run(&["export", &capture, "--redact", "-o", &folder.path("out.pcapng")]);
    assert!(refusal.code == 2 && refusal.stderr.contains("cannot be redacted") && folder.files().len() == 1);
}

#[test]
fn a_long_export_keeps_its_order_around_huge_messages() {
    let mut trace = Trace::default();
    trace.running_link();
    let mut sites = Vec::new();
    for index in 0..3000 {
        let first = sites.len();
        sites.extend((first..first + if index % 1000 == 500 { 3000 } else { 1 }).map(|site| format!("site {site}")));
        trace.acked(A, &lifdata(&sites[first..].iter().map(|site| record(&[text(4, site)])).collect::<Vec<_>>()));
    }
    let export = |format| run_on(trace.pcap(), &["export", "-", "--format", format]);
    let site = |record: &serde_json::Value| record["fields"][0]["value"].as_str().unwrap().to_owned();
    let report = export("json").json();
    assert!(report["records"].as_array().unwrap().iter().map(site).eq(sites.clone()));
    assert!(report["messages"].as_array().unwrap().iter().zip(0..).all(|(message, id)| message["id"] == id));
    let (ndjson, csv) = (export("ndjson").stdout, export("csv").stdout);
    let events: Vec<serde_json::Value> = ndjson.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().filter(|event| event["event"] == "record").map(site).eq(sites.clone()));
    assert_eq!([&events[1]["event"], &events[events.len() - 2]["event"]], ["open", "close"]);
    let rows = csv::Reader::from_reader(csv.as_bytes()).into_records();
    assert!(rows.map(|row| row.unwrap().iter().nth_back(3).unwrap().to_owned()).step_by(3).eq(sites));
}

#[test]
fn csv_text_cannot_become_a_formula() {
    let mut trace = Trace::default();
    trace.running_link();
    for site in ["=1+1", " +cmd", "-2", "@SUM(A1)", "\t=1", "a;=1,\"b\""] {
        trace.acked(A, &lifdata(&[record(&[text(4, site)])]));
    }
    let output = run_on(
        trace.acked(A, &lifdata(&[record(&[base::value(5, 8, &[0xff, 0xfe])])])).pcap(),
        &["export", "-", "--format", "csv"],
    )
    .stdout;
    let mut reader = csv::Reader::from_reader(output.as_bytes());
    let place = reader.headers().unwrap().iter().position(|name| name == "value").unwrap();
    let values: Vec<_> = reader.records().map(|row| row.unwrap()[place].to_owned()).step_by(3).collect();
    assert_eq!(values, ["'=1+1", "' +cmd", "'-2", "'@SUM(A1)", "\\t=1", "a;=1,\"b\"", "-2"]);
}

#[test]
fn pcapng_holds_the_chosen_connections_with_violations_as_comments() {
    let folder = Folder::new();
    for (name, capture) in [("plain", samples::lossy().pcap()), ("fragments", crate::layers::wrapped("IPv4 fragments"))]
    {
        let path = folder.path(&format!("{name}.pcapng"));
        assert_eq!(run_on(capture, &["export", "-", "-Y", "violation", "-o", &path]).code, 0);
        let report = run(&["export", &path]).json();
        assert_eq!(
            (report["messages"].as_array().unwrap().len(), column(&report["violations"], "rule")),
            (15, json!(["base.ack.missing"]))
        );
    }
    if has_tool("tshark") {
        let output = Command::new("tshark")
            .args([
                "-r",
                &folder.path("plain.pcapng"),
                "-Y",
                "frame.comment",
                "-Tfields",
                "-eframe.number",
                "-eframe.comment",
            ])
            .output()
            .unwrap();
        assert!(
            String::from_utf8_lossy(&output.stdout)
                .starts_with("38\tbaseview: error base.ack.missing: engine did not acknowledge LIFDATA")
        );
    }
}

#[test]
fn a_failed_export_leaves_nothing_behind_and_the_input_is_never_overwritten() {
    let (folder, mut capture) = (Folder::new(), Vec::new());
    load::base(1000, load::PEERS, &mut capture);
    let (input, earlier) = (folder.write("in.pcap", &capture), folder.write("out.json", "earlier"));
    let too_small = Command::new("sh")
        .args(["-c", "ulimit -f 100 && exec \"$@\"", "sh", BINARY, "export", &input, "-o", &earlier])
        .output()
        .unwrap();
    assert_eq!(
        (too_small.status.code(), std::fs::read_to_string(&earlier).unwrap().as_str(), folder.files().len()),
        (Some(2), "earlier", 2)
    );
    std::os::unix::fs::symlink(&input, folder.path("link.json")).unwrap();
    for output in [input.clone(), folder.path("link.json")] {
        assert!(run(&["export", &input, "-o", &output]).stderr.contains("is the input"));
    }
    assert!(std::fs::read(&input).unwrap() == capture);
}

#[test]
fn a_message_that_waits_behind_thousands_still_gets_its_verdict() {
    let mut trace = Trace::default();
    trace.running_link().send(A, &lifdata(&[record(&[])])).bare_ack(B).running_session(21);
    (0..40).for_each(|round| {
        _ = trace
            .deliver(if round == 0 { SYNC } else { 0 }, 1000 * round..=1000 * round + 999)
            .send(SERVER, &ack(1000 * round + 999))
            .wait(500);
    });
    let report = run_on(trace.pcap(), &["export", "-", "-Y", "violation"]).json();
    assert_eq!(
        (column(&report["messages"], "acknowledged"), column(&report["violations"], "rule")),
        (json!([false]), json!(["base.ack.missing"]))
    );
}
