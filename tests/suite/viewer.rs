//! The real binary on a real terminal.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::kit::terminal::{Terminal, signal};
use crate::kit::{A, Trace, base};
use crate::support::{BINARY, Folder, column, sample};

fn open(name: &str, folder: &Folder) -> Terminal {
    Terminal::spawn(&[BINARY, &sample(name)], &folder.path(""), (80, 24))
}

#[test]
fn from_opening_a_capture_to_a_redacted_report() {
    let folder = Folder::new();
    let mut terminal = open("base-lossy", &folder);
    terminal.expect("1 error, 1 incident │ 3 of 21 records from agent 0x1a2b were never").expect("ACK_WAIT_1");
    terminal.press("?").expect("next, previous violation").press(" v").expect(">E    38").expect("engine did not");
    terminal.press("6").expect("p99").press("\r").expect(">     35");
    terminal
        .press("/conn\t == 0 && sendr\r")
        .expect("did you mean `sender`?")
        .press("\x0brecords\r")
        .expect("7 of 21 messages");
    terminal
        .press("E")
        .expect("export, redacted, to: base-lossy-report.json")
        .press("\r")
        .expect("wrote base-lossy-report.json");
    terminal.press("y").expect("copied").press("q");
    assert!(terminal.finish().success() && terminal.raw().contains("\x1b]52;c;"));
    let report: Value = serde_json::from_slice(&std::fs::read(folder.path("base-lossy-report.json")).unwrap()).unwrap();
    assert_eq!(
        (&report["redacted"], column(&report["messages"], "frame")),
        (&json!(true), json!([20, 23, 26, 29, 32, 35, 38]))
    );
}

#[test]
fn it_survives_any_resize_and_a_signal_restores_the_terminal() {
    let folder = Folder::new();
    let mut terminal = open("crane-recorded", &folder);
    terminal
        .expect("VERSION_REQUEST")
        .resize(20, 4)
        .press("3")
        .resize(160, 50)
        .expect("[3 Transactions]")
        .expect("Duration");
    terminal
        .press("\x1b[<0;60;1M")
        .expect("[5 States]")
        .press("m")
        .wait_until("no mouse", |screen| screen.mouse_protocol_mode() == vt100::MouseProtocolMode::None);
    signal(&terminal.child, Signal::TERM);
    assert!(terminal.finish().success());
}

#[test]
fn no_key_is_left_unread_in_a_burst_or_beside_a_resize() {
    let folder = Folder::new();
    let mut terminal = open("crane-recorded", &folder);
    signal(&terminal.expect("VERSION_REQUEST").child, Signal::STOP);
    signal(&terminal.resize(160, 50).press(&format!("{}3", "jk".repeat(800))).child, Signal::CONT);
    assert!(terminal.expect("[3 Transactions]").press("q").finish().success());
}

#[test]
fn a_pipe_is_live_and_no_color_is_honoured() {
    let folder = Folder::new();
    // The capture ends with LIFDATA that awaits its ACK, and the pipe stays open.
    let start = folder.write("start.pcap", crate::kit::pcap(1, &crate::kit::samples::lossy().packets[..39]));
    let script =
        format!("(cat '{start}'; while [ ! -e done ]; do sleep 0.1; done) | NO_COLOR=1 '{BINARY}' - --timeout 1s");
    let mut terminal = Terminal::spawn(&["sh", "-c", &script], &folder.path(""), (80, 24));
    terminal
        .expect("LIVE, following")
        .expect("error base.ack.missing")
        .expect("no ACK was seen yet for 3 of 15 records")
        .press("e\r")
        .expect("wrote baseview-report.json")
        .press(" ")
        .expect("PAUSED");
    let screen = terminal.screen();
    let cells = (0..24)
        .flat_map(|row| (0..80).map(move |column| (row, column)))
        .filter_map(|(row, column)| screen.cell(row, column));
    assert!(cells.flat_map(|cell| [cell.fgcolor(), cell.bgcolor()]).all(|colour| colour == vt100::Color::Default));
    folder.write("done", "");
    assert!(terminal.press("q").finish().success());
    let report: Value = serde_json::from_slice(&std::fs::read(folder.path("baseview-report.json")).unwrap()).unwrap();
    assert_eq!(
        (report["messages"].as_array().unwrap().len(), column(&report["violations"], "frame")),
        (15, json!([38]))
    );
}

