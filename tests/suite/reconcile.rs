//! Anomalies and `reconcile`, beyond the verdicts of `tests/stories`.

use serde_json::json;

use crate::support::{Folder, Run, root, run};

fn story(name: &str) -> String {
    root().join("tests/stories").join(name).to_str().unwrap().to_owned()
}

/// Compares the records of `billing-csv.pcap` with a file that `edit` makes from their own rows.
fn reconcile_edited(edit: impl Fn(&[String; 4]) -> String, header: &str) -> Run {
    let capture = story("reconcile/billing-csv.pcap");
    let records = run(&["records", &capture, "-Y", "fate == delivered", "--format", "ndjson"]).json_lines();
    let rows = records.iter().map(|record| {
        let values = &record["values"];
        let cells = [&values["customer"], &record["end"], &values["octets"], &values["credit"]];
        edit(&cells.map(|cell| cell.as_str().map_or_else(|| cell.to_string(), str::to_owned)))
    });
    let folder = Folder::new();
    let file = folder.write("stored.csv", [header.to_owned()].into_iter().chain(rows).collect::<Vec<_>>().join("\n"));
    run(&["reconcile", &capture, "--with", &file])
}

#[test]
fn an_anomaly_fails_only_on_request_and_a_filter_selects_its_records_in_a_report_too() {
    let capture = story("audit/base-overlap.pcap");
    assert_eq!((run(&["check", &capture]).code, run(&["check", &capture, "--fail-on", "anomaly"]).code), (0, 1));
    let folder = Folder::new();
    let report = folder.write("report.json", run(&["export", &capture]).stdout);
    for input in [&capture, &report] {
        let rows = run(&["records", input, "-Y", "anomaly == time", "--format", "ndjson"]).json_lines();
        let octets: Vec<_> = rows.iter().map(|row| &row["values"]["octets"]).collect();
        assert_eq!(json!(octets), json!([321_245_572, 505_875_773, 806_203_595]), "{input}");
    }
    let redacted = run(&["export", &capture, "--redact"]).json()["anomalies"].to_string();
    assert!(redacted.contains("overlap") && !redacted.contains("hooli") && !redacted.contains("1633324940"));
}

#[test]
fn no_sample_has_an_anomaly() {
    for name in ["base-healthy", "base-lossy", "base-v1", "crane-failover", "crane-recorded", "ipdr-recorded"] {
        let said = run(&["check", root().join(format!("captures/{name}.pcap")).to_str().unwrap()]).stdout;
        assert!(said.contains("Ledger") && !said.contains("Anomalies"), "{said}");
    }
}

#[test]
fn documents_agree_with_their_capture_with_derived_and_with_base_types() {
    let capture = story("reconcile/py-clean.pcap");
    for (options, address_type) in [(&[][..], b"CmIpv4Addr\0\0\x03\x22"), (&["--base-types"], b"CmIpv4Addr\0\0\0\x22")]
    {
        let folder = Folder::new();
        run(&[&["records", &capture, "--format", "xdr", "-o", &folder.path("")], options].concat());
        assert!(std::fs::read(&folder.files()[0]).unwrap().windows(14).any(|bytes| bytes == address_type));
        let done = run(&["reconcile", &capture, "--with", &folder.path("")]);
        assert_eq!((done.code, &*done.stdout), (0, "the files hold 72 of 72 records once and unchanged, in 72 rows\n"));
    }
}

#[test]
fn american_dates_and_a_trailing_minus_are_spellings() {
    let row = |[customer, end, octets, credit]: &[String; 4]| {
        let credit = credit.strip_prefix('-').map_or(credit.clone(), |digits| format!("{digits}-"));
        format!("{customer}\t{}/{}/{} {}\t{octets}\t{credit}", &end[5..7], &end[8..10], &end[..4], &end[11..16])
    };
    let done = reconcile_edited(row, "Usage by customer\n\nCustomer\tEnd\tOctets\tCredit");
    assert!(
        done.code == 0
            && done.stdout.contains("hold 18 of 21")
            && done.stdout.contains("UTC+01, with the month before"),
        "{done:?}"
    );
}

