//! The public `analysis` module, and the caveats that every output takes from it.

use std::path::Path;

use baseview::analysis::{Analysis, CaveatKind, Grouping, RecordFate, ReportOptions};
use serde_json::Value;

use crate::support::{BINARY, Folder, column, root, run, run_on, run_with, sample};
use crate::verdicts::stories;

fn story(name: &str) -> String {
    root().join("tests/stories").join(name).to_str().unwrap().to_owned()
}

fn fates(path: impl AsRef<Path>) -> Vec<(String, RecordFate, u64)> {
    let mut fates = Vec::new();
    let collect = |unique: &baseview::analysis::UniqueRecord<'_>| {
        fates.push((unique.record().id.clone(), unique.fate(), unique.transmissions()));
        Ok(())
    };
    Analysis::open([path]).unwrap().records(collect).unwrap();
    fates
}

#[test]
fn a_report_keeps_every_fate_whether_it_was_written_from_a_file_or_a_pipe() {
    let folder = Folder::new();
    for (_, files) in stories("base").iter().filter(|(verdict, _)| verdict["name"].as_str().unwrap().starts_with("v1"))
    {
        let mut report = Vec::new();
        Analysis::open(files).unwrap().write_report(&mut report, ReportOptions::default()).unwrap();
        assert_eq!(fates(folder.write("report.json", report)), fates(&files[0]), "{files:?}");
    }
    for capture in [story("base/v1-never-reached-engine.pcap"), sample("crane-failover"), sample("base-lossy")] {
        for format in ["json", "ndjson"] {
            let report = run_on(std::fs::read(&capture).unwrap(), &["export", "-", "--format", format]).stdout;
            assert_eq!(fates(folder.write("piped", report)), fates(&capture), "{capture} as {format}");
        }
    }
}

#[test]
fn the_example_lists_no_record_that_a_second_collector_took() {
    let example = Path::new(BINARY).with_file_name("examples").join("lost_records");
    let listed = |name| {
        let output = std::process::Command::new(&example).arg(sample(name)).output().unwrap().stdout;
        String::from_utf8(output)
            .unwrap()
            .lines()
            .filter(|line| line.starts_with("crane:") || line.starts_with("base-v3:"))
            .count()
    };
    assert_eq!([listed("crane-failover"), listed("base-lossy")], [0, 3]);
}

#[test]
fn a_total_says_how_many_records_it_could_not_decode() {
    let totals =
        Analysis::open([story("reports/one-cmts-late.pcap")]).unwrap().totals(&Grouping::by(["day"]).unwrap()).unwrap();
    let undecoded = totals.summary().caveats().iter().find(|caveat| caveat.kind == CaveatKind::Undecoded);
    assert_eq!(undecoded.unwrap().records, Some(40));
}

#[test]
fn unknown_fates_fail_a_check_on_request() {
    let check = |packets| run(&["check", &sample("base-lossy"), "-c", packets, "--fail-on", "unknown"]);
    assert_eq!([check("20").code, check("1000").code], [1, 0]);
}

#[test]
fn a_report_opens_as_a_list_with_sorted_keys_from_a_pipe_and_with_a_damaged_line() {
    let lines = run(&["export", &sample("base-lossy"), "--format", "ndjson"]);
    let listed = format!("{:#}", Value::from(lines.json_lines()));
    let sorted = format!("[{:#}]", run(&["export", &sample("base-lossy")]).json());
    let damaged = lines.stdout.replacen("\"event\":\"transaction\"", "\"event\":transaction", 1);
    for (text, caveats) in [(listed, 0), (sorted, 0), (damaged, 1)] {
        let said = run_on(text.into_bytes(), &["check", "-"]).stdout;
        assert!(said.starts_with("3 of 21 records") && said.contains("base.ack.missing"), "{said}");
        assert_eq!(said.matches("caveat: ").count(), caveats, "{said}");
    }
}

#[test]
fn a_report_that_is_cut_anywhere_claims_no_more_than_it_holds() {
    for format in ["json", "ndjson"] {
        let whole = run(&["export", &sample("base-lossy"), "--format", format]).stdout.into_bytes();
        for len in (100..whole.len() - 5).step_by(whole.len() / 40) {
            let check = run_on(whole[..len].to_vec(), &["check", "-"]);
            assert!(format!("{}{}", check.stdout, check.stderr).contains("cut off"), "{len}: {check:?}");
            assert!(!check.stdout.starts_with("all "), "{len}: {check:?}");
        }
    }
}

#[test]
fn redaction_hides_comments_and_numbers_devices_and_customers() {
    let mut report = run(&["export", &sample("base-lossy")]).json();
    report["messages"][0]["comment"] = "Acme is not billed".into();
    let redacted = run_on(report.to_string().into_bytes(), &["export", "-", "--redact"]);
    assert!(!redacted.stdout.contains("Acme"));
    assert_eq!(redacted.json()["messages"][0]["comment"], "comment-1");
    let rows = run(&["records", &sample("base-lossy"), "--redact", "--format", "ndjson"]).json_lines();
    assert_eq!([&rows[0]["exporter"], &rows[1]["values"]["customer"]], ["agent-1", "customer-2"]);
}

#[test]
fn a_filter_is_a_caveat_of_the_report() {
    let report = run(&["export", &sample("base-lossy"), "-Y", "type == DISCONNECT"]).json();
    assert_eq!(column(&report["caveats"], "kind"), serde_json::json!(["filter"]));
}

#[test]
fn a_temporary_folder_that_is_missing_is_named() {
    let done = run_with(&["export", &crate::fleet::fleet()], |command| command.env("TMPDIR", "/nonexistent"));
    assert!(done.code == 2 && done.stderr.contains("/nonexistent") && done.stderr.contains("TMPDIR"), "{done:?}");
}

#[test]
fn a_row_gives_its_growth_and_a_total_counts_the_doubtful_ones() {
    let capture = story("usage/samis-zero-reading.pcap");
    let rows = Value::from(run(&["records", &capture, "--format", "ndjson"]).json_lines());
    assert_eq!(column(&rows, "basis"), serde_json::json!(["first-reading", "growth", "doubtful", "growth"]));
    assert_eq!(rows[3]["growth"]["ServiceOctetsPassed"], 20_000_000);
    let totals = run(&["records", &capture, "--by", "exporter", "--format", "ndjson"]);
    assert_eq!(totals.json_lines()[0]["doubtful"], 1);
    assert!(totals.stderr.contains("in 1 record a counter fell"), "{totals:?}");
}

#[test]
fn spread_usage_goes_to_the_hours_of_its_period_and_keeps_its_sum() {
    let octets = |capture: &str, name: &str, options: &[&str]| -> Vec<u64> {
        let totals = run(&[&["records", capture, "--by", "hour", "--format", "ndjson"], options].concat()).json_lines();
        totals.iter().map(|total| total["usage"][name].as_u64().unwrap()).collect()
    };
    // The last reading is on the full hour, so all its growth lies in the hour before.
    let capture = story("usage/two-addresses-usage.pcap");
    assert_eq!(octets(&capture, "ServiceOctetsPassed", &[]), [2_000_000_000, 1_000_000_000]);
    assert_eq!(octets(&capture, "ServiceOctetsPassed", &["--spread"]), [3_000_000_000]);
    let [plain, spread] = [&[][..], &["--spread"]].map(|options| octets(&crate::fleet::fleet(), "octets", options));
    assert!(plain != spread && plain.iter().sum::<u64>() == spread.iter().sum::<u64>());
}
