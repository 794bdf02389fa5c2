//! Each CRANE rule fires on its fault, and not on the nearest thing that is legal.

use crate::kit::crane::{
    CLIENT, DUPLICATE, KEYS, SERVER, STATUS_TEMPLATE, SYNC, TEMPLATE, ack, catalogue, data, message, record, templates,
    usage,
};
use crate::kit::{Random, Trace, bytes, patched};
use crate::support::{Script, assert_all_rules_are_tested, check_rules, pick};

/// A session that has delivered records 1 to 3.
fn flowing(t: &mut Trace) -> &mut Trace {
    t.running_session(21).deliver(SYNC, 1..=3).send(SERVER, &ack(3))
}

fn connected(t: &mut Trace) -> &mut Trace {
    t.dial_client(21, "192.0.2.50:7000")
}

fn amid(t: &mut Trace, from: usize, message: &[u8]) {
    flowing(t).send(from, message).deliver(0, 4..=5).send(SERVER, &ack(5)).stop().close(SERVER);
}

/// Record 4 is this one.
fn fourth(t: &mut Trace, template: u16, config: u8, bytes: &[u8]) {
    flowing(t)
        .send(CLIENT, &data(template, config, 0, 4, bytes))
        .deliver(0, 5..=6)
        .send(SERVER, &ack(6))
        .stop()
        .close(SERVER);
}

fn flow() -> Vec<u8> {
    usage(&mut Random(1))
}

fn naming(t: &mut Trace, answer: &[u8]) {
    connected(t).send(SERVER, &message(0x16, &[0, 1, 0, 0])).send(CLIENT, answer).close(SERVER);
}

fn error(padding: &[u8]) -> Vec<u8> {
    message(0x23, &bytes![[0x69, 0, 0, 0, 0, 0, 0, 5], b"oops!", padding])
}

