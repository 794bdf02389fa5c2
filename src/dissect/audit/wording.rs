//! Says what is wrong with the usage, what is at stake, and what could look the same.

use std::net::IpAddr;

use super::FlowName;
use super::tally::{COUNTED_CUSTOMERS, ClockFault, Fault, Flaw, NAMED_CUSTOMERS, Tally};
use crate::dissect::model::{Anomaly, AnomalyKind, Ledger, SecretKind, Sentence, sentence};
use crate::util::text::{count, escape};

/// The kind, what the exporters did, and what harmless thing could look the same.
type Description = (AnomalyKind, Sentence, &'static str);

fn describe_clock(fault: ClockFault) -> Description {
    let (what, look_alike) = match fault {
        ClockFault::NeverSet => {
            ("dated records in 1970, as a clock does that was never set", "billing uses the time of arrival")
        }
        ClockFault::YearsSince1900 => (
            "dated records 1900 years behind, as a program does that counts years from 1900",
            "billing corrects the year",
        ),
        ClockFault::MonthsFromZero => {
            ("dated records a month behind, as a program does that counts months from 0", "billing corrects the month")
        }
        ClockFault::Behind => (
            "dated records by a clock that is behind that of the capture",
            "the capture's clock is wrong, or the records always wait this long",
        ),
        ClockFault::Ahead => {
            ("dated records by a clock that is ahead of that of the capture", "the capture's clock is wrong")
        }
    };
    (AnomalyKind::Time, what.into(), look_alike)
}

fn describe_value(name: &str, flaw: Flaw) -> Description {
    use AnomalyKind::{Amount, Meaning};
    let (kind, before, after, look_alike) = match flaw {
        Flaw::Swapped => (Amount, "sent ", " in the wrong byte order", "the field is an ID or a bit mask"),
        Flaw::Float => (Amount, "sent IEEE floats in the integer ", "", "the collector reads the field as a float too"),
        Flaw::Impossible => {
            (Amount, "sent impossible values as ", "", "the collector takes them as credits, or discards them")
        }
        Flaw::Percentage => {
            (Amount, "sent a percentage above 100 as ", "", "it is summed over several processors or lines")
        }
        Flaw::UnitChanged => (
            Meaning,
            "changed the unit of ",
            ", but not the size of its values",
            "the usage changed as much at that moment",
        ),
        Flaw::Disabled => {
            (Meaning, "sent records with no amount after ", " was disabled", "nothing is billed by that field")
        }
    };
    (kind, sentence![before, Sentence::public(name.to_owned()), after], look_alike)
}

fn describe(fault: &Fault) -> Description {
    use AnomalyKind::{Amount, Time, Twice};
    let (kind, what, look_alike) = match fault {
        Fault::Clock(fault) => return describe_clock(*fault),
        Fault::Value(name, flaw) => return describe_value(name, *flaw),
        Fault::Overlap => (
            Time,
            "reported periods that overlap, so their usage may be billed twice",
            "a customer had several sessions at once",
        ),
        Fault::Hole => (
            Time,
            "left a hole between periods while the policies ran",
            "idle periods are left out, or the records come later or went to another collector",
        ),
        Fault::TotalFell => {
            (Amount, "sent running totals that fell", "their source was reset, or they are totals of one period")
        }
        Fault::CounterAstray => (
            Amount,
            "sent counters that fell or made an impossible jump, which baseview does not book",
            "the collector discards such readings too",
        ),
        Fault::TwoSources => (
            Twice,
            "sent usage that another exporter or session had sent, so it may be billed twice",
            "the collector merges a redundant pair",
        ),
        Fault::TwoSessions => (
            Twice,
            "sent the same flows and counters in two sessions",
            "only one is billed, or billing takes the growth of each flow",
        ),
        Fault::Replayed => (
            Twice,
            "sent usage again under new numbers, so it may be billed twice",
            "the collector finds repeats by their content",
        ),
        Fault::RepeatedAfterAck => (
            Twice,
            "sent records again although they were acknowledged on the same connection, so they may be billed twice",
            "a customer had equal sessions at once, or the collector finds repeats by their content",
        ),
        Fault::TwoHomes => (
            Twice,
            "reported modems that were on two exporters at once, as a cloned MAC address is",
            "one device exports from two addresses",
        ),
    };
    (kind, what.into(), look_alike)
}

fn listed(names: impl Iterator<Item = Sentence>) -> Sentence {
    names.reduce(|list, name| sentence![list, ", ", name]).unwrap_or_default()
}

fn at_stake(fault: &Fault, tally: &Tally) -> Sentence {
    let customers = (!tally.customers.is_empty()).then(|| {
        let least = if tally.customers.len() >= COUNTED_CUSTOMERS { "at least " } else { "" };
        let such_as = if tally.customers.len() > tally.customer_names.len() { "such as " } else { "" };
        let number = count(tally.customers.len() as u64, "customer");
        sentence![
            Sentence::public(format!(" of {least}{number} ({such_as}")),
            listed(tally.customer_names.iter().cloned()),
            ")"
        ]
    });
    let records = Sentence::public(count(tally.records, "record"));
    if *fault == Fault::Hole {
        return sentence!["the unknown usage before ", records, customers];
    }
    let amounts = tally.usage.iter().map(|load| {
        sentence![
            Sentence::secret(SecretKind::Value, load.total),
            " ",
            Sentence::public(escape(&load.name).into_owned())
        ]
    });
    sentence![records, customers, (!tally.usage.is_empty()).then(|| sentence![", with ", listed(amounts)])]
}

/// One anomaly for all accounts that have the same fault.
pub(super) fn anomaly(findings: &[(u32, &Fault, &Tally)], ledger: &Ledger) -> Option<Anomaly> {
    let (first_account, fault, _) = findings.first()?;
    let owner = |account: u32| ledger.fates.accounts.get(account as usize).map(|account| &account.owner);
    let mut total = Tally::default();
    let mut exporters = Vec::new();
    let mut transmissions = Vec::new();
    for (account, _, tally) in findings {
        total.append((*tally).clone());
        exporters.extend(owner(*account).map(|owner| owner.address));
        transmissions.extend(tally.serials.iter().map(|serials| (*account, serials.clone())));
    }
    exporters.sort_unstable();
    exporters.dedup();
    transmissions.sort_by_key(|(account, serials)| (*account, serials.start));
    let others = findings.chunk_by(|a, b| a.0 == b.0).count() as u64 - 1;
    let others = (others > 0).then(|| Sentence::public(format!(" and {}", count(others, "other sender"))));
    let (kind, what, look_alike) = describe(fault);
    let example = (total.example != Sentence::default()).then(|| sentence![": ", total.example.clone()]);
    Some(Anomaly {
        kind,
        begin_ns: total.period.begin_ns,
        end_ns: total.period.end_ns,
        exporters,
        records: total.records,
        text: sentence![owner(*first_account)?.redactable_name.clone(), others, " ", what, example],
        at_stake: at_stake(fault, &total),
        look_alike: look_alike.into(),
        transmissions,
    })
}

/// The service flows that ended without a Stop record.
#[derive(Debug, Default)]
pub(crate) struct VanishedFlows {
    pub flows: u64,
    pub exporters: Vec<IpAddr>,
    pub examples: Vec<FlowName>,
    /// When they were missed.
    pub time_ns: i64,
}

pub(super) fn vanished(vanished: &VanishedFlows) -> Option<Anomaly> {
    let first = Sentence::secret(SecretKind::Host, vanished.exporters.first()?);
    let others = vanished.exporters.len() as u64 - 1;
    let others = (others > 0).then(|| Sentence::public(format!(" and {}", count(others, "other"))));
    let flows = Sentence::public(count(vanished.flows, "service flow"));
    let examples = listed(vanished.examples.iter().take(NAMED_CUSTOMERS).map(|flow| flow.describe()));
    Some(Anomaly {
        kind: AnomalyKind::Meaning,
        begin_ns: vanished.time_ns,
        end_ns: vanished.time_ns,
        exporters: vanished.exporters.clone(),
        records: 0,
        text: sentence!["the exporter at ", first, others, " let ", flows, " vanish without a Stop record"],
        at_stake: sentence!["the usage since their last readings, such as that of ", examples],
        look_alike: "the CMTS leaves out idle flows, or sends Stop records to another collector".into(),
        transmissions: Vec::new(),
    })
}
