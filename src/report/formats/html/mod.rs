//! One page for someone who has no baseview. It makes no request and runs no script.

mod chart;
mod glance;
mod page;

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Write};
use std::sync::Arc;

use foldhash::HashMap;

use self::chart::Chart;
use crate::analysis::{Item, Summary, Timings, Writer};
use crate::dissect::{Ack, Connection, Note, OwnedMessage, Violation};
use crate::filter::Entry;
use crate::report::convert::Converter;

/// Violations of one rule by one role that get a diagram, and further ones that get a line.
const EXAMPLES: usize = 3;
const LINES: usize = 20;
/// Marked messages and notes that are shown.
const MARKS: usize = 50;
const NOTES: usize = 50;
/// The messages before and after the one that a diagram is about.
const BEFORE: usize = 4;
const AFTER: usize = 2;
/// The earlier messages of all open connections, of which a large fleet therefore keeps fewer.
const RECENT: usize = 4096;
/// What the diagrams of possible losses may hold together. Only the end tells which of them are needed.
const LOSS_BYTES: usize = 16 << 20;
/// A longer message is not held for a diagram that may never come.
const HELD_BYTES: usize = 16 * 1024;

/// A few messages of one connection.
struct Scene {
    connection: Connection,
    messages: Vec<(OwnedMessage, Ack)>,
    /// The ID of the message that it is about.
    subject: Option<u64>,
    awaited: usize,
}

impl Scene {
    fn subject(&self) -> Option<crate::dissect::Message<'_>> {
        self.messages.iter().map(|(stored, _)| stored.get()).find(|message| Some(message.id()) == self.subject)
    }
}

struct Group {
    total: u64,
    /// Each with the index of its scene, if it has one.
    listed: Vec<(Violation, Option<usize>)>,
}

#[derive(Default)]
struct Recent {
    messages: VecDeque<(OwnedMessage, Ack)>,
    /// The scenes that await further messages.
    scenes: Vec<usize>,
    /// All its scenes, which learn how it ended.
    all_scenes: Vec<usize>,
    has_loss_scene: bool,
}

/// Collects what the page shows, and writes it at the end.
pub(crate) struct Html<W> {
    output: W,
    content: Content,
    open: HashMap<u32, Box<(Connection, Recent)>>,
    fewest_before: usize,
}

struct Content {
    converter: Arc<Converter>,
    groups: Vec<Group>,
    scenes: Vec<Scene>,
    /// The scenes of marked messages.
    marks: Vec<usize>,
    /// The scenes of the first records that each connection left without an ACK.
    losses: Vec<usize>,
    loss_bytes: usize,
    protocols: BTreeSet<&'static str>,
    /// The time of the last message.
    end_ns: i64,
    notes: Vec<Note>,
    more_notes: u64,
    chart: Chart,
    timings: Timings,
}

impl<W: Write> Html<W> {
    pub fn new(output: W, converter: Arc<Converter>) -> Self {
        Self {
            output,
            content: Content {
                converter,
                groups: Vec::new(),
                scenes: Vec::new(),
                marks: Vec::new(),
                losses: Vec::new(),
                loss_bytes: 0,
                protocols: BTreeSet::new(),
                end_ns: 0,
                notes: Vec::new(),
                more_notes: 0,
                chart: Chart::default(),
                timings: Timings::overall_only(),
            },
            open: HashMap::default(),
            fewest_before: BEFORE,
        }
    }

    /// How many earlier messages each connection keeps.
    fn before(&self) -> usize {
        (RECENT / self.open.len().max(1)).min(BEFORE)
    }

    fn open(&mut self, connection: &Connection) {
        self.content.protocols.insert(connection.protocol());
        self.open.insert(connection.id, Box::new((connection.clone(), Recent::default())));
        let before = self.before();
        if before < self.fewest_before {
            self.fewest_before = before;
            for (_, Recent { messages, .. }) in self.open.values_mut().map(Box::as_mut) {
                messages.drain(..messages.len().saturating_sub(before));
                messages.shrink_to_fit();
            }
        }
    }

    fn close(&mut self, connection: &Connection) {
        for index in self.open.remove(&connection.id).into_iter().flat_map(|open| open.1.all_scenes) {
            if let Some(scene) = self.content.scenes.get_mut(index) {
                scene.connection = connection.clone();
            }
        }
    }

