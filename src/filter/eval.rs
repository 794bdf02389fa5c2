//! Evaluates a filter on one message.

use std::cell::{Cell, OnceCell};
use std::cmp::Ordering;

use super::names::{Property, field_name, is_spelt};
use super::operand::Datum;
use super::parse::{Expression, Test};
use super::{Context, Entry};
use crate::capture::Stamp;
use crate::dissect::{Connection, DeliveryStatus, Field, Peer, Record, RecordField, Violation};

/// A message, or a violation that has none. Its fields are decoded only if a test needs them.
pub(super) struct Subject<'a> {
    entry: Option<&'a Entry<'a>>,
    connection: &'a Connection,
    violations: &'a [Violation],
    sender: Peer,
    at: Stamp,
    elapsed_ns: i64,
    fields: OnceCell<Vec<Field>>,
    records: OnceCell<Vec<Record>>,
    /// The one record that is judged, with its index.
    record: Option<(usize, &'a Record)>,
    context: &'a Context,
    /// A test has looked at fields.
    has_sought: Cell<bool>,
}

type Visit<'v> = dyn FnMut(Datum<'_>) -> bool + 'v;

impl<'a> Subject<'a> {
    pub fn of_entry(entry: &'a Entry<'a>, context: &'a Context) -> Self {
        let Entry { message, connection, violations, elapsed_ns, .. } = *entry;
        Self {
            entry: Some(entry),
            connection,
            violations,
            sender: message.info.from,
            at: message.at(),
            elapsed_ns,
            fields: OnceCell::new(),
            records: OnceCell::new(),
            record: None,
            context,
            has_sought: Cell::new(false),
        }
    }

    pub fn of_violation(
        violation: &'a Violation,
        connection: &'a Connection,
        elapsed_ns: i64,
        context: &'a Context,
    ) -> Self {
        let violations = std::slice::from_ref(violation);
        Self {
            entry: None,
            connection,
            violations,
            sender: violation.blamed,
            at: violation.at,
            elapsed_ns,
            fields: OnceCell::new(),
            records: OnceCell::new(),
            record: None,
            context,
            has_sought: Cell::new(false),
        }
    }

    pub fn narrowed(self, index: usize, record: &'a Record) -> Self {
        Self { record: Some((index, record)), ..self }
    }

    pub fn satisfies(&self, expression: &Expression) -> bool {
        match expression {
            Expression::Any(parts) => parts.iter().any(|part| self.satisfies(part)),
            Expression::All(parts) => parts.iter().all(|part| self.satisfies(part)),
            Expression::Not(inner) => !self.satisfies(inner),
            Expression::Test { property, field, test } => self.passes(*property, field, test),
        }
    }