#[test]
fn a_column_in_another_unit_is_named_and_gives_no_wall_of_discrepancies() {
    let row = |[customer, end, octets, credit]: &[String; 4]| {
        format!("{customer},{end},{},{credit}", &octets[..octets.len() - 3])
    };
    let done = reconcile_edited(row, "customer,end,octets,credit");
    assert!(
        done.stdout.contains("the column for `octets` is not compared, because it differs in 18 of 18"),
        "{done:?}"
    );
    assert!(done.code == 1 && !done.stdout.contains("differs:"), "{done:?}");
}

#[test]
fn files_that_match_nothing_are_refused_with_their_columns() {
    let done = reconcile_edited(|cells| cells.join(";"), "Kunde;Ende;Menge;Guthaben");
    assert!(
        done.code == 2 && done.stderr.contains("Kunde, Ende, Menge, Guthaben") && done.stderr.contains("--map"),
        "{done:?}"
    );
}

/// What `check` says about two CMTSs. In each interval, `homes` gives those that report the modem.
fn check_modem(homes: &[&[usize]]) -> String {
    let mut trace = crate::kit::Trace::default();
    let samis = crate::kit::samis::Samis::read();
    (0..2).for_each(|exporter| samis.start(&mut trace, exporter));
    let mut numbers = [0, 0];
    for (interval, exporters) in (0..).zip(homes) {
        for exporter in exporters.iter().copied() {
            samis.send_as(trace.on(exporter), exporter as u8, numbers[exporter], 6 + exporter as u32, interval);
            numbers[exporter] += 1;
        }
        trace.wait(900_000);
    }
    crate::support::run_on(trace.pcap(), &["check", "-"]).stdout
}

#[test]
fn a_modem_on_two_exporters_at_once_is_an_anomaly_and_one_that_moves_is_none() {
    assert!(check_modem(&[&[0, 1], &[0, 1], &[0, 1]]).contains("on two exporters at once"));
    assert!(!check_modem(&[&[0], &[0], &[1], &[1]]).contains("on two exporters at once"));
}

#[test]
fn a_row_of_units_is_left_out_and_json_may_span_lines() {
    let done = reconcile_edited(|cells| cells.join(","), "customer,end,octets,credit\nname,UTC,bytes,cents");
    assert!(done.code == 0 && done.stdout.contains("in 18 rows") && done.stdout.contains("a row of units"), "{done:?}");

    let capture = story("reconcile/billing-csv.pcap");
    let records = run(&["records", &capture, "-Y", "fate == delivered", "--format", "ndjson"]).json_lines();
    let one_after_another = records.iter().map(|record| format!("{record:#}")).collect::<Vec<_>>().join("\n");
    for text in [json!(records).to_string(), format!("{:#}", json!(records)), one_after_another] {
        let folder = Folder::new();
        let done = run(&["reconcile", &capture, "--with", &folder.write("stored.json", text)]);
        assert!(done.code == 0 && done.stdout.contains("hold 18 of 21"), "{done:?}");
    }
}

#[test]
fn files_with_a_part_of_each_customers_records_keep_their_columns() {
    use crate::kit::field::Fleet;
    let mut capture = Vec::new();
    Fleet { agents: 20, customers_each: 20, is_out_of_order: false, is_troubled: false }.write(2000, &mut capture);
    let folder = Folder::new();
    let capture = folder.write("fleet.pcap", capture);
    let rows = run(&["records", &capture, "--format", "csv"]).stdout;
    let mut part: Vec<_> = rows.lines().step_by(7).map(str::to_owned).collect();
    part[50] = part[50].replace(",\"Hamburg\"", "0,\"Hamburg\"");
    let said = run(&["reconcile", &capture, "--with", &folder.write("part.csv", part.join("\n"))]).stdout;
    assert!(said.contains("hold 284 of 2000 records") && !said.contains("is not compared"), "{said}");
    assert!(said.contains("differs"), "{said}");
}

