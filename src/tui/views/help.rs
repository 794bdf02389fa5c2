//! The list of keys.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Clear, Paragraph};

use super::style::BOLD;
use super::table::titled;
use crate::tui::keys::{BINDINGS, Binding};

/// Returns `top`, limited to what there is to scroll.
pub fn draw(frame: &mut Frame<'_>, area: Rect, top: usize) -> usize {
    frame.render_widget(Clear, area);
    let area = titled(frame, area, "Keys; ↓ scrolls", true);
    let rows = BINDINGS.len().div_ceil(if area.width >= 78 { 2 } else { 1 });
    let cells = |binding: &Binding| {
        [Span::styled(format!(" {:<10}", binding.label), BOLD), format!("{:<28}", binding.help).into()]
    };
    let mut lines: Vec<Line<'_>> =
        (0..rows).map(|row| BINDINGS.iter().skip(row).step_by(rows).flat_map(cells).collect()).collect();
    lines.extend(
        [
            " E and W show an error or a warning, * a mark, and … that more is cut off.",
            " In the ACK column, - means that none is due, and ? that it is not known.",
            " A filter reads like: fate == lost || time > 14:07 && ack_latency > 2ms",
        ]
        .map(Line::from),
    );
    let top = top.min(lines.len().saturating_sub(area.height.into()));
    frame.render_widget(Paragraph::new(lines).scroll((top as u16, 0)), area);
    top
}
