//! The message layer (sections 2 and 4.8): one message outstanding, and an ACK for whatever comes.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::messages::{DISCONNECT, LIFDATA, Message, PINGREQ, PINGRES, type_name};
use crate::dissect::Part;
use crate::dissect::protocols::base::wire::v3::HEADER_LEN;
use crate::limits;
use crate::peer::connection::Connection;
use crate::peer::failure::{Failure, Outcome};

const ACK: u8 = 0xff;

/// Acknowledges and answers pings whenever it waits for anything.
pub struct Link {
    pub connection: Connection,
    /// Either peer has sent DISCONNECT.
    pub is_disconnected: bool,
    /// What has come and not been asked for yet.
    inbox: VecDeque<Message>,
    awaits_ack: bool,
    owed_pings: u32,
    /// From the next LIFDATA on, ACKs are counted here in place of being sent.
    withheld_acks: Option<usize>,
}

impl Link {
    pub fn new(connection: Connection) -> Self {
        Self {
            connection,
            is_disconnected: false,
            inbox: VecDeque::new(),
            awaits_ack: false,
            owed_pings: 0,
            withheld_acks: None,
        }
    }

    /// Takes in one part, or some more bytes. Returns whether anything came in time.
    async fn step(&mut self, until: Instant) -> Outcome<bool> {
        match self.connection.take()? {
            None => return self.connection.fill(until).await,
            Some((Part::AckByte, _)) => self.awaits_ack = false,
            Some((_, bytes)) => self.take_in(Message::decode(bytes)).await?,
        }
        Ok(true)
    }

    async fn take_in(&mut self, message: Message) -> Outcome {
        if message.code == DISCONNECT {
            self.is_disconnected = true;
            return Err(Failure::Closed(format!(
                "the {} sent DISCONNECT with {}",
                self.connection.other(),
                message.state_in_words()
            )));
        }
        match &mut self.withheld_acks {
            Some(withheld) if *withheld > 0 || message.code == LIFDATA => *withheld += 1,
            _ => self.connection.write(&[ACK]).await?,
        }
        match message.code {
            // The analysis reads the records.
            LIFDATA => {}
            PINGREQ => self.owed_pings = self.owed_pings.saturating_add(1),
            _ if self.inbox.len() < limits::WAITING => self.inbox.push_back(message),
            _ => return Err(Failure::Wrong(format!("the {} sends without end", self.connection.other()))),
        }
        Ok(())
    }

    /// Like [`Self::step`], for a peer that is free to send.
    async fn serve(&mut self, until: Instant) -> Outcome<bool> {
        if self.owed_pings == 0 {
            return self.step(until).await;
        }
        self.owed_pings -= 1;
        self.send(&Message::new(PINGRES)).await.map(|()| Instant::now() < until)
    }

    /// Returns when the message is acknowledged.
    pub async fn send(&mut self, message: &Message) -> Outcome {
        self.send_with_pause(message, Duration::ZERO).await
    }

    /// The same, with a pause between the header and the container.
    pub async fn send_with_pause(&mut self, message: &Message, pause: Duration) -> Outcome {
        let what = || format!("the ACK of {}", message.name());
        let bytes = message.encode(self.connection.profile.identifier);
        let (first, rest) = bytes.split_at(if pause.is_zero() { bytes.len() } else { HEADER_LEN });
        self.connection.write(first).await?;
        // No ACK may be written into the message, so what comes meanwhile is only read.
        let resumption = Instant::now() + pause;
        while self.connection.fill(resumption).await? {}
        self.connection.write(rest).await?;
        self.awaits_ack = true;
        let deadline = self.connection.deadline();
        while self.awaits_ack {
            if !self.step(deadline).await.map_err(|failure| failure.awaiting(what()))? {
                return Err(Failure::overdue(what(), self.connection.profile.patience));
            }
        }
        Ok(())
    }

    /// The next message other than LIFDATA and PINGREQ.
    pub async fn receive(&mut self, until: Instant) -> Outcome<Option<Message>> {
        while self.inbox.is_empty() && self.serve(until).await? {}
        Ok(self.inbox.pop_front())
    }

    /// Keeps the link going until `is_met` holds.
    async fn wait_for(&mut self, what: &str, is_met: impl Fn(&Self) -> bool) -> Outcome {
        let deadline = self.connection.deadline();
        while !is_met(self) {
            if !self.serve(deadline).await.map_err(|failure| failure.awaiting(what))? {
                return Err(Failure::overdue(what, self.connection.profile.patience));
            }
        }
        Ok(())
    }

    /// The next message of this type. Others stay for [`Self::receive`].
    pub async fn expect(&mut self, code: u8) -> Outcome<Message> {
        let position = |link: &Self| link.inbox.iter().position(|message| message.code == code);
        self.wait_for(type_name(code), |link| position(link).is_some()).await?;
        Ok(position(self).and_then(|position| self.inbox.remove(position)).unwrap_or_default())
    }

    pub async fn request(&mut self, request: &Message) -> Outcome<Message> {
        self.send(request).await?;
        self.expect(request.code + 1).await
    }

    pub async fn ping(&mut self) -> Outcome {
        self.request(&Message::new(PINGREQ)).await.map(drop)
    }

    /// Keeps the link going, and asks for nothing.
    pub async fn idle(&mut self, time: Duration) -> Outcome {
        let until = Instant::now() + time;
        while self.receive(until).await?.is_some() {}
        Ok(())
    }

    /// Waits for the first bytes of a LIFDATA, which gets no ACK before [`Self::release_acks`]. Returns whether one came.
    pub async fn catch_lifdata(&mut self) -> Outcome<bool> {
        let deadline = self.connection.deadline();
        while !self.connection.pending().starts_with(&[3, LIFDATA]) {
            if !self.serve(deadline).await.map_err(|failure| failure.awaiting("LIFDATA"))? {
                return Ok(false);
            }
        }
        self.withheld_acks = Some(0);
        Ok(true)
    }

    pub async fn release_acks(&mut self) -> Outcome {
        let withheld = self.withheld_acks.take().unwrap_or(0);
        self.connection.write(&vec![ACK; withheld]).await
    }

    pub async fn disconnect(mut self, state: u8) -> Outcome {
        let message = Message::new(DISCONNECT).with_state(state).encode(self.connection.profile.identifier);
        self.connection.write(&message).await?;
        self.connection.close().await;
        Ok(())
    }
}
