//! What is known about a session when a message is sent.

use super::body::Data;
use super::record::Fit;
use super::templates::{Template, TemplateSet};
use super::usage::Usage;
use crate::dissect::templates::{self, Dialect, PublishedSet};

/// What only IPDR/SP knows of a session.
#[derive(Clone, Debug, Default)]
pub struct Ipdr {
    /// The ID of the document that is being sent.
    pub document: Option<[u8; 16]>,
}

impl Dialect for Ipdr {
    const PROTOCOL: &'static str = super::header::NAME;
    type Config = u16;
    type Set = TemplateSet;

    fn size(set: &TemplateSet) -> usize {
        set.size()
    }
}

/// What decodes the messages of an IPDR/SP session.
pub type Dictionary = templates::Dictionary<Ipdr>;

impl Dictionary {
    /// A record with its template, if that is known.
    pub fn open<'a>(&'a self, data: &Data, message: &'a [u8]) -> Option<(&'a Template, Fit, &'a [u8])> {
        self.open_with_usage(data, message, &mut Usage::default())
    }

    /// The same, and collects its usage.
    pub fn open_with_usage<'a>(
        &'a self,
        data: &Data,
        message: &'a [u8],
        usage: &mut Usage,
    ) -> Option<(&'a Template, Fit, &'a [u8])> {
        let PublishedSet { set, is_borrowed, .. } = self.published(data.config)?;
        let (template, is_ambiguous) = set.get(data.template)?;
        let record = message.get(data.record.clone())?;
        let fit = template.measure(record, usage);
        // Values that a wrong template made up would be worse than none.
        (!(*is_borrowed || is_ambiguous) || fit.misfit.is_none()).then_some((template, fit, record))
    }
}