#[test]
fn flows_that_vanish_are_named_by_modem_and_mac_domain() {
    let check = |later_flows: u32| {
        let mut trace = crate::kit::Trace::default();
        let samis = crate::kit::samis::Samis::read();
        let mut number = 0;
        for (interval, flows) in (0..).zip([40, 40, later_flows, later_flows, later_flows]) {
            if interval == 0 {
                samis.start(&mut trace, 0);
            } else {
                samis.next_document(&mut trace, interval, number, 0);
            }
            for flow in 0..flows {
                samis.send_as(&mut trace, 0, number, flow, interval);
                number += 1;
            }
            trace.send(crate::kit::A, &samis.ack(number - 1)).wait(900_000);
        }
        crate::support::run_on(trace.pcap(), &["check", "-"]).stdout
    };
    let said = check(20);
    assert!(said.contains("modem 02:00:00:00:00:0a in MAC domain"), "{said}");
    assert!(!check(40).contains("in MAC domain"));
}

#[test]
fn fields_whose_names_differ_only_by_namespace_are_kept_apart() {
    let mut bytes = std::fs::read(root().join("captures/ipdr-samis.pcap")).unwrap();
    for (name, other) in [("ServiceSlaDropPkts", "urn:dropped:Amount"), ("ServiceSlaDelayPkts", "urn:deferred:Amount")]
    {
        while let Some(start) = bytes.windows(name.len()).position(|window| window == name.as_bytes()) {
            bytes[start..start + name.len()].copy_from_slice(other.as_bytes());
        }
    }
    let folder = Folder::new();
    let capture = folder.write("renamed.pcap", bytes);
    let values =
        |capture: &str| run(&["records", capture, "--format", "ndjson"]).json_lines().pop().unwrap()["values"].take();
    let original = values(root().join("captures/ipdr-samis.pcap").to_str().unwrap());
    let renamed = values(&capture);
    let value_of =
        |ending: &str| renamed.as_object().unwrap().iter().find(|(name, _)| name.ends_with(ending)).unwrap().1;
    assert_eq!(value_of("dropped:Amount"), &original["ServiceSlaDropPkts"]);
    assert_eq!(value_of("deferred:Amount"), &original["ServiceSlaDelayPkts"]);
    let rows =
        folder.write("rows.csv", run(&["records", &capture, "-Y", "fate == delivered", "--format", "csv"]).stdout);
    let done = run(&["reconcile", &capture, "--with", &rows]);
    assert!(done.code == 0 && !done.stdout.contains("Amount"), "{done:?}");
}

#[test]
fn a_fleets_files_are_told_to_be_in_another_unit_to_end_early_or_to_lack_usage() {
    let capture = root().join("captures/fleet.pcap.gz");
    let capture = capture.to_str().unwrap();
    let records = run(&["records", capture, "-Y", "fate == delivered", "--format", "ndjson"]).json_lines();
    let reconcile = |header: &str, count: usize, divisor: u64, day: &str| {
        let rows = records[..count].iter().map(|record| {
            let kilobytes = record["values"]["octets"].as_u64().unwrap() / divisor;
            format!(
                "{},2026-03-{day} {},{kilobytes}\n",
                record["values"]["customer"],
                &record["end"].as_str().unwrap()[11..19]
            )
        });
        let folder = Folder::new();
        let file = folder.write("stored.csv", [format!("{header}\n")].into_iter().chain(rows).collect::<String>());
        let done = run(&["reconcile", capture, "--with", &file]);
        done.stdout + &done.stderr
    };
    let said = reconcile("customer,end,octets", records.len(), 1024, "10");
    assert!(
        said.contains("`octets` is not compared") && !said.contains("differs:") && !said.contains("`end`"),
        "{said}"
    );
    let said = reconcile("customer,end,octets", 5000, 1, "10");
    assert!(said.contains("hold 5000 of") && !said.contains("not compared"), "{said}");
    assert!(said.contains("every absent record was sent after the last one in the files"), "{said}");
    assert!(reconcile("customer,end,volume", 5000, 1, "10").contains("no usage is compared"));
    assert!(reconcile("customer,end,octets", 5000, 3, "07").contains("may be of another time or collector"));
}
