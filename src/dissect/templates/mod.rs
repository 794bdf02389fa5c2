//! The registrations and templates that decode records.
//!
//! [`Definitions`] holds them by exporter, so that a connection which began before the capture can borrow them.
//! [`Interner`] keeps one copy of those that a whole fleet sends. [`TemplateSession`] follows the templates of one
//! session, for the protocols that have sessions.

mod definitions;
mod dictionary;
mod interner;

pub(crate) use definitions::{Definitions, Scope, Source};
pub(crate) use dictionary::{Dialect, Dictionary, NumberedRecord, PublishedSet};
pub(crate) use interner::Interner;

mod session;
pub(crate) use session::{Loan, TemplateSession};
