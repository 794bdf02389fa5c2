//! Templates (section 4.4), prepared for reading records.

use std::sync::Arc;

use super::docsis::{Known, local_name};
use super::outline::Outline;
use super::xdr::Kind;
use crate::dissect::model::Descriptor;

/// One field of a template.
#[derive(Clone, Debug)]
pub struct FieldDescriptor {
    pub type_id: u32,
    pub id: u32,
    pub name: Arc<str>,
    pub is_enabled: bool,
}

impl FieldDescriptor {
    pub fn describe(&self) -> String {
        format!(
            "{} {}: {}{}",
            self.id,
            self.name,
            Kind::of(self.type_id).name(),
            if self.is_enabled { "" } else { ", disabled" }
        )
    }

    pub fn is_structured(&self) -> bool {
        matches!(Kind::of(self.type_id), Kind::Array(_) | Kind::Structure)
    }

    pub fn is_undefined(&self) -> bool {
        Kind::of(self.type_id) == Kind::Undefined
    }
}

/// An enabled field.
#[derive(Clone, Debug)]
pub struct Slot {
    pub kind: Kind,
    /// 0 if it has no fixed size.
    pub width: u8,
    pub id: u32,
    pub name: Arc<str>,
    pub known: Known,
}

/// The fields of the records with one template ID.
#[derive(Clone, Debug)]
pub struct Template {
    pub id: u16,
    pub fields: Vec<FieldDescriptor>,
    pub slots: Vec<Slot>,
    /// What the disabled fields of fixed size would take. One exporter fills that much at a record's end.
    pub filler: usize,
    pub has_ipv6: bool,
    pub outline: Option<Outline>,
    pub descriptor: Arc<Descriptor>,
}

impl Template {
    pub fn new(id: u16, schema: String, type_name: String, fields: Vec<FieldDescriptor>) -> Self {
        let slot = |field: &FieldDescriptor| {
            let kind = Kind::of(field.type_id);
            Slot {
                kind,
                width: kind.width().unwrap_or(0),
                id: field.id,
                name: Arc::clone(&field.name),
                known: Known::of(&field.name),
            }
        };
        let enabled = || fields.iter().filter(|field| field.is_enabled);
        let slots: Vec<_> = enabled().map(slot).collect();
        let room = |field: &FieldDescriptor| match Kind::of(field.type_id) {
            Kind::Ipv6 => 16,
            kind => usize::from(kind.width().unwrap_or(0)),
        };
        let filler = fields.iter().filter(|field| !field.is_enabled).map(room).sum();
        let mut uses = foldhash::HashMap::<&str, usize>::default();
        for field in enabled() {
            *uses.entry(local_name(&field.name)).or_default() += 1;
        }
        // Two fields whose names differ only by their namespaces keep those.
        let name = |field: &FieldDescriptor| {
            if uses.get(local_name(&field.name)) > Some(&1) {
                field.name.to_string()
            } else {
                local_name(&field.name).to_owned()
            }
        };
        let attributes = enabled().map(|field| (name(field), field.type_id)).collect();
        let descriptor = Arc::new(Descriptor { schema, type_name, attributes });
        Self {
            id,
            has_ipv6: slots.iter().any(|slot| slot.kind == Kind::Ipv6),
            outline: Outline::new(&slots),
            fields,
            slots,
            filler,
            descriptor,
        }
    }
}

/// The templates of one configuration, by their IDs.
#[derive(Debug)]
pub struct TemplateSet(Vec<Template>);

impl TemplateSet {
    /// Also returns an ID that two share.
    pub fn new(mut templates: Vec<Template>) -> (Self, Option<u16>) {
        templates.sort_by_key(|template| template.id);
        let shared = templates
            .windows(2)
            .find_map(|pair| Some(pair.first()?.id).filter(|id| pair.last().is_some_and(|next| next.id == *id)));
        (Self(templates), shared)
    }

    /// The first with this ID, and whether there is another.
    pub fn get(&self, id: u16) -> Option<(&Template, bool)> {
        let index = self.0.partition_point(|template| template.id < id);
        let with_id = |index: usize| self.0.get(index).filter(|template| template.id == id);
        Some((with_id(index)?, with_id(index + 1).is_some()))
    }

    pub fn size(&self) -> usize {
        self.0.iter().map(|template| 1 + template.fields.len()).sum()
    }
}
