//! Uses the library without the viewer: prints every usage record that was lost.
//!
//! ```sh
//! cargo run --example lost_records -- captures/base-lossy.pcap
//! ```

use std::io::{self, Write};

use baseview::analysis::{Analysis, RecordFate};

fn main() -> io::Result<()> {
    let mut output = io::stdout().lock();
    // A record is lost only if none of its transmissions was acknowledged, on any connection.
    let summary = Analysis::open(std::env::args_os().skip(1))?.records(|unique| {
        if unique.fate() != RecordFate::Lost {
            return Ok(());
        }
        writeln!(output, "{}", unique.record().id)?;
        unique.record().fields.iter().try_for_each(|field| writeln!(output, "  {} {}", field.label(), field.value))
    })?;
    summary.verdict().iter().try_for_each(|line| writeln!(output, "{line}"))?;
    summary.caveats().iter().try_for_each(|caveat| writeln!(output, "caveat: {caveat}"))
}
