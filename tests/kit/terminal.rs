//! A real pseudo-terminal with a program on it, and an emulator that reads its screen.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

const PATIENCE: Duration = Duration::from_secs(120);

struct Seen {
    emulator: vt100::Parser,
    bytes: Vec<u8>,
    is_hanging_up: bool,
}

pub struct Terminal {
    pub child: Child,
    master: File,
    seen: Arc<(Mutex<Seen>, Condvar)>,
}

impl Terminal {
    /// Runs `command`, a program and its arguments, in `folder`.
    pub fn spawn(command: &[&str], folder: &str, (columns, rows): (u16, u16)) -> Self {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        tcsetwinsize(&master, Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
        let name = ptsname(&master, Vec::new()).unwrap();
        let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
        let slave = || File::from(rustix::fs::open(&name, flags, rustix::fs::Mode::empty()).unwrap());
        let mut launcher = Command::new("setsid");
        launcher.arg("--ctty").args(command).current_dir(folder).env("TERM", "xterm-256color").env_remove("NO_COLOR");
        launcher.envs([("XDG_CONFIG_HOME", folder), ("XDG_STATE_HOME", folder), ("TZ", "UTC"), ("LC_ALL", "C.UTF-8")]);
        let child = launcher.stdin(slave()).stdout(slave()).stderr(slave()).spawn().unwrap();
        let seen = Arc::new((
            Mutex::new(Seen {
                emulator: vt100::Parser::new(rows.try_into().unwrap(), columns.try_into().unwrap(), 0),
                bytes: Vec::new(),
                is_hanging_up: false,
            }),
            Condvar::new(),
        ));
        let (mut reader, shared) = (File::from(master.try_clone().unwrap()), Arc::clone(&seen));
        std::thread::spawn(move || {
            let mut buffer = [0; 16 * 1024];
            while let Ok(len @ 1..) = reader.read(&mut buffer) {
                let mut seen = shared.0.lock().unwrap();
                seen.emulator.process(&buffer[..len]);
                seen.bytes.extend_from_slice(&buffer[..len]);
                shared.1.notify_all();
                if seen.is_hanging_up {
                    break;
                }
            }
        });
        Self { child, master: master.into(), seen }
    }

    pub fn press(&mut self, keys: &str) -> &mut Self {
        self.master.write_all(keys.as_bytes()).unwrap();
        self
    }

    pub fn resize(&mut self, columns: u16, rows: u16) -> &mut Self {
        self.seen.0.lock().unwrap().emulator.set_size(rows.try_into().unwrap(), columns.try_into().unwrap());
        tcsetwinsize(&self.master, Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
        self
    }

    /// Closes the terminal, as a lost ssh link does. The program must answer `key`, which wakes the reader.
    pub fn hang_up(&mut self, key: &str) {
        self.seen.0.lock().unwrap().is_hanging_up = true;
        self.press(key).master = File::open("/dev/null").unwrap();
    }

    pub fn screen(&self) -> vt100::Screen {
        self.seen.0.lock().unwrap().emulator.screen().clone()
    }

    /// All that the program has written.
    pub fn raw(&self) -> String {
        String::from_utf8_lossy(&self.seen.0.lock().unwrap().bytes).into_owned()
    }

    pub fn wait_until(&mut self, what: &str, holds: impl Fn(&vt100::Screen) -> bool) -> &mut Self {
        let (seen, wait) = self
            .seen
            .1
            .wait_timeout_while(self.seen.0.lock().unwrap(), PATIENCE, |seen| !holds(seen.emulator.screen()))
            .unwrap();
        let contents = seen.emulator.screen().contents();
        drop(seen);
        assert!(!wait.timed_out(), "waited in vain for {what}:\n{contents}");
        self
    }

    pub fn expect(&mut self, text: &str) -> &mut Self {
        self.wait_until(text, |screen| screen.contents().contains(text))
    }

    /// Waits for the program to end, and checks that it left the terminal as it found it.
    pub fn finish(&mut self) -> ExitStatus {
        self.wait_until("the normal screen", |screen| !screen.alternate_screen() && !screen.hide_cursor());
        let status = wait_for_exit(&mut self.child);
        assert!(tcgetattr(&self.master).unwrap().local_modes.contains(LocalModes::ECHO | LocalModes::ICANON));
        assert_eq!(self.screen().mouse_protocol_mode(), vt100::MouseProtocolMode::None);
        status
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

pub fn wait_for_exit(child: &mut Child) -> ExitStatus {
    let started = Instant::now();
    loop {
        if let Some(status) = child.try_wait().unwrap() {
            return status;
        }
        assert!(started.elapsed() < PATIENCE, "the process does not end");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub fn signal(child: &Child, signal: rustix::process::Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_child(child), signal).unwrap();
}

pub fn has_thread(child: &Child, name: &str) -> bool {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", child.id())).unwrap();
    let mut names = tasks.filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.any(|running| running.trim_end() == name)
}

/// A figure of a running process from `/proc`, such as `VmHWM` in kB.
pub fn process_status(child: &Child, key: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(key)?.trim_start_matches(':').split_whitespace().next()?.parse().ok())
        .unwrap()
}
