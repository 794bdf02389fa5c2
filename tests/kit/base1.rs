//! BASE version 1 messages, and the usual opening of a link.

use super::base::{string, text, value};
use super::{A, B, Trace, bytes};

pub const FINAL: u8 = 0x80;

pub fn message(from: usize, code: u8, flags: u8, id: u16, elements: &[Vec<u8>]) -> Vec<u8> {
    let (keys, body) = ([0x0002_0000u32, if code >= 0x23 { 0 } else { 0x0001_0000 }], elements.concat());
    let addresses = bytes![keys[1 - from].to_be_bytes(), [0, 0, 0, 1], keys[from].to_be_bytes(), [0, 0, 0, 1]];
    bytes![
        [1],
        addresses,
        [code, flags],
        id.to_be_bytes(),
        (elements.len() as u16).to_be_bytes(),
        (body.len() as u32).to_be_bytes(),
        body
    ]
}

pub fn open_element(mode: u8) -> Vec<u8> {
    vec![0, 3, 0x12, 0x34, mode]
}

pub fn traffic_service() -> Vec<u8> {
    let parameter = |group: u8, id: u8, name: &str, data_type: u8, domain: &str| {
        bytes![[group, 0, id], string(name), [data_type], string(domain)]
    };
    bytes![
        [0x12, 0, 1],
        string("IP traffic"),
        [0, 2],
        parameter(2, 1, "customer", 5, r"^u\a*"),
        parameter(0x10, 2, "octets", 3, r"\w0005\w0006")
    ]
}

pub fn element(values: &[Vec<u8>]) -> Vec<u8> {
    bytes![[0, 1], 825_757_200u32.to_be_bytes(), (values.len() as u16).to_be_bytes(), values.concat()]
}

pub fn usage(customer: &str, octets: u32) -> Vec<u8> {
    element(&[text(1, customer), value(2, 3, &octets.to_be_bytes())])
}

impl Trace {
    pub fn say(&mut self, from: usize, code: u8, id: u16, elements: &[Vec<u8>]) -> &mut Self {
        self.send(from, &message(from, code, FINAL, id, elements)).wait(1)
    }

    pub fn open_link(&mut self) -> &mut Self {
        self.dial_engine().say(A, 0x26, 0, &[]).say(B, 0x27, 0, &[])
    }

    pub fn open_flow(&mut self) -> &mut Self {
        self.say(A, 0x01, 0, &[open_element(0)]).say(B, 0x02, 0, &[open_element(0)])
    }

    /// A flow on which records may come, counted as `delta used traffic in octets`.
    pub fn running_flow(&mut self) -> &mut Self {
        self.open_link().open_flow().say(B, 0x04, 0x8000, &[]).say(A, 0x05, 0x8000, &[traffic_service()]);
        self.say(B, 0x12, 0x8001, &[element(&[text(1, ".*"), value(2, 2, &[0, 6])])]).say(A, 0x13, 0x8001, &[]);
        self.say(B, 0x18, 0x8002, &[]).say(A, 0x19, 0x8002, &[]).say(B, 0x1e, 0x8003, &[]).say(A, 0x1f, 0x8003, &[])
    }

    pub fn close_link(&mut self) -> &mut Self {
        self.say(B, 0x03, 0, &[]).say(A, 0x28, 0, &[]).close(A)
    }
}
