//! Conforming peers that run until they are told to stop.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::base::messages::{POLICYADDREQ, SHUTDOWN};
use super::base::{Agent, Engine};
use super::connection::Connection;
use super::failure::{Failure, Outcome};
use super::numbered::{Collector, Exporter, Source};
use super::{Endpoint, Profile, Role};
use crate::capture::NoteKind;
use crate::proxy::{Hub, Order, Work};

/// How often a peer looks whether it has been told to stop, and whether records are due.
const TICK: Duration = Duration::from_millis(50);
const REDIAL_PAUSE: Duration = Duration::from_millis(250);
/// How long peers get to take their leave.
const FAREWELL: Duration = Duration::from_secs(2);

/// One device that the mock plays.
pub(crate) struct Device {
    pub profile: Profile,
    /// An exporter's are its collectors, the best first.
    pub endpoints: Vec<Endpoint>,
    /// An exporter's records in a second.
    pub rate: u32,
}

/// What the connections of one device share.
struct Site {
    profile: Rc<Profile>,
    hub: Rc<Hub>,
    orders: watch::Receiver<Order>,
    delivery: RefCell<Delivery>,
    /// A trouble is told once, however often it repeats.
    last_trouble: RefCell<String>,
}

/// A collector's place among those of an exporter: that of its endpoint, and then that of its arrival there.
type Rank = (usize, u64);

/// How far the records of a CRANE client or an IPDR/SP exporter have come, over all its connections.
struct Delivery {
    source: Source,
    first_unacknowledged: u64,
    first_unsent: u64,
    ready: BTreeSet<Rank>,
    /// The collector that gets the records.
    active: Option<Rank>,
}

pub(crate) fn work(devices: Vec<Device>) -> Work {
    Box::new(move |hub, mut orders| {
        Box::pin(async move {
            let mut tasks = JoinSet::new();
            for Device { profile, endpoints, rate } in devices {
                let source = Source::new(profile.role == Role::Exporter, profile.identifier, rate);
                let delivery =
                    Delivery { source, first_unacknowledged: 0, first_unsent: 0, ready: BTreeSet::new(), active: None };
                let site = Rc::new(Site {
                    profile: Rc::new(profile),
                    hub: Rc::clone(&hub),
                    orders: orders.clone(),
                    delivery: delivery.into(),
                    last_trouble: RefCell::default(),
                });
                if site.profile.role == Role::Agent {
                    tasks.spawn_local(site.run_agent(endpoints, rate));
                } else {
                    endpoints
                        .into_iter()
                        .enumerate()
                        .for_each(|(index, endpoint)| _ = tasks.spawn_local(Rc::clone(&site).run(index, endpoint)));
                }
            }
            _ = orders.wait_for(|order| *order != Order::Serve).await;
            _ = timeout(FAREWELL, tasks.join_all()).await;
        })
    })
}

impl Site {
    fn is_serving(&self) -> bool {
        *self.orders.borrow() == Order::Serve
    }

    /// The analysis tells of a connection that the other peer has closed.
    fn tell(&self, outcome: Outcome) {
        if let Err(Failure::Unreached(text) | Failure::Wrong(text)) = outcome
            && self.last_trouble.replace(text.clone()) != text
        {
            self.hub.note(
                NoteKind::MockTrouble,
                &format!("the mock {} has given up a connection", self.profile.role.name()),
                &text,
            );
        }
    }

    async fn open(&self, endpoint: &Endpoint) -> Outcome<Connection> {
        let mut orders = self.orders.clone();
        let attempt = async {
            if endpoint.dials() {
                timeout(self.profile.patience, endpoint.open()).await?
            } else {
                endpoint.open().await
            }
        };
        let socket = tokio::select! {
            socket = attempt => socket,
            _ = orders.wait_for(|order| *order != Order::Serve) => return Err(Failure::skipped("the mock stops")),
        };
        let place = endpoint.address().map(|address| address.to_string()).unwrap_or_default();
        let socket = socket.map_err(|error| Failure::Unreached(format!("{place}: {error}")))?;
        Connection::new(socket, endpoint.dials(), Rc::clone(&self.profile), &self.hub)
    }

    /// Serves each connection that comes about at one endpoint.
    async fn run(self: Rc<Self>, index: usize, endpoint: Endpoint) {
        let mut connections = JoinSet::new();
        for arrival in (0..).take_while(|_| self.is_serving()) {
            match self.open(&endpoint).await {
                Ok(connection) if endpoint.dials() => Rc::clone(&self).serve(connection, (index, 0)).await,
                Ok(connection) => {
                    connections.spawn_local(Rc::clone(&self).serve(connection, (index, arrival)));
                    while connections.try_join_next().is_some() {}
                    continue;
                }
                Err(failure) => self.tell(Err(failure)),
            }
            sleep(REDIAL_PAUSE).await;
        }
        connections.join_all().await;
    }

    async fn serve(self: Rc<Self>, connection: Connection, rank: Rank) {
        let outcome = match self.profile.role {
            Role::Agent | Role::Engine => self.serve_as_engine(connection).await,
            Role::Server | Role::Collector => self.collect(connection).await,
            Role::Client | Role::Exporter => {
                let outcome = self.export(connection, rank).await;
                self.delivery.borrow_mut().withdraw(rank);
                outcome
            }
        };
        self.tell(outcome);
    }

