//! The proxy beside socat and haproxy on loopback, with analysis on and its lines written.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::kit::terminal::process_status;
use crate::kit::{Random, base, base1};
use crate::{BINARY, FOLDER, kit, percentile};

struct Relay {
    name: &'static str,
    child: Child,
    port: u16,
}

impl Drop for Relay {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// `options` are baseview's.
fn start(name: &'static str, upstream: u16, options: &[&str]) -> Relay {
    let port = free_port();
    let config = format!("{FOLDER}/haproxy.cfg");
    let timeouts = "timeout connect 5s\n timeout client 1h\n timeout server 1h";
    std::fs::write(&config, format!("defaults\n mode tcp\n {timeouts}\nlisten relay\n bind 127.0.0.1:{port}\n server upstream 127.0.0.1:{upstream}\n")).unwrap();
    let line = match name {
        "socat" => format!(
            "socat -b 262144 TCP-LISTEN:{port},bind=127.0.0.1,reuseaddr,fork,nodelay TCP:127.0.0.1:{upstream},nodelay"
        ),
        "haproxy" => format!("haproxy -db -f {config}"),
        _ => format!("{BINARY} proxy --listen {port} --upstream 127.0.0.1:{upstream}"),
    };
    let words: Vec<_> = line.split(' ').collect();
    let log = std::fs::File::create(format!("{FOLDER}/{name}.log")).unwrap();
    let child =
        Command::new(words[0]).args(&words[1..]).args(options).stdout(log).stderr(Stdio::null()).spawn().unwrap();
    std::thread::sleep(Duration::from_millis(300));
    Relay { name, child, port }
}

/// The agent's end and the engine's end of one connection through the relay.
fn link(relay: &Relay, engine: &TcpListener) -> (TcpStream, TcpStream) {
    let ends = (TcpStream::connect(("127.0.0.1", relay.port)).unwrap(), engine.accept().unwrap().0);
    ends.0.set_nodelay(true).and_then(|()| ends.1.set_nodelay(true)).unwrap();
    ends
}

fn pass(from: &mut TcpStream, to: &mut TcpStream, bytes: &[u8]) {
    from.write_all(bytes).and_then(|()| to.read_exact(&mut vec![0; bytes.len()])).unwrap();
}

/// Plays the opening of a trace, up to its last packet.
fn open(agent: &mut TcpStream, engine: &mut TcpStream, trace: &kit::Trace) {
    for packet in trace.packets.iter().filter(|packet| packet.bytes.len() > 54) {
        let is_from_engine = packet.bytes[34..36] == 5429u16.to_be_bytes();
        if is_from_engine { pass(engine, agent, &packet.bytes[54..]) } else { pass(agent, engine, &packet.bytes[54..]) }
    }
}

/// The median microseconds from sending LIFDATA to reading its ACK.
fn round_trip(relay: &Relay, listener: &TcpListener) -> f64 {
    let (mut agent, mut engine) = link(relay, listener);
    open(&mut agent, &mut engine, kit::Trace::default().running_link());
    let message = base::lifdata(&[base::usage(&mut Random(1), 0), base::usage(&mut Random(2), 0)]);
    let mut buffer = message.clone();
    let acknowledger =
        std::thread::spawn(
            move || while engine.read_exact(&mut buffer).and_then(|()| engine.write_all(&[0xff])).is_ok() {},
        );
    let trip = |_| {
        let started = Instant::now();
        agent.write_all(&message).and_then(|()| agent.read_exact(&mut [0])).unwrap();
        started.elapsed().as_secs_f64() * 1e6
    };
    let samples = (0..5000).map(trip).collect();
    drop(agent);
    acknowledger.join().unwrap();
    percentile(samples, 50)
}

/// Streams version 1 LIFDATA, which needs no ACK, and returns megabytes per second.
fn stream(relay: &Relay, listener: &TcpListener, thousands: usize, mut between: impl FnMut(usize)) -> f64 {
    let (mut agent, mut engine) = link(relay, listener);
    open(&mut agent, &mut engine, kit::Trace::default().running_flow());
    let records: Vec<_> = (0..8).map(|index| base1::usage("user", index)).collect();
    let block = base1::message(kit::A, 0x22, base1::FINAL, 1, &records).repeat(1000);
    let reader = std::thread::spawn(move || {
        let mut buffer = vec![0; 256 * 1024];
        std::iter::from_fn(|| engine.read(&mut buffer).ok().filter(|len| *len > 0)).sum::<usize>()
    });
    let started = Instant::now();
    for index in 0..thousands {
        agent.write_all(&block).unwrap();
        between(index + 1);
    }
    drop(agent);
    assert_eq!(reader.join().unwrap(), thousands * block.len());
    (thousands * block.len()) as f64 / 1e6 / started.elapsed().as_secs_f64()
}

/// Each relay's median over rounds in which they take turns.
fn compare(relays: &[Relay; 3], rounds: usize, unit: &str, measure: impl Fn(&Relay) -> f64) -> [f64; 3] {
    let rest = |figure| {
        // So that no relay works off its backlog in another's turn.
        std::thread::sleep(Duration::from_millis(400));
        figure
    };
    let rounds: Vec<_> = (0..rounds).map(|_| relays.each_ref().map(|relay| rest(measure(relay)))).collect();
    let figures = [0, 1, 2].map(|index| percentile(rounds.iter().map(|round| round[index]).collect(), 50));
    relays.iter().zip(figures).for_each(|(relay, figure)| print!("{} {figure:.1} {unit}, ", relay.name));
    figures
}

pub fn run() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let upstream = listener.local_addr().unwrap().port();
    let relays = ["socat", "haproxy", "baseview"].map(|name| start(name, upstream, &[]));
    let [socat, haproxy, own] = compare(&relays, 15, "us", |relay| round_trip(relay, &listener));
    println!("round trip {:.2} times the faster one's", own / socat.min(haproxy));
    let [socat, haproxy, own] = compare(&relays, 7, "MB/s", |relay| stream(relay, &listener, 5000, |_| {}));
    println!("throughput {:.2} of the faster one's", own / socat.max(haproxy));
    drop(relays);

