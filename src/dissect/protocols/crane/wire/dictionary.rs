//! What is known about a session when a message is sent.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::body::RecordHeader;
use super::layout::Layout;
use super::record::Shape;
use super::templates::{Template, TemplateSet};

/// Key names, by template and key.
pub type Names = HashMap<(u16, u32), Arc<str>>;

#[derive(Clone, Debug)]
pub struct PublishedSet {
    pub config: u8,
    pub set: Arc<TemplateSet>,
    /// It comes from another connection, and so proves nothing.
    pub is_borrowed: bool,
}

/// It has cache lines of its own, since other threads read it while its references are counted.
#[derive(Clone, Debug)]
#[repr(align(64))]
pub struct Dictionary {
    pub layout: Layout,
    pub client: IpAddr,
    pub session: u8,
    pub boot: Option<u32>,
    /// The latest first.
    pub sets: Vec<PublishedSet>,
    /// How the IDs of its records begin.
    pub id_prefix: Arc<str>,
    pub names: Arc<Names>,
}

impl Dictionary {
    pub fn published(&self, config: u8) -> Option<&PublishedSet> {
        self.sets.iter().find(|published| published.config == config)
    }

    /// A record with its template, if that is known.
    pub fn open<'a>(&'a self, header: &RecordHeader, message: &'a [u8]) -> Option<(&'a Template, Shape<'a>, &'a [u8])> {
        let PublishedSet { set, is_borrowed, .. } = self.published(header.config)?;
        let (template, record) = (set.get(header.template)?, message.get(header.range.clone())?);
        let shape = Shape::new(template, set.order, self.layout, record);
        // Values that a wrong template made up would be worse than none.
        (!is_borrowed || shape.fits(record)).then_some((template, shape, record))
    }

    pub fn name(&self, template: u16, key: u32) -> Option<&Arc<str>> {
        self.names.get(&(template, key))
    }
}
