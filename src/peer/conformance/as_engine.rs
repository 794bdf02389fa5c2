//! Scenarios for a BASE agent, in which the tester plays the engine.

use std::rc::Rc;
use std::time::Duration;

use super::judge::Evidence;
use super::stage::{Idle, Stage};
use super::{scenarios, stimulus};
use crate::dissect::{Record, Value};
use crate::peer::base::messages::{
    ACCOUNTADDREQ, ACCOUNTCHANGEREQ, ACCOUNTDELETEREQ, ACCOUNTSUSPENDREQ, ACCOUNTUNSUSPENDREQ, CHECKINREQ, CHECKINRES,
    ERROR, Message, PINGREQ, PINGRES, POLICYADDREQ, POLICYCHANGEREQ, SUCCESS,
};
use crate::peer::base::{Booking, Engine, Link, Offer};
use crate::peer::failure::{Failure, Outcome, has_closed};
use crate::util::text::{duration, utc};

const SECOND_NS: i64 = 1_000_000_000;
/// How far an agent's clock may be from the tester's.
const CLOCK_TOLERANCE_NS: u64 = 600_000_000_000;

scenarios! {
    registration [Engine "3.1, 5.1, 5.2"] "The agent checks in, registers well-formed services, and answers a ping";
    refused_check_in [Engine "4.8"] "After a refused Check-In, nothing but another Check-In follows";
    records [Engine "3.4, 5.5"] "Records have their policy's ID, its key and its loads, in the registered types";
    expression [Engine "5.5, 7.4"] "Under a booked expression, each record has one customer's key";
    periods [Engine "5.5, 7.1"] "Periods end at the present time, and do not overlap";
    no_repeats [Engine "3, 3.4"] "No record and no Transaction ID comes again after its ACK";
    delayed_ack [Engine "4.8"] "The agent sends nothing while it awaits an ACK";
    crossing_request [Engine "2, 4.8"] "A request that crosses a LIFDATA is acknowledged, between messages";
    sliced [Engine "4.1"] "Requests that arrive byte by byte are understood";
    resend [Engine "5.6, 6"] "After a missing ACK, the agent reconnects with R and sends the same records again";
    reconnect [Engine "5.6"] "After DISCONNECT, the agent reconnects with R, D, P and A, and repeats nothing";
    outage [Engine "6"] "Usage from a time without a connection is delivered afterwards";
    start_and_stop [Engine "3.3"] "Records come only while the policies are started";
    delete [Engine "3.3"] "A deleted policy gives no more records";
    change [Engine "3.3, 5.7"] "The list of policies shows the latest booking";
    reset [Engine "3.3"] "A reset deletes all policies. It spares other engines' policies, unless it is run by name";
    accounts [Engine "3.2, 4.4"] "Every request about an account gets the response of its type and Transaction ID";
    known_usage [Engine "5.4, 7.1"] "The amounts that `--stimulus` causes are reported";
}

impl Idle for Engine {
    async fn idle(&mut self, time: Duration) -> Outcome {
        self.link.idle(time).await
    }
}

async fn admit(stage: &mut Stage) -> Outcome<Engine> {
    Engine::admit(stage.connect().await?, Rc::clone(&stage.footprint)).await
}

/// Undoes what a scenario has left on the agent.
pub async fn tidy_up(stage: &mut Stage) -> Outcome {
    admit(stage).await?.leave().await
}

/// Books up to `count` customers that nobody else has booked, on each service. Returns the policies with their IDs.
async fn book(stage: &Stage, engine: &mut Engine, count: usize) -> Outcome<Vec<(u16, Booking)>> {
    let mut policies = Vec::new();
    for offer in engine.offers_for(POLICYADDREQ).cloned().collect::<Vec<_>>() {
        for _ in 0..count {
            let Some(booking) =
                offer.literal_bookings(&stage.plan.keys).find(|booking| !engine.is_booked(&offer, booking))
            else {
                break;
            };
            policies.push((engine.book(&booking).await?, booking));
        }
    }
    if policies.is_empty() {
        Err(Failure::skipped("no service has a key that is free to be booked; `--key` can name one"))
    } else {
        Ok(policies)
    }
}

/// A link on which the tester's own policies are started.
async fn running(stage: &mut Stage, customers: usize) -> Outcome<Engine> {
    let mut engine = admit(stage).await?;
    book(stage, &mut engine, customers).await?;
    engine.set_started(true).await?;
    Ok(engine)
}

fn policy_of(record: &Record) -> Option<u64> {
    record.attributes.iter().find_map(|attribute| match attribute {
        ("policy", Value::Unsigned(policy)) => Some(*policy),
        _ => None,
    })
}

/// The periods of the first policy and key whose records have a length, in the order in which they came.
fn periods_of_one_customer(evidence: &Evidence, policies: &[(u16, Booking)]) -> Vec<(i64, i64)> {
    let period = |record: &Record| record.begin_ns.zip(record.time_ns).filter(|(begin, end)| begin != end);
    let periods = |id: u16| -> Vec<_> {
        let own = evidence
            .records
            .iter()
            .filter(|sighting| sighting.is_acknowledged && policy_of(&sighting.record) == Some(id.into()));
        own.filter_map(|sighting| period(&sighting.record)).collect()
    };
    policies.iter().map(|(id, _)| periods(*id)).find(|periods| !periods.is_empty()).unwrap_or_default()
}

