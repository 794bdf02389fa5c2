//! The header of either version.

use super::message_type::{Header, MessageType};
use super::version::Version;
use super::{v1, v3};
use crate::dissect::FieldTree;
use crate::dissect::framing::{Cursor, Short};

impl Version {
    pub fn header_len(self) -> usize {
        match self {
            Self::V1 => v1::HEADER_LEN,
            Self::V3 => v3::HEADER_LEN,
        }
    }

    pub fn kind(self, code: u8) -> Option<&'static MessageType> {
        match self {
            Self::V1 => v1::MESSAGE_TYPES.get(code),
            Self::V3 => v3::MESSAGE_TYPES.get(code),
        }
    }

    pub fn header(self, message: &[u8]) -> Header {
        match self {
            Self::V1 => v1::header(message),
            Self::V3 => v3::header(message),
        }
    }

    pub fn show_header(self, cursor: &mut Cursor<'_, &mut FieldTree>) -> Result<Header, Short> {
        cursor.group(
            "Header",
            match self {
                Self::V1 => v1::read_header,
                Self::V3 => v3::read_header,
            },
        )
    }

    pub fn state_name(self, header: &Header) -> &'static str {
        match self {
            Self::V1 => v1::state_name(header.is_final, header.state),
            Self::V3 => v3::state_name(header.state),
        }
    }
}
