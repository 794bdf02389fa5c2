//! File formats, several files, pipes, and input that is no capture.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::kit::{A, B, Packet, Trace, bytes, pcap, samples};
use crate::support::{Analysis, BINARY, Folder, run, run_on, sample};

fn records(packets: &[Packet], record: impl Fn(&Packet) -> Vec<u8>) -> Vec<u8> {
    packets.iter().flat_map(record).collect()
}

fn words(words: &[u64], order: fn(u32) -> [u8; 4]) -> Vec<u8> {
    words.iter().flat_map(|word| order(*word as u32)).collect()
}

fn pcap_variant(magic: u64, order: fn(u32) -> [u8; 4], ticks: u64, extra: usize, packets: &[Packet]) -> Vec<u8> {
    let header = |packet: &Packet| {
        [
            packet.micros / 1_000_000,
            packet.micros % 1_000_000 * ticks,
            packet.bytes.len() as u64,
            packet.wire_len as u64,
        ]
    };
    bytes![
        words(&[magic, 0x0002_0004, 0, 0, 65_535, 1], order),
        records(packets, |packet| bytes![words(&header(packet), order), vec![0; extra], packet.bytes])
    ]
}

fn block(kind: u64, body: &[u8]) -> Vec<u8> {
    let (body, word) = (crate::kit::crane::padded(body), |word| words(&[word], u32::to_be_bytes));
    bytes![word(kind), word(12 + body.len() as u64), body, word(12 + body.len() as u64)]
}

/// A section whose clock counts nanoseconds from an offset, in blocks of this kind.
fn section(kind: u64, packets: &[Packet]) -> Vec<u8> {
    const OFFSET: u64 = 1_772_000_000;
    let options = bytes![[0, 9, 0, 1, 9, 0, 0, 0, 0, 14, 0, 8], OFFSET.to_be_bytes(), [0; 4]];
    let packet = |packet: &Packet| {
        let ticks = (packet.micros - OFFSET * 1_000_000) * 1000;
        block(
            kind,
            &bytes![
                words(&[0, ticks >> 32, ticks, packet.bytes.len() as u64, packet.wire_len as u64], u32::to_be_bytes),
                packet.bytes
            ],
        )
    };
    let header = block(0x0a0d_0d0a, &bytes![[0x1a, 0x2b, 0x3c, 0x4d, 0, 1, 0, 0], [0xff; 8]]);
    bytes![
        header,
        block(1, &bytes![[0, 1, 0, 0, 0, 0, 0, 0], options]),
        block(0xbad, b"custom"),
        records(packets, packet)
    ]
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

/// A frame with one block that is stored as it is.
fn zstd(content: &[u8]) -> Vec<u8> {
    bytes![[0x28, 0xb5, 0x2f, 0xfd, 0, 0x58], (content.len() << 3 | 1).to_le_bytes()[..3], content]
}

#[test]
fn every_format_gives_the_same_messages_and_latencies() {
    let (packets, plain) = (samples::lossy().packets, samples::lossy().pcap());
    let formats = [
        ("big-endian", pcap_variant(0xa1b2_c3d4, u32::to_be_bytes, 1, 0, &packets)),
        ("nanoseconds", pcap_variant(0xa1b2_3c4d, u32::to_le_bytes, 1000, 0, &packets)),
        ("modified", pcap_variant(0xa1b2_cd34, u32::to_le_bytes, 1, 8, &packets)),
        ("pcapng", bytes![section(6, &packets[..30]), section(2, &packets[30..])]),
        ("gzip", bytes![gzip(&plain[..999]), gzip(&plain[999..])]),
        ("zstd", bytes![zstd(&plain[..999]), zstd(&plain[999..])]),
    ];
    let expected = Analysis::of(plain).messages;
    for (name, file) in formats {
        assert!(Analysis::of(file).messages == expected, "{name}");
    }
}

#[test]
fn a_ring_of_files_reads_as_one_in_time_order() {
    let (folder, packets) = (Folder::new(), samples::lossy().packets);
    let mut names: Vec<_> = packets
        .chunks(20)
        .zip(["c", "a", "d", "b"])
        .map(|(packets, name)| folder.write(name, pcap(1, packets)))
        .collect();
    names.push(folder.write("still-empty", ""));
    names.sort();
    assert_eq!(run(&names).stdout, run(&[sample("base-lossy")]).stdout);
}

#[test]
fn a_pipe_is_shown_as_it_arrives() {
    let mut child = Command::new(BINARY).arg("-").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut input, mut lines) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    for piece in Trace::default().dial_engine().check_in(1, 0).pcap().chunks(3) {
        input.write_all(piece).unwrap();
    }
    assert!(
        lines.next().unwrap().unwrap().contains("CHECKINREQ") && lines.next().unwrap().unwrap().contains("CHECKINRES")
    );
    drop(input);
    assert!(child.wait().unwrap().success());
}

#[test]
fn what_is_no_capture_gets_one_line_and_status_2() {
    let folder = Folder::new();
    let inputs = [
        (folder.path("absent"), "No such file"),
        (folder.write("empty", ""), "is empty"),
        (folder.write("text", "GET / HTTP/1.1\r\n"), "not a capture"),
        (Folder::new().path(""), "No such file"),
    ];
    for (path, reason) in inputs {
        for command in [&[][..], &["check"], &["export"], &["stats"]] {
            let run = run(&[command, &[&path]].concat());
            assert_eq!((run.code, run.stdout.as_str(), run.stderr.lines().count()), (2, "", 1), "{run:?}");
            assert!(run.stderr.contains(&path) && run.stderr.contains(reason), "{run:?}");
        }
    }
}

#[test]
fn a_damaged_file_gives_what_it_has_and_says_where_it_ends() {
    let whole = samples::healthy().pcap();
    let claim = bytes![whole, [0; 8], [0xff; 8]];
    for (file, reason) in [
        (whole[..3000].to_vec(), "ends inside a packet"),
        (gzip(&whole)[..1500].to_vec(), "cut short"),
        (claim, "claims 4294967295 bytes"),
    ] {
        let run = run_on(file, &["export", "-"]);
        assert!(
            run.json()["messages"].as_array().unwrap().len() > 5
                && run.stderr.contains(reason)
                && run.stderr.contains("before byte"),
            "{}",
            run.stderr
        );
    }
}

#[test]
fn a_capture_of_other_traffic_says_what_it_holds() {
    let mut trace = Trace::default();
    trace.connect("192.0.2.10:40000", "192.0.2.1:5429").send(A, &[0x16, 3, 1, 0, 2, 1, 0]);
    trace
        .connect("192.0.2.10:40001", "192.0.2.1:80")
        .send(A, b"GET / HTTP/1.0\r\n\r\n")
        .send(B, b"HTTP/1.0 200 OK\r\n\r\n");
    let run = run_on(trace.pcap(), &["check", "-"]);
    assert_eq!(run.code, 0);
    assert!(
        run.stderr.contains("port 5429 carries TLS")
            && run.stderr.contains("the busiest ports are tcp/80 (37 bytes), tcp/5429 (7 bytes, TLS)"),
        "{run:?}"
    );
}
