//! The header that CRANE and IPDR/SP share: a version, a type, two more bytes and the length.

use crate::dissect::framing::PduLength;
use crate::util::bytes::be32;

pub(crate) const HEADER_LEN: usize = 8;

/// Declares `Type` from rows of a variant, its code, its name and its sender.
macro_rules! message_types {
    ($($variant:ident $code:literal $name:literal $sender:expr,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Type {
            $($variant = $code,)+
        }

        impl Type {
            pub fn of(message: &[u8]) -> Option<Self> {
                Self::from_code($crate::dissect::framing::common_header::type_code(message))
            }
            pub fn from_code(code: u16) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)+
                    _ => None,
                }
            }

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            /// `None` if either peer may send it.
            pub fn sender(self) -> Option<Peer> {
                match self {
                    $(Self::$variant => $sender,)+
                }
            }
        }
    };
}

pub(crate) use message_types;
pub(crate) fn type_code(message: &[u8]) -> u16 {
    message.get(1).copied().unwrap_or(0).into()
}

pub(crate) fn length(message: &[u8]) -> usize {
    be32(message, 4).unwrap_or(0) as usize
}

pub(crate) fn pdu_length(bytes: &[u8], is_known_type: bool) -> PduLength {
    match length(bytes) {
        ..HEADER_LEN => PduLength::Junk,
        0x1_0000.. if !is_known_type => PduLength::Junk,
        len => PduLength::Message { len: len as u64, doubtful: false },
    }
}
