//! Each BASE rule fires on its fault, and not on the nearest thing that is legal.

use crate::kit::base::{
    AGENT, CONFIGURED, ENGINE, POLICY, RECONNECT, billable, booking, element, from_agent, from_engine, lifdata,
    message, notification, parameter, record, service, text, time, traffic_booking, traffic_service, value,
};
use crate::kit::base1::{self, FINAL, open_element, usage};
use crate::kit::{A, B, Trace, bytes, patched};
use crate::support::{Script, assert_all_rules_are_tested, check_rules, pick};

fn good() -> Vec<u8> {
    lifdata(&[record(&[text(1, "acme-1")])])
}

/// A message between two good ones, on a running link.
fn amid(t: &mut Trace, from: usize, message: &[u8]) {
    let other = |customer| lifdata(&[record(&[text(1, customer)])]);
    t.running_link().acked(A, &other("first-1")).acked(from, message).acked(A, &other("last-1")).disconnect();
}

fn with_values(t: &mut Trace, values: &[Vec<u8>]) {
    amid(t, A, &lifdata(&[record(values), record(values)]));
}

fn registering(t: &mut Trace, services: &[Vec<u8>]) {
    t.dial_engine().check_in(AGENT, 0).register(AGENT, services).disconnect();
}

fn with_parameter(t: &mut Trace, second: Vec<u8>) {
    registering(t, &[service(0x20, 1, "disk", &[parameter(2, 1, "user", 5, ""), second])]);
}

