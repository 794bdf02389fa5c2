//! Scenarios for a CRANE client or an IPDR/SP exporter, in which the tester plays the server or the collector.

use std::time::Duration;

use super::stage::{Idle, Stage};
use super::{scenarios, stimulus};
use crate::dissect::protocols::ipdr::wire::body::TEMPLATE_NEGOTIATION;
use crate::peer::failure::{Failure, Outcome, has_closed};
use crate::peer::numbered::{Collector, Signal, Template, TemplateSet};

scenarios! {
    start [Server "2.5, 4.1", Collector "2.13.2, 4.3.1"] "A started flow gets well-formed templates";
    queries [Server "2.8", Collector "4.6"] "Queries for sessions and templates are answered under their Request ID";
    status [Server "2.8, 4.19"] "A status request is answered with a status template";
    records [Server "2.7, 4.16", Collector "2.10, 4.5.1"] "Records fit their templates, and are numbered in sequence";
    sliced [Server "3", Collector "3.2"] "Messages that arrive byte by byte are understood";
    stop [Server "2.7, 4.3", Collector "2.9, 4.3.3"] "No records follow a stop, and they resume after a new start";
    negotiation [Server "2.5, 2.6", Collector "2.6.2, 4.4"] "A wish to disable a field is answered with the final templates, which records then fit";
    resend [Server "2.7", Collector "2.12.2"] "Records without an ACK come again on the next connection, unchanged";
    failover [Server "2.3, 2.7", Collector "2.12.2"] "When one of two collectors fails, the other gets its unacknowledged records";
    window [Collector "4.3.2, 4.5"] "Without ACKs, the exporter keeps to its window";
    keep_alive [Collector "4.6.5"] "On an idle link, the exporter is never silent for longer than the collector bears";
    known_usage [Server "4.16", Collector "4.5.1"] "The amounts that `--stimulus` causes are reported";
}

impl Idle for Collector {
    async fn idle(&mut self, time: Duration) -> Outcome {
        Self::idle(self, time).await
    }
}

/// Two collectors of one exporter, which take turns to read.
struct Both<'a>(&'a mut Collector, &'a mut Collector);

impl Idle for Both<'_> {
    async fn idle(&mut self, time: Duration) -> Outcome {
        self.0.idle(time / 2).await?;
        self.1.idle(time / 2).await
    }
}

async fn greeted(stage: &mut Stage) -> Outcome<Collector> {
    Collector::greet(stage.connect().await?).await
}

async fn started(stage: &mut Stage) -> Outcome<Collector> {
    let mut collector = greeted(stage).await?;
    collector.start().await?;
    Ok(collector)
}

async fn leave(mut collector: Collector) -> Outcome {
    collector.withholds_acks = false;
    collector.stop().await?;
    collector.link.disconnect().await
}

async fn start(stage: &mut Stage) -> Outcome {
    leave(started(stage).await?).await
}

async fn queries(stage: &mut Stage) -> Outcome {
    let mut collector = greeted(stage).await?;
    collector.get_sessions().await?;
    for session in collector.session_ids().await? {
        collector.get_templates(session).await?;
    }
    leave(collector).await
}

async fn status(stage: &mut Stage) -> Outcome {
    let mut collector = started(stage).await?;
    let has_status = |templates: &[Template]| templates.iter().any(|template| template.is_status);
    let session = collector
        .sessions
        .iter()
        .find(|(_, session)| session.templates.as_ref().is_some_and(|set| has_status(&set.templates)));
    let (&id, _) = session.ok_or_else(|| Failure::skipped("the client has no status template"))?;
    collector
        .ask(id, &Signal::StatusRequest, "STATUS RSP", |answer| matches!(answer, Signal::Status { .. }).then_some(()))
        .await?;
    leave(collector).await
}

async fn records(stage: &mut Stage) -> Outcome {
    let mut collector = started(stage).await?;
    stage.await_record(&mut collector).await?;
    collector.idle(stage.quiet_time()).await?;
    leave(collector).await
}

