//! Live peers: a tape, mocks that react, and scenarios that test the other side.

mod base;
pub(crate) mod conformance;
mod connection;
mod endpoint;
mod failure;
pub(crate) mod mock;
mod numbered;
pub(crate) mod replay;
mod usage;
mod writer;

use std::net::SocketAddrV4;
use std::time::Duration;

pub(crate) use endpoint::Endpoint;

use crate::dissect::protocols::base::V3;
use crate::dissect::protocols::{crane, ipdr};
use crate::dissect::{Description, Peer};

/// The part that baseview plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Role {
    /// BASE version 3: reports usage, and dials
    Agent,
    /// BASE version 3: collects usage, and listens
    Engine,
    /// CRANE: reports usage, and listens
    Client,
    /// CRANE: collects usage, and dials
    Server,
    /// IPDR/SP: reports usage
    Exporter,
    /// IPDR/SP: collects usage
    Collector,
}

impl Role {
    pub fn protocol(self) -> &'static Description {
        match self {
            Self::Agent | Self::Engine => &V3,
            Self::Client | Self::Server => &crane::DESCRIPTION,
            Self::Exporter | Self::Collector => &ipdr::DESCRIPTION,
        }
    }

    pub fn peer(self) -> Peer {
        match self {
            Self::Agent | Self::Client | Self::Exporter => Peer::Exporter,
            Self::Engine | Self::Server | Self::Collector => Peer::Collector,
        }
    }

    pub fn name(self) -> &'static str {
        self.protocol().peers[self.peer()]
    }

    pub fn exports(self) -> bool {
        self.peer() == Peer::Exporter
    }

    /// `None` if the protocol lets either side dial.
    pub fn dials(self) -> Option<bool> {
        match self {
            Self::Agent | Self::Server => Some(true),
            Self::Engine | Self::Client => Some(false),
            Self::Exporter | Self::Collector => None,
        }
    }
}

/// How a peer of baseview's introduces itself, and how long it waits.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub role: Role,
    /// How long an ACK or a response may take.
    pub timeout: Duration,
    /// How long the peer waits for them before it gives up.
    pub patience: Duration,
    /// BASE's Peer Identifier. It also sets the customers of one exporter apart from those of another.
    pub identifier: u32,
    /// The sessions that a collector starts. If there is none, it starts all that are on offer.
    pub sessions: Vec<u8>,
    /// What CONNECT gives as its sender's address, in place of the socket's.
    pub announced: Option<SocketAddrV4>,
}
