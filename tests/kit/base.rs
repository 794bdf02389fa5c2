//! BASE version 3 messages, and the usual opening of a link.

use super::{A, B, Random, Trace, bytes};

pub const AGENT: u32 = 0x1a2b;
pub const ENGINE: u32 = 0xe001;
pub const POLICY: u16 = 101;
pub const RECONNECT: u8 = 1;
pub const CONFIGURED: u8 = 4 | 8;

pub fn message(code: u8, state: u8, peer: u32, id: u16, elements: &[Vec<u8>]) -> Vec<u8> {
    let body = elements.concat();
    bytes![
        [3, code, state, 0],
        peer.to_be_bytes(),
        id.to_be_bytes(),
        (elements.len() as u16).to_be_bytes(),
        (body.len() as u32).to_be_bytes(),
        body
    ]
}

pub fn from_agent(code: u8, id: u16, elements: &[Vec<u8>]) -> Vec<u8> {
    message(code, 0, AGENT, id, elements)
}

pub fn from_engine(code: u8, id: u16, elements: &[Vec<u8>]) -> Vec<u8> {
    message(code, 0, ENGINE, id, elements)
}

pub fn string(text: impl AsRef<[u8]>) -> Vec<u8> {
    bytes![(text.as_ref().len() as u16).to_be_bytes(), text.as_ref()]
}

pub fn value(id: u16, data_type: u8, bytes: &[u8]) -> Vec<u8> {
    bytes![id.to_be_bytes(), [data_type], bytes]
}

pub fn text(id: u16, text: impl AsRef<[u8]>) -> Vec<u8> {
    value(id, 5, &string(text))
}

/// So many minutes after 2026-03-02T09:00:00+01:00, within that day.
pub fn time(minutes: u64) -> Vec<u8> {
    let bcd = |n: u64| (n / 10 * 16 + n % 10) as u8;
    vec![0x20, 0x26, 0x03, 0x02, bcd((9 + minutes / 60) % 24), bcd(minutes % 60), 0, b'+', 0x01, 0]
}

pub fn identification(flags: u8) -> Vec<u8> {
    bytes![[flags, 0, 3, 1, 2], string("flow meter"), string("counts IP traffic per customer")]
}

pub fn parameter(group: u16, id: u16, name: &str, data_type: u8, domain: impl AsRef<[u8]>) -> Vec<u8> {
    bytes![group.to_be_bytes(), id.to_be_bytes(), string(name), [data_type], string(domain)]
}

pub fn service(message_type: u8, id: u16, name: &str, parameters: &[Vec<u8>]) -> Vec<u8> {
    bytes![[message_type], id.to_be_bytes(), string(name), [parameters.len() as u8], parameters.concat()]
}

/// Service 1, with a parameter of every data type.
pub fn traffic_service() -> Vec<u8> {
    let parameters = [
        parameter(0x02, 1, "customer", 5, r"[a-z]{2,12}\-\d+"),
        parameter(0x10, 2, "octets", 4, [1, 4, 0x0b]),
        parameter(0x10, 3, "peak rate", 3, r"\b03\b07\b09\b01"),
        parameter(0x04, 4, "site", 5, ".*"),
        parameter(0x20, 5, "zone", 8, ""),
        parameter(0x04, 6, "class", 1, "[1-4]"),
        parameter(0x04, 7, "credit", 9, ""),
        parameter(0x04, 8, "last login", 7, ""),
        parameter(0x04, 9, "port", 2, ""),
        parameter(0x01, 10, "interval", 2, r"\d+"),
    ];
    service(0x20, 1, "IP traffic", &parameters)
}

pub fn booking(service: u16, values: &[Vec<u8>]) -> Vec<u8> {
    bytes![service.to_be_bytes(), (values.len() as u16).to_be_bytes(), values.concat()]
}

pub fn traffic_booking() -> Vec<u8> {
    booking(1, &[text(1, ".*"), value(2, 4, &[0; 8]), value(10, 2, &300u16.to_be_bytes())])
}

pub fn element(policy: u16, service: u16, (begin, end): (&[u8], &[u8]), values: &[Vec<u8>]) -> Vec<u8> {
    bytes![
        policy.to_be_bytes(),
        service.to_be_bytes(),
        begin,
        end,
        (values.len() as u16).to_be_bytes(),
        values.concat()
    ]
}

