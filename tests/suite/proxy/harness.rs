//! Starts processes, and connects through them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::kit::Trace;
use crate::kit::terminal::{signal, wait_for_exit};
use crate::support::{BINARY, PATIENCE};

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A running process whose standard output and error are collected.
pub struct Process {
    pub child: Child,
    output: Arc<Mutex<String>>,
    readers: Vec<JoinHandle<()>>,
}

impl Process {
    pub fn spawn(arguments: &[&str]) -> Self {
        Self::run(Command::new(BINARY).args(arguments), true)
    }

    /// Unless it `reads_stdout`, that is a pipe which fills up.
    pub fn run(command: &mut Command, reads_stdout: bool) -> Self {
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let output = Arc::new(Mutex::new(String::new()));
        let collect = |pipe: Box<dyn Read + Send>| {
            let output = Arc::clone(&output);
            std::thread::spawn(move || {
                BufReader::new(pipe)
                    .lines()
                    .map_while(Result::ok)
                    .for_each(|line| output.lock().unwrap().extend([&line, "\n"]));
            })
        };
        let mut readers = vec![collect(Box::new(child.stderr.take().unwrap()))];
        readers.extend(reads_stdout.then(|| collect(Box::new(child.stdout.take().unwrap()))));
        Self { child, output, readers }
    }

    pub fn output(&self) -> String {
        self.output.lock().unwrap().clone()
    }

    pub fn expect(&self, text: &str) -> &Self {
        let started = Instant::now();
        while !self.output().contains(text) {
            assert!(started.elapsed() < PATIENCE, "waited in vain for `{text}` in:\n{}", self.output());
            std::thread::sleep(Duration::from_millis(10));
        }
        self
    }

    /// Where it listens, once it does.
    pub fn address(&self) -> SocketAddr {
        let output = self.expect("listening on ").output();
        output.split("listening on ").nth(1).unwrap().split([';', ',', '\n']).next().unwrap().parse().unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for_exit(&mut self.child);
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        status
    }

    pub fn stop(&mut self) -> ExitStatus {
        signal(&self.child, Signal::INT);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

pub fn listener() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

pub fn patient(stream: TcpStream) -> TcpStream {
    stream
        .set_read_timeout(Some(PATIENCE))
        .and_then(|()| stream.set_write_timeout(Some(PATIENCE)))
        .and_then(|()| stream.set_nodelay(true))
        .unwrap();
    stream
}

/// A proxy in front of an upstream that the test plays.
pub struct Rig {
    pub proxy: Process,
    pub upstream: TcpListener,
}

impl Rig {
    pub fn new(options: &[&str]) -> Self {
        Self::launched("true", options, true)
    }

    /// `prelude` is a shell command that runs first, such as a `ulimit`.
    pub fn launched(prelude: &str, options: &[&str], reads_stdout: bool) -> Self {
        let (upstream, port) = listener();
        rustix::net::listen(&upstream, 2048).unwrap();
        socket2::SockRef::from(&upstream).set_read_timeout(Some(PATIENCE)).unwrap();
        let (script, target) = (format!("{prelude} && exec \"$@\""), format!("localhost:{port}"));
        let arguments = ["-c", &script, "sh", BINARY, "proxy", "--listen", "0", "--upstream", &target];
        Self { proxy: Process::run(Command::new("sh").args(arguments).args(options), reads_stdout), upstream }
    }

    pub fn dial(&self) -> TcpStream {
        patient(TcpStream::connect(self.proxy.address()).unwrap())
    }

    /// The dialling end and the upstream end of a new connection.
    pub fn link(&self) -> (TcpStream, TcpStream) {
        (self.dial(), patient(self.upstream.accept().unwrap().0))
    }

    /// A link on which the first connection of `trace` has been played.
    pub fn play(&self, trace: &Trace) -> (TcpStream, TcpStream) {
        let (mut near, mut far) = self.link();
        for packet in trace.packets.iter().filter(|packet| packet.bytes.len() > 54) {
            let is_dialler = packet.bytes[34..36] == trace.packets[0].bytes[34..36];
            if is_dialler {
                pass(&mut near, &mut far, &packet.bytes[54..]);
            } else {
                pass(&mut far, &mut near, &packet.bytes[54..]);
            }
        }
        (near, far)
    }
}

/// Sends bytes, and checks that they arrive.
pub fn pass(from: &mut impl Write, to: &mut impl Read, bytes: &[u8]) {
    let mut arrived = vec![0; bytes.len()];
    from.write_all(bytes).and_then(|()| from.flush()).and_then(|()| to.read_exact(&mut arrived)).unwrap();
    assert!(arrived == bytes);
}

/// All that arrives, and how the stream ended.
pub fn drain(stream: &mut TcpStream) -> (Vec<u8>, Result<(), std::io::ErrorKind>) {
    let mut bytes = Vec::new();
    let ending = stream.read_to_end(&mut bytes);
    (bytes, ending.map(drop).map_err(|error| error.kind()))
}

pub fn reset(stream: TcpStream) {
    socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
    drop(stream);
}
