//! `mock` and `test`, against each other. A relay that tampers with the traffic gives the mock its bugs.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::proxy::harness::{Process, listener};
use crate::support::BINARY;

const ACK: &[u8] = &[0xff];
const LIFDATA: u8 = 0x31;
const PING: [u8; 16] = [3, 0x32, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0];
const DATA: u8 = 0x20;
const DATA_ACK: u8 = 0x21;

/// A message on its way through the relay.
struct Passing {
    bytes: Vec<u8>,
    is_from_mock: bool,
    connection: usize,
    /// The types of the messages before it, from either side.
    earlier: Vec<u8>,
}

impl Passing {
    fn is(&self, code: u8) -> bool {
        self.bytes.get(1) == Some(&code)
    }

    fn set(&mut self, code: u8, at: usize, bytes: &[u8]) {
        if self.is(code) {
            self.bytes[at..at + bytes.len()].copy_from_slice(bytes);
        }
    }

    fn replace(&mut self, code: u8, old: &[u8], new: &[u8]) {
        if let Some(at) = self.bytes.windows(old.len()).position(|window| window == old) {
            self.set(code, at, new);
        }
    }

    fn drop_if(&mut self, holds: bool) {
        if holds {
            self.bytes.clear();
        }
    }

    fn drop_type(&mut self, code: u8) {
        self.drop_if(self.is(code) && self.is_from_mock);
    }

    /// The mock gets another request than was sent, and its answer is made to confirm the one that was.
    fn swap_request(&mut self, sent: u8, obeyed: u8) {
        let is_answer = self.earlier.iter().rfind(|code| [sent, obeyed].contains(code)) == Some(&sent);
        self.set(sent, 1, &[obeyed]);
        if is_answer {
            self.set(obeyed + 1, 1, &[sent + 1, 0]);
        }
    }

    fn repeat_ack_of_lifdata(&mut self) {
        if self.is_from_mock && self.bytes == ACK && self.earlier.last() == Some(&LIFDATA) {
            self.bytes.push(0xff);
        }
    }

    fn spoil_last_byte(&mut self, code: u8) {
        if self.is(code) {
            *self.bytes.last_mut().unwrap() ^= 1;
        }
    }

    /// Where CRANE and IPDR/SP have the low 32 bits of an ACK's number.
    fn set_acknowledged(&mut self, change: fn(u32) -> u32) {
        let at = if self.bytes[0] == 1 { 8 } else { 14 };
        if self.is(DATA_ACK) {
            let number = change(u32::from_be_bytes(self.bytes[at..at + 4].try_into().unwrap()));
            self.set(DATA_ACK, at, &number.to_be_bytes());
        }
    }
}

type Bug = fn(&mut Passing);

fn read_message(from: &mut TcpStream) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0];
    from.read_exact(&mut bytes)?;
    if bytes != ACK {
        let header_len = if bytes[0] == 3 { 16 } else { 8 };
        bytes.resize(header_len, 0);
        from.read_exact(&mut bytes[1..])?;
        let length = u32::from_be_bytes(bytes[header_len - 4..].try_into().unwrap()) as usize;
        bytes.resize(if header_len == 16 { 16 + length } else { length }, 0);
        from.read_exact(&mut bytes[header_len..])?;
    }
    Ok(bytes)
}

/// Relays to `target` until it is dropped.
struct Relay(SocketAddr, Arc<AtomicBool>);

