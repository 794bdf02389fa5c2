//! Answers scrapes on a thread of its own.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use super::families::Page;

/// A further scraper pushes out the oldest, so that stuck ones neither block nor use up descriptors.
const SCRAPERS: usize = 32;
const PATIENCE: Duration = Duration::from_secs(10);
const REQUEST_BYTES: u64 = 16 * 1024;

/// Serves until it is dropped.
pub(crate) struct Server {
    pub address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

impl Server {
    pub fn start(address: SocketAddr, reuses_port: bool, page: Page) -> io::Result<Self> {
        let listen = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_reuse_port(reuses_port)?;
            socket.set_nonblocking(true)?;
            socket.bind(&address.into())?;
            socket.listen(128).map(|()| std::net::TcpListener::from(socket))
        };
        let listener =
            listen().map_err(|error| io::Error::other(format!("cannot serve metrics on {address}: {error}")))?;
        let address = listener.local_addr()?;
        let (stop, stopped) = oneshot::channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serving = async move {
            tokio::select! {
                _ = accept(listener, page) => {}
                _ = stopped => {}
            }
        };
        std::thread::Builder::new().name("metrics".into()).spawn(move || runtime.block_on(serving))?;
        Ok(Self { address, _stop: stop })
    }
}

async fn accept(listener: std::net::TcpListener, page: Page) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let mut scrapers = VecDeque::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                scrapers.push_back(tokio::spawn(tokio::time::timeout(PATIENCE, answer(stream, page.clone()))));
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
        scrapers.retain(|scraper| !scraper.is_finished());
        scrapers.drain(..scrapers.len().saturating_sub(SCRAPERS)).for_each(|oldest| oldest.abort());
    }
}

async fn answer(mut stream: TcpStream, page: Page) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let mut words = request.split([' ', '?']);
    let method = words.next();
    let path = words.next();
    let (status, body) = match (method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => ("200 OK", page.render().map_err(io::Error::other)?),
        _ => ("404 Not Found", "baseview answers only GET /metrics\n".to_owned()),
    };
    let headers = format!(
        "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    let body = if method == Some("HEAD") { "" } else { &body };
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes()).await
}
