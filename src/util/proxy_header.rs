//! The PROXY protocol, versions 1 and 2, by which a relay tells whose connection it carries.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::bytes::{array, be16, head};

const TEXT_SIGNATURE: &[u8] = b"PROXY ";
const BINARY_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const LONGEST_TEXT: usize = 107;
const BINARY_START_LEN: usize = 16;
const PROXY_COMMAND: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

/// What the first bytes of a connection are.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Parsed {
    /// The source is `None` in the relay's own connections, such as its health checks.
    Header {
        len: usize,
        source: Option<SocketAddr>,
    },
    /// More bytes will tell. A header has at most 65,551.
    Incomplete,
    Absent,
}

pub(crate) fn parse(bytes: &[u8]) -> Parsed {
    let may_begin = |signature: &[u8]| signature.starts_with(head(bytes, signature.len()));
    if may_begin(TEXT_SIGNATURE) {
        parse_text(bytes)
    } else if may_begin(BINARY_SIGNATURE) {
        parse_binary(bytes).unwrap_or(Parsed::Incomplete)
    } else {
        Parsed::Absent
    }
}

fn parse_text(bytes: &[u8]) -> Parsed {
    let Some(end) = head(bytes, LONGEST_TEXT).windows(2).position(|pair| pair == b"\r\n") else {
        return if bytes.len() < LONGEST_TEXT { Parsed::Incomplete } else { Parsed::Absent };
    };
    let line = String::from_utf8_lossy(head(bytes, end));
    let source = match line.split(' ').collect::<Vec<_>>().as_slice() {
        [_, "TCP4" | "TCP6", address, _, port, _] => match (address.parse::<IpAddr>(), port.parse()) {
            (Ok(address), Ok(port)) => Some(SocketAddr::new(address.to_canonical(), port)),
            _ => return Parsed::Absent,
        },
        [_, "UNKNOWN", ..] => None,
        _ => return Parsed::Absent,
    };
    Parsed::Header { len: end + 2, source }
}

fn parse_binary(bytes: &[u8]) -> Option<Parsed> {
    let [command, family] = array(bytes, BINARY_SIGNATURE.len())?;
    if command >> 4 != 2 {
        return Some(Parsed::Absent);
    }
    let len = BINARY_START_LEN + usize::from(be16(bytes, BINARY_START_LEN - 2)?);
    let addresses = bytes.get(BINARY_START_LEN..len)?;
    let source = match (command, family) {
        (PROXY_COMMAND, TCP_OVER_IPV4) => array::<4>(addresses, 0).map(IpAddr::from).zip(be16(addresses, 8)),
        (PROXY_COMMAND, TCP_OVER_IPV6) => array::<16>(addresses, 0).map(IpAddr::from).zip(be16(addresses, 32)),
        _ => None,
    };
    Some(Parsed::Header { len, source: source.map(|(address, port)| SocketAddr::new(address.to_canonical(), port)) })
}

/// A header of version 1 or 2.
pub(crate) fn write(version: u8, source: SocketAddr, destination: SocketAddr) -> Vec<u8> {
    let wide = |address: SocketAddr| -> Ipv6Addr {
        match address.ip() {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        }
    };
    let (name, family, texts, octets) = if let (IpAddr::V4(from), IpAddr::V4(to)) = (source.ip(), destination.ip()) {
        ("TCP4", TCP_OVER_IPV4, format!("{from} {to}"), [from.octets(), to.octets()].concat())
    } else {
        let [from, to] = [source, destination].map(wide);
        ("TCP6", TCP_OVER_IPV6, format!("{from} {to}"), [from.octets(), to.octets()].concat())
    };
    if version == 1 {
        return format!("PROXY {name} {texts} {} {}\r\n", source.port(), destination.port()).into_bytes();
    }
    let addresses = [&octets[..], &source.port().to_be_bytes(), &destination.port().to_be_bytes()].concat();
    [BINARY_SIGNATURE, &[PROXY_COMMAND, family], &(addresses.len() as u16).to_be_bytes(), &addresses].concat()
}

#[test]
fn the_example_of_the_specification_is_read_in_any_pieces() {
    let header = b"PROXY TCP4 192.168.0.1 192.168.0.11 56324 443\r\nGET";
    assert!((0..47).all(|len| parse(&header[..len]) == Parsed::Incomplete));
    assert_eq!(parse(header), Parsed::Header { len: 47, source: "192.168.0.1:56324".parse().ok() });
    assert_eq!(parse(b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0"), Parsed::Header { len: 16, source: None });
    assert_eq!(parse(b"PROXY is a word\r\n"), Parsed::Absent);
}