impl Relay {
    fn new(target: SocketAddr, mock_dials: bool, bug: Bug) -> Self {
        let (listener, _) = listener();
        let relay = Self(listener.local_addr().unwrap(), Arc::default());
        let is_over = Arc::clone(&relay.1);
        std::thread::spawn(move || {
            let earlier = Arc::new(Mutex::new(Vec::new()));
            let nears = listener.incoming().flatten().take_while(|_| !is_over.load(Ordering::Relaxed));
            for (connection, (near, far)) in
                nears.filter_map(|near| Some((near, TcpStream::connect(target).ok()?))).enumerate()
            {
                let ways =
                    [(near.try_clone().unwrap(), far.try_clone().unwrap(), mock_dials), (far, near, !mock_dials)];
                for (mut from, mut to, is_from_mock) in ways {
                    let earlier = Arc::clone(&earlier);
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || {
                        while let Ok(bytes) = read_message(&mut from) {
                            let mut passing =
                                Passing { bytes, is_from_mock, connection, earlier: earlier.lock().unwrap().clone() };
                            earlier.lock().unwrap().extend(passing.bytes.get(1));
                            bug(&mut passing);
                            _ = to.write_all(&passing.bytes);
                        }
                        _ = to.shutdown(Shutdown::Write);
                    });
                }
            }
        });
        relay
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.1.store(true, Ordering::Relaxed);
        _ = TcpStream::connect(self.0);
    }
}

/// Runs `test` against the opposite mock. Returns its exit status and its scenarios.
fn contest(role: &str, arguments: &[&str], bug: Option<Bug>) -> (i32, Vec<Value>) {
    let pairs = [
        ("engine", "agent"),
        ("agent", "engine"),
        ("server", "client"),
        ("client", "server"),
        ("collector", "exporter"),
        ("exporter", "collector"),
    ];
    let other = pairs.iter().find(|pair| pair.0 == role).unwrap().1;
    let mock_dials = ["agent", "server"].contains(&other);
    let folder = tempfile::tempdir().unwrap();
    let report = folder.path().join("report.json");
    let mock = |option, address: &str| {
        let rate = if arguments == ["window"] { "5000" } else { "10" };
        Process::spawn(&["mock", "--as", other, option, address, "--timeout", "2s", "--rate", rate])
    };
    let test = |option, address: &str| {
        let mut command = Command::new("sh");
        command.args(["-c", "exec \"$@\" > \"$0\""]).arg(&report).args([BINARY, "test", "--as", role, option, address]);
        command.args(["--timeout", "1s", "--patience", "4s", "--format", "json", "--captures"]).arg(folder.path());
        Process::run(command.args(arguments), true)
    };
    let listening = if mock_dials { test("--listen", "0") } else { mock("--listen", "0") };
    let relay = bug.map(|bug| Relay::new(listening.address(), mock_dials, bug));
    let address = relay.as_ref().map_or(listening.address(), |relay| relay.0).to_string();
    let (mut tester, _mock) =
        if mock_dials { (listening, mock("--connect", &address)) } else { (test("--connect", &address), listening) };
    let status = tester.child.wait().unwrap().code().unwrap();
    let report: Value =
        serde_json::from_slice(&std::fs::read(report).unwrap()).unwrap_or_else(|_| panic!("{}", tester.output()));
    let scenarios = report["scenarios"].as_array().unwrap().clone();
    for capture in scenarios.iter().filter_map(|scenario| scenario["capture"].as_str()) {
        assert!(Command::new(BINARY).arg(capture).output().unwrap().status.success(), "{capture} does not open");
    }
    (status, scenarios)
}

fn scenario_names(role: &str) -> Vec<String> {
    let list = String::from_utf8(Command::new(BINARY).args(["test", "--as", role, "--list"]).output().unwrap().stdout)
        .unwrap();
    list.lines().filter(|line| !line.starts_with(' ')).map(|line| line.split(' ').next().unwrap().to_owned()).collect()
}

#[test]
fn each_mock_passes_the_test_from_the_other_side() {
    let skips: [(&str, &[&str]); 6] = [
        ("engine", &["known-usage"]),
        ("agent", &[]),
        ("server", &["known-usage"]),
        ("client", &[]),
        ("collector", &["negotiation", "known-usage"]),
        ("exporter", &[]),
    ];
    std::thread::scope(|scope| {
        for (role, skipped) in skips {
            scope.spawn(move || {
                let (status, scenarios) = contest(role, &[], None);
                let others: Vec<_> = scenarios.iter().filter(|scenario| scenario["result"] != "pass").collect();
                assert_eq!(
                    others.iter().map(|scenario| scenario["name"].as_str().unwrap()).collect::<Vec<_>>(),
                    skipped,
                    "as {role}: {others:#?}"
                );
                assert_eq!((status, scenarios.len()), (0, scenario_names(role).len()));
            });
        }
    });
}

