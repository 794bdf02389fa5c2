//! Input that is made to exhaust the analyzer, in any size.

use std::io::Write;
use std::net::SocketAddrV4;

use super::crane::{self, CLIENT, SYNC};
use super::{A, B, Trace, base, patched, tcp};

pub struct Attack {
    pub name: &'static str,
    /// What `check` must say of it at full size.
    pub sign: &'static str,
    pub write: fn(u32, &mut dyn Write),
}

const AGENT: &str = "192.0.2.10:40000";
const ENGINE: &str = "192.0.2.1:5429";

fn repeat(mut trace: Trace, times: u32, mut out: &mut dyn Write, mut step: impl FnMut(&mut Trace, u32)) {
    for index in 0..times {
        step(&mut trace, index);
        if index % 1024 == 0 {
            trace.spill(&mut out);
        }
    }
    trace.spill(&mut out);
}

fn started(open: impl FnOnce(&mut Trace) -> &mut Trace) -> Trace {
    let mut trace = Trace::default();
    open(&mut trace);
    trace
}

/// A checked-in link, and the agent's next sequence and ACK numbers.
fn checked_in() -> (Trace, (u32, u32)) {
    let trace = started(|trace| trace.connect_at(AGENT, ENGINE, [0, 0]).check_in(base::AGENT, base::CONFIGURED));
    let sent = 1 + base::from_agent(1, 0, &[base::identification(0)]).len() as u32 + 1;
    (trace, (sent, 1 + 1 + 16))
}

fn from_agent(trace: &mut Trace, numbers: (u32, u32), payload: &[u8]) {
    trace.push(&tcp(AGENT.parse().unwrap(), ENGINE.parse().unwrap(), numbers, 0x18, payload));
}

fn records(trace: &mut Trace) -> Vec<u8> {
    base::lifdata(&[base::usage(&mut trace.random, 0)])
}

/// A link whose agent has registered a STRING parameter for each domain, 250 to a service.
fn with_domains(domains: &[String]) -> Trace {
    let service = |(domains, id): (&[String], u16)| {
        let parameters = domains.iter().zip(1..).map(|(domain, id)| base::parameter(4, id, "text", 5, domain));
        base::service(0x20, id, "texts", &parameters.collect::<Vec<_>>())
    };
    let services: Vec<_> = domains.chunks(250).zip(1..).map(service).collect();
    started(|trace| trace.dial_engine().check_in(base::AGENT, base::CONFIGURED).register(base::AGENT, &services))
}

