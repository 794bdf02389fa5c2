//! Walks a record by its template (section 4.5.1).

use std::fmt;
use std::ops::Range;

use super::templates::{Slot, Template};
use super::xdr::Kind;
use crate::bytes::be32;
use crate::text::count;

/// How an exporter writes an IPv6 address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// As specified: a length, then that many bytes.
    WithLength,
    Bare,
    /// A length of 0, then 16 bytes.
    AfterZero,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misfit {
    /// Inside the field with this ID.
    Short(u32),
    LeftOver(usize),
    /// The type of this field does not tell its length.
    Unreadable(u32),
}

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Short(id) => write!(f, "the record ends inside field {id}"),
            Self::LeftOver(len) => {
                write!(f, "the record goes on for {} after its last field", count(*len as u64, "byte"))
            }
            Self::Unreadable(id) => write!(f, "the type of field {id} cannot be read"),
        }
    }
}

/// How a record fits its template.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    pub form: Form,
    pub misfit: Option<Misfit>,
    /// The first field whose value is illegal, by its place among the slots.
    pub illegal: Option<usize>,
}

fn array_len(rest: &[u8], width: u8) -> Option<usize> {
    let elements = be32(rest, 0)? as usize;
    if width > 0 {
        return elements.checked_mul(width.into());
    }
    (0..elements)
        .try_fold(4usize, |end, _| end.checked_add(4)?.checked_add(be32(rest, end)? as usize))
        .map(|end| end - 4)
}

impl Template {
    /// Visits each field with its place, and its value's bytes. Returns how many bytes are left over.
    #[inline]
    pub fn walk<'a>(
        &'a self,
        record: &'a [u8],
        form: Form,
        mut visit: impl FnMut(&'a Slot, Range<usize>, &'a [u8]),
    ) -> Result<usize, Misfit> {
        let mut rest = record;
        for slot in &self.slots {
            let (prefix, len) = match (slot.width, slot.kind, form) {
                (1.., ..) => (0, Some(slot.width.into())),
                (_, Kind::Ipv6, Form::Bare) => (0, Some(16)),
                (_, Kind::Ipv6, Form::AfterZero) => (4, (be32(rest, 0) == Some(0)).then_some(16)),
                (_, Kind::Array(width), _) => (4, array_len(rest, width)),
                (_, Kind::Structure | Kind::Undefined, _) => return Err(Misfit::Unreadable(slot.id)),
                _ => (4, be32(rest, 0).map(|len| len as usize)),
            };
            let split = len.and_then(|len| rest.get(prefix..)?.split_at_checked(len));
            let (value, after) = split.ok_or(Misfit::Short(slot.id))?;
            visit(slot, record.len() - rest.len()..record.len() - after.len(), value);
            rest = after;
        }
        Ok(rest.len())
    }

    /// Also returns whether the fit leaves no doubt about the form.
    #[inline]
    fn try_form<'a>(&'a self, record: &'a [u8], form: Form, mut visit: impl FnMut(&'a Slot, &'a [u8])) -> (Fit, bool) {
        let (mut illegal, mut index) = (None, 0);
        let left = self.walk(record, form, |slot, _, value| {
            illegal = illegal.or((!slot.kind.is_legal(value)).then_some(index));
            index += 1;
            visit(slot, value);
        });
        let misfit = left.map_or_else(Some, |left| (left > self.filler).then_some(Misfit::LeftOver(left)));
        (Fit { form, misfit, illegal }, illegal.is_none() && left.is_ok_and(|left| left == 0 || left == self.filler))
    }

    /// Finds the form of IPv6 addresses that uses up the record. `visit` sees the values, and last in that form.
    #[inline]
    pub fn fit<'a>(&'a self, record: &'a [u8], mut visit: impl FnMut(&'a Slot, &'a [u8])) -> Fit {
        let (usual, is_certain) = self.try_form(record, Form::WithLength, &mut visit);
        if is_certain || !self.has_ipv6 {
            return usual;
        }
        let others = [Form::Bare, Form::AfterZero].map(|form| self.try_form(record, form, |_, _| {}));
        let rank = |(fit, is_certain): &(Fit, bool)| (!is_certain, fit.misfit.is_some());
        let best = [(usual, false)].into_iter().chain(others).min_by_key(rank).map_or(usual, |(fit, _)| fit);
        self.try_form(record, best.form, visit).0
    }
}