async fn sliced(stage: &mut Stage) -> Outcome {
    let mut connection = stage.connect().await?;
    connection.is_sliced = true;
    let mut collector = Collector::greet(connection).await?;
    collector.start().await?;
    leave(collector).await
}

async fn stop(stage: &mut Stage) -> Outcome {
    let mut collector = started(stage).await?;
    stage.await_record(&mut collector).await?;
    collector.stop().await?;
    collector.idle(stage.quiet_time()).await?;
    collector.start().await?;
    stage.await_record(&mut collector).await?;
    leave(collector).await
}

async fn negotiation(stage: &mut Stage) -> Outcome {
    let mut collector = started(stage).await?;
    if collector.link.is_ipdr && collector.link.capabilities & TEMPLATE_NEGOTIATION == 0 {
        return Err(Failure::skipped("the exporter does not offer to negotiate templates"));
    }
    // An exporter grants a new negotiation only in a running session.
    stage.await_record(&mut collector).await?;
    let session = collector.sessions.keys().next().copied().unwrap_or(0);
    let before = collector.sessions.get(&session).and_then(|session| session.templates.clone());
    collector.wish = before.clone().map(without_last_field);
    if collector.renegotiate(session).await? {
        stage.await_record(&mut collector).await?;
        // The device may keep the change, so the tester asks for the field back.
        collector.wish = before;
        collector.renegotiate(session).await?;
    }
    leave(collector).await
}

fn without_last_field(mut set: TemplateSet) -> TemplateSet {
    let usage = set.templates.iter_mut().find(|template| !template.is_status);
    if let Some(field) = usage.and_then(|template| template.fields.iter_mut().rfind(|field| field.is_enabled)) {
        field.is_enabled = false;
    }
    set
}

async fn resend(stage: &mut Stage) -> Outcome {
    let mut collector = started(stage).await?;
    collector.withholds_acks = true;
    stage.await_record(&mut collector).await?;
    collector.link.connection.close().await;
    let owed = stage.evidence().unacknowledged();
    let mut collector = started(stage).await?;
    stage.expect_resend(&mut collector, &owed).await?;
    leave(collector).await
}

async fn failover(stage: &mut Stage) -> Outcome {
    let mut first = started(stage).await?;
    let no_second =
        |_| Failure::skipped("the peer takes no second collector here; configure the tester's address as two");
    let mut second = async {
        let mut second = Collector::greet(stage.connect_within(stage.pause()).await?).await?;
        second.start().await.map(|()| second)
    }
    .await
    .map_err(no_second)?;
    // The exporter may prefer the newcomer, and needs a moment to turn to it.
    for _ in 0..10 {
        Both(&mut first, &mut second).idle(stage.pause() / 10).await?;
    }
    first.withholds_acks = true;
    second.withholds_acks = true;
    let before = first.records;
    stage.await_record(&mut Both(&mut first, &mut second)).await?;
    let (failing, mut standby) = if first.records > before { (first, second) } else { (second, first) };
    let owed = stage.evidence().unacknowledged();
    drop(failing);
    standby.withholds_acks = false;
    stage.expect_resend(&mut standby, &owed).await?;
    leave(standby).await
}

async fn window(stage: &mut Stage) -> Outcome {
    let mut collector = started(stage).await?;
    collector.withholds_acks = true;
    stage.await_record(&mut collector).await?;
    // The exporter is free to give up on such a collector.
    if has_closed(collector.idle(stage.quiet_time()).await)? { Ok(()) } else { leave(collector).await }
}

async fn keep_alive(stage: &mut Stage) -> Outcome {
    let mut collector = greeted(stage).await?;
    collector.idle(stage.quiet_time() + Duration::from_secs(2)).await?;
    leave(collector).await
}

async fn known_usage(stage: &mut Stage) -> Outcome {
    let command = stimulus::command(stage)?;
    let mut collector = started(stage).await?;
    stimulus::check_amounts(stage, &mut collector, &command).await?;
    leave(collector).await
}
