//! The selected message's field tree: which nodes are open, and where the cursor is.

use std::collections::BTreeSet;

use crate::dissect::{Field, FieldTree, Message, OwnedMessage};

/// Among more records than this, each begins closed. Later ones are decoded only when they are opened.
const MANY: usize = 100;

/// A visible line.
pub struct Node {
    /// The index at each level.
    pub path: Vec<usize>,
    pub is_open: bool,
}

/// The field tree pane.
#[derive(Default)]
pub struct Tree {
    message: Option<OwnedMessage>,
    fields: Vec<Field>,
    /// The nodes that are not as they would be by default. They stay so from message to message.
    toggled: BTreeSet<Vec<usize>>,
    pub nodes: Vec<Node>,
    pub cursor: usize,
}

/// The path to the first field that `is_wanted`.
fn find(fields: &[Field], is_wanted: &dyn Fn(&Field) -> bool) -> Option<Vec<usize>> {
    let within = |field: &Field| if is_wanted(field) { Some(Vec::new()) } else { find(&field.children, is_wanted) };
    fields.iter().enumerate().find_map(|(index, field)| Some([vec![index], within(field)?].concat()))
}

impl Tree {
    pub fn show(&mut self, message: Option<Message<'_>>) {
        if self.message.as_ref().map(|shown| shown.info.id) != message.map(|message| message.id()) {
            self.message = message.as_ref().map(OwnedMessage::new);
            self.decode();
        }
    }

    fn decode(&mut self) {
        let opened = self.toggled.iter().filter_map(|path| path.first().copied());
        let mut tree = FieldTree::folded(MANY, opened.collect());
        if let Some(message) = &self.message {
            message.get().decode_fields(&mut tree);
        }
        self.fields = tree.into_fields();
        self.flatten();
    }

    fn flatten(&mut self) {
        fn visit(fields: &[Field], path: &mut Vec<usize>, toggled: &BTreeSet<Vec<usize>>, nodes: &mut Vec<Node>) {
            for (index, field) in fields.iter().enumerate() {
                path.push(index);
                // A header says little that the list does not, and an inner group is summed up in its line.
                let by_default = if path.len() == 1 {
                    index > 0 && fields.len() <= MANY || fields.len() == 1
                } else {
                    field.value.is_none() && field.meaning.is_none()
                };
                let is_open = !field.children.is_empty() && by_default != toggled.contains(path);
                nodes.push(Node { path: path.clone(), is_open });
                if is_open {
                    visit(&field.children, path, toggled, nodes);
                }
                path.pop();
            }
        }
        self.nodes.clear();
        visit(&self.fields, &mut Vec::new(), &self.toggled, &mut self.nodes);
        self.cursor = self.cursor.min(self.nodes.len().saturating_sub(1));
    }

    pub fn field(&self, node: &Node) -> Option<&Field> {
        let (first, rest) = node.path.split_first()?;
        rest.iter().try_fold(self.fields.get(*first)?, |field, index| field.children.get(*index))
    }

    pub fn selected(&self) -> Option<&Field> {
        self.field(self.nodes.get(self.cursor)?)
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    pub fn move_by(&mut self, lines: isize) {
        self.cursor = self.cursor.saturating_add_signed(lines).min(self.nodes.len().saturating_sub(1));
    }

    pub fn toggle(&mut self) {
        let Some(Node { path, .. }) = self.nodes.get(self.cursor) else { return };
        if !self.toggled.remove(path) {
            self.toggled.insert(path.clone());
        }
        if matches!(**path, [root] if root >= MANY) { self.decode() } else { self.flatten() }
    }

    pub fn open(&mut self) {
        if self.nodes.get(self.cursor).is_some_and(|node| !node.is_open)
            && self.selected().is_some_and(|field| !field.children.is_empty())
        {
            self.toggle();
        }
    }

    /// Closes the node or, if it is closed, goes to its parent.
    pub fn close(&mut self) {
        match self.nodes.get(self.cursor) {
            Some(node) if node.is_open => self.toggle(),
            Some(node) => {
                self.cursor = self
                    .nodes
                    .iter()
                    .take(self.cursor)
                    .rposition(|other| other.path.len() < node.path.len())
                    .unwrap_or(self.cursor);
            }
            None => {}
        }
    }

    /// Moves to the first field that `is_wanted`, opening its parents. Returns whether there is one.
    pub fn reveal(&mut self, is_wanted: &dyn Fn(&Field) -> bool) -> bool {
        let folded = self.message.as_ref().filter(|_| self.fields.len() > MANY);
        let unfolded = folded.map(|message| message.get().fields());
        find(unfolded.as_ref().unwrap_or(&self.fields), is_wanted).map(|path| self.go_to(&path)).is_some()
    }

    fn go_to(&mut self, path: &[usize]) {
        for depth in 1..=path.len() {
            self.cursor =
                self.nodes.iter().position(|node| path.get(..depth) == Some(&node.path)).unwrap_or(self.cursor);
            if depth < path.len() {
                self.open();
            }
        }
    }

    pub fn reveal_byte(&mut self, offset: usize) -> bool {
        let root = self.fields.iter().position(|root| root.range.contains(&offset));
        if let Some(folded) = root.filter(|root| *root >= MANY) {
            self.go_to(&[folded]);
            self.open();
        }
        let holds_byte = |field: &Field| field.value.is_some() && field.range.contains(&offset);
        find(&self.fields, &holds_byte).map(|path| self.go_to(&path)).is_some()
    }
}
