//! Either side of a relayed connection.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// A TCP connection, perhaps with TLS on it.
pub trait Channel: AsyncRead + AsyncWrite + Unpin {
    fn socket(&self) -> &TcpStream;
}

impl Channel for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl Channel for tokio_rustls::TlsStream<TcpStream> {
    fn socket(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// A channel that one task reads, writes and inspects at once. It is borrowed only within a poll.
pub struct Duplex<'a>(pub RefCell<&'a mut dyn Channel>);

impl Duplex<'_> {
    pub fn with_socket<T>(&self, act: impl FnOnce(&TcpStream) -> T) -> T {
        act(self.0.borrow().socket())
    }

    pub async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut buffer = ReadBuf::new(buffer);
        poll_fn(|context| Pin::new(&mut **self.0.borrow_mut()).poll_read(context, &mut buffer)).await?;
        Ok(buffer.filled().len())
    }

    pub async fn write_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match poll_fn(|context| Pin::new(&mut **self.0.borrow_mut()).poll_write(context, bytes)).await? {
                0 => return Err(io::ErrorKind::BrokenPipe.into()),
                len => bytes = crate::util::bytes::tail(bytes, len),
            }
        }
        poll_fn(|context| Pin::new(&mut **self.0.borrow_mut()).poll_flush(context)).await
    }

    /// Ends the sending. TLS says that the data is complete only if it `is_whole`.
    pub async fn finish(&self, is_whole: bool) {
        _ = if is_whole {
            poll_fn(|context| Pin::new(&mut **self.0.borrow_mut()).poll_shutdown(context)).await
        } else {
            self.with_socket(|socket| socket2::SockRef::from(socket).shutdown(std::net::Shutdown::Write))
        };
    }
}
