//! Small general tools, each of which stands once.

pub(crate) mod bytes;
pub(crate) mod clock;
pub(crate) mod pair;
pub(crate) mod system;
pub(crate) mod text;
