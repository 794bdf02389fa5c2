//! Checks the elements of a message, and enters its records or its registration.

use std::sync::Arc;

use super::agents::{Agents, Scratch};
use super::connection::{BaseConnection, CurrentMessage};
use super::elements::{BookingState, ElementChecks};
use super::records::RecordChecks;
use super::registration::Registration;
use super::values::ValueChecks;
use crate::capture::{NoteKind, Stamp};
use crate::dissect::delivery::fingerprint;
use crate::dissect::dissector::Pdu;
use crate::dissect::framing::Fault;
use crate::dissect::model::RecordFate;
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::agent::{Agent, Registered};
use crate::dissect::protocols::base::state::records::LifData;
use crate::dissect::protocols::base::wire::message_type::{Body, Header, MessageType};
use crate::dissect::protocols::base::wire::registry::Registry;
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Reporter;
use crate::dissect::templates::Scope;
use crate::dissect::{Decoder, MessageInfo, Peer};
use crate::limits;
use crate::util::bytes::tail;

impl Agents {
    /// Enters the records of a version 3 LIFDATA, unless there is anything else to say or do. Returns its decoder.
    pub fn enter_sound_lifdata(
        &mut self,
        connection: &mut BaseConnection,
        pdu: &Pdu<'_>,
        header: &Header,
        info: &mut MessageInfo,
        reporter: &mut Reporter<'_>,
    ) -> Option<&Arc<dyn Decoder>> {
        connection.agent.and(connection.peer_ids[Peer::Exporter]).filter(|(_, latest)| *latest == header.peer_id)?;
        let (agent, scratch) = self.agent_with_scratch(connection);
        let is_settled = match agent.registered {
            Registered::Not(looked) => connection.has_noted_lack && looked == Some(reporter.state.definitions.version),
            Registered::Doubtfully | Registered::Provably => true,
        };
        let is_alone = agent.address == connection.address
            && agent.check_in.as_ref().is_none_or(|latest| latest.connection == reporter.connection);
        let series = agent.series.filter(|_| is_settled && is_alone && !agent.policies.are_stopped())?;
        if !scratch.screen(agent, pdu.bytes, header) || scratch.domains.is_overrun() {
            return None;
        }
        info.records = header.count;
        let report = LifData { bytes: pdu.bytes, transaction: header.transaction, records: &scratch.records };
        connection.records.send(
            series,
            info,
            &report,
            &agent.dictionary,
            &mut scratch.twins,
            &mut reporter.state.delivery,
        );
        if matches!(agent.registered, Registered::Not(_)) {
            reporter.state.delivery.count_undecoded(info);
        }
        super::symptoms::date_records(info, pdu.bytes, &scratch.records, agent.dictionary.version, reporter);
        Some(&agent.decoder)
    }

