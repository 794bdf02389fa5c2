//! A billing agent (section 3). Its policies and its unacknowledged records outlast a connection.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::booking::{Booking, Offer, write_values};
use super::catalogue::{self, AMOUNT, CUSTOMER, INTERVAL, POLICY_SERVICES};
use super::link::Link;
use super::messages::{
    ACCOUNT_ACTION_FAILED, ACCOUNTADDREQ, ACCOUNTCHANGEREQ, ACCOUNTDELETEREQ, ACCOUNTSUSPENDREQ, ACCOUNTUNSUSPENDREQ,
    CHECKINREQ, ERROR, IDENTIFIER_IN_USE, LIFDATA, Message, NO_SUCH_POLICY, POLICIESREQ, POLICIESRESETREQ,
    POLICIESSTARTREQ, POLICIESSTOPREQ, POLICY_EXISTS, POLICYADDREQ, POLICYCHANGEREQ, POLICYDELETEREQ, REGISTERREQ,
    SUCCESS, SUPERFLUOUS, time,
};
use crate::dissect::protocols::base::wire::elements::{ACTIVE, DISCONNECTED, HAS_POLICIES, RECONNECT};
use crate::dissect::protocols::base::wire::expression::Domains;
use crate::dissect::protocols::base::wire::value::STRING;
use crate::dissect::protocols::base::wire::version::Version;
use crate::limits;
use crate::peer::connection::Connection;
use crate::peer::failure::{Failure, Outcome};
use crate::peer::usage::{now, octets};
use crate::peer::writer::Writer;
use crate::util::bytes::Order;

const RECORDS_PER_MESSAGE: usize = 500;
/// How often the agent looks at its clock.
const TICK: Duration = Duration::from_millis(100);

struct Policy {
    booking: Booking,
    customers: Vec<String>,
    /// The end of the period that was last measured, in seconds since 1970.
    measured_until: i64,
}

/// One installation.
pub struct Agent {
    /// The numbers of the customers whom an expression can select.
    population: std::ops::Range<u64>,
    offers: Vec<Offer>,
    policies: BTreeMap<u16, Policy>,
    accounts: BTreeSet<Vec<u8>>,
    is_started: bool,
    /// Encoded records, oldest first.
    unacknowledged: VecDeque<Vec<u8>>,
    last_transaction: u16,
    /// The R and D flags for the next Check-In.
    history: u8,
    pub is_registered: bool,
}

impl Agent {
    /// If all its customers are booked with an interval of a second, it sends about `rate` records a second.
    pub fn new(identifier: u32, rate: u32) -> Self {
        let customers = u64::from(rate.div_ceil(POLICY_SERVICES));
        let first = u64::from(identifier % 0x1_0000) * customers;
        Self {
            population: first..first + customers,
            offers: catalogue::offers(),
            policies: BTreeMap::new(),
            accounts: BTreeSet::new(),
            is_started: false,
            unacknowledged: VecDeque::new(),
            last_transaction: 0,
            history: 0,
            is_registered: false,
        }
    }

    pub async fn check_in(&mut self, connection: Connection) -> Outcome<Link> {
        let mut link = Link::new(connection);
        let flags = self.history
            | if self.policies.is_empty() { 0 } else { HAS_POLICIES }
            | if self.is_started { ACTIVE } else { 0 };
        let identification =
            Writer::default().u8(flags).u16(0xba5e).u16(1).short_string("baseview").short_string("a mock agent");
        let response = link.request(&Message::new(CHECKINREQ).with_element(identification.0)).await?;
        if response.state != SUCCESS {
            return Err(Failure::expected(
                "the Check-In to be accepted",
                format_args!("CHECKINRES has {}", response.state_in_words()),
            ));
        }
        self.history = RECONNECT;
        Ok(link)
    }

    /// Tells the agent that its connection ended with DISCONNECT.
    pub fn note_disconnect(&mut self) {
        self.history = RECONNECT | DISCONNECTED;
    }

    pub fn first_policy(&self) -> Option<u16> {
        self.policies.keys().next().copied()
    }

