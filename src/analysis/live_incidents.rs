//! Opens and closes the incidents of a live input as they happen.

use std::time::{Duration, Instant};

use crate::dissect::Incident;

/// An incident is over when nothing has been added to it for this long.
const CALM_NS: i64 = 120_000_000_000;
const PERIOD: Duration = Duration::from_secs(1);

/// An incident that has begun or ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IncidentUpdate<'a> {
    /// Counts incidents from 1, and is the same when one opens and when it closes.
    pub number: u64,
    pub is_open: bool,
    pub incident: &'a Incident,
}

struct Known {
    number: u64,
    is_open: bool,
    incident: Incident,
}

/// Compares each diagnosis with the one before.
pub(super) struct LiveIncidents {
    known: Vec<Known>,
    count: u64,
    due: Instant,
}

/// Whether two diagnoses tell of the same trouble. It may have spread or got another name meanwhile.
fn is_same(earlier: &Incident, later: &Incident) -> bool {
    let shares = |own: &[std::net::IpAddr], other: &[std::net::IpAddr]| {
        own.is_empty() && other.is_empty() || own.iter().any(|address| other.binary_search(address).is_ok())
    };
    earlier.party == later.party
        && earlier.begin_ns <= later.end_ns
        && later.begin_ns <= earlier.end_ns
        && (earlier.kind == later.kind || earlier.begin_ns == later.begin_ns)
        && shares(&earlier.exporters, &later.exporters)
}

impl LiveIncidents {
    pub fn new() -> Self {
        Self { known: Vec::new(), count: 0, due: Instant::now() + PERIOD }
    }

    /// Calls `diagnose` if it is time to, and `tell` for each incident that has opened or closed since.
    pub fn update(
        &mut self,
        now_ns: i64,
        diagnose: impl FnOnce() -> Vec<Incident>,
        mut tell: impl FnMut(IncidentUpdate<'_>),
    ) {
        let started = Instant::now();
        if started < self.due {
            return;
        }
        let mut earlier = std::mem::take(&mut self.known);
        for incident in diagnose() {
            let is_open = now_ns.saturating_sub(incident.end_ns) < CALM_NS;
            let before = earlier
                .iter()
                .position(|known| is_same(&known.incident, &incident))
                .map(|index| earlier.swap_remove(index));
            self.count += u64::from(before.is_none());
            let number = before.as_ref().map_or(self.count, |before| before.number);
            let was_open = before.as_ref().is_none_or(|before| before.is_open);
            if before.is_none() || is_open && !was_open {
                tell(IncidentUpdate { number, is_open: true, incident: &incident });
            }
            if was_open && !is_open {
                tell(IncidentUpdate { number, is_open, incident: &incident });
            }
            self.known.push(Known { number, is_open, incident });
        }
        // These have turned out to be a part of another, or no trouble at all.
        for Known { number, incident, .. } in earlier.iter().filter(|known| known.is_open) {
            tell(IncidentUpdate { number: *number, is_open: false, incident });
        }
        // The diagnosis of a large fleet must not take the time from the analysis.
        self.due = Instant::now() + PERIOD.max(20 * started.elapsed());
    }
}

#[test]
fn an_incident_opens_once_and_closes_when_it_has_been_calm() {
    use crate::dissect::{IncidentKind, Party};
    let outage = |end_s: i64| Incident {
        kind: IncidentKind::Outage,
        party: Party::Network,
        begin_ns: 0,
        end_ns: end_s * 1_000_000_000,
        exporters: Vec::new(),
        collectors: Vec::new(),
        lost_records: 0,
        text: "down".into(),
        evidence: None,
        cost: None,
        advice: None,
    };
    let mut live = LiveIncidents::new();
    let mut told = Vec::new();
    for (now_s, end_s) in [(10, 10), (60, 50), (200, 50), (300, 50), (900, 890)] {
        live.due = Instant::now();
        live.update(
            now_s * 1_000_000_000,
            || vec![outage(end_s)],
            |update| told.push((now_s, update.number, update.is_open)),
        );
    }
    assert_eq!(told, [(10, 1, true), (200, 1, false), (900, 1, true)]);
}
