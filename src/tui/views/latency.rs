//! ACK latency: percentiles, a heat map of exporters over time, and a histogram.

use std::net::IpAddr;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::style::{BLUE, BOLD, DIM, severity_style};
use super::table;
use crate::dissect::{DeviceNames, Severity};
use crate::tui::app::{App, Hotspot};
use crate::tui::heat::Slowest;
use crate::util::clock;
use crate::util::text::{count, cut, duration, escape};

const SHADES: [&str; 5] = ["·", "░", "▒", "▓", "█"];
/// The room for the names of the exporters, left of the map.
const LABELS: u16 = 18;

/// Neighbouring exporters, which share a row.
struct Band {
    first: IpAddr,
    exporters: usize,
    cells: Vec<Slowest>,
}

fn bands(app: &App) -> Vec<Band> {
    let figures = &app.selection.figures;
    let (rows, width) = app.heat_size;
    let exporters: Vec<_> = figures.exporters.iter().filter(|(_, exporter)| !exporter.steps.is_empty()).collect();
    let band = |group: &[(&IpAddr, &crate::tui::heat::ExporterFigures)]| {
        let mut steps = vec![None; figures.steps];
        for (_, exporter) in group {
            steps.iter_mut().zip(&exporter.steps).for_each(|(slowest, own)| *slowest = (*own).max(*slowest));
        }
        let cell = |column: usize| {
            let start = column * steps.len() / width;
            steps.get(start..((column + 1) * steps.len() / width).max(start + 1))?.iter().copied().max()?
        };
        Some(Band { first: *group.first()?.0, exporters: group.len(), cells: (0..width).map(cell).collect() })
    };
    exporters.chunks(exporters.len().div_ceil(rows.max(1)).max(1)).filter_map(band).collect()
}

/// The row and the column that were chosen, or else those of the slowest message.
fn cursor(app: &App, bands: &[Band]) -> (usize, usize) {
    let slowest = || {
        bands.iter().enumerate().find_map(|(row, band)| {
            Some((row, band.cells.iter().position(|cell| *cell == app.selection.figures.slowest)?))
        })
    };
    let (row, column) = app.heat_cursor.or_else(slowest).unwrap_or_default();
    (row.min(bands.len().saturating_sub(1)), column.min(app.heat_size.1.saturating_sub(1)))
}

pub fn message(app: &App) -> Option<u64> {
    let bands = bands(app);
    let (row, column) = cursor(app, &bands);
    bands.get(row)?.cells.get(column)?.map(|(_, id)| id)
}

pub fn move_by(app: &mut App, rows: isize, columns: isize) {
    let (row, column) = cursor(app, &bands(app));
    app.heat_cursor = Some((row.saturating_add_signed(rows), column.saturating_add_signed(columns)));
}

/// The latencies below which each shade but the last applies. They grow by one factor.
fn scale([.., p90, _, max]: [u64; 5]) -> [u64; 4] {
    // Even where all are that slow, a second does not pass for calm.
    let base = (2.0 * p90.max(1) as f64).min(1e9);
    let factor = (max as f64 / base).powf(0.25).max(3.0);
    [0, 1, 2, 3].map(|power| (base * factor.powi(power)) as u64)
}

fn shade(level: usize) -> Span<'static> {
    let style =
        [DIM, BLUE, severity_style(Severity::Warning)].get(level).copied().unwrap_or(severity_style(Severity::Error));
    Span::styled(SHADES.get(level).copied().unwrap_or_default(), style)
}

fn axis(app: &App) -> String {
    const EVERY: usize = 12;
    let figures = &app.selection.figures;
    let width = app.heat_size.1;
    let time = |column: usize| {
        figures
            .begin_ns
            .saturating_add_unsigned(figures.step_ns.saturating_mul((column * figures.steps / width) as u64))
    };
    let ticks: Vec<_> = (0..width.saturating_sub(8))
        .step_by(EVERY)
        .map(|column| format!("{:<EVERY$}", format!("└{}", clock::time_of_day(time(column)))))
        .collect();
    ticks.concat()
}

