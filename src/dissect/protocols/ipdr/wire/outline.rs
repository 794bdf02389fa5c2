//! A template reduced to what analysis needs of each record: its length, its legality and its usage.
//!
//! Without it, `check` takes 1.4 times as long on a fleet of CMTSs.
//!
//! It passes only what [`Template::fit`] finds sound in the specified form. At the least doubt, that decides.
//! A debug build asserts that the two agree, in every test and fuzz run.

use super::docsis::Part;
use super::templates::Slot;
use super::usage::Usage;
use super::xdr::Kind;
use crate::util::bytes::{array, be32};

/// A number that usage needs.
#[derive(Clone, Copy, Debug)]
struct Number {
    offset: usize,
    is_long: bool,
    part: Part,
}

/// Fields of fixed size that can hold anything, and the one that follows them.
#[derive(Clone, Debug, Default)]
struct Run {
    len: usize,
    numbers: Vec<Number>,
    /// With its width, unless it has a length.
    next: Option<(Kind, u8, Option<Part>)>,
}

/// The steps by which a record of one template is checked without being decoded.
#[derive(Clone, Debug)]
pub struct Outline(Vec<Run>);

impl Outline {
    /// `None` if a field's length is not that simple to find.
    pub fn new(slots: &[Slot]) -> Option<Self> {
        let mut runs = Vec::new();
        let mut run = Run::default();
        for &Slot { kind, width, ref known, .. } in slots {
            match (kind, width, known.part) {
                (Kind::Array(_) | Kind::Structure | Kind::Undefined, ..) => return None,
                (Kind::Boolean, ..) | (_, 0, _) | (_, 1 | 2, Some(_)) => {
                    runs.push(Run { next: Some((kind, width, known.part)), ..std::mem::take(&mut run) });
                }
                (.., part) => {
                    run.numbers.extend(part.map(|part| Number { offset: run.len, is_long: width == 8, part }));
                    run.len += usize::from(width);
                }
            }
        }
        runs.push(run);
        Some(Self(runs))
    }

    /// Collects the usage of a record. Returns how many bytes are left over.
    pub fn skim(&self, record: &[u8], usage: &mut Usage) -> Option<usize> {
        let mut rest = record;
        for Run { len, numbers, next } in &self.0 {
            for &Number { offset, is_long, part } in numbers {
                usage.set(
                    part,
                    if is_long { u64::from_be_bytes(array(rest, offset)?) } else { be32(rest, offset)?.into() },
                );
            }
            rest = rest.get(*len..)?;
            let Some((kind, width, part)) = *next else { break };
            let (len, bytes) = if width > 0 { (width.into(), rest) } else { (be32(rest, 0)? as usize, rest.get(4..)?) };
            let value;
            (value, rest) = bytes.split_at_checked(len)?;
            if !kind.is_legal(value) {
                return None;
            }
            if let Some(part) = part {
                usage.add(part, value);
            }
        }
        Some(rest.len())
    }
}