    /// Decodes and checks the elements.
    pub fn inspect(
        &mut self,
        connection: &mut BaseConnection,
        kind: &MessageType,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let CurrentMessage { pdu, header, findings, content, .. } = current;
        let version = self.version;
        let (agent, scratch) = self.agent_with_scratch(connection);
        super::symptoms::hear(kind, pdu, header, &agent.dictionary, reporter);
        if matches!(agent.registered, Registered::Not(_))
            && matches!(kind.body, Body::LifData | Body::Booking | Body::Policies)
        {
            borrow_registration(agent, connection, kind.body == Body::LifData, pdu.at, reporter);
        }
        let is_screened =
            kind.body == Body::LifData && !reporter.state.skips_fast_paths && scratch.screen(agent, pdu.bytes, header);
        let Scratch { domains, records, keys, .. } = scratch;
        let dictionary = &*agent.dictionary;
        let before = findings.len();
        let code = kind.code;
        let body = kind.body;
        let is_trusted = agent.registered == Registered::Provably && kind.body != Body::Values;
        let values = ValueChecks { dictionary, code, is_trusted, domains, findings };
        let result = match body {
            Body::LifData if is_screened => Ok(()),
            Body::LifData => RecordChecks::new(values, &agent.policies, records, keys).run(pdu.bytes, header),
            Body::Services => {
                let (registry, source) = &mut **connection.registry.get_or_insert_default();
                *source = fingerprint((*source, version, header.count, tail(pdu.bytes, version.header_len())));
                dictionary.walk(pdu.bytes, header, body, &mut Registration { registry, version, domains, findings })
            }
            _ => dictionary.walk(
                pdu.bytes,
                header,
                body,
                &mut ElementChecks { values, body, content, keys, booking: BookingState::default() },
            ),
        };
        if pdu.from == Peer::Exporter
            && let Some(peer_type) = content.peer_type
        {
            learn_peer_type(agent, peer_type, pdu.at, reporter);
            reporter.name_exporter(&content.name);
        }
        if domains.take_overrun() {
            reporter.note(NoteKind::ExpressionLimit, pdu.at, || {
                format!(
                    "a domain exceeds the limit of {} steps per byte when matched; some of its values are not checked",
                    limits::MATCH_STEPS_PER_BYTE
                )
            });
        }
        content.is_complete = result.is_ok() && pdu.is_whole;
        // Once the layout is in doubt, so is every value read before that came to light.
        if result.is_err() && pdu.is_whole || header.flags != 0 {
            findings.truncate(before);
        }
        match result {
            _ if header.flags != 0 || findings.has(&rules::HEADER_ELEMENT_COUNT) => {}
            Err(fault @ Fault::DataType { .. }) => {
                findings.add(&rules::ELEMENT_DATA_TYPE, || format!("in which {}", fault.in_container()));
            }
            Err(fault) if pdu.is_whole => {
                findings.add(&rules::ELEMENT_LENGTH, || format!("in which {}", fault.in_container()));
            }
            _ => {}
        }
        if content.lacks_load && content.is_complete && !std::mem::replace(&mut self.has_noted_lack_of_load, true) {
            reporter.note(NoteKind::BookingWithoutLoad, pdu.at, || {
                "the engine booked a policy without any load parameter, so a strict agent would report no usage"
                    .to_owned()
            });
        }
        match kind.body {
            Body::LifData => self.enter_records(connection, current, reporter),
            Body::Services => self.register(connection, current, reporter),
            _ => {}
        }
    }

    fn enter_records(
        &mut self,
        connection: &mut BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let version = self.version;
        let delivery = &mut reporter.state.delivery;
        let (agent, Scratch { records, twins, .. }) = self.agent_with_scratch(connection);
        if agent.policies.take_stopped(version) {
            current
                .findings
                .add(&rules::POLICY_NOT_STARTED, || "although it was told to stop, or never told to start".to_owned());
        }
        if agent.policies.take_unbooked() {
            current
                .findings
                .add(&rules::POLICY_UNKNOWN, || "although no policy was booked since the flow was opened".to_owned());
        }
        current.info.records = records.len() as u16;
        let series = agent.open_account(reporter.description.protocol, delivery);
        if !current.content.is_complete {
            delivery.mark_incomplete(series);
        }
        if agent.address != connection.address {
            agent.address = connection.address;
            if let Some(owner) = delivery.owner_mut(series) {
                owner.address = connection.address;
            }
        }
        if !records.is_empty() {
            let report = LifData { bytes: current.pdu.bytes, transaction: current.header.transaction, records };
            connection.records.send(series, &mut current.info, &report, &agent.dictionary, twins, delivery);
            if matches!(agent.registered, Registered::Not(_)) {
                delivery.count_undecoded(&current.info);
            }
            // What was not acknowledged must be sent again, whatever has become of its policy since.
            if current.info.repeats > 0 {
                current.findings.remove(&rules::POLICY_UNKNOWN);
                current.findings.remove(&rules::POLICY_NOT_STARTED);
            }
            super::symptoms::date_records(&current.info, current.pdu.bytes, records, version, reporter);
        }
    }

