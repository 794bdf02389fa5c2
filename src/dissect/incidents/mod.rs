//! Gathers symptoms while a capture is read, and groups them by their cause.

mod baseline;
mod episodes;
mod symptoms;
mod wording;

pub(crate) use symptoms::{Complaint, ConnectionHosts, Symptoms, Wait};
