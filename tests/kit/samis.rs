//! Any number of SAMIS records, made by changing the first one of the sample.

use std::ops::Range;

use baseview::capture::Capture;
use baseview::dissect::{Analyzer, Event, Field, Options};

use super::{A, B, Trace, patched};

#[derive(Default)]
pub struct Samis {
    /// Up to `SESSION_START`, each with its sender.
    opening: Vec<(usize, Vec<u8>)>,
    data: Vec<u8>,
    fields: Vec<Field>,
    ack: Vec<u8>,
}

fn find(fields: &[Field], name: &str) -> Option<Range<usize>> {
    fields.iter().find_map(|field| {
        if field.name.ends_with(name) { Some(field.range.clone()) } else { find(&field.children, name) }
    })
}

impl Samis {
    pub fn read() -> Self {
        let (mut samis, mut analyzer) = (Self::default(), Analyzer::new(Options::default()));
        let mut keep = |event: Event<'_>| {
            let Event::Message(message) = event else { return };
            match (message.type_name(), samis.data.is_empty()) {
                ("DATA", true) => (samis.data, samis.fields) = (message.bytes().to_vec(), message.fields()),
                ("DATA_ACK", _) => samis.ack = message.bytes().to_vec(),
                (_, true) => {
                    samis.opening.push((if message.sender() == "collector" { A } else { B }, message.bytes().to_vec()));
                }
                _ => {}
            }
        };
        let capture = Capture::open([concat!(env!("CARGO_MANIFEST_DIR"), "/captures/ipdr-samis.pcap")]).unwrap();
        capture.read(|event| analyzer.feed(event, &mut keep));
        samis
    }

    pub fn start(&self, trace: &mut Trace, exporter: u32) {
        trace.connect("192.0.2.1:40000", &format!("{}:4737", super::load::host(exporter)));
        self.opening.iter().for_each(|(from, message)| _ = trace.send(*from, message));
    }

    /// Stops the session, and starts it again with another document whose first record has this number.
    pub fn next_document(&self, trace: &mut Trace, document: u64, number: u64, dropped: u64) {
        let start = patched(self.opening.last().unwrap().1.clone(), 20, &dropped.to_be_bytes());
        trace.send(B, &[2, 0x09, start[2], 0, 0, 0, 0, 14, 0, 0, 0, 0, 0, 0]);
        trace.send(B, &patched(patched(start, 12, &number.to_be_bytes()), 45, &document.to_be_bytes()));
    }

    /// Sends the record with this number, and an ACK for every fiftieth. Its flow is read for the `reading`th time.
    pub fn send(&self, trace: &mut Trace, number: u64, flow: u32, reading: u64) {
        self.send_as(trace, 0, number, flow, reading);
    }

    /// The same from the CMTS whose host name begins with the `cmts`th letter.
    pub fn send_as(&self, trace: &mut Trace, cmts: u8, number: u64, flow: u32, reading: u64) {
        trace.send(B, &self.data(cmts, number, flow, reading));
        if number % 50 == 49 {
            trace.send(A, &self.ack(number));
        }
    }

    pub fn ack(&self, number: u64) -> Vec<u8> {
        patched(self.ack.clone(), 10, &number.to_be_bytes())
    }

    pub fn data(&self, cmts: u8, number: u64, flow: u32, reading: u64) -> Vec<u8> {
        let mut data = patched(self.data.clone(), 13, &number.to_be_bytes());
        data[find(&self.fields, "CmtsHostName").unwrap().start + 4] += cmts;
        let mut change = |name: &str, change: &dyn Fn(u64) -> u64| {
            let bytes = &mut data[find(&self.fields, name).unwrap()];
            let value = change(bytes.iter().fold(0, |value, byte| value << 8 | u64::from(*byte)));
            bytes.copy_from_slice(&value.to_be_bytes()[8 - bytes.len()..]);
        };
        change("ServiceIdentifier", &|_| flow.into());
        change("CmMacAddr", &|_| 0x0200_0000_0000 + u64::from(flow / 2));
        change("ServiceOctetsPassed", &|octets| octets + reading * 1000);
        change("CmtsSysUpTime", &|hundredths| hundredths + reading * 90_000);
        change("RecCreationTime", &|milliseconds| milliseconds + reading * 900_000);
        data
    }
}
