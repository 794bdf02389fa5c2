//! An hour of 60 agents, against the truth that was written beside it.

use serde_json::{Value, json};

use crate::kit::{pcap, read_pcap};
use crate::support::{Folder, column, root, run, sample};

pub fn fleet() -> String {
    root().join("captures/fleet.pcap.gz").to_str().unwrap().to_owned()
}

fn incidents(arguments: &[&str]) -> Vec<String> {
    let said = run(&[&["check"], arguments].concat()).stdout;
    let lines = said.lines().skip_while(|line| !line.starts_with("Incidents")).skip(1);
    lines
        .take_while(|line| !line.is_empty())
        .filter(|line| !line.starts_with("    "))
        .map(|line| line.trim().to_owned())
        .collect()
}

#[test]
fn four_incidents_name_their_time_cause_and_peers() {
    let found = incidents(&[&fleet()]);
    let expected = [
        "13:35:02 to 14:01:41, agent 0xd4d86c7a at 10.21.0.11 (meter-010.example.net) kept resetting the connection",
        "14:20:00 to 14:20:14, the engine at 192.0.2.10 stopped acknowledging for 14 s: its program hung",
        "13:30:25 to 14:29:00, agent 0x28e5564d at 10.24.0.15 (meter-044.example.net) broke base.fsm.send-before-ack 6 times",
        "13:53:01 to 13:57:59, ACKs were slow for 10 agents in 10.21.0.0/24",
    ];
    assert_eq!(found.len(), 4, "{found:#?}");
    found.iter().zip(expected).for_each(|(found, expected)| assert!(found.starts_with(expected), "{found}"));
}

#[test]
fn the_calm_part_of_the_fleet_has_no_incident() {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(fleet()).unwrap();
    std::io::Read::read_to_end(&mut flate2::read::GzDecoder::new(file), &mut bytes).unwrap();
    let mut packets = read_pcap(&bytes).unwrap();
    packets.truncate(50_000);
    let is_troubled = |address: &[u8]| address[..2] == [10, 21] || address == [10, 24, 0, 15];
    packets.retain(|packet| !is_troubled(&packet.bytes[26..30]) && !is_troubled(&packet.bytes[30..34]));
    assert!(packets.len() > 30_000);
    let folder = Folder::new();
    assert_eq!(incidents(&[&folder.write("calm.pcap", pcap(1, &packets))]), [""; 0]);
}

#[test]
fn usage_and_loss_per_customer_and_hour_are_exact() {
    let truth: Value =
        serde_json::from_slice(&std::fs::read(root().join("tests/data/fleet.truth.json")).unwrap()).unwrap();
    let totals = run(&["records", &fleet(), "--by", "field.customer,hour", "--format", "ndjson"]).json_lines();
    assert_eq!(totals.iter().map(|row| row["records"].as_u64().unwrap()).sum::<u64>(), truth["records"]);
    assert_eq!(totals.iter().map(|row| row["lost"].as_u64().unwrap()).sum::<u64>(), truth["crasher"]["lost_records"]);
    for (customer, hours) in truth["customers_with_loss"].as_object().unwrap() {
        for (hour, expected) in hours.as_object().unwrap() {
            let by = json!({"field.customer": customer, "hour": format!("2026-03-10T{hour}:00+01:00")});
            let row = totals.iter().find(|row| row["by"] == by).unwrap();
            let found = json!({
                "records": row["records"], "octets": row["usage"]["octets"],
                "lost_records": row["lost"], "lost_octets": row["lost_usage"]["octets"],
            });
            assert_eq!(&found, expected, "{by}");
        }
    }
}

fn rows(name: &str, filter: &str) -> Value {
    run(&["records", &sample(name), "-Y", filter, "--format", "ndjson"]).json_lines().into()
}

#[test]
fn a_record_that_was_resent_is_one_row_and_not_lost() {
    assert_eq!(rows("crane-failover", "fate == lost"), json!([]));
    assert_eq!(column(&rows("crane-failover", "transmissions == 2"), "fate"), json!(vec!["delivered"; 4]));
    assert_eq!(column(&rows("base-lossy", "fate == lost"), "frame"), json!([38, 38, 38]));
}

#[test]
fn a_filter_judges_each_record_on_its_own() {
    let count = |filter| rows("base-lossy", filter).as_array().unwrap().len();
    assert_eq!(count("field.customer == \"initech-3307\""), 1);
    assert_eq!(count("field.customer == \"initech-3307\" && field.octets == 2638091"), 0);
    let csv = run(&["export", &sample("base-lossy"), "-Y", "field.customer == \"initech-3307\"", "--format", "csv"]);
    assert!(csv.stdout.contains("106860") && !csv.stdout.contains("2638091"));
}

#[test]
fn times_are_local_with_or_without_date_seconds_or_offset() {
    for (time, count) in [
        ("2026-03-02T10:00:09", 2),
        ("2026-03-02T09:00:09Z", 2),
        ("10:00:09", 2),
        ("2026-03-02 10:00", 21),
        ("10:01", 0),
    ] {
        assert_eq!(
            rows("base-lossy", &format!("field.begin >= \"{time}\"")).as_array().unwrap().len(),
            count,
            "{time}"
        );
    }
    assert!(run(&[&sample("base-lossy"), "-t", "ad", "-Y", "frame == 38"]).stdout.contains("2026-03-02 10:00:07"));
}

#[test]
fn csv_for_a_spreadsheet_has_a_mark_for_its_accents_and_can_be_redacted() {
    let csv = run(&["records", &sample("base-lossy"), "--format", "csv"]).stdout;
    assert!(csv.starts_with('\u{feff}') && csv.contains("Köln Mediapark") && csv.lines().count() == 22);
    let redacted = run(&["records", &sample("base-lossy"), "--format", "csv", "--redact"]).stdout;
    assert!(["Köln", "globex", "192.0.2.10"].iter().all(|secret| !redacted.contains(secret)), "{redacted}");
    assert_eq!(redacted.lines().count(), 22);
}

#[test]
fn output_never_replaces_a_link_a_device_or_a_read_only_file() {
    use std::os::unix::fs::PermissionsExt;
    let (folder, lossy) = (Folder::new(), sample("base-lossy"));
    let (target, link) = (folder.write("target.json", ""), folder.path("link.json"));
    std::os::unix::fs::symlink(&target, &link).unwrap();
    assert_eq!(run(&["export", &lossy, "-o", &link]).code, 0);
    assert!(std::fs::read_link(&link).is_ok() && std::fs::read(&target).unwrap().len() > 1000);
    let kept = folder.write("kept.json", "kept");
    std::fs::set_permissions(&kept, std::fs::Permissions::from_mode(0o444)).unwrap();
    assert_eq!((run(&["export", &lossy, "-o", &kept]).code, std::fs::read(&kept).unwrap()), (2, b"kept".to_vec()));
    let log = folder.write("log", "earlier\n");
    let script = format!("'{}' export '{lossy}' --format csv -o /dev/stdout >> '{log}'", crate::support::BINARY);
    assert!(std::process::Command::new("sh").args(["-c", &script]).status().unwrap().success());
    let log = std::fs::read_to_string(log).unwrap();
    assert!(log.starts_with("earlier\n") && log.contains("106860"));
}

#[test]
fn a_mistyped_command_and_an_unknown_extension_are_called_that() {
    assert!(run(&["chek", &sample("base-lossy")]).stderr.contains("`check`"));
    assert!(run(&["export", &sample("base-lossy"), "-o", &Folder::new().path("report.xlsx")]).stderr.contains("xlsx"));
}
