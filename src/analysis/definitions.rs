//! Takes registrations and templates from another capture, or from a report.

use std::io;
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;

use super::pass::Consumer;
use super::plan::Analysis;
use crate::capture::Side;
use crate::dissect::{self, DefinitionLearner, Event, Options, Peer, Purpose};

/// The registrations and templates of one capture or report, which decode the records of another.
#[derive(Clone, Debug)]
pub struct Definitions {
    file: Arc<str>,
    known: dissect::Definitions,
}

impl Definitions {
    /// Reads a capture, or a report that has the bytes of its messages.
    ///
    /// # Errors
    /// If the file is neither, or holds no definition.
    pub fn read(path: impl AsRef<Path>) -> io::Result<Self> {
        let analysis = Analysis::open([&path])?;
        let (known, hint) = if analysis.is_report() {
            let mut handshakes = Handshakes { learner: DefinitionLearner::new(), diallers: HashMap::default() };
            analysis.open_source(false)?.run(Options::default(), None, &mut handshakes)?;
            (handshakes.learner.finish(), "; a redacted report has none, and NDJSON has them only with `-x`")
        } else {
            (analysis.summary()?.definitions, "")
        };
        if known.is_empty() {
            return Err(io::Error::other(format!("it holds no registration or template{hint}")));
        }
        Ok(Self { file: path.as_ref().to_string_lossy().into(), known })
    }

    pub(crate) fn lend_to(&self, options: &mut Options) {
        Arc::make_mut(&mut options.definitions).adopt(self.known.clone(), Some(&self.file));
    }
}

impl Analysis {
    /// Lends registrations and templates to connections that began before the capture.
    #[must_use]
    pub fn definitions(mut self, definitions: &Definitions) -> Self {
        definitions.lend_to(&mut self.options);
        self
    }
}

/// Sends the bytes of a report's handshakes through the analysis again.
struct Handshakes {
    learner: DefinitionLearner,
    /// Who opened each connection.
    diallers: HashMap<u32, Peer>,
}

impl Consumer for Handshakes {
    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Opened(connection) => {
                let dialler = connection.dialler;
                self.diallers.insert(connection.id, dialler);
                self.learner.open(connection.id, connection.addresses[dialler], connection.addresses[dialler.other()]);
            }
            Event::Message(message) if (message.info.protocol.purpose)(message.info.code) != Purpose::Traffic => {
                let is_from_dialler = self.diallers.get(&message.connection()) == Some(&message.info.from);
                let from = if is_from_dialler { Side::Initiator } else { Side::Responder };
                self.learner.add_message(message.connection(), message.at().frame, from, message.bytes());
            }
            _ => {}
        }
    }
}
