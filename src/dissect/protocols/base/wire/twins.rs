//! Equal records within one message, which are distinct.

use foldhash::HashMap;

/// Up to here a search is quicker than a table.
const FEW: usize = 16;

/// Numbers the equal records of a message, so that each gets an ID of its own.
#[derive(Debug, Default)]
pub struct Twins {
    first: Vec<u64>,
    further: HashMap<u64, u32>,
}

impl Twins {
    /// How many records with this hash came before.
    pub fn count(&mut self, hash: u64) -> u32 {
        let among_first = self.first.iter().filter(|other| **other == hash).count() as u32;
        if self.first.len() < FEW {
            self.first.push(hash);
            return among_first;
        }
        let further = self.further.entry(hash).or_default();
        among_first + std::mem::replace(further, *further + 1)
    }

    pub fn clear(&mut self) {
        self.first.clear();
        if !self.further.is_empty() {
            self.further = HashMap::default();
        }
    }
}
