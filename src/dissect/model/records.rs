//! Decodes the records of one message after another into the same memory.

use std::sync::Arc;

use super::{Aggregation, Record, RecordField, SecretKind, Value};

/// What a registration or a template says about a value.
#[derive(Clone, Copy)]
pub(crate) struct FieldDefinition<'a> {
    pub id: u32,
    pub name: Option<&'a Arc<str>>,
    pub data_type: &'static str,
    pub unit: Option<&'a Arc<str>>,
    pub aggregation: Option<Aggregation>,
    pub secret_kind: SecretKind,
}

impl FieldDefinition<'_> {
    /// Whether `field` was made from this very definition, as the same field of the record before mostly was.
    fn is_that_of(&self, field: &RecordField) -> bool {
        let address = |text: Option<&Arc<str>>| text.map(|text| Arc::as_ptr(text).addr());
        self.id == field.id
            && self.aggregation == field.aggregation
            && self.secret_kind == field.secret_kind
            && std::ptr::eq(self.data_type, field.data_type)
            && address(self.name) == address(field.name.as_ref())
            && address(self.unit) == address(field.unit.as_ref())
    }

    fn blank_field(self) -> RecordField {
        RecordField {
            id: self.id,
            name: self.name.cloned(),
            data_type: self.data_type,
            value: Value::Unsigned(0),
            unit: self.unit.cloned(),
            aggregation: self.aggregation,
            meaning: None,
            secret_kind: self.secret_kind,
            is_wanted: true,
        }
    }
}

/// The few parts of a record that its reader needs, such as the keys and the amounts of a total.
/// The other values stay 0, and the record gets no ID.
pub(crate) struct WantedParts {
    /// Judges a field by all but its value.
    pub field: Box<dyn Fn(&RecordField) -> bool + Send>,
    pub attributes: Vec<String>,
}

/// The records of a message. A decoder calls [`Self::begin`], adds the parts, and calls [`Self::end`] for each.
#[derive(Default)]
pub(crate) struct RecordBuffer {
    /// The first `len` records are complete. The others are left from earlier messages.
    records: Vec<Record>,
    len: usize,
    /// How many fields the current record has so far.
    fields: usize,
    /// `None` if everything is wanted.
    wanted: Option<WantedParts>,
}

impl RecordBuffer {
    pub fn only(wanted: WantedParts) -> Self {
        Self { wanted: Some(wanted), ..Self::default() }
    }

    pub fn wants_ids(&self) -> bool {
        self.wanted.is_none()
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    pub fn get(&self) -> &[Record] {
        self.records.get(..self.len).unwrap_or_default()
    }

    pub fn get_mut(&mut self) -> &mut [Record] {
        self.records.get_mut(..self.len).unwrap_or_default()
    }

    pub fn into_vec(mut self) -> Vec<Record> {
        self.records.truncate(self.len);
        self.records
    }

    pub fn begin(&mut self) {
        self.fields = 0;
        match self.records.get_mut(self.len) {
            Some(record) => record.clear_all_but_fields(),
            None => self.records.push(Record::blank()),
        }
    }

    /// Returns the field, if its value is wanted.
    pub fn add_field(
        &mut self,
        definition: FieldDefinition<'_>,
        decode: impl FnOnce() -> Value,
    ) -> Option<&mut RecordField> {
        let index = self.fields;
        self.fields += 1;
        let fields = &mut self.records.get_mut(self.len)?.fields;
        if !fields.get(index).is_some_and(|field| definition.is_that_of(field)) {
            let mut field = definition.blank_field();
            field.is_wanted = self.wanted.as_ref().is_none_or(|wanted| (wanted.field)(&field));
            match fields.get_mut(index) {
                Some(earlier) => *earlier = field,
                None => fields.push(field),
            }
        }
        let field = fields.get_mut(index).filter(|field| field.is_wanted)?;
        field.value = decode();
        Some(field)
    }

    /// Adds the attribute if it is wanted, and if `decode` finds that the record has it.
    pub fn add_attribute(&mut self, name: &'static str, decode: impl FnOnce() -> Option<Value>) {
        if self.wanted.as_ref().is_none_or(|wanted| wanted.attributes.iter().any(|wanted| wanted == name))
            && let Some(record) = self.records.get_mut(self.len)
        {
            record.attributes.extend(decode().map(|value| (name, value)));
        }
    }

    /// Returns the record, for the decoder to give it its ID and its time.
    pub fn end(&mut self) -> Option<&mut Record> {
        let record = self.records.get_mut(self.len)?;
        record.fields.truncate(self.fields);
        self.len += 1;
        Some(record)
    }

    /// Adds a record that was decoded elsewhere.
    pub fn push(&mut self, record: Record) {
        self.records.truncate(self.len);
        self.records.push(record);
        self.len += 1;
    }
}
