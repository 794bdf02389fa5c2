//! What is known about a session when a message is sent.

use std::sync::Arc;

use foldhash::HashMap;

use super::body::RecordHeader;
use super::layout::Layout;
use super::record::Shape;
use super::templates::{Template, TemplateSet};
use crate::dissect::templates::{self, Dialect, PublishedSet};

/// Key names, by template and key.
pub type Names = HashMap<(u16, u32), Arc<str>>;

/// What only CRANE knows of a session.
#[derive(Clone, Debug, Default)]
pub struct Crane {
    pub layout: Layout,
    /// The client's boot time, from START ACK.
    pub boot: Option<u32>,
    pub names: Arc<Names>,
}

impl Dialect for Crane {
    const PROTOCOL: &'static str = super::header::NAME;
    type Config = u8;
    type Set = TemplateSet;

    fn size(set: &TemplateSet) -> usize {
        set.size()
    }
}

/// What decodes the messages of a CRANE session.
pub type Dictionary = templates::Dictionary<Crane>;

impl Dictionary {
    /// A record with its template, if that is known.
    pub fn open<'a>(&'a self, header: &RecordHeader, message: &'a [u8]) -> Option<(&'a Template, Shape<'a>, &'a [u8])> {
        let PublishedSet { set, is_borrowed, .. } = self.published(header.config)?;
        let template = set.get(header.template)?;
        let record = message.get(header.range.clone())?;
        let shape = Shape::new(template, set.order, self.own.layout, record);
        // Values that a wrong template made up would be worse than none.
        (!is_borrowed || shape.fits(record)).then_some((template, shape, record))
    }

    pub fn name(&self, template: u16, key: u32) -> Option<&Arc<str>> {
        self.own.names.get(&(template, key))
    }
}
