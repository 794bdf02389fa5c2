//! The command line.

mod args;
mod follow;
mod manual;
mod monitor;
mod proxy;
mod replay;
mod reports;
mod view;

use std::io::{
    ErrorKind, Write, {self},
};
use std::process::ExitCode;

use args::{Arguments, Command};
use clap::Parser;

/// `check` found a violation, or a replayed peer departed from the capture.
const FOUND: u8 = 1;
/// Bad usage, or input that is no readable capture.
const FAILED: u8 = 2;
const INTERRUPTED: u8 = 130;

/// Writes a line to standard error, whether or not anyone is there to read it.
fn warn(text: impl std::fmt::Display) {
    _ = writeln!(io::stderr(), "baseview: {text}");
}

/// Runs the `baseview` command with the arguments of this process.
#[must_use]
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    // A file size limit must be an error like any other, and not the end of the process.
    _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    let result = match arguments.command {
        None => view::run(arguments.view),
        Some(Command::Check(arguments)) => reports::check(arguments),
        Some(Command::Stats(arguments)) => reports::stats(arguments),
        Some(Command::Export(arguments)) => reports::export(arguments),
        Some(Command::Follow(arguments)) => follow::run(arguments),
        Some(Command::Proxy(arguments)) => proxy::run(*arguments),
        Some(Command::Replay(arguments)) => replay::run(arguments),
        Some(Command::Rules(arguments)) => manual::rules(&arguments),
        Some(Command::Schema { ndjson }) => manual::print(&crate::report::json_schema(ndjson)),
        Some(Command::Completions { shell }) => manual::completions(shell),
        Some(Command::Man) => manual::man(),
    };
    result.unwrap_or_else(|error| match error.downcast_ref::<io::Error>().map(io::Error::kind) {
        Some(ErrorKind::BrokenPipe) => ExitCode::SUCCESS,
        Some(ErrorKind::Interrupted) => INTERRUPTED.into(),
        _ => {
            warn(format_args!("{error:#}"));
            FAILED.into()
        }
    })
}
