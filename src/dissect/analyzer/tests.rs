//! The fast paths against the full checks.

use std::path::PathBuf;
use std::sync::LazyLock;

use proptest::prelude::*;

use super::{Analyzer, Options};
use crate::capture::Capture;
use crate::dissect::{Event, MessageInfo};

/// Every uncompressed capture of the samples, the test data and the stories.
static CAPTURES: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let folders = ["captures", "tests/data", "tests/stories/base", "tests/stories/crane", "tests/stories/ipdr"];
    let root = PathBuf::from(env!("CARGO_MANIFEST_DIR"));
    let files = folders.into_iter().flat_map(|folder| root.join(folder).read_dir().unwrap());
    let mut files: Vec<_> =
        files.map(|file| file.unwrap().path()).filter(|path| path.extension() == Some("pcap".as_ref())).collect();
    files.sort();
    files
});

/// What is said about messages and their ACKs, and all else.
fn analyse(file: &[u8], options: Options) -> (Vec<String>, Vec<String>) {
    let mut analyzer = Analyzer::new(options);
    let mut messages = Vec::new();
    let mut others = Vec::new();
    let mut sink = |event: Event<'_>| match event {
        Event::Message(message) => {
            let MessageInfo {
                id,
                ordinal,
                before,
                after,
                records,
                repeats,
                account,
                serial,
                variant,
                machine,
                awaits_ack,
                ..
            } = message.info;
            let ids: Vec<_> = message.records().into_iter().map(|record| record.id).collect();
            messages.push(format!(
                "{:?}",
                ((id, ordinal, before, after, machine, awaits_ack), (records, repeats, account, serial, variant), ids)
            ));
        }
        Event::Acknowledgement(ack) => messages.push(format!("{ack:?}")),
        Event::Opened(connection) | Event::Closed(connection) => {
            others.push(format!("{:?}", (connection.states, connection.messages)));
        }
        Event::Violation(violation) => {
            others.push(format!("{:?} {violation}", (violation.rule.name, violation.message)));
        }
        other => others.push(format!("{other:?}")),
    };
    if let Ok(capture) = Capture::from_reader("test", std::io::Cursor::new(file.to_vec())) {
        capture.read(|event| analyzer.feed(event, &mut sink));
    }
    let ledger = analyzer.finish(&mut sink);
    let outcomes: std::collections::BTreeMap<_, _> = ledger.fates.outcomes.iter().collect();
    others.push(format!("{:?}", (&ledger.accounts, &ledger.incidents, &ledger.fates.accounts, outcomes)));
    (messages, others)
}

fn assert_all_ways_agree(file: &[u8]) {
    let full = analyse(file, Options { skips_fast_paths: true, ..Options::default() });
    assert_eq!(analyse(file, Options::default()), full);
    assert_eq!(analyse(file, Options { omits_messages: true, ..Options::default() }), (Vec::new(), full.1));
}

#[test]
fn the_short_ways_change_no_event() {
    assert!(CAPTURES.len() > 100);
    CAPTURES.iter().for_each(|path| assert_all_ways_agree(&std::fs::read(path).unwrap()));
}

proptest! {
    #![proptest_config(crate::testing::seeded(400))]

    #[test]
    fn nor_do_they_in_a_damaged_capture(
        path in prop::sample::select(CAPTURES.as_slice()),
        damage in prop::collection::vec((any::<prop::sample::Index>(), 0..8u8), 1..30),
    ) {
        let mut file = std::fs::read(path).unwrap();
        for (index, bit) in damage {
            *index.get_mut(&mut file[24..]) ^= 1 << bit;
        }
        assert_all_ways_agree(&file);
    }
}
