//! Which policies an agent has, and whether they run, as far as the capture proves it.

use foldhash::HashMap;

use super::content::{Booking, Content};
use crate::dissect::base::wire::message_type::Effect;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// The agent may use it before it answers.
    Requested,
    Confirmed,
    /// It may have been deleted, or have another ID by now.
    Doubtful,
}

/// Something that requests turn on and off.
#[derive(Clone, Copy, Debug, Default)]
struct Switch {
    is_known_off: bool,
    open_starts: u32,
}

impl Switch {
    fn start_requested(&mut self) {
        *self = Self { is_known_off: false, open_starts: self.open_starts.saturating_add(1) };
    }

    fn start_answered(&mut self) {
        *self = Self { is_known_off: false, open_starts: self.open_starts.saturating_sub(1) };
    }

    fn stopped(&mut self) {
        self.is_known_off = self.open_starts == 0;
    }
}

/// A request that awaits its response.
#[derive(Clone, Copy, Debug)]
pub struct Pending {
    pub effect: Effect,
    pub id: u16,
    pub booking: Option<Booking>,
}

#[derive(Debug, Default)]
pub struct Policies {
    booked: HashMap<u16, (Booking, Standing)>,
    /// No policy exists that is not in `booked`.
    are_all_known: bool,
    running: Switch,
    sending: Switch,
}

impl Policies {
    #[inline]
    pub fn lacks(&self, policy: u16) -> bool {
        self.are_all_known && !self.booked.contains_key(&policy)
    }

    pub fn is_named_by(&self, id: u16) -> bool {
        self.booked.get(&id).is_some_and(|(_, standing)| *standing == Standing::Confirmed)
    }

    /// Whether load data is known to be stopped. True once per stop.
    #[inline]
    pub fn take_stopped(&mut self) -> bool {
        std::mem::take(&mut self.running.is_known_off) | std::mem::take(&mut self.sending.is_known_off)
    }

    /// Anything may have happened to them.
    pub fn doubt(&mut self) {
        *self = Self::default();
    }

    pub fn checked_in(&mut self, has_policies: bool, is_active: bool) {
        if has_policies {
            self.are_all_known &= !self.booked.is_empty();
            self.unconfirm(|_, standing| standing == Standing::Requested);
        } else {
            *self = Self { are_all_known: true, ..Self::default() };
        }
        self.running = Switch { is_known_off: !is_active, open_starts: 0 };
    }

    /// The connection ended with requests unanswered, any of which may have been carried out.
    pub fn interrupted(&mut self) {
        self.unconfirm(|_, _| true);
    }

    fn unconfirm(&mut self, applies: impl Fn(&Booking, Standing) -> bool) {
        self.booked
            .values_mut()
            .filter(|(booking, standing)| applies(booking, *standing))
            .for_each(|(_, standing)| *standing = Standing::Doubtful);
    }

    pub fn requested(&mut self, request: Pending) {
        match (request.effect, request.booking) {
            (Effect::AddPolicy | Effect::ChangePolicy, Some(booking)) => {
                let entry = self.booked.entry(request.id).or_insert((booking, Standing::Requested));
                if entry.1 != Standing::Requested {
                    entry.1 = Standing::Doubtful;
                }
            }
            (Effect::AddPolicy | Effect::ChangePolicy, None) => self.are_all_known = false,
            (Effect::Start, _) => self.running.start_requested(),
            (Effect::StartSending, _) => self.sending.start_requested(),
            _ => {}
        }
    }

    pub fn answered(&mut self, request: Pending, succeeded: bool, response: &Content) {
        let is_awaited = |(_, standing): &(Booking, Standing)| *standing == Standing::Requested;
        let Pending { effect, id, booking } = request;
        let in_service = |other: &Booking| booking.is_none_or(|booking| booking.service == other.service);
        match effect {
            Effect::Start => self.running.start_answered(),
            Effect::StartSending => self.sending.start_answered(),
            Effect::AddPolicy | Effect::ChangePolicy if !succeeded && self.booked.get(&id).is_some_and(is_awaited) => {
                _ = self.booked.remove(&id);
            }
            _ if !succeeded => {}
            Effect::AddPolicy => self.booked.extend(booking.map(|booking| (id, (booking, Standing::Confirmed)))),
            Effect::ChangePolicy => {
                // From here on, either ID may name the policy.
                let keys = booking.and_then(|booking| booking.keys);
                self.unconfirm(|other, _| in_service(other) && keys.zip(other.keys).is_none_or(|(a, b)| a == b));
            }
            Effect::DeletePolicy => {
                let before = self.booked.len();
                let is_named = |other: &Booking| {
                    in_service(other) && other.keys.is_some() && other.keys == booking.and_then(|booking| booking.keys)
                };
                self.booked.retain(|_, entry| is_awaited(entry) || !is_named(&entry.0));
                // Keys may be expressions, which can stand for any of the service's policies.
                if self.booked.len() == before {
                    self.unconfirm(|other, standing| in_service(other) && standing == Standing::Confirmed);
                }
            }
            Effect::Reset | Effect::ListPolicies => {
                self.booked.retain(|_, entry| is_awaited(entry));
                self.booked.extend(
                    response
                        .bookings
                        .iter()
                        .filter_map(|booking| Some((booking.policy?, (*booking, Standing::Confirmed)))),
                );
                self.are_all_known = response.is_complete;
            }
            Effect::Stop => self.running.stopped(),
            Effect::StopSending => self.sending.stopped(),
            Effect::Nothing | Effect::Connect | Effect::Register => {}
        }
    }
}
