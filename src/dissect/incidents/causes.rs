//! Tries each family of symptoms as a cause, and lets each cause explain what followed from it.
//!
//! The order matters. A dead path makes peers late, and late peers make others hang up, but never the other way round.
//! So a family is tried only on the symptoms that no earlier cause has explained.

use std::collections::BTreeMap;

use super::episodes::{CROWD, Episode, Evidence, Scope};
use super::symptom::{Blackout, Ended, Period, SECOND_NS, Sign, Symptom, total_count};
use crate::dissect::model::{Peer, RuleKind};

const MINUTE_NS: i64 = 60 * SECOND_NS;
/// No firewall forgets a connection sooner.
pub(super) const IDLE_NS: u64 = 2 * MINUTE_NS as u64;
/// Timeouts and backoff let the effects of a cause show for so long after its end.
const LINGER_NS: i64 = 2 * MINUTE_NS;
/// What has happened so often is a habit, and is told once.
const HABIT: usize = 3;

const FELT_NS: u64 = SECOND_NS as u64 / 2;
const LATE_ACKS: u64 = 5;
const RETRANSMISSIONS: u64 = 6;
/// Episodes of one family that may explain other symptoms. That keeps the time linear in the input.
const EXPLAINING: usize = 1000;

/// A kind of trouble, as far as the packets tell kinds apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Family {
    /// Packets did not get through.
    Unreachable,
    /// The same, but only on connections that had been idle.
    Forgotten,
    /// A collector had the records, and was late to acknowledge them.
    Delay,
    /// Many connections ended at once, or a peer refused new ones.
    Down,
    Silence,
    PacketLoss,
    SlowPath,
    /// One link keeps breaking.
    Flapping,
    Complaint,
    Clock,
    Failover,
    Loss,
    /// A peer keeps missing deadlines, and nothing explains it.
    Tardiness,
}

/// One cause, in one or several episodes.
#[derive(Debug)]
pub(super) struct Finding {
    pub family: Family,
    pub scope: Scope,
    /// Each episode, with the time until its victims were back.
    pub episodes: Vec<Period>,
    /// Indices into all symptoms: those that show the cause, and those that it explains.
    pub signs: Vec<usize>,
    pub consequences: Vec<usize>,
}

fn is_after_idleness(blackout: &Blackout) -> bool {
    blackout.idle_ns.is_none_or(|idle_ns| idle_ns >= IDLE_NS)
}

fn is_surprise(symptom: &Symptom) -> bool {
    matches!(symptom.sign, Sign::Ended(Ended { is_surprise: true, .. }))
}

fn is_overdue_ack(sign: &Sign) -> bool {
    matches!(sign, Sign::Violated { rule, blamed: Peer::Collector } if matches!(rule.kind, RuleKind::AckMissing | RuleKind::AckSlow))
}

pub(super) fn median(mut values: Vec<u64>) -> Option<u64> {
    values.sort_unstable();
    values.get(values.len() / 2).copied()
}

/// Whether trouble in `period` can have led to a symptom.
fn can_explain(family: Family, scope: Scope, period: Period, symptom: &Symptom) -> bool {
    let window = period.widen(MINUTE_NS, LINGER_NS);
    let is_in_scope = scope.holds(symptom.link);
    match symptom.sign {
        Sign::Violated { .. } | Sign::Ended(_) if family == Family::SlowPath => false,
        // An idle connection is found to be dead only when it is next used.
        Sign::Ended(Ended { worked_ns, .. }) if matches!(family, Family::Unreachable | Family::Forgotten) => {
            is_in_scope && Period::new(worked_ns, symptom.period.end_ns).overlaps(window)
        }
        Sign::Silent { usual_ns, .. } => {
            // A dead path shows only once a peer tries it, which may be a while after the first report was missed.
            let before_ns = (usual_ns as i64).saturating_add(LINGER_NS);
            is_in_scope && Period::instant(symptom.period.begin_ns).overlaps(period.widen(before_ns, LINGER_NS))
        }
        // An idle exporter shows only with its next record where it has turned to.
        Sign::Turned { from, .. } => {
            (is_in_scope || scope == Scope::Collector(from)) && symptom.period.overlaps(window.widen(0, 15 * MINUTE_NS))
        }
        // No trouble on a link sets a clock, and lost or repeated records are matched by their exporter instead.
        Sign::ClockJumped { .. } | Sign::Lost { .. } | Sign::Skipped | Sign::Repeated => false,
        _ => is_in_scope && symptom.period.overlaps(window),
    }
}

