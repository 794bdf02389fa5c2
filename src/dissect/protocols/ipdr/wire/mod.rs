//! Decoding, without state.

pub mod body;
mod decoder;
pub mod dictionary;
pub mod docsis;
pub mod framing;
pub mod header;
mod outline;
pub mod record;
pub mod templates;
pub mod usage;
pub mod xdr;
