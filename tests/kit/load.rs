//! Large captures of healthy links, for the benchmarks.

use std::io::Write;

use super::crane::{
    CLIENT, SERVER, SYNC, {self},
};
use super::{A, B, Trace, base};

const PEERS: u32 = 50;

/// 50 agents that send `messages` LIFDATA of one to three records in all, each acknowledged.
pub fn base(messages: u64, out: &mut impl Write) {
    let mut trace = Trace::default();
    for agent in 0..PEERS {
        trace
            .connect(&format!("192.0.2.{}:40000", 100 + agent), "192.0.2.1:5429")
            .check_in(agent + 1, 0)
            .configure(agent + 1);
    }
    for round in 0..messages / u64::from(PEERS) {
        for agent in 0..PEERS {
            let records: Vec<_> =
                (0..=trace.random.below(3)).map(|_| base::usage(&mut trace.random, round / 100)).collect();
            trace.on(agent as usize).send(A, &base::message(0x31, 0, agent + 1, round as u16, &records));
        }
        (0..PEERS).for_each(|agent| _ = trace.on(agent as usize).send(B, &[0xff]));
        trace.spill(out);
    }
    (0..PEERS)
        .for_each(|agent| _ = trace.on(agent as usize).send(A, &base::message(0xff, 0, agent + 1, 0, &[])).close(A));
    trace.spill(out);
}

/// 50 clients that send `messages` DATA in all, one per packet, with an ACK for every ten.
pub fn crane(messages: u64, out: &mut impl Write) {
    let mut trace = Trace::default();
    for client in 0..PEERS {
        trace.dial_client(21, &format!("192.0.2.{}:7000", 100 + client)).fetch_names().start().agree();
    }
    for dsn in 0..(messages / u64::from(PEERS)) as u32 {
        for client in 0..PEERS as usize {
            let record = crane::usage(&mut trace.random);
            trace
                .on(client)
                .send(CLIENT, &crane::data(crane::TEMPLATE, 1, if dsn == 0 { SYNC } else { 0 }, dsn, &record));
            if dsn % 10 == 9 {
                trace.send(SERVER, &crane::ack(dsn));
            }
        }
        trace.spill(out);
    }
    (0..PEERS).for_each(|client| _ = trace.on(client as usize).stop().close(SERVER));
    trace.spill(out);
}
