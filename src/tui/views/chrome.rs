//! What surrounds every view: the tabs, the verdict, and the line for status and prompts.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};
use ratatui::widgets::Clear;
use unicode_width::UnicodeWidthStr;

use super::style::{BOLD, DIM, GOOD, severity_style};
use super::table::put;
use crate::dissect::Severity;

use crate::tui::app::{App, Hotspot, Overlay};
use crate::tui::prompt::{Prompt, Purpose};
use crate::tui::view::View;
use crate::util::text::{count, escape};

const NAMES: [(&str, &str); 10] = [
    ("Messages", "Msgs"),
    ("Overview", "Over"),
    ("Transactions", "Trans"),
    ("Sequence", "Seq"),
    ("States", "States"),
    ("Latency", "Lat"),
    ("Violations", "Viol"),
    ("Records", "Recs"),
    ("Exporters", "Exp"),
    ("Incidents", "Inc"),
];

pub fn tabs(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let mut x = area.x;
    // Each tab is its digit and its name between two blanks. The current one is spelt out first, then the others from the left.
    let mut room = usize::from(area.width).checked_sub(NAMES.iter().map(|(_, short)| short.len() + 4).sum());
    let mut spell_out = |(long, short): (&str, &str)| {
        room.and_then(|left| left.checked_sub(long.len() - short.len())).map(|left| room = Some(left)).is_some()
    };
    let is_current_long = NAMES.get(app.view as usize).is_some_and(|names| spell_out(*names));
    for (index, (view, (long, short))) in View::ALL.into_iter().zip(NAMES).enumerate() {
        let name = match area.width {
            _ if if view == app.view { is_current_long } else { spell_out((long, short)) } => long,
            80.. => short,
            _ if view == app.view => short,
            _ => "",
        };
        let tab = if view == app.view {
            Span::styled(format!("[{} {name}]", (index + 1) % 10), BOLD.reversed())
        } else {
            Span::raw(format!(" {} {name} ", (index + 1) % 10).replace("  ", " "))
        };
        let place = Rect { x, width: tab.width() as u16, ..area }.intersection(area);
        x = x.saturating_add(tab.width() as u16);
        frame.render_widget(tab, place);
        app.hotspots.push((place, Hotspot::Tab(view)));
    }
}

pub fn verdict(app: &App) -> Line<'static> {
    let store = &app.store;
    let ledger = &app.store.summary.ledger;
    let counts = [Severity::Error, Severity::Warning].map(|severity| (store.count(severity), severity));
    let mut spans: Vec<_> = counts
        .iter()
        .filter(|(n, _)| *n > 0)
        .map(|(n, severity)| Span::styled(count(*n, severity.name()), severity_style(*severity).bold()))
        .collect();
    let none = if store.summary.lists_only_a_part() { "no violations listed" } else { "no violations" };
    spans.extend(spans.is_empty().then(|| Span::styled(none, GOOD)));
    let caveats = (store.summary.caveats().len() + store.failure().iter().len()) as u64;
    spans.extend((caveats > 0).then(|| Span::styled(count(caveats, "caveat"), severity_style(Severity::Warning))));
    spans.extend((!ledger.incidents.is_empty()).then(|| count(ledger.incidents.len() as u64, "incident").into()));
    spans.extend(match store.summary.anomalies().len() {
        0 => None,
        1 => Some("1 anomaly".into()),
        several => Some(format!("{several} anomalies").into()),
    });
    spans.extend((!store.notes.is_empty()).then(|| count(store.notes.len() as u64, "note").into()));
    let mut line: Vec<_> = spans.into_iter().flat_map(|span| [span, ", ".into()]).collect();
    line.pop();
    if store.is_complete || ledger.totals.sent > 0 {
        let is_clean = ledger.accounts.iter().all(crate::dissect::Account::is_clean);
        line.extend([
            Span::styled(" │ ", DIM),
            Span::styled(
                store.summary.verdict().join("; "),
                if is_clean {
                    GOOD
                } else {
                    severity_style(if store.summary.has_loss() { Severity::Error } else { Severity::Warning })
                },
            ),
        ]);
    }
    Line::from(line)
}

fn activity(app: &App) -> Vec<String> {
    let store = &app.store;
    let origins = &app.store.summary.origins;
    let percent = |part: u64, whole: u64| 100 * part.min(whole) / whole.max(1);
    let loaded = percent(
        origins.iter().map(|origin| origin.meter.bytes()).sum(),
        origins.iter().filter_map(|origin| origin.size).sum(),
    );
    let filtered = percent(app.selection.scanned.saturating_sub(store.kept.start), store.kept.end - store.kept.start);
    let input = match (app.settings.is_live, store.is_complete) {
        (true, _) if app.is_paused => {
            Some(format!("PAUSED, {} new", store.kept.end.saturating_sub(app.selection.scanned)))
        }
        (true, true) => Some("ended".to_owned()),
        (true, false) => Some(if app.is_following { "LIVE, following" } else { "LIVE, G follows" }.to_owned()),
        (false, is_complete) => (!is_complete).then(|| format!("loading {loaded}%")),
    };
    let jobs = [
        app.is_filtering().then(|| format!("filtering {filtered}%, Esc cancels")),
        app.sorted
            .as_ref()
            .filter(|(_, sorted)| sorted.is_cut)
            .map(|(_, sorted)| format!("the first {}", sorted.places.len())),
        (app.view == View::Records && app.grouped().is_none()).then(|| "←→ field, b groups".to_owned()),
        app.is_sorting.then(|| "sorting".to_owned()),
        app.search.as_ref().map(|_| "searching, Esc cancels".to_owned()),
        app.exporting.as_ref().map(|_| "exporting".to_owned()),
        (store.kept.start > 0).then(|| format!("oldest {} dropped", store.kept.start)),
    ];
    jobs.into_iter().chain([input]).flatten().collect()
}

