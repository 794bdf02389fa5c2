//! Template and key blocks (sections 4.6, 4.7 and 4.13).

use super::key_type::KeyType;
use super::layout::{DISABLED, STATUS};
use super::reader::Reader;
use crate::dissect::framing::{Fault, Tree};
use crate::limits;
use crate::util::bytes::Order;
use crate::util::text::decode_utf8;

/// One key of a template, as it was announced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub id: u32,
    pub type_id: u16,
    /// `None` if `type_id` is undefined.
    pub key_type: Option<KeyType>,
    pub is_enabled: bool,
    /// Only an extended key block has one.
    pub name: Option<String>,
}

/// The place of an enabled key in each record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub key: u32,
    pub key_type: Option<KeyType>,
    /// 0 if it has no fixed size.
    pub width: u8,
}

fn outline(slots: &[Slot]) -> Vec<Slot> {
    let mut outline = slots.to_vec();
    let is_free = |slot: &Slot| slot.width > 0 && slot.key_type != Some(KeyType::Boolean);
    outline.dedup_by(|next, run| {
        let joined = run.width.checked_add(next.width).filter(|_| is_free(run) && is_free(next));
        joined.map(|width| run.width = width).is_some()
    });
    outline
}

/// The keys of the records with one template ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template {
    pub id: u16,
    pub is_status: bool,
    pub description: String,
    pub keys: Vec<Key>,
    /// The enabled keys, prepared for reading records.
    pub slots: Vec<Slot>,
    /// The same with each run of keys that can hold anything as one, for checking records.
    pub outline: Vec<Slot>,
    /// It has an enabled key of a type whose width differs between layouts.
    pub has_short_times: bool,
}

/// The templates of one configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TemplateSet {
    pub order: Order,
    /// In the order of their IDs.
    templates: Vec<Template>,
}

impl TemplateSet {
    /// `None` beyond the limit on keys.
    pub fn new(order: Order, mut templates: Vec<Template>) -> Option<Self> {
        templates.sort_by_key(|template| template.id);
        let set = Self { order, templates };
        (set.size() <= limits::DEFINITIONS).then_some(set)
    }

    pub fn size(&self) -> usize {
        self.templates.iter().map(|template| template.keys.len().max(1)).sum()
    }

    pub fn get(&self, id: u16) -> Option<&Template> {
        self.templates.get(self.templates.binary_search_by_key(&id, |template| template.id).ok()?)
    }

    pub fn has_status_template(&self) -> bool {
        self.templates.iter().any(|template| template.is_status)
    }

    /// Whether both have the same keys, whichever of them are enabled.
    pub fn has_keys_of(&self, other: &Self) -> bool {
        let keys = |set: &Self| -> Vec<(u16, u32, u16)> {
            let of_template = |template: &Template| -> Vec<_> {
                template.keys.iter().map(|key| (template.id, key.id, key.type_id)).collect()
            };
            set.templates.iter().flat_map(of_template).collect()
        };
        keys(self) == keys(other)
    }

    /// Whether records would be read the same by both. Descriptions do not matter.
    pub fn decodes_like(&self, other: &Self) -> bool {
        let is_same = |(a, b): (&Template, &Template)| a.id == b.id && a.keys == b.keys;
        self.templates.len() == other.templates.len() && self.templates.iter().zip(&other.templates).all(is_same)
    }
}

