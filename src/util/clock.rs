//! Times of day, as people read and write them. The zone is the local one (`TZ`).

use std::cmp::Ordering;
use std::sync::LazyLock;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use crate::util::text::seconds;

const SECOND_NS: i64 = 1_000_000_000;

static ZONE: LazyLock<TimeZone> = LazyLock::new(|| if cfg!(test) { TimeZone::UTC } else { TimeZone::system() });

fn zoned(time_ns: i64, zone: &TimeZone) -> ZonedDateTime {
    Timestamp::from_nanosecond(time_ns.into()).unwrap_or_default().to_zoned_datetime(zone.clone())
}

fn format(time_ns: i64, pattern: &str) -> String {
    zoned(time_ns, &ZONE).strftime(pattern).to_string()
}

/// `14:20:00`.
pub(crate) fn time_of_day(time_ns: i64) -> String {
    format(time_ns, "%H:%M:%S")
}

/// `14:20:00.123`.
pub(crate) fn milliseconds(time_ns: i64) -> String {
    format(time_ns, "%H:%M:%S%.3f")
}

/// `2026-03-10`.
pub(crate) fn date(time_ns: i64) -> String {
    format(time_ns, "%Y-%m-%d")
}

/// `2026-03-10T14:20:00+01:00`.
pub(crate) fn rfc3339(time_ns: i64) -> String {
    let time = Timestamp::from_nanosecond(time_ns.into()).unwrap_or_default();
    time.display_with_offset(ZONE.to_offset(time)).to_string()
}

/// The start of the local hour.
pub(crate) fn hour(time_ns: i64) -> i64 {
    let time = zoned(time_ns, &ZONE);
    time_ns.saturating_sub(
        (i64::from(time.minute()) * 60 + i64::from(time.second())) * SECOND_NS + i64::from(time.subsec_nanosecond()),
    )
}

/// `14:20:00 to 14:20:14`, with dates if wanted or needed.
pub(crate) fn period(begin_ns: i64, end_ns: i64, with_date: bool) -> String {
    let is_one_day = date(begin_ns) == date(end_ns);
    let show = |time_ns, with_date| format(time_ns, if with_date { "%Y-%m-%d %H:%M:%S" } else { "%H:%M:%S" });
    let begin = show(begin_ns, with_date || !is_one_day);
    let end = show(end_ns, !is_one_day);
    if begin.ends_with(&end) { begin } else { format!("{begin} to {end}") }
}

/// Reads an RFC 3339 time.
pub(crate) fn parse_rfc3339(text: &str) -> Option<i64> {
    text.parse::<Timestamp>().ok()?.as_nanosecond().try_into().ok()
}

/// How a time is shown. The names are those of tshark's `-t`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum TimeFormat {
    /// Seconds since the capture began
    #[default]
    R,
    /// The local time of day
    A,
    /// The same with the date
    Ad,
    /// The same with the year and its day
    Adoy,
    /// Seconds since the message before
    #[value(alias = "dd")]
    D,
    /// Seconds since 1970
    E,
    /// The time of day in UTC
    U,
    /// The same with the date
    Ud,
    /// The same with the year and its day
    Udoy,
}

impl TimeFormat {
    pub fn show(self, time_ns: i64, elapsed_ns: i64, previous_ns: Option<i64>) -> String {
        let pattern = match self {
            Self::R => return seconds(elapsed_ns),
            Self::D => return seconds(time_ns.saturating_sub(previous_ns.unwrap_or(time_ns))),
            Self::E => return seconds(time_ns),
            Self::A | Self::U => "%H:%M:%S%.6f",
            Self::Ad | Self::Ud => "%Y-%m-%d %H:%M:%S%.6f",
            Self::Adoy | Self::Udoy => "%Y/%j %H:%M:%S%.6f",
        };
        let zone = if matches!(self, Self::U | Self::Ud | Self::Udoy) { TimeZone::UTC } else { ZONE.clone() };
        zoned(time_ns, &zone).strftime(pattern).to_string()
    }
}

/// A time as someone wrote it: with or without date, seconds or offset.
#[derive(Clone, Debug)]
pub(crate) enum Moment {
    At(Timestamp),
    /// On any day.
    Daily(Time, TimeZone),
}

impl Moment {
    pub fn parse(text: &str) -> Option<Self> {
        if let Ok(time) = text.parse() {
            return Some(Self::At(time));
        }
        // jiff also takes bare digits for a date or a time, which here are a number.
        if text.get(4..5) == Some("-") {
            let time = text.parse::<DateTime>().or_else(|_| text.parse::<Date>().map(DateTime::from)).ok()?;
            return ZONE.to_timestamp(time).ok().map(Self::At);
        }
        let padded = if text.find(':')? == 1 { format!("0{text}") } else { text.to_owned() };
        match format!("1970-01-02T{padded}").parse::<Timestamp>() {
            Ok(time) => Some(Self::Daily(time.to_zoned_datetime(TimeZone::UTC).time(), TimeZone::UTC)),
            Err(_) => Some(Self::Daily(padded.parse().ok()?, ZONE.clone())),
        }
    }

    /// How `time` relates to this one.
    pub fn compare(&self, time: Timestamp) -> Ordering {
        match self {
            Self::At(own) => time.cmp(own),
            Self::Daily(own, zone) => zone.to_datetime(time).time().cmp(own),
        }
    }

    /// A time without a date means its first occurrence within `first_ns..=last_ns`, or else the nearest.
    pub fn resolve(&self, first_ns: i64, last_ns: i64) -> Option<i64> {
        let nanoseconds = |time: Timestamp| i64::try_from(time.as_nanosecond()).ok();
        match self {
            Self::At(time) => nanoseconds(*time),
            Self::Daily(time, zone) => {
                let day = zoned(first_ns, zone).date();
                let on = |day: Date| nanoseconds(zone.to_timestamp(day.to_datetime(*time)).ok()?);
                let distance = |time_ns: &i64| time_ns.abs_diff((*time_ns).clamp(first_ns, last_ns.max(first_ns)));
                [on(day), on(day.tomorrow().ok()?)].into_iter().flatten().min_by_key(distance)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moment_needs_no_date_seconds_or_offset() {
        let time = "2026-03-10T13:07:00Z".parse().unwrap();
        for text in ["13:07", "13:07:00.0", "14:07+01:00", "13:07Z", "2026-03-10 13:07", "2026-03-10T14:07:00+01:00"] {
            assert_eq!(Moment::parse(text).unwrap().compare(time), Ordering::Equal, "{text}");
        }
        assert_eq!(
            ["9:30", "2026-03-10"].map(|text| Moment::parse(text).unwrap().compare(time)),
            [Ordering::Greater; 2]
        );
        assert!(["1307", "20260310", "25:00", "noon"].iter().all(|text| Moment::parse(text).is_none()));
    }

    #[test]
    fn a_time_of_day_is_found_behind_midnight() {
        let [first, last, wanted] =
            ["10T23:00", "11T01:00", "11T00:30"].map(|time| parse_rfc3339(&format!("2026-03-{time}Z")).unwrap());
        assert_eq!(Moment::parse("0:30").unwrap().resolve(first, last), Some(wanted));
        assert_eq!(period(first, last, false), "2026-03-10 23:00:00 to 2026-03-11 01:00:00");
    }
}
