//! Owns the terminal, and gives it back as it was whatever happens.

use std::backtrace::Backtrace;
use std::io::{self, BufWriter, IsTerminal, Write, stdout};
use std::sync::mpsc::{Receiver, Sender, channel, sync_channel};
use std::time::{Duration, Instant};

use crossterm::clipboard::CopyToClipboard;
use crossterm::event::{DisableBracketedPaste, DisableMouseCapture, EnableBracketedPaste, Event};
use crossterm::style::Print;
use crossterm::terminal::{EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode};
use crossterm::{cursor, execute};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGTSTP};

use super::app::{App, Request, Settings};
use super::loader::{self, Batch};
use super::views;
use crate::analysis::{Consumer, InputSource};
use crate::dissect::Options;
use crate::util::system::spawn;

/// The longest that a key waits for other work.
const SLICE: Duration = Duration::from_millis(5);
/// How often the screen is drawn while only data changes.
const FRAME: Duration = Duration::from_millis(50);
const HANG_UP_CHECK: Duration = Duration::from_secs(1);
/// Clicks and the wheel only. Reporting every movement would flood a slow link.
const MOUSE_ON: &str = "\x1b[?1000h\x1b[?1006h";

enum Wake {
    Terminal(Event),
    Batch,
    Quit,
    /// The terminal is gone.
    HungUp,
    /// A thread panicked.
    Failed,
}

/// Restores the terminal when dropped, and only then tells of panics: the viewer would draw over them.
struct Restorer {
    panics: Receiver<String>,
}

impl Restorer {
    fn new(wake: Sender<Wake>) -> Self {
        let (defer, panics) = channel();
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if defer.send(format!("baseview {panic}\n{}", Backtrace::capture())).is_err() {
                report(panic);
            }
            _ = wake.send(Wake::Failed);
        }));
        Self { panics }
    }
}

impl Drop for Restorer {
    fn drop(&mut self) {
        leave_screen();
        self.panics.try_iter().for_each(|panic| _ = writeln!(io::stderr(), "{panic}"));
    }
}

fn enter_screen(has_mouse: bool) -> io::Result<()> {
    enable_raw_mode()?;
    execute!(stdout(), EnterAlternateScreen, EnableBracketedPaste)?;
    set_mouse(has_mouse)
}

fn leave_screen() {
    _ = execute!(stdout(), DisableMouseCapture, DisableBracketedPaste, LeaveAlternateScreen, cursor::Show);
    _ = disable_raw_mode();
}

fn set_mouse(is_on: bool) -> io::Result<()> {
    if is_on { execute!(stdout(), Print(MOUSE_ON)) } else { execute!(stdout(), DisableMouseCapture) }
}

fn watch_terminal(wake: &Sender<Wake>) -> io::Result<()> {
    let on_signal = wake.clone();
    let on_key = wake.clone();
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    spawn("signals", move || {
        signals
            .forever()
            .for_each(|signal| _ = on_signal.send(if signal == SIGHUP { Wake::HungUp } else { Wake::Quit }));
    })?;
    spawn("keys", move || {
        while next_event().is_some_and(|event| on_key.send(Wake::Terminal(event)).is_ok()) {}
        _ = on_key.send(Wake::HungUp);
    })
}

/// `None` once the terminal has hung up. crossterm takes that for a pause, and would try again without rest.
fn next_event() -> Option<Event> {
    while !crossterm::event::poll(HANG_UP_CHECK).ok()? {
        if !stdout().is_terminal() {
            return None;
        }
    }
    crossterm::event::read().ok()
}

/// Why the viewer ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leaving {
    Quit,
    HungUp,
}

/// Shows the source until the user leaves. The `companion` sees every event, also after that.
pub(crate) fn run(
    source: InputSource,
    settings: Settings,
    mut companion: Option<Box<dyn Consumer + Send>>,
) -> io::Result<Leaving> {
    let (wake, wakes) = channel();
    let (send, batches) = sync_channel(8);
    enable_raw_mode()?;
    let _restorer = Restorer::new(wake.clone());
    watch_terminal(&wake)?;
    enter_screen(settings.has_mouse)?;

    let options = Options { notes_failed_dials: true, ..settings.options.clone() };
    let disk_capacity = settings.disk_capacity;
    let mut app = App::new(settings);
    app.store.summary.origins = source.origins();
    spawn("loader", move || {
        loader::load(
            source,
            &options,
            disk_capacity,
            companion.as_deref_mut().map(|companion| companion as _),
            |batch| send.send(batch).is_ok() && wake.send(Wake::Batch).is_ok(),
        );
    })?;
    // A terminal that has hung up fails every call, and means that the user has left.
    let result = serve(&mut app, &wakes, &batches)
        .or_else(|error| if stdout().is_terminal() { Err(error) } else { Ok(Leaving::HungUp) });
    app.settings.preferences.save_history();
    // Freeing millions of messages one by one would only delay leaving.
    app.exporting = None;
    if matches!(result, Ok(Leaving::Quit)) {
        std::mem::forget(app);
    }
    result
}

