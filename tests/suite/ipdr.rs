//! IPDR/SP beyond the verdicts of `tests/stories/ipdr`: complaints, usage and documents.

use baseview::dissect::Rule;
use serde_json::Value;

use crate::support::{Folder, column, root, run, sample};
use crate::verdicts::stories;

pub fn story(name: &str) -> String {
    root().join(format!("tests/stories/ipdr/{name}.pcap")).to_str().unwrap().to_owned()
}

#[test]
fn every_rule_has_a_story() {
    let told: Vec<Value> = stories("ipdr").iter().map(|(verdict, _)| column(&verdict["violations"], "rule")).collect();
    let rules: Vec<_> = Rule::all().map(|rule| rule.name).filter(|name| name.starts_with("ipdr.")).collect();
    assert_eq!(rules.len(), 41);
    for name in rules {
        assert!(told.iter().any(|rules| rules.as_array().unwrap().contains(&name.into())), "{name}");
    }
}

#[test]
fn the_failures_of_open_collectors_are_explained() {
    for (name, explanation) in [
        ("recorded-sdk-to-go", "probably crashed on it"),
        ("recorded-sdk-to-go", "it must wait for the first DATA"),
        ("recorded-sdk-to-perl", "must send KEEP_ALIVE every 10 s"),
    ] {
        let said = run(&["check", &story(name)]).stdout;
        assert!(said.contains(explanation), "{said}");
    }
}

#[test]
fn healthy_links_have_no_incident() {
    for name in ["recorded-plain-a", "synthetic-docsis-samis", "synthetic-keep-alive"] {
        let said = run(&["check", &story(name)]).stdout;
        assert!(!said.contains("Incidents"), "{said}");
    }
}

#[test]
fn running_totals_count_by_their_growth() {
    let (verdict, _) = stories("ipdr").into_iter().find(|(verdict, _)| verdict["story"] == "docsis-samis").unwrap();
    let mut readings = std::collections::BTreeMap::<String, Vec<u64>>::new();
    for record in verdict["records"].as_array().unwrap() {
        let fields = record["fields"].as_array().unwrap();
        let value =
            |name: &str| &fields.iter().find(|field| field["name"].as_str().unwrap().ends_with(name)).unwrap()["value"];
        let octets = value("ServiceOctetsPassed");
        let flow = format!("{} {}", value("CmMacAddr"), value("ServiceIdentifier"));
        readings.entry(flow).or_default().push(octets.as_u64().or_else(|| octets.as_str()?.parse().ok()).unwrap());
    }
    let growth: u64 = readings.values().map(|flow| flow[flow.len() - 1] - flow[0]).sum();
    let totals = run(&["records", &sample("ipdr-samis"), "--by", "exporter", "--format", "ndjson"]).json_lines();
    assert!(growth > 0);
    assert_eq!(totals[0]["usage"]["ServiceOctetsPassed"], growth);
}

#[test]
fn lost_records_become_a_document_with_their_own_bytes() {
    let folder = Folder::new();
    let (capture, path) = (story("recorded-sdk-to-perl"), folder.path("lost.xdr"));
    assert_eq!(run(&["records", &capture, "-Y", "fate == lost", "--format", "xdr", "-o", &path]).code, 0);
    let document = std::fs::read(path).unwrap();
    // Version 4 opens it. Its end is the element kind 3, the count of records and a time.
    assert_eq!(document[..4], [0, 0, 0, 4]);
    assert_eq!(document[document.len() - 16..][..8], [0, 0, 0, 3, 0, 0, 0, 14]);
    let path = folder.path("all.xdr");
    assert_eq!(run(&["records", &story("synthetic-every-type"), "--format", "xdr", "-o", &path]).code, 0);
    let document = std::fs::read(path).unwrap();
    let analysis = crate::support::Analysis::of(std::fs::read(story("synthetic-every-type")).unwrap());
    let data = analysis.messages.iter().filter(|message| message.name == "DATA");
    let is_held = |message: &&crate::support::Seen| {
        document.windows(message.bytes.len() - 25).any(|part| part == &message.bytes[25..])
    };
    assert!(data.clone().count() > 0 && data.clone().all(|message| is_held(&message)));
}
