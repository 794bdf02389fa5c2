//! The sums behind the records view. They come from the analysis that `records` uses, on a thread of its own.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;

use crate::analysis::{Amount, Analysis, Grouping, KeyValue, Observer, Progress, Total, UsageTotals};
use crate::dissect::Aggregation;
use crate::limits;
use crate::util::clock;

/// How far a job has come, and whether it is still wanted.
#[derive(Default)]
struct Gauge {
    passes: AtomicU64,
    percent: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Observer for Gauge {
    fn progress(&self, progress: Progress) -> ControlFlow<()> {
        let percent = progress.total_bytes.map_or(0, |total| 100 * progress.bytes.min(total) / total.max(1));
        let has_begun_anew = self.percent.swap(percent, Ordering::Relaxed) > percent;
        self.passes.fetch_add(has_begun_anew.into(), Ordering::Relaxed);
        if self.is_cancelled.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// A result that is being worked out. Dropping it cancels that.
pub struct Job<T> {
    gauge: Arc<Gauge>,
    thread: Option<JoinHandle<io::Result<T>>>,
    result: Option<Result<T, String>>,
}

impl<T> Drop for Job<T> {
    fn drop(&mut self) {
        self.gauge.is_cancelled.store(true, Ordering::Relaxed);
    }
}

impl<T: Send + 'static> Job<T> {
    pub fn start(analysis: Analysis, work: impl FnOnce(&Analysis) -> io::Result<T> + Send + 'static) -> Self {
        let gauge = Arc::new(Gauge::default());
        let analysis = analysis.observer(Arc::clone(&gauge) as _);
        match std::thread::Builder::new().name("usage".into()).spawn(move || work(&analysis)) {
            Ok(thread) => Self { gauge, thread: Some(thread), result: None },
            Err(error) => Self { gauge, thread: None, result: Some(Err(error.to_string())) },
        }
    }

    /// Takes in the result, if it is ready. Returns whether the job still runs.
    pub fn poll(&mut self) -> bool {
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            self.result = Some(thread.join().map_or_else(
                |_| Err("an internal error".to_owned()),
                |result| result.map_err(|error| error.to_string()),
            ));
        }
        self.thread.is_some()
    }

    /// The result, or what to show in its place.
    pub fn get(&self) -> Result<&T, String> {
        match &self.result {
            Some(result) => result.as_ref().map_err(|reason| format!("The usage could not be added up: {reason}")),
            None => Err(format!(
                "Adding up the usage: pass {}, {}%. Esc cancels.",
                self.gauge.passes.load(Ordering::Relaxed) + 1,
                self.gauge.percent.load(Ordering::Relaxed)
            )),
        }
    }
}

/// The largest totals by one field.
pub struct Groups {
    /// The titles of the measures. The totals are ranked by the one at `ranked`.
    pub measures: Vec<String>,
    pub ranked: Option<usize>,
    pub totals: Vec<Total>,
    /// How many groups there are in all.
    pub count: u64,
    pub caveats: Vec<String>,
}

/// The first measure that adds up.
fn main_measure(totals: &UsageTotals) -> Option<usize> {
    totals.measures().iter().position(|measure| matches!(measure.aggregation, Aggregation::Sum | Aggregation::Growth))
}

/// A total's amount of the measure or, if there is none, its records.
pub fn weight(total: &Total, measure: Option<usize>) -> i128 {
    match measure.map(|measure| total.usage.get(measure).copied().flatten()) {
        None => total.records.into(),
        Some(None) => 0,
        Some(Some(Amount::Integer(amount))) => amount,
        Some(Some(Amount::Float(amount))) => amount as i128,
    }
}

pub fn groups(analysis: &Analysis, field: &str) -> io::Result<Groups> {
    let all = analysis.totals(&Grouping::by([&*format!("field.{field}")])?)?;
    let ranked = main_measure(&all);
    let mut largest = BTreeMap::new();
    let mut count = 0;
    for total in all.iter()? {
        let total = total?;
        count += 1;
        largest.insert((Reverse(weight(&total, ranked)), count), total);
        if largest.len() > limits::VIEWER_GROUPS {
            largest.pop_last();
        }
    }
    let measures = all.measures().iter().map(|measure| measure.title.clone()).collect();
    let caveats = all.summary().caveats().iter().map(ToString::to_string).collect();
    Ok(Groups { measures, ranked, totals: largest.into_values().collect(), count, caveats })
}

/// One minute's usage.
pub struct Point {
    pub time_ns: i64,
    pub amount: i128,
    pub lost_records: u64,
}

/// The usage of one group over time.
pub struct Course {
    pub measure: String,
    /// In the order of time.
    pub points: Vec<Point>,
}

pub fn course(analysis: &Analysis) -> io::Result<Course> {
    let all = analysis.totals(&Grouping::by(["minute"])?)?;
    let measure = main_measure(&all);
    let mut points = Vec::new();
    for total in all.iter()?.take(limits::VIEWER_MINUTES) {
        let total = total?;
        if let [KeyValue::Minute(time_ns)] = *total.by {
            points.push(Point { time_ns, amount: weight(&total, measure), lost_records: total.lost });
        }
    }
    let title = measure.and_then(|measure| all.measures().get(measure)).map_or("records", |measure| &measure.title);
    Ok(Course { measure: title.to_owned(), points })
}

/// The growth of each record's first running counter, by the ID of its message, in ascending order.
pub fn growths(analysis: &Analysis) -> io::Result<Vec<(u64, u64)>> {
    let mut growths = Vec::new();
    analysis.records(|unique| {
        let amount = unique
            .growth()
            .and_then(|growth| growth.amounts().first())
            .filter(|_| growths.len() < limits::VIEWER_GROWTHS);
        growths.extend(amount.map(|amount| (unique.message().id(), *amount)));
        Ok(())
    })?;
    Ok(growths)
}

/// A group's value as a filter and the screen spell it. `None` for the records without the field.
pub fn key_text(total: &Total) -> Option<String> {
    match total.by.first()? {
        KeyValue::Absent => None,
        KeyValue::Flag(flag) => Some(flag.to_string()),
        KeyValue::Number(number) => Some(number.to_string()),
        KeyValue::Hour(time_ns) | KeyValue::Minute(time_ns) => Some(clock::rfc3339(*time_ns)),
        KeyValue::Address(address) => Some(address.to_string()),
        KeyValue::Text(text) => Some(text.clone()),
    }
}
