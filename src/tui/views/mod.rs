//! The screen: a frame that is always there, and one of the views within it.

mod ascii;
mod bytes;
mod chrome;
mod columns;
mod diagram;
pub mod exporters;
mod fields;
mod groups;
mod help;
pub mod incidents;
pub mod latency;
pub mod listing;
mod messages;
mod navigation;
mod overview;
mod records;
mod screen;
mod sequence;
mod states;
mod style;
mod table;
mod violations;

pub use bytes::bytes_per_line;
pub use screen::draw;
