//! Pairs requests with their responses, and carries them out on the agent.

use super::agents::Agents;
use super::connection::{BaseConnection, CurrentMessage};
use crate::dissect::coverage::Coverage;
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::policies::Pending;
use crate::dissect::protocols::base::wire::message_type::{Body, Effect, MessageType, RequestKey, Role};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Reporter;
use crate::dissect::{Announcement, Outcome};

impl Agents {
    /// Opens a transaction. `peers` are the request types whose IDs must differ from this one's.
    pub fn request(
        &mut self,
        connection: &mut BaseConnection,
        kind: &MessageType,
        tag: u32,
        peers: impl IntoIterator<Item = u8>,
        current: &mut CurrentMessage<'_>,
        coverage: &Coverage,
    ) -> Option<Pending> {
        let Role::Request(effect) = kind.role else { return None };
        let from = current.pdu.from;
        let id = current.header.transaction;
        if kind.is_tagged && peers.into_iter().any(|code| connection.requests.is_open(from, (code, tag), coverage)) {
            current
                .findings
                .add(&rules::DUPLICATE_ID, || format!("with Transaction ID {id}, whose transaction is still open"));
        }
        if effect == Effect::Register {
            connection.awaits_registration = true;
            connection.is_registry_whole = true;
        }
        let version = self.version;
        let agent = self.agent(connection);
        if version == Version::V3
            && kind.is_tagged
            && effect != Effect::Nothing
            && agent.open_links == 1
            && agent.policies.is_named_by(id)
        {
            current
                .findings
                .add(&rules::DUPLICATE_ID, || format!("with Transaction ID {id}, which still names a policy"));
        }
        // Version 1's policies have no IDs.
        let booking =
            current.content.bookings.first().copied().filter(|_| version == Version::V3 && current.content.is_complete);
        let pending = Pending { effect, id, booking };
        if agent.id.is_some() {
            agent.policies.requested(pending);
        }
        current.info.awaits_response = true;
        Some(pending)
    }

    pub fn announce_policies(
        &mut self,
        connection: &BaseConnection,
        kind: &MessageType,
        current: &CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let is_booking = matches!(kind.role, Role::Request(Effect::AddPolicy | Effect::ChangePolicy));
        let agent = self.agent(connection);
        for booking in current.content.bookings.iter().filter(|_| is_booking || kind.body == Body::Policies) {
            let name = agent
                .dictionary
                .service(kind.code, booking.service)
                .map_or("not registered in this capture", |service| &service.name);
            let id = booking.policy.unwrap_or(current.header.transaction).into();
            reporter.announce(|| Announcement {
                owner: agent.name(),
                kind: "policy",
                id,
                title: format!("service {} ({name})", booking.service),
                members: Vec::new().into(),
            });
        }
        for (parameter, load_type) in current.content.load_choices.iter().filter(|_| is_booking) {
            agent.choose_unit(*parameter, *load_type);
        }
    }

    /// Pairs a response with its request, and carries that out.
    pub fn respond(
        &mut self,
        connection: &mut BaseConnection,
        key: RequestKey,
        mut parts: Vec<u64>,
        current: &mut CurrentMessage<'_>,
        reporter: &Reporter<'_>,
    ) {
        current.answers = connection.requests.claim(&current.info, key, reporter);
        let agent = self.agent(connection);
        if let Some(request) = &mut current.answers {
            request.parts.append(&mut parts);
            let is_list = request.context.effect == Effect::ListPolicies
                && current.header.state == 0
                && current.content.is_complete;
            if let Some(contradiction) =
                is_list.then(|| agent.policies.contradiction(&current.content.bookings)).flatten()
            {
                current.findings.add(&rules::POLICY_LIST, || contradiction);
                // The list is the better guide from here on.
                agent.policies.doubt();
            }
            if agent.id.is_some() {
                agent.policies.answered(request.context, current.header.state == 0, &current.content);
            }
        } else if connection.requests.knows_all_from(current.pdu.from.other(), reporter.coverage) {
            let name = reporter.description.name_of(key.0.into());
            let tag = if key.1 == 0 { String::new() } else { format!(" with ID {}", key.1) };
            current.findings.add(&rules::ORPHAN_RESPONSE, || format!("although no {name}{tag} is open"));
        } else {
            agent.policies.doubt();
        }
    }

    /// Reports the message, its violations and the transaction that it completes.
    pub fn conclude(
        &mut self,
        connection: &BaseConnection,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        reporter.message(&current.info, current.pdu.bytes, &self.agent(connection).decoder, &mut current.findings);
        if current.answers.is_some()
            && let Some(request) = current.answers.take()
        {
            connection.requests.complete(
                request,
                &current.info,
                if current.header.state == 0 { Outcome::Ok } else { Outcome::Failed },
                reporter,
            );
        }
    }
}
