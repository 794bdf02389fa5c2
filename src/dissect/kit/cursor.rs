//! Reads named fields. One decoder serves analysis, which builds no tree, and display, which does.

use std::borrow::Cow;
use std::ops::Range;

use crate::bytes::tail;
use crate::dissect::model::{Field, Value};
use crate::limits;

/// Where a decoder's fields go. The closures run only when a tree is being built.
pub(crate) trait Tree {
    fn leaf(&mut self, _field: impl FnOnce() -> Field) {}
    fn open(&mut self, _name: &'static str, _start: usize) {}
    fn close(&mut self, _end: usize) {}
    /// Changes the field that was last added or closed.
    fn amend(&mut self, _change: impl FnOnce(&mut Field)) {}
}

pub(crate) struct NoTree;

impl Tree for NoTree {}

#[derive(Default)]
pub(crate) struct Builder {
    roots: Vec<Field>,
    open: Vec<Field>,
    /// How many fields were offered. Those past the limit are left out.
    offered: usize,
    open_left_out: usize,
    is_last_left_out: bool,
}

impl Builder {
    fn siblings(&mut self) -> &mut Vec<Field> {
        self.open.last_mut().map_or(&mut self.roots, |parent| &mut parent.children)
    }

    fn admits_another(&mut self) -> bool {
        self.offered += 1;
        self.is_last_left_out = self.offered > limits::TREE_FIELDS;
        !self.is_last_left_out
    }
}

impl Tree for Builder {
    fn leaf(&mut self, field: impl FnOnce() -> Field) {
        if self.admits_another() {
            self.siblings().push(field());
        }
    }

    fn open(&mut self, name: &'static str, start: usize) {
        if self.admits_another() {
            self.open.push(Field::new(name, None, start..start));
        } else {
            self.open_left_out += 1;
        }
    }

    fn close(&mut self, end: usize) {
        self.is_last_left_out = self.open_left_out > 0;
        if self.is_last_left_out {
            self.open_left_out -= 1;
        } else if let Some(mut group) = self.open.pop() {
            group.range.end = end;
            self.siblings().push(group);
        }
    }

    fn amend(&mut self, change: impl FnOnce(&mut Field)) {
        if !self.is_last_left_out {
            self.siblings().last_mut().map(change);
        }
    }
}

/// The message ended inside a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Short {
    pub field: &'static str,
    pub offset: usize,
}

pub(crate) struct Cursor<'a, T> {
    rest: &'a [u8],
    len: usize,
    pub tree: T,
}

impl<'a, T: Tree> Cursor<'a, T> {
    pub fn new(message: &'a [u8], offset: usize, tree: T) -> Self {
        Self { rest: tail(message, offset), len: message.len(), tree }
    }

    #[inline]
    pub fn offset(&self) -> usize {
        self.len - self.rest.len()
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Reads bytes without adding a field.
    #[inline]
    pub fn take(&mut self, field: &'static str, len: usize) -> Result<&'a [u8], Short> {
        let (bytes, rest) = self.rest.split_at_checked(len).ok_or(Short { field, offset: self.offset() })?;
        self.rest = rest;
        Ok(bytes)
    }

    #[inline(always)]
    pub fn chunk<const N: usize>(&mut self, field: &'static str) -> Result<&'a [u8; N], Short> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(Short { field, offset: self.offset() })?;
        self.rest = rest;
        Ok(bytes)
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self, field: &'static str) -> Result<[u8; N], Short> {
        self.chunk(field).copied()
    }

    /// Adds a field for the bytes from `start` to here.
    #[inline]
    pub fn field(&mut self, name: &'static str, start: usize, value: impl FnOnce() -> Value) {
        let range: Range<usize> = start..self.offset();
        self.tree.leaf(|| Field::new(name, Some(value()), range));
    }

    #[inline]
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

    #[inline]
    pub fn u8(&mut self, name: &'static str) -> Result<u8, Short> {
        self.number(name, u8::from_be_bytes)
    }

    #[inline]
    pub fn u16(&mut self, name: &'static str) -> Result<u16, Short> {
        self.number(name, u16::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self, name: &'static str) -> Result<u32, Short> {
        self.number(name, u32::from_be_bytes)
    }

    #[inline]
    pub fn u64(&mut self, name: &'static str) -> Result<u64, Short> {
        self.number(name, u64::from_be_bytes)
    }

    /// Reads seconds since `epoch`, itself in seconds since 1970.
    pub fn seconds(&mut self, name: &'static str, epoch: i64) -> Result<u32, Short> {
        let seconds = self.u32(name)?;
        self.means(|| crate::text::utc(i128::from(epoch + i64::from(seconds)) * 1_000_000_000));
        Ok(seconds)
    }

    /// Reads opaque bytes, which may be anything and so are confidential.
    pub fn opaque(&mut self, name: &'static str, len: usize) -> Result<&'a [u8], Short> {
        let start = self.offset();
        let bytes = self.take(name, len)?;
        if len > 0 {
            self.field(name, start, || Value::Bytes(bytes.to_vec()));
            self.confidential();
        }
        Ok(bytes)
    }

    /// Explains the last field.
    #[inline]
    pub fn means<S: Into<Cow<'static, str>>>(&mut self, meaning: impl FnOnce() -> Option<S>) {
        self.tree.amend(|field| field.meaning = meaning().map(Into::into));
    }

    #[inline]
    pub fn confidential(&mut self) {
        self.tree.amend(|field| field.confidential = true);
    }

    /// Marks the last field as part of the structure, which a redacted report keeps.
    pub fn public(&mut self) {
        self.tree.amend(|field| field.confidential = false);
    }

    /// Puts the fields that `read` adds under one parent.
    #[inline(always)]
    pub fn group<R>(&mut self, name: &'static str, read: impl FnOnce(&mut Self) -> R) -> R {
        self.tree.open(name, self.offset());
        let result = read(self);
        self.tree.close(self.offset());
        result
    }
}

impl Cursor<'_, Builder> {
    /// The tree, ending with any bytes that no field took and the `reason` for that.
    pub fn into_fields(mut self, reason: Option<String>) -> Vec<Field> {
        if !self.rest.is_empty() || reason.is_some() {
            let (start, rest) = (self.offset(), self.rest);
            let value = (!rest.is_empty()).then(|| Value::Bytes(rest.to_vec()));
            self.tree.leaf(|| Field::new("Undecoded", value, start..self.len));
            self.confidential();
            self.means(|| reason);
        }
        if let Some(left_out @ 1..) = self.tree.offered.checked_sub(limits::TREE_FIELDS) {
            let meaning = format!("{left_out} fields past the limit of {}", limits::TREE_FIELDS);
            self.tree
                .roots
                .push(Field { meaning: Some(meaning.into()), ..Field::new("Not shown", None, self.len..self.len) });
        }
        self.tree.roots
    }
}

/// The names of the flags that are set, or "none".
pub(crate) fn flag_names(flags: u32, names: &[(u32, &str)]) -> String {
    let set: Vec<_> = names.iter().filter(|(mask, _)| flags & mask != 0).map(|(_, name)| *name).collect();
    if set.is_empty() { "none".to_owned() } else { set.join(", ") }
}
