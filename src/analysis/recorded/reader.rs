//! Takes a report's JSON apart into items, without holding more than one of them.
//!
//! The text is any sequence of objects, and of lists of objects. An object is a whole report or one event. So a report
//! reads the same after `jq .`, `jq -s .` and `jq -S .`.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::sync::Arc;

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::util::external_sort::ExternalSort;
use crate::util::spill::SpillFile;
use crate::util::text::escape;
use crate::{limits, schema};

/// How many small entries a sort holds in memory.
pub(super) const HELD_ENTRIES: usize = 100_000;

/// What an item says about its message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum ItemKind {
    Message,
    Ack,
    Record,
    Transaction,
    Violation,
    Withdrawn,
}

/// Where the JSON of an item is in the spill file.
pub(super) type Place = Range<u64>;

/// What a report holds.
pub(super) struct Content {
    pub preface: schema::Preface<'static>,
    /// `None` if the report was cut before it.
    pub conclusion: Option<schema::Conclusion<'static>>,
    pub connections: BTreeMap<u32, schema::Connection<'static>>,
    pub notes: Vec<schema::Note<'static>>,
    pub texts: Arc<SpillFile>,
    /// By the ID of their message. Indexing takes them.
    pub items: Option<ExternalSort<u64, (ItemKind, Place)>>,
    /// What is wrong with the text, such as "is cut off at line 7".
    pub damage: Option<String>,
}

/// Reads an item back. `None` if it does not have the shape that it should.
pub(super) fn load<T: DeserializeOwned>(texts: &SpillFile, place: &Place) -> Option<T> {
    serde_json::from_slice(&texts.read(place.clone()).ok()?).ok()
}

/// The keys by which an item names its message.
#[derive(Deserialize)]
struct MessageReference<'a> {
    #[serde(borrow)]
    id: Option<&'a RawValue>,
    message: Option<u64>,
    request: Option<u64>,
}

struct Collector<'a> {
    preface: Option<schema::Preface<'static>>,
    conclusion: Option<schema::Conclusion<'static>>,
    connections: BTreeMap<u32, schema::Connection<'static>>,
    notes: Vec<schema::Note<'static>>,
    texts: SpillFile,
    items: ExternalSort<u64, (ItemKind, Place)>,
    /// The members of the current object, but for its lists.
    members: BTreeMap<String, Box<RawValue>>,
    has_events: bool,
    /// A second report begins, whose IDs would clash with those of the first.
    has_second_report: bool,
    damage: Option<String>,
    spill_failure: Option<io::Error>,
    position: &'a Position,
}

impl Collector<'_> {
    fn note_damage(&mut self, what: &str) {
        self.damage.get_or_insert_with(|| format!("{what} at line {}", self.position.line.get()));
    }

    fn add_item(&mut self, kind: ItemKind, json: &str) -> serde_json::Result<()> {
        let reference: MessageReference<'_> = serde_json::from_str(json)?;
        let message = match kind {
            ItemKind::Message => serde_json::from_str(reference.id.map_or("", RawValue::get))?,
            ItemKind::Transaction => reference.request,
            _ => reference.message,
        };
        let stored = self
            .texts
            .append(json.as_bytes())
            .and_then(|place| self.items.push(message.unwrap_or(u64::MAX), (kind, place)));
        self.spill_failure = self.spill_failure.take().or(stored.err());
        Ok(())
    }

    /// Takes an event, or an item of the list that has such events.
    fn add(&mut self, event: &str, json: &str) {
        self.position.item_bytes.set(0);
        let result = match event {
            "start" => serde_json::from_str(json).map(|preface| self.preface = Some(preface)),
            "end" => serde_json::from_str(json).map(|conclusion| self.conclusion = Some(conclusion)),
            "open" | "close" => serde_json::from_str(json)
                .map(|connection: schema::Connection<'_>| _ = self.connections.insert(connection.id, connection)),
            "note" => serde_json::from_str(json).map(|note| self.notes.push(note)),
            "message" => self.add_item(ItemKind::Message, json),
            "ack" => self.add_item(ItemKind::Ack, json),
            "record" => self.add_item(ItemKind::Record, json),
            "transaction" => self.add_item(ItemKind::Transaction, json),
            "violation" => self.add_item(ItemKind::Violation, json),
            "withdrawn" => self.add_item(ItemKind::Withdrawn, json),
            // A later release may have further events.
            _ => Ok(()),
        };
        if result.is_err() {
            self.note_damage("is damaged");
        }
    }

    /// Takes the members of an object that has ended, or of a whole report that was cut.
    fn end_object(&mut self, is_whole: bool) {
        let members = std::mem::take(&mut self.members);
        let Ok(json) = serde_json::to_string(&members) else { return };
        match members.get("event").and_then(|event| serde_json::from_str(event.get()).ok()) {
            Some("start") if self.preface.is_some() => self.has_second_report = true,
            Some(event) => {
                self.has_events = true;
                if is_whole {
                    self.add(event, &json);
                }
            }
            None if members.contains_key("schema") && self.preface.is_none() => {
                self.add("start", &json);
                self.add("end", &json);
                self.damage.take_if(|_| !is_whole);
            }
            None => {}
        }
    }
}