/// A file other than a capture: an opening, and then one piece again and again.
pub struct HostileFile {
    pub name: &'static str,
    /// The command and the option that read it.
    pub reader: [&'static str; 2],
    /// What the command must say of it, if it has 20 MB.
    pub sign: &'static str,
    opening: &'static str,
    piece: &'static str,
}

impl HostileFile {
    pub fn content(&self, bytes: usize) -> String {
        self.opening.to_owned() + &self.piece.repeat(bytes / self.piece.len())
    }
}

const RECONCILE: [&str; 2] = ["reconcile", "--with"];

pub const FILES: &[HostileFile] = &[
    HostileFile {
        name: "a quote that is never closed",
        reader: RECONCILE,
        sign: "line 2 does not end",
        opening: "customer,octets\n\"",
        piece: "acme,1\n",
    },
    HostileFile {
        name: "equal rows",
        reader: RECONCILE,
        sign: "cannot be told apart",
        opening: "customer,octets\n",
        piece: "a-customer-whose-name-takes-some-room-in-the-file,1\n",
    },
    HostileFile {
        name: "a JSON text that never ends",
        reader: RECONCILE,
        sign: "object 1 is no valid JSON",
        opening: "[{\"customer\": \"",
        piece: "acme",
    },
    HostileFile {
        name: "an XML element that never ends",
        reader: RECONCILE,
        sign: "ends within this record",
        opening: "<IPDRDoc><IPDR><customer>",
        piece: "acme",
    },
    HostileFile {
        name: "a key log of one line",
        reader: ["check", "--keylog"],
        sign: "Ledger",
        opening: "CLIENT_RANDOM ",
        piece: "0123",
    },
];

/// Many connections, each of which stops within the header that it begins with.
fn unfinished_openings(header: &[u8], size: u32, out: &mut dyn Write) {
    let opening = [header, &[0; 1400]].concat();
    repeat(Trace::default(), size / 10, out, |trace, index| {
        _ = trace.connect(&format!("{}:40000", super::load::host(index)), ENGINE).send(A, &opening);
    });
}

pub const ALL: &[Attack] = &[
    Attack {
        name: "unfinished TLS records",
        sign: "TLS",
        write: |size, out| {
            unfinished_openings(b"\x16\x03\x01\x3f\xff\x01\x00\x3f\xfb\x03\x03", size, out);
        },
    },
    Attack {
        name: "customers, each seen once",
        sign: "were acknowledged",
        write: |size, mut out| {
            let fleet = super::field::Fleet {
                agents: size.div_ceil(1000),
                customers_each: 1000,
                is_out_of_order: false,
                is_troubled: false,
            };
            fleet.write(size.into(), &mut out);
        },
    },
    Attack {
        name: "unfinished PROXY headers",
        sign: "no BASE or CRANE was found",
        write: |size, out| {
            unfinished_openings(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff", size, out);
        },
    },
    Attack {
        name: "relays that pass nothing on",
        sign: "relay.legs",
        write: |size, out| {
            let check_in = base::from_agent(1, 0, &[base::identification(0)]);
            repeat(Trace::default(), size / 100, out, |trace, index| {
                let (agent, relay) = (super::load::host(2 * index), super::load::host(2 * index + 1));
                let outer = trace.connect(&format!("{agent}:40000"), &format!("{relay}:5429")).send(A, &check_in).link;
                trace.connect(&format!("{relay}:50000"), ENGINE).send(A, &check_in);
                trace.on(outer).send(A, &base::notification(base::AGENT, "x".repeat(5000)));
            });
        },
    },
    Attack {
        name: "flows, each read once",
        sign: "were acknowledged",
        write: |size, out| {
            let (mut trace, samis) = (Trace::default(), super::samis::Samis::read());
            samis.start(&mut trace, 0);
            repeat(trace, size, out, |trace, index| samis.send(trace, index.into(), index, 0));
        },
    },
    Attack {
        name: "stalls of the engine",
        sign: "acknowledging",
        write: |size, out| {
            repeat(started(Trace::running_link), size, out, |trace, _| {
                let message = records(trace);
                trace.send(A, &message).bare_ack(B).wait(11_000).send(B, &[0xff]).wait(600_000);
            });
        },
    },
    Attack {
        name: "agents that register, one per 20 items",
        sign: "connections",
        write: |size, out| {
            repeat(Trace::default(), size / 20, out, |trace, agent| {
                let address = format!("{}:40000", super::load::host(agent));
                trace.connect(&address, ENGINE).check_in(agent + 1, 0).configure(agent + 1).reset(A);
            });
        },
    },
    Attack {
        name: "parameters, 1,000 to an agent",
        sign: "limit.definitions",
        write: |size, out| {
            repeat(Trace::default(), size / 1000 + 1, out, |trace, agent| {
                let parameters: Vec<_> = (1..=250).map(|id| base::parameter(4, id, "p", 1, "")).collect();
                let services = [1, 2, 3, 4].map(|id| base::service(0x20, id, &format!("service {agent}"), &parameters));
                trace.dial_engine().check_in(agent + 1, base::CONFIGURED).register(agent + 1, &services).reset(A);
            });
        },
    },
    Attack {
        name: "records whose times run backwards",
        sign: "would go unnoticed",
        write: |size, out| {
            repeat(started(Trace::running_link), size / 100, out, |trace, index| {
                let (begin, end) = (base::time(800 - u64::from(index % 800)), base::time(801));
                let record = |number: u32| {
                    let octets = base::value(2, 4, &u64::from(100 * index + number).to_be_bytes());
                    base::element(base::POLICY, 1, (&begin, &end), &[octets])
                };
                trace.acked(A, &base::lifdata(&(0..100).map(record).collect::<Vec<_>>()));
            });
        },
    },
    Attack {
        name: "copies of one connection",
        sign: "limit.copies",
        write: |size, out| {
            let (numbers, message) = ((0x5000_0000, 0x6000_0000), base::from_agent(1, 0, &[base::identification(0)]));
            let copy = |trace: &mut Trace, index: u32| {
                let agent = SocketAddrV4::new(super::load::host(index), 40_000);
                trace.push(&tcp(agent, ENGINE.parse().unwrap(), numbers, 0x18, &message));
            };
            repeat(Trace::default(), size, out, copy);
        },
    },
    Attack {
        name: "headers that claim 4 GB",
        sign: "limit.message-size",
        write: |size, out| {
            repeat(started(Trace::running_link), size, out, |trace, _| {
                _ = trace.send(A, &patched(base::lifdata(&[vec![]]), 12, &[0xff; 4]));
            });
        },
    },
    Attack {
        name: "half-open connections",
        sign: "limit.connections",
        write: |size, out| {
            repeat(Trace::default(), size, out, |trace, index| {
                trace.push(&tcp(
                    SocketAddrV4::new((0x0a00_0000 + index).into(), 40_000),
                    ENGINE.parse().unwrap(),
                    (index, 0),
                    0x02,
                    &[],
                ));
            });
        },
    },
    Attack {
        name: "one-byte segments in reverse order",
        sign: "limit.out-of-order",
        write: |size, out| {
            let (trace, (seq, ack)) = checked_in();
            repeat(trace, size, out, |trace, index| from_agent(trace, (seq + size - 1 - index, ack), &[3]));
        },
    },
    Attack {
        name: "a hole that never fills",
        sign: "limit.out-of-order",
        write: |size, out| {
            let (trace, (seq, ack)) = checked_in();
            let message = base::notification(base::AGENT, "is anybody there?");
            repeat(trace, size, out, |trace, index| {
                from_agent(trace, (seq + (index + 1) * message.len() as u32, ack), &message);
            });
        },
    },
    Attack {
        name: "unacknowledged BASE records",
        sign: "limit.waiting",
        write: |size, out| {
            repeat(started(Trace::running_link), size, out, |trace, _| {
                let message = records(trace);
                trace.send(A, &message);
            });
        },
    },
    Attack {
        name: "unacknowledged CRANE records",
        sign: "limit.waiting",
        write: |size, out| {
            repeat(started(|trace| trace.running_session(21)), size, out, |trace, dsn| {
                _ = trace.send(CLIENT, &crane::record(if dsn == 0 { SYNC } else { 0 }, dsn));
            });
        },
    },
    Attack {
        name: "one message with 2 values per item",
        sign: "acknowledged",
        write: |size, out| {
            let record = base::record(&vec![base::value(6, 1, &[1]); 2000]);
            let mut trace = started(Trace::running_link);
            trace.acked(A, &base::lifdata(&vec![record; size as usize / 1000]));
            repeat(trace, 0, out, |_, _| {});
        },
    },
    Attack {
        name: "bytes of costly negated domains",
        sign: "limit.expression",
        write: |size, out| {
            let even_bytes = (0..=255).step_by(2).map(|byte| format!(r"\b{byte:02x}")).collect::<Vec<_>>().join("|");
            let domain = |count| format!(r"!(([\b00-\bff]?){{{count},{count}}}({even_bytes}))");
            repeat(with_domains(&(1200..1200 + size / 670).map(domain).collect::<Vec<_>>()), 0, out, |_, _| {});
        },
    },
    Attack {
        name: "bytes of values for a costly domain",
        sign: "limit.expression",
        write: |size, out| {
            repeat(with_domains(&["[ab]*a[ab]{9000,9000}".to_owned()]), size.div_ceil(50_000), out, |trace, _| {
                let value: Vec<_> = (0..50_000).map(|_| b'a' + trace.random.below(2) as u8).collect();
                trace.acked(A, &base::lifdata(&[base::record(&[base::text(1, value)])]));
            });
        },
    },
    Attack {
        name: "violations",
        sign: "more, up to frame",
        write: |size, out| {
            repeat(started(Trace::running_link), size, out, |trace, _| {
                _ = trace.acked(B, &base::from_engine(0x77, 0, &[]));
            });
        },
    },
    Attack {
        name: "a gzip bomb of 1 kB per item",
        sign: "no BASE or CRANE",
        write: |size, out| {
            let member = |bytes: &[u8]| {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
                encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
            };
            let (header, zeros) = (member(&super::pcap(1, &[])), member(&vec![0; 1_000_000]));
            out.write_all(&[header, zeros.repeat(size as usize / 1000)].concat()).unwrap();
        },
    },
    Attack {
        name: "time running backwards",
        sign: "capture.clock",
        write: |size, out| {
            repeat(started(Trace::running_link), size, out, |trace, _| {
                let message = records(trace);
                trace.micros -= 2_000_000;
                trace.acked(A, &message);
            });
        },
    },
];