const VERSION_3: &[(&str, Script)] = &[
    ("framing", |t, bad| {
        _ = t.running_link().send(A, &bytes![pick(bad, &b"GET /"[..], b""), good()]).send(B, &[0xff]).disconnect();
    }),
    ("framing", |t, bad| {
        _ = t
            .running_link()
            .send(A, pick(bad, &b"\x03\x77 is no header, whatever its first byte"[..], b""))
            .acked(A, &good())
            .disconnect();
    }),
    ("header.type", |t, bad| amid(t, A, &patched(good(), 1, &[pick(bad, 0x30, 0x31)]))),
    ("header.state", |t, bad| _ = t.running_link().send(A, &message(0xff, pick(bad, 11, 10), AGENT, 0, &[])).close(A)),
    ("header.state", |t, bad| {
        _ = t
            .running_link()
            .acked(B, &from_engine(0x28, 9, &[]))
            .acked(A, &message(0x29, pick(bad, 16, 15), AGENT, 9, &[]))
            .disconnect();
    }),
    ("header.transaction-id", |t, bad| {
        _ = t
            .running_link()
            .acked(B, &from_engine(0x32, bad.into(), &[]))
            .acked(A, &from_agent(0x33, 0, &[]))
            .disconnect();
    }),
    ("value.nul", |t, bad| amid(t, A, &notification(AGENT, pick(bad, "hello\0", "hello")))),
    ("record.key-missing", |t, bad| {
        amid(t, A, &lifdata(&[element(POLICY, 1, (&time(0), &time(5)), &billable("acme-1")[bad.into()..])]));
    }),
    ("record.load-missing", |t, bad| {
        amid(t, A, &lifdata(&[element(POLICY, 1, (&time(0), &time(5)), &billable("acme-1")[..pick(bad, 1, 2)])]));
    }),
    ("ack.after-response", |t, bad| {
        let (ack, response) = (vec![0xff], from_engine(0x02, 0, &[]));
        t.dial_engine().send(A, &from_agent(0x01, 0, &[crate::kit::base::identification(0)]));
        t.send(B, pick(bad, &response, &ack))
            .wait(20)
            .send(B, pick(bad, &ack, &response))
            .send(A, &[0xff])
            .disconnect();
    }),
    ("check-in.policies", |t, bad| {
        t.running_link().order(AGENT, 0x28, 9, &[]).disconnect().wait(1000);
        t.dial_engine().check_in(AGENT, pick(bad, 0x0f, 0x07)).disconnect();
    }),
    ("header.peer-id", |t, bad| amid(t, A, &notification(pick(bad, ENGINE, AGENT), "hello"))),
    ("header.element-count", |t, bad| amid(t, A, &from_agent(pick(bad, 0x34, 0x31), 0, &[]))),
    ("element.length", |t, bad| amid(t, A, &lifdata(&[bytes![record(&[]), pick(bad, &[0][..], &[])]]))),
    ("element.length", |t, bad| amid(t, A, &patched(good(), 10, &[0, pick(bad, 2, 1)]))),
    ("element.data-type", |t, bad| with_values(t, &[value(9, pick(bad, 6, 2), &[0, 80])])),
    ("element.data-type", |t, bad| with_parameter(t, parameter(4, 2, "size", pick(bad, 10, 9), ""))),
    ("value.utf8", |t, bad| with_values(t, &[text(4, pick(bad, &b"K\xf6ln"[..], "Köln".as_bytes()))])),
    ("value.time", |t, bad| {
        with_values(t, &[value(8, 7, &patched(time(0), 0, &[0x20, pick(bad, 0x26, 0x28), 0x02, 0x29]))]);
    }),
    ("direction", |t, bad| {
        amid(t, B, &pick(bad, patched(good(), 4, &ENGINE.to_be_bytes()), notification(ENGINE, "hello")));
    }),
    ("fsm.not-checked-in", |t, bad| {
        t.dial_engine()
            .acked(A, &from_agent(0x01, 0, &[crate::kit::base::identification(0)]))
            .acked(B, &message(0x02, pick(bad, 3, 0), ENGINE, 0, &[]));
        t.acked(A, &notification(AGENT, "one")).acked(A, &notification(AGENT, "two")).disconnect();
    }),
    ("fsm.check-in-repeated", |t, bad| {
        t.dial_engine()
            .acked(A, &from_agent(0x01, 0, &[crate::kit::base::identification(0)]))
            .acked(B, &message(0x02, pick(bad, 0, 4), ENGINE, 0, &[]));
        t.check_in(AGENT, 0).disconnect();
    }),
    // The near miss is a message that crosses one of the other peer.
    ("fsm.send-before-ack", |t, bad| {
        let (second, sender) = pick(bad, (A, AGENT), (B, ENGINE));
        t.running_link()
            .send(A, &good())
            .send(second, &notification(sender, "hello"))
            .send(B, &[0xff])
            .send(1 - second, &[0xff])
            .disconnect();
    }),
    ("fsm.after-disconnect", |t, bad| {
        let (leaver, id) = pick(bad, (A, AGENT), (B, ENGINE));
        t.running_link().send(leaver, &message(0xff, 0, id, 0, &[])).send(A, &good()).wait(20_000).close(A);
    }),
    ("ack.missing", |t, bad| {
        _ = t.running_link().send(A, &good()).bare_ack(B).wait(pick(bad, 10_100, 9900)).bare_ack(B);
    }),
    // The near miss is an outage: the message never arrived.
    ("ack.missing", |t, bad| {
        t.running_link().bare_ack(B).send(A, &good());
        pick(bad, Trace::bare_ack as fn(_, _) -> _, Trace::retransmit)(t.wait(200), pick(bad, B, A))
            .wait(15_000)
            .reset(A);
    }),
    ("ack.missing", |t, bad| {
        _ = t.running_link().send(B, &from_engine(0x32, 0, &[])).bare_ack(A).wait(pick(bad, 10_100, 9900)).bare_ack(A);
    }),
    ("ack.slow", |t, bad| {
        _ = t.running_link().send(A, &good()).wait(pick(bad, 10_100, 9900)).send(B, &[0xff]).disconnect();
    }),
    // The near miss is a value's 0xFF at the start of a segment.
    ("ack.unexpected", |t, bad| {
        let message = lifdata(&[record(&[value(9, 2, &[0, 0xff])])]);
        t.running_link()
            .send(A, &message[..message.len() - 1])
            .send(A, pick(bad, &[0xff, 0xff], &[0xff]))
            .send(B, &[0xff])
            .disconnect();
    }),
    ("transaction.unanswered", |t, bad| {
        _ = t.running_link().acked(B, &from_engine(0x06, 0, &[])).wait(pick(bad, 10_100, 9900)).disconnect();
    }),
    ("transaction.orphan-response", |t, bad| {
        _ = t
            .running_link()
            .acked(B, &from_engine(0x28, 9, &[]))
            .acked(A, &from_agent(0x29, pick(bad, 8, 9), &[]))
            .disconnect();
    }),
    // An ID is unique within its category only.
    ("transaction.duplicate-id", |t, bad| {
        let second = pick(bad, from_engine(0x2a, 9, &[]), from_engine(0x10, 9, &[traffic_booking()]));
        t.dial_engine().check_in(AGENT, CONFIGURED).acked(B, &from_engine(0x28, 9, &[])).acked(B, &second).disconnect();
    }),
    ("transaction.duplicate-id", |t, bad| {
        t.running_link()
            .order(AGENT, pick(bad, 0x20, 0x22), 9, &[traffic_booking()])
            .order(AGENT, 0x20, POLICY, &[traffic_booking()])
            .disconnect();
    }),
    ("transaction.duplicate-id", |t, bad| {
        let second = record(&[text(1, "acme-2")]);
        t.running_link()
            .acked(A, &from_agent(0x31, 5, &[record(&[])]))
            .acked(A, &from_agent(0x31, pick(bad, 5, 6), &[second]))
            .disconnect();
    }),
    ("message.unfinished", |t, bad| {
        let message = good();
        let length = (message.len() - pick(bad, 0, 16)) as u32;
        t.running_link().send(A, &patched(message, 12, &length.to_be_bytes())).bare_ack(B).wait(3000).bare_ack(A);
    }),
    ("fsm.ignored-disconnect", |t, bad| {
        t.running_link()
            .send(B, &from_engine(0xff, 0, &[]))
            .bare_ack(A)
            .wait(pick(bad, 10_100, 9900))
            .send(A, &good())
            .close(A);
    }),
    ("check-in.cloned-id", |t, bad| {
        let second = pick(bad, AGENT, AGENT + 1);
        t.running_link().connect("192.0.2.11:40000", "192.0.2.1:5429").check_in(second, 0).configure(second);
        for round in 0..3 {
            for (link, agent) in [(0, AGENT), (1, second)] {
                t.wait(1000)
                    .on(link)
                    .acked(A, &message(0x31, 0, agent, round, &[record(&[text(1, format!("acme-{link}{round}"))])]));
            }
        }
    }),
    ("service.wrong-type", |t, bad| {
        _ = t.running_link().order(AGENT, pick(bad, 0x10, 0x20), 9, &[traffic_booking()]).disconnect();
    }),
    ("parameter.repeated", |t, bad| {
        amid(t, A, &lifdata(&[record(&[value(2, 4, &[1; 8]), pick(bad, value(2, 4, &[2; 8]), value(3, 3, &[0; 4]))])]));
    }),
    ("policy.mismatch", |t, bad| {
        let record = element(9, 1, (&time(0), &time(5)), &[text(1, pick(bad, "acme2", "acme1"))]);
        let users = service(0x20, 1, "disk", &[parameter(2, 1, "user", 5, "")]);
        t.dial_engine().check_in(AGENT, 0).register(AGENT, &[users]).order(
            AGENT,
            0x20,
            9,
            &[booking(1, &[text(1, "acme1")])],
        );
        t.order(AGENT, 0x26, 10, &[]).acked(A, &lifdata(&[record])).disconnect();
    }),
    ("policy.list", |t, bad| {
        let listed = pick(bad, vec![], vec![bytes![POLICY.to_be_bytes(), traffic_booking()]]);
        t.running_link().acked(B, &from_engine(0x06, 0, &[])).acked(A, &from_agent(0x07, 0, &listed)).disconnect();
    }),
    ("check-in.flags", |t, bad| _ = t.dial_engine().check_in(AGENT, pick(bad, 2, 3)).disconnect()),
    ("close.abrupt", |t, bad| _ = t.running_link().send(B, &pick(bad, Vec::new(), from_engine(0xff, 0, &[]))).close(B)),
    ("service.type", |t, bad| registering(t, &[service(pick(bad, 0x22, 0x18), 1, "disk", &[])])),
    ("service.duplicate-id", |t, bad| {
        registering(t, &[traffic_service(), service(0x10, pick(bad, 1, 2), "disk", &[])]);
    }),
    ("parameter.numbering", |t, bad| with_parameter(t, parameter(4, pick(bad, 3, 2), "size", 3, ""))),
    ("expression.syntax", |t, bad| with_parameter(t, parameter(4, 2, "size", 5, pick(bad, "[a-z", r"\[a\-z")))),
    ("load-type", |t, bad| with_parameter(t, parameter(0x10, 2, "size", 3, [9, pick(bad, 10, 9), 0x0b]))),
    ("service.unknown", |t, bad| {
        amid(t, A, &lifdata(&[element(POLICY, pick(bad, 2, 1), (&time(0), &time(0)), &billable("acme-1"))]));
    }),
    ("parameter.unknown", |t, bad| with_values(t, &[value(pick(bad, 11, 9), 2, &[0, 80])])),
    ("parameter.type", |t, bad| with_values(t, &[value(9, pick(bad, 8, 2), &[0, 80])])),
    ("parameter.domain", |t, bad| with_values(t, &[text(1, pick(bad, "acme-1x", "acme-12"))])),
    ("parameter.domain", |t, bad| with_values(t, &[value(6, 1, &[pick(bad, 5, 4)])])),
    // A booking's key may be an expression, and its load a placeholder of any type.
    ("parameter.key-missing", |t, bad| {
        _ = t
            .running_link()
            .order(AGENT, 0x20, 9, &[booking(1, &[text(pick(bad, 4, 1), "ACME.*"), value(2, 1, &[0])])])
            .disconnect();
    }),
    ("parameter.group", |t, bad| with_values(t, &[value(pick(bad, 10, 9), 2, &[0, 80])])),
    // The near miss is the ID of a later change.
    ("policy.unknown", |t, bad| {
        t.running_link()
            .order(AGENT, 0x24, 9, &[traffic_booking()])
            .acked(A, &lifdata(&[element(pick(bad, 8, 9), 1, (&time(0), &time(5)), &billable("acme-1"))]))
            .disconnect();
    }),
    ("policy.unknown", |t, bad| {
        t.running_link()
            .acked(B, &from_engine(0x22, 9, &[traffic_booking()]))
            .acked(A, &message(0x23, (!bad).into(), AGENT, 9, &[]))
            .acked(A, &good())
            .disconnect();
    }),
    // Policies outlive a connection, unless the Check-In says that there are none.
    ("policy.unknown", |t, bad| {
        _ = t
            .running_link()
            .disconnect()
            .dial_engine()
            .check_in(AGENT, pick(bad, 8, CONFIGURED))
            .acked(A, &good())
            .disconnect();
    }),
    ("policy.not-started", |t, bad| {
        let (stopped, data) = (from_agent(0x29, 9, &[]), good());
        let (first, second) = pick(bad, (&stopped, &data), (&data, &stopped));
        t.running_link().acked(B, &from_engine(0x28, 9, &[])).acked(A, first).acked(A, second).disconnect();
    }),
    // The near miss ends earlier on the clock, but in a zone further west.
    ("record.interval", |t, bad| {
        amid(
            t,
            A,
            &lifdata(&[element(POLICY, 1, (&time(5), &patched(time(0), 8, &[bad.into()])), &billable("acme-1"))]),
        );
    }),
];