/// The event that stands for an item of the list with this key.
fn event_of_list(key: &str) -> Option<&'static str> {
    let lists = [
        ("connections", "close"),
        ("notes", "note"),
        ("messages", "message"),
        ("records", "record"),
        ("transactions", "transaction"),
        ("violations", "violation"),
    ];
    lists.into_iter().find(|(list, _)| *list == key).map(|(_, event)| event)
}

/// An object or a list. `event` is set for a list of a report, and not for a list that `jq -s` has put around all.
struct Container<'c, 'a> {
    collector: &'c mut Collector<'a>,
    event: Option<&'static str>,
}

impl<'de> DeserializeSeed<'de> for Container<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Container<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let Self { collector, event } = self;
        match event {
            Some(event) => {
                while let Some(item) = list.next_element::<Box<RawValue>>()? {
                    collector.add(event, item.get());
                }
            }
            None => while list.next_element_seed(Container { collector, event })?.is_some() {},
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let collector = self.collector;
        while let Some(key) = object.next_key::<String>()? {
            match event_of_list(&key) {
                Some(_) if collector.preface.is_some() => collector.has_second_report = true,
                event @ Some(_) => object.next_value_seed(Container { collector, event })?,
                None => _ = collector.members.insert(key, object.next_value()?),
            }
            if collector.has_second_report {
                break;
            }
        }
        collector.end_object(true);
        if collector.has_second_report { Err(de::Error::custom("a second report")) } else { Ok(()) }
    }
}

#[derive(Default)]
struct Position {
    line: Cell<u64>,
    /// How much of the current item has been read.
    item_bytes: Cell<u64>,
}

/// Counts lines, and refuses an item that is too large to hold.
struct Metered<'a, R> {
    text: R,
    position: &'a Position,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Position { line, item_bytes } = self.position;
        let len = self.text.read(buffer)?;
        line.update(|line| line + buffer.iter().take(len).filter(|byte| **byte == b'\n').count() as u64);
        item_bytes.update(|bytes| bytes + len as u64);
        if item_bytes.get() > limits::REPORT_ITEM_BYTES {
            return Err(io::Error::other(format!("one item exceeds the limit of {} bytes", limits::REPORT_ITEM_BYTES)));
        }
        Ok(len)
    }
}

impl<R: BufRead> Metered<'_, R> {
    /// Skips white space. Returns whether anything follows.
    fn has_more(&mut self) -> io::Result<bool> {
        while self.text.fill_buf()?.first().is_some_and(u8::is_ascii_whitespace) {
            self.read_exact(&mut [0])?;
        }
        Ok(!self.text.fill_buf()?.is_empty())
    }

    fn skip_line(&mut self) -> io::Result<()> {
        self.position.line.update(|line| line + 1);
        self.text.skip_until(b'\n').map(drop)
    }
}

fn read_objects(text: &mut Metered<'_, impl BufRead>, collector: &mut Collector<'_>) -> io::Result<()> {
    while collector.spill_failure.is_none() && text.has_more()? {
        let mut deserializer = serde_json::Deserializer::from_reader(&mut *text);
        let Err(error) = Container { collector, event: None }.deserialize(&mut deserializer) else { continue };
        collector.end_object(false);
        if collector.has_second_report {
            collector.note_damage("is followed by a second report");
            break;
        }
        if error.is_io() {
            return Err(error.into());
        }
        collector.note_damage(if error.is_eof() { "is cut off" } else { "is damaged" });
        // Events stand alone, so the next line may be sound again.
        if !collector.has_events {
            break;
        }
        text.skip_line()?;
    }
    Ok(())
}

/// Reads as much of a report as is sound.
pub(super) fn read(text: impl BufRead) -> io::Result<Content> {
    let position = Position { line: Cell::new(1), ..Position::default() };
    let mut collector = Collector {
        preface: None,
        conclusion: None,
        connections: BTreeMap::new(),
        notes: Vec::new(),
        texts: SpillFile::default(),
        items: ExternalSort::new(HELD_ENTRIES),
        members: BTreeMap::new(),
        has_events: false,
        has_second_report: false,
        damage: None,
        spill_failure: None,
        position: &position,
    };
    if let Err(error) = read_objects(&mut Metered { text, position: &position }, &mut collector) {
        collector.note_damage(&format!("is unreadable ({})", escape(&error.to_string())));
    }
    let Collector { preface, conclusion, connections, notes, texts, items, mut damage, spill_failure, .. } = collector;
    if let Some(failure) = spill_failure {
        return Err(failure);
    }
    let reason = match (preface.filter(|preface| &*preface.tool.name == env!("CARGO_PKG_NAME")), &damage) {
        (Some(preface), _) if preface.schema != schema::VERSION => {
            format!("this report has schema {}, which needs a later baseview", preface.schema)
        }
        (_, Some(damage)) if conclusion.is_none() && connections.is_empty() => format!("this JSON {damage}"),
        (Some(preface), _) => {
            if conclusion.is_none() {
                damage.get_or_insert_with(|| "is cut off before its end".to_owned());
            }
            return Ok(Content {
                preface,
                conclusion,
                connections,
                notes,
                texts: Arc::new(texts),
                items: Some(items),
                damage,
            });
        }
        (None, _) => "this is JSON, but neither a capture file nor a report of baseview".to_owned(),
    };
    Err(io::Error::other(reason))
}
