//! The filter language, through `-Y`.

use crate::support::{run, sample};

fn frames(name: &str, filter: &str) -> Vec<u64> {
    let run = run(&[&sample(name), "-Y", filter]);
    assert_eq!(run.code, 0, "{filter}: {}", run.stderr);
    run.stdout.lines().map(|line| line.split_whitespace().next().unwrap().parse().unwrap()).collect()
}

#[test]
fn each_operator_and_name_selects_what_it_should() {
    let cases: &[(&str, &[u64])] = &[
        ("type == lifdata && connection == 1", &[48, 51, 54]),
        ("type in {CHECKINREQ, DISCONNECT}", &[4, 44, 57]),
        ("frame in {4..6 57}", &[4, 6, 57]),
        ("sender != agent and frame le 12", &[6, 8, 12]),
        ("not (type == LIFDATA or frame < 50)", &[57]),
        ("frame > 50 || frame < 5 && sender == engine", &[51, 54, 57]),
        ("frame > 50 && type not in {LIFDATA}", &[57]),
        ("ack_latency > 2ms && type == LIFDATA", &[23, 29, 32, 35]),
        ("ack_latency >= 0.4", &[35]),
        ("violation", &[38]),
        ("rule == base.ack.missing", &[38]),
        ("rule contains \"ack\" && severity == error", &[38]),
        ("acknowledged == false", &[38]),
        ("records > 2", &[38]),
        ("time > 25s && protocol == base-v3 && !records", &[57]),
        ("sender_state == ACK_WAIT_2", &[6, 46]),
        ("outcome == ok && response_time < 1s && id < 2", &[4, 6]),
        ("addr == 192.0.2.0/28 && port == 5429 && length == 16 && frame > 50", &[57]),
        ("addr == 2001:db8::/32", &[]),
        ("field.transaction_id == 0x7", &[38]),
        ("field.Peer_Type_Name matches \"^FLOW\\s\"", &[4, 44]),
        ("field.customer == \".*\"", &[12]),
        ("field.10 == 1 || field.interval == 1", &[12]),
        ("field.begin >= \"2026-03-02T09:00:08Z\" && field.policy == 101", &[51, 54]),
        ("bytes contains 03:ff:00", &[57]),
        ("frame contains \"per customer\" && summary contains \"reconnect\"", &[44]),
    ];
    for (filter, expected) in cases {
        assert_eq!(frames("base-lossy", filter), *expected, "{filter}");
    }
    assert_eq!(
        frames(
            "crane-failover",
            "field.duplicate == true && repeated && field.dsn > 1009 && field.source == 198.51.100.0/24"
        )
        .len(),
        2
    );
}

#[test]
fn an_error_points_at_its_column_and_suggests_the_nearest() {
    let cases = [
        ("sendr == agent", 1, "did you mean `sender`?"),
        ("frame > 3 && type == LIFDTA", 22, "did you mean `LIFDATA`?"),
        ("LIFDATA", 1, "did you mean `type == LIFDATA`?"),
        ("type = LIFDATA", 6, "did you mean `==`?"),
        ("ack_latency > fast", 15, "no duration"),
        ("frame > many", 9, "takes a number"),
        ("(frame > 3", 11, "`)` is expected"),
        ("summary matches \"(\"", 17, "bad regular expression"),
        ("summary contains \"open", 18, "never closed"),
        (&"(".repeat(5000), 66, "limit of 64"),
    ];
    for (filter, column, reason) in cases {
        let run = run(&["check", &sample("base-lossy"), "-Y", filter]);
        assert!(run.code == 2 && run.stderr.contains(reason), "{filter}: {run:?}");
        assert_eq!(run.stderr.lines().last().unwrap().find('^'), Some(column + 1), "{}", run.stderr);
    }
}

#[test]
fn a_field_that_no_message_has_is_pointed_out() {
    let run = run(&[&sample("base-lossy"), "-Y", "field.octest > 5"]);
    assert!(
        run.code == 0 && run.stderr.contains("no message has `field.octest`; did you mean `field.octets`?"),
        "{run:?}"
    );
}

#[test]
fn a_filter_limits_what_is_shown_and_not_what_is_analysed() {
    let report = run(&["export", &sample("base-lossy"), "-Y", "connection == 1"]).json();
    assert_eq!((report["violations"].as_array().unwrap().len(), &report["ledger"]["unacknowledged"]), (0, &3.into()));
    assert_eq!(
        (&report["filter"], &report["records"][0]["fields"][0]["name"]),
        (&"connection == 1".into(), &"customer".into())
    );
    let check = run(&["check", &sample("base-lossy"), "-Y", "connection == 1"]);
    assert!(check.code == 1 && check.stdout.contains("1 violation hidden by the filter"), "{check:?}");
}

#[test]
fn the_habits_of_tshark_work() {
    let lines =
        |options: &[&str]| run(&[&["-n", "-r", &sample("base-lossy")], options].concat()).stdout.lines().count();
    assert_eq!(lines(&["-Y", "ip.src == 192.0.2.10 && tcp.port == 5429 && tcp.stream == 1"]), 5);
    assert_eq!(lines(&["-Y", "frame.number == 4 || frame.len == 0"]), 1);
    assert_eq!(lines(&["-d", "tcp.port==5000-6000,base-v3"]), 21);
    assert!(run(&[&sample("base-lossy"), "-T", "json"]).stderr.contains("--format"));
}

#[test]
fn records_are_sorted_cut_and_counted_alike_in_every_format() {
    let samis = crate::support::sample("ipdr-samis");
    let records = |arguments: &[&str]| crate::support::run(&[&["records", &samis], arguments].concat());
    let top =
        records(&["--by", "CmMacAddr", "--top", "2", "--columns", "CmMacAddr,ServiceOctetsPassed", "--format", "csv"])
            .stdout;
    assert_eq!(
        top,
        "\u{feff}CmMacAddr,ServiceOctetsPassed\r\n\"00:00:5e:00:53:00\",1453614486\r\n\"00:00:5e:00:53:02\",1283850733\r\n"
    );
    let least =
        records(&["--by", "CmMacAddr", "--sort", "ServiceOctetsPassed:asc", "--top", "1", "--format", "ndjson"])
            .json_lines();
    assert_eq!(least[0]["by"]["CmMacAddr"], "00:00:5e:00:53:04");
    let minutes = records(&["--by", "minute", "--distinct", "CmMacAddr", "--format", "ndjson"]).json_lines();
    assert!(
        minutes.len() == 2 && minutes.iter().all(|minute| minute["distinct"] == 5 && minute["records"] == 10),
        "{minutes:?}"
    );
    assert!(records(&["--sort", "ServiceOctets"]).stderr.contains("did you mean `ServiceOctetsPassed`"));
}