    fn register(
        &mut self,
        connection: &mut BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        connection.is_registry_whole &= current.content.is_complete;
        if current.info.is_continued {
            return;
        }
        let (mut registry, source) = *connection.registry.take().unwrap_or_default();
        registry.finish(self.version, &mut current.findings);
        if registry.is_incomplete {
            reporter.note(NoteKind::DefinitionLimit, current.pdu.at, || {
                format!(
                    "a registration exceeds the limit of {} parameters; its use is not checked",
                    limits::DEFINITIONS
                )
            });
        }
        if registry.has_huge_domain {
            reporter.note(NoteKind::ExpressionLimit, current.pdu.at, || {
                format!(
                    "a domain exceeds the limit of {} bytes when compiled; its values are not checked",
                    limits::EXPRESSION_BYTES
                )
            });
        }
        // Only version 1 has parts, of which the first may have been missed.
        let is_whole = current.content.is_complete && (connection.is_registry_whole || self.version == Version::V3);
        connection.is_registry_whole = true;
        connection.awaits_registration = false;
        if current.header.state == 0 {
            let version = self.version;
            let agent = self.agent(connection);
            for service in &registry.services {
                reporter.announce(|| service.announcement(agent.name(), version));
            }
            let size = registry.definitions;
            let is_whole = is_whole && !registry.is_incomplete;
            let registry = reporter.intern(source, registry, size, current.pdu.at);
            let registered = if is_whole && registry.is_some() { Registered::Provably } else { Registered::Doubtfully };
            let registry = registry.unwrap_or_default();
            for scope in scopes(agent).filter(|_| registered == Registered::Provably) {
                reporter.define(scope, Arc::clone(&registry), size, current.pdu.at);
            }
            agent.register(registry, registered);
        }
    }

    pub fn settle(
        &mut self,
        connection: &mut BaseConnection,
        message: u64,
        fate: RecordFate,
        reporter: &mut Reporter<'_>,
    ) {
        let agent = self.agent(connection);
        connection.records.settle(message, fate, &agent.dictionary, &mut reporter.state.delivery);
    }
}

/// Where an agent's registration is shared: under its identifier, then under its Peer Type.
fn scopes(agent: &Agent) -> impl Iterator<Item = Scope> + use<> {
    let protocol = agent.dictionary.version.name();
    let by_type = agent.peer_type.map(|(id, version)| 1 << 32 | u64::from(id) << 16 | u64::from(version));
    agent.id.map(u64::from).into_iter().chain(by_type).map(move |number| Scope { protocol, exporter: None, number })
}

/// An agent's Peer Type and version, for a capture that lacks its Check-In.
struct PeerType((u16, u16));

fn learn_peer_type(agent: &mut Agent, peer_type: (u16, u16), at: Stamp, reporter: &mut Reporter<'_>) {
    // Another version has other services, and need not be asked for them.
    if agent.peer_type.replace(peer_type).is_some_and(|earlier| earlier != peer_type) {
        agent.register(Arc::default(), Registered::Not(None));
        reporter.state.definitions.forget::<Registry>(scopes(agent).next());
    }
    if let Some(own) = scopes(agent).next().filter(|_| agent.id.is_some()) {
        reporter.define(own, Arc::new(PeerType(peer_type)), 0, at);
    }
}

/// An agent that is not asked to register has the services of its Peer Type and version (section 3.1).
fn borrow_registration(
    agent: &mut Agent,
    connection: &mut BaseConnection,
    has_records: bool,
    at: Stamp,
    reporter: &mut Reporter<'_>,
) {
    let definitions = &reporter.state.definitions;
    let looked = Registered::Not(Some(definitions.version));
    if std::mem::replace(&mut agent.registered, looked) != looked && agent.id.is_some() {
        agent.peer_type = agent.peer_type.or_else(|| Some(definitions.get::<PeerType>(scopes(agent).next()?)?.0.0));
        if let Some((registry, source)) = scopes(agent).find_map(|scope| definitions.get::<Registry>(scope)) {
            agent.register(registry, Registered::Doubtfully);
            return reporter.note_borrowed("the registration", &source, at);
        }
    }
    if has_records && !std::mem::replace(&mut connection.has_noted_lack, true) {
        reporter.note_undefined("the agent's services", "its values have no names or units", at);
    }
}
