//! The listing, `check`, `stats`, `follow` and the manual.

use std::process::{Command, Stdio};

use crate::kit::base::{self, AGENT};
use crate::kit::{A, B, Trace, load};
use crate::support::{BINARY, Folder, run, run_on, sample};

#[test]
fn the_text_outputs_are_as_reviewed() {
    let lossy = sample("base-lossy");
    insta::assert_snapshot!("listing", run(&[&lossy]).stdout);
    insta::assert_snapshot!(
        "listing_with_tree",
        run(&["-r", &sample("crane-failover"), "-V", "-x", "-Y", "field.dsn == 1000"]).stdout
    );
    insta::assert_snapshot!("check", run(&["check", &lossy]).stdout);
    insta::assert_snapshot!("check_failover", run(&["check", &sample("crane-failover")]).stdout);
    insta::assert_snapshot!("stats", run(&["stats", &lossy]).stdout);
}

#[test]
fn check_can_gate_a_build() {
    let cases: [(&str, &[&str], i32); 9] = [
        ("base-healthy", &[], 0),
        ("base-healthy", &["--fail-on", "loss"], 0),
        ("base-lossy", &[], 1),
        ("base-lossy", &["--timeout", "20"], 0),
        ("base-lossy", &["--allow", "base.ack.missing"], 0),
        ("base-lossy", &["--allow", "base.ack.missing", "--fail-on", "error,loss"], 1),
        ("base-lossy", &["--timeout", "100ms", "--allow", "base.ack.missing"], 1),
        ("base-lossy", &["--timeout", "100ms", "--allow", "base.ack.missing", "--fail-on", "error"], 0),
        ("base-lossy", &["--allow", "base.ack.mising"], 2),
    ];
    for (name, options, code) in cases {
        assert_eq!(run(&[&["check", &sample(name)], options].concat()).code, code, "{name} {options:?}");
    }
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let (folder, mut capture) = (Folder::new(), Vec::new());
    load::base(3000, load::PEERS, &mut capture);
    let path = folder.write("large.pcap", capture);
    for command in [
        &[][..],
        &["export"],
        &["export", "--format", "csv"],
        &["export", "--format", "pcapng"],
        &["check"],
        &["stats"],
    ] {
        let mut child = Command::new(BINARY)
            .args(command)
            .arg(&path)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), String::from_utf8_lossy(&output.stderr).as_ref()),
            (Some(0), ""),
            "{command:?}"
        );
    }
}

#[test]
fn a_peers_control_characters_never_reach_the_terminal() {
    let nasty = "\x1b[2J\u{9b}\u{202e}\r\n\x07";
    let service = base::service(
        0x20,
        1,
        nasty,
        &[base::parameter(0x10, 1, nasty, 3, [1, 4, 11]), base::parameter(4, 2, nasty, 5, nasty.replace('[', ""))],
    );
    let mut trace = Trace::default();
    trace
        .dial_engine()
        .check_in(AGENT, base::CONFIGURED)
        .register(AGENT, &[service])
        .acked(A, &base::notification(AGENT, nasty));
    trace.send(A, &base::lifdata(&[base::record(&[base::value(1, 3, &[0; 4]), base::text(2, nasty)])])).reset(A);
    for command in [
        &["-V"][..],
        &["check"],
        &["stats"],
        &["export"],
        &["export", "--format", "csv"],
        &["export", "--format", "ndjson", "-V"],
    ] {
        let output = run_on(trace.pcap(), &[command, &["-"]].concat()).stdout;
        assert!(
            output.contains("[2J") && !output.chars().any(|c| c != '\n' && c.is_control() || c == '\u{202e}'),
            "{command:?}: {output:?}"
        );
    }
}

#[test]
fn a_protocol_can_be_forced_on_a_port() {
    let capture =
        Trace::default().connect("192.0.2.10:40000", "192.0.2.1:7000").acked(A, &base::from_agent(0x77, 0, &[])).pcap();
    assert_eq!(run_on(capture.clone(), &["-"]).stdout, "");
    for spelling in ["7000,base-v3", "tcp.port==7000,base-v3"] {
        assert!(run_on(capture.clone(), &["-", "-d", spelling]).stdout.contains("base.header.type"));
    }
}

#[test]
fn packets_can_be_counted_off_and_copied() {
    let (folder, lossy) = (Folder::new(), sample("base-lossy"));
    let first = run(&[&lossy, "-c", "9", "-w", &folder.path("first.pcapng")]).stdout;
    assert_eq!((first.lines().count(), run(&[folder.path("first.pcapng")]).stdout), (3, first.clone()));
    assert!(run(&[&lossy, "-w", &folder.path("first.pcapng")]).stderr.contains("`--force` replaces it"));
}

#[test]
fn follow_writes_each_direction_of_any_tcp_connection() {
    let (folder, mut trace) = (Folder::new(), Trace::default());
    trace
        .connect("192.0.2.10:40001", "192.0.2.1:80")
        .send(A, b"one ")
        .send(A, b"two ")
        .send(A, b"three")
        .send(B, b"four")
        .close(A);
    trace.packets.remove(4);
    trace.dial_engine().check_in(AGENT, 0).disconnect();
    assert_eq!(run_on(trace.pcap(), &["follow", "-", "--all", "-o", &folder.path("")]).code, 0);
    let files = folder.files();
    assert!(files[1].ends_with("0001-192.0.2.10.40001-192.0.2.1.80.bin") && files.len() == 4, "{files:?}");
    assert_eq!([0, 1].map(|index| std::fs::read_to_string(&files[index]).unwrap()), ["four", "one three"]);
    let engine = run_on(trace.pcap(), &["follow", "-", "--connection", "0", "--from", "engine"]).stdout;
    assert_eq!(engine, String::from_utf8_lossy(&[&[0xff][..], &base::from_engine(2, 0, &[])].concat()));
    assert!(
        run_on(trace.pcap(), &["follow", "-", "--connection", "0"])
            .stdout
            .starts_with("agent, frame 13\n  0000  03 01 00 00 00 00 1a 2b")
    );
    assert_eq!(run_on(trace.pcap(), &["follow", "-", "--connection", "1"]).code, 2);
}

#[test]
fn the_manual_is_in_the_binary() {
    assert!(run(&["rules", "base.ack.slow"]).stdout.contains("draft-dickel-ascertech-base-01 section 2, 6"));
    assert_eq!(run(&["rules", "crane.dsn"]).stdout.matches("crane.dsn.").count(), 5);
    assert!(run(&["rules", "base.ack.slwo"]).stderr.contains("did you mean `base.ack.slow`?"));
    assert!(run(&["--help"]).stdout.contains("Examples:") && run(&["proxy", "--help"]).stdout.contains("--drop ack:7"));
    assert!(run(&["man"]).stdout.contains(".SH \"BASEVIEW EXPORT\""));
    assert!(
        ["bash", "zsh", "fish"].iter().all(|shell| run(&["completions", shell]).stdout.contains("around-violations"))
    );
}
