//! Sorts any number of items in flat memory: sorted runs wait in a spill file, and are merged when they are read.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, BufRead};
use std::marker::PhantomData;
use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::spill::SpillFile;

/// So many runs are merged into one, since reading takes a buffer for each.
const MERGED_RUNS: usize = 128;

/// Items that are added in any order, and read in the order of their keys as often as is wanted.
/// Of items with equal keys, the one that was added first comes first.
pub(crate) struct ExternalSort<Key, Value> {
    /// The keys that are not in a run yet, each with the place of its item in `encoded`. Sorting these, and not the
    /// items, spares moving and freeing the items in random order.
    held: Vec<(Key, Range<usize>)>,
    encoded: Vec<u8>,
    values: PhantomData<Value>,
    /// How many items are held before they become a run.
    capacity: usize,
    file: SpillFile,
    runs: Vec<Range<u64>>,
    /// The runs before this index are the result of a merge.
    merged_runs: usize,
}

impl<Key: Ord + Serialize + DeserializeOwned, Value: Serialize + DeserializeOwned> ExternalSort<Key, Value> {
    pub fn new(capacity: usize) -> Self {
        Self {
            held: Vec::new(),
            encoded: Vec::new(),
            values: PhantomData,
            capacity,
            file: SpillFile::default(),
            runs: Vec::new(),
            merged_runs: 0,
        }
    }

    #[expect(clippy::needless_pass_by_value, reason = "the item is the sort's from here on, however it is kept")]
    pub fn push(&mut self, key: Key, value: Value) -> io::Result<()> {
        let start = self.encoded.len();
        encode(&(&key, &value), &mut self.encoded)?;
        self.held.push((key, start..self.encoded.len()));
        if self.held.len() >= self.capacity { self.end_run() } else { Ok(()) }
    }

    fn write_run(&self, items: impl Iterator<Item = io::Result<(Key, Value)>>) -> io::Result<Range<u64>> {
        let start = self.file.len();
        let mut encoded = Vec::new();
        for item in items {
            encoded.clear();
            encode(&item?, &mut encoded)?;
            self.file.append(&encoded)?;
        }
        Ok(start..self.file.len())
    }

    fn end_run(&mut self) -> io::Result<()> {
        self.held.sort_by(|a, b| a.0.cmp(&b.0));
        let start = self.file.len();
        for (_, place) in self.held.drain(..) {
            self.file.append(self.encoded.get(place).unwrap_or_default())?;
        }
        self.encoded.clear();
        self.runs.push(start..self.file.len());
        if self.runs.len() - self.merged_runs >= MERGED_RUNS {
            let recent = self.runs.split_off(self.merged_runs);
            let merged = self.write_run(merge(&self.file, &recent)?)?;
            self.runs.push(merged);
            self.merged_runs += 1;
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Sorted<Key, Value>> {
        self.end_run()?;
        self.held = Vec::new();
        self.encoded = Vec::new();
        Ok(Sorted(self))
    }
}

/// Appends an item, behind its length.
fn encode(item: &impl Serialize, encoded: &mut Vec<u8>) -> io::Result<()> {
    let start = encoded.len();
    encoded.extend_from_slice(&[0; 4]);
    postcard::to_io(item, &mut *encoded).map_err(io::Error::other)?;
    let len = (encoded.len() - start - 4) as u32;
    encoded.iter_mut().skip(start).zip(len.to_ne_bytes()).for_each(|(place, byte)| *place = byte);
    Ok(())
}

/// The result of an [`ExternalSort`].
pub(crate) struct Sorted<Key, Value>(ExternalSort<Key, Value>);

impl<Key: Ord + DeserializeOwned, Value: DeserializeOwned> Sorted<Key, Value> {
    #[expect(clippy::iter_not_returning_iterator, reason = "beginning to read can fail")]
    pub fn iter(&self) -> io::Result<impl Iterator<Item = io::Result<(Key, Value)>>> {
        merge(&self.0.file, &self.0.runs)
    }

    /// Each key once, with all its values.
    pub fn groups(&self) -> io::Result<impl Iterator<Item = io::Result<(Key, Vec<Value>)>>> {
        self.groups_of_at_most(usize::MAX)
    }

    /// A key that has more values comes several times.
    pub fn groups_of_at_most(
        &self,
        most_values: usize,
    ) -> io::Result<impl Iterator<Item = io::Result<(Key, Vec<Value>)>>> {
        let mut items = self.iter()?.peekable();
        Ok(std::iter::from_fn(move || {
            Some(items.next()?.map(|(key, first)| {
                let mut values = vec![first];
                while values.len() < most_values
                    && let Some(Ok((_, value))) =
                        items.next_if(|next| next.as_ref().is_ok_and(|(other, _)| *other == key))
                {
                    values.push(value);
                }
                (key, values)
            }))
        }))
    }
}

fn merge<'a, Key: Ord + DeserializeOwned, Value: DeserializeOwned>(
    file: &'a SpillFile,
    runs: &[Range<u64>],
) -> io::Result<impl Iterator<Item = io::Result<(Key, Value)>> + use<'a, Key, Value>> {
    let mut merge = Merge { runs: Vec::new(), next_keys: BinaryHeap::new(), encoded: Vec::new() };
    for (index, run) in runs.iter().enumerate() {
        merge.runs.push((file.reader(run.clone()), None));
        merge.advance(index)?;
    }
    Ok(std::iter::from_fn(move || {
        let Reverse((key, run)) = merge.next_keys.pop()?;
        let value = merge.runs.get_mut(run)?.1.take()?;
        Some(merge.advance(run).map(|()| (key, value)))
    }))
}

struct Merge<Reader, Key, Value> {
    /// The reader of each run, and the value of the run's next item.
    runs: Vec<(Reader, Option<Value>)>,
    /// The key of each run's next item, with the index of the run.
    next_keys: BinaryHeap<Reverse<(Key, usize)>>,
    encoded: Vec<u8>,
}

impl<Reader: BufRead, Key: Ord + DeserializeOwned, Value: DeserializeOwned> Merge<Reader, Key, Value> {
    fn advance(&mut self, run: usize) -> io::Result<()> {
        if let Some((reader, next_value)) = self.runs.get_mut(run)
            && !reader.fill_buf()?.is_empty()
        {
            let mut len = [0; 4];
            reader.read_exact(&mut len)?;
            self.encoded.resize(u32::from_ne_bytes(len) as usize, 0);
            reader.read_exact(&mut self.encoded)?;
            let (key, value) = postcard::from_bytes(&self.encoded).map_err(io::Error::other)?;
            *next_value = Some(value);
            self.next_keys.push(Reverse((key, run)));
        }
        Ok(())
    }
}

#[test]
fn the_order_is_that_of_a_stable_sort_through_any_number_of_runs() {
    let mut items: Vec<(u32, u32)> = (0..3000).map(|index| (index * 7919 % 101, index)).collect();
    let mut sort = ExternalSort::new(7);
    for (key, value) in &items {
        sort.push(*key, *value).unwrap();
    }
    let sorted = sort.finish().unwrap();
    items.sort_by_key(|(key, _)| *key);
    assert_eq!(sorted.iter().unwrap().map(Result::unwrap).collect::<Vec<_>>(), items);
}
