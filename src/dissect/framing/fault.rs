//! Why a message could not be read to its end.

use std::fmt;

use crate::dissect::framing::Short;
use crate::util::text::count;

/// What is wrong with a malformed message, and at which field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Short(Short),
    LeftOver(usize),
    /// A value's type gives its length, so nothing behind it can be read.
    DataType {
        data_type: u8,
        offset: usize,
    },
    Length {
        field: &'static str,
        declared: u32,
        actual: usize,
    },
}

impl From<Short> for Fault {
    fn from(short: Short) -> Self {
        Self::Short(short)
    }
}

impl Fault {
    /// In the words of a protocol whose messages are containers of elements.
    pub fn in_container(self) -> String {
        match self {
            Self::Short(Short { field, offset }) => format!("the container ends inside {field} at byte {offset}"),
            Self::LeftOver(len) => {
                format!("the container goes on for {} after its last element", count(len as u64, "byte"))
            }
            _ => self.to_string(),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Short(Short { field, offset }) => write!(f, "the message ends inside {field} at byte {offset}"),
            Self::LeftOver(len) => write!(f, "{len} bytes are left over"),
            Self::DataType { data_type, offset } => {
                write!(f, "the data type {data_type} at byte {offset} is undefined")
            }
            Self::Length { field, declared, actual } => write!(f, "{field} says {declared} bytes for {actual}"),
        }
    }
}
