//! Which rows and columns of `records` are written, and in which order.

use std::io::{self, BufRead};

use serde::{Deserialize, Serialize};

use crate::filter::{field_name, is_spelt};
use crate::limits;
use crate::util::external_sort::ExternalSort;
use crate::util::text::suggest;

/// What the user has asked for. The default leaves everything as it comes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Arrangement {
    pub sort: Option<Sort>,
    pub top: Option<usize>,
    pub columns: Vec<String>,
    /// The width of the terminal, to which a table is fitted.
    pub width: Option<usize>,
}

/// A column to sort by.
#[derive(Clone, Debug)]
pub(crate) struct Sort {
    pub column: String,
    /// By default the largest number comes first, and text goes from A to Z.
    pub is_descending: Option<bool>,
}

impl Sort {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (column, is_descending) = match text.rsplit_once(':') {
            Some((column, "asc")) => (column, Some(false)),
            Some((column, "desc")) => (column, Some(true)),
            _ => (text, None),
        };
        if column.is_empty() {
            Err("name a column".to_owned())
        } else {
            Ok(Self { column: column.to_owned(), is_descending })
        }
    }

    fn rank(&self, cell: &str) -> Rank {
        let is_plain_number = !cell.starts_with(char::is_alphabetic);
        match cell.parse::<f64>().ok().filter(|_| is_plain_number) {
            _ if cell.is_empty() => Rank::Absent,
            Some(number) => {
                let sign = if self.is_descending == Some(false) { 1 } else { -1 };
                let whole = cell.parse().unwrap_or(number as i128);
                Rank::Number(whole.saturating_mul(sign), (number.fract() * 1e18) as i128 * sign)
            }
            // The last byte makes a longer text come before its own beginning.
            None if self.is_descending == Some(true) => {
                Rank::Text(cell.bytes().map(|byte| !byte).chain([u8::MAX]).collect())
            }
            None => Rank::Text(cell.into()),
        }
    }
}

/// Ascends in the order in which the rows are to come.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Rank {
    /// The whole part and the fraction.
    Number(i128, i128),
    Text(Vec<u8>),
    Absent,
}

/// Whether the user's word names the column with this title, as in a filter or without `field.`.
pub(super) fn names_column(word: &str, title: &str) -> bool {
    let bare = |name| str::trim_start_matches(name, "field.");
    is_spelt(bare(title), &field_name(bare(word.trim())))
}

pub(super) fn find_column<'a>(word: &str, titles: impl Iterator<Item = &'a str> + Clone) -> io::Result<usize> {
    let exact = titles.clone().position(|title| title == word);
    let found = exact.or_else(|| titles.clone().position(|title| names_column(word, title)));
    found.ok_or_else(|| io::Error::other(format!("there is no column `{word}`{}", suggest(word, titles))))
}

impl Arrangement {
    pub(super) fn orders_rows(&self) -> bool {
        self.sort.is_some() || self.top.is_some()
    }

    /// Visits the wanted lines in their order. `cell` gives a line's text in the column to sort by.
    pub(super) fn visit(
        &self,
        lines: impl BufRead,
        cell: impl Fn(&str) -> String,
        mut visit: impl FnMut(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        let top = self.top.unwrap_or(usize::MAX);
        let Some(sort) = &self.sort else { return lines.lines().take(top).try_for_each(|line| visit(&line?)) };
        let mut sorter = ExternalSort::new(limits::GROUPS);
        for (number, line) in (0u64..).zip(lines.lines()) {
            let line = line?;
            sorter.push((sort.rank(&cell(&line)), number), line)?;
        }
        sorter.finish()?.iter()?.take(top).try_for_each(|item| visit(&item?.1))
    }
}
