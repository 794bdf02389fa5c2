//! Decoded records, whose memory serves one message after another.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Aggregation, Record, RecordField, Texts, Value};

/// What a registration or a template says about a value.
#[derive(Clone, Copy)]
pub(crate) struct FieldKind<'a> {
    pub id: u32,
    pub name: Option<&'a Arc<str>>,
    pub data_type: &'static str,
    pub unit: Option<&'a Arc<str>>,
    pub aggregation: Option<Aggregation>,
}

#[derive(Debug, Default)]
pub(crate) struct Records {
    /// The first `len` are complete. The others are left from earlier messages.
    all: Vec<Record>,
    len: usize,
    /// Those of the record in hand.
    fields: usize,
    /// Nobody will look at the IDs or the meanings, so they may stay empty.
    pub lacks_ids: bool,
    pub lacks_meanings: bool,
    pub texts: Texts,
}

/// Counting a reference is slow when threads share it, and the next record mostly has the same.
#[inline(always)]
fn share(own: &mut Option<Arc<str>>, wanted: Option<&Arc<str>>) {
    if own.as_ref().map(|own| own.as_ptr()) != wanted.map(|wanted| wanted.as_ptr()) {
        *own = wanted.cloned();
    }
}

impl Records {
    pub fn clear(&mut self) {
        (self.len, self.fields) = (0, 0);
    }

    pub fn get(&self) -> &[Record] {
        self.all.get(..self.len).unwrap_or_default()
    }

    pub fn get_mut(&mut self) -> &mut [Record] {
        self.all.get_mut(..self.len).unwrap_or_default()
    }

    pub fn into_vec(mut self) -> Vec<Record> {
        self.all.truncate(self.len);
        self.all
    }

    #[inline(always)]
    fn in_hand(&mut self) -> Option<(&mut Record, &mut Texts)> {
        if self.len == self.all.len() {
            self.all.push(Record::blank());
        }
        Some((self.all.get_mut(self.len)?, &mut self.texts))
    }

    #[inline(always)]
    pub fn add_field(&mut self, kind: FieldKind<'_>, value: Value, meaning: Option<Cow<'static, str>>) {
        let (FieldKind { id, name, data_type, unit, aggregation }, index) = (kind, self.fields);
        self.fields += 1;
        let Some((Record { fields, .. }, texts)) = self.in_hand() else { return };
        if let Some(field) = fields.get_mut(index) {
            share(&mut field.name, name);
            share(&mut field.unit, unit);
            (field.id, field.data_type, field.aggregation) = (id, data_type, aggregation);
            texts.recycle(&mut field.value);
            (field.value, field.meaning) = (value, meaning);
        } else {
            fields.push(RecordField {
                id,
                name: name.cloned(),
                data_type,
                value,
                unit: unit.cloned(),
                aggregation,
                meaning,
            });
        }
    }

    /// Ends the record in hand. `complete` finds it with nothing but its fields.
    #[inline]
    pub fn end(&mut self, complete: impl FnOnce(&mut Record, &mut Texts)) {
        let fields = std::mem::take(&mut self.fields);
        if let Some((record, texts)) = self.in_hand() {
            record.fields.truncate(fields);
            record.id.clear();
            record.attributes.iter_mut().for_each(|(_, value)| texts.recycle(value));
            record.attributes.clear();
            (record.undecoded, record.counted) = (None, None);
            complete(record, texts);
        }
        self.len += 1;
    }
}