struct Diagnosis<'a> {
    evidence: &'a Evidence,
    is_explained: Vec<bool>,
    findings: Vec<Finding>,
    now_ns: i64,
}

impl Diagnosis<'_> {
    fn unexplained(&self, is_wanted: impl Fn(&Symptom) -> bool) -> Vec<usize> {
        let all = self.evidence.symptoms.iter().zip(&self.is_explained).enumerate();
        all.filter(|(_, (symptom, is_explained))| !**is_explained && is_wanted(symptom))
            .map(|(index, _)| index)
            .collect()
    }

    fn explain(&mut self, indices: &[usize]) {
        for index in indices {
            if let Some(is_explained) = self.is_explained.get_mut(*index) {
                *is_explained = true;
            }
        }
    }

    /// The symptoms that an episode explains, among those that are left.
    fn consequences(&self, family: Family, episode: &Episode) -> Vec<usize> {
        let mut indices = self.unexplained(|symptom| can_explain(family, episode.scope, episode.period, symptom));
        let hit: std::collections::BTreeSet<_> = self
            .evidence
            .at(&episode.members)
            .chain(self.evidence.at(&indices))
            .map(|symptom| symptom.link.0)
            .collect();
        let window = episode.period.widen(MINUTE_NS, LINGER_NS);
        indices.extend(self.unexplained(|symptom| {
            let is_cost = matches!(symptom.sign, Sign::Lost { .. } | Sign::Skipped | Sign::Repeated);
            is_cost && hit.contains(&symptom.link.0) && symptom.period.overlaps(window)
        }));
        indices
    }

    /// Takes each episode that is still unexplained and `is_cause`, the largest first.
    fn accept(&mut self, family: Family, mut episodes: Vec<Episode>, is_cause: impl Fn(&Episode) -> bool) {
        episodes.sort_by_key(|episode| std::cmp::Reverse(episode.members.len()));
        let mut room = 0..EXPLAINING;
        for Episode { scope, mut members, .. } in episodes {
            members.retain(|index| self.is_explained.get(*index) == Some(&false));
            let mut episode = self.evidence.episode(scope, members);
            if episode.members.is_empty() || !is_cause(&episode) {
                continue;
            }
            self.explain(&episode.members);
            if family == Family::Down {
                episode.period.end_ns = episode.period.end_ns.max(self.back_ns(&episode));
            }
            let has_effects = family <= Family::Complaint && room.next().is_some();
            let consequences = if has_effects { self.consequences(family, &episode) } else { Vec::new() };
            self.explain(&consequences);
            if family == Family::Unreachable {
                episode.period.end_ns = episode.period.end_ns.max(self.resumed_ns(&consequences));
            }
            self.findings.push(Finding {
                family,
                scope,
                episodes: vec![episode.period],
                signs: episode.members,
                consequences,
            });
        }
    }

    /// When the first quarter of the broken links was connected again. The others only took longer to dial.
    fn back_ns(&self, episode: &Episode) -> i64 {
        let back = |symptom: &Symptom| {
            if let Sign::Ended(ended) = symptom.sign { Some(ended.back_ns.unwrap_or(self.now_ns)) } else { None }
        };
        let mut times: Vec<_> = self.evidence.at(&episode.members).filter_map(back).collect();
        times.sort_unstable();
        times.get(times.len() / 4).copied().unwrap_or(i64::MIN)
    }

    /// When the first of several exporters that fell silent went on. A peer that has given up shows no outage.
    fn resumed_ns(&self, consequences: &[usize]) -> i64 {
        let has_resumed = |symptom: &&Symptom| matches!(symptom.sign, Sign::Silent { has_resumed: true, .. });
        let ends = self.evidence.at(consequences).filter(has_resumed).map(|symptom| symptom.period.end_ns);
        ends.clone().min().filter(|_| ends.count() >= CROWD).unwrap_or(i64::MIN)
    }

    fn count(evidence: &Evidence, episode: &Episode, is_counted: impl Fn(&Sign) -> bool) -> u64 {
        total_count(evidence.at(&episode.members).filter(|symptom| is_counted(&symptom.sign)))
    }

    fn unreachable(&mut self) {
        let evidence = self.evidence;
        let is_blackout = |symptom: &Symptom| matches!(symptom.sign, Sign::Blackout(_) | Sign::Unanswered);
        let busy = self.unexplained(|symptom| {
            is_blackout(symptom) && !matches!(&symptom.sign, Sign::Blackout(blackout) if is_after_idleness(blackout))
        });
        self.accept(Family::Unreachable, evidence.episodes(&busy, LINGER_NS), |_| true);
        let idle = self.unexplained(is_blackout);
        let first = self.findings.len();
        self.accept(Family::Forgotten, evidence.episodes_by(&idle, i64::MAX, |link| Scope::Exporter(link.0)), |_| true);
        self.join_from(first, Scope::Everyone);
    }

    /// Makes one finding of all from this index on.
    fn join_from(&mut self, first: usize, scope: Scope) {
        if self.findings.len() > first + 1 {
            let joined = self.findings.drain(first..).reduce(Finding::join);
            self.findings.extend(joined.map(|finding| Finding { scope, ..finding }));
        }
    }

    fn delay(&mut self) {
        let evidence = self.evidence;
        let late = self.unexplained(|symptom| {
            matches!(symptom.sign, Sign::Waited { .. } | Sign::WindowClosed) || is_overdue_ack(&symptom.sign)
        });
        self.accept(
            Family::Delay,
            evidence.episodes_by(&late, MINUTE_NS, |link| Scope::Collector(link.1)),
            |episode| {
                let long_waits = Self::count(
                    evidence,
                    episode,
                    |sign| matches!(sign, Sign::Waited { longest_ns } if *longest_ns >= 2 * SECOND_NS as u64),
                );
                let is_proven =
                    Self::count(evidence, episode, |sign| is_overdue_ack(sign) || matches!(sign, Sign::WindowClosed))
                        > 0;
                let victims = evidence.victims(&episode.members).len();
                let is_lasting = long_waits > 1 && victims > 1 || Self::count(evidence, episode, |_| true) >= LATE_ACKS;
                // A slow collector does not choose its victims by their subnet.
                let is_one_site = victims >= CROWD && matches!(evidence.best_scope(&episode.members), Scope::Subnet(_));
                is_proven || is_lasting && !is_one_site
            },
        );
    }

    fn down(&mut self) {
        let evidence = self.evidence;
        let now_ns = self.now_ns;
        let is_crowd = |episode: &Episode| {
            // Links that all end with the capture may have been shut down for it.
            let is_followed = now_ns.saturating_sub(episode.period.end_ns) >= 10 * SECOND_NS;
            evidence.victims(&episode.members).len() >= CROWD && is_followed
        };
        self.accept(Family::Down, evidence.episodes(&self.unexplained(is_surprise), 2 * SECOND_NS), is_crowd);
        // Where something on the way has lost its state, each link of that site breaks when it is next used.
        let is_site = |episode: &Episode| is_crowd(episode) && matches!(episode.scope, Scope::Subnet(_));
        self.accept(Family::Down, evidence.episodes(&self.unexplained(is_surprise), MINUTE_NS / 2), is_site);
        let refused = self.unexplained(|symptom| matches!(symptom.sign, Sign::Refused { .. }));
        let (by_collectors, by_exporters): (Vec<_>, Vec<_>) = refused.iter().partition(|index| {
            matches!(
                evidence.symptoms.get(**index),
                Some(Symptom { sign: Sign::Refused { listener: Peer::Collector }, .. })
            )
        });
        self.accept(
            Family::Down,
            evidence.episodes_by(&by_collectors, MINUTE_NS, |link| Scope::Collector(link.1)),
            |_| true,
        );
        self.accept(Family::Down, evidence.episodes(&by_exporters, MINUTE_NS), |_| true);
    }

    fn silence(&mut self) {
        let evidence = self.evidence;
        let silent = self.unexplained(|symptom| matches!(symptom.sign, Sign::Silent { .. }));
        // Pauses of one length, again and again, are an exporter's real interval.
        let is_habit = |episode: &Episode| {
            let lengths: Vec<_> = evidence.at(&episode.members).map(|symptom| symptom.period.length_ns()).collect();
            lengths.len() > 1
                && lengths.iter().max() <= median(lengths.clone()).map(|usual| usual.saturating_add(usual / 4)).as_ref()
        };
        let unusual = evidence
            .episodes_by(&silent, i64::MAX, |link| Scope::Exporter(link.0))
            .into_iter()
            .filter(|episode| !is_habit(episode));
        let mut silent: Vec<_> = unusual.flat_map(|episode| episode.members).collect();
        silent.sort_unstable();
        let (crowds, few): (Vec<_>, Vec<_>) = evidence
            .episodes(&silent, 0)
            .into_iter()
            .partition(|episode| evidence.victims(&episode.members).len() >= CROWD);
        self.accept(Family::Silence, crowds, |_| true);
        for episode in few {
            self.accept(
                Family::Silence,
                evidence.episodes_by(&episode.members, 0, |link| Scope::Exporter(link.0)),
                |_| true,
            );
        }
    }

    fn packet_loss(&mut self) {
        let evidence = self.evidence;
        let mut episodes =
            evidence.episodes(&self.unexplained(|symptom| matches!(symptom.sign, Sign::Retransmitted)), 4 * MINUTE_NS);
        // A stray retransmission long before the others is no part of their episode.
        for episode in &mut episodes {
            let times: Vec<_> = evidence.at(&episode.members).map(|symptom| symptom.period.begin_ns).collect();
            let pauses: Vec<_> =
                times.iter().zip(times.iter().skip(1)).map(|(before, after)| after.abs_diff(*before)).collect();
            let longest = median(pauses.clone()).unwrap_or(0).saturating_mul(3).max(MINUTE_NS as u64 / 2);
            episode.members.drain(..pauses.iter().take_while(|pause| **pause > longest).count());
        }
        self.accept(Family::PacketLoss, episodes, |episode| {
            Self::count(evidence, episode, |_| true) >= RETRANSMISSIONS && episode.members.len() >= HABIT
        });
    }

    fn slow_path(&mut self) {
        let slow = self.unexplained(|symptom| matches!(symptom.sign, Sign::SlowRoundTrip { .. }));
        let mut episodes = self.evidence.episodes(&slow, MINUTE_NS);
        // A collector that grows slow is felt by some exporters long before its delay stands out.
        for finding in self.findings.iter_mut().filter(|finding| finding.family == Family::Delay) {
            let is_prelude = |episode: &mut Episode| {
                finding.period().widen(10 * MINUTE_NS, 0).overlaps(episode.period)
                    && self.evidence.at(&episode.members).all(|symptom| finding.scope.holds(symptom.link))
            };
            let preludes: Vec<_> = episodes.extract_if(.., is_prelude).flat_map(|episode| episode.members).collect();
            finding.consequences.extend(preludes);
        }
        let evidence = self.evidence;
        // A few milliseconds more on one link are chance, and trouble nobody.
        let is_felt = |sign: &Sign| matches!(sign, Sign::SlowRoundTrip { latency_ns, .. } if *latency_ns >= FELT_NS);
        self.accept(Family::SlowPath, episodes, |episode| {
            evidence.victims(&episode.members).len() >= CROWD || Self::count(evidence, episode, is_felt) > 0
        });
    }

    fn flapping(&mut self) {
        for peer in Peer::BOTH {
            let ended = self.unexplained(|symptom| {
                is_surprise(symptom) && matches!(symptom.sign, Sign::Ended(ended) if ended.by == peer)
            });
            let first = self.findings.len();
            let habits = self.evidence.episodes_by(&ended, i64::MAX, |link| Scope::Exporter(link.0));
            self.accept(Family::Flapping, habits, |episode| episode.members.len() >= HABIT);
            if self.findings.len() - first > CROWD {
                self.join_from(first, Scope::Everyone);
            }
        }
    }

    /// Makes one finding of the symptoms with each key, whenever they were seen.
    fn by_key<Key: Ord>(&mut self, family: Family, least: u64, key: impl Fn(&Symptom) -> Option<Key>) {
        let evidence = self.evidence;
        let mut groups = BTreeMap::<Key, Vec<usize>>::new();
        for index in self.unexplained(|_| true) {
            if let Some(key) = evidence.symptoms.get(index).and_then(&key) {
                groups.entry(key).or_default().push(index);
            }
        }
        for members in groups.into_values().filter(|members| total_count(evidence.at(members)) >= least) {
            let first = self.findings.len();
            self.accept(family, evidence.episodes_by(&members, i64::MAX, |link| Scope::Exporter(link.0)), |_| true);
            if family == Family::Complaint || self.findings.len() - first > CROWD {
                self.join_from(first, Scope::Everyone);
            }
        }
    }

    fn failover(&mut self) {
        let turned = self.unexplained(|symptom| matches!(symptom.sign, Sign::Turned { is_return: false, .. }));
        self.accept(
            Family::Failover,
            self.evidence.episodes_by(&turned, MINUTE_NS, |link| Scope::Collector(link.1)),
            |_| true,
        );
    }

    /// Joins the findings of one family and scope, if they are a habit.
    fn join_recurring(&mut self) {
        let mut groups = BTreeMap::<_, Vec<Finding>>::new();
        for (index, finding) in self.findings.drain(..).enumerate() {
            let may_recur = finding.family <= Family::SlowPath || finding.family == Family::Failover;
            groups.entry((finding.family, finding.scope, (!may_recur).then_some(index))).or_default().push(finding);
        }
        for group in groups.into_values() {
            if group.len() >= HABIT {
                self.findings.extend(group.into_iter().reduce(Finding::join));
            } else {
                self.findings.extend(group);
            }
        }
    }
}

