//! The selected message's exporter as a sequence diagram, over all its connections, with a lane for each collector.

use std::net::SocketAddr;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::Span;

use super::style::{DIM, happening_style, mark, moment_text, peer_style, severity_style, time_text, time_title};
use super::table::{self, Cells, Column};
use crate::dissect::{Ack, Connection, Peer};
use crate::report::ack_text;
use crate::tui::app::App;
use crate::tui::happenings::Happening;
use crate::tui::timeline::{self, Moment};
use crate::util::text::duration;

/// Further collectors share the last lane.
const LANES: usize = 3;

enum Row<'a> {
    Moment(Moment<'a>),
    Happening(&'a Happening),
}

/// The lifelines: the exporter's in the first column, and those of the collectors to its right.
struct Lanes {
    collectors: Vec<SocketAddr>,
    width: usize,
}

/// A collector that dials has a new port each time, so only its address names it.
fn collector_of(connection: &Connection) -> SocketAddr {
    let address = connection.addresses[Peer::Collector];
    if connection.dialler == Peer::Collector { SocketAddr::new(address.ip(), 0) } else { address }
}

impl Lanes {
    /// The first lane is the widest, since labels must fit into it.
    fn column(&self, lane: usize) -> usize {
        let later = self.collectors.len().saturating_sub(lane + 1);
        self.width - 1 - later * (self.width / 4).min(16)
    }

    fn arrow(&self, connection: &Connection, label: &str, sender: Option<Peer>, shaft: char) -> String {
        let lane =
            self.collectors.iter().position(|collector| *collector == collector_of(connection)).unwrap_or(LANES - 1);
        let room = (self.column(lane) + 1).saturating_sub(label.chars().count() + 5);
        let left = shaft.to_string().repeat(room / 2);
        let right = shaft.to_string().repeat(room - room / 2);
        let arrow = match sender {
            Some(Peer::Exporter) => format!("├{left} {label} {right}>│"),
            Some(Peer::Collector) => format!("│<{left} {label} {right}┤"),
            None => format!("│{left} {label} {right}{shaft}│"),
        };
        (lane + 1..self.collectors.len()).fold(arrow, |line, lane| format!("{line:<0$}│", self.column(lane)))
    }

    fn titles(&self, connection: &Connection) -> String {
        let [(exporter, _), (role, _)] = connection.peers();
        let name = |collector: &SocketAddr| match self
            .collectors
            .iter()
            .filter(|other| other.ip() == collector.ip())
            .count()
        {
            _ if self.collectors.len() == 1 => role.to_owned(),
            1 => collector.ip().to_string(),
            _ => format!(":{}", collector.port()),
        };
        let append = |line: String, (lane, collector)| {
            format!("{line} {:>1$}", name(collector), self.column(lane).saturating_sub(line.chars().count()))
        };
        self.collectors.iter().enumerate().fold(exporter.to_owned(), append)
    }
}

fn moment_cells(app: &App, moment: &Moment<'_>, previous: Option<u64>, lanes: &Lanes) -> Option<Cells> {
    let entry = app.store.entry(moment.row.info.id)?;
    let message = entry.message;
    let frame = Span::raw(moment.frame.to_string());
    if moment.is_ack {
        let line = lanes.arrow(entry.connection, &format!("ACK {}", ack_text(entry.ack)), Some(moment.sender()), '╌');
        return Some(vec![
            " ".into(),
            frame.style(DIM),
            "".into(),
            Span::styled(line, DIM),
            Span::styled(format!("for frame {}", message.at().frame), DIM),
        ]);
    }
    let has_own_line = entry.connection.protocol.has_ack_byte() && entry.ack.frame().is_some();
    let remarks = [
        moment.crosses.then(|| "crosses".to_owned()),
        (!has_own_line && entry.ack != Ack::NotExpected).then(|| {
            if entry.ack == Ack::Never { ack_text(entry.ack) } else { format!("ACK {}", ack_text(entry.ack)) }
        }),
        entry.violations.first().map(|violation| violation.rule.name.to_owned()),
        Some(message.summary()).filter(|summary| !summary.is_empty()),
    ];
    let style = entry.violations.first().map(|violation| severity_style(violation.rule.severity)).unwrap_or_default();
    let label = if moment.crosses { format!("╳ {}", message.type_name()) } else { message.type_name().to_owned() };
    Some(vec![
        mark(entry.violations),
        frame,
        time_text(app, &entry, previous).into(),
        Span::styled(lanes.arrow(entry.connection, &label, Some(moment.sender()), '─'), peer_style(moment.sender())),
        Span::styled(remarks.into_iter().flatten().collect::<Vec<_>>().join(", "), style),
    ])
}

fn happening_cells(app: &App, happening: &Happening, previous: Option<u64>, lanes: &Lanes) -> Option<Cells> {
    let connection = &app.store.link(happening.connection)?.connection;
    let style = happening_style(happening);
    let before = previous.and_then(|id| app.store.row(id)).filter(|row| row.info.connection == happening.connection);
    let remark = match before.zip(happening.by) {
        Some((row, peer)) => {
            format!("{}, {} later", connection.protocol.peers[peer], duration(happening.at.since(row.info.at)))
        }
        None => happening.text.clone(),
    };
    Some(vec![
        " ".into(),
        Span::styled(happening.at.frame.to_string(), DIM),
        moment_text(app, happening.at.time_ns, previous).into(),
        Span::styled(lanes.arrow(connection, happening.label, happening.by, '┄'), style),
        Span::styled(remark, style),
    ])
}

/// The rows around the selected message, and the index of its own.
fn rows(app: &App, selected: u64, reach: usize) -> Option<(Vec<Row<'_>>, usize)> {
    let links = app.store.links_of_exporter(app.store.row(selected)?.info.connection);
    let ids = timeline::neighbours(&links, selected, (reach, reach), |id| app.selection.contains(id));
    let moments = timeline::moments(&app.store, &ids);
    let first = moments.first()?.frame;
    let is_own =
        |happening: &&Happening| links.binary_search_by_key(&happening.connection, |link| link.connection.id).is_ok();
    let is_whole_before = ids.partition_point(|id| *id < selected) < reach;
    let is_whole_after = ids.len() - ids.partition_point(|id| *id <= selected) < reach;
    let frames =
        if is_whole_before { 0 } else { first }..=if is_whole_after { u64::MAX } else { moments.last()?.frame };
    let here = app.store.row(selected)?.info.at.frame;
    let earlier = app.store.happenings_in(*frames.start()..=here).rev().filter(is_own).take(reach);
    let later = app.store.happenings_in(here + 1..=*frames.end()).filter(is_own).take(reach);
    let mut rows: Vec<_> =
        earlier.chain(later).map(Row::Happening).chain(moments.into_iter().map(Row::Moment)).collect();
    rows.sort_by_key(|row| match row {
        Row::Moment(moment) => (moment.frame, 1),
        Row::Happening(happening) => (happening.at.frame, 2 * u8::from(happening.order().1)),
    });
    let own = rows
        .iter()
        .position(|row| matches!(row, Row::Moment(moment) if !moment.is_ack && moment.row.info.id == selected))?;
    Some((rows, own))
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let Some((entry, (rows, own))) =
        app.current().and_then(|entry| Some((entry, rows(app, entry.message.id(), area.height.into())?)))
    else {
        return table::notice(frame, area, &table::why_empty(app, "messages"));
    };
    let connection_of = |row: &Row<'_>| match row {
        Row::Moment(moment) => moment.row.info.connection,
        Row::Happening(happening) => happening.connection,
    };
    let mut collectors: Vec<_> = rows
        .iter()
        .filter_map(|row| app.store.link(connection_of(row)))
        .map(|link| collector_of(&link.connection))
        .collect();
    collectors.sort_unstable();
    collectors.dedup();
    collectors.truncate(LANES);
    let width = (usize::from(area.width * 2 / 5).clamp(28, 60) + 8 * collectors.len().saturating_sub(1)).min(72);
    let lanes = Lanes { collectors, width };
    let mut previous = None;
    let mut cells = |row: &Row<'_>| match row {
        Row::Moment(moment) => {
            moment_cells(app, moment, if moment.is_ack { None } else { previous.replace(moment.row.info.id) }, &lanes)
        }
        Row::Happening(happening) => happening_cells(app, happening, previous, &lanes),
    };
    let is_message = |row: &Row<'_>| matches!(row, Row::Moment(moment) if !moment.is_ack);
    let rows: Vec<_> = rows.iter().map(|row| (cells(row).unwrap_or_default(), is_message(row))).collect();
    let titles = lanes.titles(entry.connection);
    let area = table::titled(
        frame,
        area,
        &format!("Connection {}: {}", entry.connection.id, entry.connection.describe()),
        false,
    );
    let columns: [Column<'_>; 5] = [("", 1), ("Frame", -5), (time_title(app), -9), (&titles, 0), ("", 0)];
    let mut selectable = Vec::new();
    table::table(frame, area, app, &columns, (own, rows.len()), |_, range| {
        let cells;
        (cells, selectable) = rows.into_iter().skip(range.start).take(range.len()).unzip();
        cells
    });
    app.selectable_rows = selectable;
}
