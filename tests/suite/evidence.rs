//! Less evidence never means more blame.
//!
//! Whatever is removed from a capture adds no violation and no repeat, and turns no lost record into
//! a delivered one. [`is_unavoidable`] names the exceptions.

use std::collections::HashSet;

use baseview::dissect::Ack;

use crate::kit::{Packet, Random, pcap, read_pcap, samples};
use crate::support::Analysis;
use crate::verdicts::stories;

fn captures(folder: &str, known: &str) -> Vec<(String, Vec<Packet>)> {
    let known = crate::known_answers::captures().into_iter().filter(|path| path.to_str().unwrap().contains(known));
    let files =
        stories(folder).into_iter().filter(|(_, files)| files.len() == 1).flat_map(|(_, files)| files).chain(known);
    let read =
        |path: std::path::PathBuf| Some((path.display().to_string(), read_pcap(&std::fs::read(&path).unwrap())?));
    let samples = samples::ALL.iter().filter(|(name, _)| name.starts_with(folder));
    let all = files.filter_map(read).chain(samples.map(|(name, script)| ((*name).to_owned(), script().packets)));
    all.filter(|(_, packets)| packets.len() < 400).collect()
}

/// The ports of a packet, the lower first.
fn connection(packet: &Packet) -> [&[u8]; 2] {
    let (source, destination) = (&packet.bytes[34..36], &packet.bytes[36..38]);
    [source.min(destination), source.max(destination)]
}

/// Which packets stay: all but some, all but a stretch of time, or all but one connection.
fn keep(packets: &[Packet], way: u64, random: &mut Random) -> Vec<bool> {
    let (first, len) =
        (random.below(packets.len() as u64) as usize, 1 + random.below(packets.len() as u64 / 2) as usize);
    let one_in = [3, 10, 30][random.below(3) as usize];
    let stays = |(index, packet)| match way {
        0 => random.below(one_in) != 0,
        1 => !(first..first + len).contains(&index),
        _ => connection(packet) != connection(&packets[first]),
    };
    packets.iter().enumerate().map(stays).collect()
}

/// What is left can be the whole capture of another story, in which the rule is broken.
fn is_unavoidable(rule: &str, packets: &[Packet], kept: &[bool], whole: &Analysis) -> bool {
    const SCTP: u8 = 132;
    const INIT: u8 = 1;
    const SACK: u8 = 3;
    let is_any_of = |parts: &[&str]| parts.iter().any(|part| rule.contains(part));
    let removed = || packets.iter().enumerate().filter(|(index, _)| !kept[*index]);
    let lacks_chunk = |kind| removed().any(|(_, packet)| packet.bytes[23] == SCTP && packet.bytes[46] == kind);
    let later =
        |index: usize| packets.iter().zip(kept).skip(index).filter(|(_, kept)| **kept).map(|(packet, _)| packet);
    let is_traceless =
        removed().any(|(index, packet)| later(index).all(|other| connection(other) != connection(packet)));
    [
        // Nothing that follows on its connection shows that a packet is missing.
        is_traceless && is_any_of(&["ack.missing", "unanswered", "failover-loss", "check-in.", "message.unfinished"]),
        // Without its retransmissions, an outage looks like a slow peer.
        whole.has_note("transport.outage") && is_any_of(&[".ack."]),
        // One fault is one violation, so hiding its first symptom shows its second.
        !whole.violations.is_empty() && is_any_of(&["dsn.duplicate-flag"]),
        // Without SESSION_START, the time that it allowed is unknown and `--timeout` stands in.
        rule == "ipdr.ack.slow"
            && whole
                .messages
                .iter()
                .any(|message| message.name == "SESSION_START" && !kept[message.frame as usize - 1]),
        // Only INIT tells that two addresses are one server, and where its chunks begin.
        lacks_chunk(INIT) && is_any_of(&["dsn.duplicate-flag", "connect.not-first"]),
        // Only a SACK tells, before the answer comes, that a request was missed.
        lacks_chunk(SACK)
            && is_any_of(&["orphan-response", "ack.unsent", "not-first", "not-started", "not-acknowledged"]),
    ]
    .contains(&true)
}

fn with_records(analysis: &Analysis, is_wanted: fn(&Ack) -> bool) -> HashSet<&[u8]> {
    let messages = analysis.messages.iter().filter(|message| !message.records.is_empty() && is_wanted(&message.ack));
    messages.map(|message| message.bytes.as_slice()).collect()
}

fn check(folder: &str, known: &str) {
    let (mut random, mut failures, captures) = (Random(14), Vec::new(), captures(folder, known));
    assert!(captures.len() > 3);
    for (name, packets) in captures {
        let whole = Analysis::of(pcap(1, &packets));
        let lost = &with_records(&whole, |ack| *ack == Ack::Never) - &with_records(&whole, |ack| *ack != Ack::Never);
        for round in 0..45 {
            let kept = keep(&packets, round % 3, &mut random);
            let rest: Vec<_> =
                packets.iter().zip(&kept).filter(|(_, kept)| **kept).map(|(packet, _)| packet.clone()).collect();
            let part = Analysis::of(pcap(1, &rest));
            let is_new = |rule: &&str| !whole.rules().contains(rule) && !is_unavoidable(rule, &packets, &kept, &whole);
            let mut wrong: Vec<_> = part.rules().into_iter().filter(is_new).collect();
            wrong.extend((part.ledger.totals.repeated > whole.ledger.totals.repeated).then_some("a repeat"));
            let delivered = with_records(&part, |ack| ack.acknowledged() == Some(true));
            wrong.extend((!delivered.is_disjoint(&lost)).then_some("a delivery"));
            if !wrong.is_empty() {
                let removed: Vec<_> = (1..).zip(&kept).filter(|(_, kept)| !**kept).map(|(frame, _)| frame).collect();
                failures.push(format!("{name} gains {wrong:?} without frames {removed:?}"));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn in_base() {
    check("base", "-base-");
}

#[test]
fn in_crane() {
    check("crane", "-crane-");
}

#[test]
fn over_sctp() {
    check("sctp", "-sctp-");
}

#[test]
fn in_ipdr() {
    check("ipdr", "-ipdr-");
}
