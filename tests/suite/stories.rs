//! Stories from the field against their verdicts. `tests/stories/README.md` lists the keys.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::{column, root, run};

/// The verdicts in a folder of `tests/stories`, each with its input files.
pub fn stories(folder: &str) -> Vec<(Value, Vec<PathBuf>)> {
    let folder = root().join("tests/stories").join(folder);
    let mut paths: Vec<_> = std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let read = |path: &Path| serde_json::from_slice::<Value>(&std::fs::read(path).ok()?).ok();
    let verdicts = paths.iter().filter_map(|path| read(path)).filter(|verdict| verdict["story"].is_string());
    let with_files = |verdict: Value| {
        let files = list(&verdict["files"]).iter().map(|name| folder.join(name.as_str().unwrap())).collect();
        (verdict, files)
    };
    verdicts.map(with_files).collect()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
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

fn check_story(verdict: &Value, files: &[PathBuf]) {
    let (story, files) = (&verdict["story"], files.iter().map(|path| path.to_str().unwrap()).collect::<Vec<_>>());
    let check = run(&[&["check"], &files[..]].concat());
    let said = files.iter().fold(check.stdout + &check.stderr, |said, file| {
        said.replace(file, "").replace(file.rsplit('/').next().unwrap(), "")
    });
    let says = |key: &str| Some(regex::Regex::new(&format!("(?i){}", verdict[key].as_str()?)).unwrap().is_match(&said));
    if says("or_says") == Some(true) {
        return;
    }
    assert_ne!(says("says"), Some(false), "{story}: {said}");
    let report = run(&[&["export"], &files[..]].concat()).json();
    check_violations(verdict, &report);
    for (key, bounds) in verdict["ledger"].as_object().into_iter().flatten() {
        let [least, most] = [0, 1].map(|index| bounds.get(index).unwrap_or(bounds).as_u64());
        assert!((least..=most).contains(&report["ledger"][key].as_u64()), "{story}: {key} in {}", report["ledger"]);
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
        crate::known_answers::compare(&verdict[key], found, &format!("{story}: {key}"));
    }
    for key in ["messages", "records"].into_iter().filter(|key| verdict[key].is_array()) {
        crate::known_answers::compare(&verdict[key], &report[key], &format!("{story}: {key}"));
    }
    for note in list(&verdict["notes"]) {
        assert!(list(&column(&report["notes"], "kind")).contains(note), "{story}: no note {note}");
    }
}

fn check_folder(folder: &str) {
    let stories = stories(folder);
    assert!(stories.len() > 3);
    for (verdict, files) in &stories {
        check_story(verdict, files);
    }
}

#[test]
fn base() {
    check_folder("base");
}

#[test]
fn crane() {
    check_folder("crane");
}

#[test]
fn sctp() {
    check_folder("sctp");
}

#[test]
fn capture() {
    check_folder("capture");
}

#[test]
fn ipdr() {
    check_folder("ipdr");
}