    // Paced, so that analysis sees every message.
    let (relay, mut peaks) = (start("baseview", upstream, &[]), Vec::new());
    stream(&relay, &listener, 10_000, |thousands| {
        std::thread::sleep(Duration::from_millis(4));
        peaks.extend(
            [1000, 10_000].contains(&thousands).then(|| process_status(&relay.child, "VmHWM") as f64 * 1024.0 / 1e6),
        );
    });
    std::thread::sleep(Duration::from_millis(500));
    let log = format!("{FOLDER}/baseview.log");
    let lines = Command::new("grep").args(["-c", "records of", &log]).output().unwrap().stdout;
    std::fs::remove_file(log).unwrap();
    let (analysed, growth) = (String::from_utf8_lossy(&lines).trim().to_owned(), peaks[1] / peaks[0]);
    println!(
        "peak memory after 1 million messages {:.1} MB, after 10 million {:.1} MB ({growth:.2}); {analysed} were analysed",
        peaks[0], peaks[1]
    );
}

/// Agents with a large registration each overfill the metrics' labels and the definitions that a recording carries.
pub fn limits() {
    let (listener, metrics) = (TcpListener::bind("127.0.0.1:0").unwrap(), free_port());
    let options = ["-w", "/dev/null", "--metrics", &metrics.to_string()];
    let relay = start("baseview", listener.local_addr().unwrap().port(), &options);
    let services = [base::traffic_service(), base::service(0x20, 2, &"x".repeat(30_000), &[])];
    for agent in 1..=4000 {
        let (mut trace, (mut near, mut far)) = (kit::Trace::default(), link(&relay, &listener));
        let record = base::message(0x31, 0, agent, 0, &[base::usage(&mut trace.random, 0)]);
        trace.dial_engine().check_in(agent, base::CONFIGURED).register(agent, &services).acked(kit::A, &record);
        open(&mut near, &mut far, &trace);
        if agent % 2000 == 0 {
            std::thread::sleep(Duration::from_secs(2));
            let (mut scraper, mut page) = (TcpStream::connect(("127.0.0.1", metrics)).unwrap(), String::new());
            scraper
                .write_all(b"GET /metrics HTTP/1.1\r\n\r\n")
                .and_then(|()| scraper.read_to_string(&mut page))
                .unwrap();
            assert!(page.contains("limit.metrics") && page.contains("limit.definitions"), "a note is missing");
            let megabytes = process_status(&relay.child, "VmHWM") * 1024 / 1_000_000;
            println!("{agent} agents: {megabytes} MB, and {} lines of metrics", page.lines().count());
        }
    }
}
