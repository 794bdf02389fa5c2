//! The devices that export, and which of them a connection belongs to.
//!
//! An address does not identify a device. One CMTS may reach two collectors from two addresses, and two CMTSs may share
//! the address of a NAT. So a device is known by its host name and its boot time too, either of which may change.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;

use super::documents::Documents;
use crate::dissect::counters::FlowWatch;
use crate::dissect::delivery::{Collector, Delivery, SeriesId};
use crate::dissect::model::{Clocks, Owner, Protocol};
use crate::dissect::protocols::ipdr::wire::header::NAME;
use crate::limits;

/// An index into the devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceId(usize);

/// What a connection has shown of its exporter.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    /// The exporter's address, with the port that it listens on.
    pub endpoint: SocketAddr,
    pub collector: Collector,
    /// A hash of the host name in its records.
    pub name: Option<u64>,
    pub boot: Option<u32>,
}

/// One exporter.
#[derive(Debug)]
pub struct Device {
    /// Its first address, with a number if another device had that before.
    label: String,
    pub address: IpAddr,
    name: Option<u64>,
    boot: Option<u32>,
    /// Its open connections.
    connections: Vec<Sighting>,
    sessions: Vec<(u8, Documents)>,
    pub flows: FlowWatch,
    /// When the latest document began that reported its flows and was seen whole.
    pub last_snapshot: Option<Clocks>,
    /// Some of its records could not be decoded, and may have ended any flow.
    pub has_undecoded: bool,
}

impl Device {
    /// The endpoints from which it is connected to the collector of `sighting`.
    fn endpoints_at(&self, sighting: &Sighting) -> impl Iterator<Item = SocketAddr> {
        self.connections
            .iter()
            .filter(|open| open.collector.address == sighting.collector.address)
            .map(|open| open.endpoint)
    }

    /// How well a sighting at one of its endpoints fits, if it does.
    fn likeness(&self, sighting: &Sighting) -> Option<u8> {
        let is_same_boot = self.boot.zip(sighting.boot).map(|(own, seen)| own == seen);
        let is_connected = self.endpoints_at(sighting).next().is_some();
        match (self.name.zip(sighting.name).map(|(own, seen)| own == seen), is_same_boot) {
            (Some(true), _) => Some(3),
            (None, Some(true)) => Some(2),
            (None, _) => Some(1),
            // It has been renamed.
            (Some(false), Some(true) | None) if !is_connected => Some(0),
            (Some(false), _) => None,
        }
    }
}

/// Every exporter that has been seen, across all connections.
#[derive(Default)]
pub struct Exporters {
    pub devices: Vec<Device>,
    by_address: HashMap<IpAddr, Vec<(u16, DeviceId)>>,
    by_name_and_boot: HashMap<(u64, u32), DeviceId>,
    by_connection: HashMap<u32, DeviceId>,
    /// How many flows all devices' watches hold.
    pub flows: usize,
}

impl Exporters {
    pub fn device(&mut self, id: DeviceId) -> Option<&mut Device> {
        self.devices.get_mut(id.0)
    }

    fn at(&self, endpoint: SocketAddr) -> impl Iterator<Item = (DeviceId, &Device)> {
        let known =
            self.by_address.get(&endpoint.ip()).into_iter().flatten().filter(move |(port, _)| *port == endpoint.port());
        known.filter_map(|(_, id)| Some((*id, self.devices.get(id.0)?)))
    }

    /// The latest series of each session of each device at an endpoint.
    pub fn latest_series(&self, endpoint: SocketAddr) -> impl Iterator<Item = (u8, SeriesId)> {
        self.at(endpoint)
            .flat_map(|(_, device)| &device.sessions)
            .filter_map(|(session, documents)| Some((*session, documents.latest()?.series)))
    }

    fn recognise(&mut self, sighting: &Sighting) -> Option<DeviceId> {
        let by_likeness = self.at(sighting.endpoint).filter_map(|(id, device)| Some((device.likeness(sighting)?, id)));
        if let Some((_, id)) = by_likeness.max_by_key(|(likeness, _)| *likeness) {
            return Some(id);
        }
        // One device does not reach one collector from two addresses at once.
        let is_elsewhere =
            |id: &DeviceId| self.devices.get(id.0).is_some_and(|device| device.endpoints_at(sighting).next().is_none());
        let elsewhere = sighting
            .name
            .zip(sighting.boot)
            .and_then(|key| self.by_name_and_boot.get(&key))
            .copied()
            .filter(is_elsewhere);
        let address = sighting.endpoint.ip();
        if self.devices.len().max(self.by_address.len()) > limits::ACCOUNTS {
            return elsewhere;
        }
        let neighbours = self.by_address.entry(address).or_default();
        let id = elsewhere.unwrap_or(DeviceId(self.devices.len()));
        neighbours.push((sighting.endpoint.port(), id));
        if elsewhere.is_none() {
            let label =
                if neighbours.len() == 1 { address.to_string() } else { format!("{address}#{}", neighbours.len()) };
            self.devices.push(Device {
                label,
                address,
                name: None,
                boot: None,
                connections: Vec::new(),
                sessions: Vec::new(),
                flows: FlowWatch::default(),
                last_snapshot: None,
                has_undecoded: false,
            });
        }
        Some(id)
    }

    /// The device of a connection, which stays the same once it is found. `None` at the limit.
    pub fn identify(&mut self, sighting: &Sighting) -> Option<DeviceId> {
        let connection = sighting.collector.connection;
        let known = self.by_connection.get(&connection).copied();
        let id = known.or_else(|| self.recognise(sighting))?;
        let device = self.devices.get_mut(id.0)?;
        if known.is_none() {
            self.by_connection.insert(connection, id);
            device.connections.push(*sighting);
        }
        let former = device.name.zip(device.boot);
        device.name = sighting.name.or(device.name);
        device.boot = sighting.boot.or(device.boot);
        if let Some(key) = device.name.zip(device.boot).filter(|key| Some(*key) != former) {
            if let Some(former) = former {
                self.by_name_and_boot.remove(&former);
            }
            self.by_name_and_boot.insert(key, id);
        }
        Some(id)
    }

    pub fn disconnect(&mut self, connection: u32) {
        if let Some(device) = self.by_connection.remove(&connection).and_then(|id| self.devices.get_mut(id.0)) {
            device.connections.retain(|open| open.collector.connection != connection);
        }
    }

    /// The documents of one session of a device. `None` at the limit.
    pub fn documents(
        &mut self,
        id: DeviceId,
        session: u8,
        protocol: &'static Protocol,
        delivery: &mut Delivery,
    ) -> Option<&mut Documents> {
        let Device { label, address, sessions, .. } = self.device(id)?;
        if sessions.iter().all(|(known, _)| *known != session) {
            let account = delivery.shared_account(Owner::of_session(protocol, session, label, *address))?;
            sessions.push((session, Documents::new(account, format!("{NAME}:{label}:{session}"))));
        }
        sessions.iter_mut().find(|(known, _)| *known == session).map(|(_, documents)| documents)
    }
}
