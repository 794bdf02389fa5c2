//! A CRANE client or an IPDR/SP exporter, on one connection. It has one session, and keeps its templates as they are.

use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use super::link::{Link, interval_seconds};
use super::signal::{Data, Document, Signal, Template, TemplateSet, WINDOW};
use super::source::{STATUS, Source, USAGE};
use crate::peer::connection::Connection;
use crate::peer::failure::{Failure, Outcome};
use crate::util::bytes::unwrap32;

// Reasons of SESSION_STOP (IPDR/SP 2.1 section 4.3.4).
const BETTER_COLLECTOR: u16 = 1;
const SHUTTING_DOWN: u16 = 2;
const TEMPLATES_CHANGED: u16 = 7;

/// Answers the collector whenever it waits for anything.
pub struct Exporter {
    pub link: Link,
    pub source: Source,
    /// The collector has started the flow and accepted the templates.
    pub is_ready: bool,
    /// Records have been announced or sent since it became ready.
    pub is_running: bool,
    pub is_primary: bool,
    /// The most records that may be unacknowledged.
    pub window: u32,
    /// The number after the highest that the collector has acknowledged.
    pub acknowledged: Option<u64>,
    /// The number after the last that was sent.
    pub sent: u64,
    /// The template of the records that are sent.
    template: u16,
    templates: TemplateSet,
    session: u8,
}

impl Exporter {
    pub async fn greet(connection: Connection, source: Source) -> Outcome<Self> {
        let session = connection.profile.sessions.first().copied().unwrap_or(1);
        Ok(Self {
            link: Link::greet(connection, 0).await?,
            source,
            is_ready: false,
            is_running: false,
            is_primary: true,
            window: WINDOW,
            acknowledged: None,
            sent: source.first,
            template: USAGE,
            templates: source.templates(),
            session,
        })
    }

    /// Records of this template follow from here on, under a new configuration ID if templates were published.
    pub async fn switch_to(&mut self, template: Template) -> Outcome {
        self.template = template.id;
        self.templates.templates.push(template);
        if self.is_ready {
            self.pause(TEMPLATES_CHANGED).await?;
            self.templates.config += 1;
            self.acknowledged = None;
            self.publish().await?;
        }
        Ok(())
    }

    async fn publish(&mut self) -> Outcome {
        self.is_ready = false;
        self.link.send(self.session, &Signal::Templates { set: self.templates.clone(), is_negotiable: false }).await
    }

    /// Reacts to one message. Returns whether one came in time.
    pub async fn serve(&mut self, until: Instant) -> Outcome<bool> {
        let Some((session, signal)) = self.link.receive(until).await? else { return Ok(false) };
        let answer = match signal {
            Signal::Start => {
                // A collector that knows its session need not ask, so the exporter takes any ID.
                self.session = session;
                self.is_running = false;
                self.link.send(session, &Signal::StartAck { boot: self.source.boot }).await?;
                return self.publish().await.map(|()| true);
            }
            Signal::StartNegotiation if self.link.is_ipdr => Signal::NegotiationRejected,
            Signal::StartNegotiation => {
                self.link.send(session, &Signal::NegotiationGranted).await?;
                return self.publish().await.map(|()| true);
            }
            Signal::Stop => {
                self.is_ready = false;
                self.is_running = false;
                Signal::StopAck
            }
            Signal::Proposal(_) => Signal::FinalTemplates(self.templates.clone()),
            Signal::GetSessions { request } => Signal::Sessions { request, ids: vec![self.session] },
            Signal::GetTemplates { request } => Signal::Catalogue { request, set: self.templates.clone() },
            Signal::StatusRequest => Signal::Status {
                template: STATUS,
                config: self.templates.config,
                record: self.source.record(STATUS, 0),
            },
            other => return self.take_note(other).map(|()| true),
        };
        self.link.send(session, &answer).await.map(|()| true)
    }

    fn take_note(&mut self, signal: Signal) -> Outcome {
        match signal {
            Signal::TemplatesAccepted { .. } => self.is_ready = true,
            Signal::Ack { number, .. } => {
                let number = if self.link.is_ipdr { number } else { unwrap32(number as u32, self.sent) };
                // The analysis reports an ACK of what was never sent.
                self.acknowledged = self.acknowledged.max((number < self.sent).then(|| number + 1));
            }
            Signal::Error { code, text } => {
                return Err(Failure::Wrong(format!(
                    "the {} sent ERROR {code}, \"{text}\"",
                    self.link.connection.other()
                )));
            }
            _ => {}
        }
        Ok(())
    }

    pub async fn wait_for(&mut self, what: &str, is_met: impl Fn(&Self) -> bool) -> Outcome {
        let deadline = self.link.connection.deadline();
        while !is_met(self) {
            if !self.serve(deadline).await.map_err(|failure| failure.awaiting(what))? {
                return Err(Failure::overdue(what, self.link.connection.profile.patience));
            }
        }
        Ok(())
    }

    pub async fn await_start(&mut self) -> Outcome {
        self.wait_for("the flow to be started and its templates accepted", |exporter| exporter.is_ready).await
    }

    pub async fn await_ack(&mut self, number: u64) -> Outcome {
        self.wait_for(&format!("the ACK of record {number}"), |exporter| exporter.acknowledged > Some(number)).await
    }

    pub async fn idle(&mut self, time: Duration) -> Outcome {
        let until = Instant::now() + time;
        while self.serve(until).await? {}
        Ok(())
    }

    /// Those below `first_new` are marked as duplicates. The first records of a run are announced.
    pub async fn send_records(&mut self, numbers: Range<u64>, first_new: u64) -> Outcome {
        let config = self.templates.config;
        let begins_run = !std::mem::replace(&mut self.is_running, true);
        let document = Document {
            boot: self.source.boot,
            id: self.source.document(config),
            first: numbers.start,
            is_primary: self.is_primary,
            ack_seconds: interval_seconds(&self.link.connection),
            window: self.window,
        };
        let data = numbers.clone().map(|number| {
            Signal::Data(Data {
                template: self.template,
                config,
                number,
                synchronizes: begins_run && number == numbers.start,
                is_duplicate: number < first_new,
                record: self.source.record(self.template, number),
            })
        });
        let signals: Vec<_> = begins_run.then_some(Signal::SessionStart(document)).into_iter().chain(data).collect();
        self.sent = self.sent.max(numbers.end);
        self.link.send_all(self.session, &signals).await
    }

    /// Sends records for the first time, and waits for their ACK.
    pub async fn deliver(&mut self, numbers: Range<u64>) -> Outcome {
        self.send_records(numbers.clone(), numbers.start).await?;
        self.await_ack(numbers.end - 1).await
    }

    async fn pause(&mut self, reason: u16) -> Outcome {
        if std::mem::take(&mut self.is_running) {
            self.link.send(self.session, &Signal::SessionStop { reason }).await?;
        }
        Ok(())
    }

    pub async fn yield_to_better_collector(&mut self) -> Outcome {
        self.pause(BETTER_COLLECTOR).await
    }

    pub async fn leave(mut self) -> Outcome {
        self.pause(SHUTTING_DOWN).await?;
        self.link.disconnect().await
    }
}
