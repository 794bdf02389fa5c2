//! A group as a line of JSON, or as a row.

use std::io;

use super::Totals;
use super::group::{Amount, Group};
use super::key::{Key, Part, Property};
use crate::dissect::Aggregation;
use crate::report::pen::Pen;
use crate::report::records::sheet::Sheet;
use crate::report::schema::encode::{number, string};
use crate::util::clock;

impl Totals {
    fn show(&self, key: &Key, part: &Part) -> Option<(String, bool)> {
        let (text, is_bare) = match part {
            Part::Absent => return None,
            Part::Flag(flag) => (flag.to_string(), true),
            Part::Number(number) => (number.to_string(), true),
            Part::Hour(time_ns) => (clock::rfc3339(*time_ns), false),
            Part::Address(address) => (address.to_string(), false),
            Part::Text(text) => (text.clone(), false),
        };
        let kind = match (&key.1, part) {
            (_, Part::Address(_)) => "host",
            (Property::Exporter, _) => "account",
            (Property::Name, _) => "name",
            (Property::Field(_), _) => "value",
            _ => return Some((text, is_bare)),
        };
        Some((self.converter.secret(kind, text).into_owned(), is_bare && !self.converter.recipe().redact))
    }

    /// Each measure's total, of all records or of the lost ones.
    fn usage<'a>(&'a self, group: &'a Group, is_lost: bool) -> impl Iterator<Item = Option<(String, bool)>> {
        self.measures.iter().enumerate().map(move |(index, measure)| {
            let [all, lost] = [&group.usage, &group.lost_usage].map(|usage| usage.0.get(index).copied().flatten());
            let nothing = all
                .filter(|_| matches!(measure.aggregation, Aggregation::Sum | Aggregation::Growth))
                .map(|_| Amount::exact(0));
            let digits = if is_lost { lost.or(nothing) } else { all }?.digits();
            Some((self.converter.secret("value", digits).into_owned(), !self.converter.recipe().redact))
        })
    }

    pub(super) fn json(&self, parts: &[Part], group: &Group) -> Vec<u8> {
        let object =
            |pen: &mut Pen<'_>, name: &str, members: &mut dyn Iterator<Item = (&str, Option<(String, bool)>)>| {
                pen.put(name);
                for (index, (key, value)) in members.enumerate() {
                    string(pen, if index == 0 { "" } else { "," }, key);
                    pen.put(":");
                    match value {
                        None => pen.put("null"),
                        Some((bare, true)) => pen.put(bare),
                        Some((text, false)) => string(pen, "", &text),
                    }
                }
                pen.put("}");
            };
        let mut line = Vec::new();
        Pen::on(&mut line, |pen| {
            object(
                pen,
                "{\"by\":{",
                &mut self.keys.iter().zip(parts).map(|(key, part)| (key.0.as_str(), self.show(key, part))),
            );
            number(pen, ",\"records\":", group.records);
            number(pen, ",\"lost\":", group.lost);
            number(pen, ",\"unknown\":", group.unknown);
            for (name, is_lost) in [(",\"usage\":{", false), (",\"lost_usage\":{", true)] {
                let totals = self.measures.iter().map(|measure| measure.title.as_str()).zip(self.usage(group, is_lost));
                object(pen, name, &mut totals.filter(|(_, total)| total.is_some()));
            }
            pen.put("}\n");
        });
        line
    }

    /// `columns` are those of the keys, the counts, the usage and the lost usage.
    pub(super) fn row(&self, parts: &[Part], group: &Group, columns: &[usize], sheet: &mut Sheet) -> io::Result<()> {
        let keys = self.keys.iter().zip(parts).map(|(key, part)| self.show(key, part));
        let counts = [group.records, group.lost, group.unknown].map(|count| Some((count.to_string(), true)));
        let cells = keys.chain(counts).chain(self.usage(group, false)).chain(self.usage(group, true));
        sheet.add_row(|row| {
            for (column, cell) in columns.iter().zip(cells) {
                match cell {
                    Some((digits, true)) => row.number(*column, &digits),
                    Some((text, false)) => row.text(*column, &text),
                    None => row.number(*column, ""),
                }
            }
        })
    }
}
