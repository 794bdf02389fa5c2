//! Holds, selects and orders events for a format.

mod collator;
mod drive;
mod first_pass;
mod outlet;
mod readable;
mod recipe;
mod selection;
mod shelf;
mod writer;

pub(crate) use collator::Collator;
pub(crate) use drive::{Consumer, Summary, drive};
pub(crate) use first_pass::FirstPass;
pub(crate) use readable::{Readable, prepare};
pub(crate) use recipe::{Detail, Recipe};
pub(crate) use selection::Selection;
pub(crate) use writer::{Item, Writer};