/// Each row has a scenario, words of its failure, and a bug that it exposes.
fn each_scenario_fails(role: &str, rows: &[(&str, &str, Bug)]) {
    let names = scenario_names(role);
    std::thread::scope(|scope| {
        for name in &names {
            let (_, words, bug) = rows.iter().find(|row| row.0 == name).unwrap_or_else(|| panic!("{name} has no bug"));
            scope.spawn(move || {
                let arguments =
                    if name == "known-usage" { vec![name, "--stimulus", "true"] } else { vec![name.as_str()] };
                let (status, scenarios) = contest(role, &arguments, Some(*bug));
                assert!(
                    status == 1 && scenarios[0]["text"].as_str().unwrap().contains(words),
                    "as {role}: {:#}",
                    scenarios[0]
                );
            });
        }
    });
}

#[test]
fn each_scenario_fails_on_a_faulty_agent() {
    each_scenario_fails(
        "engine",
        &[
            ("registration", "base.value.utf8", |m| m.replace(0x05, b"traffic", b"tr\xe4ffic")),
            ("refused-check-in", "base.fsm.not-checked-in", |m| {
                if m.is_from_mock && m.bytes == ACK {
                    m.bytes.extend(PING);
                }
            }),
            ("records", "base.policy.mismatch", |m| m.replace(LIFDATA, b"baseview1", b"baseview9")),
            ("expression", "base.parameter.domain", |m| m.replace(LIFDATA, b"customer", b"custom.*")),
            ("periods", "expected an End near", |m| [20, 30].into_iter().for_each(|at| m.set(LIFDATA, at, &[0x01]))),
            ("no-repeats", "base.transaction.duplicate-id", |m| m.set(LIFDATA, 8, &[0, 7])),
            ("delayed-ack", "base.fsm.send-before-ack", |m| {
                if m.is(LIFDATA) {
                    m.bytes.extend(PING);
                }
            }),
            ("crossing-request", "the ACK of PINGREQ", |m| {
                m.drop_if(m.is_from_mock && m.bytes == ACK && m.earlier.contains(&LIFDATA));
            }),
            ("sliced", "POLICYADDRES to confirm", |m| m.set(0x21, 2, &[14])),
            ("resend", "1 of 8 did not come", |m| {
                if m.connection > 0 {
                    m.spoil_last_byte(LIFDATA);
                }
            }),
            ("reconnect", "base.policy.list", |m| {
                if m.connection > 0 {
                    m.set(0x01, 16, &[3]);
                }
            }),
            ("outage", "records for the time of the outage", |m| {
                let second = |at: usize| m.bytes[at] / 16 * 10 + m.bytes[at] % 16;
                if m.is(LIFDATA) && m.connection > 0 && (60 + second(36) - second(26)) % 60 > 1 {
                    m.bytes.copy_within(30..40, 20);
                }
            }),
            ("start-and-stop", "base.policy.not-started", |m| m.swap_request(0x28, 0x26)),
            ("delete", "base.policy.list", |m| m.swap_request(0x22, 0x24)),
            ("change", "base.policy.list", |m| m.replace(0x24, &[0, 3, 3, 0, 0, 0, 2], &[0, 3, 3, 0, 0, 0, 1])),
            ("reset", "base.policy.list", |m| m.swap_request(0x2a, 0x28)),
            ("accounts", "base.transaction.orphan-response", |m| m.set(0x15, 8, &[0, 7])),
            ("known-usage", "expected a usage of 16909060", |_| {}),
        ],
    );
}

