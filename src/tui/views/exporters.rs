//! A table of exporters, the troubled ones first.

use std::net::IpAddr;

use foldhash::HashMap;
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::Span;

use super::style::{DIM, severity_style};
use super::table::{self, Cells, Column};
use crate::dissect::{DeviceNames, Owner, Peer, Severity};
use crate::tui::app::App;
use crate::tui::heat::ExporterFigures;
use crate::tui::sorting::{Key, sort};
use crate::tui::view::View;
use crate::util::text::{cut, duration, escape};

pub const COLUMNS: [Column<'static>; 7] =
    [("Exporter", 0), ("Records", -1), ("Lost", -1), ("Errors", -1), ("Warnings", -1), ("p99", -7), ("Host", 0)];

/// One row of the table of exporters.
pub struct Exporter<'a> {
    pub address: IpAddr,
    pub figures: &'a ExporterFigures,
    /// What the ledger calls it, if that is not its address.
    device: Option<&'a str>,
    /// The name that it has announced.
    name: &'a str,
    /// Lost records, errors and warnings.
    troubles: [u64; 3],
}

fn troubles(app: &App) -> HashMap<IpAddr, [u64; 3]> {
    let store = &app.store;
    let selection = &app.selection;
    let mut all = HashMap::<IpAddr, [u64; 3]>::default();
    let mut add = |address, more: [u64; 3]| {
        all.entry(address)
            .or_default()
            .iter_mut()
            .zip(more)
            .for_each(|(total, more)| *total = total.saturating_add(more));
    };
    if selection.filter.is_empty() {
        for account in store.summary.ledger.accounts.iter().take_while(|account| account.has_loss()) {
            add(account.identity.address, [account.totals.lost_or_missing(), 0, 0]);
        }
        for link in store.links.iter().filter(|link| link.errors + link.warnings > 0) {
            add(link.connection.addresses[Peer::Exporter].ip(), [0, link.errors, link.warnings]);
        }
    } else {
        selection.figures.exporters.iter().for_each(|(address, figures)| add(*address, [figures.lost, 0, 0]));
        for violation in store
            .groups
            .iter()
            .flat_map(|group| &group.first)
            .filter(|violation| store.anchor(violation).is_some_and(|id| selection.contains(id)))
        {
            let is_error = violation.rule.severity == Severity::Error;
            if let Some(link) = store.link(violation.connection) {
                add(link.connection.addresses[Peer::Exporter].ip(), [0, is_error.into(), (!is_error).into()]);
            }
        }
    }
    all
}

pub fn rows(app: &App) -> Vec<Exporter<'_>> {
    let troubles = troubles(app);
    let names = &app.store.summary.ledger.names;
    let devices = DeviceNames::new(&app.store.summary.ledger.accounts);
    let mut rows: Vec<_> = (app.selection.figures.exporters.iter())
        .map(|(address, figures)| Exporter {
            address: *address,
            figures,
            device: devices.at(*address).map(Owner::name),
            name: names.get(address).map_or("", AsRef::as_ref),
            troubles: troubles.get(address).copied().unwrap_or_default(),
        })
        .collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.troubles));
    sort(&mut rows, View::Exporters.order(app), |row, column| {
        Some(match column {
            0 => row.device.map_or(Key::Address(row.address), Key::text),
            1 => Key::number(row.figures.records),
            2..=4 => Key::number(*row.troubles.get(column - 2)?),
            5 => Key::number(row.figures.latency.p99()?),
            _ => Key::text(row.name),
        })
    });
    rows
}

pub fn selected(app: &App) -> Option<Exporter<'_>> {
    rows(app).into_iter().take(View::Exporters.line(app) + 1).next_back()
}

fn cells(row: &Exporter<'_>) -> Cells {
    let severities = [Severity::Error, Severity::Error, Severity::Warning];
    let troubles =
        row.troubles.into_iter().zip(severities).map(|(n, severity)| {
            Span::styled(n.to_string(), if n == 0 { DIM } else { severity_style(severity).bold() })
        });
    let name = cut(&escape(row.name), 40);
    let (exporter, host) = match row.device {
        Some(device) => (escape(device).into_owned(), format!("{name} {}", row.address)),
        None => (row.address.to_string(), name),
    };
    let p99 = row.figures.latency.p99().map_or("-".to_owned(), duration);
    let first = [exporter, row.figures.records.to_string()].map(Span::raw);
    let last = [p99, host.trim_start().to_owned()].map(Span::raw);
    first.into_iter().chain(troubles).chain(last).collect()
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let len = app.selection.figures.exporters.len();
    if len == 0 {
        return table::notice(frame, area, &table::why_empty(app, "exporters"));
    }
    let place = (View::Exporters.line(app).min(len - 1), len);
    table::table(frame, area, app, &COLUMNS, place, |app, range| {
        rows(app).get(range).unwrap_or_default().iter().map(cells).collect()
    });
}
