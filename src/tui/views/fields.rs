//! The selected message's violations and field tree.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};

use super::style::{BOLD, DIM, severity_style};
use super::table;
use crate::dissect::Field;
use crate::filter::Entry;
use crate::tui::app::{App, Pane};
use crate::util::text::{cut, escape, wrap};

fn remarks(entry: &Entry<'_>, width: u16, is_roomy: bool) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    for violation in entry.violations {
        let text = format!("{} {}: {violation}", violation.rule.severity.name(), violation.rule.name);
        let text =
            if violation.message.is_some() { text } else { format!("then, in frame {}, {text}", violation.at.frame) };
        lines.extend(
            wrap(&text, usize::from(width.saturating_sub(1)))
                .into_iter()
                .map(|line| Line::styled(format!(" {line}"), severity_style(violation.rule.severity))),
        );
    }
    let time = crate::util::clock::rfc3339(entry.message.at().time_ns);
    lines.extend(is_roomy.then(|| Line::styled(format!(" {time}, {}", entry.connection.describe()), DIM)));
    lines
}

fn is_alike(one: &Field, other: &Field) -> bool {
    one.name == other.name
        && one.value == other.value
        && one.children.len() == other.children.len()
        && one.children.iter().zip(&other.children).all(|(one, other)| is_alike(one, other))
}

/// How the field at `path` differs from its counterpart: the pinned message's field that is the same one of its name.
fn difference(fields: &[Field], pinned: &[Field], path: &[usize]) -> Option<String> {
    let (&index, deeper) = path.split_first()?;
    let field = fields.get(index)?;
    let is_namesake = |other: &&Field| other.name == field.name;
    let Some(counterpart) =
        pinned.iter().filter(is_namesake).nth(fields.iter().take(index).filter(is_namesake).count())
    else {
        return Some(" ≠ absent".to_owned());
    };
    match &counterpart.value {
        _ if !deeper.is_empty() => difference(&field.children, &counterpart.children, deeper),
        _ if is_alike(field, counterpart) => None,
        Some(value) if Some(value) != field.value.as_ref() => Some(format!(" ≠ {}", cut(&value.to_string(), 200))),
        _ => Some(" ≠".to_owned()),
    }
}

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let title = app.pinned.as_ref().map_or("Fields".to_owned(), |(frame, _)| format!("Fields, against frame {frame}"));
    let area = table::titled(frame, area, &title, app.pane == Pane::Tree);
    let remarks = app.current().map(|entry| remarks(&entry, area.width, area.height > 12)).unwrap_or_default();
    let [above, area] =
        Layout::vertical([Constraint::Length((remarks.len() as u16).min(area.height * 2 / 3)), Constraint::Fill(1)])
            .areas(area);
    let is_cut = remarks.len() > above.height.into();
    for (mut line, row) in remarks.into_iter().zip(above.rows()) {
        line.extend((is_cut && row.bottom() == above.bottom()).then_some(Span::raw("…")));
        table::put(frame, row, line, 0);
    }
    let cursor = app.tree.cursor;
    let len = app.tree.nodes.len();
    let range = table::window(app, Pane::Tree, cursor, len, area.height);
    let line = |node: &crate::tui::tree::Node| {
        let field = app.tree.field(node)?;
        let handle = match (field.children.is_empty(), node.is_open) {
            (true, _) => ' ',
            (false, true) => '▾',
            (false, false) => '▸',
        };
        let value =
            field.value.as_ref().map(|value| format!(": {}", cut(&value.to_string(), 2000))).unwrap_or_default();
        let meaning = field.meaning.as_ref().map(|meaning| format!(" ({})", escape(meaning))).unwrap_or_default();
        Some(Line::from(vec![
            format!("{}{handle} {}{value}", "  ".repeat(node.path.len() - 1), escape(&field.name)).into(),
            Span::styled(
                app.pinned
                    .as_ref()
                    .and_then(|(_, pinned)| difference(app.tree.fields(), pinned, &node.path))
                    .unwrap_or_default(),
                BOLD,
            ),
            Span::styled(meaning, DIM),
        ]))
    };
    let lines = app.tree.nodes.iter().skip(range.start).take(range.len()).filter_map(line).collect();
    table::lines(frame, area, app, Pane::Tree, lines, (len > 0).then(|| cursor - range.start));
}
