//! TCP connections over Ethernet and IPv4, as packets.

use std::io::Write;
use std::net::SocketAddrV4;

use super::bytes;

/// The side that dials, and the side that listens.
pub const A: usize = 0;
pub const B: usize = 1;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const PSH: u8 = 0x08;
const ACK: u8 = 0x10;

/// `SplitMix64`, so that the samples never change.
#[derive(Clone, Debug)]
pub struct Random(pub u64);

impl Random {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.next() % limit
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len + 8);
        while bytes.len() < len {
            bytes.extend_from_slice(&self.next().to_le_bytes());
        }
        bytes.truncate(len);
        bytes
    }
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub micros: u64,
    pub bytes: Vec<u8>,
    pub wire_len: usize,
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u64 = bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0))).sum();
    (!(((sum + 0xfffe) % 0xffff + 1) as u16)).to_be_bytes()
}

pub fn ethernet(ether_type: u16, payload: &[u8]) -> Vec<u8> {
    bytes![[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1], ether_type.to_be_bytes(), payload]
}

pub fn ipv4(source: [u8; 4], destination: [u8; 4], protocol: u8, payload: &[u8]) -> Vec<u8> {
    let header = bytes![
        [0x45, 0],
        (20 + payload.len() as u16).to_be_bytes(),
        [0, 0, 0x40, 0, 64, protocol, 0, 0],
        source,
        destination
    ];
    bytes![header[..10], checksum(&header), header[12..], payload]
}

/// An IPv4 packet with a TCP segment.
pub fn tcp(
    source: SocketAddrV4,
    destination: SocketAddrV4,
    (seq, ack): (u32, u32),
    flags: u8,
    payload: &[u8],
) -> Vec<u8> {
    let (from, to) = (source.ip().octets(), destination.ip().octets());
    let ports = bytes![source.port().to_be_bytes(), destination.port().to_be_bytes()];
    let segment = bytes![ports, seq.to_be_bytes(), ack.to_be_bytes(), [0x50, flags, 0xff, 0xff, 0, 0, 0, 0], payload];
    let sum = checksum(&bytes![from, to, [0, 6], (segment.len() as u16).to_be_bytes(), segment]);
    ipv4(from, to, 6, &super::patched(segment, 16, &sum))
}

fn write_packets(packets: &[Packet], out: &mut impl Write) {
    for Packet { micros, bytes, wire_len } in packets {
        let words = [micros / 1_000_000, micros % 1_000_000, bytes.len() as u64, *wire_len as u64];
        out.write_all(&bytes![words.map(|word| (word as u32).to_le_bytes()).concat(), bytes]).unwrap();
    }
}

pub fn pcap(link: u32, packets: &[Packet]) -> Vec<u8> {
    let mut file = bytes![[0xd4, 0xc3, 0xb2, 0xa1, 2, 0, 4, 0], [0; 8], 262_144u32.to_le_bytes(), link.to_le_bytes()];
    write_packets(packets, &mut file);
    file
}

/// The packets of a little-endian pcap file of Ethernet frames, in microseconds.
pub fn read_pcap(file: &[u8]) -> Option<Vec<Packet>> {
    let word =
        |bytes: &[u8], index: usize| Some(u32::from_le_bytes(bytes.get(4 * index..4 * index + 4)?.try_into().ok()?));
    let (mut rest, mut packets) =
        (file.get(24..).filter(|_| (word(file, 0), word(file, 5)) == (Some(0xa1b2_c3d4), Some(1)))?, Vec::new());
    while !rest.is_empty() {
        let (micros, end) =
            (u64::from(word(rest, 0)?) * 1_000_000 + u64::from(word(rest, 1)?), 16 + word(rest, 2)? as usize);
        packets.push(Packet { micros, bytes: rest.get(16..end)?.to_vec(), wire_len: word(rest, 3)? as usize });
        rest = &rest[end..];
    }
    Some(packets)
}

#[derive(Clone, Debug)]
struct Link {
    ends: [SocketAddrV4; 2],
    next: [u32; 2],
}

#[derive(Clone, Debug)]
pub struct Trace {
    pub packets: Vec<Packet>,
    pub micros: u64,
    pub random: Random,
    /// The connection that the methods act on.
    pub link: usize,
    links: Vec<Link>,
    /// Packets that `spill` has written.
    spilled: u64,
}

