//! The command line.

mod args;
mod commands;
mod follow;
mod manual;
mod monitor;
mod peers;
mod proxy;
mod reconcile;
mod records;
mod replay;
mod reports;
mod service;
mod status;
mod view;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use commands::{Arguments, Command};
use status::{FAILED, INTERRUPTED, warn};

/// Runs the `baseview` command with the arguments of this process.
#[must_use]
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    // A file size limit must be an error like any other, and not the end of the process.
    _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    if let (Some(zone), Err(_)) =
        (std::env::var_os("TZ").filter(|zone| !zone.is_empty()), jiff::tz::TimeZone::try_system())
    {
        status::warn(format_args!(
            "TZ={} names no time zone, so times are in UTC; write it like Europe/Berlin",
            zone.display()
        ));
    }
    let result = match arguments.command {
        None => refuse_mistyped_command().and_then(|()| view::run(arguments.view)),
        Some(Command::Check(arguments)) => reports::check(arguments),
        Some(Command::Records(arguments)) => records::run(arguments),
        Some(Command::Fields(arguments)) => records::fields(arguments),
        Some(Command::Reconcile(arguments)) => reconcile::run(arguments),
        Some(Command::Stats(arguments)) => reports::stats(arguments),
        Some(Command::Export(arguments)) => reports::export(arguments),
        Some(Command::Follow(arguments)) => follow::run(arguments),
        Some(Command::Proxy(arguments)) => proxy::run(*arguments),
        Some(Command::Mock(arguments)) => peers::mock(*arguments),
        Some(Command::Test(arguments)) => peers::test(*arguments),
        Some(Command::Replay(arguments)) => replay::run(arguments),
        Some(Command::Rules(arguments)) => manual::rules(&arguments),
        Some(Command::Schema { ndjson }) => manual::print(&crate::schema::json_schema(ndjson)),
        Some(Command::Completions { shell }) => manual::completions(shell, Arguments::command()),
        Some(Command::Man) => manual::man(Arguments::command()),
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

/// A first argument that is no file, but nearly a command, was meant as one.
fn refuse_mistyped_command() -> anyhow::Result<()> {
    let word = std::env::args_os().nth(1).filter(|word| !std::path::Path::new(word).exists()).unwrap_or_default();
    let word = word.to_string_lossy();
    let command = Arguments::command();
    let names = command.get_subcommands().map(clap::Command::get_name);
    let nearest = names.map(|name| (strsim::damerau_levenshtein(&word.to_lowercase(), name), name)).min();
    match nearest.filter(|_| !word.is_empty() && word.chars().all(char::is_alphabetic)) {
        Some((..=2, name)) => anyhow::bail!("`{word}` is no command; did you mean `{name}`?"),
        Some(_) => anyhow::bail!("`{word}` is neither a command nor a file; `baseview --help` lists the commands"),
        None => Ok(()),
    }
}
