//! The records of one account that share its newest time.
//!
//! A repeat gives the same time as its original. So on a healthy link these few are all that a record must be
//! compared with, and the repeat window, which misses the cache, is left alone.

use hashbrown::HashTable;

/// The room in the tables of all accounts, in records. More would miss the cache too.
const ROOM: usize = 1 << 17;

#[derive(Debug, Default)]
pub(super) struct Newest {
    pub time: Option<u64>,
    /// Half of each fingerprint.
    tags: HashTable<u32>,
    /// There was no room for some.
    is_partial: bool,
}

fn spread(tag: u32) -> u64 {
    u64::from(tag) << 32 | u64::from(tag)
}

impl Newest {
    /// Adds a record. Returns whether it is certain to be new. `room_taken` counts that of all accounts.
    pub fn add(&mut self, fingerprint: u64, time: u64, room_taken: &mut usize) -> bool {
        let tag = fingerprint as u32;
        if Some(time) > self.time {
            self.begin(time, room_taken);
        } else if Some(time) < self.time || self.is_partial {
            return false;
        }
        if self.tags.len() == self.tags.capacity() && !self.grow(room_taken) {
            return false;
        }
        match self.tags.entry(spread(tag), |other| *other == tag, |tag| spread(*tag)) {
            hashbrown::hash_table::Entry::Occupied(_) => false,
            hashbrown::hash_table::Entry::Vacant(place) => {
                place.insert(tag);
                true
            }
        }
    }

    fn begin(&mut self, time: u64, room_taken: &mut usize) {
        if self.tags.capacity() > 4 * self.tags.len() + 16 {
            *room_taken -= std::mem::take(&mut self.tags).capacity();
        }
        self.tags.clear();
        (self.time, self.is_partial) = (Some(time), false);
    }
    fn grow(&mut self, room_taken: &mut usize) -> bool {
        let before = self.tags.capacity();
        self.is_partial = *room_taken + before > ROOM || before > ROOM / 8;
        if self.is_partial {
            self.tags = HashTable::new();
        } else {
            self.tags.reserve(1, |tag| spread(*tag));
        }
        *room_taken = *room_taken - before + self.tags.capacity();
        !self.is_partial
    }
}

#[test]
fn only_a_record_that_cannot_have_come_before_is_certain_to_be_new() {
    let (mut newest, mut room_taken) = (Newest::default(), 0);
    let records = [(1, 10), (2, 10), (1, 10), (3, 9), (1, 11), (2, 10)];
    assert_eq!(
        records.map(|(record, time)| newest.add(record, time, &mut room_taken)),
        [true, true, false, false, true, false]
    );
    let certain = (100..100_000).filter(|record| newest.add(super::fingerprint(record), 12, &mut room_taken)).count();
    assert!((1000..99_000).contains(&certain) && room_taken == 0, "{certain}, {room_taken}");
    assert!(newest.add(1, 13, &mut room_taken));
}
