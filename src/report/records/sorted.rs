//! Totals by key, for any number of keys in flat memory: sorted runs on disk are merged at the end.

use std::fs::File;
use std::hash::Hash;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use foldhash::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::dissect::fingerprint;
use crate::limits;

/// So many runs are merged into one, to spare descriptors.
const RUNS: usize = 64;

pub(super) struct Sorted<K, V> {
    /// By a fingerprint of the key, which spares each record the comparison with it.
    held: HashMap<u64, (K, V)>,
    runs: Vec<File>,
}

impl<K, V> Default for Sorted<K, V> {
    fn default() -> Self {
        Self { held: HashMap::default(), runs: Vec::new() }
    }
}

type Run<'a, K, V> = Box<dyn Iterator<Item = io::Result<(K, V)>> + 'a>;

impl<K: Clone + Ord + Hash + Serialize + DeserializeOwned, V: Default + Serialize + DeserializeOwned> Sorted<K, V> {
    /// `combine` adds its second argument to its first.
    #[inline]
    pub fn update(&mut self, key: &K, change: impl FnOnce(&mut V), combine: impl Fn(&mut V, V)) -> io::Result<()> {
        let fingerprint = fingerprint(key);
        if let Some((_, value)) = self.held.get_mut(&fingerprint) {
            change(value);
            return Ok(());
        }
        if self.held.len() >= limits::GROUPS {
            let (mut run, kept) = (
                BufWriter::new(tempfile::tempfile()?),
                self.runs.split_off(if self.runs.len() < RUNS { 0 } else { RUNS }),
            );
            self.drain(combine, |key, value| {
                serde_json::to_writer(&mut run, &(key, value))
                    .map_err(io::Error::from)
                    .and_then(|()| run.write_all(b"\n"))
            })?;
            self.runs = kept;
            self.runs.push(run.into_inner()?);
        }
        change(&mut self.held.entry(fingerprint).or_insert_with(|| (key.clone(), V::default())).1);
        Ok(())
    }

    /// Visits each key once, in order.
    pub fn drain(
        &mut self,
        combine: impl Fn(&mut V, V),
        mut visit: impl FnMut(K, V) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut held: Vec<_> = std::mem::take(&mut self.held).into_values().collect();
        held.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if self.runs.is_empty() {
            return held.into_iter().try_for_each(|(key, value)| visit(key, value));
        }
        let mut runs: Vec<Run<'_, K, V>> = vec![Box::new(held.into_iter().map(Ok))];
        for mut file in self.runs.drain(..) {
            file.rewind()?;
            runs.push(Box::new(BufReader::new(file).lines().map(|line| Ok(serde_json::from_str(&line?)?))));
        }
        let mut heads = runs.iter_mut().map(|run| run.next().transpose()).collect::<io::Result<Vec<_>>>()?;
        while let Some(least) = heads.iter().flatten().map(|(key, _)| key).min().cloned() {
            let mut total = V::default();
            for (head, run) in heads.iter_mut().zip(&mut runs) {
                if let Some((_, value)) = head.take_if(|(key, _)| *key == least) {
                    combine(&mut total, value);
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

    #[test]
    fn totals_are_whole_and_in_order_beyond_the_limit() {
        let (mut sorted, keys, mut next) = (Sorted::<u32, u32>::default(), limits::GROUPS as u32 + 7, 0);
        let add = |total: &mut u32, more| *total += more;
        (0..3 * keys).for_each(|index| sorted.update(&(index % keys), |total| *total += 1, add).unwrap());
        let check = |key, total| {
            assert_eq!((key, total), (next, 3));
            next += 1;
            Ok(())
        };
        sorted.drain(add, check).unwrap();
        assert_eq!(next, keys);
    }
}
