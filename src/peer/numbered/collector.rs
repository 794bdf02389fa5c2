//! A CRANE server or an IPDR/SP collector, on one connection. It accepts any templates.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::link::Link;
use super::signal::{Data, Signal, TemplateSet};
use crate::dissect::protocols::ipdr::wire::body::{MULTISESSION, TEMPLATE_NEGOTIATION};
use crate::peer::connection::Connection;
use crate::peer::failure::{Failure, Outcome};

/// One session that the collector has started.
#[derive(Default)]
pub struct Session {
    /// Those that were last accepted.
    pub templates: Option<TemplateSet>,
    /// How often templates have been accepted.
    pub agreements: u32,
    /// The number of the next record in sequence, once the exporter has given the first.
    expected: Option<u64>,
    /// The ACK for the last record in sequence, and whether it is still to be sent.
    ack: Option<Signal>,
    is_ack_due: bool,
}

/// Acknowledges whenever it waits for anything.
pub struct Collector {
    pub link: Link,
    pub sessions: BTreeMap<u8, Session>,
    pub withholds_acks: bool,
    /// The templates to ask for, in answer to the next that are negotiable.
    pub wish: Option<TemplateSet>,
    /// How many records have come.
    pub records: u64,
    /// The last message that called for no reaction.
    answer: Option<Signal>,
    requests: u16,
}

impl Collector {
    pub async fn greet(connection: Connection) -> Outcome<Self> {
        let link = Link::greet(connection, MULTISESSION | TEMPLATE_NEGOTIATION).await?;
        Ok(Self {
            link,
            sessions: BTreeMap::new(),
            withholds_acks: false,
            wish: None,
            records: 0,
            answer: None,
            requests: 0,
        })
    }

    /// The sessions that the user has named, or else all that the exporter offers and this link can carry.
    pub async fn session_ids(&mut self) -> Outcome<Vec<u8>> {
        let named = self.link.connection.profile.sessions.clone();
        if !named.is_empty() {
            return Ok(named);
        }
        let mut ids = self.get_sessions().await?;
        if self.link.is_ipdr && self.link.capabilities & MULTISESSION == 0 {
            ids.truncate(1);
        }
        if ids.is_empty() { Err(Failure::expected("a session", "the list of sessions is empty")) } else { Ok(ids) }
    }

    pub async fn get_sessions(&mut self) -> Outcome<Vec<u8>> {
        let request = self.next_request();
        let pick = |answer: &Signal| if let Signal::Sessions { ids, .. } = answer { Some(ids.clone()) } else { None };
        self.ask(0, &Signal::GetSessions { request }, "the list of sessions", pick).await
    }

    pub async fn get_templates(&mut self, session: u8) -> Outcome {
        let request = self.next_request();
        let pick = |answer: &Signal| matches!(answer, Signal::Catalogue { .. }).then_some(());
        self.ask(session, &Signal::GetTemplates { request }, "the list of templates", pick).await
    }

    fn next_request(&mut self) -> u16 {
        let next = self.requests.wrapping_add(1);
        std::mem::replace(&mut self.requests, next)
    }

    /// Sends a request, and waits for the answer that `pick` takes.
    pub async fn ask<T>(
        &mut self,
        session: u8,
        request: &Signal,
        what: &str,
        pick: impl Fn(&Signal) -> Option<T>,
    ) -> Outcome<T> {
        self.answer = None;
        self.link.send(session, request).await?;
        self.wait_for(what, |collector| pick(collector.answer.as_ref()?)).await
    }

    /// Starts every session, and agrees on its templates.
    pub async fn start(&mut self) -> Outcome {
        for id in self.session_ids().await? {
            // CRANE gives the names of its keys only on request.
            if !self.link.is_ipdr {
                self.get_templates(id).await?;
            }
            self.sessions.insert(id, Session::default());
            self.link.send(id, &Signal::Start).await?;
            self.wait_for("templates", |collector| collector.sessions.get(&id)?.templates.as_ref().map(drop)).await?;
        }
        Ok(())
    }

