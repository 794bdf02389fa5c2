//! Shares definitions between connections, and says where they came from.

use std::any::Any;
use std::sync::Arc;

use super::Reporter;
use crate::capture::{NoteKind, Stamp};
use crate::dissect::model::Announcement;
use crate::dissect::templates::{Scope, Source};
use crate::limits;

impl Reporter<'_> {
    /// The one copy of a definition of `size` parameters or keys that was made from `source`, unless there is no room.
    pub fn intern<T: Any + Send + Sync>(
        &mut self,
        source: impl std::hash::Hash,
        value: T,
        size: usize,
        at: Stamp,
    ) -> Option<Arc<T>> {
        let shared = self.state.interner.share(source, value, size);
        if shared.is_none() {
            self.note(NoteKind::DefinitionLimit, at, || {
                format!(
                    "the limit of {} parameters and keys in use was reached; further ones are left out",
                    limits::SHARED_DEFINITIONS
                )
            });
        }
        shared
    }

    /// Offers a definition of `size` parameters or keys to other connections.
    pub fn define<T: Any + Send + Sync>(&mut self, scope: Scope, value: Arc<T>, size: usize, at: Stamp) {
        if !self.state.definitions.learn(
            scope,
            value,
            size,
            Source { connection: self.connection, frame: at.frame, file: None, is_hindsight: false },
        ) {
            self.note(NoteKind::DefinitionLimit, at, || {
                format!(
                    "the limit of {} shared parameters and keys was reached; further ones cannot be borrowed",
                    limits::SHARED_DEFINITIONS
                )
            });
        }
    }

    /// Says where the definitions came from that decode this connection's records.
    pub fn note_borrowed(&mut self, what: &str, source: &Source, at: Stamp) {
        let place = format!("frame {} of connection {}", source.frame, source.connection);
        let text = format!(
            "records are decoded with {what} from {place}{}; no rule rests on that",
            if source.file.is_some() { " in another file" } else { "" }
        );
        let detail = source.file.as_deref().map(str::to_owned);
        self.state.note(NoteKind::DefinitionsBorrowed, Some(self.connection), at, || (text, detail), self.sink);
    }

    /// `what` was agreed on before the capture began, with this `effect` on records.
    pub fn note_undefined(&mut self, what: &str, effect: &str, at: Stamp) {
        self.note(NoteKind::DefinitionsMissing, at, || {
            format!(
                "the capture lacks {what}, so {effect}; `--definitions FILE` takes them from any capture or report \
                 in which this exporter connects, this one included"
            )
        });
    }

    pub fn announce(&mut self, announcement: impl FnOnce() -> Announcement) {
        if let Some(known) = self.state.announcements.as_mut().filter(|known| known.len() < limits::DEFINITIONS) {
            let announcement = announcement();
            let shared = self.state.interner.share(&announcement.members, Vec::clone(&announcement.members), 0);
            known.insert(Announcement { members: shared.unwrap_or(announcement.members), ..announcement });
        }
    }
}
