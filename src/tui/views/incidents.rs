//! What went wrong, in plain words and worst first.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::{Line, Span};

use super::style::{BOLD, DIM};
use super::table;
use crate::dissect::{Incident, IncidentKind, Ledger};
use crate::tui::app::{App, Hotspot, Pane};
use crate::tui::sorting::{Key, sort};
use crate::tui::view::View;
use crate::util::clock;
use crate::util::text::wrap;

/// What they can be sorted by.
pub const ORDERS: [&str; 3] = ["time", "kind", "exporters"];
/// More exporters than this are not spelt out in a filter.
const NAMED: usize = 40;

/// Those of an exporter that passes the filter.
pub fn rows(app: &App) -> Vec<&Incident> {
    let is_shown = |incident: &&Incident| {
        app.selection.filter.is_empty()
            || incident.exporters.is_empty()
            || incident.exporters.iter().any(|address| app.selection.figures.exporters.contains_key(address))
    };
    let mut rows: Vec<_> = app.store.summary.ledger.incidents.iter().filter(is_shown).collect();
    sort(&mut rows, View::Incidents.order(app), |incident, column| {
        [Key::number(incident.begin_ns), Key::text(incident.kind.name()), Key::number(incident.exporters.len() as u64)]
            .into_iter()
            .nth(column)
    });
    rows
}

pub fn selected(app: &App) -> Option<&Incident> {
    rows(app).into_iter().take(View::Incidents.line(app) + 1).next_back()
}

/// The filter and the view that show what an incident is about.
pub fn evidence(incident: &Incident, ledger: &Ledger) -> (String, View) {
    const SECOND_NS: i64 = 1_000_000_000;
    let addresses: Vec<_> = incident.exporters.iter().map(ToString::to_string).collect();
    let who = match addresses.as_slice() {
        [only] => Some(format!("exporter == {only}")),
        several => (2..=NAMED).contains(&several.len()).then(|| format!("exporter in {{{}}}", several.join(", "))),
    };
    let [begin, end] = [incident.begin_ns, incident.end_ns.saturating_add(SECOND_NS)]
        .map(|time_ns| clock::rfc3339(time_ns - time_ns.rem_euclid(SECOND_NS)));
    let (what, view) = match incident.kind {
        _ if (incident.lost_records > 0 || incident.kind == IncidentKind::Loss)
            && ledger.has_lost_records_at(&incident.exporters) =>
        {
            (Some("fate == lost".to_owned()), View::Records)
        }
        IncidentKind::Violations => (Some("violation".to_owned()), View::Violations),
        IncidentKind::Stall
        | IncidentKind::Slow
        | IncidentKind::Outage
        | IncidentKind::Failover
        | IncidentKind::Stuck
        | IncidentKind::Restart
        | IncidentKind::PacketLoss
        | IncidentKind::Complaint => (Some(format!("time in {{{begin}..{end}}}")), View::Messages),
        _ => (None, View::Messages),
    };
    (what.into_iter().chain(who).collect::<Vec<_>>().join(" && "), view)
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let incidents = rows(app);
    let Some(first) = incidents.iter().map(|incident| incident.begin_ns).min() else {
        return table::notice(frame, area, &table::why_empty(app, "incidents"));
    };
    let order = View::Incidents
        .order(app)
        .and_then(|order| ORDERS.get(order.column))
        .map_or("worst first".to_owned(), |name| format!("by {name}"));
    let area = table::titled(
        frame,
        area,
        &format!("Incidents from {} on, {order}; Enter shows the evidence", clock::date(first)),
        false,
    );
    let cursor = View::Incidents.line(app).min(incidents.len() - 1);
    let mut lines = Vec::new();
    let mut starts = Vec::new();
    // Those far above the cursor cannot be on the screen.
    let skipped = cursor.saturating_sub(area.height.into());
    for incident in incidents.iter().skip(skipped).take(2 * usize::from(area.height) + 1) {
        starts.push(lines.len());
        let period =
            clock::period(incident.begin_ns, incident.end_ns, clock::date(incident.begin_ns) != clock::date(first));
        lines.push(Line::from(vec![
            Span::styled(period, BOLD),
            Span::styled(format!("  {}, {}", incident.kind.name(), incident.party.name()), DIM),
        ]));
        lines.extend(
            wrap(&incident.to_string(), usize::from(area.width).saturating_sub(4).max(20))
                .into_iter()
                .map(|line| Line::from(format!("  {line}"))),
        );
        for (title, text) in incident.details().filter(|_| starts.len() == cursor - skipped + 1) {
            let wrapped = wrap(&format!("{title}: {text}"), usize::from(area.width).saturating_sub(6).max(20));
            lines.extend(wrapped.into_iter().map(|line| Line::styled(format!("    {line}"), DIM)));
        }
    }
    let start = starts.get(cursor - skipped).copied().unwrap_or(0);
    let end = starts.get(cursor - skipped + 1).copied().unwrap_or(lines.len());
    let top = end.saturating_sub(area.height.into()).min(start);
    for (index, line) in starts.iter().enumerate().filter(|(_, line)| **line >= top) {
        app.hotspots.push((
            Rect { y: area.y.saturating_add((line - top) as u16), height: 3, ..area }.intersection(area),
            Hotspot::Item(skipped + index),
        ));
    }
    app.hotspots.reverse();
    table::lines(frame, area, app, Pane::List, lines.split_off(top), Some(start - top));
}
