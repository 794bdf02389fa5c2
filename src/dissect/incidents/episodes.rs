//! Symptoms that lie together in time, and what their victims have in common.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

use super::symptom::{Link, Period, Symptom};
use crate::util::pair::Pair;

/// So many links that suffer at one time have one cause.
pub(super) const CROWD: usize = 3;

/// The addresses that begin with the same bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Subnet {
    /// The bits that may differ. The narrower subnet comes first.
    host_bits: u32,
    base: IpAddr,
}

impl Subnet {
    fn new(address: IpAddr, host_bits: u32) -> Self {
        let base = match address {
            IpAddr::V4(address) => IpAddr::V4((address.to_bits() & u32::MAX.unbounded_shl(host_bits)).into()),
            IpAddr::V6(address) => {
                IpAddr::V6(Ipv6Addr::from_bits(address.to_bits() & u128::MAX.unbounded_shl(host_bits)))
            }
        };
        Self { host_bits, base }
    }

    fn is_narrow(self) -> bool {
        self == Self::around(self.base)[0]
    }

    /// The subnets that sites are usually given.
    fn around(address: IpAddr) -> [Self; 2] {
        if address.is_ipv4() { [8, 16] } else { [64, 80] }.map(|host_bits| Self::new(address, host_bits))
    }
}

impl std::fmt::Display for Subnet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.base, if self.base.is_ipv4() { 32 } else { 128 } - self.host_bits)
    }
}

/// What the victims of an episode share, and the other links do not. Where several fit equally, the first is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    Exporter(IpAddr),
    Collector(IpAddr),
    Subnet(Subnet),
    Everyone,
}

impl Scope {
    fn of(Pair(exporter, collector): Link) -> [Self; 5] {
        let [narrow, wide] = Subnet::around(exporter).map(Self::Subnet);
        [Self::Exporter(exporter), Self::Collector(collector), narrow, wide, Self::Everyone]
    }

    pub fn holds(self, link: Link) -> bool {
        Self::of(link).contains(&self)
    }
}

/// Symptoms with one scope that follow one another closely.
#[derive(Clone, Debug)]
pub(super) struct Episode {
    pub scope: Scope,
    pub period: Period,
    /// Indices into all symptoms, in the order of time.
    pub members: Vec<usize>,
}

/// All symptoms, and when each link was up.
pub(super) struct Evidence {
    pub symptoms: Vec<Symptom>,
    pub links: Vec<(Link, Period)>,
}

impl Evidence {
    pub fn at<'a>(&'a self, indices: &'a [usize]) -> impl Iterator<Item = &'a Symptom> + Clone {
        indices.iter().filter_map(|index| self.symptoms.get(*index))
    }

    pub fn episode(&self, scope: Scope, members: Vec<usize>) -> Episode {
        Episode {
            scope,
            period: self.at(&members).map(|symptom| symptom.period).reduce(Period::join).unwrap_or_default(),
            members,
        }
    }

    /// Cuts symptoms, which are in the order of time, wherever none is seen for `pause_ns`.
    pub fn split_by_time(&self, members: &[usize], pause_ns: i64) -> Vec<Vec<usize>> {
        let mut spells: Vec<Vec<usize>> = Vec::new();
        let mut end_ns = i64::MIN;
        for (index, symptom) in members.iter().zip(self.at(members)) {
            match spells.last_mut().filter(|_| symptom.period.begin_ns <= end_ns.saturating_add(pause_ns)) {
                Some(spell) => spell.push(*index),
                None => spells.push(vec![*index]),
            }
            end_ns = end_ns.max(symptom.period.end_ns);
        }
        spells
    }

    pub fn victims(&self, members: &[usize]) -> BTreeSet<(IpAddr, IpAddr)> {
        self.at(members).map(|symptom| (symptom.link.0, symptom.link.1)).collect()
    }

    /// The links that were up at some time of `period`.
    pub fn links_during(&self, period: Period) -> impl Iterator<Item = Link> {
        self.links.iter().filter(move |(_, life)| life.overlaps(period)).map(|(link, _)| *link)
    }

    /// The scope that holds the most of the victims and the fewest of the other links, by the harmonic mean of the two.
    pub fn best_scope(&self, members: &[usize]) -> Scope {
        let victims = self.victims(members);
        if let Some((exporter, _)) =
            victims.first().filter(|(first, _)| victims.iter().all(|(exporter, _)| exporter == first))
        {
            return Scope::Exporter(*exporter);
        }
        // For each scope, its victims and the links that it spares.
        let mut counts = BTreeMap::<Scope, (usize, usize)>::new();
        for scope in victims.iter().flat_map(|(exporter, collector)| Scope::of(Pair(*exporter, *collector))) {
            counts.entry(scope).or_default().0 += 1;
        }
        let period = self.at(members).map(|symptom| symptom.period).reduce(Period::join).unwrap_or_default();
        for scope in self.links_during(period).filter(|link| !victims.contains(&(link.0, link.1))).flat_map(Scope::of) {
            counts.entry(scope).and_modify(|(_, spared)| *spared += 1);
        }
        let are_neighbours = counts
            .iter()
            .any(|(scope, (hit, _))| matches!(scope, Scope::Subnet(subnet) if subnet.is_narrow()) && *hit > 1);
        if victims.len() >= CROWD || are_neighbours {
            counts.retain(|scope, _| !matches!(scope, Scope::Exporter(_)));
        }
        let fit = |(hit, spared): (usize, usize)| hit as f64 / (victims.len() + hit + spared) as f64;
        counts
            .into_iter()
            .rev()
            .max_by(|a, b| fit(a.1).total_cmp(&fit(b.1)))
            .map_or(Scope::Everyone, |(scope, _)| scope)
    }

    /// Groups symptoms by time, then by the scope that fits best, and does the same with those that are left.
    pub fn episodes(&self, members: &[usize], pause_ns: i64) -> Vec<Episode> {
        /// Beyond so many rounds, each spell is taken whole. That keeps the time linear in the input.
        const ROUNDS: usize = 2000;
        let mut episodes = Vec::new();
        let mut spells = self.split_by_time(members, pause_ns);
        let mut rounds = 0..ROUNDS;
        while let Some(spell) = spells.pop() {
            let scope =
                if spell.len() == 1 || rounds.next().is_some() { self.best_scope(&spell) } else { Scope::Everyone };
            let (inside, outside): (Vec<_>, Vec<_>) = spell
                .iter()
                .partition(|index| self.symptoms.get(**index).is_some_and(|symptom| scope.holds(symptom.link)));
            episodes
                .extend(self.split_by_time(&inside, pause_ns).into_iter().map(|members| self.episode(scope, members)));
            spells.extend(self.split_by_time(&outside, pause_ns));
        }
        episodes
    }

    /// Groups symptoms by a scope that their sign dictates, then by time.
    pub fn episodes_by(&self, members: &[usize], pause_ns: i64, scope: impl Fn(Link) -> Scope) -> Vec<Episode> {
        let mut groups = BTreeMap::<Scope, Vec<usize>>::new();
        for (index, symptom) in members.iter().zip(self.at(members)) {
            groups.entry(scope(symptom.link)).or_default().push(*index);
        }
        let of_group = |(scope, members): (Scope, Vec<usize>)| {
            self.split_by_time(&members, pause_ns).into_iter().map(move |members| self.episode(scope, members))
        };
        groups.into_iter().flat_map(of_group).collect()
    }
}
