//! Keeps a proxy running, whatever becomes of its terminal and its output.

use std::io::{self, IsTerminal};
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
use crate::proxy::{Config, Proxy, ProxyFeed, Recording, Reloadable};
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

/// Whatever may block has a thread of its own, so that a signal is always heard.
pub fn run(
    config: Config,
    recording: Option<Recording>,
    target: &str,
    analysis: AnalysisArguments,
    display: Display,
) -> anyhow::Result<ExitCode> {
    let settings = display.settings(&analysis, true, true)?;
    let tls = Arc::clone(&config.tls);
    let reuses_port = config.reuses_port;
    let protected = recording.iter().map(|recording| recording.path.clone()).collect();
    // The last two are caught only to keep them from stopping or ending the process.
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, SIGUSR1, SIGTSTP, SIGXFSZ])?;
    let (orders, ordered) = channel();
    let (alive, done) = channel::<()>();
    let on_signal = orders.clone();
    let on_end = orders.clone();
    let on_stop = alive.clone();
    spawn("signals", move || signals.forever().for_each(|signal| _ = on_signal.send(signal)))?;
    let (proxy, feed) = Proxy::start(config, recording, move || _ = on_end.send(SIGTERM))?;
    let datagrams = proxy.udp_address.map(|address| format!(", and on UDP {address}")).unwrap_or_default();
    warn(format_args!("listening on {}{datagrams}; relaying to {target}", proxy.address));
    let (mut server, metrics) = display.metrics(Some(Arc::clone(&proxy.health)), reuses_port)?;
    let title = format!("proxy {} → {target}", proxy.address);
    let open_connections = Some(Arc::clone(&proxy.health.open_connections));
    // A background job that touched the terminal would be stopped, and its links with it.
    let is_in_front =
        rustix::termios::tcgetpgrp(io::stdout()).ok().is_none_or(|front| front == rustix::process::getpgrp());
    spawn("output", move || {
        if display.wants_viewer() && is_in_front {
            show(feed, tui::Settings { title, protected, open_connections, ..settings }, metrics, &orders);
        } else if let Err(error) = print_lines(feed, &analysis, &display, metrics) {
            warn(error);
        }
        drop(alive);
    })?;
    for signal in ordered.iter().take_while(|signal| ![SIGINT, SIGTERM].contains(signal)) {
        if signal == SIGHUP {
            let tls = Arc::clone(&tls);
            _ = spawn("reload", move || reload(&tls));
        } else if signal == SIGUSR1 {
            drop(server.take());
            proxy.drain();
        }
    }
    // The viewer leaves on this, if it is still there.
    _ = signal_hook::low_level::raise(SIGTERM);
    let status = if proxy.stop() { 0 } else { RECORDING_FAILED };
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
