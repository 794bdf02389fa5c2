//! Reads captures and reassembles their packets into ordered stream events.

mod assembler;
mod error;
mod event;
mod feed;
mod file;
mod input;
#[cfg(feature = "live")]
mod interface;
mod net;
mod note;
mod owned;

mod packet;
mod read_ahead;
mod sequencer;
mod source;
mod stream;
mod writer;

pub(crate) use assembler::Assembler;
pub use error::Error;
pub(crate) use event::StreamSink;
pub use event::{GapCause, Side, Stamp, StreamEvent, StreamEventKind, Transport};
pub(crate) use feed::{Feed, Origin, Step};
pub(crate) use file::{Meter, decompress, list_folders, whole_blocks};
pub(crate) use input::{GrowthGuard, Input};
pub(crate) use net::link::RAW as LINK_RAW;
pub(crate) use note::{Consequence, NoteKind};
pub(crate) use owned::OwnedStreamEventKind;
pub(crate) use packet::{
    CUT, DEFINITIONS_BLOCK, DEFINITIONS_MAGIC, DELAYED, DROPPED, INJECTED_COMMENT, Item, NOTE_COMMENT, Packet,
    WITHHELD, recorded_note,
};
pub(crate) use read_ahead::ReassemblyThread;
pub use source::Capture;
pub(crate) use writer::PcapngWriter;
