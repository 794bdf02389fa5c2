//! Tells the draft, RFC 3423 and XACCT's software apart by what they send.

/// A flag, by its mask in the draft and in the RFC.
#[derive(Clone, Copy, Debug)]
pub struct Flag {
    draft: u32,
    rfc: u32,
}

pub const BIG_ENDIAN: Flag = Flag { draft: 0x80, rfc: 1 };
pub const SYNC: Flag = Flag { draft: 0x80, rfc: 1 };
pub const DUPLICATE: Flag = Flag { draft: 0x40, rfc: 2 };
pub const STATUS: Flag = Flag { draft: 0x8000, rfc: 1 };
pub const DISABLED: Flag = Flag { draft: 0x8000_0000, rfc: 1 };

/// What a connection has shown of its layout so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Layout {
    /// Flags count from the top bit, as in the draft.
    is_draft: Option<bool>,
    is_xacct: Option<bool>,
}

impl Layout {
    pub fn name(self) -> &'static str {
        match (self.is_xacct, self.is_draft) {
            (Some(true), _) => "XACCT",
            (_, Some(true)) => "draft",
            (_, Some(false)) => "RFC 3423",
            (_, None) => "draft or RFC 3423",
        }
    }

    pub fn is_xacct(self) -> bool {
        self.is_xacct == Some(true)
    }

    pub fn saw_xacct(&mut self) {
        self.is_xacct = Some(true);
        self.is_draft = Some(false);
    }

    /// Learns which of header bytes 2 and 3 is the session: flags are 0, so the other is.
    pub fn session(&mut self, message: &[u8]) -> u8 {
        let [_, _, second, third, ..] = *message else { return 0 };
        match (self.is_xacct, second, third) {
            (None, 1.., _) => self.is_xacct = Some(false),
            (None, 0, 1..) if self.is_draft != Some(true) => self.saw_xacct(),
            _ => {}
        }
        if self.is_xacct() && third != 0 { third } else { second }
    }

    /// Reads a flag. The first one that is set settles where flags are, since others are reserved.
    pub fn has(&mut self, bits: impl Into<u32>, flag: Flag) -> bool {
        let bits = bits.into();
        let in_draft = bits & flag.draft != 0;
        let in_rfc = bits & flag.rfc != 0;
        if self.is_draft.is_none() && in_draft != in_rfc {
            self.is_draft = Some(in_draft);
        }
        if self.is_draft == Some(true) { in_draft } else { in_rfc }
    }
}
