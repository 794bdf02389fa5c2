//! The state machines at the selected message, and the transitions that led there.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::style::{BOLD, DIM};
use super::table::{
    Cells, {self},
};
use crate::dissect::{Protocol, States, UNKNOWN};
use crate::tui::app::App;
use crate::tui::timeline::{
    Moment, {self},
};

/// How many messages back transitions are looked for.
const REACH: usize = 5000;

fn machines(protocol: &Protocol, states: States, moments: &[Moment<'_>], width: u16) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    for (index, (machine, (name, current))) in protocol.machines.iter().zip(protocol.name_states(states)).enumerate() {
        let mut line = Line::from(Span::styled(format!(" {name:<17}"), BOLD));
        let own = machine.states.iter().enumerate().filter(|(_, state)| !machine.foreign.contains(state));
        for (number, state) in
            own.map(|(number, state)| (number, *state)).chain((current == UNKNOWN).then_some((usize::MAX, UNKNOWN)))
        {
            let was_visited =
                moments.iter().any(|moment| moment.states.get(index).is_some_and(|seen| usize::from(*seen) == number));
            let span = if state == current {
                Span::styled(format!("[{state}]"), BOLD.reversed())
            } else {
                Span::styled(format!(" {state} "), if was_visited { Style::new() } else { DIM })
            };
            if line.width() + span.width() > width.into() {
                lines.push(std::mem::replace(&mut line, Line::from(" ".repeat(18))));
            }
            line.push_span(span);
        }
        lines.push(line);
    }
    lines
}

/// A row per machine that a moment moved, and one for the last moment in any case.
fn transitions(protocol: &Protocol, moments: &[Moment<'_>], wanted: usize) -> Vec<Cells> {
    let mut rows = Vec::new();
    for (index, moment) in moments.iter().enumerate().rev() {
        // Sessions of one connection have a state each, so a message's own is the one to go by.
        let before = moments
            .get(index.wrapping_sub(1))
            .filter(|_| moment.is_ack)
            .map_or(moment.row.head.before, |earlier| earlier.states);
        let (role, name) = (protocol.peers[moment.sender()], protocol.name_of(moment.row.head.code));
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
        app.current().and_then(|entry| Some((entry, timeline::around(&app.store, entry.message.id(), REACH)?)))
    else {
        return table::notice(frame, area, &table::why_empty(app, "messages"));
    };
    moments.truncate(own + 1);
    let (protocol, message) = (entry.connection.protocol, entry.message);
    let title = format!(
        "Connection {} after frame {}, {} from the {}",
        message.connection(),
        message.at().frame,
        message.type_name(),
        message.sender()
    );
    let area = table::titled(frame, area, &title, false);
    let lines = machines(protocol, message.head.after, &moments, area.width);
    let [above, below] = Layout::vertical([Constraint::Length(lines.len() as u16), Constraint::Fill(1)]).areas(area);
    frame.render_widget(Paragraph::new(lines), above);
    let below = table::titled(frame, below, "Transitions that led here", false);
    let rows = transitions(protocol, &moments, below.height.into());
    let columns = [("Frame", -5), ("Cause", 0), ("Machine", 0), ("Transition", 0)];
    table::table(frame, below, app, &columns, (rows.len().saturating_sub(1), rows.len()), |_, range| {
        rows.into_iter().skip(range.start).collect()
    });
}
