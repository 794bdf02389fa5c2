//! The views as snapshots, and what keys do. `tests/suite/viewer.rs` drives the real binary.

use std::time::{Duration, Instant};

use crossterm::event::{Event, KeyCode};
use proptest::prelude::*;
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::style::{Color, Modifier};

use super::app::{App, Settings};
use super::view::View;
use super::views;
use crate::analysis::InputSource;
use crate::capture::{Capture, Feed, Origin, Step, StreamSink};
use crate::dissect::Options;

fn load(name: &str, capacity: u64, batch_size: u64) -> App {
    load_file(&format!("captures/{name}.pcap"), capacity, batch_size)
}

fn load_file(path: &str, capacity: u64, batch_size: u64) -> App {
    let title = path.rsplit('/').next().unwrap().to_owned();
    let mut app = App::new(Settings { title, has_colour: true, capacity, ..Settings::default() });
    let capture = Capture::open([format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))]).unwrap();
    let source = InputSource::Feed(Box::new(Pausing(capture, batch_size)));
    // Without a cap, the messages go through the temporary file.
    let disk_capacity = if capacity == u64::MAX { capacity } else { 0 };
    super::loader::load(source, &Options::default(), disk_capacity, None, |batch| {
        app.apply(batch);
        settle(&mut app);
        true
    });
    app
}

/// Pauses after every so many packets, which ends a batch as a live input would.
struct Pausing(Capture, u64);

impl Feed for Pausing {
    fn step(&mut self, sink: &mut StreamSink<'_>) -> Step {
        match self.0.step(sink) {
            Step::Busy if self.0.packets().is_multiple_of(self.1) => Step::Idle,
            step => step,
        }
    }

    fn finish(&mut self, sink: &mut StreamSink<'_>) {
        self.0.finish(sink);
    }

    fn packets(&self) -> u64 {
        self.0.packets()
    }

    fn first_time_ns(&self) -> Option<i64> {
        self.0.first_time_ns()
    }

    fn origins(&self) -> &[Origin] {
        self.0.origins()
    }
}

fn open(name: &str) -> App {
    load(name, u64::MAX, 7)
}

fn settle(app: &mut App) {
    while app.work(Instant::now() + Duration::from_secs(1)) {}
}

fn draw(app: &mut App, (width, height): (u16, u16)) -> TestBackend {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| views::draw(frame, app)).unwrap();
    terminal.backend().clone()
}

fn key(c: char) -> Event {
    let special = [('\n', KeyCode::Enter), ('\t', KeyCode::Tab), ('\x1b', KeyCode::Esc), ('↑', KeyCode::Up)];
    Event::Key(special.iter().find(|(own, _)| *own == c).map_or(KeyCode::Char(c), |(_, code)| *code).into())
}

fn press_at(app: &mut App, keys: &str, size: (u16, u16)) -> TestBackend {
    for c in keys.chars() {
        draw(app, size);
        app.handle(&key(c));
        settle(app);
    }
    draw(app, size)
}

/// Returns the frame of the message that the cursor is then on.
fn press(app: &mut App, keys: &str) -> Option<u64> {
    press_at(app, keys, (80, 24));
    app.current().map(|entry| entry.message.at().frame)
}

#[test]
fn each_view_is_as_reviewed() {
    let screens = [
        ("messages", "base-lossy", "v"),
        ("overview", "base-lossy", "2"),
        ("transactions", "base-lossy", "3"),
        ("sequence", "base-healthy", ":39\n4"),
        ("states", "base-healthy", ":43\n5"),
        ("latency", "base-lossy", "6"),
        ("violations", "base-lossy", "7"),
        ("records", "base-lossy", "v8j"),
        ("help", "base-lossy", "?"),
        ("filter_error", "base-lossy", "/type == LIFDTA\n"),
        ("crane_messages", "crane-recorded", "/records\nt\tjjj"),
        ("crane_sequence", "crane-failover", ":34\n4"),
        ("crane_states", "crane-failover", ":30\n5"),
        ("ipdr_messages", "ipdr-samis", "/records\n"),
        ("ipdr_states", "ipdr-recorded", ":30\n5"),
        ("violated_state", "base-lossy", "v5"),
        ("marked_with_column", "base-lossy", "vM#lost here\nCfield.customer\n"),
    ];
    for (name, sample, keys) in screens {
        for size in [(80, 24), (160, 50)] {
            insta::assert_snapshot!(format!("{name}_{}x{}", size.0, size.1), press_at(&mut open(sample), keys, size));
        }
    }
}

#[test]
fn a_fleet_opens_on_its_incidents_and_each_view_shows_a_cause() {
    let mut app = load_file("captures/fleet.pcap.gz", u64::MAX, 100_000);
    for (name, keys) in [("incidents", ""), ("exporters", "9"), ("heat_map", "6"), ("one_exporter", "9\n7")] {
        press(&mut app, keys);
        for size in [(80, 24), (160, 50)] {
            insta::assert_snapshot!(format!("fleet_{name}_{}x{}", size.0, size.1), draw(&mut app, size));
        }
    }
}

#[test]
fn pasted_text_is_never_keys() {
    let mut app = open("base-lossy");
    app.handle(&Event::Paste("Gq".into()));
    assert_eq!(press(&mut app, "\x1b"), Some(4));
    press(&mut app, "/");
    app.handle(&Event::Paste("frame == 38\n".into()));
    assert_eq!((app.selection.messages.len(), press(&mut app, "\n")), (21, Some(38)));
}

