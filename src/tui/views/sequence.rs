//! The selected message's connection as a sequence diagram.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::Span;

use super::style::{DIM, mark, peer_style, severity_style, time_text, time_title};
use super::table::{self, Cells, Column};
use crate::dissect::{Ack, Peer};
use crate::report::ack_text;
use crate::tui::app::App;
use crate::tui::timeline::{self, Moment};

fn arrow(label: &str, sender: Peer, shaft: char, width: usize) -> String {
    let room = width.saturating_sub(label.chars().count() + 5);
    let left = shaft.to_string().repeat(room / 2);
    let right = shaft.to_string().repeat(room - room / 2);
    if sender == Peer::Exporter {
        format!("├{left} {label} {right}>│")
    } else {
        format!("│<{left} {label} {right}┤")
    }
}

fn cells(app: &App, moment: &Moment<'_>, previous: Option<u64>, width: usize) -> Option<Cells> {
    let entry = app.store.entry(moment.row.info.id)?;
    let message = entry.message;
    let frame = Span::raw(moment.frame.to_string());
    if moment.is_ack {
        let line = arrow(&format!("ACK {}", ack_text(entry.ack)), moment.sender(), '╌', width);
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
        Span::styled(arrow(&label, moment.sender(), '─', width), peer_style(moment.sender())),
        Span::styled(remarks.into_iter().flatten().collect::<Vec<_>>().join(", "), style),
    ])
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let Some((entry, (moments, own))) = app.current().and_then(|entry| {
        Some((
            entry,
            timeline::around(&app.store, entry.message.id(), (area.height.into(), area.height.into()), |id| {
                app.selection.contains(id)
            })?,
        ))
    }) else {
        return table::notice(frame, area, &table::why_empty(app, "messages"));
    };
    let connection = entry.connection;
    let width = usize::from(area.width * 2 / 5).clamp(28, 60);
    let mut previous = None;
    let mut row = |moment: &Moment<'_>| {
        cells(app, moment, if moment.is_ack { None } else { previous.replace(moment.row.info.id) }, width)
    };
    let rows: Vec<_> = moments.iter().filter_map(&mut row).collect();
    let [(left, _), (right, _)] = connection.peers();
    let lanes = format!("{left}{right:>room$}", room = width - left.len());
    let area = table::titled(frame, area, &format!("Connection {}: {}", connection.id, connection.describe()), false);
    let columns: [Column<'_>; 5] = [("", 1), ("Frame", -5), (time_title(app), -9), (&lanes, 0), ("", 0)];
    table::table(frame, area, app, &columns, (own, rows.len()), |_, range| {
        rows.into_iter().skip(range.start).take(range.len()).collect()
    });
}