    /// BASE has no failover, so an agent tries its engines in turn.
    async fn run_agent(self: Rc<Self>, endpoints: Vec<Endpoint>, rate: u32) {
        let mut agent = Agent::new(self.profile.identifier, rate);
        for endpoint in endpoints.iter().cycle().take_while(|_| self.is_serving()) {
            self.tell(self.serve_as_agent(&mut agent, endpoint).await);
            sleep(REDIAL_PAUSE).await;
        }
    }

    async fn serve_as_agent(&self, agent: &mut Agent, endpoint: &Endpoint) -> Outcome {
        let mut link = agent.check_in(self.open(endpoint).await?).await?;
        while self.is_serving() {
            let outcome = agent.work_for(&mut link, TICK).await;
            if link.is_disconnected {
                agent.note_disconnect();
            }
            outcome?;
        }
        agent.deliver(&mut link).await?;
        link.disconnect(SHUTDOWN).await
    }

    async fn serve_as_engine(&self, connection: Connection) -> Outcome {
        let mut engine = Engine::admit(connection, Rc::default()).await?;
        let is_unbooked = |id| engine.policies.iter().all(|(_, policy)| policy.service != id);
        let unbooked = engine.offers_for(POLICYADDREQ).filter(|offer| is_unbooked(offer.id));
        let bookings: Vec<_> = unbooked
            .filter_map(|offer| offer.booking_for_all().or_else(|| offer.literal_bookings(&[]).next()))
            .collect();
        for booking in &bookings {
            // The analysis shows a refusal, and the other services are still worth booking.
            engine.ask(POLICYADDREQ, Some(booking)).await?;
        }
        engine.set_started(true).await?;
        while self.is_serving() {
            engine.link.idle(TICK).await?;
        }
        engine.link.disconnect(SHUTDOWN).await
    }

    async fn collect(&self, connection: Connection) -> Outcome {
        let mut collector = Collector::greet(connection).await?;
        collector.start().await?;
        while self.is_serving() {
            collector.idle(TICK).await?;
        }
        collector.stop().await?;
        collector.link.disconnect().await
    }

    /// Delivers while this collector is the best that is ready. Giving up on it lets the next take over.
    async fn export(&self, connection: Connection, rank: Rank) -> Outcome {
        let source = self.delivery.borrow().source;
        let mut exporter = Exporter::greet(connection, source).await?;
        exporter.is_primary = rank.0 == 0;
        let mut progress_at = Instant::now();
        loop {
            let acknowledged = exporter.acknowledged;
            exporter.serve(Instant::now() + TICK).await?;
            let is_waiting = exporter.is_running && self.delivery.borrow_mut().take_ack(&exporter);
            if !is_waiting || exporter.acknowledged != acknowledged {
                progress_at = Instant::now();
            } else if progress_at.elapsed() > self.profile.patience {
                return Err(Failure::overdue("an ACK", self.profile.patience));
            }
            if !self.is_serving() {
                if is_waiting {
                    continue;
                }
                return exporter.leave().await;
            }
            self.take_turn(&mut exporter, rank, is_waiting).await?;
        }
    }

    async fn take_turn(&self, exporter: &mut Exporter, rank: Rank, is_waiting: bool) -> Outcome {
        let turn = self.delivery.borrow_mut().turn(exporter, rank, is_waiting);
        match turn {
            Turn::Wait => Ok(()),
            Turn::Yield => exporter.yield_to_better_collector().await,
            Turn::Send { numbers, first_new } => exporter.send_records(numbers, first_new).await,
        }
    }
}

/// What the connection to one collector is to do next.
enum Turn {
    Wait,
    Yield,
    Send { numbers: std::ops::Range<u64>, first_new: u64 },
}

impl Delivery {
    /// Returns whether records still await this collector's ACK.
    fn take_ack(&mut self, exporter: &Exporter) -> bool {
        self.first_unacknowledged = self.first_unacknowledged.max(exporter.acknowledged.unwrap_or(0));
        self.first_unacknowledged < exporter.sent
    }

    fn withdraw(&mut self, rank: Rank) {
        self.ready.remove(&rank);
        self.active.take_if(|active| *active == rank);
    }

    fn turn(&mut self, exporter: &Exporter, rank: Rank, is_waiting: bool) -> Turn {
        if !exporter.is_ready {
            // A running session only waits for its templates to be agreed anew.
            if !exporter.is_running {
                self.withdraw(rank);
            }
            return Turn::Wait;
        }
        self.ready.insert(rank);
        if self.ready.first() != Some(&rank) {
            // The stand-in gets its ACKs first, so that going back repeats nothing.
            let yields = !is_waiting && self.active.take_if(|active| *active == rank).is_some();
            return if yields { Turn::Yield } else { Turn::Wait };
        }
        if *self.active.get_or_insert(rank) != rank {
            return Turn::Wait;
        }
        let start = if exporter.is_running { self.first_unsent } else { self.first_unacknowledged };
        let end = self.source.due().min(self.first_unacknowledged + u64::from(exporter.window)).max(self.first_unsent);
        let first_new = std::mem::replace(&mut self.first_unsent, end);
        if start < end { Turn::Send { numbers: start..end, first_new } } else { Turn::Wait }
    }
}