    pub fn is_reporting(&self) -> bool {
        self.is_started && !self.policies.is_empty()
    }

    /// Reports usage, and obeys the engine.
    pub async fn work_for(&mut self, link: &mut Link, time: Duration) -> Outcome {
        let until = Instant::now() + time;
        while Instant::now() < until {
            self.deliver(link).await?;
            self.measure();
            self.obey_until(link, until.min(Instant::now() + TICK)).await?;
        }
        Ok(())
    }

    /// Obeys the engine, and measures nothing.
    pub async fn obey_until(&mut self, link: &mut Link, until: Instant) -> Outcome {
        while let Some(request) = link.receive(until).await? {
            // What was measured under a policy is delivered before the policy ends.
            if matches!(request.code, POLICIESSTOPREQ | POLICIESRESETREQ | POLICYDELETEREQ) {
                self.deliver(link).await?;
            }
            if let Some(response) = self.obey(&request) {
                link.send(&response).await?;
            }
        }
        Ok(())
    }

    pub async fn deliver(&mut self, link: &mut Link) -> Outcome {
        while !self.unacknowledged.is_empty() {
            link.send(&self.next_lifdata()).await?;
            self.note_acknowledgement();
        }
        Ok(())
    }

    /// The oldest unacknowledged records.
    pub fn next_lifdata(&mut self) -> Message {
        self.last_transaction = self.last_transaction.checked_add(1).unwrap_or(1);
        let mut message = Message::new(LIFDATA).with_elements(self.unacknowledged.iter().take(RECORDS_PER_MESSAGE));
        message.transaction = self.last_transaction;
        message
    }

    /// Forgets the records of [`Self::next_lifdata`].
    pub fn note_acknowledgement(&mut self) {
        self.unacknowledged.drain(..RECORDS_PER_MESSAGE.min(self.unacknowledged.len()));
    }

    /// Closes each period that is due. After an outage that is one long period, so the backlog stays small.
    fn measure(&mut self) {
        let end = now();
        for (id, policy) in self.policies.iter_mut().filter(|_| self.is_started) {
            let interval = policy.booking.value(INTERVAL).map_or(1, |value| Order::Big.unsigned(&value.bytes) as i64);
            if end - policy.measured_until >= interval.max(1) {
                let begin = std::mem::replace(&mut policy.measured_until, end);
                let records =
                    policy.customers.iter().map(|customer| record(&self.offers, *id, policy, customer, begin..end));
                self.unacknowledged.extend(records.flatten());
            }
        }
    }

    /// Makes up this many records, for the seconds before the first policy was booked.
    pub fn invent_backlog(&mut self, count: i64) {
        let Some((id, policy)) = self.policies.first_key_value() else { return };
        let Some(customer) = policy.customers.first() else { return };
        let seconds = policy.measured_until - count..policy.measured_until;
        self.unacknowledged
            .extend(seconds.filter_map(|begin| record(&self.offers, *id, policy, customer, begin..begin + 1)));
    }

    /// `None` for a message that is no request.
    fn obey(&mut self, request: &Message) -> Option<Message> {
        let state = match request.code {
            REGISTERREQ => {
                self.is_registered = true;
                return Some(request.response().with_elements(self.offers.iter().map(Offer::encode)));
            }
            POLICIESREQ => {
                let listed = self
                    .policies
                    .iter()
                    .map(|(id, policy)| Writer::default().u16(*id).bytes(policy.booking.encode()).0);
                return Some(request.response().with_elements(listed));
            }
            POLICYADDREQ | POLICYDELETEREQ | POLICYCHANGEREQ => self.manage_policy(request).unwrap_or(ERROR),
            ACCOUNTADDREQ | ACCOUNTDELETEREQ | ACCOUNTCHANGEREQ | ACCOUNTSUSPENDREQ | ACCOUNTUNSUSPENDREQ => {
                self.manage_account(request).unwrap_or(ERROR)
            }
            POLICIESSTARTREQ | POLICIESSTOPREQ if self.is_started == (request.code == POLICIESSTARTREQ) => SUPERFLUOUS,
            POLICIESSTARTREQ | POLICIESSTOPREQ => {
                self.is_started = request.code == POLICIESSTARTREQ;
                self.policies.values_mut().for_each(|policy| policy.measured_until = now());
                SUCCESS
            }
            POLICIESRESETREQ => {
                self.policies.clear();
                self.is_started = false;
                SUCCESS
            }
            _ => return None,
        };
        Some(request.response().with_state(state))
    }

