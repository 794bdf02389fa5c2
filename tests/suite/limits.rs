//! Hostile input. `cargo bench -- limits` runs the same at full size.

use proptest::prelude::*;

use crate::kit::base::{self, AGENT};
use crate::kit::{A, Trace, hostile, samples};
use crate::support::{Analysis, BINARY, Folder, PATIENCE, seeded};

#[test]
fn each_attack_ends_under_a_memory_cap_and_names_its_limit() {
    let folder = Folder::new();
    for attack in hostile::ALL {
        let size = match attack.sign {
            "limit.waiting" => 260_000,

            "limit.definitions" | "would go unnoticed" => 1_000_000,
            "limit.connections" | "limit.copies" | "limit.out-of-order" => 70_000,
            _ => 3000,
        };
        let mut capture = Vec::new();
        (attack.write)(size, &mut capture);
        let arguments =
            ["-c", "ulimit -v 1000000 && exec \"$@\"", "sh", BINARY, "check", &folder.write("hostile", capture)];
        let output = assert_cmd::Command::new("sh").args(arguments).timeout(3 * PATIENCE).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(
            matches!(output.status.code(), Some(0 | 1)) && text.contains(attack.sign),
            "{}: {}\n{text}",
            attack.name,
            output.status
        );
    }
}

#[test]
fn each_hostile_file_ends_with_its_cause() {
    let folder = Folder::new();
    let capture = crate::support::root().join("captures/base-lossy.pcap");
    for attack in hostile::FILES {
        let [command, option] = attack.reader;
        let file = folder.write("hostile", attack.content(20_000_000));
        let arguments = [command, capture.to_str().unwrap(), option, &file];
        let output = assert_cmd::Command::new(BINARY).args(arguments).timeout(6 * PATIENCE).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(text.contains(attack.sign), "{}: {text}", attack.name);
    }
}

#[test]
fn a_huge_expression_gives_a_note_and_checks_go_on() {
    let parameters =
        [base::parameter(4, 1, "huge", 5, "((a{999,999}){999,999}){999,999}"), base::parameter(4, 2, "small", 5, "a")];
    let mut trace = Trace::default();
    trace
        .dial_engine()
        .check_in(AGENT, base::CONFIGURED)
        .register(AGENT, &[base::service(0x20, 1, "disk", &parameters)]);
    let analysis =
        Analysis::of(trace.acked(A, &base::lifdata(&[base::record(&[base::text(1, "b"), base::text(2, "b")])])).pcap());
    assert!(analysis.has_note("limit.expression") && analysis.violations[0].text.contains("parameter 2"));
}

#[test]
fn a_long_name_on_a_million_values_is_not_multiplied() {
    let (name, values) = ("é".repeat(30_000), vec![base::value(1, 1, &[7]); 50_000]);
    let mut trace = Trace::default();
    trace
        .dial_engine()
        .check_in(AGENT, base::CONFIGURED)
        .register(AGENT, &[base::service(0x20, 1, "disk", &[base::parameter(4, 1, &name, 1, "")])]);
    let analysis = Analysis::of(
        trace
            .acked(
                A,
                &base::lifdata(&vec![base::element(base::POLICY, 1, (&base::time(0), &base::time(5)), &values); 20]),
            )
            .pcap(),
    );
    let message = analysis.messages.last().unwrap();
    assert_eq!(message.records.iter().map(|record| record.fields.len()).sum::<usize>(), 1_000_000);
    assert_eq!(message.records[19].fields[49_999].label(), "é".repeat(127) + "…");
    // The header has 9 fields, each record 6 of its own, and each value 4.
    assert_eq!(message.last_field, "Not shown (3750129 fields past the limit of 250000)");
}

proptest! {
    #![proptest_config(seeded(600))]

    /// `Analysis::of` builds every tree and record, and checks that each field lies within its message.
    #[test]
    fn damage_anywhere_leaves_a_consistent_analysis(
        sample in 0..samples::ALL.len(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![Just(0), Just(0xff), any::<u8>()]), 1..12),
    ) {
        let mut file = samples::ALL[sample].1().pcap();
        for (index, byte) in damage {
            *index.get_mut(&mut file[24..]) = byte;
        }
        let analysis = Analysis::of(file);
        let [sent, repeated, unacknowledged, _, unknown] = analysis.totals();
        prop_assert_eq!(sent, analysis.messages.iter().map(|message| message.records.len() as u64).sum::<u64>());
        prop_assert!(repeated + unacknowledged + unknown <= sent);
    }
}

#[test]
fn exporters_may_claim_to_have_dropped_any_number_of_records() {
    let mut trace = crate::kit::Trace::default();
    let samis = crate::kit::samis::Samis::read();
    for exporter in 0..3 {
        samis.start(&mut trace, exporter);
        for document in 1..4 {
            samis.next_document(&mut trace, document, 0, u64::MAX - document);
            samis.send_as(&mut trace, exporter as u8, 0, 1, document);
        }
    }
    let folder = Folder::new();
    let capture = folder.write("dropped.pcap", trace.pcap());
    let ledger = crate::support::run(&["export", &capture]).json()["ledger"].take();
    assert_eq!((ledger["sent"].as_u64(), ledger["missing"].as_u64()), (Some(9), Some(u64::MAX)));
    for command in [&["check"][..], &["stats"], &["records"], &["export", "--format", "html"]] {
        let done = crate::support::run(&[command, &[&capture]].concat());
        assert!(done.code <= 1, "{done:?}");
    }
}
