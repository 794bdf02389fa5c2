//! What the proxy shows and records, and the faults that it injects.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::harness::{Rig, drain, eventually, listener, pass, reset};
use crate::kit::crane::{self, SYNC};
use crate::kit::terminal::{Terminal, has_thread, signal};
use crate::kit::{Random, Trace, base, samples};
use crate::support::{BINARY, Folder, column, has_tool, run};

fn usage() -> Vec<u8> {
    base::lifdata(&[base::usage(&mut Random(1), 0)])
}

fn tcp_complaints(recording: &str) -> String {
    let filter = "tcp.analysis.flags || _ws.malformed || tcp.checksum.status == 0 || !tcp";
    let output =
        Command::new("tshark").args(["-o", "tcp.check_checksum:TRUE", "-r", recording, "-Y", filter]).output().unwrap();
    assert!(output.status.success());
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[test]
fn a_recording_gives_the_results_that_were_shown_live() {
    let (folder, keys) = (Folder::new(), ["id", "connection", "frame", "time", "type", "sender_state"]);
    let path = folder.path("link.pcapng");
    let mut rig = Rig::new(&["-w", &path, "--format", "ndjson", "--timeout", "2s"]);
    drop(rig.play(&samples::healthy()));
    let _crane =
        rig.play(Trace::default().running_session(21).deliver(SYNC, 1..=3).send(crane::SERVER, &crane::ack(3)));
    let (mut near, mut far) = rig.play(Trace::default().dial_engine().check_in(base::AGENT, 15));
    let agent = near.local_addr().unwrap().to_string();
    pass(&mut near, &mut far, &usage());
    rig.proxy.expect("base.ack.missing");
    reset(near);
    rig.proxy.expect("reset by the agent");
    signal(&rig.proxy.child, Signal::TERM);
    assert!(rig.proxy.wait().success());

    let lines: Vec<Value> = rig.proxy.output().lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    let live = |event: &str| lines.iter().filter(|line| line["event"] == event).cloned().collect::<Value>();
    let report = run(&["export", &path]).json();
    for key in keys {
        assert_eq!(column(&live("message"), key), column(&report["messages"], key));
    }
    let recorded = run(&["export", &path, "--timeout", "2s"]).json();
    for key in ["rule", "frame", "text"] {
        assert_eq!(column(&live("violation"), key), column(&recorded["violations"], key));
    }
    for key in ["ledger", "latency"] {
        assert_eq!(live("end")[0][key], recorded[key]);
    }
    assert_eq!(
        report["connections"][2]["peers"],
        json!({"agent": agent, "engine": rig.upstream.local_addr().unwrap().to_string()})
    );
    assert_eq!(std::fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    if has_tool("tshark") {
        assert_eq!(tcp_complaints(&path), "");
    }
}

#[test]
fn a_recording_survives_kill_9_and_replaces_no_file() {
    let folder = Folder::new();
    let path = folder.path("link.pcapng");
    let mut rig = Rig::new(&["-w", &path]);
    let _link = rig.play(Trace::default().running_link());
    eventually("the recording to be written", || run(&[&path]).stdout.contains("POLICIESSTARTRES"));
    signal(&rig.proxy.child, Signal::KILL);
    rig.proxy.wait();
    let second = run(&["proxy", "--listen", "0", "--upstream", &listener().1.to_string(), "-w", &path]);
    assert!(second.code == 2 && second.stderr.contains("`--force` replaces it"));
    assert!(run(&["check", &path]).stdout.contains("no violations in 8 messages"));
}

#[test]
fn rotated_files_read_as_one_capture() {
    let folder = Folder::new();
    let mut rig = Rig::new(&["-w", &folder.path("link.pcapng"), "--rotate-size", "500"]);
    let _link = rig.play(&samples::healthy());
    assert!(rig.proxy.stop().success() && folder.files().len() > 10 && folder.files()[0].ends_with("link.1.pcapng"));
    let check = run(&[vec![std::path::PathBuf::from("check")], folder.files()].concat());
    assert!(
        check.stdout.starts_with("all 24 records from agent 0x1a2b were acknowledged\nno violations")
            && !check.stdout.contains("Notes"),
        "{check:?}"
    );
}

#[test]
fn a_recording_that_fails_is_reported() {
    let rig = Rig::new(&["-w", "/dev/full"]);
    rig.proxy.expect("No space left on device");
    let _link = rig.play(Trace::default().running_link());
}

#[test]
fn a_dropped_ack_is_marked_in_the_output_and_in_the_recording() {
    let folder = Folder::new();
    let path = folder.path("link.pcapng");
    let mut rig = Rig::new(&["--drop", "ack:9", "--timeout", "1s", "-w", &path]);
    let (mut near, mut far) = rig.play(Trace::default().running_link());
    pass(&mut near, &mut far, &usage());
    far.write_all(&[0xff]).unwrap();
    rig.proxy.expect("dropped ACK 9 from the engine").expect("within 1.00 s (after an injected fault)");
    drop(far);
    assert!(drain(&mut near).0.is_empty());
    // It strikes once, so that the peer can recover.
    let _again = rig.play(&samples::healthy());
    assert!(rig.proxy.stop().success());
    let report = run(&["export", &path, "--timeout", "1s"]).json();
    assert_eq!(
        (&report["notes"][0]["kind"], &report["violations"][0]["after_injection"]),
        (&json!("proxy.injected"), &json!(true))
    );
    if has_tool("tshark") {
        assert_eq!(tcp_complaints(&path), "");
    }
}

#[test]
fn a_message_type_can_be_delayed_or_dropped() {
    let rig =
        Rig::new(&["--delay", "DATA_ACK:1=300ms", "--drop", "data:2", "--format", "ndjson", "--timeout", "250ms"]);
    let (mut server, mut client) =
        rig.play(Trace::default().running_session(21).deliver(SYNC, 1..=1).send(crane::SERVER, &crane::ack(1)));
    client.write_all(&crane::record(0, 2)).unwrap();
    pass(&mut client, &mut server, &crane::record(0, 3));
    rig.proxy
        .expect("delayed DATA_ACK 1 from the server by 300 ms")
        .expect("crane.ack.slow")
        .expect("dropped DATA 2 from the client");
}

#[test]
fn a_link_can_be_cut_and_writes_sliced() {
    let folder = Folder::new();
    let mut rig = Rig::new(&["--cut-after", "2", "--slice", "5", "-w", &folder.path("link.pcapng")]);
    let (mut near, mut far) = rig
        .play(Trace::default().dial_engine().acked(crate::kit::A, &base::from_agent(1, 0, &[base::identification(0)])));
    far.write_all(&[base::from_engine(2, 0, &[]), base::from_engine(4, 0, &[])].concat()).unwrap();
    assert_eq!(drain(&mut near), (base::from_engine(2, 0, &[]), Err(std::io::ErrorKind::ConnectionReset)));
    assert!(far.read(&mut [0]).is_err());
    rig.proxy.expect("slices all writes to 5 bytes").expect("cut the link after 2 messages");
    assert!(rig.proxy.stop().success());
    let dump = run(&["follow", &folder.path("link.pcapng"), "--connection", "0"]).stdout;
    assert!(dump.contains("0000  03 01 00 00 00    ") && dump.contains("0005  00 1a 2b 00 00    "), "{dump}");
}

/// Also returns the address on which it listens.
fn proxy_with_viewer(folder: &Folder, upstream_port: u16) -> (Terminal, String) {
    let command = [BINARY, "proxy", "--listen", "0", "--upstream", &upstream_port.to_string()];
    let mut terminal = Terminal::spawn(&command, &folder.path(""), (120, 30));
    let screen = terminal.expect("No messages yet").screen().contents();
    (terminal, screen.split(" proxy ").nth(1).unwrap().split(' ').next().unwrap().to_owned())
}

#[test]
fn the_live_viewer_asks_before_it_ends_open_connections() {
    let (folder, (upstream, port)) = (Folder::new(), listener());
    let (mut terminal, address) = proxy_with_viewer(&folder, port);
    let mut near = std::net::TcpStream::connect(address).unwrap();
    let mut far = upstream.accept().unwrap().0;
    pass(&mut near, &mut far, &base::from_agent(1, 0, &[base::identification(0)]));
    terminal
        .expect("CHECKINREQ")
        .expect("waiting")
        .press("q")
        .expect("Leaving ends 1 open connection")
        .press("n ")
        .expect("PAUSED");
    pass(&mut far, &mut near, &[&[0xff][..], &base::from_engine(2, 0, &[])].concat());
    assert!(!terminal.expect("PAUSED, 1 new").screen().contents().contains("CHECKINRES"));
    assert!(terminal.press(" ").expect("CHECKINRES").press("qy").finish().success());
}

#[test]
fn a_lost_terminal_is_no_longer_read_and_forwarding_goes_on() {
    let (folder, (upstream, port)) = (Folder::new(), listener());
    let (mut terminal, address) = proxy_with_viewer(&folder, port);
    assert!(has_thread(&terminal.child, "keys"));
    terminal.hang_up("2");
    eventually("the end of the thread that reads keys", || !has_thread(&terminal.child, "keys"));
    let mut near = std::net::TcpStream::connect(address).unwrap();
    pass(&mut near, &mut upstream.accept().unwrap().0, &base::from_agent(1, 0, &[base::identification(0)]));
}
