//! What is known about a session when a message is sent.

use std::net::IpAddr;
use std::sync::Arc;

use super::body::Data;
use super::docsis::Usage;
use super::record::Fit;
use super::templates::{Template, TemplateSet};

#[derive(Clone, Debug)]
pub struct PublishedSet {
    pub config: u16,
    pub set: Arc<TemplateSet>,
    /// It comes from another connection, or may have been replaced unseen, and so proves nothing.
    pub is_borrowed: bool,
}

/// It has cache lines of its own, since other threads read it while its references are counted.
#[derive(Clone, Debug)]
#[repr(align(64))]
pub struct Dictionary {
    pub exporter: IpAddr,
    pub session: u8,
    /// The latest first.
    pub sets: Vec<PublishedSet>,
    pub document: Option<[u8; 16]>,
    /// How the IDs of its records begin.
    pub id_prefix: Arc<str>,
}

impl Dictionary {
    pub fn new(exporter: IpAddr, session: u8) -> Self {
        Self {
            exporter,
            session,
            sets: Vec::new(),
            document: None,
            id_prefix: format!("{}:{exporter}:{session}", super::header::NAME).into(),
        }
    }
    pub fn published(&self, config: u16) -> Option<&PublishedSet> {
        self.sets.iter().find(|published| published.config == config)
    }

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
        let ((template, is_ambiguous), record) = (set.get(data.template)?, message.get(data.record.clone())?);
        let fit = template.measure(record, usage);
        // Values that a wrong template made up would be worse than none.
        (!(*is_borrowed || is_ambiguous) || fit.misfit.is_none()).then_some((template, fit, record))
    }
}
