//! Decodes BASE. Nothing here keeps state or judges.

pub mod decoder;
pub mod dictionary;
pub mod elements;
pub mod expression;
pub mod framing;
pub mod header;
pub mod load_type;
pub mod message_type;
pub mod registry;
pub mod twins;
pub mod v1;
pub mod v3;
pub mod value;
pub mod version;
