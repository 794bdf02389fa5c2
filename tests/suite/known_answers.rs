//! The decoders against captures and answers that were made elsewhere.

use std::path::PathBuf;

use crate::support::{root, run};
use crate::verdicts::compare;

/// The captures in `tests/data`.
pub fn captures() -> Vec<PathBuf> {
    let files = std::fs::read_dir(root().join("tests/data")).unwrap().map(|entry| entry.unwrap().path());
    let mut captures: Vec<_> =
        files.filter(|path| !["json", "md"].contains(&path.extension().unwrap().to_str().unwrap())).collect();
    captures.sort();
    assert!(captures.len() > 10);
    captures
}

#[test]
fn messages_records_violations_and_ledgers_are_as_known() {
    for capture in captures() {
        let expected = serde_json::from_slice(&std::fs::read(capture.with_extension("json")).unwrap()).unwrap();
        compare(&expected, &run(&["export", capture.to_str().unwrap()]).json(), &capture.display().to_string());
    }
}

#[test]
fn each_crane_layout_is_named() {
    for (name, layout) in [
        ("recorded-types-le", "XACCT"),
        ("synthetic-crane-draft-every-type", "draft"),
        ("synthetic-crane-rfc-little-endian", "RFC 3423"),
    ] {
        let report = run(&["export", root().join(format!("tests/data/{name}.pcap")).to_str().unwrap()]).json();
        assert_eq!(report["connections"].as_array().unwrap().last().unwrap()["variant"], layout);
    }
}

#[test]
fn version_1_joins_parts_and_names_loads_and_peers() {
    let parts = run(&["export", root().join("tests/data/synthetic-base-v1-parts.pcap").to_str().unwrap()]).json();
    assert_eq!(parts["transactions"].as_array().unwrap().len(), 6);
    let report = run(&["export", &crate::support::sample("base-v1")]).json();
    assert_eq!(report["records"][0]["fields"][1]["unit"], "delta used traffic in octets");
    assert_eq!(report["records"][0]["timestamp"], "2026-03-02T09:00:00Z");
    assert_eq!(report["messages"][2]["fields"][1]["children"][0]["meaning"], "Cisco Net-Flow");
    assert_eq!(report["transactions"][6]["type"], "SYNCREQ");
}
