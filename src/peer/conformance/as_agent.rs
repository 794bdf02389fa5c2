//! Scenarios for a BASE engine, in which the tester plays the agent.

use std::time::Duration;

use tokio::time::Instant;

use super::scenarios;
use super::stage::{GLANCE, Stage};
use crate::capture::NoteKind;
use crate::peer::base::messages::{Message, NOTIFICATION, SUCCESS};
use crate::peer::base::{Agent, Link};
use crate::peer::failure::{Failure, Outcome};
use crate::peer::writer::Writer;

/// How many customers an expression can select.
const CUSTOMERS: u32 = 4;
const BATCH: i64 = 40;

scenarios! {
    check_in [Agent "3.1, 4.8"] "The engine acknowledges a Check-In, and then accepts it";
    ping [Agent "3.5, 4.7"] "A ping is answered, and the engine's own pings are well-formed";
    disconnect [Agent "2, 4.7"] "DISCONNECT gets no ACK";
    bookings [Agent "3.3, 5.3"] "Bookings fit the registration, name a load, and have IDs of their own";
    batch [Agent "2, 3.4"] "A LIFDATA of 40 records gets exactly one ACK";
    paused_batch [Agent "2, 4.1"] "A LIFDATA that pauses after its header gets one ACK, after its last byte";
    sliced [Agent "4.1"] "Messages that arrive byte by byte are understood";
    notification [Agent "3.5, 5.8"] "A notification is acknowledged, and the link goes on";
    resend [Agent "5.6, 6"] "After a broken connection, the engine accepts the agent and its records again";
    reconnect [Agent "3, 5.6"] "After a reconnect with policies, no live policy's ID is used again";
}

/// The tester's agent on one connection.
struct Session {
    agent: Agent,
    link: Link,
}

impl Session {
    async fn open(stage: &mut Stage) -> Outcome<Self> {
        Self::resume(stage, Agent::new(stage.profile.identifier, CUSTOMERS)).await
    }

    async fn resume(stage: &mut Stage, mut agent: Agent) -> Outcome<Self> {
        let link = agent.check_in(stage.connect().await?).await?;
        Ok(Self { agent, link })
    }

    /// A session in which the engine has booked and started policies.
    async fn booked(stage: &mut Stage) -> Outcome<Self> {
        let mut session = Self::open(stage).await?;
        let deadline = session.link.connection.deadline();
        while !session.agent.is_reporting() {
            if Instant::now() >= deadline {
                session.leave().await?;
                return Err(Failure::skipped(
                    "the engine has booked and started no policy; book one there while this waits",
                ));
            }
            session.obey_for(GLANCE).await?;
        }
        Ok(session)
    }

    async fn obey_for(&mut self, time: Duration) -> Outcome {
        self.agent.obey_until(&mut self.link, Instant::now() + time).await
    }

    async fn send_batch(&mut self, pause: Duration) -> Outcome {
        self.agent.invent_backlog(BATCH);
        self.link.send_with_pause(&self.agent.next_lifdata(), pause).await?;
        self.agent.note_acknowledgement();
        Ok(())
    }

    /// The ping gives a surplus ACK the time to show.
    async fn leave(mut self) -> Outcome<Agent> {
        self.link.ping().await?;
        self.link.disconnect(SUCCESS).await?;
        self.agent.note_disconnect();
        Ok(self.agent)
    }
}

async fn check_in(stage: &mut Stage) -> Outcome {
    Session::open(stage).await?.link.disconnect(SUCCESS).await
}

async fn ping(stage: &mut Stage) -> Outcome {
    let mut session = Session::open(stage).await?;
    session.obey_for(stage.quiet_time()).await?;
    session.leave().await.map(drop)
}

async fn disconnect(stage: &mut Stage) -> Outcome {
    let mut session = Session::open(stage).await?;
    session.obey_for(stage.pause()).await?;
    session.link.disconnect(SUCCESS).await
}

async fn bookings(stage: &mut Stage) -> Outcome {
    let mut session = Session::booked(stage).await?;
    session.obey_for(stage.pause()).await?;
    let agent = session.leave().await?;
    if stage.evidence().notes.contains(NoteKind::BookingWithoutLoad.name()) {
        return Err(Failure::expected(
            "each booking to name a load (L) parameter",
            "one names none, so its policy measures nothing",
        ));
    }
    if agent.is_registered { Ok(()) } else { Err(Failure::skipped("the engine did not ask for the registration")) }
}

async fn batch(stage: &mut Stage) -> Outcome {
    let mut session = Session::booked(stage).await?;
    session.send_batch(Duration::ZERO).await?;
    session.leave().await.map(drop)
}

async fn paused_batch(stage: &mut Stage) -> Outcome {
    let mut session = Session::booked(stage).await?;
    session.send_batch(stage.pause()).await?;
    session.leave().await.map(drop)
}

async fn sliced(stage: &mut Stage) -> Outcome {
    let mut session = Session::booked(stage).await?;
    session.link.connection.is_sliced = true;
    session.send_batch(Duration::ZERO).await?;
    session.leave().await.map(drop)
}

async fn notification(stage: &mut Stage) -> Outcome {
    let mut session = Session::booked(stage).await?;
    let policy = session.agent.first_policy().unwrap_or(0);
    let element = Writer::default().u16(policy).short_string("test").short_string("A conformance test is running");
    session.link.send(&Message::new(NOTIFICATION).with_element(element.0)).await?;
    session.leave().await.map(drop)
}

async fn resend(stage: &mut Stage) -> Outcome {
    let Session { mut agent, mut link } = Session::booked(stage).await?;
    agent.invent_backlog(BATCH);
    link.connection.write(&agent.next_lifdata().encode(stage.profile.identifier)).await?;
    link.connection.close().await;
    let mut session = Session::resume(stage, agent).await?;
    session.agent.deliver(&mut session.link).await?;
    session.leave().await.map(drop)
}

async fn reconnect(stage: &mut Stage) -> Outcome {
    let agent = Session::booked(stage).await?.leave().await?;
    let mut session = Session::resume(stage, agent).await?;
    session.obey_for(stage.quiet_time()).await?;
    session.leave().await.map(drop)
}