    fn begin_scene(&mut self, connection: u32, subject: Option<u64>) -> Option<usize> {
        let (connection, recent) = &mut **self.open.get_mut(&connection)?;
        let index = self.content.scenes.len();
        recent.scenes.push(index);
        recent.all_scenes.push(index);
        self.content.scenes.push(Scene {
            connection: connection.clone(),
            messages: recent.messages.iter().cloned().collect(),
            subject,
            awaited: AFTER,
        });
        Some(index)
    }

    fn message(&mut self, entry: &Entry<'_>) {
        let message = entry.message;
        let before = self.before();
        let content = &mut self.content;
        if let Some(latency_ns) = entry.ack.latency_ns() {
            content.chart.add(message.at().time_ns, latency_ns);
        }
        let is_marked =
            content.converter.filter.context.annotations.contains_key(&message.id()) && content.marks.len() < MARKS;
        let Some((_, recent)) = self.open.get_mut(&message.connection()).map(Box::as_mut) else { return };
        content.end_ns = content.end_ns.max(message.at().time_ns);
        let may_be_loss = entry.ack == Ack::Never
            && message.info.records > 0
            && !recent.has_loss_scene
            && content.loss_bytes < LOSS_BYTES;
        recent.has_loss_scene |= may_be_loss;
        let is_subject = is_marked || may_be_loss || !entry.violations.is_empty();
        if before == 0 && !is_subject && recent.scenes.is_empty() {
            recent.messages = VecDeque::new();
            return;
        }
        let bytes = if is_subject { message.bytes() } else { crate::util::bytes::head(message.bytes(), HELD_BYTES) };
        let held = (OwnedMessage::new(&crate::dissect::Message { bytes, ..message }), entry.ack);
        recent.scenes.retain(|index| {
            content.scenes.get_mut(*index).is_some_and(|scene| {
                scene.messages.push(held.clone());
                scene.awaited -= 1;
                scene.awaited > 0
            })
        });
        recent.messages.drain(..recent.messages.len().saturating_sub(before));
        recent.messages.shrink_to(before + 1);
        recent.messages.reserve_exact(1);
        recent.messages.push_back(held);
        if is_marked {
            let scene = self.begin_scene(message.connection(), Some(message.id()));
            self.content.marks.extend(scene);
        }
        if may_be_loss {
            self.content.loss_bytes += (BEFORE + 1 + AFTER) * (message.bytes().len() + size_of::<Scene>());
            let scene = self.begin_scene(message.connection(), Some(message.id()));
            self.content.losses.extend(scene);
        }
    }

    fn violation(&mut self, violation: &Violation) {
        let is_alike = |group: &Group| {
            group
                .listed
                .first()
                .is_some_and(|(first, _)| first.rule == violation.rule && first.peer() == violation.peer())
        };
        let groups = &mut self.content.groups;
        let index = groups.iter().position(is_alike).unwrap_or(groups.len());
        groups.extend((index == groups.len()).then(|| Group { total: 0, listed: Vec::new() }));
        let needs_scene = groups.get(index).is_some_and(|group| group.listed.len() < EXAMPLES);
        let scene = needs_scene.then(|| self.begin_scene(violation.connection, violation.message)).flatten();
        if let Some(group) = self.content.groups.get_mut(index) {
            group.total += 1;
            group.listed.extend((group.listed.len() < EXAMPLES + LINES).then(|| (violation.clone(), scene)));
        }
    }
}

impl<W: Write> Writer for Html<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.content.timings.measure(item);
        match item {
            Item::Opened(connection) => self.open(connection),
            Item::Closed(connection) => self.close(connection),
            Item::Message(entry) => self.message(entry),
            Item::Violation { violation, .. } => self.violation(violation),
            Item::Note(note) if self.content.notes.len() < NOTES => self.content.notes.push(note.clone()),
            Item::Note(_) => self.content.more_notes += 1,
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        self.content.groups.sort_by_key(|group| {
            group.listed.first().map(|(first, _)| (std::cmp::Reverse(first.rule.severity), first.at.frame))
        });
        self.output.write_all(self.content.page(summary).into_string().as_bytes())?;
        self.output.flush()
    }
}
