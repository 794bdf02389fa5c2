//! Totals by key, for any number of keys in flat memory: sorted runs on disk are merged at the end.

use std::fs::File;
use std::hash::Hash;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use foldhash::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::dissect::fingerprint;

/// So many runs are merged into one, to spare descriptors.
const RUNS: usize = 64;
/// So many additions wait. Their totals miss the cache, and are fetched together.
const PENDING: usize = 32;

pub(super) struct Sorted<K, V> {
    /// By a fingerprint of the key, which spares each record the comparison with it.
    held: HashMap<u64, Box<(K, V)>>,
    runs: Vec<File>,
    /// The first `pending` are still to be added. The memory of the others serves the next.
    additions: Vec<(u64, K, V)>,
    pending: usize,
    /// How many keys are held.
    room: usize,
}

impl<K, V> Sorted<K, V> {
    pub fn new(room: usize) -> Self {
        Self { held: HashMap::default(), runs: Vec::new(), additions: Vec::new(), pending: 0, room }
    }
}

type Run<'a, K, V> = Box<dyn Iterator<Item = io::Result<(K, V)>> + 'a>;

pub(super) trait Total: Default + Serialize + DeserializeOwned {
    /// What says how two are combined.
    type Rules: ?Sized;

    fn add(&mut self, other: &Self, rules: &Self::Rules);

    /// Asks for the memory that it points to.
    fn prefetch(&self) {}
}

impl<K: Clone + Default + Ord + Hash + Serialize + DeserializeOwned, V: Total> Sorted<K, V> {
    /// `write` overwrites an earlier key and amount with those to be added.
    pub fn add(&mut self, rules: &V::Rules, write: impl FnOnce(&mut K, &mut V)) -> io::Result<()> {
        if self.pending == self.additions.len() {
            self.additions.push(Default::default());
        }
        if let Some((hash, key, amount)) = self.additions.get_mut(self.pending) {
            write(key, amount);
            (*hash, self.pending) = (fingerprint(&*key), self.pending + 1);
        }
        if self.pending == PENDING { self.add_pending(rules) } else { Ok(()) }
    }

    fn add_pending(&mut self, rules: &V::Rules) -> io::Result<()> {
        let additions = std::mem::take(&mut self.additions);
        let pending = additions.iter().take(std::mem::take(&mut self.pending));
        pending.clone().filter_map(|(hash, ..)| self.held.get(hash)).for_each(|held| held.1.prefetch());
        for (hash, key, amount) in pending {
            if self.held.len() >= self.room && !self.held.contains_key(hash) {
                self.spill(rules)?;
            }
            self.held.entry(*hash).or_insert_with(|| Box::new((key.clone(), V::default()))).1.add(amount, rules);
        }
        self.additions = additions;
        Ok(())
    }
    fn spill(&mut self, rules: &V::Rules) -> io::Result<()> {
        let (mut run, kept) =
            (BufWriter::new(tempfile::tempfile()?), self.runs.split_off(if self.runs.len() < RUNS { 0 } else { RUNS }));
        self.drain(rules, |key, value| {
            serde_json::to_writer(&mut run, &(key, value)).map_err(io::Error::from).and_then(|()| run.write_all(b"\n"))
        })?;
        self.runs = kept;
        self.runs.push(run.into_inner()?);
        Ok(())
    }

    /// Visits each key once, in order.
    pub fn drain(&mut self, rules: &V::Rules, mut visit: impl FnMut(K, V) -> io::Result<()>) -> io::Result<()> {
        self.add_pending(rules)?;
        let mut held: Vec<_> = std::mem::take(&mut self.held).into_values().collect();
        held.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if self.runs.is_empty() {
            return held.into_iter().map(|held| *held).try_for_each(|(key, value)| visit(key, value));
        }
        let mut runs: Vec<Run<'_, K, V>> = vec![Box::new(held.into_iter().map(|held| Ok(*held)))];
        for mut file in self.runs.drain(..) {
            file.rewind()?;
            runs.push(Box::new(BufReader::new(file).lines().map(|line| Ok(serde_json::from_str(&line?)?))));
        }
        let mut heads = runs.iter_mut().map(|run| run.next().transpose()).collect::<io::Result<Vec<_>>>()?;
        while let Some(least) = heads.iter().flatten().map(|(key, _)| key).min().cloned() {
            let mut total = V::default();
            for (head, run) in heads.iter_mut().zip(&mut runs) {
                if let Some((_, value)) = head.take_if(|(key, _)| *key == least) {
                    total.add(&value, rules);
                    *head = run.next().transpose()?;
                }
            }
            visit(least, total)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Total for u32 {
        type Rules = ();
        fn add(&mut self, other: &Self, (): &()) {
            *self += other;
        }
    }

    #[test]
    fn totals_are_whole_and_in_order_beyond_the_limit() {
        let (mut sorted, keys, mut next) = (Sorted::<u32, u32>::new(10), 1007, 0);
        (0..3 * keys).for_each(|index| sorted.add(&(), |key, amount| (*key, *amount) = (index % keys, 1)).unwrap());
        let check = |key, total| {
            assert_eq!((key, total), (next, 3));
            next += 1;
            Ok(())
        };
        sorted.drain(&(), check).unwrap();
        assert_eq!(next, keys);
    }
}
