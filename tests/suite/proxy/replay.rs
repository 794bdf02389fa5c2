//! `replay`, against itself and against peers that differ.

use std::io::{Read, Write};

use super::harness::{Process, drain, patient};
use crate::kit::base::{self, AGENT};
use crate::kit::crane::{SERVER, SYNC, ack};
use crate::kit::{A, Trace};
use crate::support::{Folder, run, sample};

#[test]
fn every_sample_replays_through_the_proxy_with_its_verdict() {
    let cases = [
        ("base-healthy", "engine", "agent"),
        ("base-lossy", "engine", "agent"),
        ("base-v1", "engine", "agent"),
        ("crane-failover", "client", "server"),
        ("crane-recorded", "client", "server"),
        ("ipdr-samis", "exporter", "collector"),
    ];
    for (name, listens, dials) in cases {
        let mut far = Process::spawn(&["replay", &sample(name), "--as", listens, "--listen", "0"]);
        let mut proxy = Process::spawn(&["proxy", "--listen", "0", "--upstream", &far.address().to_string()]);
        let near = run(&["replay", &sample(name), "--as", dials, "--connect", &proxy.address().to_string()]);
        assert!(near.code == 0 && far.wait().success() && proxy.stop().success(), "{name}: {near:?}\n{}", far.output());
        let verdict = run(&["check", &sample(name)]).stdout;
        let counts = verdict.split(" from ").next().unwrap();
        assert!(proxy.output().contains(&format!("# {counts} from ")), "{name}: {counts}\n{}", proxy.output());
    }
}

fn duel(first: &Trace, first_role: &str, second: &Trace, second_role: &str) -> (Option<i32>, String) {
    let folder = Folder::new();
    let mut listener = Process::spawn(&[
        "replay",
        &folder.write("first", first.pcap()),
        "--as",
        first_role,
        "--listen",
        "0",
        "--timeout",
        "2s",
    ]);
    run(&[
        "replay",
        &folder.write("second", second.pcap()),
        "--as",
        second_role,
        "--connect",
        &listener.address().to_string(),
        "--timeout",
        "20s",
    ]);
    (listener.wait().code(), listener.output())
}

#[test]
fn departures_are_reported_with_their_frames() {
    let (mut captured, mut live) = (Trace::default(), Trace::default());
    captured.dial_engine().check_in(AGENT, 0).acked(A, &base::from_agent(0x32, 0, &[])).disconnect();
    live.dial_engine().check_in(AGENT, 1).acked(A, &base::notification(AGENT, "hello")).close(A);
    let (code, output) = duel(&captured, "engine", &live, "agent");
    let expected = [
        "frame 4: the agent sent CHECKINREQ that differs from byte 16 on, where the capture has Peer State: 0",
        "frame 8: the agent sent NOTIFICATION, which the capture does not have here",
        "frame 8: the agent closed the connection instead of sending PINGREQ",
        "with 3 departures",
    ];
    assert!(code == Some(1) && expected.iter().all(|line| output.contains(line)), "{output}");
}

#[test]
fn a_peer_may_pause_for_as_long_as_it_did_in_the_capture() {
    let (folder, mut trace) = (Folder::new(), Trace::default());
    trace.dial_engine().check_in(AGENT, 0).micros += 1_500_000;
    trace.acked(A, &base::notification(AGENT, "hello")).micros += 1_500_000;
    let capture = folder.write("link.pcap", trace.close(A).pcap());
    let mut engine = Process::spawn(&["replay", &capture, "--as", "engine", "--listen", "0", "--timeout", "1s"]);
    run(&["replay", &capture, "--as", "agent", "--connect", &engine.address().to_string(), "--pace"]);
    assert!(engine.wait().success(), "{}", engine.output());
}

#[test]
fn acks_may_be_grouped_otherwise() {
    let (mut captured, mut live) = (Trace::default(), Trace::default());
    captured.running_session(21).deliver(SYNC, 1..=4).send(SERVER, &ack(2)).send(SERVER, &ack(4)).close(SERVER);
    live.running_session(21).deliver(SYNC, 1..=4).send(SERVER, &ack(1)).send(SERVER, &ack(4)).close(SERVER);
    assert_eq!(duel(&captured, "client", &live, "server").0, Some(0));
}

#[test]
fn a_response_repeats_the_id_that_the_live_peer_chose() {
    let (folder, mut trace) = (Folder::new(), Trace::default());
    let capture =
        folder.write("link.pcap", trace.dial_engine().check_in(AGENT, 0).order(AGENT, 0x28, 5, &[]).close(A).pcap());
    let mut agent = Process::spawn(&["replay", &capture, "--as", "agent", "--listen", "0"]);
    let mut engine = patient(std::net::TcpStream::connect(agent.address()).unwrap());
    engine.read_exact(&mut base::from_agent(1, 0, &[base::identification(0)])).unwrap();
    engine
        .write_all(&[&[0xff][..], &base::from_engine(2, 0, &[]), &base::from_engine(0x28, 777, &[]), &[0xff]].concat())
        .unwrap();
    assert!(drain(&mut engine).0.ends_with(&base::from_agent(0x29, 777, &[])));
    drop(engine);
    assert!(agent.wait().success());
}