/// How much later each period begins than the one before ends. An End may be meant as inclusive, so a second is no hole.
fn steps_ns(periods: &[(i64, i64)]) -> impl Iterator<Item = i64> {
    periods.iter().zip(periods.iter().skip(1)).map(|((_, end), (begin, _))| begin.saturating_sub(*end))
}

async fn await_periods(
    stage: &mut Stage,
    engine: &mut Engine,
    policies: &[(u16, Booking)],
    count: usize,
) -> Outcome<Vec<(i64, i64)>> {
    for wanted in 1..=count {
        if !stage.watch(engine, |evidence| periods_of_one_customer(evidence, policies).len() >= wanted).await? {
            return Err(if stage.evidence().records.is_empty() {
                stage.no_usage()
            } else {
                Failure::skipped("too few records of one customer have a period")
            });
        }
    }
    Ok(periods_of_one_customer(stage.evidence(), policies))
}

async fn registration(stage: &mut Stage) -> Outcome {
    let engine = admit(stage).await?;
    engine.leave().await
}

async fn refused_check_in(stage: &mut Stage) -> Outcome {
    let mut link = Link::new(stage.connect().await?);
    link.expect(CHECKINREQ).await?;
    if !has_closed(link.send(&Message::new(CHECKINRES).with_state(ERROR)).await)? {
        has_closed(link.idle(stage.quiet_time()).await)?;
    }
    link.connection.close().await;
    Ok(())
}

async fn records(stage: &mut Stage) -> Outcome {
    let mut engine = running(stage, 2).await?;
    stage.await_record(&mut engine).await?;
    engine.idle(stage.pause()).await?;
    engine.leave().await
}

async fn expression(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    let unbooked = |offer: &Offer| offer.booking_for_all().filter(|booking| !engine.is_booked(offer, booking));
    let booking = engine.offers_for(POLICYADDREQ).find_map(unbooked);
    engine
        .book(
            &booking
                .ok_or_else(|| Failure::skipped("no service has a STRING key that is free to be booked as `.*`"))?,
        )
        .await?;
    engine.set_started(true).await?;
    stage.await_record(&mut engine).await?;
    engine.leave().await
}

async fn periods(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    let policies = book(stage, &mut engine, 1).await?;
    engine.set_started(true).await?;
    stage.await_record(&mut engine).await?;
    let mut own = stage
        .evidence()
        .records
        .iter()
        .filter(|sighting| policies.iter().any(|(id, _)| policy_of(&sighting.record) == Some((*id).into())));
    if let Some(wrong) =
        own.find(|sighting| sighting.record.time_ns.is_none_or(|end| end.abs_diff(sighting.at_ns) > CLOCK_TOLERANCE_NS))
    {
        let end = wrong.record.attributes.iter().find(|(name, _)| *name == "end").map(|(_, end)| end.to_string());
        let now = utc(wrong.at_ns.into()).unwrap_or_default();
        return Err(Failure::expected(
            format_args!("an End near {now}"),
            format_args!("it is {}", end.unwrap_or_default()),
        ));
    }
    let periods = await_periods(stage, &mut engine, &policies, 3).await?;
    if let Some(step) = steps_ns(&periods).find(|step| *step < -SECOND_NS) {
        return Err(Failure::expected(
            "each period to follow the last",
            format_args!("two overlap by {}", duration(step.unsigned_abs())),
        ));
    }
    engine.leave().await
}

async fn no_repeats(stage: &mut Stage) -> Outcome {
    let mut engine = running(stage, 4).await?;
    stage.await_record(&mut engine).await?;
    engine.idle(stage.quiet_time()).await?;
    engine.leave().await?;
    stage.expect_no_repeats()
}

/// A link on which a LIFDATA has begun to come, and gets no ACK.
async fn holding_lifdata(stage: &mut Stage) -> Outcome<Engine> {
    let mut engine = running(stage, 4).await?;
    if engine.link.catch_lifdata().await? { Ok(engine) } else { Err(stage.no_usage()) }
}

async fn delayed_ack(stage: &mut Stage) -> Outcome {
    let mut engine = holding_lifdata(stage).await?;
    engine.idle(stage.pause()).await?;
    engine.link.release_acks().await?;
    engine.leave().await
}

async fn crossing_request(stage: &mut Stage) -> Outcome {
    let mut engine = holding_lifdata(stage).await?;
    engine.link.send(&Message::new(PINGREQ)).await?;
    engine.link.release_acks().await?;
    engine.link.expect(PINGRES).await?;
    engine.leave().await
}

async fn sliced(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    engine.link.connection.is_sliced = true;
    book(stage, &mut engine, 1).await?;
    engine.list_policies().await?;
    engine.leave().await
}