fn serve(app: &mut App, wakes: &Receiver<Wake>, batches: &Receiver<Batch>) -> io::Result<Leaving> {
    let mut terminal = Terminal::new(CrosstermBackend::new(BufWriter::with_capacity(64 * 1024, stdout())))?;
    let mut next_frame = Instant::now();
    let mut is_stale = true;
    let mut is_busy = false;
    let mut waiting_batches = 0u32;
    loop {
        let first = match () {
            () if is_busy || waiting_batches > 0 => wakes.try_recv().ok(),
            () if is_stale => wakes.recv_timeout(next_frame.saturating_duration_since(Instant::now())).ok(),
            () if app.waits_for_thread() => wakes.recv_timeout(FRAME).ok(),
            () => Some(wakes.recv().unwrap_or(Wake::Quit)),
        };
        is_stale |= first.is_some() || app.waits_for_thread() || is_busy || waiting_batches > 0;
        for wake in first.into_iter().chain(wakes.try_iter()) {
            match wake {
                Wake::Terminal(event) => {
                    app.handle(&event);
                    // The next key may already be waiting, and must find a quick job done.
                    app.work(Instant::now() + SLICE / 5);
                    next_frame = Instant::now();
                }
                Wake::Batch => waiting_batches += 1,
                Wake::Quit => return Ok(Leaving::Quit),
                Wake::HungUp => return Ok(Leaving::HungUp),
                Wake::Failed => return Err(io::Error::other("an internal error stopped the viewer")),
            }
        }
        for request in std::mem::take(&mut app.requests) {
            match request {
                Request::Quit => return Ok(Leaving::Quit),
                Request::Suspend => {
                    leave_screen();
                    signal_hook::low_level::raise(SIGTSTP)?;
                    enter_screen(app.settings.has_mouse)?;
                    terminal.resize(terminal.size()?.into())?;
                }
                Request::Copy(text) => execute!(stdout(), CopyToClipboard::to_clipboard_from(text))?,
                Request::Mouse(is_on) => set_mouse(is_on)?,
                Request::Redraw => terminal.resize(terminal.size()?.into())?,
            }
        }
        if is_stale && Instant::now() >= next_frame {
            terminal.draw(|frame| views::draw(frame, app))?;
            next_frame = Instant::now() + FRAME;
            is_stale = false;
        }
        let deadline = Instant::now() + SLICE;
        let was_waiting = app.waits_for_thread();
        while waiting_batches > 0 && Instant::now() < deadline {
            if let Ok(batch) = batches.try_recv() {
                app.apply(batch);
            }
            waiting_batches -= 1;
            is_stale = true;
        }
        is_stale |= is_busy || app.is_filtering() || app.search.is_some() || was_waiting;
        is_busy = app.work(deadline.max(Instant::now() + SLICE / 2));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::capture::{Feed, Origin, Step, StreamSink};

    struct Broken;

    impl Feed for Broken {
        fn step(&mut self, _: &mut StreamSink<'_>) -> Step {
            panic!("the feed broke")
        }

        fn finish(&mut self, _: &mut StreamSink<'_>) {}

        fn packets(&self) -> u64 {
            0
        }

        fn first_time_ns(&self) -> Option<i64> {
            None
        }

        fn origins(&self) -> &[Origin] {
            &[]
        }
    }

    /// No input makes the real binary panic, so this test runs itself on a terminal.
    #[test]
    fn a_panic_gives_the_terminal_back_and_stays_readable() {
        if std::env::var_os("BASEVIEW_ON_TERMINAL").is_some() {
            assert!(
                run(InputSource::Feed(Box::new(Broken)), Settings { has_mouse: true, ..Settings::default() }, None)
                    .is_err()
            );
            return;
        }
        let itself = std::env::current_exe().unwrap();
        let command = [
            "env",
            "BASEVIEW_ON_TERMINAL=1",
            "RUST_BACKTRACE=0",
            itself.to_str().unwrap(),
            "--nocapture",
            "a_panic_gives",
        ];
        let mut terminal = crate::testing::terminal::Terminal::spawn(&command, ".", (80, 24));
        assert!(terminal.expect("1 passed").finish().success());
        let screen = terminal.screen().contents();
        assert!(screen.contains("the feed broke") && !screen.contains("? keys"), "{screen}");
    }
}