#[test]
fn each_scenario_fails_on_a_faulty_engine() {
    each_scenario_fails(
        "agent",
        &[
            ("check-in", "state 3 (invalid identifier)", |m| m.set(0x02, 2, &[3])),
            ("ping", "expected PINGRES", |m| m.drop_type(0x33)),
            ("disconnect", "the bytes 474554", |m| {
                if m.is(0x02) {
                    m.bytes.extend(b"GET /");
                }
            }),
            ("bookings", "base.service.unknown", |m| {
                m.set(0x20, 16, if m.bytes.get(17) == Some(&2) { &[0, 99] } else { &[] });
            }),
            ("batch", "base.ack.unexpected", Passing::repeat_ack_of_lifdata),
            ("paused-batch", "base.ack.unexpected", Passing::repeat_ack_of_lifdata),
            ("sliced", "the ACK of LIFDATA", |m| m.drop_if(m.is(LIFDATA))),
            ("notification", "the ACK of NOTIFICATION", |m| m.drop_if(m.is(0x34))),
            ("resend", "identifier already in use", |m| {
                if m.connection > 0 {
                    m.set(0x02, 2, &[2]);
                }
            }),
            ("reconnect", "base.transaction.duplicate-id", |m| {
                if m.is(0x07) {
                    m.bytes.splice(10.., [0; 6]);
                }
            }),
        ],
    );
}

#[test]
fn each_scenario_fails_on_a_faulty_client_or_exporter() {
    let rows: &[(&str, &str, Bug)] = &[
        ("start", "expected templates", |m| m.drop_type(0x10)),
        ("queries", "request.orphan-response", |m| m.set(0x15, 8, &[9, 9])),
        ("status", "crane.status.template", |m| m.set(0x31, 8, &[1, 0])),
        ("records", "dsn.gap", |m| {
            m.drop_if(
                m.is(DATA)
                    && m.earlier.iter().filter(|code| **code == DATA).nth(2).is_some()
                    && m.bytes.windows(6).any(|name| name == b"user5@"),
            );
        }),
        ("sliced", "expected the list of sessions", |m| m.drop_if(m.is(0x14))),
        ("stop", "flow.after-stop", |m| {
            if m.is(0x03) {
                m.bytes = [
                    &m.bytes[..1],
                    if m.bytes[0] == 1 { &[0x30, 1, 0, 0, 0, 0, 8] } else { &[0x40, 0, 0, 0, 0, 0, 8] },
                ]
                .concat();
            } else if m.is(0x31) {
                m.bytes = vec![1, 4, 1, 0, 0, 0, 0, 8];
            }
        }),
        ("negotiation", "expected new templates", |m| {
            m.set(0x06, 11, &[4]);
            m.drop_type(0x12);
            m.drop_type(0x1e);
        }),
        ("resend", "dsn.reused", |m| {
            if m.connection > 0 {
                m.replace(DATA, b"site", b"SITE");
            }
        }),
        ("failover", "dsn.reused", |m| {
            if m.is(DATA) && m.bytes[if m.bytes[0] == 1 { 11 } else { 12 }] > 0 && m.connection > 0 {
                m.replace(DATA, b"site", b"SITE");
            }
        }),
        ("window", "ipdr.window.overrun", |m| m.set(0x08, 33, &[0, 0, 0, 2])),
        ("keep-alive", "a message or KEEP_ALIVE", |m| m.drop_type(0x40)),
        ("known-usage", "expected a usage of 16909060", |_| {}),
    ];
    each_scenario_fails("server", rows);
    each_scenario_fails("collector", rows);
}