    pub async fn stop(&mut self) -> Outcome {
        self.acknowledge().await?;
        for id in self.sessions.keys().copied().collect::<Vec<_>>() {
            if self.link.is_ipdr {
                self.link.send(id, &Signal::Stop).await?;
            } else {
                self.ask(id, &Signal::Stop, "STOP ACK", |answer| matches!(answer, Signal::StopAck).then_some(()))
                    .await?;
            }
        }
        Ok(())
    }

    /// Asks for a new round of templates. Returns whether the exporter has granted it.
    pub async fn renegotiate(&mut self, id: u8) -> Outcome<bool> {
        let agreements = |collector: &Self| collector.sessions.get(&id).map(|session| session.agreements);
        let before = agreements(self);
        self.answer = None;
        self.link.send(id, &Signal::StartNegotiation).await?;
        let outcome = |collector: &Self| match collector.answer {
            Some(Signal::NegotiationRejected) => Some(false),
            _ => (agreements(collector) > before).then_some(true),
        };
        self.wait_for("new templates", outcome).await
    }

    pub async fn wait_for<T>(&mut self, what: &str, pick: impl Fn(&Self) -> Option<T>) -> Outcome<T> {
        let deadline = self.link.connection.deadline();
        loop {
            if let Some(found) = pick(self) {
                return Ok(found);
            }
            if !self.serve(deadline).await.map_err(|failure| failure.awaiting(what))? {
                return Err(Failure::overdue(what, self.link.connection.profile.patience));
            }
        }
    }

    pub async fn idle(&mut self, time: Duration) -> Outcome {
        let until = Instant::now() + time;
        while self.serve(until).await? {}
        Ok(())
    }

    /// Reacts to one message. Records are acknowledged when all that has been read is dealt with.
    async fn serve(&mut self, until: Instant) -> Outcome<bool> {
        let mut next = self.link.take()?;
        if next.is_none() {
            self.acknowledge().await?;
            next = self.link.receive(until).await?;
        }
        let Some((id, signal)) = next else { return Ok(false) };
        match (signal, self.sessions.get_mut(&id)) {
            (Signal::Templates { set, is_negotiable: true }, Some(_)) if self.wish.is_some() => {
                let templates = self.wish.take().unwrap_or_default().templates;
                self.link.send(id, &Signal::Proposal(TemplateSet { templates, ..set })).await?;
            }
            (Signal::Templates { set, .. } | Signal::FinalTemplates(set), Some(session)) => {
                let config = set.config;
                session.templates = Some(set);
                session.agreements += 1;
                self.link.send(id, &Signal::TemplatesAccepted { config }).await?;
            }
            (Signal::SessionStart(document), Some(session)) => {
                session.expected = Some(document.first);
                session.ack = None;
            }
            (Signal::SessionStop { .. }, _) => self.acknowledge().await?,
            (Signal::Data(data), Some(session)) => {
                self.records += 1;
                session.take_in(&data, self.link.is_ipdr);
            }
            (Signal::Error { code, text }, _) => {
                return Err(Failure::Wrong(format!(
                    "the {} sent ERROR {code}, \"{text}\"",
                    self.link.connection.other()
                )));
            }
            (signal, _) => self.answer = Some(signal),
        }
        Ok(true)
    }

    pub async fn acknowledge(&mut self) -> Outcome {
        for (id, session) in self.sessions.iter_mut().filter(|_| !self.withholds_acks) {
            if let Some(ack) = session.ack.as_ref().filter(|_| std::mem::take(&mut session.is_ack_due)) {
                self.link.send(*id, ack).await?;
            }
        }
        Ok(())
    }
}

impl Session {
    /// A record out of sequence is dropped. The last ACK is repeated, which makes a CRANE client go back.
    fn take_in(&mut self, data: &Data, is_ipdr: bool) {
        // Deployed exporters resend below the number that they have announced.
        let is_first =
            data.synchronizes || self.ack.is_none() && self.expected.is_none_or(|expected| data.number < expected);
        if is_first || self.expected == Some(data.number) {
            let next = data.number.wrapping_add(1);
            self.expected = Some(if is_ipdr { next } else { u64::from(next as u32) });
            self.ack = Some(Signal::Ack { config: data.config, number: data.number });
        }
        self.is_ack_due = true;
    }
}
