//! What is known about a session of CRANE or IPDR/SP when a message is sent.

use std::fmt::Debug;
use std::net::IpAddr;
use std::sync::Arc;

use crate::dissect::model::{Message, Record, RecordBuffer, Value};

/// What a protocol with templates knows of a session beyond what all such protocols do.
pub(crate) trait Dialect: Clone + Debug + Default + Send + Sync + 'static {
    const PROTOCOL: &'static str;
    /// The ID under which a set of templates is published.
    type Config: Copy + Debug + Eq + Into<u64> + Send + Sync;
    /// The templates of one configuration.
    type Set: Debug + Send + Sync;

    /// How many fields the templates have, as a measure of their memory.
    fn size(set: &Self::Set) -> usize;
}

/// The templates that an exporter has published under one configuration ID.
#[derive(Debug)]
pub(crate) struct PublishedSet<D: Dialect> {
    pub config: D::Config,
    pub set: Arc<D::Set>,
    /// The set comes from another connection, or may have been replaced unseen, and so proves nothing.
    pub is_borrowed: bool,
}

// Deriving this would demand that the set can be cloned, though only its reference is.
impl<D: Dialect> Clone for PublishedSet<D> {
    fn clone(&self) -> Self {
        Self { config: self.config, set: Arc::clone(&self.set), is_borrowed: self.is_borrowed }
    }
}

/// All that is needed to decode a session's messages. Each message keeps the dictionary of its time.
#[derive(Clone, Debug)]
pub(crate) struct Dictionary<D: Dialect> {
    pub exporter: IpAddr,
    pub session: u8,
    /// The latest set comes first.
    pub sets: Vec<PublishedSet<D>>,
    /// How the IDs of the session's records begin.
    pub id_prefix: Arc<str>,
    pub own: D,
}

/// What the header of a DATA message says about its record.
pub(crate) struct NumberedRecord<'a> {
    pub template: u16,
    pub number: u64,
    pub is_duplicate: bool,
    pub bytes: &'a [u8],
    pub has_template: bool,
}

impl<D: Dialect> Dictionary<D> {
    pub fn new(exporter: IpAddr, session: u8) -> Self {
        let id_prefix = format!("{}:{exporter}:{session}", D::PROTOCOL).into();
        Self { exporter, session, sets: Vec::new(), id_prefix, own: D::default() }
    }

    pub fn published(&self, config: D::Config) -> Option<&PublishedSet<D>> {
        self.sets.iter().find(|published| published.config == config)
    }

    pub fn add_attributes(&self, record: &NumberedRecord<'_>, records: &mut RecordBuffer) {
        records.add_attribute("session", || Some(Value::Unsigned(self.session.into())));
        records.add_attribute("template", || Some(Value::Unsigned(record.template.into())));
        records.add_attribute("dsn", || Some(Value::Unsigned(record.number)));
        records.add_attribute("duplicate", || Some(Value::Bool(record.is_duplicate)));
    }

    /// Ends the current record, and gives it its ID and, if it lacks a template, its bytes.
    pub fn end_record<'r>(
        &self,
        numbered: &NumberedRecord<'_>,
        message: &Message<'_>,
        records: &'r mut RecordBuffer,
    ) -> Option<&'r mut Record> {
        let wants_id = records.wants_ids();
        let record = records.end()?;
        if wants_id {
            let is_number_reused = message.info.variant > 0;
            record.set_numbered_id(&self.id_prefix, numbered.number, is_number_reused.then_some(numbered.bytes));
        }
        record.content_hash =
            Some(std::hash::BuildHasher::hash_one(&foldhash::fast::FixedState::default(), numbered.bytes));
        record.undecoded = (!numbered.has_template).then(|| numbered.bytes.to_vec());
        Some(record)
    }
}
