//! The screen for a terminal whose locale is not UTF-8.

use ratatui::buffer::Buffer;

pub fn convert(buffer: &mut Buffer) {
    for cell in buffer.content.iter_mut().filter(|cell| !cell.symbol().is_ascii()) {
        cell.set_char(match cell.symbol() {
            "─" | "╌" | "↔" => '-',
            "│" => '|',
            "┌" | "┐" | "└" | "┘" | "├" | "┤" | "▒" => '+',
            "…" => '~',
            "·" | "┄" | "▁" | "▂" | "▃" => '.',
            "≠" => '!',
            "░" => ':',
            "▓" => '*',
            "█" | "▄" | "▅" | "▆" | "▇" => '#',
            "▲" | "↑" => '^',
            "▼" | "▾" | "↓" => 'v',
            "▸" | "→" => '>',
            "←" => '<',
            "╳" => 'X',
            _ => '?',
        });
    }
}
