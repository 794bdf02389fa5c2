//! The definitions that decode records.

mod definitions;
mod interner;

pub(crate) use definitions::{Definitions, Scope, Source};
pub(crate) use interner::Interner;
