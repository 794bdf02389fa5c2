//! A pass that finds the violations and their connections, for an export that keeps only those.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::net::IpAddr;

use foldhash::HashMap;

use super::collator::{Item, Writer};
use super::summary::Summary;
use super::timings::{Latencies, Timings, WholeTimings};
use crate::dissect::{Connection, Peer, Purpose, Violation};
use crate::filter::{Entry, Filter};
use crate::limits;

/// So many earlier registrations or template catalogues of a host go into a report.
const DEFINITIONS_PER_HOST: usize = 8;

#[derive(Debug)]
struct Watched {
    connection: Connection,
    is_chosen: bool,
    /// The definitions that its host had sent when it began.
    definitions: Vec<(u32, u64)>,
    /// The place of its latest message.
    ordinal: u64,
}

/// Sees every message, and applies the filter itself.
#[derive(Debug, Default)]
pub(crate) struct ViolationSurvey {
    filter: Filter,
    wants_comments: bool,
    watched: HashMap<u32, Box<Watched>>,
    latest_definitions: HashMap<IpAddr, VecDeque<(u32, u64)>>,
    begin_ns: i64,
    timings: Timings,
    figures: HashMap<u32, Latencies>,
    /// The connections with anything that passes the filter.
    pub chosen: Vec<Connection>,
    /// By frame.
    pub(crate) comments: BTreeMap<u64, Vec<String>>,
    /// The connection of each violation, and the place of its message there.
    pub(crate) anchors: BTreeSet<(u32, u64)>,
    /// The connection and ID of each message that names the values of a later connection.
    pub(crate) definitions: BTreeSet<(u32, u64)>,
}

impl ViolationSurvey {
    pub fn new(filter: Filter, wants_comments: bool) -> Self {
        let timings = if wants_comments { Timings::overall_only() } else { Timings::default() };
        Self { filter, wants_comments, timings, ..Self::default() }
    }

    pub fn take_timings(&mut self) -> WholeTimings {
        WholeTimings { overall: self.timings.overall.clone(), connections: std::mem::take(&mut self.figures) }
    }

    /// Whether a connection has a violation, or names the values of one that has.
    pub(crate) fn is_involved(&self, connection: u32) -> bool {
        [&self.anchors, &self.definitions]
            .iter()
            .any(|set| set.range((connection, 0)..=(connection, u64::MAX)).next().is_some())
    }

    /// Narrows the chosen connections to those that a violation involves.
    pub fn keep_violations_only(&mut self) {
        let chosen = std::mem::take(&mut self.chosen);
        self.chosen = chosen.into_iter().filter(|connection| self.is_involved(connection.id)).collect();
    }

    fn message(&mut self, entry: &Entry<'_>) -> Option<()> {
        let info = entry.message.info;
        self.begin_ns = info.at.time_ns.saturating_sub(entry.elapsed_ns);
        if (info.protocol.purpose)(info.code) == Purpose::Definition {
            let latest = self.latest_definitions.entry(entry.connection.addresses[Peer::Exporter].ip()).or_default();
            latest.truncate(DEFINITIONS_PER_HOST - 1);
            latest.push_front((info.connection, info.id));
        }
        let watched = self.watched.get_mut(&info.connection)?;
        watched.ordinal = watched.ordinal.max(info.ordinal);
        let matches = (!watched.is_chosen || !entry.violations.is_empty()) && self.filter.matches(entry);
        watched.is_chosen |= matches;
        if let Some(comment) = self.filter.context.annotations.get(&info.id) {
            let comment = if comment.is_empty() { "marked" } else { comment };
            self.comments.entry(info.at.frame).or_default().push(comment.chars().take(2000).collect());
        }
        for violation in entry.violations {
            self.violation(violation, info.ordinal, matches);
        }
        Some(())
    }

    fn violation(&mut self, violation: &Violation, ordinal: u64, matches: bool) {
        if self.wants_comments && self.comments.len() < limits::COMMENTS {
            let comment = format!(
                "baseview: {} {}: {violation} [{}]",
                violation.rule.severity.name(),
                violation.rule.name,
                violation.spec()
            );
            self.comments.entry(violation.at.frame).or_default().push(comment.chars().take(2000).collect());
            if self.comments.len() == limits::COMMENTS {
                let notice = format!("baseview: the limit of {} commented packets was reached", limits::COMMENTS);
                self.comments.entry(violation.at.frame).or_default().push(notice);
            }
        }
        if let Some(watched) = self.watched.get_mut(&violation.connection).filter(|_| matches) {
            watched.is_chosen = true;
            self.anchors.insert((violation.connection, if self.wants_comments { 0 } else { ordinal }));
            self.definitions.extend(watched.definitions.drain(..));
        }
    }
}

impl Writer for ViolationSurvey {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.timings.measure(item);
        match item {
            Item::Opened(connection) => {
                let definitions = self
                    .latest_definitions
                    .get(&connection.addresses[Peer::Exporter].ip())
                    .into_iter()
                    .flatten()
                    .copied()
                    .collect();
                self.watched.insert(
                    connection.id,
                    Box::new(Watched {
                        connection: connection.clone(),
                        is_chosen: self.filter.is_empty(),
                        definitions,
                        ordinal: 0,
                    }),
                );
            }
            Item::Message(entry) => _ = self.message(entry),
            Item::Violation { violation, with_message: false } => {
                if let Some(Watched { connection, ordinal, .. }) =
                    self.watched.get(&violation.connection).map(Box::as_ref)
                {
                    let matches = self.filter.matches_violation(
                        violation,
                        connection,
                        violation.at.time_ns.saturating_sub(self.begin_ns),
                    );
                    self.violation(violation, *ordinal, matches);
                }
            }
            Item::Closed(connection) => {
                let figures = self.timings.take(connection.id);
                self.figures.extend((!self.wants_comments).then_some((connection.id, figures)));
                let watched =
                    self.watched.remove(&connection.id).filter(|watched| watched.is_chosen && self.wants_comments);
                self.chosen.extend(watched.map(|watched| watched.connection));
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        Ok(())
    }
}
