//! Reads named fields. One decoder serves analysis, which builds no tree, and display, which does.

use std::borrow::Cow;
use std::ops::Range;

use crate::dissect::FieldTree;
use crate::dissect::model::{LastNode, Secrecy, SecretKind, Value};
use crate::util::bytes::tail;

/// Where a decoder's fields go. The closures run only when a tree is being built.
pub(crate) trait Tree {
    fn leaf(&mut self, _name: &'static str, _range: Range<usize>, _value: impl FnOnce() -> Value) {}
    fn open(&mut self, _name: &'static str, _start: usize) {}
    fn close(&mut self, _end: usize) {}
    /// Changes the field that was last added or closed.
    fn amend(&mut self, _change: impl FnOnce(LastNode<'_>)) {}
}

/// The tree of the analysis, which keeps nothing.
pub(crate) struct NoTree;

impl Tree for NoTree {}

impl Tree for &mut FieldTree {
    fn leaf(&mut self, name: &'static str, range: Range<usize>, value: impl FnOnce() -> Value) {
        self.add(name, range, || Some(value()));
    }

    fn open(&mut self, name: &'static str, start: usize) {
        FieldTree::open(self, name, start);
    }

    fn close(&mut self, end: usize) {
        FieldTree::close(self, end);
    }

    fn amend(&mut self, change: impl FnOnce(LastNode<'_>)) {
        self.last().map(change);
    }
}

/// The message ended inside a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Short {
    pub field: &'static str,
    pub offset: usize,
}

/// A place in a message. Each read adds a field to the tree, which is secret unless it is declared public.
pub(crate) struct Cursor<'a, T> {
    rest: &'a [u8],
    len: usize,
    pub tree: T,
}

impl<'a, T: Tree> Cursor<'a, T> {
    pub fn new(message: &'a [u8], offset: usize, tree: T) -> Self {
        Self { rest: tail(message, offset), len: message.len(), tree }
    }

    pub fn offset(&self) -> usize {
        self.len - self.rest.len()
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Reads bytes without adding a field.
    pub fn take(&mut self, field: &'static str, len: usize) -> Result<&'a [u8], Short> {
        let (bytes, rest) = self.rest.split_at_checked(len).ok_or(Short { field, offset: self.offset() })?;
        self.rest = rest;
        Ok(bytes)
    }

    pub fn chunk<const N: usize>(&mut self, field: &'static str) -> Result<&'a [u8; N], Short> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(Short { field, offset: self.offset() })?;
        self.rest = rest;
        Ok(bytes)
    }

    pub fn array<const N: usize>(&mut self, field: &'static str) -> Result<[u8; N], Short> {
        self.chunk(field).copied()
    }

    /// Adds a field for the bytes from `start` to here.
    pub fn field(&mut self, name: &'static str, start: usize, value: impl FnOnce() -> Value) {
        self.tree.leaf(name, start..self.offset(), value);
    }

    fn number<const N: usize, V: Copy + Into<u64>>(
        &mut self,
        name: &'static str,
        decode: fn([u8; N]) -> V,
    ) -> Result<V, Short> {
        let start = self.offset();
        let number = decode(self.array(name)?);
        self.field(name, start, || Value::Unsigned(number.into()));
        Ok(number)
    }

    /// Reads a number that is part of the structure, such as a type, a length or a count.
    pub fn public_u8(&mut self, name: &'static str) -> Result<u8, Short> {
        self.number(name, u8::from_be_bytes).inspect(|_| self.public())
    }

    pub fn public_u16(&mut self, name: &'static str) -> Result<u16, Short> {
        self.number(name, u16::from_be_bytes).inspect(|_| self.public())
    }

    pub fn public_u32(&mut self, name: &'static str) -> Result<u32, Short> {
        self.number(name, u32::from_be_bytes).inspect(|_| self.public())
    }

    pub fn public_u64(&mut self, name: &'static str) -> Result<u64, Short> {
        self.number(name, u64::from_be_bytes).inspect(|_| self.public())
    }

    /// Reads the number that identifies a device with this role.
    pub fn device_id(&mut self, name: &'static str, role: &'static str) -> Result<u32, Short> {
        let id = self.number(name, u32::from_be_bytes)?;
        self.means(|| Some(format!("{id:#x}")));
        self.secret(SecretKind::Device(role));
        Ok(id)
    }

    /// Reads seconds since `epoch`, itself in seconds since 1970.
    pub fn seconds(&mut self, name: &'static str, epoch: i64) -> Result<u32, Short> {
        let seconds = self.public_u32(name)?;
        self.means(|| crate::util::text::utc(i128::from(epoch + i64::from(seconds)) * 1_000_000_000));
        Ok(seconds)
    }

    /// Reads opaque bytes, which may be anything and so stay secret.
    pub fn opaque(&mut self, name: &'static str, len: usize) -> Result<&'a [u8], Short> {
        let start = self.offset();
        let bytes = self.take(name, len)?;
        if len > 0 {
            self.field(name, start, || Value::Bytes(bytes.to_vec()));
        }
        Ok(bytes)
    }

    /// Explains the last field.
    pub fn means<S: Into<Cow<'static, str>>>(&mut self, meaning: impl FnOnce() -> Option<S>) {
        self.tree.amend(|mut last| last.set_own_meaning(meaning().map(Into::into)));
    }

    /// Says what kind of secret the last field is. Without this, it is a secret value.
    pub fn secret(&mut self, kind: SecretKind) {
        self.tree.amend(|last| last.node.secrecy = Secrecy::Secret(kind));
    }

    /// Marks the last field as part of the structure, which a redacted report keeps.
    pub fn public(&mut self) {
        self.tree.amend(|last| last.node.secrecy = Secrecy::Public);
    }

    /// Puts the fields that `read` adds under one parent, which is part of the structure.
    pub fn group<R>(&mut self, name: &'static str, read: impl FnOnce(&mut Self) -> R) -> R {
        self.tree.open(name, self.offset());
        let result = read(self);
        self.tree.close(self.offset());
        self.public();
        result
    }
}

impl Cursor<'_, &mut FieldTree> {
    /// Ends the tree with any bytes that no field took, and the `reason` for that.
    pub fn finish(mut self, reason: Option<String>) {
        if !self.rest.is_empty() || reason.is_some() {
            let start = self.offset();
            let rest = self.rest;
            self.tree.add("Undecoded", start..self.len, || (!rest.is_empty()).then(|| Value::Bytes(rest.to_vec())));
            self.means(|| reason);
        }
    }

    /// Takes `len` bytes as a value of a record, under a name that a peer has announced.
    pub fn announced(&mut self, name: &str, kind: SecretKind, len: usize, value: impl FnOnce() -> Value) {
        let start = self.offset();
        _ = self.take("Record", len);
        self.tree.leaf("", start..start + len, value);
        self.tree.amend(|mut last| last.set_name(name));
        self.secret(kind);
    }
}

/// The names of the flags that are set, or "none".
pub(crate) fn flag_names(flags: u32, names: &[(u32, &str)]) -> String {
    let set: Vec<_> = names.iter().filter(|(mask, _)| flags & mask != 0).map(|(_, name)| *name).collect();
    if set.is_empty() { "none".to_owned() } else { set.join(", ") }
}
