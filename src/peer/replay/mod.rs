//! Plays one side of a captured connection against a live peer.

mod play;
mod script;

pub(crate) use play::{Pace, play};
use script::Script;
pub(crate) use script::read_scripts;
