//! Registrations and templates by their exporter, with where each was learnt.
//!
//! Links stay up for weeks, so a connection has often agreed on its own before the capture began.
//! What it borrows from here decodes its records, and blames nobody.

use std::any::{Any, TypeId};
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;

use crate::dissect::fingerprint;
use crate::limits;

/// Whose a definition is. What the number means is up to its protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Scope {
    pub protocol: &'static str,
    pub exporter: Option<SocketAddr>,
    pub number: u64,
}

/// Where a definition was learnt.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub connection: u32,
    pub frame: u64,
    /// `None` for the capture that is being analysed.
    pub file: Option<Arc<str>>,
    /// An earlier pass over the same capture learnt the definition, which may be sent only after its use.
    pub is_hindsight: bool,
}

#[derive(Clone, Debug)]
struct Definition {
    value: Arc<dyn Any + Send + Sync>,
    source: Source,
    /// Its parameters or keys.
    size: usize,
}

/// The registrations and templates that a connection which lacks its own can borrow.
#[derive(Clone, Debug, Default)]
pub(crate) struct Definitions {
    /// By a fingerprint of scope and type.
    known: HashMap<u64, Definition>,
    size: usize,
    /// Counts changes, so that a connection that lacks one notices them cheaply.
    pub version: u64,
}

fn key<T: Any>(scope: Scope) -> u64 {
    fingerprint((scope, TypeId::of::<T>()))
}

impl Definitions {
    /// Returns whether there was room.
    pub fn learn<T: Any + Send + Sync>(&mut self, scope: Scope, value: Arc<T>, size: usize, source: Source) -> bool {
        self.insert(key::<T>(scope), Definition { value, source, size: size + 1 })
    }

    fn insert(&mut self, key: u64, definition: Definition) -> bool {
        let size = self.size + definition.size - self.known.get(&key).map_or(0, |earlier| earlier.size);
        if size <= limits::SHARED_DEFINITIONS {
            self.known.insert(key, definition);
            self.size = size;
            self.version += 1;
        }
        size <= limits::SHARED_DEFINITIONS
    }

    pub fn get<T: Any + Send + Sync>(&self, scope: Scope) -> Option<(Arc<T>, Source)> {
        let definition = self.known.get(&key::<T>(scope))?;
        Some((Arc::clone(&definition.value).downcast().ok()?, definition.source.clone()))
    }

    pub fn forget<T: Any>(&mut self, scope: Option<Scope>) {
        self.size -=
            scope.and_then(|scope| self.known.remove(&key::<T>(scope))).map_or(0, |definition| definition.size);
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// Adds what an earlier pass over the same capture has learnt, where nothing else is known.
    pub fn add_hindsight(&mut self, learnt: Self) {
        for (key, mut definition) in learnt.known {
            definition.source.is_hindsight = true;
            if !self.known.contains_key(&key) {
                self.insert(key, definition);
            }
        }
    }

    /// Adds the definitions of another capture or of a report, which is named `file`.
    pub fn adopt(&mut self, other: Self, file: Option<&Arc<str>>) {
        for (key, mut definition) in other.known {
            definition.source.file = definition.source.file.or_else(|| file.cloned());
            self.insert(key, definition);
        }
    }
}
