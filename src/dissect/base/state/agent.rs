//! What belongs to an agent, and so outlives its connections.

use std::sync::Arc;

use super::policies::Policies;
use super::records::RecordLog;
use crate::dissect::base::wire::dictionary::Dictionary;
use crate::dissect::base::wire::registry::Registry;
use crate::dissect::base::wire::version::Version;
use crate::dissect::model::{Account, Decoder};

/// No real agent has more load parameters, and each choice copies them all.
const CHOSEN_UNITS: usize = 1024;

pub struct Agent {
    /// `None` for the stand-in that serves connections whose agent is not known.
    pub id: Option<u32>,
    pub dictionary: Arc<Dictionary>,
    /// The same as `dictionary`, in the form that messages carry.
    pub decoder: Arc<dyn Decoder>,
    /// The registry is whole, and no later one can have been missed.
    pub is_trusted: bool,
    pub policies: Policies,
    pub record_log: RecordLog,
    pub open_links: u32,
    pub last_link_broke: bool,
    /// Version 1: its flow was not closed, and may go on over a new link.
    pub may_have_flow: bool,
    pub may_have_missed_records: bool,
}

impl Agent {
    pub fn new(version: Version, id: Option<u32>) -> Self {
        let dictionary = Arc::new(Dictionary::new(version, id.unwrap_or(0), Registry::default()));
        Self {
            id,
            decoder: dictionary.clone(),
            dictionary,
            is_trusted: false,
            policies: Policies::default(),
            record_log: RecordLog::default(),
            open_links: 0,
            last_link_broke: false,
            may_have_flow: false,
            may_have_missed_records: false,
        }
    }

    pub fn name(&self) -> String {
        self.id.map_or_else(|| "agents beyond the limit".to_owned(), |id| format!("agent {id:#x}"))
    }

    fn learn(&mut self, dictionary: Dictionary) {
        self.dictionary = Arc::new(dictionary);
        self.decoder = self.dictionary.clone();
    }

    pub fn register(&mut self, registry: Registry, is_whole: bool) {
        if let Some(id) = self.id {
            self.is_trusted = is_whole && !registry.is_incomplete;
            self.learn(Dictionary::new(self.dictionary.version, id, registry));
        }
    }

    pub fn choose_unit(&mut self, parameter: (u16, u16), load_type: u16) {
        let units = &self.dictionary.chosen_units;
        let unit: Arc<str> = self.dictionary.registry.describe_loads(&[load_type]).into();
        let unit = Some(unit).filter(|unit| units.get(&parameter).is_none_or(|earlier| earlier.as_ref() == Some(unit)));
        if units.get(&parameter) != Some(&unit) && units.len() < CHOSEN_UNITS {
            let mut dictionary = Dictionary::clone(&self.dictionary);
            dictionary.chosen_units.insert(parameter, unit);
            self.learn(dictionary);
        }
    }

    pub fn account(&self) -> Account {
        let (totals, ranges) = self.record_log.summary();
        let version = self.dictionary.version;
        let complete = !self.may_have_missed_records;
        Account {
            protocol: version.name(),
            owner: self.name(),
            totals,
            ranges,
            complete,
            numbering: "record",
            has_acks: version == Version::V3,
            is_final: false,
        }
    }
}