fn heat_map(frame: &mut Frame<'_>, area: Rect, app: &mut App, scale: [u64; 4]) {
    let [plot, below] = Layout::vertical([Constraint::Fill(1), Constraint::Length(3)]).areas(area);
    let [labels, map] = Layout::horizontal([Constraint::Length(LABELS), Constraint::Fill(1)]).areas(plot);
    app.heat_size = (map.height.into(), usize::from(map.width).max(1));
    app.hotspots.push((map, Hotspot::Heat));
    let bands = bands(app);
    let (row, column) = cursor(app, &bands);
    let devices = DeviceNames::new(&app.store.summary.ledger.accounts);
    let name_of =
        |address| devices.at(address).map_or_else(|| address.to_string(), |owner| escape(owner.name()).into_owned());
    for (index, ((band, label), place)) in bands.iter().zip(labels.rows()).zip(map.rows()).enumerate() {
        // Exporters are in the order of their addresses, so a row of several stands for a part of the network.
        let (name, more) = match band.exporters {
            ..=1 => (name_of(band.first), String::new()),
            exporters => (band.first.to_string(), format!(" +{}", exporters - 1)),
        };
        let name = cut(&name, usize::from(LABELS).saturating_sub(2 + more.len()));
        frame.render_widget(
            Line::styled(
                format!("{}{name}{more}", if index == row { '>' } else { ' ' }),
                if index == row { BOLD } else { Style::new() },
            ),
            label,
        );
        let cell = |(x, cell): (usize, &Slowest)| {
            let span = cell.map_or(" ".into(), |(latency, _)| shade(scale.partition_point(|below| *below <= latency)));
            if (index, x) == (row, column) { span.patch_style(Style::new().reversed()) } else { span }
        };
        frame.render_widget(band.cells.iter().enumerate().map(cell).collect::<Line<'_>>(), place);
    }
    let entry = bands
        .get(row)
        .and_then(|band| *band.cells.get(column)?)
        .and_then(|(latency, id)| Some((latency, app.store.entry(id)?)));
    let pointed = entry.map_or("no ACK here".to_owned(), |(latency, entry)| {
        let at = entry.message.at();
        let exporter = name_of(entry.connection.addresses.0.ip());
        format!(
            "{}, {exporter}: {} in frame {}; Enter shows it",
            clock::time_of_day(at.time_ns),
            duration(latency),
            at.frame
        )
    });
    let legend = scale
        .iter()
        .enumerate()
        .flat_map(|(level, below)| [" ".into(), shade(level), format!(" <{} ", duration(*below)).into()])
        .chain([" ".into(), shade(4), " more".into()]);
    let lines = [
        Line::styled(format!("{:1$}{2}", "", usize::from(LABELS), axis(app).trim_end()), DIM),
        format!("{:1$}▲", "", usize::from(LABELS) + column).into(),
        legend.collect(),
        format!(" {pointed}").into(),
    ];
    let rest = Rect { y: plot.y + bands.len().min(plot.height.into()) as u16, height: 4, ..below }.intersection(area);
    let [axis, pointer, legend, pointed] = lines;
    let lines = if rest.height < 4 { vec![axis, legend, pointed] } else { vec![pointer, axis, legend, pointed] };
    lines.into_iter().zip(rest.rows()).for_each(|(line, row)| table::put(frame, row, line, 0));
}

fn histogram(buckets: &[u64], area: Rect) -> Vec<Line<'static>> {
    let first = buckets.iter().position(|count| *count > 0).unwrap_or(0);
    let used = buckets.get(first..=buckets.iter().rposition(|count| *count > 0).unwrap_or(0)).unwrap_or_default();
    let per_line = used.len().div_ceil(usize::from(area.height.max(1))).max(1);
    let counts: Vec<u64> = used.chunks(per_line).map(|group| group.iter().sum()).collect();
    let most = counts.iter().copied().max().unwrap_or(1).max(1);
    let room = u64::from(area.width.saturating_sub(22));
    let line = |(index, count): (usize, &u64)| {
        let below = duration(1000 << (first + (index + 1) * per_line - 1).min(50));
        Line::from(vec![
            format!(" < {below:>7} {count:>9} ").into(),
            Span::styled("█".repeat((count * room).div_ceil(most) as usize), BLUE),
        ])
    };
    counts.iter().enumerate().map(line).collect()
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let all = &app.selection.figures;
    let Some(figures) = all.overall.percentiles().map(crate::util::histogram::Percentiles::ascending) else {
        return table::notice(frame, area, &table::why_empty(app, "acknowledged messages"));
    };
    // The histogram gets what the map leaves, if that is enough.
    let spare = usize::from(area.height).saturating_sub(all.exporters.len() + 6);
    let spread = if spare >= 5 {
        spare as u16
    } else if area.height >= 40 {
        10
    } else {
        0
    };
    let [top, over_time, spread] =
        Layout::vertical([Constraint::Length(1), Constraint::Fill(1), Constraint::Length(spread)]).areas(area);
    let named = ["min", "median", "p90", "p99", "max"]
        .into_iter()
        .zip(figures)
        .flat_map(|(name, value)| [format!("  {name} ").into(), Span::styled(duration(value), BOLD)]);
    table::put(frame, top, named.collect(), 0);
    let spread = table::titled(frame, spread, &format!("Histogram of {}", count(all.overall.count(), "ACK")), false);
    frame.render_widget(Paragraph::new(histogram(&all.overall.counts_by_doubling(), spread)), spread);
    let over_time =
        table::titled(frame, over_time, "The slowest ACK by exporter and time; arrows or a click choose", false);
    heat_map(frame, over_time, app, scale(figures));
}