impl Default for Trace {
    /// Begins on 2026-03-02 at 09:00 UTC.
    fn default() -> Self {
        Self {
            packets: Vec::new(),
            micros: 1_772_442_000_000_000,
            random: Random(5429),
            link: 0,
            links: Vec::new(),
            spilled: 0,
        }
    }
}

impl Trace {
    pub fn push(&mut self, ip: &[u8]) -> &mut Self {
        self.micros += 40 + self.random.below(60);
        self.packets.push(Packet { micros: self.micros, bytes: ethernet(0x0800, ip), wire_len: 14 + ip.len() });
        self
    }

    fn segment(&mut self, from: usize, flags: u8, payload: &[u8]) -> &mut Self {
        let Link { ends, next } = &mut self.links[self.link];
        let packet = tcp(
            ends[from],
            ends[1 - from],
            (next[from], if flags & ACK == 0 { 0 } else { next[1 - from] }),
            flags,
            payload,
        );
        next[from] = next[from].wrapping_add(payload.len() as u32 + u32::from(flags & (SYN | FIN) != 0));
        self.push(&packet)
    }

    pub fn connect(&mut self, from: &str, to: &str) -> &mut Self {
        let next = [self.random.next() as u32, self.random.next() as u32];
        self.connect_at(from, to, next)
    }

    pub fn connect_at(&mut self, from: &str, to: &str, next: [u32; 2]) -> &mut Self {
        self.link = self.links.len();
        self.links.push(Link { ends: [from.parse().unwrap(), to.parse().unwrap()], next });
        self.segment(A, SYN, &[]).segment(B, SYN | ACK, &[]).segment(A, ACK, &[])
    }

    pub fn on(&mut self, link: usize) -> &mut Self {
        self.link = link;
        self
    }

    pub fn send(&mut self, from: usize, bytes: &[u8]) -> &mut Self {
        for segment in bytes.chunks(1460) {
            self.segment(from, PSH | ACK, segment);
        }
        self
    }

    /// Sends a BASE version 3 message, and its ACK a millisecond or so later.
    pub fn acked(&mut self, from: usize, message: &[u8]) -> &mut Self {
        self.send(from, message);
        self.micros += 600 + self.random.below(900);
        self.send(1 - from, &[0xff])
    }

    /// TCP's own acknowledgement.
    pub fn bare_ack(&mut self, from: usize) -> &mut Self {
        self.segment(from, ACK, &[])
    }

    /// Sends the last packet with data from this side again.
    pub fn retransmit(&mut self, from: usize) -> &mut Self {
        let port = self.links[self.link].ends[from].port().to_be_bytes();
        let last = self.packets.iter().rfind(|packet| packet.bytes[34..36] == port && packet.bytes.len() > 54);
        let ip = last.unwrap().bytes[14..].to_vec();
        self.push(&ip)
    }

    /// So many bytes are sent, and not captured.
    pub fn skip(&mut self, from: usize, len: u32) -> &mut Self {
        let next = &mut self.links[self.link].next[from];
        *next = next.wrapping_add(len);
        self
    }

    pub fn wait(&mut self, millis: u64) -> &mut Self {
        self.micros += 1000 * millis;
        self
    }

    pub fn close(&mut self, first: usize) -> &mut Self {
        self.segment(first, FIN | ACK, &[]).segment(1 - first, FIN | ACK, &[]).bare_ack(first)
    }

    pub fn reset(&mut self, from: usize) -> &mut Self {
        self.segment(from, RST | ACK, &[])
    }

    /// The number of the last packet.
    pub fn frame(&self) -> u64 {
        self.spilled + self.packets.len() as u64
    }

    pub fn pcap(&self) -> Vec<u8> {
        pcap(1, &self.packets)
    }

    /// Moves the packets so far to a pcap file, so that a trace can be of any length.
    pub fn spill(&mut self, out: &mut impl Write) {
        if self.spilled == 0 {
            out.write_all(&pcap(1, &[])).unwrap();
        }
        write_packets(&self.packets, out);
        self.spilled += self.packets.len() as u64;
        self.packets.clear();
    }
}
