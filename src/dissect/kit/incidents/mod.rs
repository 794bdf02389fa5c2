//! Gathers symptoms while a capture is read, and groups them by their cause.

mod pace;
mod spells;
mod symptoms;
mod wording;

pub(crate) use symptoms::{Complaint, Link, Symptoms, Wait};
