//! Large captures of healthy links, for the benchmarks.

use std::io::Write;

use super::crane::{self, CLIENT, SERVER, SYNC};
use super::{A, B, Trace, base};

pub const PEERS: u32 = 50;

pub fn host(index: u32) -> std::net::Ipv4Addr {
    (0x0a00_0001 + index).into()
}

/// Agents that send `messages` LIFDATA of one to three records in all, each acknowledged.
pub fn base(messages: u64, agents: u32, out: &mut impl Write) {
    let mut trace = Trace::default();
    for agent in 0..agents {
        trace.connect(&format!("{}:40000", host(agent)), "192.0.2.1:5429").check_in(agent + 1, 0).configure(agent + 1);
    }
    for round in 0..messages / u64::from(agents) {
        for agent in 0..agents {
            let records: Vec<_> =
                (0..=trace.random.below(3)).map(|_| base::usage(&mut trace.random, round / 100)).collect();
            trace.on(agent as usize).send(A, &base::message(0x31, 0, agent + 1, round as u16, &records));
        }
        (0..agents).for_each(|agent| _ = trace.on(agent as usize).send(B, &[0xff]));
        trace.spill(out);
    }
    (0..agents)
        .for_each(|agent| _ = trace.on(agent as usize).send(A, &base::message(0xff, 0, agent + 1, 0, &[])).close(A));
    trace.spill(out);
}

/// Clients that send `messages` DATA in all, one per packet, with an ACK for every ten.
pub fn crane(messages: u64, clients: u32, out: &mut impl Write) {
    let mut trace = Trace::default();
    for client in 0..clients {
        trace.dial_client(21, &format!("{}:7000", host(client))).fetch_names().start().agree();
    }
    for dsn in 0..(messages / u64::from(clients)) as u32 {
        for client in 0..clients as usize {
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
    (0..clients).for_each(|client| _ = trace.on(client as usize).stop().close(SERVER));
    trace.spill(out);
}

/// CMTSs that send `records` in all, one per packet, and read each flow ten times.
pub fn samis(records: u64, exporters: u32, out: &mut impl Write) {
    let (mut trace, samis, each) = (Trace::default(), super::samis::Samis::read(), records / u64::from(exporters));
    (0..exporters).for_each(|exporter| samis.start(&mut trace, exporter));
    for number in 0..each {
        for exporter in 0..exporters as usize {
            samis.send(trace.on(exporter), number, (number % (each / 10)) as u32, number / (each / 10));
        }
        trace.spill(out);
    }
}

/// A BASE link among 99 times as many packets of 200 other connections.
pub fn mostly_other(packets: u64, out: &mut impl Write) {
    let mut trace = Trace::default();
    trace.running_link();
    (0..200).for_each(|client| _ = trace.connect(&format!("{}:50000", host(client)), "192.0.2.80:443"));
    for round in 0..packets / 200 {
        let record = base::usage(&mut trace.random, round / 100);
        trace.on(0).acked(A, &base::message(0x31, 0, base::AGENT, round as u16, &[record]));
        for index in 0..99 {
            let (link, len) = (1 + trace.random.below(200) as usize, if index % 2 == 0 { 1400 } else { 100 });
            let payload = trace.random.bytes(len);
            trace.on(link).send(B, &payload).bare_ack(A);
        }
        trace.spill(out);
    }
}
