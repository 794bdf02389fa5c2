//! The two drafts.

pub const V1_NAME: &str = "base-v1";
pub const V3_NAME: &str = "base-v3";

/// Which draft a connection follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Version {
    V1,
    V3,
}

impl Version {
    pub fn name(self) -> &'static str {
        match self {
            Self::V1 => V1_NAME,
            Self::V3 => V3_NAME,
        }
    }
}
