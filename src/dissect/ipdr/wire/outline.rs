//! A template reduced to what analysis needs of each record: its length, its legality and its usage.
//!
//! It passes only what [`Template::fit`] finds sound in the specified form. At the least doubt, that decides.

use super::docsis::{Part, Usage};
use super::templates::Slot;
use super::xdr::Kind;
use crate::bytes::starts_with_utf8;

#[derive(Clone, Copy, Debug)]
enum Step {
    Word(Part),
    Long(Part),
    Text(Option<Part>),
    /// Any other field that matters, with its width unless it has a length.
    Other(Kind, u8, Option<Part>),
}

#[derive(Clone, Debug)]
pub struct Outline {
    /// Each behind so many bytes that can hold anything.
    steps: Vec<(usize, Step)>,
    last_bytes: usize,
}

impl Outline {
    /// `None` if a field's length is not that simple to find.
    pub fn new(slots: &[Slot]) -> Option<Self> {
        let (mut steps, mut skipped) = (Vec::new(), 0);
        for &Slot { kind, width, ref known, .. } in slots {
            let step = match (kind, width, known.part) {
                (Kind::Array(_) | Kind::Structure | Kind::Undefined, ..) => return None,
                (Kind::Text, _, part) => Step::Text(part),
                (Kind::Boolean, ..) => Step::Other(kind, width, known.part),
                (_, 4, Some(part)) => Step::Word(part),
                (_, 8, Some(part)) => Step::Long(part),
                (_, 1.., None) => {
                    skipped += usize::from(width);
                    continue;
                }
                _ => Step::Other(kind, width, known.part),
            };
            steps.push((std::mem::take(&mut skipped), step));
        }
        Some(Self { steps, last_bytes: skipped })
    }

    /// Collects the usage of a record. Returns how many bytes are left over.
    #[inline(never)]
    pub fn skim(&self, record: &[u8], usage: &mut Usage) -> Option<usize> {
        let mut rest = record;
        for &(skipped, step) in &self.steps {
            rest = rest.get(skipped..)?;
            let (value, part);
            match step {
                Step::Word(part) => {
                    let word;
                    (word, rest) = rest.split_first_chunk()?;
                    usage.set(part, u32::from_be_bytes(*word).into());
                    continue;
                }
                Step::Long(part) => {
                    let long;
                    (long, rest) = rest.split_first_chunk()?;
                    usage.set(part, u64::from_be_bytes(*long));
                    continue;
                }
                Step::Text(own) => {
                    let (len, text) = with_length(rest)?;
                    ((value, rest), part) = (text.split_at_checked(len).filter(|_| starts_with_utf8(text, len))?, own);
                }
                Step::Other(kind, width, own) => {
                    let (len, bytes) = if width > 0 { (width.into(), rest) } else { with_length(rest)? };
                    ((value, rest), part) =
                        (bytes.split_at_checked(len).filter(|(value, _)| kind.is_legal(value))?, own);
                }
            }
            if let Some(part) = part {
                usage.add(part, value);
            }
        }
        rest.len().checked_sub(self.last_bytes)
    }
}

#[inline(always)]
fn with_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    bytes.split_first_chunk().map(|(len, rest)| (u32::from_be_bytes(*len) as usize, rest))
}
