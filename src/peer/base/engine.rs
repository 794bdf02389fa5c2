//! A billing engine (section 3).

use std::cell::RefCell;
use std::rc::Rc;

use super::booking::{Booking, Offer};
use super::link::Link;
use super::messages::{
    ACCOUNTADDREQ, ACCOUNTDELETEREQ, CHECKINREQ, CHECKINRES, Message, POLICIESREQ, POLICIESRESETREQ, POLICIESSTARTREQ,
    POLICIESSTOPREQ, POLICYADDREQ, POLICYDELETEREQ, REGISTERREQ, SUCCESS,
};
use crate::dissect::protocols::base::wire::elements::ACTIVE;
use crate::peer::connection::Connection;
use crate::peer::failure::{Failure, Outcome};

/// What the engine has changed on the agent, over all connections, so that it can undo just that.
#[derive(Debug, Default)]
pub struct Footprint {
    policies: Vec<Booking>,
    /// Each as the booking that deletes it.
    pub accounts: Vec<Booking>,
    /// Whether the agent's policies ran before the engine first started or stopped them.
    was_started: Option<bool>,
    last_transaction: u16,
}

impl Footprint {
    pub fn is_empty(&self) -> bool {
        self.policies.is_empty() && self.accounts.is_empty() && self.was_started.is_none()
    }
}

/// The engine's end of one connection.
pub struct Engine {
    pub link: Link,
    pub offers: Vec<Offer>,
    /// As the agent last listed them.
    pub policies: Vec<(Option<u16>, Booking)>,
    pub is_started: bool,
    pub footprint: Rc<RefCell<Footprint>>,
}

impl Engine {
    /// Accepts the agent's Check-In, and asks for its services and its policies.
    pub async fn admit(connection: Connection, footprint: Rc<RefCell<Footprint>>) -> Outcome<Self> {
        let mut link = Link::new(connection);
        let is_started = link.expect(CHECKINREQ).await?.content().flags & ACTIVE != 0;
        link.send(&Message::new(CHECKINRES)).await?;
        let offers = link.request(&Message::new(REGISTERREQ)).await?.content().offers;
        let mut engine = Self { link, offers, policies: Vec::new(), is_started, footprint };
        engine.list_policies().await?;
        Ok(engine)
    }

    pub async fn list_policies(&mut self) -> Outcome {
        self.policies = self.link.request(&Message::new(POLICIESREQ)).await?.content().bookings;
        Ok(())
    }

    pub fn offers_for(&self, request: u8) -> impl Iterator<Item = &Offer> {
        self.offers.iter().filter(move |offer| offer.request == request)
    }

    /// Whether a policy has the same key, be it the engine's or somebody else's.
    pub fn is_booked(&self, offer: &Offer, booking: &Booking) -> bool {
        let footprint = self.footprint.borrow();
        let mut booked = self.policies.iter().map(|(_, policy)| policy).chain(&footprint.policies);
        booked.any(|policy| offer.is_same_key(policy, booking))
    }

    /// A policy is named by the transaction that added it, so the IDs of live policies are left out (section 3).
    fn next_transaction(&self) -> u16 {
        let last = &mut self.footprint.borrow_mut().last_transaction;
        // Large steps show up an agent that answers with a counter of its own.
        let following = (1..=u16::MAX).map(|step| last.wrapping_add(step.wrapping_mul(0x0101)));
        let mut free = following.filter(|id| *id != 0 && self.policies.iter().all(|(policy, _)| *policy != Some(*id)));
        *last = free.next().unwrap_or(1);
        *last
    }

    /// Returns the response, whatever its state.
    pub async fn ask(&mut self, code: u8, booking: Option<&Booking>) -> Outcome<Message> {
        let mut request = Message::new(code).with_elements(booking.map(Booking::encode));
        request.transaction = self.next_transaction();
        self.link.request(&request).await
    }

    /// Fails unless the agent confirms.
    pub async fn order(&mut self, code: u8, booking: Option<&Booking>) -> Outcome {
        confirmation(&self.ask(code, booking).await?)
    }

    /// Returns the new policy's ID.
    pub async fn book(&mut self, booking: &Booking) -> Outcome<u16> {
        // It may take effect although its response never comes.
        self.footprint.borrow_mut().policies.push(booking.clone());
        let confirmation = confirmation(&self.ask(POLICYADDREQ, Some(booking)).await?);
        if confirmation.is_err() {
            self.footprint.borrow_mut().policies.pop();
        }
        confirmation?;
        Ok(self.footprint.borrow().last_transaction)
    }

    pub async fn delete(&mut self, booking: &Booking) -> Outcome {
        self.order(POLICYDELETEREQ, Some(booking)).await?;
        self.footprint.borrow_mut().policies.retain(|policy| policy != booking);
        Ok(())
    }

    /// Returns the response. Only an account that the agent confirms is the engine's own.
    pub async fn add_account(&mut self, account: &Booking, deletion: &Booking) -> Outcome<Message> {
        let response = self.ask(ACCOUNTADDREQ, Some(account)).await?;
        if response.state == SUCCESS {
            self.footprint.borrow_mut().accounts.push(deletion.clone());
        }
        Ok(response)
    }

    pub async fn set_started(&mut self, is_started: bool) -> Outcome {
        if is_started != self.is_started {
            self.footprint.borrow_mut().was_started.get_or_insert(self.is_started);
            self.order(if is_started { POLICIESSTARTREQ } else { POLICIESSTOPREQ }, None).await?;
            self.is_started = is_started;
        }
        Ok(())
    }

    pub async fn reset(&mut self) -> Outcome {
        self.set_started(false).await?;
        self.order(POLICIESRESETREQ, None).await?;
        self.list_policies().await?;
        if self.policies.is_empty() {
            let mut footprint = self.footprint.borrow_mut();
            footprint.policies.clear();
            footprint.was_started = None;
        }
        Ok(())
    }

    /// Sends DISCONNECT. The ping before it makes sure that the agent has taken in every ACK.
    pub async fn disconnect(mut self) -> Outcome {
        self.link.ping().await?;
        self.link.disconnect(SUCCESS).await
    }

    /// Undoes the footprint, and disconnects.
    pub async fn leave(mut self) -> Outcome {
        let was_started = self.footprint.borrow().was_started;
        self.set_started(was_started.unwrap_or(self.is_started)).await?;
        self.footprint.borrow_mut().was_started = None;
        let policies = self.footprint.borrow().policies.clone();
        for policy in &policies {
            self.ask(POLICYDELETEREQ, Some(policy)).await?;
        }
        self.footprint.borrow_mut().policies.clear();
        // An account is deleted once at most, since afterwards its name may be somebody else's.
        let accounts = std::mem::take(&mut self.footprint.borrow_mut().accounts);
        for account in &accounts {
            self.ask(ACCOUNTDELETEREQ, Some(account)).await?;
        }
        self.disconnect().await
    }
}

fn confirmation(response: &Message) -> Outcome {
    match response.state {
        SUCCESS => Ok(()),
        _ => Err(Failure::expected(
            format_args!("{} to confirm", response.name()),
            format_args!("it has {}", response.state_in_words()),
        )),
    }
}
