//! Decoded records, whose memory serves one message after another.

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

/// Tells by all but its value whether a field's value is needed.
pub(crate) type Wanted = Box<dyn Fn(&RecordField) -> bool + Send>;

#[derive(Default)]
pub(crate) struct Records {
    /// The first `len` are complete. The others are left from earlier messages.
    all: Vec<Record>,
    len: usize,
    /// Those of the record in hand.
    fields: usize,
    /// Nobody will look at the IDs or the meanings, so they may stay empty.
    pub lacks_ids: bool,
    pub lacks_meanings: bool,
    /// The values of other fields may stay 0.
    pub wanted: Option<Wanted>,
    pub texts: Texts,
}

impl FieldKind<'_> {
    /// The next record mostly has the same fields. Counting their references anew would be slow when threads share them.
    fn is_that_of(&self, field: &RecordField) -> bool {
        let address = |text: Option<&Arc<str>>| text.map(|text| Arc::as_ptr(text).addr());
        (self.id, self.aggregation) == (field.id, field.aggregation)
            && std::ptr::eq(self.data_type, field.data_type)
            && address(self.name) == address(field.name.as_ref())
            && address(self.unit) == address(field.unit.as_ref())
    }
    fn put_into(self, fields: &mut Vec<RecordField>, index: usize, wanted: Option<&Wanted>) {
        let Self { id, name, data_type, unit, aggregation } = self;
        let (name, unit) = (name.cloned(), unit.cloned());
        let mut field = RecordField {
            id,
            name,
            data_type,
            value: Value::Unsigned(0),
            unit,
            aggregation,
            meaning: None,
            is_wanted: true,
        };
        field.is_wanted = wanted.is_none_or(|wanted| wanted(&field));
        match fields.get_mut(index) {
            Some(own) => *own = field,
            None => fields.push(field),
        }
    }
}
fn in_hand(all: &mut Vec<Record>, index: usize) -> Option<&mut Record> {
    if index == all.len() {
        all.push(Record::blank());
    }
    all.get_mut(index)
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

    /// Returns the field, if its value is wanted.
    pub fn add_field(
        &mut self,
        kind: FieldKind<'_>,
        decode: impl FnOnce(&mut Texts) -> Value,
    ) -> Option<&mut RecordField> {
        let index = self.fields;
        self.fields += 1;
        let fields = &mut in_hand(&mut self.all, self.len)?.fields;
        if !fields.get(index).is_some_and(|field| kind.is_that_of(field)) {
            kind.put_into(fields, index, self.wanted.as_ref());
        }
        let field = fields.get_mut(index).filter(|field| field.is_wanted)?;
        self.texts.recycle(&mut field.value);
        field.value = decode(&mut self.texts);
        Some(field)
    }

    /// Ends the record in hand. `complete` finds it with nothing but its fields.
    pub fn end(&mut self, complete: impl FnOnce(&mut Record, &mut Texts)) {
        let fields = std::mem::take(&mut self.fields);
        if let Some(record) = in_hand(&mut self.all, self.len) {
            let texts = &mut self.texts;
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
