//! The proxy as a service: signals, restarts, a failing disk, and being watched.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use super::harness::{Process, Rig, drain, eventually, listener, pass, patient, reset};
use crate::kit::crane::{self, SYNC};
use crate::kit::terminal::signal;
use crate::kit::{Random, Trace, base};
use crate::support::{Folder, column, has_tool, root, run};

/// Each number gives another record.
fn usage(number: u64) -> Vec<u8> {
    base::message(0x31, 0, base::AGENT, number as u16, &[base::usage(&mut Random(number), 0)])
}

fn deliver((near, far): &mut (TcpStream, TcpStream), number: u64) {
    pass(near, far, &usage(number));
    pass(far, near, &[0xff]);
}

fn metrics_address(process: &Process) -> String {
    let output = process.expect("/metrics").output();
    output.split("http://").nth(1).unwrap().split('/').next().unwrap().to_owned()
}

fn scrape(process: &Process) -> String {
    let mut stream = patient(TcpStream::connect(metrics_address(process)).unwrap());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    String::from_utf8(drain(&mut stream).0).unwrap().split_once("\r\n\r\n").unwrap().1.to_owned()
}

fn await_metric(process: &Process, name: &str, expected: u64) {
    eventually(&format!("{name} to be {expected}"), || {
        let text = scrape(process);
        let samples = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(&format!("baseview_{name}")));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).reduce(|a, b| a + b)
            == Some(expected)
    });
}

/// Makes every write to a file fail, as a full disk does, or lets them succeed again.
fn fill_disk(process: &Process, is_full: bool) {
    let limit = Rlimit { current: is_full.then_some(0), maximum: None };
    prlimit(Some(Pid::from_child(&process.child)), Resource::Fsize, limit).unwrap();
}

/// `BASEVIEW_SOAK_SECONDS=180 cargo test soak` lets it run for that long.
#[test]
fn a_soak_with_rotation_a_restart_a_full_disk_and_an_outage_accounts_for_every_record() {
    let seconds = std::env::var("BASEVIEW_SOAK_SECONDS").map_or(2, |seconds| seconds.parse().unwrap());
    let (folder, mut sent) = (Folder::new(), 0);
    let options = ["-w", &folder.path("link.pcapng"), "--append", "--rotate-size", "100KB", "--metrics", "0"];
    let mut stretch = |link: &mut (TcpStream, TcpStream)| {
        let started = Instant::now();
        while started.elapsed() < Duration::from_secs(seconds) / 5 {
            sent += 1;
            deliver(link, sent);
            std::thread::sleep(Duration::from_millis(1));
        }
        sent
    };
    let mut rig = Rig::new(&options);
    let mut link = rig.play(Trace::default().running_link());
    let before_hole = stretch(&mut link);
    std::thread::sleep(Duration::from_millis(500));
    fill_disk(&rig.proxy, true);
    let end_of_hole = stretch(&mut link);
    await_metric(&rig.proxy, "recording_up", 0);
    std::thread::sleep(Duration::from_millis(500));
    fill_disk(&rig.proxy, false);
    std::thread::sleep(Duration::from_millis(1500));
    let before_restart = stretch(&mut link);
    await_metric(&rig.proxy, "records_sent_total", before_restart);
    await_metric(&rig.proxy, "recording_up", 1);
    assert_eq!(rig.proxy.expect("recording.resumed").output().matches("recording.failed").count(), 1);
    assert_eq!(rig.proxy.stop().code(), Some(3));

    let mut rig = Rig::new(&options);
    let mut link = rig.play(Trace::default().dial_engine().check_in(base::AGENT, base::CONFIGURED | base::RECONNECT));
    stretch(&mut link);
    let address = std::mem::replace(&mut rig.upstream, listener().0).local_addr().unwrap();
    assert!(rig.dial().read(&mut [0]).is_err());
    rig.upstream = TcpListener::bind(address).unwrap();
    let all = stretch(&mut link);
    await_metric(&rig.proxy, "records_sent_total", all - before_restart);
    await_metric(&rig.proxy, "proxy_failed_total", 1);
    assert!(rig.proxy.stop().success());

    let report = run(&["export", &folder.path(""), "--around-violations", "0"]).json();
    let (ledger, notes) = (&report["ledger"], column(&report["notes"], "kind").to_string());
    assert_eq!(ledger["sent"], all - (end_of_hole - before_hole));
    assert_eq!([&ledger["unacknowledged"], &ledger["repeated"]], [0, 0]);
    assert!(report["violations"].as_array().unwrap().is_empty(), "{}", report["violations"]);
    assert!(
        notes.contains("recording.hole") && notes.contains("proxy.upstream") && folder.files().len() > 1,
        "{notes}"
    );
}