    /// As in Wireshark, a test holds if any value passes it, and `!=` if there are values and none is equal.
    fn passes(&self, property: Property, field: &str, test: &Test) -> bool {
        let any = |visit: &mut Visit<'_>| self.any(property, field, visit);
        match test {
            Test::Holds if property == Property::Field => self.has_field(field),
            Test::Holds => any(&mut |datum| {
                !matches!((property, datum), (_, Datum::Flag(false)) | (Property::Records, Datum::Integer(0)))
            }),
            Test::Is(orderings, operand) => {
                any(&mut |datum| operand.compare(datum).is_some_and(|ordering| orderings.contains(&ordering)))
            }
            Test::In { ranges, inside } => {
                let mut is_inside = |datum: Datum<'_>| {
                    ranges.iter().any(|(first, last)| {
                        first.compare(datum).is_some_and(Ordering::is_ge)
                            && last.compare(datum).is_some_and(Ordering::is_le)
                    })
                };
                if *inside { any(&mut is_inside) } else { !any(&mut is_inside) && any(&mut |_| true) }
            }
            Test::Contains(operand) => {
                any(&mut |datum| datum.search(|bytes| memchr::memmem::find(bytes, operand.needle(datum)).is_some()))
            }
            Test::Matches(pattern) => any(&mut |datum| datum.search(|bytes| pattern.is_match(bytes))),
        }
    }

    fn any(&self, property: Property, field: &str, visit: &mut Visit<'_>) -> bool {
        let number = |number: u64| Datum::Integer(number.into());
        let peers = || self.connection.peers().into_iter().map(|(_, address)| address);
        let message = self.entry.map(|entry| entry.message);
        let entry = self.entry;
        let transaction = entry.and_then(|entry| entry.transaction);
        let single = match property {
            Property::Rule => return self.violations.iter().any(|violation| visit(Datum::Text(violation.rule.name))),
            Property::Severity => {
                return self.violations.iter().any(|violation| visit(Datum::Text(violation.rule.severity.name())));
            }
            Property::Address => return peers().any(|address| visit(Datum::Address(address.ip()))),
            Property::Port => return peers().any(|address| visit(number(address.port().into()))),
            Property::Summary => return message.is_some_and(|message| visit(Datum::Text(&message.summary()))),
            Property::Field => return self.any_field(field, visit),
            Property::RecordTime => {
                let time = |record: &Record| Datum::Instant(record.time_ns.unwrap_or(self.at.time_ns));
                return match self.record {
                    Some((_, record)) => visit(time(record)),
                    None => self.records().iter().any(|record| visit(time(record))),
                };
            }
            Property::Fate => return self.statuses().any(|status| visit(Datum::Text(status.fate.name()))),
            Property::Anomaly => return self.anomalies().any(|anomaly| visit(Datum::Text(anomaly.kind.name()))),
            Property::Transmissions => return self.statuses().any(|status| visit(number(status.transmissions))),
            Property::Repeated if self.record.is_some() => {
                return self.statuses().any(|status| visit(Datum::Flag(status.transmissions > 1)));
            }
            Property::Exporter => return self.any_exporter(visit),
            Property::Marked => {
                message.map(|message| Datum::Flag(self.context.annotations.contains_key(&message.id())))
            }
            Property::Clock => Some(Datum::Instant(self.at.time_ns)),
            Property::Source => Some(Datum::Address(self.connection.addresses[self.sender].ip())),
            Property::Destination => Some(Datum::Address(self.connection.addresses[self.sender.other()].ip())),
            Property::SourcePort => Some(number(self.connection.addresses[self.sender].port().into())),
            Property::DestinationPort => Some(number(self.connection.addresses[self.sender.other()].port().into())),
            Property::Carried(transport) => Some(Datum::Flag(self.connection.transport == transport)),
            Property::Sender => Some(Datum::Text(self.connection.protocol.peers[self.sender])),
            Property::Protocol => Some(Datum::Text(self.connection.protocol())),
            Property::Connection => Some(number(self.connection.id.into())),
            Property::Frame => Some(number(self.at.frame)),
            Property::Time => Some(Datum::Integer(self.elapsed_ns.into())),
            Property::Violation => Some(Datum::Flag(!self.violations.is_empty())),
            Property::Type => message.map(|message| Datum::Text(message.type_name())),
            Property::Id => message.map(|message| number(message.id())),
            Property::Length => message.map(|message| number(message.bytes().len() as u64)),
            Property::State => message.map(|message| Datum::Text(message.sender_state())),
            Property::Records => message.map(|message| number(message.info.records.into())),
            Property::Repeated => message.map(|message| Datum::Flag(message.info.repeats > 0)),
            Property::Bytes => message.map(|message| Datum::Bytes(message.bytes())),
            Property::AckLatency => entry.and_then(|entry| entry.ack.latency_ns()).map(number),
            Property::TransportLatency => {
                entry.and_then(|entry| entry.ack.shares_ns()).map(|(transport, _)| number(transport))
            }
            Property::PeerLatency => entry.and_then(|entry| entry.ack.shares_ns()).map(|(_, peer)| number(peer)),
            Property::Acknowledged => entry.and_then(|entry| entry.ack.acknowledged()).map(Datum::Flag),
            Property::Outcome => transaction.map(|transaction| Datum::Text(transaction.outcome.name())),
            Property::ResponseTime => transaction.and_then(|transaction| transaction.duration_ns).map(number),
        };
        single.is_some_and(visit)
    }

    fn statuses(&self) -> impl Iterator<Item = DeliveryStatus> {
        self.entry.into_iter().flat_map(|entry| {
            let indices = self.record.map_or(0..entry.message.info.records.into(), |(index, _)| index..index + 1);
            indices.map(|index| self.context.fates.status(entry.message.info, index))
        })
    }

    fn anomalies(&self) -> impl Iterator<Item = &crate::dissect::Anomaly> {
        self.context.fates.anomalies.iter().filter(|anomaly| {
            self.entry.is_some_and(|entry| {
                let info = entry.message.info;
                let mut indices = self.record.map_or(0..info.records.into(), |(index, _)| index..index + 1);
                indices.any(|index| anomaly.holds(info.account, info.serial + index as u64))
            })
        })
    }

    fn any_exporter(&self, visit: &mut Visit<'_>) -> bool {
        let address = self.connection.addresses[Peer::Exporter].ip();
        let owner = self.entry.and_then(|entry| self.context.fates.owner(entry.message.info));
        let mut names = owner.into_iter().flat_map(|owner| [Some(owner.name()), owner.announced.as_deref()]).flatten();
        // The verdict says "agent 0x1a2b", so that number names the agent too.
        let identifier =
            owner.and_then(|owner| i128::from_str_radix(owner.name().split_once(" 0x")?.1.split(' ').next()?, 16).ok());
        visit(Datum::Address(address))
            || names.any(|name| visit(Datum::Text(name)))
            || identifier.is_some_and(|identifier| visit(Datum::Integer(identifier)))
    }

    /// The part of the tree that is no other record's: the header, and the record's own group.
    fn any_in_tree(&self, test: &mut dyn FnMut(&Field) -> bool) -> bool {
        let only = self.record.filter(|_| self.entry.is_some_and(|entry| entry.message.info.records > 1));
        let mut roots = self
            .fields()
            .chunks(1)
            .enumerate()
            .filter(|(place, _)| only.is_none_or(|(index, _)| [0, index + 1].contains(place)));
        roots.any(|(_, root)| Field::any(root, &mut |field| test(field)))
    }

    fn records(&self) -> &[Record] {
        self.records.get_or_init(|| self.entry.map(|entry| entry.message.records()).unwrap_or_default())
    }

    fn fields(&self) -> &[Field] {
        self.fields.get_or_init(|| self.entry.map(|entry| entry.message.fields()).unwrap_or_default())
    }

    /// Looks in the record that is judged. Otherwise in the tree and, for IDs and attributes, in all records.
    fn any_field(&self, wanted: &str, visit: &mut Visit<'_>) -> bool {
        self.has_sought.set(true);
        let id: Option<u32> = wanted.parse().ok();
        let is_wanted = |field: &&RecordField| {
            Some(field.id) == id || field.name.as_deref().is_some_and(|name| is_spelt(name, wanted))
        };
        let in_record = |record: &Record, visit: &mut Visit<'_>| {
            let attributes =
                record.attributes.iter().filter(|(name, _)| *name == wanted).map(|(_, value)| (value, None));
            let mut values = attributes
                .chain(record.fields.iter().filter(is_wanted).map(|field| (&field.value, field.meaning.as_deref())))
                .peekable();
            values.peek()?;
            Some(values.any(|(value, meaning)| {
                visit(value.into()) || meaning.is_some_and(|meaning| visit(Datum::Meaning(meaning)))
            }))
        };
        if let Some(passes) = self.record.and_then(|(_, record)| in_record(record, visit)) {
            return passes;
        }
        let mut passes = |field: &Field| {
            field.value.as_ref().is_some_and(|value| {
                visit(value.into()) || field.meaning.as_deref().is_some_and(|meaning| visit(Datum::Meaning(meaning)))
            })
        };
        if self.any_in_tree(&mut |field| is_spelt(&field.name, wanted) && passes(field)) {
            return true;
        }
        let is_in_records =
            self.record.is_none() && (id.is_some() || self.connection.protocol.attribute(wanted).is_some());
        is_in_records && self.records().iter().any(|record| in_record(record, visit) == Some(true))
    }

    pub fn has_field(&self, wanted: &str) -> bool {
        self.any_field(wanted, &mut |_| true) || self.any_in_tree(&mut |field| is_spelt(&field.name, wanted))
    }

    pub fn has_sought_fields(&self) -> bool {
        self.has_sought.get()
    }

    pub fn field_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        Field::any(self.fields(), &mut |field| {
            names.push(field_name(&field.name));
            false
        });
        names
    }
}
