//! Keeps a proxy or a mock peer running, whatever becomes of its terminal and its output.

use std::io::{self, IsTerminal};
use std::os::unix::fs::FileTypeExt;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGTSTP, SIGUSR1, SIGXFSZ};

use super::args::AnalysisArguments;
use super::status::{RECORDING_FAILED, warn};
use super::view::Display;
use crate::analysis::{Collator, Consumer, InputSource, Pass, Selection};
use crate::capture::Consequence;
use crate::dissect::Event;
use crate::metrics::Metrics;
use crate::proxy::{Faults, Prepared, ProxyFeed, Recording, Reloadable, Work};
use crate::tui::{self, Leaving};
use crate::util::system::spawn;

/// How long a blocked output may hold up the end.
const OUTPUT_PATIENCE: Duration = Duration::from_secs(2);

/// Repeats the proxy's own troubles on standard error, for when the lines go elsewhere.
struct Troubles {
    is_needed: bool,
}

impl Consumer for Troubles {
    fn event(&mut self, event: Event<'_>) {
        if let Event::Note(note) = event
            && self.is_needed
            && note.connection.is_none()
            && matches!(note.consequence(), Consequence::ProxyTrouble | Consequence::RecordingTrouble)
        {
            warn(note);
        }
    }
}

/// Forwarding goes on when the output fails, so then this only ends the lines.
fn print_lines(
    mut feed: ProxyFeed,
    analysis: &AnalysisArguments,
    display: &Display,
    mut metrics: Option<Metrics>,
) -> anyhow::Result<()> {
    let mut troubles = Troubles { is_needed: !io::stdout().is_terminal() };
    let mut writer = display.writer(analysis.filter()?, None, true, true)?;
    let mut collator = Collator::new(writer.as_mut(), Selection::matching(analysis.filter()?));
    let mut run = |consumer: &mut dyn Consumer| Pass::new(analysis.options(), None, consumer).run(&mut feed, consumer);
    let mut summary = run(&mut (&mut (&mut troubles, &mut metrics), &mut collator));
    let written = collator.finish().map(|caveat| summary.add_caveats(caveat));
    if let Err(error) = written.and_then(|()| writer.finish(&summary)) {
        warn(format_args!("the output failed, and forwarding goes on: {error}"));
        run(&mut (&mut Troubles { is_needed: true }, &mut metrics));
    }
    Ok(())
}

fn reload(tls: &Reloadable) {
    match tls.reload() {
        Ok(true) => warn("the certificates were reloaded"),
        Ok(false) => {}
        Err(error) => warn(format_args!("the old certificates stay in use: {error}")),
    }
}

fn show(feed: ProxyFeed, settings: tui::Settings, metrics: Option<Metrics>, orders: &Sender<i32>) {
    match tui::run(InputSource::Feed(Box::new(feed)), settings, Some(Box::new(metrics))) {
        Ok(Leaving::Quit) => _ = orders.send(SIGTERM),
        Ok(Leaving::HungUp) => warn("the viewer has closed, and forwarding goes on until SIGTERM"),
        Err(error) => warn(format_args!("{error}; forwarding goes on until Ctrl-C")),
    }
}

/// Sockets that are ready to be served, and what to tell the user about them.
pub struct Service {
    pub work: Work,
    pub recording: Option<Recording>,
    /// For the viewer, and for standard error.
    pub title: String,
    pub announcement: String,
    pub tls: Option<Arc<Reloadable>>,
    /// The faults, if the viewer may switch them.
    pub faults: Option<Arc<Faults>>,
    pub reuses_port: bool,
}

/// Whatever may block has a thread of its own, so that a signal is always heard.
pub fn run(service: Service, analysis: AnalysisArguments, display: Display) -> anyhow::Result<ExitCode> {
    let Service { work, recording, title, announcement, tls, faults, reuses_port } = service;
    let settings = display.settings(&analysis, true, true)?;
    let protected = recording.iter().map(|recording| recording.path.clone()).collect();
    let is_pipe = |recording: &&Recording| recording.path.metadata().is_ok_and(|file| file.file_type().is_fifo());
    if let Some(pipe) = recording.as_ref().filter(is_pipe) {
        warn(format_args!("{} is a named pipe, so the start waits for its reader", pipe.path.display()));
    }
    // No signal is caught yet, so any of them ends that wait.
    let prepared = Prepared::new(recording)?;
    // The last two are caught only to keep them from stopping or ending the process.
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, SIGUSR1, SIGTSTP, SIGXFSZ])?;
    let (orders, ordered) = channel();
    let (alive, done) = channel::<()>();
    let on_signal = orders.clone();
    let on_end = orders.clone();
    let on_stop = alive.clone();
    spawn("signals", move || signals.forever().for_each(|signal| _ = on_signal.send(signal)))?;
    let (station, feed) = prepared.start(work, move || _ = on_end.send(SIGTERM))?;
    warn(announcement);
    let (mut server, metrics) = display.metrics(Some(Arc::clone(&station.health)), reuses_port)?;

    let open_connections = Some(Arc::clone(&station.health.open_connections));

    // A background job that touched the terminal would be stopped, and its links with it.
    let is_in_front =
        rustix::termios::tcgetpgrp(io::stdout()).ok().is_none_or(|front| front == rustix::process::getpgrp());
    spawn("output", move || {
        if display.wants_viewer() && is_in_front {
            show(feed, tui::Settings { title, protected, open_connections, faults, ..settings }, metrics, &orders);
        } else if let Err(error) = print_lines(feed, &analysis, &display, metrics) {
            warn(error);
        }
        drop(alive);
    })?;
    for signal in ordered.iter().take_while(|signal| ![SIGINT, SIGTERM].contains(signal)) {
        if let Some(tls) = tls.clone().filter(|_| signal == SIGHUP) {
            _ = spawn("reload", move || reload(&tls));
        } else if signal == SIGUSR1 {
            drop(server.take());
            station.drain();
        }
    }
    // The viewer leaves on this, if it is still there.
    _ = signal_hook::low_level::raise(SIGTERM);
    let status = if station.stop() { 0 } else { RECORDING_FAILED };
    _ = spawn("farewell", move || {
        if status == RECORDING_FAILED {
            warn("the recording is incomplete, because some of it could not be written");
        }
        drop(on_stop);
    });
    if done.recv_timeout(OUTPUT_PATIENCE) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
        // Leaving the usual way would wait for the lock on standard output.
        signal_hook::low_level::exit(status.into());
    }
    Ok(status.into())
}