#[test]
fn kept_files_decode_alone_in_baseview_and_open_in_wireshark() {
    let folder = Folder::new();
    let path = folder.path("link.pcapng");
    let mut rig = Rig::new(&["-w", &path, "--rotate-time", "1s", "--keep", "2"]);
    let mut link = rig.play(Trace::default().running_link());
    let follower = Process::spawn(&["--tail", &path, "--metrics", "0"]);
    await_metric(&follower, "connections", 1);
    for number in 1..=3 {
        std::thread::sleep(Duration::from_millis(1100));
        deliver(&mut link, number);
        await_metric(&follower, "records_sent_total", number);
    }
    assert!(rig.proxy.stop().success());
    assert_eq!(folder.files().len(), 2);
    for file in folder.files().iter().map(|file| file.to_str().unwrap()) {
        assert!(run(&["records", file]).stdout.contains("peak rate"), "{file}");
        if has_tool("tshark") {
            let shown = std::process::Command::new("tshark").args(["-nr", file]).output().unwrap();
            assert!(shown.status.success() && String::from_utf8_lossy(&shown.stdout).matches("TCP").count() == 2);
        }
    }
}

#[test]
fn appending_mends_what_a_crash_tore_and_spares_other_files() {
    let folder = Folder::new();
    let path = folder.path("link.pcapng");
    for number in 1..=2 {
        let mut rig = Rig::new(&["-w", &path, "--append"]);
        deliver(&mut rig.play(Trace::default().running_link()), number);
        assert!(rig.proxy.stop().success());
        assert_eq!(run(&["export", &path]).json()["ledger"]["sent"], number);
        std::fs::File::options().append(true).open(&path).unwrap().write_all(&[6, 0, 0, 0, 200, 0, 0, 0, 1]).unwrap();
    }
    let notes = folder.write("notes.txt", "mine");
    assert_eq!(run(&["proxy", "--listen", "0", "--upstream", "1", "-w", &notes, "--append"]).code, 2);
    assert_eq!(std::fs::read(notes).unwrap(), b"mine");
}

#[test]
fn a_ring_of_tcpdump_is_followed_as_it_comes_round() {
    let (folder, mut trace) = (Folder::new(), Trace::default());
    let mut write = |name: &str, number| {
        if number == 1 {
            trace.running_link();
        }
        trace.acked(crate::kit::A, &usage(number));
        folder.write(name, crate::kit::pcap(1, &std::mem::take(&mut trace.packets)));
    };
    write("ring.pcap0", 1);
    let follower = Process::spawn(&["--tail", &folder.path("ring.pcap"), "--metrics", "0"]);
    for (name, number) in [("ring.pcap1", 2), ("ring.pcap2", 3), ("ring.pcap0", 4), ("ring.pcap1", 5)] {
        await_metric(&follower, "records_sent_total", number - 1);
        write(name, number);
    }
    await_metric(&follower, "records_sent_total", 5);
    await_metric(&follower, "records_repeated_total", 0);
}

#[test]
fn exporters_past_the_limit_share_a_label_and_give_a_note() {
    let (folder, mut capture) = (Folder::new(), Vec::new());
    crate::kit::load::crane(1005, 1005, &mut capture);
    let follower = Process::spawn(&["--tail", &folder.write("fleet.pcap", capture), "--metrics", "0"]);
    await_metric(&follower, "records_sent_total", 1005);
    let page = scrape(&follower);
    assert!(page.contains("sent_total{exporter=\"other\",protocol=\"any\"} 5\n"), "{page}");
    assert!(page.contains("notes_total{kind=\"limit.metrics\"} 1\n"), "{page}");
}

