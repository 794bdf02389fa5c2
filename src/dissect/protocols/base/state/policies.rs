//! Which policies an agent has, and whether they run, as far as the capture proves it.

use foldhash::{HashMap, HashSet};

use super::content::{Booking, Content, Settings};
use crate::dissect::protocols::base::wire::message_type::Effect;
use crate::dissect::protocols::base::wire::version::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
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

/// The latest POLICYCHANGEREQ for one policy.
#[derive(Clone, Copy, Debug)]
struct Change {
    id: u16,
    settings: Settings,
    is_confirmed: bool,
    /// A list was asked for after the confirmation, and so must show the change.
    is_due: bool,
}

/// The policies of one agent.
#[derive(Debug, Default)]
pub struct Policies {
    booked: HashMap<u16, (Booking, Status)>,
    /// No policy exists that is not in `booked`.
    are_all_known: bool,
    /// Every policy is in `booked` under one of its IDs, though perhaps not under all.
    are_all_listed: bool,
    running: Switch,
    sending: Switch,
    /// Deletions and resets that await their response.
    open_removals: u32,
    /// By service and keys.
    changes: HashMap<(u16, Option<u64>), Change>,
    open_lists: u32,
    /// The agent has confirmed a stop, and nothing has started it since.
    has_confirmed_stop: bool,
    /// Version 1: nothing was booked since the flow's regular opening.
    is_unbooked: bool,
}

impl Policies {
    /// Whether a record provably names no policy.
    pub fn lacks(&self, policy: u16, service: u16) -> bool {
        let has_service = || self.booked.values().any(|(booking, _)| booking.service == service);
        (self.are_all_known || self.are_all_listed)
            && !self.booked.contains_key(&policy)
            && (self.are_all_known || self.booked.len() < 64 && !has_service())
    }

    /// The booking that a policy provably has.
    pub fn booking(&self, policy: u16) -> Option<&Booking> {
        self.booked.get(&policy).filter(|(_, status)| *status == Status::Confirmed).map(|(booking, _)| booking)
    }

    /// How a list of all policies contradicts what is proved.
    pub fn contradiction(&self, listed: &[Booking]) -> Option<String> {
        let ids: HashSet<u16> = listed.iter().filter_map(|booking| booking.policy).collect();
        // A change, which gives a policy another ID, counts from its request on.
        let changed: HashSet<u16> = self
            .booked
            .values()
            .filter(|(_, status)| *status != Status::Confirmed)
            .map(|(booking, _)| booking.service)
            .collect();
        let is_left_out = |(id, (booking, status)): &(&u16, &(Booking, Status))| {
            *status == Status::Confirmed && !ids.contains(id) && !changed.contains(&booking.service)
        };
        let left_out =
            self.booked.iter().filter(is_left_out).map(|(id, _)| *id).min().filter(|_| self.open_removals == 0);
        let unbooked =
            ids.iter().filter(|id| (self.are_all_known || self.are_all_listed) && !self.booked.contains_key(id)).min();
        let is_stale = |booking: &&Booking| {
            self.changes.get(&(booking.service, booking.keys)).is_some_and(|change| {
                change.is_due && change.settings.ids == booking.settings.ids && change.settings != booking.settings
            })
        };
        let stale = listed.iter().find(is_stale).and_then(|booking| booking.policy);
        left_out
            .map(|id| format!("without policy {id}, which it had confirmed"))
            .or(unbooked.map(|id| format!("with policy {id}, which is not booked")))
            .or(stale.map(|id| format!("with other settings for policy {id} than it had confirmed")))
    }

    /// Whether the agent provably has no policy.
    pub fn are_known_absent(&self) -> bool {
        self.are_all_known && self.booked.is_empty()
    }

    pub fn has_confirmed_stop(&self) -> bool {
        self.has_confirmed_stop
    }

    /// Whether records come that nothing has asked for. True once per flow.
    pub fn take_unbooked(&mut self) -> bool {
        std::mem::take(&mut self.is_unbooked)
    }

    /// Follows what a request means for the settings that a list must show.
    fn follow_changes(&mut self, request: Pending) {
        let named = request.booking.filter(|booking| booking.keys.is_some() && !booking.is_faulty);
        match (request.effect, named) {
            (Effect::ChangePolicy, Some(Booking { service, keys, settings, .. })) => {
                self.changes
                    .insert((service, keys), Change { id: request.id, settings, is_confirmed: false, is_due: false });
            }
            (Effect::AddPolicy, Some(Booking { service, keys, .. })) => _ = self.changes.remove(&(service, keys)),
            (Effect::ChangePolicy | Effect::AddPolicy | Effect::DeletePolicy | Effect::Reset, _) => {
                self.changes.clear();
            }
            (Effect::ListPolicies, _) => {
                if self.open_lists == 0 {
                    self.changes.values_mut().for_each(|change| change.is_due = change.is_confirmed);
                }
                self.open_lists = self.open_lists.saturating_add(1);
            }
            _ => {}
        }
    }

    /// Version 1: a new flow sends nothing until it is asked to.
    pub fn flow_opened(&mut self) {
        self.sending = Switch { is_known_off: true, open_starts: 0 };
        self.is_unbooked = true;
    }

    pub fn is_named_by(&self, id: u16) -> bool {
        self.booked.get(&id).is_some_and(|(_, status)| *status == Status::Confirmed)
    }

    /// Whether load data is known to be stopped. True once per stop.
    pub fn take_stopped(&mut self, version: Version) -> bool {
        // In version 1, stopping the policies ends only the collecting (section 7.7.26).
        std::mem::take(if version == Version::V1 {
            &mut self.sending.is_known_off
        } else {
            &mut self.running.is_known_off
        })
    }

