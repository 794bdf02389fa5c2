//! ACK latency over time, on a logarithmic scale.

use std::collections::BTreeMap;

use maud::{Markup, html};

use crate::util::clock;
use crate::util::text::duration;

const STEPS: usize = 240;
const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 160.0;
const LEFT: f64 = 64.0;

#[derive(Clone, Copy, Default)]
struct Step {
    count: f64,
    /// Of the decimal logarithms of the nanoseconds.
    sum: f64,
    most: f64,
}

impl Step {
    fn add(&mut self, other: Self) {
        *self = Self { count: self.count + other.count, sum: self.sum + other.sum, most: self.most.max(other.most) };
    }
}

/// Steps of 2^`shift` nanoseconds, which double when there are too many.
#[derive(Default)]
pub(super) struct Chart {
    steps: BTreeMap<i64, Step>,
    shift: u32,
}

impl Chart {
    pub fn add(&mut self, time_ns: i64, latency_ns: u64) {
        let level = (latency_ns.max(1000) as f64).log10();
        self.steps.entry(time_ns >> self.shift).or_default().add(Step { count: 1.0, sum: level, most: level });
        while self.span().is_some_and(|(first, last)| last.abs_diff(first) >= STEPS as u64) {
            self.shift += 1;
            for (key, step) in std::mem::take(&mut self.steps) {
                self.steps.entry(key >> 1).or_default().add(step);
            }
        }
    }

    fn span(&self) -> Option<(i64, i64)> {
        Some((*self.steps.first_key_value()?.0, *self.steps.last_key_value()?.0))
    }

    pub fn draw(&self) -> Option<Markup> {
        let (first, last) = self.span()?;
        let lowest = self.steps.values().map(|step| step.sum / step.count).fold(f64::MAX, f64::min).floor();
        let highest = self.steps.values().map(|step| step.most).fold(lowest + 1.0, f64::max).ceil();
        let x = |key: i64| {
            format!("{:.1}", LEFT + (key - first) as f64 / (last - first).max(1) as f64 * (WIDTH - LEFT - 30.0))
        };
        let y = |level: f64| format!("{:.1}", 8.0 + (highest - level) / (highest - lowest) * HEIGHT);
        let typical = |step: &Step| y(step.sum / step.count);
        let bars = self
            .steps
            .iter()
            .map(|(key, step)| format!("M{} {}V{}", x(*key), typical(step), y(step.most)))
            .collect::<Vec<_>>()
            .concat();
        let dots = self
            .steps
            .iter()
            .map(|(key, step)| format!("M{} {}h0", x(*key), typical(step)))
            .collect::<Vec<_>>()
            .concat();
        Some(html! {
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT + 32.0) } role="img" aria-label="ACK latency over time" {
                @for decade in lowest as u32..=highest as u32 {
                    path.grid d={ "M" (LEFT) " " (y(decade.into())) "H" (WIDTH - 30.0) } {}
                    text x=(LEFT - 6.0) y=(y(decade.into())) dy="4" text-anchor="end" { (duration(10u64.saturating_pow(decade))) }
                }
                @for key in (0..=4).map(|quarter| first + (last - first) * quarter / 4) {
                    text x=(x(key)) y=(HEIGHT + 26.0) text-anchor="middle" { (clock::time_of_day(key << self.shift)) }
                }
                path.slowest d=(bars) {}
                path.typical d=(dots) {}
            }
        })
    }
}
