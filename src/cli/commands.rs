//! The commands.

use clap::{Parser, Subcommand};

use super::{follow, manual, peers, proxy, reconcile, records, replay, reports, view};

const EXAMPLES: &str = "\
Examples:
  baseview link.pcap                          Open the viewer
  baseview check link.pcap                    Who broke the spec? Were records lost?
  baseview records link.pcap -Y 'fate == lost' -o lost.csv
  baseview link.pcap -Y 'ack_latency > 2ms'   Only the slow messages
  baseview export link.pcap --around-violations 5 --redact -o report.json
  ssh host tcpdump -U -w - port 5429 | baseview -
  baseview proxy --listen 5429 --upstream engine:5429 -w link.pcapng

Exit status: 0 done; 1 `check` found a violation; 2 bad usage or no readable capture.";

/// Analyzer and inline proxy for the BASE, CRANE and IPDR/SP billing protocols
///
/// Opens a capture in the viewer or, when standard output is no terminal, prints one line per
/// message: frame, time, connection, sender, type, sender's state, ACK latency and a summary.
#[derive(Debug, Parser)]
#[command(
    name = "baseview",
    version,
    disable_version_flag = true,
    args_conflicts_with_subcommands = true,
    arg_required_else_help = true
)]
#[command(after_help = EXAMPLES, after_long_help = format!("{}\n{EXAMPLES}", manual::filter_help()), max_term_width = 100)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub view: view::Arguments,
    /// Print the version
    #[arg(short = 'v', long, action = clap::ArgAction::Version)]
    version: (),
}

// The subcommands. The comment on each is its line of the help.
#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print the verdict: lost records, incidents, violations, notes and the ledger
    Check(reports::CheckArguments),
    /// List each usage record once with its fate, or totals by any key
    Records(records::Arguments),
    /// List the fields of the usage records, for filters and totals
    Fields(records::FieldsArguments),
    /// Compare the records on the wire with those that a collector or a database has stored
    Reconcile(reconcile::Arguments),
    /// Write a report as JSON, HTML, NDJSON, CSV or pcapng
    Export(reports::ExportArguments),
    /// Print counts and latencies, and the services, policies and templates announced
    Stats(reports::StatsArguments),
    /// Write out the reassembled bytes of connections
    Follow(follow::Arguments),
    /// Relay connections unchanged, and analyse them live
    Proxy(Box<proxy::Arguments>),
    /// Be a conforming agent, engine, client, server, exporter or collector
    Mock(Box<peers::MockArguments>),
    /// Test a live peer for conformance
    Test(Box<peers::TestArguments>),
    /// Play one side of a capture against a live peer
    Replay(replay::Arguments),
    /// Explain the rules
    Rules(manual::RulesArguments),
    /// Print the JSON Schema of the report
    Schema {
        /// That of an NDJSON line instead
        #[arg(long)]
        ndjson: bool,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
}