/// A record of the traffic service. It gets a customer and octets behind `values`, unless those have them.
pub fn record(values: &[Vec<u8>]) -> Vec<u8> {
    let missing = billable("acme-1").into_iter().filter(|needed| values.iter().all(|value| value[..2] != needed[..2]));
    element(POLICY, 1, (&time(0), &time(5)), &values.iter().cloned().chain(missing).collect::<Vec<_>>())
}

/// A record with nine values, for the five minutes from `minute` on.
pub fn usage(random: &mut Random, minute: u64) -> Vec<u8> {
    let customer = format!(
        "{}-{}",
        ["acme", "globex", "initech", "umbrella"][random.below(4) as usize],
        1000 + random.below(9000)
    );
    let octets = random.below(900_000_000);
    let mean_rate = octets * 8 / 300;
    let values = [
        text(1, customer),
        value(2, 4, &octets.to_be_bytes()),
        value(3, 3, &((mean_rate + random.below(95_000_000) / 2) as u32).to_be_bytes()),
        text(
            4,
            ["Köln Mediapark", "Hamburg Hafencity", "Berlin Adlershof", "東京 Shinagawa"][random.below(4) as usize],
        ),
        value(5, 8, &60i16.to_be_bytes()),
        value(6, 1, &[1 + random.below(4) as u8]),
        value(7, 9, &(random.below(20_000) as i32 - 5000).to_be_bytes()),
        value(8, 7, &time(random.below(60))),
        value(9, 2, &[1, 187]),
    ];
    element(POLICY, 1, (&time(minute % 840), &time(minute % 840 + 5)), &values)
}

pub fn lifdata(records: &[Vec<u8>]) -> Vec<u8> {
    // The ID follows from the content, so that it changes with it.
    let id = records.concat().iter().fold(7u16, |id, byte| id.wrapping_mul(31).wrapping_add((*byte).into()));
    from_agent(0x31, id, records)
}

pub fn notification(peer: u32, notice: impl AsRef<[u8]>) -> Vec<u8> {
    message(0x34, 0, peer, 0, &[bytes![POLICY.to_be_bytes(), string(notice), string("")]])
}

impl Trace {
    pub fn dial_engine(&mut self) -> &mut Self {
        let from = format!("192.0.2.10:{}", 40_000 + self.random.below(20_000));
        self.connect(&from, "192.0.2.1:5429")
    }

    pub fn check_in(&mut self, agent: u32, flags: u8) -> &mut Self {
        self.acked(A, &message(0x01, 0, agent, 0, &[identification(flags)])).acked(B, &from_engine(0x02, 0, &[]))
    }

    /// A request of the engine, and the agent's empty answer.
    pub fn order(&mut self, agent: u32, code: u8, id: u16, elements: &[Vec<u8>]) -> &mut Self {
        self.acked(B, &from_engine(code, id, elements)).acked(A, &message(code + 1, 0, agent, id, &[]))
    }

    pub fn register(&mut self, agent: u32, services: &[Vec<u8>]) -> &mut Self {
        self.acked(B, &from_engine(0x04, 0, &[])).acked(A, &message(0x05, 0, agent, 0, services))
    }

    /// Registers the traffic service, books it and starts it.
    pub fn configure(&mut self, agent: u32) -> &mut Self {
        self.register(agent, &[traffic_service()]).order(agent, 0x20, POLICY, &[traffic_booking()]).order(
            agent,
            0x26,
            POLICY + 1,
            &[],
        )
    }

    /// A link on which records may flow.
    pub fn running_link(&mut self) -> &mut Self {
        self.dial_engine().check_in(AGENT, 0).configure(AGENT)
    }

    pub fn disconnect(&mut self) -> &mut Self {
        self.send(A, &from_agent(0xff, 0, &[])).close(A)
    }
}

/// The values of a record that has no more than it needs.
pub fn billable(customer: impl AsRef<[u8]>) -> Vec<Vec<u8>> {
    vec![text(1, customer), value(2, 4, &91_224u64.to_be_bytes())]
}