impl<T: Tree> Reader<'_, T> {
    pub fn templates(&mut self, is_extended: bool) -> Result<Vec<Template>, Fault> {
        let count = self.cursor.public_u16("Number of Templates")?;
        (0..count).map(|_| self.group("Template", |reader| reader.template(is_extended))).collect()
    }

    fn template(&mut self, is_extended: bool) -> Result<Template, Fault> {
        let start = self.cursor.offset();
        let id = self.cursor.public_u16("Template ID")?;
        let count = self.cursor.public_u16("Number of Keys")?;
        let is_status = self.layout.has(self.cursor.public_u16("Template Flags")?, STATUS);
        self.cursor.means(|| is_status.then_some("status template"));
        let description_len = self.cursor.public_u16("Description Length")?;
        let declared = self.cursor.public_u32("Template Block Length")?;
        let description = decode_utf8(self.text("Description", description_len)?);
        let keys = self.keys(count, is_extended)?;
        // Blocks are aligned even where their texts are not.
        let actual = self.cursor.offset() - start;
        match (declared as usize).checked_sub(actual) {
            Some(padding @ ..4) => self.cursor.take("Template", padding)?,
            _ => return Err(Fault::Length { field: "Template Block Length", declared, actual }),
        };
        let has_short_times = keys
            .iter()
            .any(|key| key.is_enabled && matches!(key.key_type, Some(KeyType::Millis32 | KeyType::Micros32)));
        let slot = |key: &Key| Slot {
            key: key.id,
            key_type: key.key_type,
            width: key.key_type.and_then(KeyType::width).unwrap_or(0),
        };
        let slots: Vec<_> = keys.iter().filter(|key| key.is_enabled).map(slot).collect();
        Ok(Template { id, is_status, description, keys, outline: outline(&slots), slots, has_short_times })
    }

    pub fn template_changes(&mut self) -> Result<u16, Fault> {
        let count = self.cursor.public_u16("Number of Template Changes")?;
        for _ in 0..count {
            self.group("Template Change", |reader| {
                reader.cursor.public_u16("Template ID")?;
                let keys = reader.cursor.public_u16("Number of Keys")?;
                reader.keys(keys, false)
            })?;
        }
        Ok(count)
    }

    fn keys(&mut self, count: u16, is_extended: bool) -> Result<Vec<Key>, Fault> {
        let mut keys = Vec::new();
        for _ in 0..count {
            let key = self.group("Key", |reader| reader.key(is_extended))?;
            self.cursor.means(|| Some(key.describe(key.name.as_deref())));
            keys.push(key);
        }
        Ok(keys)
    }

    fn key(&mut self, is_extended: bool) -> Result<Key, Fault> {
        let id = self.cursor.public_u32("Key ID")?;
        let type_id = self.cursor.public_u16("Key Type ID")?;
        let key_type = KeyType::from_id(type_id);
        self.cursor.means(|| Some(key_type.map_or("undefined", KeyType::name)));
        if !is_extended {
            self.cursor.public_u16("Reserved")?;
            return Ok(Key { id, type_id, key_type, is_enabled: self.attributes()?, name: None });
        }
        let lens = [
            self.cursor.public_u16("Key Name Length")?,
            self.cursor.public_u16("Key Label Length")?,
            self.cursor.public_u16("Key Help Length")?,
        ];
        // XACCT puts the attributes first, and no name begins with three zeros.
        let early = if lens[0] > 0 && matches!(self.cursor.rest(), [0, 0, 0, ..16, ..]) {
            self.layout.saw_xacct();
            Some(self.attributes()?)
        } else {
            None
        };
        let name = decode_utf8(self.text("Key Name", lens[0])?);
        if lens[0] > 0 {
            self.cursor.public();
        }
        self.text("Key Label", lens[1])?;
        self.text("Key Help", lens[2])?;
        let is_enabled = early.map_or_else(|| self.attributes(), Ok)?;
        Ok(Key { id, type_id, key_type, is_enabled, name: Some(name) })
    }

    /// Returns whether the key is enabled.
    fn attributes(&mut self) -> Result<bool, Fault> {
        let is_disabled = self.layout.has(self.cursor.public_u32("Key Attribute Vector")?, DISABLED);
        self.cursor.means(|| is_disabled.then_some("disabled"));
        Ok(!is_disabled)
    }
}

impl Key {
    pub fn describe(&self, name: Option<&str>) -> String {
        let name = name.map(|name| format!(" {name}")).unwrap_or_default();
        format!(
            "{}{name}: {}{}",
            self.id,
            self.key_type.map_or("undefined type", KeyType::name),
            if self.is_enabled { "" } else { ", disabled" }
        )
    }
}