impl Finding {
    pub fn period(&self) -> Period {
        self.episodes.iter().copied().reduce(Period::join).unwrap_or_default()
    }

    fn join(mut self, other: Self) -> Self {
        self.episodes.extend(other.episodes);
        self.signs.extend(other.signs);
        self.consequences.extend(other.consequences);
        self
    }
}

pub(super) fn diagnose(evidence: &Evidence, now_ns: i64) -> Vec<Finding> {
    let mut diagnosis =
        Diagnosis { evidence, is_explained: vec![false; evidence.symptoms.len()], findings: Vec::new(), now_ns };
    diagnosis.unreachable();
    diagnosis.delay();
    diagnosis.down();
    diagnosis.silence();
    diagnosis.packet_loss();
    diagnosis.slow_path();
    diagnosis.flapping();
    diagnosis.by_key(Family::Complaint, 1, |symptom| {
        if let Sign::Complained(complaint) = &symptom.sign {
            Some((complaint.text.render(|_, text| text.to_owned()), symptom.link.1))
        } else {
            None
        }
    });
    diagnosis.by_key(Family::Clock, 1, |symptom| matches!(symptom.sign, Sign::ClockJumped { .. }).then_some(()));
    diagnosis.failover();
    diagnosis.by_key(Family::Loss, 1, |symptom| {
        matches!(symptom.sign, Sign::Lost { .. } | Sign::Skipped).then_some(symptom.protocol.name)
    });
    diagnosis.by_key(Family::Tardiness, HABIT as u64, |symptom| {
        if let Sign::Violated { rule, blamed } = symptom.sign { Some((rule.name, symptom.link[blamed])) } else { None }
    });
    diagnosis.join_recurring();
    for finding in &mut diagnosis.findings {
        finding.episodes.sort_by_key(|period| period.begin_ns);
        finding.signs.sort_unstable();
    }
    diagnosis.findings
}
