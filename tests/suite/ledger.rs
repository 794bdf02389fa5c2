//! What became of every record, across reconnects and failovers.

use baseview::dissect::Fate;

use crate::kit::base::{self, AGENT, CONFIGURED, RECONNECT, lifdata, text, value};
use crate::kit::crane::{self, CLIENT, DUPLICATE, SERVER, SYNC, ack};
use crate::kit::{A, B, Trace, base1, patched};
use crate::support::Analysis;

fn usage(octets: u64) -> Vec<u8> {
    base::record(&[text(1, "acme-1"), value(2, 4, &octets.to_be_bytes())])
}

fn reconnect(trace: &mut Trace) -> &mut Trace {
    trace.wait(1000).dial_engine().check_in(AGENT, RECONNECT | CONFIGURED)
}

fn ranges(analysis: &Analysis) -> Vec<(Fate, u64, u64, Vec<i128>)> {
    let ranges = analysis.ledger.accounts.iter().flat_map(|account| &account.ranges);
    ranges
        .map(|range| (range.fate, range.first, range.last, range.load.iter().map(|load| load.total).collect()))
        .collect()
}

#[test]
fn lost_records_are_named_with_their_load() {
    let mut trace = Trace::default();
    trace
        .running_link()
        .acked(A, &lifdata(&[usage(1), usage(2)]))
        .send(A, &lifdata(&[usage(u64::MAX), usage(40), usage(500)]));
    let frame = trace.frame();
    let analysis = Analysis::of(trace.reset(A).pcap());
    let account = &analysis.ledger.accounts[0];
    assert_eq!(account.verdict(), "3 of 5 records from agent 0x1a2b were never acknowledged");
    assert_eq!(ranges(&analysis), [(Fate::Unacknowledged, 3, 5, vec![i128::from(u64::MAX) + 540])]);
    assert_eq!(
        (account.ranges[0].first_frame, &*account.ranges[0].load[0].unit),
        (frame, "change in transmitted amount of data, bytes")
    );
}

#[test]
fn a_record_sent_again_after_a_reconnect_is_repeated_and_no_longer_lost() {
    let mut trace = Trace::default();
    trace.running_link().send(A, &lifdata(&[usage(1), usage(2), usage(3)])).reset(A);
    reconnect(&mut trace).acked(A, &lifdata(&[usage(2)])).acked(A, &lifdata(&[usage(3), usage(4)])).disconnect();
    let analysis = Analysis::of(trace.pcap());
    assert_eq!(
        (analysis.totals(), ranges(&analysis)),
        ([6, 2, 1, 0, 0], vec![(Fate::Unacknowledged, 1, 1, vec![1]), (Fate::Repeated, 2, 3, vec![5])])
    );
    let records: Vec<_> = analysis.messages.iter().flat_map(|message| &message.records).collect();
    assert!(records[1].id == records[3].id && records[0].id != records[1].id);
    assert_eq!(records[3].fields[1].name.as_deref(), Some("octets"));
}

#[test]
fn a_repeat_is_found_wherever_it_comes() {
    let mut trace = Trace::default();
    trace
        .running_link()
        .acked(A, &lifdata(&[usage(1)]))
        .acked(A, &lifdata(&[usage(2)]))
        .acked(A, &lifdata(&[usage(2)]))
        .reset(B);
    reconnect(&mut trace).acked(A, &lifdata(&[usage(2), usage(1), usage(2)])).disconnect();
    assert_eq!(Analysis::of(trace.pcap()).totals(), [6, 3, 0, 0, 0]);
}

#[test]
fn a_repeat_is_seen_while_the_old_connection_still_hangs() {
    let mut trace = Trace::default();
    trace.running_link().send(A, &lifdata(&[usage(1), usage(2)])).bare_ack(B).wait(12_000).bare_ack(B);
    reconnect(&mut trace).acked(A, &lifdata(&[usage(1)])).disconnect();
    let analysis = Analysis::of(trace.pcap());
    assert_eq!((analysis.totals(), analysis.rules()), ([3, 1, 1, 0, 0], vec!["base.ack.missing"]));
}

