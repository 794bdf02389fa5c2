//! The synthetic captures in `captures/`.

use super::base::{self, AGENT, CONFIGURED, RECONNECT, from_agent, from_engine};
use super::crane::{self, DUPLICATE, SERVER, SYNC};
use super::{A, B, Trace, base1};

type Script = fn() -> Trace;

pub const ALL: [(&str, Script); 5] = [
    ("base-healthy", healthy),
    ("base-late", late),
    ("base-lossy", lossy),
    ("base-v1", version_1),
    ("crane-failover", failover),
];

/// What the first `count` customers used in the second that ends at `round`.
fn records(trace: &mut Trace, round: u16, count: usize) -> Vec<Vec<u8>> {
    let customers = [
        ("acme-1041", "Köln Mediapark", 2_400_000),
        ("globex-2210", "東京 Shinagawa", 600_000),
        ("initech-3307", "Berlin Adlershof", 90_000),
    ];
    let second = |second: u16| super::patched(base::time(60), 6, &[(second / 10 * 16 + second % 10) as u8]);
    let record = |(class, (customer, site, usual)): (u8, (&str, &str, u64))| {
        let octets = usual + trace.random.below(usual / 2);
        let values = [
            base::text(1, customer),
            base::value(2, 4, &octets.to_be_bytes()),
            base::value(3, 3, &((8 * octets + trace.random.below(octets)) as u32).to_be_bytes()),
            base::text(4, site),
            base::value(5, 8, &60i16.to_be_bytes()),
            base::value(6, 1, &[class]),
            base::value(7, 9, &(5000 - 4000 * i32::from(class)).to_be_bytes()),
            base::value(8, 7, &base::time(7 * u64::from(class))),
            base::value(9, 2, &[1, 187]),
        ];
        base::element(base::POLICY, 1, (&second(round - 1), &second(round)), &values)
    };
    (1..).zip(customers).take(count).map(record).collect()
}

/// A link on which the agent reports every second.
fn running_link() -> Trace {
    let booking = base::booking(1, &[base::text(1, ".*"), base::value(2, 4, &[0; 8]), base::value(10, 2, &[0, 1])]);
    let mut trace = Trace::default();
    trace.dial_engine().check_in(AGENT, 0).register(AGENT, &[base::traffic_service()]);
    trace.order(AGENT, 0x20, base::POLICY, &[booking]).order(AGENT, 0x26, base::POLICY + 1, &[]);
    trace
}

fn report(trace: &mut Trace, round: u16, count: usize, extra_millis: u64) {
    let message = from_agent(0x31, round, &records(trace, round, count));
    trace.wait(1000).send(A, &message).wait(1 + extra_millis).send(B, &[0xff]).bare_ack(A);
}

pub fn healthy() -> Trace {
    let mut trace = running_link();
    (1..=6).for_each(|round| report(&mut trace, round, 2, u64::from(round % 2)));
    // A ping and records cross on the wire, which is legal.
    let crossing = from_agent(0x31, 7, &records(&mut trace, 7, 2));
    trace.wait(1000).send(B, &from_engine(0x32, 0, &[])).send(A, &crossing).wait(1).send(A, &[0xff]).send(B, &[0xff]);
    trace.acked(A, &from_agent(0x33, 0, &[]));
    (8..=12).for_each(|round| report(&mut trace, round, 2, u64::from(round % 3)));
    trace.order(AGENT, 0x28, 103, &[]).disconnect();
    trace
}

/// The engine slows down and stops answering. The agent reconnects but does not send the lost records again.
pub fn lossy() -> Trace {
    let mut trace = running_link();
    (1..).zip([0, 1, 0, 4, 35, 420]).for_each(|(round, delay)| report(&mut trace, round, 2, delay));
    let lost = from_agent(0x31, 7, &records(&mut trace, 7, 3));
    trace.wait(1000).send(A, &lost).wait(40).bare_ack(B).wait(15_000).reset(A);
    trace.wait(2000).dial_engine().check_in(AGENT, RECONNECT | CONFIGURED);
    (8..=10).for_each(|round| report(&mut trace, round, 2, 0));
    trace.disconnect();
    trace
}

pub fn late() -> Trace {
    let mut trace = lossy();
    trace.packets.drain(..22);
    trace
}

pub fn version_1() -> Trace {
    let mut trace = Trace::default();
    trace.running_flow().say(A, 0x23, 0, &[825_757_200u32.to_be_bytes().into()]);
    trace.say(B, 0x25, 0, &[super::bytes![825_757_201u32.to_be_bytes(), 825_757_200u32.to_be_bytes(), [255]]]);
    trace
        .wait(1000)
        .send(A, &base1::message(A, 0x22, 0, 1, &[base1::usage("user1", 91_224), base1::usage("user2", 5120)]));
    trace
        .say(A, 0x22, 1, &[base1::usage("user3", 77_000)])
        .wait(1000)
        .say(A, 0x22, 2, &[base1::usage("user1", 18_300)])
        .close_link();
    trace
}

/// The primary dies with four records unacknowledged. The standby gets them, marked as duplicates.
pub fn failover() -> Trace {
    let mut trace = Trace::default();
    for server in [21, 22] {
        trace.dial_client(server, "192.0.2.50:7000").fetch_names().start().agree().wait(200);
    }
    trace.on(0).deliver(SYNC, 1000..=1003).wait(250).send(SERVER, &crane::ack(1003));
    trace.wait(750).deliver(0, 1004..=1007).wait(250).send(SERVER, &crane::ack(1007));
    trace.wait(750).deliver(0, 1008..=1011).bare_ack(SERVER).wait(3000).reset(SERVER);
    trace
        .on(1)
        .wait(20)
        .deliver(SYNC | DUPLICATE, 1008..=1011)
        .deliver(0, 1012..=1015)
        .wait(250)
        .send(SERVER, &crane::ack(1015));
    trace.wait(500).stop().close(SERVER);
    trace
}
