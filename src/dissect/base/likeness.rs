//! Tells a message from bytes that only begin like one.

use std::sync::LazyLock;

use super::Version;
use super::dictionary::Dictionary;
use super::elements::Fault;
use super::kind::{Header, Kind};
use super::registry::Registry;
use crate::bytes::head;
use crate::dissect::kit::Likeness;

/// Judges bytes that may be anything, given a header in which nothing is amiss.
pub(super) fn likeness(version: Version, kind: &Kind, header: &Header, bytes: &[u8]) -> Option<Likeness> {
    /// This much of a body that decodes is no accident.
    const CONVINCING: usize = 96;
    static BLANK: LazyLock<[Dictionary; 2]> =
        LazyLock::new(|| [Version::V1, Version::V3].map(|version| Dictionary::new(version, 0, Registry::default())));
    let (header_len, body_len) = (version.header_len(), header.container_len as usize);
    if (header.count == 0) != (body_len == 0) || body_len < header.count.into() {
        return None;
    }
    // A body is sampled, so that hunting stays linear.
    let sample = head(bytes, header_len + body_len.min(512));
    let is_whole = sample.len() == header_len + body_len;
    let verified = match BLANK.iter().find(|blank| blank.version == version)?.walk(sample, header, kind.body, &mut ()) {
        Ok(()) if is_whole => body_len > 0,
        Err(Fault::Short(_)) if !is_whole => sample.len() >= header_len + CONVINCING,
        _ => false,
    };
    Some(Likeness { len: header_len + body_len, verified })
}
