//! Decodes CRANE. Nothing here keeps state or judges.

pub mod body;
pub mod decoder;
pub mod dictionary;
pub mod framing;
pub mod header;
pub mod key_type;
pub mod layout;
pub mod reader;
pub mod record;
pub mod templates;