fn in_flow(t: &mut Trace, from: usize, message: &[u8]) {
    t.running_flow().send(from, message).say(A, 0x22, 9, &[usage("user", 1)]).close_link();
}

fn lifdata_1(flags: u8, id: u16, elements: &[Vec<u8>]) -> Vec<u8> {
    base1::message(A, 0x22, flags, id, elements)
}

const VERSION_1: &[(&str, Script)] = &[
    ("framing", |t, bad| in_flow(t, A, pick(bad, &[0xff], &[]))),
    ("header.type", |t, bad| in_flow(t, B, &base1::message(B, pick(bad, 0x24, 0x25), FINAL, 0, &[vec![0; 9]]))),
    ("header.destination", |t, bad| {
        in_flow(t, A, &patched(lifdata_1(FINAL, 1, &[usage("user", 1)]), 4, &[bad.into()]));
    }),
    ("header.flags", |t, bad| in_flow(t, A, &lifdata_1(FINAL | pick(bad, 0x10, 0x02), 1, &[usage("user", 1)]))),
    ("header.state", |t, bad| in_flow(t, A, &lifdata_1(pick(bad, 3, 15), 1, &[usage("user", 1)]))),
    ("header.transaction-id", |t, bad| {
        in_flow(t, A, &lifdata_1(FINAL, pick(bad, 32_768, 32_767), &[usage("user", 1)]));
    }),
    ("header.element-count", |t, bad| {
        in_flow(t, A, &bytes![pick(bad, Vec::new(), lifdata_1(0, 1, &[usage("user", 1)])), lifdata_1(FINAL, 1, &[])]);
    }),
    ("element.length", |t, bad| {
        let request = pick(
            bad,
            patched(base1::message(A, 0x01, FINAL, 0, &[open_element(0)]), 26, &[8]),
            base1::message(A, 0x01, FINAL, 0, &[vec![2, 0, 3, 2, 0, 1, 1, 0]]),
        );
        t.open_link().send(A, &request).say(B, 0x02, 0, &[open_element(0)]).close_link();
    }),
    ("direction", |t, bad| {
        in_flow(t, pick(bad, B, A), &base1::message(pick(bad, B, A), 0x22, FINAL, 1, &[usage("user", 1)]));
    }),
    ("link.not-open", |t, bad| {
        t.dial_engine()
            .say(A, 0x26, 0, &[])
            .send(B, &pick(bad, Vec::new(), base1::message(B, 0x27, FINAL, 0, &[])))
            .open_flow()
            .close_link();
    }),
    // The near miss crosses the other peer's CLOSE.
    ("flow.not-open", |t, bad| {
        _ = t.running_flow().say(pick(bad, A, B), 0x03, 0, &[]).say(A, 0x22, 1, &[usage("user", 1)]).close_link();
    }),
    ("flow.open-mode", |t, bad| {
        _ = t
            .open_link()
            .say(A, 0x01, 0, &[open_element((!bad).into())])
            .say(B, 0x02, 0, &[open_element(1)])
            .close_link();
    }),
    ("fsm.after-disconnect", |t, bad| {
        _ = t.running_flow().say(pick(bad, A, B), 0x28, 0, &[]).say(A, 0x22, 1, &[usage("user", 1)]).close(A);
    }),
    ("close.abrupt", |t, bad| {
        _ = t.running_flow().send(B, &pick(bad, Vec::new(), base1::message(B, 0x28, FINAL, 0, &[]))).close(B);
    }),
    ("transaction.unanswered", |t, bad| {
        _ = t.running_flow().say(A, 0x23, 0, &[vec![0, 0, 0, 7]]).wait(pick(bad, 10_100, 9900)).close_link();
    }),
    ("transaction.orphan-response", |t, bad| {
        in_flow(t, B, &base1::message(B, 0x25, FINAL, 0, &[vec![0, 0, 0, 9, 0, 0, 0, bad.into(), 255]]));
    }),
    ("transaction.duplicate-id", |t, bad| {
        _ = t.running_flow().say(B, 0x18, 0x9000, &[]).say(B, 0x1e, pick(bad, 0x9000, 0x9001), &[]).close_link();
    }),
    ("parameter.domain", |t, bad| in_flow(t, A, &lifdata_1(FINAL, 1, &[usage(pick(bad, "root", "u"), 1)]))),
    ("policy.not-started", |t, bad| {
        let order = pick(bad, 0x20, 0x1e);
        t.running_flow()
            .say(B, order, 0x9000, &[])
            .say(A, order + 1, 0x9000, &[])
            .say(A, 0x22, 1, &[usage("user", 1)])
            .close_link();
    }),
];

/// It presupposes a link that broke, which is a violation itself.
const RECONNECT_RULE: &[(&str, Script)] = &[("check-in.reconnect", |t, bad| {
    t.running_link()
        .reset(A)
        .wait(1000)
        .dial_engine()
        .check_in(AGENT, CONFIGURED | pick(bad, 0, RECONNECT))
        .disconnect();
})];

#[test]
fn version_3_rules_fire_on_their_fault_alone() {
    check_rules("base", VERSION_3);
}

#[test]
fn version_1_rules_fire_on_their_fault_alone() {
    check_rules("base", VERSION_1);
}

#[test]
fn a_reconnect_must_own_up_to_the_broken_link() {
    for (is_bad, expected) in
        [(true, &["base.close.abrupt", "base.check-in.reconnect"][..]), (false, &["base.close.abrupt"])]
    {
        let mut trace = Trace::default();
        RECONNECT_RULE[0].1(&mut trace, is_bad);
        assert_eq!(crate::support::Analysis::of(trace.pcap()).rules(), expected);
    }
}

#[test]
fn every_rule_has_a_case() {
    assert_all_rules_are_tested("base", &[VERSION_3, VERSION_1, RECONNECT_RULE]);
}
