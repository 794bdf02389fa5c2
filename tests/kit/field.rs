//! Large captures in the shapes that the field has, for the benchmarks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::Write;

use super::base::{POLICY, element, message, text, value};
use super::load::host;
use super::samis::Samis;
use super::{A, B, Trace, bytes};

const SECOND: u64 = 1_000_000;
const KEEP_ALIVE: [u8; 8] = [2, 0x40, 0, 0, 0, 0, 0, 8];
const ENGINE: &str = "192.0.2.1:5429";

/// A BASE fleet. Each agent has a period of its own, and reports its customers in messages of one to eight records.
#[derive(Clone, Copy)]
pub struct Fleet {
    pub agents: u32,
    pub customers_each: u64,
    /// Each customer's records are up to a day behind, by a lag of their own.
    pub is_out_of_order: bool,
    /// The capture begins late and drops one packet in 500, and one report in 500 ends in a reset.
    pub is_troubled: bool,
}

fn time(micros: u64) -> Vec<u8> {
    let digits = jiff::Timestamp::from_second((micros / SECOND) as i64).unwrap().strftime("%Y%m%d%H%M%S").to_string();
    bytes![
        digits.as_bytes().chunks(2).map(|pair| (pair[0] - b'0') << 4 | (pair[1] - b'0')).collect::<Vec<_>>(),
        b"+\0\0"
    ]
}

impl Fleet {
    fn record(self, trace: &mut Trace, customer: u64, period: u64, end: u64) -> Vec<u8> {
        let end = end - if self.is_out_of_order { customer * 7919 % 86_400 * SECOND } else { 0 };
        let octets = trace.random.below(1_000_000) * period / SECOND;
        let values = [
            text(1, format!("acme-{customer}")),
            value(2, 4, &octets.to_be_bytes()),
            value(3, 3, &(8_000_000 + trace.random.below(9_000_000) as u32).to_be_bytes()),
            text(4, "Hamburg"),
        ];
        element(POLICY, 1, (&time(end - period), &time(end)), &values)
    }

    fn dial(trace: &mut Trace, agent: u32, flags: u8) -> usize {
        let port = 10_000 + trace.random.below(50_000);
        trace.connect(&format!("{}:{port}", host(agent)), ENGINE).check_in(agent + 1, flags).link
    }

    pub fn write(self, mut records: u64, out: &mut impl Write) {
        let mut trace = Trace::default();
        let mut links = Vec::new();
        let mut due = BinaryHeap::new();
        for agent in 0..self.agents {
            links.push(Self::dial(&mut trace, agent, 0));
            trace.configure(agent + 1);
            let period = (60 + trace.random.below(840)) * SECOND;
            due.push(Reverse((trace.micros + trace.random.below(period), agent, period, 0u16)));
            if self.is_troubled && agent % 2 == 0 {
                trace.packets.clear();
            } else {
                trace.spill(out);
            }
        }
        while let Some(Reverse((end, agent, period, mut id))) = due.pop().filter(|_| records > 0) {
            trace.micros = trace.micros.max(end);
            let first = u64::from(agent) * self.customers_each;
            let all: Vec<_> = (first..first + self.customers_each)
                .map(|customer| self.record(&mut trace, customer, period, end))
                .collect();
            let size = 1 + trace.random.below(8) as usize;
            trace.on(links[agent as usize]);
            for batch in all.chunks(size) {
                id = id.wrapping_add(1);
                trace.acked(A, &message(0x31, 0, agent + 1, id, batch));
            }
            if self.is_troubled {
                if trace.random.below(500) == 0 {
                    links[agent as usize] = Self::dial(trace.reset(B), agent, 0x0d);
                }
                let dropped = trace.random.below(500) as usize;
                if dropped < trace.packets.len() {
                    trace.packets.remove(dropped);
                }
            }
            trace.spill(out);
            records = records.saturating_sub(self.customers_each);
            due.push(Reverse((end + period, agent, period, id)));
        }
    }
}

/// CMTSs that read each of their flows several times, and send 100 records to a segment.
pub fn samis(records: u64, exporters: u32, readings: u64, out: &mut impl Write) {
    let (mut trace, samis) = (Trace::default(), Samis::read());
    let flows = records / u64::from(exporters) / readings / 100 * 100;
    (0..exporters).for_each(|exporter| samis.start(&mut trace, exporter));
    for first in (0..readings * flows).step_by(100) {
        // Between two readings, both sides keep their links alive.
        for _ in 0..if first % flows == 0 && first > 0 { 44 } else { 0 } {
            trace.wait(20_000);
            (0..exporters as usize).for_each(|link| _ = trace.on(link).send(A, &KEEP_ALIVE).send(B, &KEEP_ALIVE));
        }
        for exporter in 0..exporters {
            let data = |number: u64| {
                samis.data(
                    exporter as u8 % 20,
                    number,
                    exporter * flows as u32 + (number % flows) as u32,
                    number / flows,
                )
            };
            trace
                .on(exporter as usize)
                .send(B, &(first..first + 100).flat_map(data).collect::<Vec<_>>())
                .send(A, &samis.ack(first + 99));
        }
        trace.spill(out);
    }
}
