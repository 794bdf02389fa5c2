//! The viewer, on a real pseudo-terminal.

use std::time::{Duration, Instant};

use crate::kit::terminal::{Terminal, process_status};
use crate::{BINARY, FOLDER, MESSAGES, base_capture, percentile};

fn millis(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1e3
}

fn cursor_line(screen: &vt100::Screen) -> Option<(usize, String)> {
    screen.contents().lines().map(str::to_owned).enumerate().find(|(_, line)| line.starts_with('>'))
}

/// From each key to the screen that answers it.
fn keys(terminal: &mut Terminal, keys: [&str; 2], during: &str) {
    let press = |index: usize| {
        std::thread::sleep(Duration::from_millis(7));
        let (before, started) = (cursor_line(&terminal.screen()), Instant::now());
        terminal.press(keys[index % 2]).wait_until("the cursor to move", |screen| cursor_line(screen) != before);
        millis(started)
    };
    let samples: Vec<_> = (0..100).map(press).collect();
    println!(
        "a key {during}: median {:.1} ms, worst of 100 {:.1} ms",
        percentile(samples.clone(), 50),
        percentile(samples, 100)
    );
}

fn cpu_ticks(terminal: &Terminal) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", terminal.child.id())).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

fn loaded(screen: &vt100::Screen) -> bool {
    screen.contents().contains("? keys") && !screen.contents().contains("loading")
}

pub fn run() {
    let mut trace = crate::kit::Trace::default();
    let records: Vec<_> = (0..15_000).map(|_| crate::kit::base::usage(&mut trace.random, 0)).collect();
    trace.running_link().acked(crate::kit::A, &crate::kit::base::lifdata(&records));
    let one = crate::generated("one.pcap", |file| trace.spill(file));
    let mut terminal = Terminal::spawn(&[BINARY, &one], FOLDER, (160, 50));
    keys(
        terminal.wait_until("the end of loading", loaded).press("G\tz").expect("Header"),
        ["j", "k"],
        "in a message of 15,000 records",
    );
    let messages = std::env::var("BASEVIEW_MESSAGES").map_or(10 * MESSAGES, |count| count.parse().unwrap());
    let large = base_capture(messages);
    let started = Instant::now();
    let mut terminal = Terminal::spawn(&[BINARY, &large], FOLDER, (160, 50));
    terminal.expect("CHECKINREQ");
    println!("{messages} messages: the first are on screen after {:.0} ms", millis(started));
    keys(&mut terminal, ["j"; 2], "while loading");
    terminal.wait_until("the end of loading", loaded);
    println!(
        "loaded after {:.1} s, in {} MB",
        millis(started) / 1e3,
        process_status(&terminal.child, "VmHWM") * 1024 / 1_000_000
    );
    keys(&mut terminal, ["j"; 2], "when loaded");
    let ticks = cpu_ticks(&terminal);
    std::thread::sleep(Duration::from_secs(3));
    println!("idle for 3 s: {} clock ticks of CPU", cpu_ticks(&terminal) - ticks);
    keys(terminal.press("/field.octets > 5\r").expect("filtering"), ["j"; 2], "while filtering on a field");
    let started = Instant::now();
    terminal.press("\x1b").expect("cancelled");
    println!("cancelling that filter: {:.1} ms", millis(started));
}