#[test]
fn a_record_in_flight_at_the_end_is_not_lost() {
    assert_eq!(
        Analysis::of(Trace::default().running_link().send(A, &lifdata(&[usage(1)])).pcap()).totals(),
        [1, 0, 0, 0, 1]
    );
    assert_eq!(
        Analysis::of(Trace::default().running_session(21).deliver(SYNC, 1..=2).pcap()).totals(),
        [2, 0, 0, 0, 2]
    );
}

#[test]
fn version_1_parts_belong_to_their_transaction_and_can_be_called_off() {
    let (mut trace, booking) = (Trace::default(), [base1::element(&[text(1, "u")])]);
    trace.running_flow().send(B, &base1::message(B, 0x12, 0, 0x9000, &booking)).say(B, 0x12, 0x9000, &booking).say(
        A,
        0x13,
        0x9000,
        &[],
    );
    trace
        .send(A, &base1::message(A, 0x22, 0, 1, &[base1::usage("u", 7)]))
        .send(A, &base1::message(A, 0x22, 15, 1, &[]))
        .say(A, 0x22, 2, &[base1::usage("u", 9)]);
    let analysis = Analysis::of(trace.close_link().pcap());
    let last = analysis.transactions.last().unwrap();
    assert_eq!((last.parts.as_slice(), last.request, last.response), (&[12][..], 13, Some(14)));
    assert_eq!((analysis.rules(), ranges(&analysis)), (vec![], vec![(Fate::Unacknowledged, 1, 1, vec![7])]));
}

#[test]
fn a_session_is_one_account_across_its_servers_and_the_wrap() {
    let mut trace = Trace::default();
    trace
        .running_session(21)
        .deliver(SYNC, u32::MAX - 2..=u32::MAX)
        .send(SERVER, &ack(u32::MAX - 2))
        .deliver(0, 3..=4)
        .reset(SERVER);
    trace
        .running_session(22)
        .deliver(SYNC | DUPLICATE, u32::MAX - 1..=u32::MAX)
        .deliver(0, 0..=0)
        .send(SERVER, &ack(0))
        .close(SERVER);
    let analysis = Analysis::of(trace.pcap());
    assert_eq!(analysis.totals(), [8, 2, 2, 2, 0]);
    let top = u64::from(u32::MAX);
    assert_eq!(
        ranges(&analysis),
        [(Fate::Unacknowledged, 3, 4, vec![]), (Fate::Missing, 1, 2, vec![]), (Fate::Repeated, top - 1, top, vec![])]
    );
}

#[test]
fn a_client_that_rebooted_numbers_new_records() {
    let mut trace = Trace::default();
    trace.running_session(21).deliver(SYNC, 1..=3).send(SERVER, &ack(3)).reset(CLIENT);
    trace
        .dial_client(21, "192.0.2.50:7000")
        .send(SERVER, &crane::message(0x01, &[]))
        .send(CLIENT, &crane::message(0x02, &[0x70, 0, 0, 0]))
        .agree();
    let analysis = Analysis::of(trace.deliver(SYNC, 1..=3).send(SERVER, &ack(3)).pcap());
    assert_eq!((analysis.totals(), analysis.rules(), analysis.ledger.accounts.len()), ([6, 0, 0, 0, 0], vec![], 1));
}

#[test]
fn sessions_of_one_connection_are_counted_apart() {
    let mut trace = Trace::default();
    trace.running_session(21).deliver(SYNC, 1..=3).send(SERVER, &patched(ack(3), 2, &[2])).close(SERVER);
    let analysis = Analysis::of(trace.pcap());
    assert_eq!((analysis.totals(), analysis.rules()), ([3, 0, 3, 0, 0], vec!["crane.ack.unsent"]));
}
