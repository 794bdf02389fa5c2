//! Small general tools, each of which stands once.

pub(crate) mod bytes;
pub(crate) mod clock;
pub(crate) mod external_sort;
pub(crate) mod histogram;
pub(crate) mod pair;
pub(crate) mod proxy_header;
pub(crate) mod spill;
pub(crate) mod system;
pub(crate) mod text;
pub(crate) mod worker;