pub fn footer(frame: &mut Frame<'_>, area: Rect, app: &App) {
    if let Some(prompt) = &app.prompt {
        return draw_prompt(frame, area, prompt);
    }
    if app.overlay == Some(Overlay::ConfirmQuit) {
        let question = match app.open_connections() {
            0 => " Your comments are in no export yet; e writes one. Leave? (y/n)".to_owned(),
            open => format!(" Leaving ends {}. Leave? (y/n)", count(open as u64, "open connection")),
        };
        return frame.render_widget(Line::styled(question, BOLD.reversed()), area);
    }
    if !app.status.is_empty() {
        return put(frame, area, Line::styled(format!(" {}", escape(&app.status)), BOLD), 0);
    }
    let filter = app.selection.filter.source();
    let total = count(app.store.kept.end - app.store.kept.start, "message");
    let (left, amount) = if filter.is_empty() {
        (app.settings.title.clone(), total)
    } else {
        (format!("filter: {filter}"), format!("{} of {total}", app.selection.messages.len()))
    };
    let right = Line::from(vec![
        Span::styled(activity(app).iter().map(|part| format!(" {part} │")).collect::<Vec<_>>().concat(), BOLD),
        format!(" {amount} │ ? keys ").into(),
    ]);
    let [left_area, right_area] =
        Layout::horizontal([Constraint::Fill(1), Constraint::Length(right.width() as u16)]).areas(area);
    put(frame, left_area, format!(" {}", escape(&left)).into(), 0);
    frame.render_widget(right, right_area);
}

fn draw_prompt(frame: &mut Frame<'_>, area: Rect, prompt: &Prompt) {
    let label = prompt.label();
    let [label_area, input_area] =
        Layout::horizontal([Constraint::Length(label.width() as u16), Constraint::Fill(1)]).areas(area);
    let scroll = prompt.input.visual_scroll(usize::from(input_area.width.saturating_sub(1)));
    frame.render_widget(Span::styled(label, BOLD), label_area);
    put(frame, input_area, escape(prompt.input.value()).into(), scroll as u16);
    let column = input_area.x.saturating_add(prompt.input.visual_cursor().saturating_sub(scroll) as u16);
    frame.set_cursor_position((column.min(area.right().saturating_sub(1)), area.y));
    let error = severity_style(Severity::Error).bold();
    let above = match (&prompt.error, prompt.purpose) {
        (Some((reason, Some(_))), _) => vec![
            Line::styled(format!(" {}", escape(reason)), error),
            Line::styled(format!("{}▼", " ".repeat(column.into())), error),
        ],
        (Some((reason, None)), _) => vec![Line::styled(format!(" {}", escape(reason)), error)],
        (None, Purpose::Filter) if prompt.completions.0.is_empty() => {
            vec![Line::styled(" Enter applies, ↑ recalls, Esc leaves", DIM)]
        }
        (None, Purpose::Filter) => vec![Line::styled(format!(" Tab: {}", prompt.completions.0.join(" ")), DIM)],
        (None, Purpose::Search) => vec![Line::styled(" text, an address, a time, or bytes as 03:31", DIM)],
        (None, Purpose::Export { .. }) => {
            vec![Line::styled(" what passes the filter, as .json .html .ndjson .csv .pcapng; Tab: redaction", DIM)]
        }
        (None, Purpose::Frame) => vec![Line::styled(" a frame number, or a time such as 14:07", DIM)],
        (None, Purpose::Column) => {
            vec![Line::styled(format!(" adds or removes it; Tab: {}", prompt.completions.0.join(" ")), DIM)]
        }
        (None, Purpose::Comment) => vec![Line::styled(" it goes into every export, also a redacted one", DIM)],
        (None, Purpose::Fault) => vec![Line::styled(" such as: drop ack-of-LIFDATA:1 · delay ack=2s · cut · off", DIM)],
        (None, Purpose::Name) => vec![Line::styled(" @NAME then stands for this filter, in -Y too", DIM)],
    };
    for (line, y) in above.into_iter().rev().zip((0..area.y).rev()) {
        frame.render_widget(Clear, Rect { y, ..area });
        put(frame, Rect { y, ..area }, line, 0);
    }
}
