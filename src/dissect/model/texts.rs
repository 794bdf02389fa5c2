//! The memory of values that are done with, which spares the next ones an allocation each.

use crate::dissect::Value;

/// So many are kept, each of at most so many bytes.
const KEPT: usize = 1024;
const KEPT_BYTES: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Texts(Vec<String>);

impl Texts {
    #[inline(always)]
    pub fn empty(&mut self) -> String {
        self.0.pop().unwrap_or_default()
    }

    #[inline(always)]
    pub fn copy(&mut self, text: &str) -> String {
        let mut copy = self.empty();
        copy.push_str(text);
        copy
    }

    /// What [`Value::text`] gives.
    #[inline]
    pub fn text(&mut self, bytes: &[u8]) -> Value {
        str::from_utf8(bytes).map_or_else(|_| Value::text(bytes), |text| Value::Text(self.copy(text)))
    }

    /// Takes the value's text, if it has any.
    #[inline(always)]
    pub fn recycle(&mut self, value: &mut Value) {
        if let Value::Text(text) | Value::Time(text) = value
            && text.capacity() <= KEPT_BYTES
            && self.0.len() < KEPT
        {
            text.clear();
            self.0.push(std::mem::take(text));
        }
    }
}