const CASES: &[(&str, Script)] = &[
    ("ack.config-id", |t, bad| {
        _ = flowing(t).deliver(0, 4..=4).send(SERVER, &patched(ack(4), 12, &[pick(bad, 9, 1)])).stop().close(SERVER);
    }),
    ("template.config-reused", |t, bad| {
        let config = pick(bad, 1, 2);
        flowing(t)
            .send(CLIENT, &templates(0x10, config, &KEYS[1..]))
            .send(SERVER, &message(0x13, &[config, 0, 0, 0]))
            .stop()
            .close(SERVER);
    }),
    ("template.duplicate-id", |t, bad| {
        let blocks = [TEMPLATE, pick(bad, TEMPLATE, 7)].map(|id| crate::kit::crane::template(id, 0, &KEYS, false));
        connected(t).start().send(CLIENT, &message(0x10, &bytes![[1, 1, 0, 2], blocks.concat()]));
        t.send(SERVER, &message(0x13, &[1, 0, 0, 0])).stop().close(SERVER);
    }),
    ("framing", |t, bad| amid(t, CLIENT, pick(bad, &[1, 0x20, 1, 0, 0, 0, 0, 7], &[]))),
    ("header.type", |t, bad| amid(t, SERVER, &patched(ack(3), 1, &[pick(bad, 0x24, 0x22)]))),
    ("direction", |t, bad| amid(t, CLIENT, &pick(bad, ack(3), error(&[0; 3])))),
    // The near miss is a text without its padding.
    ("body.length", |t, bad| amid(t, CLIENT, &patched(error(&[]), 15, &[pick(bad, 9, 5)]))),
    ("text.padding", |t, bad| amid(t, CLIENT, &error(&[0, bad.into(), 0]))),
    ("name.empty", |t, bad| naming(t, &catalogue(1, &[(6, pick(bad, "", "a"))]))),
    ("name.duplicate", |t, bad| naming(t, &catalogue(1, &[(6, "octets"), (6, pick(bad, "octets", "Octets"))]))),
    ("connect.not-first", |t, bad| {
        t.connect("192.0.2.21:40000", "192.0.2.50:7000")
            .send(SERVER, &pick(bad, Vec::new(), message(0x05, &[0; 8])))
            .start()
            .agree();
    }),
    // START NEGOTIATE also calls for templates.
    ("flow.not-started", |t, bad| {
        _ = connected(t).send(SERVER, &pick(bad, Vec::new(), message(0x18, &[]))).agree().close(SERVER);
    }),
    ("flow.after-stop", |t, bad| {
        let (first, second) = pick(bad, (message(0x04, &[]), record(0, 4)), (record(0, 4), message(0x04, &[])));
        flowing(t)
            .send(SERVER, &message(0x03, &[]))
            .send(CLIENT, &first)
            .send(CLIENT, &second)
            .send(SERVER, &ack(4))
            .close(SERVER);
    }),
    ("template.not-sent", |t, bad| _ = connected(t).start().wait(pick(bad, 61_000, 59_000)).close(SERVER)),
    // Records may go on under the old configuration.
    ("template.not-acknowledged", |t, bad| {
        flowing(t).send(CLIENT, &templates(0x10, 2, &KEYS));
        (4..=5).for_each(|dsn| _ = t.send(CLIENT, &data(TEMPLATE, pick(bad, 2, 1), 0, dsn, &flow())));
    }),
    ("template.unknown", |t, bad| fourth(t, TEMPLATE + u16::from(bad), 1, &flow())),
    ("template.config-id", |t, bad| fourth(t, TEMPLATE, pick(bad, 2, 1), &flow())),
    ("template.ack-config", |t, bad| {
        flowing(t).send(CLIENT, &templates(0x10, 2, &KEYS)).send(SERVER, &message(0x13, &[pick(bad, 1, 2), 0, 0, 0]));
        t.send(CLIENT, &data(TEMPLATE, 2, 0, 4, &flow())).send(SERVER, &ack(4)).wait(61_000).close(SERVER);
    }),
    ("template.changes-after-final", |t, bad| {
        _ = flowing(t)
            .send(CLIENT, &templates(pick(bad, 0x12, 0x10), 2, &KEYS))
            .send(SERVER, &message(0x11, &[2, 0, 0, 0]));
    }),
    ("template.key-type", |t, bad| {
        _ = connected(t).start().send(CLIENT, &templates(0x10, 1, &[(pick(bad, 0x4016, 0x4017), "")]));
    }),
    ("data.status-template", |t, bad| {
        fourth(t, pick(bad, STATUS_TEMPLATE, TEMPLATE), 1, &pick(bad, vec![0; 4], flow()));
    }),
    ("record.length", |t, bad| fourth(t, TEMPLATE, 1, &bytes![flow(), pick(bad, &[0; 4][..], &[])])),
    ("record.value", |t, bad| fourth(t, TEMPLATE, 1, &patched(flow(), flow().len() - 1, &[pick(bad, 2, 1)]))),
    ("dsn.sync-missing", |t, bad| _ = t.running_session(21).deliver(pick(bad, 0, SYNC), 7..=9).send(SERVER, &ack(9))),
    ("dsn.gap", |t, bad| _ = flowing(t).deliver(pick(bad, 0, SYNC), 7..=9).send(SERVER, &ack(9))),
    ("dsn.gap", |t, bad| {
        _ = t.running_session(21).deliver(SYNC, u32::MAX..=u32::MAX).deliver(0, bad.into()..=2).send(SERVER, &ack(2));
    }),
    // The same server needs no D bit when it reconnects.
    ("dsn.duplicate-flag", |t, bad| {
        _ = flowing(t)
            .deliver(0, 4..=4)
            .reset(SERVER)
            .running_session(pick(bad, 22, 21))
            .deliver(SYNC, 4..=5)
            .send(SERVER, &ack(5));
    }),
    ("dsn.failover-loss", |t, bad| {
        _ = flowing(t)
            .deliver(0, 4..=5)
            .reset(SERVER)
            .running_session(22)
            .deliver(SYNC | DUPLICATE, pick(bad, 5, 4)..=7)
            .send(SERVER, &ack(7));
    }),
    // The old server's ACK may still come after delivery has moved on.
    ("dsn.failover-loss", |t, bad| {
        flowing(t)
            .deliver(0, 4..=5)
            .running_session(22)
            .deliver(SYNC, 6..=7)
            .send(SERVER, &ack(7))
            .on(0)
            .send(SERVER, &ack(pick(bad, 4, 5)))
            .close(SERVER);
    }),
    ("dsn.reused", |t, bad| {
        let again = pick(bad, data(TEMPLATE, 1, 0, 4, &flow()), record(0, 4));
        flowing(t).deliver(0, 4..=4).send(CLIENT, &again).send(SERVER, &ack(4));
    }),
    ("message.unfinished", |t, bad| {
        _ = flowing(t).send(CLIENT, &record(0, 4)[..20]).bare_ack(SERVER).wait(pick(bad, 61_000, 59_000)).close(SERVER);
    }),
    ("template.differs", |t, bad| {
        flowing(t)
            .dial_client(22, "192.0.2.50:7000")
            .start()
            .send(CLIENT, &templates(0x10, 1, &KEYS[..pick(bad, 8, 9)]))
            .send(SERVER, &message(0x13, &[1, 0, 0, 0]));
    }),
    ("ack.unsent", |t, bad| amid(t, SERVER, &ack(pick(bad, 4, 3)))),
    ("ack.regress", |t, bad| amid(t, SERVER, &ack(pick(bad, 2, 3)))),
    ("ack.missing", |t, bad| _ = flowing(t).deliver(0, 4..=9).wait(pick(bad, 61_000, 59_000)).close(CLIENT)),
    ("ack.slow", |t, bad| {
        _ = flowing(t).deliver(0, 4..=9).wait(pick(bad, 61_000, 59_000)).send(SERVER, &ack(6)).send(SERVER, &ack(9));
    }),
    ("request.unanswered", |t, bad| {
        _ = flowing(t).send(SERVER, &message(0x30, &[])).wait(pick(bad, 61_000, 59_000)).close(SERVER);
    }),
    ("request.orphan-response", |t, bad| naming(t, &catalogue(pick(bad, 2, 1), &KEYS))),
    ("status.template", |t, bad| {
        let status = bytes![pick(bad, TEMPLATE, STATUS_TEMPLATE).to_be_bytes(), [0, 1, 0, 0, 0, 4, 0, 0, 0, 9]];
        flowing(t).send(SERVER, &message(0x30, &[])).send(CLIENT, &message(0x31, &status));
    }),
];

#[test]
fn rules_fire_on_their_fault_alone() {
    check_rules("crane", CASES);
}

#[test]
fn every_rule_has_a_case() {
    assert_all_rules_are_tested("crane", &[CASES]);
}
