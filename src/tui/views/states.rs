//! The state machines at the selected message, and the transitions that led there.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::Line;

use super::diagram::diagram;
use super::style::severity_style;
use super::table::{self, Cells};
use crate::dissect::{MessageInfo, Protocol};
use crate::filter::Entry;
use crate::tui::app::App;
use crate::tui::timeline::{self, Moment};
use crate::util::text::wrap;

/// How many messages back transitions are looked for.
const REACH: usize = 500;

/// On a violation: what it is, and what the state before it would have allowed.
fn expectation(entry: &Entry<'_>, width: u16) -> Vec<Line<'static>> {
    let info = entry.message.info;
    let Some(violation) = entry.violations.first() else { return Vec::new() };
    let machine = info.protocol.machines.iter().zip(info.protocol.name_states(info.before)).nth(info.machine.into());
    let expected = machine.filter(|_| violation.blamed == info.from).and_then(|(machine, (name, state))| {
        let events: Vec<_> = machine.transitions().filter(|step| step.from == state).map(|step| step.event).collect();
        (!events.is_empty()).then(|| format!("Expected of {name} in {state}: {}", events.join("; ")))
    });
    let texts = [
        format!("{}: {violation}", violation.rule.name),
        expected.unwrap_or_else(|| violation.rule.requirement.to_owned()),
    ];
    let lines = texts.iter().flat_map(|text| wrap(text, usize::from(width).saturating_sub(2).max(20)));
    lines.map(|line| Line::styled(format!(" {line}"), severity_style(violation.rule.severity))).collect()
}

/// Draws the remarks, then the machines side by side. Returns the room below.
fn machines(frame: &mut Frame<'_>, area: Rect, info: &MessageInfo, remarks: Vec<Line<'_>>) -> Rect {
    let [above, mut rest] =
        Layout::vertical([Constraint::Length(remarks.len().min(4) as u16), Constraint::Fill(1)]).areas(area);
    remarks.into_iter().zip(above.rows()).for_each(|(line, row)| table::put(frame, row, line, 0));
    let protocol = info.protocol;
    let across = usize::from(area.width / 40).clamp(1, 4) & !usize::from(area.width >= 80);
    let states = protocol.name_states(info.before).zip(protocol.name_states(info.after));
    let diagrams: Vec<_> = protocol
        .machines
        .iter()
        .zip(states)
        .map(|(machine, ((_, before), (name, current)))| (name, diagram(machine, before, current)))
        .collect();
    for group in diagrams.chunks(across) {
        let height = 1 + group.iter().map(|(_, lines)| lines.len()).max().unwrap_or(0) as u16;
        let [own, below] = Layout::vertical([Constraint::Length(height), Constraint::Fill(1)]).areas(rest);
        for ((name, lines), place) in
            group.iter().zip(&*Layout::horizontal(vec![Constraint::Fill(1); group.len()]).split(own))
        {
            let place = table::titled(frame, *place, name, false);
            lines.iter().zip(place.rows()).for_each(|(line, row)| table::put(frame, row, line.clone(), 0));
        }
        rest = below;
    }
    rest
}

/// A row per machine that a moment moved, and one for the last moment in any case.
fn transitions(protocol: &Protocol, moments: &[Moment<'_>], wanted: usize) -> Vec<Cells> {
    let mut rows = Vec::new();
    for (index, moment) in moments.iter().enumerate().rev() {
        // Sessions of one connection have a state each, so a message's own is the one to go by.
        let before = moments
            .get(index.wrapping_sub(1))
            .filter(|_| moment.is_ack)
            .map_or(moment.row.info.before, |earlier| earlier.states);
        let role = protocol.peers[moment.sender()];
        let name = protocol.name_of(moment.row.info.code);
        let row = |machine: &str, change: String| -> Cells {
            let cause = format!("{role} {} {name}", if moment.is_ack { "acks" } else { "sends" });
            vec![moment.frame.to_string().into(), cause.into(), machine.to_owned().into(), change.into()]
        };
        let changes: Vec<_> = protocol
            .name_states(before)
            .zip(protocol.name_states(moment.states))
            .filter(|(from, to)| from != to)
            .collect();
        rows.extend(changes.iter().rev().map(|((machine, from), (_, to))| row(machine, format!("{from} → {to}"))));
        rows.extend(rows.is_empty().then(|| row("", "no change".to_owned())));
        if rows.len() >= wanted {
            break;
        }
    }
    rows.reverse();
    rows
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let Some((entry, (mut moments, own))) =
        app.current().and_then(|entry| Some((entry, timeline::leading_to(&app.store, entry.message.id(), REACH)?)))
    else {
        return table::notice(frame, area, &table::why_empty(app, "messages"));
    };
    moments.truncate(own + 1);
    let protocol = entry.connection.protocol;
    let message = entry.message;
    let title = format!("Frame {}, the {}'s {}", message.at().frame, message.sender(), message.type_name());
    let area = table::titled(frame, area, &format!("{title}; left: taken, right: legal next"), false);
    let below = machines(frame, area, message.info, expectation(&entry, area.width));
    let below = table::titled(frame, below, "Transitions that led here", false);
    let rows = transitions(protocol, &moments, below.height.into());
    let columns = [("Frame", -5), ("Cause", 0), ("Machine", 0), ("Transition", 0)];
    table::table(frame, below, app, &columns, (rows.len().saturating_sub(1), rows.len()), |_, range| {
        rows.into_iter().skip(range.start).collect()
    });
}
