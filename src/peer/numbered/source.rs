//! The templates and the records of baseview's own exporter.

use super::signal::{Template, TemplateField, TemplateSet};
use crate::peer::usage::{now, octets};
use crate::peer::writer::Writer;

pub const USAGE: u16 = 256;
pub const EVERY_TYPE: u16 = 257;
pub const STATUS: u16 = 258;

/// The name of each usage field, with its type in CRANE and in IPDR/SP.
const USAGE_FIELDS: [(&str, u32, u32); 4] =
    [("subscriber", 0x400e, 0x28), ("ended", 0x12, 0x122), ("octets", 0x08, 0x24), ("packets", 0x06, 0x22)];
const OCTETS_PER_PACKET: u64 = 1200;

const TEXT: &[u8] = b"\0\0\0\x05K\xc3\xb6ln";
const IPV6: &[u8] = b"\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x01";
const FLOAT: &[u8] = &1.5f32.to_be_bytes();
const DOUBLE: &[u8] = &(-2.25f64).to_be_bytes();
const SECONDS: &[u8] = &1_800_000_000u32.to_be_bytes();
const MILLISECONDS: &[u8] = &1_800_000_000_123u64.to_be_bytes();
const MICROSECONDS: &[u8] = &1_800_000_000_123_456u64.to_be_bytes();

/// A value of each type of RFC 3423 section 4.6, but for the two times whose width implementations disagree on.
const CRANE_TYPES: &[(u32, &[u8])] = &[
    (0x01, &[1]),
    (0x02, &[0xfe]),
    (0x03, &[0xfe]),
    (0x04, &[0xfe; 2]),
    (0x05, &[0xfe; 2]),
    (0x06, &[0xfe; 4]),
    (0x07, &[0xfe; 4]),
    (0x08, &[0xfe; 8]),
    (0x09, &[0xfe; 8]),
    (0x0a, FLOAT),
    (0x0b, DOUBLE),
    (0x10, &[192, 0, 2, 1]),
    (0x11, IPV6),
    (0x12, SECONDS),
    (0x13, MILLISECONDS),
    (0x14, MICROSECONDS),
    (0x400c, b"\0\0\0\x02ab"),
    (0x400d, b"abc\0"),
    (0x400e, TEXT),
    (0x400f, b"\0\0\0\x04\0a\0b"),
    (0x4015, b"\0\0\0\x03\0\xff\0"),
];

/// A value of each type of IPDR/XDR 3.5.1 section 4.3.1.
const IPDR_TYPES: &[(u32, &[u8])] = &[
    (0x21, &[0xfe; 4]),
    (0x22, &[0xfe; 4]),
    (0x23, &[0xfe; 8]),
    (0x24, &[0xfe; 8]),
    (0x25, FLOAT),
    (0x26, DOUBLE),
    (0x27, b"\0\0\0\x03\0\xff\0"),
    (0x28, TEXT),
    (0x29, &[1]),
    (0x2a, &[0xfe]),
    (0x2b, &[0xfe]),
    (0x2c, &[0xfe; 2]),
    (0x2d, &[0xfe; 2]),
    (0x122, SECONDS),
    (0x224, MILLISECONDS),
    (0x623, MICROSECONDS),
    (0x322, &[192, 0, 2, 1]),
    (0x427, b"\0\0\0\x10\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x01"),
    (0x527, b"\0\0\0\x100123456789abcdef"),
    (0x723, b"\0\0\0\0\x5e\0\x53\x01"),
];

/// One boot of an exporter, at which each of `rate` subscribers has a record every second.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub is_ipdr: bool,
    pub identifier: u32,
    pub boot: u32,
    pub rate: u32,
    /// The number of the first record, and its time in seconds since 1970.
    pub first: u64,
    pub began: i64,
}

fn template(id: u16, name: &str, fields: impl Iterator<Item = (String, u32)>) -> Template {
    let field = |(id, (name, type_id))| TemplateField { id, type_id, name, is_enabled: true };
    let fields = (1..).zip(fields).map(field).collect();
    Template { id, name: name.to_owned(), schema: "urn:baseview:mock".to_owned(), is_status: id == STATUS, fields }
}

impl Source {
    pub fn new(is_ipdr: bool, identifier: u32, rate: u32) -> Self {
        Self { is_ipdr, identifier, boot: now() as u32, rate, first: 0, began: now() }
    }

    fn every_type(&self) -> &'static [(u32, &'static [u8])] {
        if self.is_ipdr { IPDR_TYPES } else { CRANE_TYPES }
    }

    pub fn templates(&self) -> TemplateSet {
        let usage = USAGE_FIELDS
            .iter()
            .map(|(name, crane, ipdr)| ((*name).to_owned(), if self.is_ipdr { *ipdr } else { *crane }));
        let mut templates = vec![template(USAGE, "Usage", usage)];
        if !self.is_ipdr {
            templates.push(template(STATUS, "Status", [("uptime".to_owned(), 0x06)].into_iter()));
        }
        TemplateSet { config: 1, templates }
    }

    /// A template with a field of every type.
    pub fn template_of_every_type(&self) -> Template {
        template(
            EVERY_TYPE,
            "EveryType",
            self.every_type().iter().map(|(type_id, _)| (format!("type{type_id:x}"), *type_id)),
        )
    }

    /// A new ID for each boot and each configuration.
    pub fn document(&self, config: u16) -> [u8; 16] {
        let parts = [self.boot, self.identifier, std::process::id(), config.into()];
        parts.into_iter().fold(0, |id, part| id << 32 | u128::from(part)).to_be_bytes()
    }

    /// The number after that of the last record that is due by now. They are spread evenly over each second.
    pub fn due(&self) -> u64 {
        let milliseconds = jiff::Timestamp::now().as_millisecond() - self.began * 1000;
        self.first + milliseconds.max(0) as u64 * u64::from(self.rate) / 1000
    }

    pub fn record(&self, template: u16, number: u64) -> Vec<u8> {
        let writer = Writer::default();
        match template {
            EVERY_TYPE => writer.each(self.every_type(), |writer, (_, value)| writer.bytes(value)).0,
            STATUS => writer.u32((now() as u32).saturating_sub(self.boot)).0,
            _ => {
                let index = number.saturating_sub(self.first);
                let rate = u64::from(self.rate.max(1));
                let subscriber = format!("user{}@site{}.example.net", index % rate, self.identifier % 0x1_0000);
                let ended = self.began + (index / rate) as i64;
                let octets = octets(&subscriber, ended);
                writer.string(subscriber).u32(ended as u32).u64(octets).u32((octets / OCTETS_PER_PACKET) as u32).0
            }
        }
    }
}
