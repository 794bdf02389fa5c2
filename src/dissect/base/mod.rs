//! BASE, the Billing and Accounting System Exchange protocol: what its two versions share.

mod agent;
mod book;
mod checks;
mod dictionary;
mod elements;
pub(crate) mod expression;
mod farewells;
mod kind;
mod likeness;
mod load_type;
mod model;
mod party;
mod policies;
mod registry;
mod rules;
pub(super) mod v1;
pub(super) mod v3;
mod value;

use kind::{Header, Kind};

use super::kit::{Builder, Cursor, Short};

const PORT: u16 = 5429;
const TIMEOUT_NS: u64 = 10_000_000_000;

/// Which draft a connection follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Version {
    V1,
    V3,
}

impl Version {
    fn name(self) -> &'static str {
        match self {
            Self::V1 => v1::NAME,
            Self::V3 => v3::NAME,
        }
    }

    fn header_len(self) -> usize {
        match self {
            Self::V1 => v1::wire::HEADER_LEN,
            Self::V3 => v3::wire::HEADER_LEN,
        }
    }

    fn kind(self, code: u8) -> Option<&'static Kind> {
        match self {
            Self::V1 => v1::wire::KINDS.get(code),
            Self::V3 => v3::wire::KINDS.get(code),
        }
    }

    fn header(self, message: &[u8]) -> Header {
        match self {
            Self::V1 => v1::wire::header(message),
            Self::V3 => v3::wire::header(message),
        }
    }

    fn show_header(self, cursor: &mut Cursor<'_, Builder>) -> Result<Header, Short> {
        cursor.group(
            "Header",
            match self {
                Self::V1 => v1::wire::read_header,
                Self::V3 => v3::wire::read_header,
            },
        )
    }

    fn state_name(self, header: &Header) -> &'static str {
        match self {
            Self::V1 => v1::wire::state_name(header.is_final, header.state),
            Self::V3 => v3::wire::state_name(header.state),
        }
    }
}
