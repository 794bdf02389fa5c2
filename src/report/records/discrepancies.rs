//! The result of `reconcile`.

use std::io::{self, Write};

use serde_json::json;

use super::sheet::Sheet;
use crate::analysis::{Discrepancy, Reconciliation};
use crate::report::Output;
use crate::report::cell::Cell;
use crate::schema::{Text, serialize_line};
use crate::util::clock;
use crate::util::text::{count, cut, escape};

/// The discrepancies of one kind that the text lists.
const LISTED: u64 = 20;

/// The formats of `reconcile`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DiscrepancyFormat {
    /// The summary, and the first discrepancies of each kind
    Text,
    /// All discrepancies, for a spreadsheet
    Csv,
    /// All discrepancies, as one JSON object per line
    Ndjson,
}

fn amounts<'a>(usage: impl Iterator<Item = (&'a String, &'a i128)>) -> String {
    usage.map(|(name, amount)| format!("{amount} {}", escape(name))).collect::<Vec<_>>().join(", ")
}

/// The totals in records and usage, and then what is no discrepancy.
pub(crate) fn summary_lines(result: &Reconciliation) -> Vec<String> {
    let counts = &result.counts;
    let mut lines = vec![format!(
        "the files hold {} of {} once and unchanged, in {}",
        counts.agreeing,
        count(result.records, "record"),
        count(result.rows, "row")
    )];
    for (outcome, total) in &result.totals {
        let usage = if total.usage.is_empty() { String::new() } else { format!("; {}", amounts(total.usage.iter())) };
        lines.push(format!("{}: {} {}{usage}", outcome.name(), count(total.records, "record"), outcome.meaning()));
    }
    let others = [
        (counts.undelivered, "record", "not in the files, and not seen to be acknowledged either"),
        (counts.outside, "row", "from before or after the capture, or from other exporters"),
        (counts.undated, "row", "not on the wire, with no time to tell whether that is right"),
    ];
    let others = others.into_iter().filter(|(number, ..)| *number > 0);
    lines.extend(others.map(|(number, noun, what)| format!("not counted: {} {what}", count(number, noun))));
    lines.extend(result.remarks.iter().map(|remark| format!("note: {}", escape(remark))));
    lines.extend(result.summary.caveats().iter().map(|caveat| format!("caveat: {caveat}")));
    lines
}

fn differences(discrepancy: &Discrepancy) -> String {
    let parts = discrepancy.differences.iter().map(|difference| match &difference.wire {
        Some(wire) => format!("{} is {}, and was {wire} on the wire", difference.field, difference.stored),
        None => format!("{}={}", difference.field, difference.stored),
    });
    parts.collect::<Vec<_>>().join("; ")
}

fn write_text(result: &Reconciliation, output: &mut Output) -> io::Result<()> {
    summary_lines(result).iter().try_for_each(|line| writeln!(output, "{line}"))?;
    let mut discrepancies = result.discrepancies()?;
    for (outcome, total) in &result.totals {
        writeln!(output, "\n{}", outcome.name())?;
        for (discrepancy, number) in discrepancies.by_ref().take(total.records as usize).zip(0..) {
            let discrepancy = discrepancy?;
            if number >= LISTED {
                continue;
            }
            let record = discrepancy.record.as_ref().map(|record| {
                format!("frame {}, {} of {}", record.frame, clock::time_of_day(record.time_ns), record.exporter)
            });
            let usage = amounts(discrepancy.usage.iter().map(|(name, amount)| (name, amount)));
            let what = if discrepancy.differences.is_empty() { usage } else { cut(&differences(&discrepancy), 300) };
            let parts = [record.unwrap_or_default(), discrepancy.places.join(", "), what];
            writeln!(
                output,
                "  {}",
                escape(&parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("; "))
            )?;
        }
        if total.records > LISTED {
            writeln!(output, "  and {} more, which `--format csv` lists", total.records - LISTED)?;
        }
    }
    Ok(())
}

fn write_csv(result: &Reconciliation, output: &mut Output) -> io::Result<()> {
    let mut sheet = Sheet::new(true, super::Arrangement::default());
    let columns = sheet.columns(["result", "time", "exporter", "frame", "id", "copies", "places", "differences"]);
    let text = |text: String| Cell::from(Text::public(text));
    for discrepancy in result.discrepancies()? {
        let discrepancy = discrepancy?;
        let record = discrepancy.record.as_ref();
        let cells = [
            discrepancy.outcome.name().into(),
            record.map(|record| text(clock::rfc3339(record.time_ns))).into(),
            record.map(|record| text(record.exporter.clone())).into(),
            record.map(|record| record.frame).into(),
            record.map(|record| text(record.id.clone())).into(),
            discrepancy.copies.into(),
            text(discrepancy.places.join(" ")),
            text(differences(&discrepancy)),
        ];
        let of_usage = sheet.columns(discrepancy.usage.iter().map(|(name, _)| format!("usage.{name}")));
        let amounts = discrepancy.usage.iter().map(|(_, amount)| Cell::Digits(amount.to_string()));
        let mut row = sheet.new_row();
        for (column, cell) in columns.iter().zip(cells).chain(of_usage.iter().zip(amounts)) {
            row.set(*column, cell);
        }
        sheet.add_row(&row)?;
    }
    sheet.finish(output).map(drop)
}

fn write_lines(result: &Reconciliation, output: &mut Output) -> io::Result<()> {
    for discrepancy in result.discrepancies()? {
        let Discrepancy { outcome, record, copies, places, differences, usage } = discrepancy?;
        let amount =
            |amount: i128| serde_json::Number::from_i128(amount).map_or_else(|| json!(amount as f64), Into::into);
        let usage: serde_json::Map<_, _> = usage.into_iter().map(|(name, value)| (name, amount(value))).collect();
        let record = record.as_ref();
        let line = json!({
            "result": outcome.name(),
            "time": record.map(|record| clock::rfc3339(record.time_ns)),
            "exporter": record.map(|record| &record.exporter),
            "frame": record.map(|record| record.frame),
            "id": record.map(|record| &record.id),
            "copies": copies,
            "places": places,
            "differences": differences,
            "usage": usage,
        });
        serialize_line(output, &line)?;
    }
    Ok(())
}

pub(crate) fn write_discrepancies(
    result: &Reconciliation,
    format: DiscrepancyFormat,
    mut output: Output,
) -> io::Result<()> {
    match format {
        DiscrepancyFormat::Text => write_text(result, &mut output),
        DiscrepancyFormat::Csv => write_csv(result, &mut output),
        DiscrepancyFormat::Ndjson => write_lines(result, &mut output),
    }?;
    output.flush()
}
