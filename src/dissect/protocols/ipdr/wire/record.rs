//! Walks a record by its template (section 4.5.1).

use std::fmt;
use std::ops::Range;

use super::templates::{Slot, Template};
use super::usage::Usage;
use super::xdr::Kind;
use crate::util::bytes::be32;
use crate::util::text::count;

/// How an exporter writes an IPv6 address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// As specified: a length, then that many bytes.
    WithLength,
    Bare,
    /// A length of 0, then 16 bytes.
    AfterZero,
}

/// How a record fails to fit its template.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fit {
    pub form: Form,
    pub misfit: Option<Misfit>,
    /// Where the first field begins whose value is illegal.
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
    pub fn walk<'a>(
        &'a self,
        record: &'a [u8],
        form: Form,
        mut visit: impl FnMut(&'a Slot, Range<usize>, &'a [u8]),
    ) -> Result<usize, Misfit> {
        let mut rest = record;
        for slot in &self.slots {
            let split = if slot.width > 0 {
                rest.split_at_checked(slot.width.into())
            } else {
                let (prefix, len) = match (slot.kind, form) {
                    (Kind::Ipv6, Form::Bare) => (0, Some(16)),
                    (Kind::Ipv6, Form::AfterZero) => (4, (be32(rest, 0) == Some(0)).then_some(16)),
                    (Kind::Array(width), _) => (4, array_len(rest, width)),
                    (Kind::Structure | Kind::Undefined, _) => return Err(Misfit::Unreadable(slot.id)),
                    _ => (4, be32(rest, 0).map(|len| len as usize)),
                };
                len.and_then(|len| rest.get(prefix..)?.split_at_checked(len))
            };
            let Some((value, after)) = split else { return Err(Misfit::Short(slot.id)) };
            visit(slot, record.len() - rest.len()..record.len() - after.len(), value);
            rest = after;
        }
        Ok(rest.len())
    }

    /// Also returns whether the fit leaves no doubt about the form.
    fn try_form(&self, record: &[u8], form: Form) -> (Fit, bool) {
        let mut illegal = None;
        let left = self.walk(record, form, |slot, range, value| {
            if !slot.kind.is_legal(value) {
                illegal.get_or_insert(range.start);
            }
        });
        let misfit = left.map_or_else(Some, |left| (left > self.filler).then_some(Misfit::LeftOver(left)));
        (Fit { form, misfit, illegal }, illegal.is_none() && left.is_ok_and(|left| left == 0 || left == self.filler))
    }

    /// How the record fits, and its usage.
    pub fn measure(&self, record: &[u8], usage: &mut Usage) -> Fit {
        match self.outline.as_ref().and_then(|outline| outline.skim(record, usage)) {
            Some(left) if left == 0 || left == self.filler => {
                let fit = Fit { form: Form::WithLength, misfit: None, illegal: None };
                let mut again = Usage::default();
                debug_assert_eq!((fit, &*usage), (self.measure_fully(record, &mut again), &again));
                fit
            }
            _ => self.measure_fully(record, usage),
        }
    }

    fn measure_fully(&self, record: &[u8], usage: &mut Usage) -> Fit {
        let fit = self.fit(record);
        *usage = Usage::default();
        _ = self.walk(record, fit.form, |slot, _, bytes| {
            slot.known.part.into_iter().for_each(|part| usage.add(part, bytes));
        });
        fit
    }

    /// Finds the form of IPv6 addresses that uses up the record.
    pub fn fit(&self, record: &[u8]) -> Fit {
        let (usual, is_certain) = self.try_form(record, Form::WithLength);
        if is_certain || !self.has_ipv6 {
            return usual;
        }
        let others = [Form::Bare, Form::AfterZero].map(|form| self.try_form(record, form));
        let rank = |(fit, is_certain): &(Fit, bool)| (!is_certain, fit.misfit.is_some());
        [(usual, false)].into_iter().chain(others).min_by_key(rank).map_or(usual, |(fit, _)| fit)
    }

    /// The last field that is `wanted`, by its slot and where it begins.
    pub fn find<'a>(
        &'a self,
        record: &'a [u8],
        form: Form,
        wanted: impl Fn(&Slot, usize) -> bool,
    ) -> Option<(&'a Slot, &'a [u8])> {
        let mut found = None;
        _ = self.walk(record, form, |slot, range, bytes| {
            found = wanted(slot, range.start).then_some((slot, bytes)).or(found);
        });
        found
    }
}
