//! A report in the hands of its recipient: opened again, or as a page in a browser.

use proptest::prelude::*;

use crate::fleet::fleet;
use crate::kit::crane;
use crate::support::{BINARY, Folder, has_tool, root, run, sample, seeded};

fn export(folder: &Folder, name: &str, arguments: &[&str]) -> String {
    let path = folder.path(name);
    let done = run(&[&["export", "-o", &path], arguments].concat());
    assert_eq!(done.code, 0, "{}", done.stderr);
    path
}

#[test]
fn a_report_gives_the_verdict_and_the_records_of_its_capture() {
    let folder = Folder::new();
    for (name, report) in [("base-lossy", "a.json"), ("crane-failover", "b.ndjson"), ("ipdr-recorded", "c.json")] {
        let report = export(&folder, report, &[&sample(name)]);
        let (original, opened) = (run(&["check", &sample(name)]), run(&["check", &report]));
        assert_eq!(original.code, opened.code);
        assert!(original.stdout.lines().skip(2).all(|line| opened.stdout.contains(line)), "{}", opened.stdout);
        let records = |path: &str| run(&["records", path, "--format", "csv"]).stdout;
        assert_eq!(records(&sample(name)), records(&report));
    }
}

#[test]
fn a_cut_report_says_what_it_leaves_out() {
    let folder = Folder::new();
    let report = export(&folder, "cut.json", &[&sample("base-lossy"), "--around-violations", "1", "--redact"]);
    let said = run(&["check", &report]).stdout;
    assert!(
        said.contains("3 of 21 records") && said.contains("lists only violations") && said.contains("redacted"),
        "{said}"
    );
}

#[test]
fn the_reports_of_release_1_open() {
    for name in ["report.json", "report-redacted.json", "report.ndjson"] {
        let path = root().join("tests/release-1").join(name);
        let check = run(&["check", path.to_str().unwrap()]);
        assert!(check.code == 1 && check.stdout.contains("base.ack.missing"), "{name}: {check:?}");
        assert_eq!(run(&["stats", path.to_str().unwrap()]).code, 0);
        assert_eq!(
            run(&["records", path.to_str().unwrap(), "-Y", "fate == lost", "--format", "ndjson"]).json_lines().len(),
            3
        );
    }
}

#[test]
fn the_verdict_comes_before_the_messages() {
    let text = run(&["export", &sample("base-lossy")]).stdout;
    let [incidents, ledger, violations, messages] = ["incidents", "ledger", "violations", "messages"]
        .map(|key| text.find(&format!("\"{key}\":{}", if key == "ledger" { "{" } else { "[" })).unwrap());
    assert!(incidents.max(ledger).max(violations) < messages.min(5000));
}

#[test]
fn the_page_of_a_fleet_is_small_and_redacted_on_request() {
    let folder = Folder::new();
    let page = std::fs::read_to_string(export(&folder, "fleet.html", &[&fleet(), "--redact"])).unwrap();
    assert!(page.len() < 400_000 && page.contains("stopped acknowledging"), "{} bytes", page.len());
    for secret in ["meter-010", "10.21.0.11", "globex", "GLOBEX"] {
        assert!(!page.contains(secret), "{secret}");
    }
}

#[test]
fn in_a_browser_a_peers_text_stays_text_and_nothing_is_fetched() {
    if !has_tool("chromium") {
        return;
    }
    let folder = Folder::new();
    let mut capture = std::fs::read(sample("base-lossy")).unwrap();
    while let Some(at) = capture.windows(10).position(|bytes| bytes == b"flow meter") {
        capture[at..at + 10].copy_from_slice(b"<img src=>");
    }
    let page = export(&folder, "report.html", &[&folder.write("hostile.pcap", capture)]);
    let mut browser = assert_cmd::Command::new("chromium");
    browser.args(["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]);
    browser.arg(format!("--user-data-dir={}", folder.path("profile"))).arg(format!("file://{page}"));
    let dom = String::from_utf8(browser.timeout(crate::support::PATIENCE).output().unwrap().stdout).unwrap();
    for shown in ["3 of 21 records", "base.ack.missing", "<details", "<svg", "&lt;img src=&gt;", "default-src 'none'"] {
        assert!(dom.contains(shown), "{shown}");
    }
    for active in ["<img", "<script", "stylesheet", "url(", "src=\"http"] {
        assert!(!dom.contains(active), "{active}");
    }
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn a_damaged_report_is_read_or_refused_with_a_reason(place in 0usize..50_000, byte in "[0-9a-z{}\",:-]", is_cut: bool) {
        let mut text = std::fs::read(root().join("tests/release-1/report.json")).unwrap();
        text[place] = byte.as_bytes()[0];
        text.truncate(if is_cut { place + 1 } else { usize::MAX });
        let folder = Folder::new();
        let done = run(&["records", &folder.write("report.json", text)]);
        prop_assert!(done.code == 0 || done.code == 2 && done.stderr.contains("report.json"), "{done:?}");
    }
}

#[test]
fn every_record_gets_its_ack_however_many_wait() {
    let (mut trace, folder) = (crate::kit::Trace::default(), Folder::new());
    trace.running_session(21);
    // More than fits into memory. The last ten stay unacknowledged.
    let (records, sync) = (100_000, |dsn| if dsn == 0 { crane::SYNC } else { 0 });
    (0..records).for_each(|dsn| _ = trace.send(crane::CLIENT, &crane::record(sync(dsn), dsn)));
    trace.send(crane::SERVER, &crane::ack(records - 11)).reset(crane::SERVER);
    let file = folder.write("waiting.pcap", trace.pcap());
    let output = std::process::Command::new(BINARY).args(["export", "--format", "ndjson", &file]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let listed: Vec<_> = text.lines().filter(|line| line.starts_with(r#"{"event":"record""#)).collect();
    assert_eq!(listed.len(), records as usize);
    for (dsn, line) in (0..).zip(listed) {
        let acknowledged = format!(r#""acknowledged":{}"#, dsn < records - 10);
        assert!(line.contains(&format!(r#""dsn":{dsn},"#)) && line.contains(&acknowledged), "{dsn}: {line}");
    }
}
