//! CRANE messages in the layout of RFC 3423. The server dials, so it is side A.

use super::{A, B, Random, Trace, bytes};

pub const SERVER: usize = A;
pub const CLIENT: usize = B;
pub const SYNC: u8 = 1;
pub const DUPLICATE: u8 = 2;
pub const TEMPLATE: u16 = 256;
pub const STATUS_TEMPLATE: u16 = 999;

/// The type and name of each key of the usual template.
pub const KEYS: [(u16, &str); 9] = [
    (0x12, "ended"),
    (0x400e, "subscriber"),
    (0x10, "source"),
    (0x10, "destination"),
    (4, "port"),
    (2, "protocol"),
    (8, "octets"),
    (6, "packets"),
    (1, "roaming"),
];

pub fn message(id: u8, body: &[u8]) -> Vec<u8> {
    bytes![[1, id, 1, 0], (8 + body.len() as u32).to_be_bytes(), body]
}

pub fn padded(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut bytes = bytes.as_ref().to_vec();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// A template block, with extended keys if `is_named`.
pub fn template(id: u16, flags: u16, keys: &[(u16, &str)], is_named: bool) -> Vec<u8> {
    let key = |(number, (key_type, name)): (u32, &(u16, &str))| {
        let middle =
            if is_named { bytes![(name.len() as u16).to_be_bytes(), [0; 4], padded(name)] } else { vec![0; 2] };
        bytes![number.to_be_bytes(), key_type.to_be_bytes(), middle, [0; 4]]
    };
    let rest = bytes![padded("flows"), (1..).zip(keys).map(key).collect::<Vec<_>>().concat()];
    bytes![
        id.to_be_bytes(),
        (keys.len() as u16).to_be_bytes(),
        flags.to_be_bytes(),
        [0, 5],
        (12 + rest.len() as u32).to_be_bytes(),
        rest
    ]
}

/// TMPL DATA or FINAL TMPL DATA, for big-endian records.
pub fn templates(id: u8, config: u8, keys: &[(u16, &str)]) -> Vec<u8> {
    message(
        id,
        &bytes![[config, 1, 0, 2], template(TEMPLATE, 0, keys, false), template(STATUS_TEMPLATE, 1, &[(6, "")], false)],
    )
}

pub fn catalogue(request: u8, keys: &[(u16, &str)]) -> Vec<u8> {
    message(0x17, &bytes![[0, request, 0, 1], template(TEMPLATE, 0, keys, true)])
}

pub fn usage(random: &mut Random) -> Vec<u8> {
    let subscriber = format!("user{}@example.net", 100 + random.below(900));
    bytes![
        (1_772_441_700 + random.below(300) as u32).to_be_bytes(),
        (subscriber.len() as u32).to_be_bytes(),
        subscriber.as_bytes(),
        [198, 51, 100, random.next() as u8, 203, 0, 113, random.next() as u8, 1, 187, 6],
        random.below(40_000_000).to_be_bytes(),
        (random.below(30_000) as u32).to_be_bytes(),
        [u8::from(random.below(9) == 0)],
    ]
}

pub fn data(template: u16, config: u8, flags: u8, dsn: u32, record: &[u8]) -> Vec<u8> {
    message(0x20, &bytes![template.to_be_bytes(), [config, flags], dsn.to_be_bytes(), padded(record)])
}

/// The usual DATA. The same DSN always has the same record.
pub fn record(flags: u8, dsn: u32) -> Vec<u8> {
    data(TEMPLATE, 1, flags, dsn, &usage(&mut Random(dsn.into())))
}

pub fn ack(dsn: u32) -> Vec<u8> {
    message(0x21, &bytes![dsn.to_be_bytes(), [1, 0, 0, 0]])
}

impl Trace {
    /// Dials from 192.0.2.`server`, and says CONNECT.
    pub fn dial_client(&mut self, server: u8, client: &str) -> &mut Self {
        let from = format!("192.0.2.{server}:{}", 40_000 + self.random.below(20_000));
        self.connect(&from, client).send(SERVER, &message(0x05, &[192, 0, 2, server, 0x1b, 0x58, 0, 0]))
    }

    pub fn fetch_names(&mut self) -> &mut Self {
        self.send(SERVER, &message(0x16, &[0, 1, 0, 0])).wait(2).send(CLIENT, &catalogue(1, &KEYS))
    }

    pub fn start(&mut self) -> &mut Self {
        self.send(SERVER, &message(0x01, &[])).wait(1).send(CLIENT, &message(0x02, &1_772_400_000u32.to_be_bytes()))
    }

    pub fn agree(&mut self) -> &mut Self {
        self.send(CLIENT, &templates(0x10, 1, &KEYS)).wait(3).send(SERVER, &message(0x13, &[1, 0, 0, 0]))
    }

    /// A session on which records may flow.
    pub fn running_session(&mut self, server: u8) -> &mut Self {
        self.dial_client(server, "192.0.2.50:7000").start().agree()
    }

    /// `flags` go on every record, but for S.
    pub fn deliver(&mut self, flags: u8, dsns: std::ops::RangeInclusive<u32>) -> &mut Self {
        for dsn in dsns.clone() {
            self.send(CLIENT, &record(if dsn == *dsns.start() { flags } else { flags & !SYNC }, dsn));
        }
        self
    }

    pub fn stop(&mut self) -> &mut Self {
        self.send(SERVER, &message(0x03, &[])).wait(1).send(CLIENT, &message(0x04, &[]))
    }
}