#[test]
fn each_scenario_fails_on_a_faulty_server_or_collector() {
    let rows: &[(&str, &str, Bug)] = &[
        ("start", "its templates accepted", |m| m.drop_type(0x13)),
        ("acknowledgement", "ack.unsent", |m| m.set_acknowledged(|number| number + 1)),
        ("small-window", "the ACK of record 6", |m| m.set_acknowledged(|number| number.min(5))),
        ("every-type", "the ACK of record 2", |m| m.drop_type(DATA_ACK)),
        ("large-numbers", "the ACK of record 4294967300", |m| {
            m.drop_if(m.is(DATA) && m.bytes[if m.bytes[0] == 1 { 12 } else { 17 }] == 0);
        }),
        ("gap", "no ACK beyond record 4", |m| {
            if m.earlier.iter().filter(|code| **code == DATA).nth(7).is_some() {
                m.set_acknowledged(|_| 8);
            }
        }),
        ("duplicates", "the ACK of record 14", |m| m.set_acknowledged(|number| number.min(9))),
        ("template-change", "its templates accepted", |m| m.drop_if(m.is(0x13) && m.earlier.contains(&DATA))),
        ("keep-alive", "a message or KEEP_ALIVE", |m| m.drop_type(0x40)),
        ("dead-link", "the close of the silent link", |m| {
            m.set(0x06, 12, &[0, 0, 0, 1]);
            if m.is(0x23) {
                std::thread::sleep(std::time::Duration::from_secs(3));
            }
        }),
    ];
    each_scenario_fails("client", rows);
    each_scenario_fails("exporter", rows);
}

#[test]
fn a_stimulus_that_shows_in_the_records_passes() {
    static USED: std::sync::LazyLock<tempfile::NamedTempFile> =
        std::sync::LazyLock::new(|| tempfile::NamedTempFile::new().unwrap());
    let report_use: Bug = |m| {
        if let Ok(amount) = std::fs::read_to_string(USED.path()).unwrap().trim().parse::<u64>() {
            m.set(LIFDATA, m.bytes.len().saturating_sub(8), &amount.to_be_bytes());
        }
    };
    let stimulus = format!("test $BASEVIEW_KEY = alice && echo $BASEVIEW_AMOUNT > {}", USED.path().display());
    let (status, scenarios) =
        contest("engine", &["known-usage", "--key", "alice", "--stimulus", &stimulus], Some(report_use));
    assert_eq!((status, scenarios[0]["result"].as_str()), (0, Some("pass")), "{scenarios:#?}");
}

#[test]
fn junit_escapes_a_failure_and_an_absent_peer_is_no_result() {
    let (silent, port) = listener();
    let folder = tempfile::tempdir().unwrap();
    let run = |format| {
        let arguments = [
            "test",
            "check-in",
            "--as",
            "agent",
            "--connect",
            &port.to_string(),
            "--patience",
            "200ms",
            "--format",
            format,
        ];
        Command::new(BINARY).args(arguments).arg("--captures").arg(folder.path().join("a&b")).output().unwrap()
    };
    let xml = String::from_utf8(run("junit").stdout).unwrap();
    assert!(
        xml.contains("failures=\"1\"") && xml.contains("expected the ACK of CHECKINREQ") && xml.contains("a&amp;b"),
        "{xml}"
    );
    drop(silent);
    let output = run("text");
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8(output.stderr).unwrap().contains("could not be reached in 200"));
}

#[test]
fn a_mock_fleet_fails_over_and_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let recording = folder.path().join("fleet.pcapng");
    let [mut primary, standby] = [(); 2].map(|()| Process::spawn(&["mock", "--as", "collector", "--listen", "0"]));
    let [first, second] = [&primary, &standby].map(|collector| collector.address().to_string());
    let arguments = [
        "mock",
        "--as",
        "exporter",
        "--connect",
        &first,
        "--connect",
        &second,
        "--exporters",
        "3",
        "-w",
        recording.to_str().unwrap(),
    ];
    let mut exporters = Process::spawn(&arguments);
    primary.expect("DATA_ACK");
    primary.child.kill().unwrap();
    let before = standby.output().matches("DATA_ACK").count();
    crate::proxy::harness::eventually("records at the standby", || {
        standby.output().matches("DATA_ACK").count() > before + 20
    });
    assert!(exporters.stop().success());
    let report: Value =
        serde_json::from_slice(&Command::new(BINARY).arg("export").arg(&recording).output().unwrap().stdout).unwrap();
    assert_eq!(report["violations"], serde_json::json!([]));
    assert_eq!(
        (report["ledger"]["accounts"].as_array().unwrap().len(), report["ledger"]["unacknowledged"].as_u64()),
        (3, Some(0))
    );
}