async fn resend(stage: &mut Stage) -> Outcome {
    let mut engine = holding_lifdata(stage).await?;
    // An agent that waits for longer than the patience sees the connection break instead.
    has_closed(engine.idle(stage.profile.patience).await)?;
    drop(engine);
    let owed = stage.evidence().unacknowledged();
    let mut engine = admit(stage).await?;
    stage.expect_resend(&mut engine, &owed).await?;
    engine.leave().await
}

async fn reconnect(stage: &mut Stage) -> Outcome {
    let mut engine = running(stage, 1).await?;
    stage.await_record(&mut engine).await?;
    engine.disconnect().await?;
    let mut engine = admit(stage).await?;
    engine.idle(stage.pause()).await?;
    engine.leave().await?;
    stage.expect_no_repeats()
}

async fn outage(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    let policies = book(stage, &mut engine, 1).await?;
    engine.set_started(true).await?;
    let before = await_periods(stage, &mut engine, &policies, 2).await?;
    if steps_ns(&before).any(|step| step > SECOND_NS) {
        return Err(Failure::skipped("the agent's periods do not follow each other even without an outage"));
    }
    engine.disconnect().await?;
    stage.plan.endpoint.turn_away_for(stage.quiet_time() * 2).await;
    let delivered = periods_of_one_customer(stage.evidence(), &policies).len();
    let mut engine = admit(stage).await?;
    let periods = await_periods(stage, &mut engine, &policies, delivered + 1).await?;
    if let Some(step) = steps_ns(&periods).find(|step| *step > SECOND_NS) {
        return Err(Failure::expected(
            "records for the time of the outage",
            format_args!("{} is missing", duration(step.unsigned_abs())),
        ));
    }
    engine.leave().await
}

async fn start_and_stop(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    if engine.is_started && !engine.policies.is_empty() && !stage.plan.is_by_name {
        return Err(Failure::skipped("it would stop policies that are not the tester's, so it runs only by name"));
    }
    engine.set_started(false).await?;
    book(stage, &mut engine, 1).await?;
    engine.idle(stage.quiet_time()).await?;
    engine.set_started(true).await?;
    stage.await_record(&mut engine).await?;
    engine.set_started(false).await?;
    engine.idle(stage.quiet_time()).await?;
    engine.leave().await
}

async fn delete(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    let policies = book(stage, &mut engine, 1).await?;
    engine.set_started(true).await?;
    for (_, policy) in &policies {
        engine.delete(policy).await?;
    }
    engine.idle(stage.quiet_time()).await?;
    engine.list_policies().await?;
    engine.leave().await
}

async fn change(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    let policies = book(stage, &mut engine, 1).await?;
    engine.list_policies().await?;
    let changed =
        |(_, policy): &(u16, Booking)| engine.offers.iter().find(|offer| offer.id == policy.service)?.changed(policy);
    let changed = policies
        .iter()
        .find_map(changed)
        .ok_or_else(|| Failure::skipped("no service has a setting that can be changed"))?;
    engine.order(POLICYCHANGEREQ, Some(&changed)).await?;
    engine.list_policies().await?;
    engine.leave().await
}

async fn reset(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    if !engine.policies.is_empty() && !stage.plan.is_by_name {
        return Err(Failure::skipped("it would delete policies that are not the tester's, so it runs only by name"));
    }
    book(stage, &mut engine, 1).await?;
    engine.reset().await?;
    engine.disconnect().await?;
    let mut engine = admit(stage).await?;
    book(stage, &mut engine, 1).await?;
    engine.leave().await
}

async fn accounts(stage: &mut Stage) -> Outcome {
    let mut engine = admit(stage).await?;
    let key = |booking: &Booking, offer: &Offer| {
        offer.keys().map(|key| booking.value(key.id).map(|value| value.bytes.clone())).collect::<Vec<_>>()
    };
    // The names are made up, and never those of `--key`, which belong to real customers.
    let booking = |request| {
        engine
            .offers_for(request)
            .find_map(|offer| offer.literal_bookings(&[]).next().map(|booking| (key(&booking, offer), booking)))
    };
    let Some((name, addition)) = booking(ACCOUNTADDREQ) else {
        return Err(Failure::skipped("the agent offers no accounts"));
    };
    let own = |request| booking(request).filter(|(key, _)| *key == name).map(|(_, booking)| (request, booking));
    let (_, deletion) =
        own(ACCOUNTDELETEREQ).ok_or_else(|| Failure::skipped("the agent offers no way to delete the account again"))?;
    let others: Vec<_> =
        [ACCOUNTCHANGEREQ, ACCOUNTSUSPENDREQ, ACCOUNTUNSUSPENDREQ].into_iter().filter_map(own).collect();
    let response = engine.add_account(&addition, &deletion).await?;
    if response.state != SUCCESS {
        return Err(Failure::Skipped(format!("the agent refused a new account with {}", response.state_in_words())));
    }
    for (request, booking) in &others {
        engine.ask(*request, Some(booking)).await?;
    }
    engine.leave().await
}

async fn known_usage(stage: &mut Stage) -> Outcome {
    let command = stimulus::command(stage)?;
    let mut engine = running(stage, 1).await?;
    stimulus::check_amounts(stage, &mut engine, &command).await?;
    engine.leave().await
}
