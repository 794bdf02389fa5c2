//! A message's fields as a flat list, whose memory serves one message after another.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::iter::Peekable;
use std::ops::Range;

use super::{Field, Secrecy, Value};
use crate::limits;

/// A name or a meaning.
#[derive(Clone, Debug)]
pub(crate) enum Label {
    /// One of baseview's own words.
    Fixed(&'static str),
    /// A part of its tree's text.
    Stored(Range<usize>),
}

/// A [`Field`] without its children, which follow it one level deeper.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub name: Label,
    pub value: Option<Value>,
    pub meaning: Option<Label>,
    pub range: Range<usize>,
    pub depth: u16,
    pub secrecy: Secrecy,
}

/// The fields of a message, parents first.
#[derive(Debug, Default)]
pub(crate) struct FieldTree {
    nodes: Vec<Node>,
    text: String,
    /// The groups that are open, and the node that was last added or closed. Those past the limit are absent.
    open: Vec<Option<usize>>,
    last: Option<usize>,
    left_out: usize,
    folding: Option<Folding>,
}

/// Spares the parts of a large message that nobody looks at.
#[derive(Debug)]
struct Folding {
    /// The roots from this index on keep only their first child, which tells that they have any.
    from: usize,
    except: BTreeSet<usize>,
    roots: usize,
    /// The current root takes no more nodes than make this many in all.
    room: usize,
}

impl Folding {
    fn skips(&mut self, is_root: bool, nodes: usize) -> bool {
        if is_root {
            let is_folded = self.roots >= self.from && !self.except.contains(&self.roots);
            self.roots += 1;
            self.room = if is_folded { nodes + 2 } else { usize::MAX };
        }
        nodes >= self.room
    }
}

/// The node that was last added or closed.
pub(crate) struct LastNode<'t> {
    pub node: &'t mut Node,
    text: &'t mut String,
}

impl LastNode<'_> {
    fn store(&mut self, text: &str) -> Label {
        self.text.push_str(text);
        Label::Stored(self.text.len() - text.len()..self.text.len())
    }

    pub fn set_name(&mut self, name: &str) {
        self.node.name = self.store(name);
    }

    pub fn set_meaning(&mut self, meaning: Option<&str>) {
        self.node.meaning = meaning.map(|meaning| self.store(meaning));
    }

    pub fn set_own_meaning(&mut self, meaning: Option<Cow<'static, str>>) {
        match meaning {
            Some(Cow::Borrowed(words)) => self.node.meaning = Some(Label::Fixed(words)),
            other => self.set_meaning(other.as_deref()),
        }
    }
}

impl FieldTree {
    /// A tree for one message, in which the roots `from` an index on are folded, `except` some.
    pub fn folded(from: usize, except: BTreeSet<usize>) -> Self {
        Self { folding: Some(Folding { from, except, roots: 0, room: 0 }), ..Self::default() }
    }

    pub fn clear(&mut self) {
        self.nodes.clear();
        self.text.clear();
        self.open.clear();
        self.last = None;
        self.left_out = 0;
    }

    pub fn text(&self, label: &Label) -> &str {
        match label {
            Label::Fixed(words) => words,
            Label::Stored(range) => self.text.get(range.clone()).unwrap_or_default(),
        }
    }

    pub fn add(&mut self, name: &'static str, range: Range<usize>, value: impl FnOnce() -> Option<Value>) {
        if self.folding.as_mut().is_some_and(|folding| folding.skips(self.open.is_empty(), self.nodes.len())) {
            self.last = None;
        } else if self.nodes.len() < limits::TREE_FIELDS {
            self.push(name, range, value());
        } else {
            self.last = None;
            self.left_out += 1;
        }
    }

    fn push(&mut self, name: &'static str, range: Range<usize>, value: Option<Value>) {
        self.last = Some(self.nodes.len());
        self.nodes.push(Node {
            name: Label::Fixed(name),
            value,
            meaning: None,
            range,
            depth: self.open.len() as u16,
            secrecy: Secrecy::default(),
        });
    }

    pub fn open(&mut self, name: &'static str, start: usize) {
        self.add(name, start..start, || None);
        self.open.push(self.last);
    }

    pub fn close(&mut self, end: usize) {
        self.last = self.open.pop().flatten();
        if let Some(group) = self.last() {
            group.node.range.end = end;
        }
    }

    pub fn last(&mut self) -> Option<LastNode<'_>> {
        Some(LastNode { node: self.nodes.get_mut(self.last?)?, text: &mut self.text })
    }

    /// Says what the limit has left out of a message of `len` bytes.
    pub fn finish(&mut self, len: usize) {
        if self.left_out > 0 {
            let meaning = format!("{} fields past the limit of {}", self.left_out, limits::TREE_FIELDS);
            self.push("Not shown", len..len, None);
            if let Some(mut last) = self.last() {
                last.set_meaning(Some(&meaning));
                last.node.secrecy = Secrecy::Public;
            }
        }
    }

    pub fn into_fields(mut self) -> Vec<Field> {
        let nodes = std::mem::take(&mut self.nodes);
        self.nest(&mut nodes.into_iter().peekable(), 0)
    }

    fn nest(&self, nodes: &mut Peekable<impl Iterator<Item = Node>>, level: u16) -> Vec<Field> {
        let own = |label: Label| {
            if let Label::Fixed(words) = label { words.into() } else { Cow::Owned(self.text(&label).to_owned()) }
        };
        let mut fields = Vec::new();
        while let Some(Node { name, value, meaning, range, secrecy, .. }) = nodes.next_if(|node| node.depth == level) {
            fields.push(Field {
                name: own(name),
                value,
                meaning: meaning.map(own),
                range,
                children: self.nest(nodes, level + 1),
                secrecy,
            });
        }
        fields
    }
}
