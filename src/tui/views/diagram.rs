//! A state machine as a diagram. The step just taken runs left of the states, and the legal next ones right.

use ratatui::style::Style;
use ratatui::text::{Line, Span};

use super::style::{BLUE, BOLD, DIM, GOOD};
use crate::dissect::{Machine, UNKNOWN};

/// The piece of a vertical line from row `first` to row `last`, with a branch to its left or right.
fn junction(row: usize, (first, last): (usize, usize), has_branch: bool, is_left: bool) -> char {
    match (has_branch, row > first && row <= last, row >= first && row < last) {
        (false, true, true) => '│',
        (false, ..) => ' ',
        (true, false, false) => '─',
        (true, true, true) => '┤',
        (true, false, true) => {
            if is_left {
                '┐'
            } else {
                '┌'
            }
        }
        (true, true, false) => {
            if is_left {
                '┘'
            } else {
                '└'
            }
        }
    }
}

pub fn diagram(machine: &Machine, before: &str, current: &'static str) -> Vec<Line<'static>> {
    let own = machine.states.iter().copied().filter(|state| !machine.foreign.contains(state));
    let states: Vec<_> = own.chain((current == UNKNOWN).then_some(UNKNOWN)).collect();
    let next: Vec<_> = machine.transitions().filter(|step| step.from == current).collect();
    let span = |names: &[&str]| {
        let is_named = |state: &&str| names.contains(state);
        (states.iter().position(is_named).unwrap_or(0), states.iter().rposition(is_named).unwrap_or(0))
    };
    let taken = span(&[before, current]);
    let legal = span(&next.iter().map(|step| step.to).chain([current]).collect::<Vec<_>>());
    let width = states.iter().map(|state| state.len()).max().unwrap_or(0);
    let line = |(row, state): (usize, &&str)| {
        let is_current = *state == current;
        let is_end = taken.0 < taken.1 && [before, current].contains(state);
        let entry = match (is_end, is_current) {
            (false, _) => ' ',
            (true, false) => '─',
            (true, true) => '>',
        };
        let events: Vec<_> = next.iter().filter(|step| step.to == *state).map(|step| step.event).collect();
        let has_branch = !events.is_empty() || is_current && !next.is_empty();
        let shaft = if has_branch { "─" } else { " " }.repeat(width - state.len());
        let head = if !events.is_empty() {
            '<'
        } else if has_branch {
            '─'
        } else {
            ' '
        };
        Line::from(vec![
            Span::styled(format!("{}{entry}", junction(row, taken, is_end, false)), BLUE),
            if is_current {
                Span::styled(format!("[{state}]"), BOLD.reversed())
            } else {
                Span::styled(format!(" {state} "), if has_branch || is_end { Style::new() } else { DIM })
            },
            Span::styled(
                format!("{head}{shaft}{} {}", junction(row, legal, has_branch, true), events.join(", "))
                    .trim_end()
                    .to_owned(),
                GOOD,
            ),
        ])
    };
    states.iter().enumerate().map(line).collect()
}

#[cfg(test)]
mod tests {
    use crate::dissect::PROTOCOLS;

    #[test]
    fn every_arrow_joins_two_states_of_its_machine() {
        for machine in PROTOCOLS.iter().flat_map(|protocol| protocol.machines) {
            let is_own = |state| machine.states.contains(&state) && !machine.foreign.contains(&state);
            assert!(
                machine.transitions().count() > 2
                    && machine.transitions().all(|step| is_own(step.from) && is_own(step.to)),
                "{machine:?}"
            );
        }
    }
}