#[test]
fn times_and_addresses_are_found() {
    let mut app = open("base-lossy");
    assert_eq!((press(&mut app, ":9:00:07\n"), press(&mut app, "gs192.0.2.1:5429\n").is_some()), (Some(38), true));
    assert!(!app.status.contains("no message has"), "{}", app.status);
}

#[test]
fn keys_jump_between_related_messages() {
    let mut app = open("base-lossy");
    assert_eq!(
        ["r", "r", "v", "S", ":43\n", "G", "g"].map(|keys| press(&mut app, keys).unwrap()),
        [6, 4, 38, 35, 44, 57, 4]
    );
    assert_eq!(
        (press(&mut app, "a"), app.view, app.status.starts_with("acknowledged in frame 5")),
        (Some(4), View::Sequence, true)
    );
    let mut app = open("crane-failover");
    assert_eq!([":22\n", "a", "a"].map(|keys| press(&mut app, keys).unwrap()), [22, 25, 24]);
}

#[test]
fn every_view_leads_back_to_a_message() {
    for (keys, frame) in [("2j", 38), ("2G", 44), ("3j", 8), ("4jj", 8), ("5G", 38), ("6", 35), ("7j", 38), ("8jj", 23)]
    {
        let mut app = open("base-lossy");
        assert_eq!((press(&mut app, &format!("{keys}\n")), app.view), (Some(frame), View::Messages), "{keys}");
    }
}

#[test]
fn search_finds_text_and_bytes_and_lights_the_field() {
    let mut app = open("base-lossy");
    assert_eq!(
        (press(&mut app, "sPER CUSTOMER\n"), press(&mut app, "n"), press(&mut app, "N")),
        (Some(44), Some(4), Some(44))
    );
    assert_eq!(app.tree.selected().unwrap().name, "Peer Type Description");
    assert_eq!(press(&mut app, "s03:ff\n"), Some(57));
    let screen = draw(&mut app, (80, 24));
    let lit = (42..80)
        .flat_map(|x| (15..23).map(move |y| (x, y)))
        .map(|place| &screen.buffer()[place])
        .filter(|cell| cell.modifier.contains(Modifier::REVERSED));
    assert_eq!(lit.map(ratatui::buffer::Cell::symbol).collect::<String>(), "03.");
    assert!(press(&mut app, "snowhere\n") == Some(57) && app.status.contains("no message has"));
}

#[test]
fn one_key_filters_on_the_field_or_the_connection_and_history_recalls_it() {
    let mut app = open("base-lossy");
    press(&mut app, "v\tjjjjjjjf");
    assert!(
        app.selection.filter.source().starts_with("field.customer == \"acme-1041")
            && app.selection.messages.len() == 10
    );
    press(&mut app, "\x1b\t\tGcf");
    assert_eq!(
        (app.selection.filter.source(), app.selection.messages.len()),
        ("connection == 1 && type == DISCONNECT", 1)
    );
    press(&mut app, "\x1b/↑↑\n");
    assert_eq!(app.selection.filter.source(), "connection == 1");
    press(&mut app, "\x1b/field.oc\t > 0 && ty\t == lif\t\n");
    assert_eq!(app.selection.filter.source(), "field.octets > 0 && type == LIFDATA");
}

#[test]
fn a_running_filter_can_be_cancelled() {
    let mut app = open("base-lossy");
    "/violation\n\x1b".chars().for_each(|c| app.handle(&key(c)));
    assert_eq!((app.selection.filter.source(), app.selection.messages.len()), ("", 21));
}

#[test]
fn past_the_cap_old_messages_go_visibly_and_violations_and_totals_stay() {
    let mut app = load("base-lossy", 4000, 3);
    assert!(app.store.kept.start > 14 && app.store.summary.ledger.totals.unacknowledged == 3);
    let screen = press_at(&mut app, "7", (100, 24)).to_string();
    assert!(
        screen.contains("engine did not acknowledge LIFDATA")
            && screen.contains(&format!("oldest {} dropped", app.store.kept.start)),
        "{screen}"
    );
    assert!(press_at(&mut app, "\n", (100, 24)).to_string().contains("that message was dropped"));
}

#[test]
fn the_background_is_the_terminals_and_colour_can_be_off() {
    let mut app = open("base-lossy");
    for (view, has_colour) in View::ALL.into_iter().flat_map(|view| [(view, true), (view, false)]) {
        app.view = view;
        app.settings.has_colour = has_colour;
        let screen = draw(&mut app, (80, 24));
        assert!(screen.buffer().content.iter().all(|cell| cell.bg == Color::Reset));
        assert_eq!(screen.buffer().content.iter().any(|cell| cell.fg != Color::Reset), has_colour);
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(150))]

    #[test]
    fn no_keys_at_any_size_lose_the_cursor(
        keys in "[jkgGhl0-9oOCM#'<>zvVraSfcnNty?/:s\t\n\x1b\\[\\] ]{0,40}",
        size in (0u16..100, 0u16..30),
        sample in prop::sample::select(&["base-lossy", "base-v1", "crane-failover"][..]),
        capacity in prop_oneof![Just(u64::MAX), 0u64..9000],
    ) {
        let mut app = load(sample, capacity, 5);
        press_at(&mut app, &keys, size);
        prop_assert!(press(&mut app, "\x1b\x1b\x1b\x1b1").is_some());
    }
}
