//! Scenarios for a CRANE server or an IPDR/SP collector, in which the tester plays the client or the exporter.

use std::time::Duration;

use super::scenarios;
use super::stage::Stage;
use crate::peer::Role;
use crate::peer::failure::{Failure, Outcome, has_closed};
use crate::peer::numbered::{Exporter, Source};

/// How many subscribers the records are about.
const SUBSCRIBERS: u32 = 1000;
/// Each script has a boot time of its own, counted up from this many seconds ago.
const FIRST_BOOT_AGE: u32 = 3600;

scenarios! {
    start [Client "2.5, 4.5", Exporter "2.13.2, 4.1"] "The collector starts a flow and accepts its templates";
    acknowledgement [Client "2.7, 4.17", Exporter "2.10, 4.5.2"] "Records are acknowledged in time, by their numbers";
    small_window [Exporter "2.12.1, 4.3.2"] "With a window of 3, a full window is acknowledged at once, and a single record in time";
    every_type [Client "3, 4.6", Exporter "3.2, 4.4"] "Records with a field of every type, sent byte by byte, are acknowledged";
    large_numbers [Client "4.16", Exporter "4.5.1"] "Numbers that cross 2^32 are acknowledged";
    gap [Client "2.7", Exporter "2.10"] "No ACK passes a record that was left out";
    duplicates [Client "2.7", Exporter "2.12.2"] "After a reconnect, records marked as duplicates are acknowledged like the new ones";
    template_change [Client "2.4, 2.5", Exporter "2.6.3"] "New templates are accepted in mid-stream, and their records acknowledged";
    keep_alive [Exporter "4.6.5"] "On an idle link, the collector is never silent for longer than the exporter bears";
    dead_link [Exporter "2.13.2"] "The collector closes a link on which the exporter has fallen silent";
}

/// A new boot of the device, so that no collector takes these records for those of an earlier scenario.
fn source(stage: &Stage) -> Source {
    let source = Source::new(stage.profile.role == Role::Exporter, stage.profile.identifier, SUBSCRIBERS);
    Source { boot: source.boot - FIRST_BOOT_AGE + stage.played, ..source }
}

async fn started_with(stage: &mut Stage, source: Source) -> Outcome<Exporter> {
    let mut exporter = Exporter::greet(stage.connect().await?, source).await?;
    exporter.await_start().await?;
    Ok(exporter)
}

async fn started(stage: &mut Stage) -> Outcome<Exporter> {
    started_with(stage, source(stage)).await
}

async fn start(stage: &mut Stage) -> Outcome {
    started(stage).await?.leave().await
}

async fn acknowledgement(stage: &mut Stage) -> Outcome {
    let mut exporter = started(stage).await?;
    exporter.deliver(0..20).await?;
    exporter.deliver(20..21).await?;
    exporter.leave().await
}

async fn small_window(stage: &mut Stage) -> Outcome {
    let mut exporter = started(stage).await?;
    exporter.window = 3;
    for numbers in [0..3, 3..6, 6..7] {
        exporter.deliver(numbers).await?;
    }
    exporter.leave().await
}

async fn every_type(stage: &mut Stage) -> Outcome {
    let source = source(stage);
    let mut exporter = Exporter::greet(stage.connect().await?, source).await?;
    exporter.switch_to(source.template_of_every_type()).await?;
    exporter.link.connection.is_sliced = true;
    exporter.await_start().await?;
    exporter.deliver(0..3).await?;
    exporter.leave().await
}

async fn large_numbers(stage: &mut Stage) -> Outcome {
    let first = (1 << 32) - 5;
    let mut exporter = started_with(stage, Source { first, ..source(stage) }).await?;
    exporter.deliver(first..first + 10).await?;
    exporter.leave().await
}

async fn gap(stage: &mut Stage) -> Outcome {
    let mut exporter = started(stage).await?;
    exporter.deliver(0..5).await?;
    exporter.send_records(6..9, 6).await?;
    // A collector is free to end a link on which its peer has broken the sequence.
    let is_closed = has_closed(exporter.idle(stage.quiet_time()).await)?;
    if let Some(next @ 6..) = exporter.acknowledged {
        return Err(Failure::expected(
            "no ACK beyond record 4, since record 5 was left out",
            format_args!("record {} was acknowledged", next - 1),
        ));
    }
    if is_closed { Ok(()) } else { exporter.leave().await }
}

async fn duplicates(stage: &mut Stage) -> Outcome {
    let source = source(stage);
    let mut exporter = started_with(stage, source).await?;
    exporter.send_records(0..10, 0).await?;
    exporter.link.connection.close().await;
    let mut exporter = started_with(stage, source).await?;
    exporter.send_records(0..15, 10).await?;
    exporter.await_ack(14).await?;
    exporter.leave().await
}

async fn template_change(stage: &mut Stage) -> Outcome {
    let mut exporter = started(stage).await?;
    exporter.deliver(0..5).await?;
    exporter.switch_to(exporter.source.template_of_every_type()).await?;
    exporter.await_start().await?;
    // In IPDR/SP the new templates begin a new document.
    exporter.deliver(if exporter.link.is_ipdr { 0..5 } else { 5..10 }).await?;
    exporter.leave().await
}

async fn keep_alive(stage: &mut Stage) -> Outcome {
    let mut exporter = started(stage).await?;
    exporter.idle(stage.quiet_time() + Duration::from_secs(2)).await?;
    exporter.leave().await
}

async fn dead_link(stage: &mut Stage) -> Outcome {
    let mut exporter = started(stage).await?;
    let patience = stage.profile.patience;
    let Some(interval) = exporter.link.other_interval.filter(|interval| *interval <= patience) else {
        return Err(Failure::skipped("the collector bears a silence that is longer than `--patience`"));
    };
    exporter.link.is_mute = true;
    if has_closed(exporter.idle(interval + patience).await)? {
        Ok(())
    } else {
        Err(Failure::overdue("the close of the silent link", interval + patience))
    }
}