    /// Returns the response's state, or `None` for a booking that does not fit the registration.
    fn manage_policy(&mut self, request: &Message) -> Option<u8> {
        let (_, booking) = request.content().bookings.pop()?;
        let offer = self.offers.iter().find(|offer| offer.id == booking.service && offer.request == POLICYADDREQ)?;
        let customers = self.customers(offer, &booking.value(CUSTOMER)?.bytes)?;
        let is_full = self.policies.len() >= limits::MOCK_BOOKINGS;
        let is_id_taken = self.policies.contains_key(&request.transaction);
        let existing = self.policies.iter_mut().find(|(_, policy)| offer.is_same_key(&policy.booking, &booking));
        match (request.code, existing) {
            (POLICYADDREQ, Some(_)) => return Some(POLICY_EXISTS),
            (POLICYADDREQ, None) if is_id_taken => return Some(IDENTIFIER_IN_USE),
            (POLICYADDREQ, None) if is_full => return None,
            (POLICYADDREQ, None) => {
                self.policies.insert(request.transaction, Policy { booking, customers, measured_until: now() });
            }
            (_, None) => return Some(NO_SUCH_POLICY),
            (POLICYCHANGEREQ, Some((_, policy))) => policy.booking = booking,
            (_, Some((&id, _))) => _ = self.policies.remove(&id),
        }
        Some(SUCCESS)
    }

    /// Whom a key stands for: itself if the domain allows it, or else those who match it as an expression.
    fn customers(&self, offer: &Offer, key: &[u8]) -> Option<Vec<String>> {
        let mut domains = Domains::default();
        let domain = domains.compile(&offer.keys().next()?.domain, STRING, Version::V3).ok()?;
        if domains.allows(domain, STRING, key) {
            return Some(vec![String::from_utf8_lossy(key).into_owned()]);
        }
        let expression = domains.compile(key, STRING, Version::V3).ok()?;
        let all = self.population.clone().map(|number| catalogue::customer(offer.id, number));
        Some(all.filter(|customer| domains.allows(expression, STRING, customer.as_bytes())).collect())
    }

    fn manage_account(&mut self, request: &Message) -> Option<u8> {
        let (_, booking) = request.content().bookings.pop()?;
        let name = &booking.value(CUSTOMER)?.bytes;
        let is_done = match request.code {
            ACCOUNTADDREQ => self.accounts.len() < limits::MOCK_BOOKINGS && self.accounts.insert(name.clone()),
            ACCOUNTDELETEREQ => self.accounts.remove(name),
            _ => self.accounts.contains(name),
        };
        Some(if is_done { SUCCESS } else { ACCOUNT_ACTION_FAILED })
    }
}

/// A LIFDATA element (section 5.5).
fn record(
    offers: &[Offer],
    id: u16,
    policy: &Policy,
    customer: &str,
    seconds: std::ops::Range<i64>,
) -> Option<Vec<u8>> {
    let offer = offers.iter().find(|offer| offer.id == policy.booking.service)?;
    let value = |id, text: &str| offer.parameters.iter().find(|parameter| parameter.id == id)?.value(text);
    let amount = octets(customer, seconds.end) * (seconds.end - seconds.start) as u64;
    let values = [value(CUSTOMER, customer)?, value(AMOUNT, &amount.to_string())?];
    let start = Writer::default().u16(id).u16(offer.id).bytes(time(seconds.start)).bytes(time(seconds.end));
    Some(write_values(start, &values).0)
}
