//! Measures baseview beside other tools, as ratios in one run.
//!
//! `cargo bench` runs every part, and `cargo bench -- speed proxy` those named. It needs Linux, GNU
//! time, tcpdump, tshark, socat, haproxy, `DuckDB` for Python, and 20 GB of disk under `target/`.
#![allow(clippy::unwrap_used, missing_docs)]

#[path = "../../tests/kit/mod.rs"]
mod kit;

mod captures;
mod proxy;
mod viewer;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::time::Instant;

const BINARY: &str = env!("CARGO_BIN_EXE_baseview");
const FOLDER: &str = env!("CARGO_TARGET_TMPDIR");
/// The messages of the standard capture.
const MESSAGES: u64 = 500_000;

/// Writes a file, unless an earlier run has.
fn generated(name: &str, write: impl FnOnce(&mut BufWriter<File>)) -> String {
    let (path, draft) = (format!("{FOLDER}/{name}"), format!("{FOLDER}/draft"));
    if !std::path::Path::new(&path).exists() {
        let mut file = BufWriter::new(File::create(&draft).unwrap());
        write(&mut file);
        file.flush().and_then(|()| file.get_ref().sync_all()).and_then(|()| std::fs::rename(&draft, &path)).unwrap();
    }
    path
}

fn base_capture(messages: u64) -> String {
    generated(&format!("base-{messages}.pcap"), |file| kit::load::base(messages, kit::load::PEERS, file))
}

fn samis_capture(records: u64) -> String {
    generated(&format!("samis-{records}.pcap"), |file| kit::load::samis(records, kit::load::PEERS, file))
}

#[derive(Clone, Copy)]
struct Cost {
    seconds: f64,
    megabytes: f64,
}

/// Runs a command with its output thrown away. Exit status 1 is what `check` gives for violations.
fn cost(command: &[&str]) -> Cost {
    let (report, started) = (format!("{FOLDER}/peak"), Instant::now());
    let mut timed = Command::new("time");
    let status = timed
        .args(["-q", "-f", "%M", "-o", &report])
        .args(command)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .unwrap();
    let seconds = started.elapsed().as_secs_f64();
    assert!(matches!(status.code(), Some(0 | 1)), "{command:?}: {status}");
    Cost { seconds, megabytes: std::fs::read_to_string(report).unwrap().trim().parse::<f64>().unwrap() * 1024.0 / 1e6 }
}

fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent / 100).min(samples.len() - 1)]
}

fn main() {
    let parts: [(&str, fn()); 14] = [
        ("speed", captures::speed),
        ("other", captures::other_traffic),
        ("samis-tshark", captures::samis_beside_tshark),
        ("records", captures::records),
        ("scale", captures::scale),
        ("tshark", captures::beside_tshark),
        ("memory", captures::memory),
        ("flows", captures::flows),
        ("reconcile", captures::reconcile),
        ("limits", captures::limits),
        ("file-limits", captures::file_limits),
        ("live-limits", proxy::limits),
        ("viewer", viewer::run),
        ("proxy", proxy::run),
    ];
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, run) in
        parts.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        println!("\n== {name}");
        run();
    }
}