#[test]
fn a_bad_file_never_takes_over_the_terminal() {
    let folder = Folder::new();
    let mut terminal =
        Terminal::spawn(&[BINARY, &folder.write("notes.txt", "no capture at all")], &folder.path(""), (200, 24));
    assert!(terminal.expect("not a capture file").finish().code() == Some(2) && !terminal.raw().contains('\x1b'));
}

#[test]
fn the_last_of_15_000_records_in_one_message_can_be_opened() {
    let (folder, mut trace) = (Folder::new(), Trace::default());
    let mut records: Vec<_> = (1..15_000).map(|_| base::usage(&mut trace.random, 0)).collect();
    records.push(base::record(&[
        base::value(2, 4, &[0; 8]),
        base::text(4, "z".repeat(32)),
        base::text(1, "omega-1234"),
    ]));
    let capture = folder.write("large.pcap", trace.running_link().acked(A, &base::lifdata(&records)).pcap());
    // The bytes' last column must show beside offsets of six digits too.
    for (keys, beside) in [("G\tzGlG", "Parameter Count: 3"), ("G\t\tGh", "7a  zzzzzzzzzzzzzzzz")] {
        let mut terminal = Terminal::spawn(&[BINARY, &capture], &folder.path(""), (160, 50));
        terminal.expect("15000 records").press(keys).expect(": \"omega-1234\"").expect(beside).press("q");
        assert!(terminal.finish().success());
    }
}

#[test]
fn two_keys_tell_why_a_customer_lost_usage() {
    let folder = Folder::new();
    let fleet = sample("fleet") + ".gz";
    let mut terminal = Terminal::spawn(&[BINARY, &fleet], &folder.path(""), (80, 24));
    terminal
        .expect("worst first")
        .press("\r")
        .expect("lost umbrella-25")
        .expect("the agent reset the connection 500 us after");
    terminal.press("4").expect("┄ reset ┄").expect("agent, 500 us later").press("q");
    assert!(terminal.finish().success());
}

#[test]
fn two_keys_tell_which_modem_used_most_and_two_more_show_its_records() {
    let folder = Folder::new();
    let mut terminal = open("ipdr-samis", &folder);
    terminal
        .expect("all 20 records")
        .press("8")
        .expect("[CmMacAddr]")
        .press("G")
        .expect("294 M")
        .press("b")
        .expect(">00:00:5e:00:53:00")
        .expect("1.45 G");
    terminal
        .press("\r")
        .expect("1.45 G ServiceOctetsPassed in all")
        .press("\r")
        .expect("filter: field.cmmacaddr")
        .expect("4 of 43 messages");
    assert!(terminal.press("q").finish().success());
}

#[test]
fn a_pinned_message_is_compared_and_a_comment_is_not_lost_unasked() {
    let folder = Folder::new();
    let mut terminal = open("crane-failover", &folder);
    terminal.expect("39 messages").press("G4").expect("192.0.2.21 192.0.2.22").press("1pk").expect("Message ID: 3 ≠ 4");
    terminal.press("#odd\r").expect("# odd").press("q").expect("Your comments are in no export yet").press("y");
    assert!(terminal.finish().success());
}

#[test]
fn on_a_terminal_check_fits_the_screen_and_amounts_are_rounded() {
    let folder = Folder::new();
    let fleet = sample("fleet") + ".gz";
    let mut check = Terminal::spawn(&[BINARY, "check", &fleet], &folder.path(""), (80, 24));
    check.expect("more lines: add `--all`").expect("12 of 952 records").expect("Ledger: 58797 sent");
    let top = [BINARY, "records", &sample("ipdr-samis"), "--by", "CmMacAddr", "--top", "1"];
    Terminal::spawn(&top, &folder.path(""), (80, 24)).expect("1.45 G").expect("did not fit");
}
