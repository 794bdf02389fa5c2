//! What belongs to an agent, and so outlives its connections.

use std::net::IpAddr;
use std::sync::Arc;

use super::policies::Policies;
use crate::dissect::delivery::{Delivery, SeriesId};
use crate::dissect::model::{Decoder, Owner, Protocol, SecretKind, Sentence};
use crate::dissect::protocols::base::wire::dictionary::Dictionary;
use crate::dissect::protocols::base::wire::registry::Registry;
use crate::dissect::protocols::base::wire::version::Version;

/// No real agent has more load parameters, and each choice copies them all.
const CHOSEN_UNITS: usize = 1024;

/// Where an agent's registration comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registered {
    /// Nowhere, as of this version of the shared definitions.
    Not(Option<u64>),
    /// Part of it, or a later one, may have been missed; or it is borrowed. It only decodes.
    Doubtfully,
    /// It is whole and current.
    Provably,
}

/// How a connection ended, as far as its agent must know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parting {
    Broken,
    Disconnected,
}

/// The connection on which an agent's Check-In was accepted last.
#[derive(Clone, Copy, Debug)]
pub struct CheckIn {
    pub connection: u32,
    pub address: IpAddr,
    pub is_reconnect: bool,
}

/// One agent: its registration, its policies and its account.
pub struct Agent {
    /// `None` for the stand-in that serves connections whose agent is not known.
    pub id: Option<u32>,
    pub address: IpAddr,
    pub peer_type: Option<(u16, u16)>,
    pub dictionary: Arc<Dictionary>,
    /// The same as `dictionary`, in the form that messages carry.
    pub decoder: Arc<dyn Decoder>,
    pub registered: Registered,
    pub policies: Policies,
    /// From its first record on.
    pub series: Option<SeriesId>,
    pub open_links: u32,
    /// While that connection is open.
    pub check_in: Option<CheckIn>,
    /// Of its last connection, with the time.
    pub parting: Option<(Parting, i64)>,
    /// Version 1: its flow was not closed, and may go on over a new link.
    pub may_have_flow: bool,
}

impl Agent {
    pub fn new(version: Version, id: Option<u32>, address: IpAddr) -> Self {
        let dictionary = Arc::new(Dictionary::new(version, id.unwrap_or(0), Arc::default()));
        Self {
            id,
            address,
            peer_type: None,
            decoder: dictionary.clone(),
            dictionary,
            registered: Registered::Not(None),
            policies: Policies::default(),
            series: None,
            open_links: 0,
            check_in: None,
            parting: None,
            may_have_flow: false,
        }
    }

    pub fn name(&self) -> String {
        self.id.map_or_else(|| "agents beyond the limit".to_owned(), |id| format!("agent {id:#x}"))
    }

    fn learn(&mut self, dictionary: Dictionary) {
        self.dictionary = Arc::new(dictionary);
        self.decoder = self.dictionary.clone();
    }

    pub fn register(&mut self, registry: Arc<Registry>, registered: Registered) {
        if let Some(id) = self.id {
            self.registered = registered;
            self.learn(Dictionary::new(self.dictionary.version, id, registry));
        }
    }

    pub fn doubt_registration(&mut self) {
        if self.registered == Registered::Provably {
            self.registered = Registered::Doubtfully;
        }
    }

    pub fn choose_unit(&mut self, parameter: (u16, u16), load_type: u16) {
        let units = &self.dictionary.chosen_units;
        let unit = self.dictionary.registry.measure(&[load_type]);
        let unit = Some(unit).filter(|unit| units.get(&parameter).is_none_or(|earlier| earlier.as_ref() == Some(unit)));
        if units.get(&parameter) != Some(&unit) && units.len() < CHOSEN_UNITS {
            let mut dictionary = Dictionary::clone(&self.dictionary);
            dictionary.chosen_units.insert(parameter, unit);
            self.learn(dictionary);
        }
    }

    pub fn open_account(&mut self, protocol: &'static Protocol, delivery: &mut Delivery) -> SeriesId {
        // The ledger's limit does not apply, since agents have a limit of their own.
        let series = self.series.unwrap_or_else(|| {
            let name = Sentence::secret(SecretKind::Device(protocol.peers.0), self.name());
            delivery.open_account(Owner::new(protocol, name, self.address))
        });
        *self.series.insert(series)
    }
}