    /// The same for version 3, without forgetting it.
    pub fn are_stopped(&self) -> bool {
        self.running.is_known_off
    }

    /// Anything may have happened to them.
    pub fn doubt(&mut self) {
        *self = Self::default();
    }

    pub fn checked_in(&mut self, has_policies: bool, is_active: bool) {
        if has_policies {
            self.are_all_known &= !self.booked.is_empty();
            self.are_all_listed &= !self.booked.is_empty();
            self.open_removals = 0;
            self.unconfirm(|_, status| status == Status::Requested);
        } else {
            *self = Self { are_all_known: true, ..Self::default() };
        }
        self.running = Switch { is_known_off: !is_active, open_starts: 0 };
        self.has_confirmed_stop = false;
        self.changes.clear();
        self.open_lists = 0;
    }

    /// The connection ended with requests unanswered, any of which may have been carried out.
    pub fn interrupted(&mut self) {
        self.unconfirm(|_, _| true);
    }

    fn unconfirm(&mut self, applies: impl Fn(&Booking, Status) -> bool) {
        self.booked
            .values_mut()
            .filter(|(booking, status)| applies(booking, *status))
            .for_each(|(_, status)| *status = Status::Doubtful);
    }

    pub fn requested(&mut self, request: Pending) {
        self.follow_changes(request);
        self.is_unbooked &= !matches!(request.effect, Effect::AddPolicy | Effect::ChangePolicy);
        self.has_confirmed_stop &= request.effect != Effect::Start;
        match (request.effect, request.booking) {
            (Effect::AddPolicy | Effect::ChangePolicy, Some(booking)) => {
                let entry = self.booked.entry(request.id).or_insert((booking, Status::Requested));
                if entry.1 != Status::Requested {
                    entry.1 = Status::Doubtful;
                }
            }
            (Effect::AddPolicy | Effect::ChangePolicy, None) => {
                self.are_all_known = false;
                self.are_all_listed = false;
            }
            (Effect::DeletePolicy | Effect::Reset, _) => self.open_removals = self.open_removals.saturating_add(1),
            (Effect::Start, _) => self.running.start_requested(),
            (Effect::StartSending, _) => self.sending.start_requested(),
            _ => {}
        }
    }

    pub fn answered(&mut self, request: Pending, succeeded: bool, response: &Content) {
        let is_awaited = |(_, status): &(Booking, Status)| *status == Status::Requested;
        let Pending { effect, id, booking } = request;
        let in_service = |other: &Booking| booking.is_none_or(|booking| booking.service == other.service);
        if matches!(effect, Effect::DeletePolicy | Effect::Reset) {
            self.open_removals = self.open_removals.saturating_sub(1);
        }
        self.open_lists = self.open_lists.saturating_sub((effect == Effect::ListPolicies).into());
        let change = booking.and_then(|booking| self.changes.get_mut(&(booking.service, booking.keys)));
        if let Some(change) = change.filter(|change| effect == Effect::ChangePolicy && change.id == id) {
            change.is_confirmed = succeeded;
        }
        match effect {
            Effect::Start => self.running.start_answered(),
            Effect::StartSending => self.sending.start_answered(),
            Effect::AddPolicy | Effect::ChangePolicy if !succeeded && self.booked.get(&id).is_some_and(is_awaited) => {
                _ = self.booked.remove(&id);
            }
            _ if !succeeded => {}
            // An ID that was still in use may now stand for either booking.
            Effect::AddPolicy if self.booked.get(&id).is_some_and(|(earlier, _)| Some(*earlier) != booking) => {}
            Effect::AddPolicy => self.booked.extend(booking.map(|booking| (id, (booking, Status::Confirmed)))),
            Effect::ChangePolicy => {
                // From here on, either ID may name the policy.
                let keys = booking.and_then(|booking| booking.keys);
                let is_named = |other: &Booking| in_service(other) && keys.is_some() && keys == other.keys;
                let has_match = self.booked.iter().any(|(other, (booking, _))| *other != id && is_named(booking));
                self.unconfirm(|other, _| in_service(other) && (!has_match || other.keys.is_none() || is_named(other)));
            }
            Effect::DeletePolicy => {
                let before = self.booked.len();
                let is_named = |other: &Booking| {
                    in_service(other) && other.keys.is_some() && other.keys == booking.and_then(|booking| booking.keys)
                };
                self.booked.retain(|_, entry| is_awaited(entry) || !is_named(&entry.0));
                // Keys may be expressions, which can stand for any of the service's policies.
                if self.booked.len() == before {
                    self.unconfirm(|other, status| in_service(other) && status == Status::Confirmed);
                }
            }
            Effect::Reset => {
                self.booked.retain(|_, entry| is_awaited(entry));
                self.are_all_known = true;
            }
            // A policy that was changed keeps both its IDs, whichever is listed.
            Effect::ListPolicies if response.is_complete => {
                let services: HashSet<u16> = response.bookings.iter().map(|booking| booking.service).collect();
                self.booked.retain(|_, entry| {
                    is_awaited(entry) || entry.1 == Status::Doubtful && services.contains(&entry.0.service)
                });
                for (id, booking) in response.bookings.iter().filter_map(|booking| Some((booking.policy?, *booking))) {
                    self.booked.entry(id).or_insert((booking, Status::Confirmed));
                }
                self.are_all_known = self.are_all_known || services.is_empty();
                self.are_all_listed = true;
            }
            Effect::Stop => {
                self.running.stopped();
                self.has_confirmed_stop = self.running.is_known_off;
            }
            Effect::StopSending => self.sending.stopped(),
            Effect::Nothing | Effect::Connect | Effect::Register | Effect::ListPolicies => {}
        }
    }
}
