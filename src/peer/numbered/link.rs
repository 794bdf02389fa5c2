//! What both ends of a connection do alike: the greeting, keep-alives, and the farewell.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use tokio::time::Instant;

use super::Dialect;
use super::crane::Crane;
use super::ipdr::Ipdr;
use super::signal::Signal;
use crate::dissect::protocols::ipdr::wire::body::SESSION_ERROR;
use crate::peer::Role;
use crate::peer::connection::Connection;
use crate::peer::failure::{Failure, Outcome};

const KEEP_ALIVE_EXPIRED: u16 = 0;
/// A peer's keep-alive may be this much later than the interval allows, before the link counts as dead.
const GRACE: Duration = Duration::from_secs(2);

/// A connection on which the greeting is over.
pub struct Link {
    pub connection: Connection,
    pub is_ipdr: bool,
    /// Those that both peers have.
    pub capabilities: u32,
    /// The longest silence that the other peer bears.
    pub other_interval: Option<Duration>,
    /// Sends no keep-alives.
    pub is_mute: bool,
    dialect: Box<dyn Dialect>,
}

/// The timeout in whole seconds, which is how IPDR/SP announces its intervals.
pub fn interval_seconds(connection: &Connection) -> u32 {
    connection.profile.timeout.as_secs_f64().ceil() as u32
}

impl Link {
    pub async fn greet(connection: Connection, capabilities: u32) -> Outcome<Self> {
        let is_ipdr = matches!(connection.profile.role, Role::Exporter | Role::Collector);
        let keep_alive = interval_seconds(&connection);
        let dialect: Box<dyn Dialect> = if is_ipdr { Box::new(Ipdr(keep_alive)) } else { Box::new(Crane::default()) };
        let mut link = Self { connection, is_ipdr, capabilities, other_interval: None, is_mute: false, dialect };
        if link.connection.has_dialled {
            link.send(0, &Signal::Connect { address: link.own_address(), capabilities, keep_alive }).await?;
            if is_ipdr {
                link.await_greeting("CONNECT_RESPONSE").await?;
            }
        } else {
            link.await_greeting("CONNECT").await?;
            link.send(0, &Signal::ConnectResponse { capabilities: link.capabilities, keep_alive }).await?;
        }
        Ok(link)
    }

    fn own_address(&self) -> SocketAddrV4 {
        self.connection.profile.announced.unwrap_or(match self.connection.local {
            SocketAddr::V4(address) => address,
            SocketAddr::V6(address) => SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, address.port()),
        })
    }

    async fn await_greeting(&mut self, name: &str) -> Outcome {
        match self.receive(self.connection.deadline()).await.map_err(|failure| failure.awaiting(name))? {
            Some((
                _,
                Signal::Connect { capabilities, keep_alive, .. } | Signal::ConnectResponse { capabilities, keep_alive },
            )) => {
                self.capabilities &= capabilities;
                self.other_interval = (keep_alive > 0).then(|| Duration::from_secs(keep_alive.into()));
                Ok(())
            }
            Some(_) => Err(Failure::expected(name, "another message came first")),
            None => Err(Failure::overdue(name, self.connection.profile.patience)),
        }
    }

    /// Sends nothing if the protocol has no such message.
    pub async fn send(&mut self, session: u8, signal: &Signal) -> Outcome {
        self.send_all(session, std::slice::from_ref(signal)).await
    }

    /// In one write.
    pub async fn send_all(&mut self, session: u8, signals: &[Signal]) -> Outcome {
        let bytes: Vec<u8> =
            signals.iter().filter_map(|signal| self.dialect.write(session, signal)).flatten().collect();
        self.connection.write(&bytes).await
    }

    /// The next message that has been read already.
    pub fn take(&mut self) -> Outcome<Option<(u8, Signal)>> {
        let other = self.connection.other();
        while let Some((_, bytes)) = self.connection.take()? {
            match self.dialect.read(&bytes) {
                None | Some((_, Signal::KeepAlive)) => {}
                Some((_, Signal::Disconnect)) => return Err(Failure::Closed(format!("the {other} sent DISCONNECT"))),
                Some((_, Signal::Error { code, text })) if self.is_ipdr && code & SESSION_ERROR == 0 => {
                    return Err(Failure::Closed(format!("the {other} sent ERROR {code}, \"{text}\"")));
                }
                signal => return Ok(signal),
            }
        }
        Ok(None)
    }

    /// The next message and its session. Keep-alives go both ways meanwhile (section 4.6.5).
    pub async fn receive(&mut self, until: Instant) -> Outcome<Option<(u8, Signal)>> {
        loop {
            let keep_alive_due =
                self.other_interval.filter(|_| !self.is_mute).map(|interval| self.connection.spoke_at + interval / 2);
            if keep_alive_due.is_some_and(|due| due <= Instant::now()) {
                self.send(0, &Signal::KeepAlive).await?;
                continue;
            }
            if let Some(signal) = self.take()? {
                return Ok(Some(signal));
            }
            let own_interval = Duration::from_secs(interval_seconds(&self.connection).into());
            let expiry = self.is_ipdr.then(|| self.connection.heard_at + own_interval + GRACE);
            let wake = [keep_alive_due, expiry].into_iter().flatten().fold(until, Instant::min);
            if self.connection.fill(wake).await? {
                continue;
            }
            if expiry.is_some_and(|expiry| expiry <= Instant::now()) {
                self.send(0, &Signal::Error { code: KEEP_ALIVE_EXPIRED, text: "keep-alive expired".to_owned() })
                    .await?;
                return Err(Failure::overdue("a message or KEEP_ALIVE", own_interval + GRACE));
            }
            if until <= Instant::now() {
                return Ok(None);
            }
        }
    }

    pub async fn disconnect(mut self) -> Outcome {
        self.send(0, &Signal::Disconnect).await?;
        self.connection.close().await;
        Ok(())
    }
}
