//! The memory of values that are done with, which spares the next ones an allocation each.

use crate::dissect::Value;
use crate::spelling::Spelling;

/// So many are kept, each of at most so many bytes.
const KEPT: usize = 1024;
const KEPT_BYTES: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Texts {
    spare: Vec<String>,
    /// The latest times as text, by what they were made from. Most come several times in a row.
    times: [(u128, String); 8],
}

impl Texts {
    pub fn empty(&mut self) -> String {
        self.spare.pop().unwrap_or_default()
    }
    pub fn copy(&mut self, text: &str) -> String {
        let mut copy = self.empty();
        copy.push_str(text);
        copy
    }

    /// What [`Value::text`] gives.
    pub fn text(&mut self, bytes: &[u8]) -> Value {
        str::from_utf8(bytes).map_or_else(|_| Value::text(bytes), |text| Value::Text(self.copy(text)))
    }

    /// The time that `spell` gives for a `source`. One that is no count of nanoseconds must begin with the bits 01.
    pub fn time(&mut self, source: u128, spell: impl FnOnce() -> Option<Spelling>) -> Option<Value> {
        let place = ((source as u64 ^ (source >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61) as usize;
        let (known, text) = self.times.get_mut(place)?;
        if *known != source || text.is_empty() {
            spell()?.text().clone_into(text);
            *known = source;
        }
        let mut copy = self.spare.pop().unwrap_or_default();
        copy.push_str(text);
        Some(Value::Time(copy))
    }

    pub fn utc(&mut self, nanoseconds: i128) -> Option<Value> {
        self.time(nanoseconds as u128, || Spelling::utc(nanoseconds))
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Value {
        let mut copy = self.empty().into_bytes();
        copy.extend_from_slice(bytes);
        Value::Bytes(copy)
    }

    /// Takes the value's memory, if it has any.
    pub fn recycle(&mut self, value: &mut Value) {
        let mut text = match value {
            Value::Text(text) | Value::Time(text) => std::mem::take(text),
            Value::Bytes(bytes) => {
                bytes.clear();
                String::from_utf8(std::mem::take(bytes)).unwrap_or_default()
            }
            _ => return,
        };
        if text.capacity() <= KEPT_BYTES && self.spare.len() < KEPT {
            text.clear();
            self.spare.push(text);
        }
    }
}
