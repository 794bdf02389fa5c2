//! Stories from the field against their verdicts, each as a test of its own. `README.md` lists the keys.
#![allow(clippy::unwrap_used, missing_docs, dead_code, unused_imports)]

#[path = "../kit/mod.rs"]
mod kit;
#[path = "../suite/support.rs"]
mod support;
#[path = "../suite/verdicts.rs"]
mod verdicts;

use std::collections::HashSet;
use std::path::Path;

use libtest_mimic::{Arguments, Trial};
use serde_json::{Value, json};
use support::{Run, column, root, run_in};
use verdicts::{compare, list, stories};

fn words(value: &Value) -> Vec<&str> {
    list(value).iter().map(|word| word.as_str().unwrap()).collect()
}

/// Whether the output matches, if there is a pattern. A file's name says nothing.
fn says(pattern: &Value, done: &Run, arguments: &[&str]) -> Option<bool> {
    let names = arguments.iter().filter(|word| word.contains(".pcap") || word.contains("json") && word.contains('.'));
    let said = names.fold(format!("{}{}", done.stdout, done.stderr), |said, name| said.replace(name, ""));
    Some(regex::Regex::new(&format!("(?i){}", pattern.as_str()?)).unwrap().is_match(&said))
}

fn check_command(folder: &Path, command: &Value) {
    let arguments = words(&command["args"]);
    let done = run_in(folder, &arguments);
    let exits = command.get("exits").cloned().unwrap_or(json!([0, 1]));
    assert!(list(&exits).contains(&json!(done.code)), "{arguments:?}: {done:?}");
    assert_ne!(says(&command["says"], &done, &arguments), Some(false), "{arguments:?}: {done:?}");
    assert_ne!(says(&command["never"], &done, &arguments), Some(true), "{arguments:?}: {done:?}");
}

/// `bounds` is a number, or the least and the greatest.
fn assert_within(bounds: &Value, found: &Value, what: &str) {
    let [least, most] = [0, 1].map(|index| bounds.get(index).unwrap_or(bounds).as_f64());
    assert!((least..=most).contains(&found.as_f64().or(Some(0.0))), "{what} is {found}, and not {bounds}");
}

fn check_usage(folder: &Path, input: &[&str], usage: &Value) {
    let rows =
        run_in(folder, &[&["records", "--format", "ndjson"], input, &words(&usage["args"])].concat()).json_lines();
    for total in list(&usage["totals"]) {
        let row = rows.iter().find(|row| row["by"] == total["by"]).unwrap_or_else(|| panic!("no total for {total}"));
        for (column, amounts) in total.as_object().unwrap().iter().filter(|(column, _)| *column != "by") {
            amounts.as_object().unwrap().iter().for_each(|(name, bounds)| {
                assert_within(bounds, &row[column][name], &format!("{column}.{name} of {}", row["by"]));
            });
        }
    }
}

fn check_reconciliation(folder: &Path, input: &[&str], expected: &Value) {
    let done = run_in(folder, &[&["reconcile", "--format", "ndjson"], input, &words(&expected["args"])].concat());
    let mut found = std::collections::BTreeMap::<String, u64>::new();
    for line in done.json_lines() {
        *found.entry(line["result"].as_str().unwrap().to_owned()).or_default() += 1;
    }
    assert_eq!((json!(found), done.code), (expected["results"].clone(), i32::from(!found.is_empty())), "{done:?}");
}

fn check_violations(verdict: &Value, report: &Value) {
    let (story, mut found) = (&verdict["story"], list(&report["violations"]).to_vec());
    for expected in list(&verdict["violations"]) {
        let fits =
            |violation: &Value| expected.as_object().unwrap().iter().all(|(key, value)| violation[key] == *value);
        found.remove(found.iter().position(fits).unwrap_or_else(|| panic!("{story}: {expected} is not reported")));
    }
    for violation in found {
        let is_tolerated = list(&verdict["tolerated"]).contains(&violation["rule"]);
        assert!(is_tolerated || violation["peer"] == verdict["tolerated_peer"], "{story}: false alarm {violation}");
    }
}

fn check_story(folder: &Path, verdict: &Value) {
    for command in list(&verdict["commands"]) {
        check_command(folder, command);
    }
    let story = &verdict["story"];
    let input = [words(&verdict["files"]), words(&verdict["args"])].concat();
    if input.is_empty() {
        return;
    }
    let check = run_in(folder, &[&["check"], &input[..]].concat());
    if says(&verdict["or_says"], &check, &input) == Some(true) {
        return;
    }
    assert_ne!(says(&verdict["says"], &check, &input), Some(false), "{story}: {check:?}");
    let report = run_in(folder, &[&["export"], &input[..]].concat()).json();
    check_violations(verdict, &report);
    for (key, bounds) in verdict["ledger"].as_object().into_iter().flatten() {
        assert_within(bounds, &report["ledger"][key], key);
    }
    if let Some(usage) = verdict.get("usage") {
        check_usage(folder, &input, usage);
    }
    if let Some(expected) = verdict.get("reconcile") {
        check_reconciliation(folder, &input, expected);
    }
    if let Some(is_flagged) = verdict["flagged"].as_bool() {
        assert_eq!(list(&report["incidents"]).len() + list(&report["anomalies"]).len() > 0, is_flagged, "{check:?}");
    }
    let (records, accounts) = (list(&report["records"]), list(&report["ledger"]["accounts"]));
    let loads = accounts.iter().flat_map(|account| list(&account["ranges"])).flat_map(|range| list(&range["load"]));
    let found = json!({
        "distinct_ids": records.iter().map(|record| record["id"].as_str()).collect::<HashSet<_>>().len(),
        "last_names": records.last().map(|record| column(&record["fields"], "name")),
        "lost_load": loads.map(|load| (load["name"].as_str().unwrap().to_owned(), load["total"].clone())).collect::<serde_json::Map<_, _>>(),
        "accounts": accounts.len(),
    });
    for (key, found) in found.as_object().unwrap().iter().filter(|(key, _)| !verdict[key].is_null()) {
        compare(&verdict[key], found, &format!("{story}: {key}"));
    }
    for key in ["messages", "records"].into_iter().filter(|key| verdict[key].is_array()) {
        compare(&verdict[key], &report[key], &format!("{story}: {key}"));
    }
    for note in list(&verdict["notes"]) {
        assert!(list(&column(&report["notes"], "kind")).contains(note), "{story}: no note {note}");
    }
}

fn main() -> std::process::ExitCode {
    let folders = std::fs::read_dir(root().join("tests/stories")).unwrap().map(|entry| entry.unwrap().path());
    let mut trials = Vec::new();
    for folder in folders.filter(|path| path.is_dir()) {
        let group = folder.file_name().unwrap().to_str().unwrap();
        for (verdict, _) in stories(group) {
            let folder = folder.clone();
            trials.push(Trial::test(format!("{group}::{}", verdict["name"].as_str().unwrap()), move || {
                check_story(&folder, &verdict);
                Ok(())
            }));
        }
    }
    assert!(trials.len() > 100);
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
