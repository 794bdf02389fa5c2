//! Shortens the output of `check` to one screen, so that the verdict stays in view.

use crate::util::text::wrap;

/// The rows that are left for the last line and the shell's prompt.
const RESERVED_ROWS: usize = 3;
const ROWS_PER_ENTRY: usize = 3;

/// The rows of one line on the screen, at most `most`.
fn rows(line: &str, width: usize, most: usize) -> Vec<String> {
    let text = line.trim_start();
    let indent = " ".repeat(line.len() - text.len());
    let mut rows = wrap(text, width.saturating_sub(indent.len() + 4).max(20));
    let is_cut = rows.len() > most;
    rows.truncate(most);
    rows.iter_mut()
        .enumerate()
        .for_each(|(index, row)| *row = format!("{indent}{}{row}", if index > 0 { "  " } else { "" }));
    rows.last_mut().filter(|_| is_cut).into_iter().for_each(|row| row.push_str(" …"));
    rows
}

/// Sections stand between blank lines. Each keeps its title, and then they take turns to add an entry.
/// The details of an entry, which are indented further, are left out, and so are the connections that details cite.
pub(crate) fn screenful(whole: &str, width: usize, height: usize) -> String {
    if whole.lines().map(|line| line.chars().count().div_ceil(width.max(1)).max(1)).sum::<usize>() < height {
        return whole.to_owned();
    }
    let mut sections = whole
        .split("\n\n")
        .filter(|section| !section.starts_with("Connections\n"))
        .map(|section| section.lines().filter(|line| !line.starts_with("    ")));
    let mut room = height.saturating_sub(RESERVED_ROWS);
    let mut shown = 0;
    let mut take = |line: &str, into: &mut Vec<String>| {
        let rows = rows(line, width, ROWS_PER_ENTRY);
        let Some(left) = room.checked_sub(rows.len()) else { return false };
        room = left;
        shown += 1;
        into.extend(rows);
        true
    };
    let mut verdict = Vec::new();
    _ = sections.next().into_iter().flatten().all(|line| take(line, &mut verdict));
    let mut sections: Vec<_> = sections.map(|lines| (lines, Vec::new(), true)).collect();
    for round in 0..height {
        for (index, (lines, kept, is_open)) in sections.iter_mut().enumerate().filter(|(_, (.., is_open))| *is_open) {
            // The first section is the most important, so its title comes with two entries.
            let turns = if (round, index) == (0, 0) { 3 } else { 1 };
            *is_open = (0..turns).all(|_| lines.next().is_some_and(|line| take(line, kept)));
        }
    }
    let left_out = whole.lines().filter(|line| !line.is_empty()).count() - shown;
    let rows: Vec<_> = verdict.into_iter().chain(sections.into_iter().flat_map(|(_, kept, _)| kept)).collect();
    format!("{}\n… and {left_out} more lines: add `--all`, or `| less`\n", rows.join("\n"))
}