#[test]
fn no_signal_but_those_to_end_it_harms_a_link_and_a_drain_waits_for_it() {
    let mut rig = Rig::new(&[]);
    let mut link = rig.play(Trace::default().running_link());
    for (number, sent) in (1..).zip([Signal::HUP, Signal::TSTP, Signal::USR1]) {
        signal(&rig.proxy.child, sent);
        std::thread::sleep(Duration::from_millis(100));
        deliver(&mut link, number);
    }
    eventually("the port to be free", || TcpListener::bind(rig.proxy.address()).is_ok());
    drop(link);
    assert!(rig.proxy.wait().success() && rig.proxy.output().contains("all 3 records"));
}

#[test]
fn a_dropped_record_is_lost_although_a_later_ack_covers_it() {
    let folder = Folder::new();
    let path = folder.path("link.pcapng");
    let mut rig = Rig::new(&["--drop", "DATA:2", "-w", &path]);
    let (mut server, mut client) = rig.play(Trace::default().running_session(21).deliver(SYNC, 1..=1));
    client.write_all(&crane::record(0, 2)).unwrap();
    pass(&mut client, &mut server, &crane::record(0, 3));
    pass(&mut server, &mut client, &crane::ack(3));
    assert!(rig.proxy.stop().success());
    let verdict = "1 of 3 records";
    assert!(rig.proxy.output().contains(verdict) && run(&["check", &path]).stdout.starts_with(verdict));
    assert_eq!(
        run(&["records", &path, "-Y", "fate == lost && field.dsn == 2", "--format", "ndjson"]).json_lines().len(),
        1
    );
}

#[test]
fn the_proxys_own_idle_close_blames_nobody() {
    let folder = Folder::new();
    let path = folder.path("link.pcapng");
    let mut rig = Rig::new(&["--idle-timeout", "1s", "-w", &path]);
    drain(&mut rig.play(Trace::default().running_link()).0).1.unwrap();
    assert!(rig.proxy.stop().success() && rig.proxy.output().contains("ended by the proxy"));
    for said in [rig.proxy.output(), run(&["check", &path]).stdout] {
        assert!(said.contains("proxy.idle") && !said.contains("base.close"), "{said}");
    }
}

#[test]
fn stuck_scrapers_delay_nothing_and_promtool_accepts_the_text() {
    let rig = Rig::new(&["--metrics", "0"]);
    let _stuck: Vec<_> = (0..50).map(|_| TcpStream::connect(metrics_address(&rig.proxy)).unwrap()).collect();
    let (mut near, mut far) = rig.play(Trace::default().running_link());
    pass(&mut near, &mut far, &usage(1));
    reset(near);
    await_metric(&rig.proxy, "records_unacknowledged", 1);
    if has_tool("promtool") {
        let promtool = || assert_cmd::Command::new("promtool");
        promtool().args(["check", "metrics"]).write_stdin(scrape(&rig.proxy)).assert().success();
        promtool().args(["check", "rules"]).arg(root().join("deploy/alerts.yml")).assert().success();
        promtool().args(["test", "rules"]).arg(root().join("deploy/alerts.test.yml")).assert().success();
    }
}

#[test]
fn systemd_accepts_the_unit() {
    if has_tool("systemd-analyze") {
        let (folder, unit) =
            (Folder::new(), std::fs::read_to_string(root().join("deploy/baseview-proxy.service")).unwrap());
        let unit =
            folder.write("baseview-proxy.service", unit.replace("/usr/local/bin/baseview", crate::support::BINARY));
        assert_cmd::Command::new("systemd-analyze").args(["verify", &unit]).assert().success();
    }
}

#[test]
fn every_metric_of_release_2_is_still_there() {
    let folder = Folder::new();
    let rig = Rig::new(&["--metrics", "0", "-w", &folder.path("link.pcapng")]);
    let page = scrape(&rig.proxy);
    for name in include_str!("../../release-2/metrics.txt").lines() {
        assert!(page.contains(&format!("# TYPE {name} ")), "{name}");
    }
}
