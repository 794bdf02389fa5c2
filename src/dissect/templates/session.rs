//! The templates of one session on one connection, as CRANE and IPDR/SP both keep them.

use std::net::SocketAddr;
use std::sync::Arc;

use super::definitions::{Definitions, Scope, Source};
use super::dictionary::{Dialect, Dictionary, PublishedSet};
use crate::capture::Stamp;
use crate::dissect::model::Decoder;
use crate::dissect::reporter::Reporter;
use crate::limits;

/// The configurations of a session that stay decodable, and the fields that they may have in all.
const KEPT_SETS: usize = 256;
const KEPT_FIELDS: usize = 2 * limits::DEFINITIONS;

/// Templates that were found on another connection or in another file.
pub(crate) struct Loan<Set> {
    pub set: Arc<Set>,
    /// What was borrowed, as in "the templates".
    pub what: String,
    pub source: Source,
}

/// A template that was looked for in vain, and the version of the shared definitions at that time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Search<Config> {
    config: Config,
    template: u16,
    definitions_version: u64,
}

/// The templates that a session has published or borrowed.
pub(crate) struct TemplateSession<D: Dialect> {
    /// The address and port under which the exporter is known to all its connections.
    pub exporter: SocketAddr,
    pub dictionary: Arc<Dictionary<D>>,
    /// The same as `dictionary`, in the form that messages carry.
    pub decoder: Arc<dyn Decoder>,
    /// Templates may have been published that were missed, unreadable or forgotten.
    pub may_lack_sets: bool,
    last_search: Option<Search<D::Config>>,
    has_noted_lack: bool,
}

impl<D: Dialect> TemplateSession<D>
where
    Dictionary<D>: Decoder,
{
    pub fn new(exporter: SocketAddr, session: u8) -> Self {
        let dictionary = Arc::new(Dictionary::new(exporter.ip(), session));
        Self {
            exporter,
            decoder: dictionary.clone(),
            dictionary,
            may_lack_sets: false,
            last_search: None,
            has_noted_lack: false,
        }
    }

    pub fn session(&self) -> u8 {
        self.dictionary.session
    }

    /// Changes what later messages are decoded with.
    pub fn learn(&mut self, change: impl FnOnce(&mut Dictionary<D>)) {
        change(Arc::make_mut(&mut self.dictionary));
        self.decoder = self.dictionary.clone();
    }

    /// Where the definitions of a configuration are shared or, for `None`, those that hold for all.
    pub fn scope(&self, config: Option<D::Config>) -> Scope {
        let number = u64::from(self.session()) << 32 | config.map_or(u32::MAX.into(), Into::into);
        Scope { protocol: D::PROTOCOL, exporter: Some(self.exporter), number }
    }

    /// Replaces the templates of a configuration by those that the exporter has just sent.
    /// `set` is `None` if they could not be read.
    pub fn publish(&mut self, config: D::Config, set: Option<Arc<D::Set>>) {
        self.may_lack_sets |= set.is_none();
        self.replace(config, set.map(|set| PublishedSet { config, set, is_borrowed: false }));
    }

    fn replace(&mut self, config: D::Config, set: Option<PublishedSet<D>>) {
        let mut has_forgotten = false;
        self.learn(|dictionary| {
            dictionary.sets.retain(|other| other.config != config);
            dictionary.sets.splice(..0, set);
            let mut fields = 0;
            let fits = |published: &&PublishedSet<D>| {
                fields += D::size(&published.set);
                fields <= KEPT_FIELDS
            };
            let kept = dictionary.sets.iter().take(KEPT_SETS).take_while(fits).count().max(1);
            has_forgotten = kept < dictionary.sets.len();
            dictionary.sets.truncate(kept);
        });
        self.may_lack_sets |= has_forgotten;
    }

    /// The templates may have been replaced unseen. They still decode, but blame nobody.
    pub fn doubt(&mut self) {
        if self.dictionary.sets.iter().any(|published| !published.is_borrowed) {
            self.learn(|dictionary| dictionary.sets.iter_mut().for_each(|published| published.is_borrowed = true));
        }
    }

    /// Lets `find` look among the shared definitions for a template that the session lacks, unless that has just
    /// failed. Returns whether a search was made and failed.
    pub fn borrow(
        &mut self,
        config: D::Config,
        template: u16,
        at: Stamp,
        reporter: &mut Reporter<'_>,
        find: impl FnOnce(&Self, &Definitions) -> Option<Loan<D::Set>>,
    ) -> bool {
        let search = Search { config, template, definitions_version: reporter.state.definitions.version };
        if self.last_search.replace(search) == Some(search) {
            return false;
        }
        let Some(Loan { set, what, source }) = find(self, &reporter.state.definitions) else { return true };
        reporter.note_borrowed(&what, &source, at);
        self.replace(config, Some(PublishedSet { config, set, is_borrowed: true }));
        false
    }

    /// Tells the user, once, that the templates predate the capture.
    pub fn note_lack(&mut self, at: Stamp, reporter: &mut Reporter<'_>) {
        if !std::mem::replace(&mut self.has_noted_lack, true) {
            let what = format!("the templates of session {}", self.session());
            reporter.note_undefined(&what, "its records show only their bytes", at);
        }
    }
}
