//! Uses the library without the viewer: prints every usage record that was not acknowledged.
//!
//! ```sh
//! cargo run --example lost_records -- captures/base-lossy.pcap
//! ```

use std::collections::HashMap;
use std::fmt::Display;
use std::io::Write;

use baseview::capture::{Capture, Error};
use baseview::dissect::{Ack, Analyzer, Event, Options, Record};

/// `println!` would panic once the reader has left, as `head` does.
fn print(line: impl Display) {
    if writeln!(std::io::stdout(), "{line}").is_err() {
        std::process::exit(1);
    }
}

fn main() -> Result<(), Error> {
    // A message only borrows its bytes, so its records are decoded now and kept until its ACK is known.
    let mut waiting: HashMap<u64, Vec<Record>> = HashMap::new();
    let mut on_event = |event: Event<'_>| match event {
        Event::Message(message) if message.awaits_ack() => {
            waiting.insert(message.id(), message.records());
        }
        Event::Acknowledgement(settled) => {
            let records = waiting.remove(&settled.message).unwrap_or_default();
            for record in records.iter().filter(|_| settled.ack == Ack::Never) {
                print(&record.id);
                for field in &record.fields {
                    print(format_args!("  {} {}", field.label(), field.value));
                }
            }
        }
        Event::Violation(violation) => print(format_args!("frame {}: {violation}", violation.at.frame)),
        _ => {}
    };

    let mut analyzer = Analyzer::new(Options::default());
    Capture::open(std::env::args_os().skip(1))?.read(|event| analyzer.feed(event, &mut on_event));
    // What still waits when the capture ends is settled here.
    for account in analyzer.finish(&mut on_event).accounts {
        print(account.verdict());
    }
    Ok(())
}
