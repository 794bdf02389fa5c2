//! What is known about a session when a message is sent.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::body::RecordHead;
use super::layout::Layout;
use super::record::Shape;
use super::templates::{Template, TemplateSet};

/// Key names, by template and key.
pub type Names = HashMap<(u16, u32), Arc<str>>;

#[derive(Clone, Debug)]
pub struct Dictionary {
    pub layout: Layout,
    pub client: IpAddr,
    pub session: u8,
    pub boot: Option<u32>,
    /// By configuration ID, the latest first.
    pub sets: Vec<(u8, Arc<TemplateSet>)>,
    pub names: Arc<Names>,
}

impl Dictionary {
    #[inline]
    pub fn set(&self, config: u8) -> Option<&TemplateSet> {
        self.sets.iter().find(|(id, _)| *id == config).map(|(_, set)| &**set)
    }

    /// A record with its template, if that is known.
    #[inline]
    pub fn open<'a>(&'a self, head: &RecordHead, message: &'a [u8]) -> Option<(&'a Template, Shape<'a>, &'a [u8])> {
        let set = self.set(head.config)?;
        let (template, record) = (set.get(head.template)?, message.get(head.range.clone())?);
        Some((template, Shape::new(template, set.order, self.layout, record), record))
    }

    pub fn name(&self, template: u16, key: u32) -> Option<&Arc<str>> {
        self.names.get(&(template, key))
    }
}
