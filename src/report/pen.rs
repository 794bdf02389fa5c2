//! Appends many short pieces of text quickly.
//!
//! A `Vec` keeps its length in memory and calls a function to copy a few bytes. A pen collects the pieces in a small
//! buffer instead, and keeps its place in a register for as long as all its uses are inlined.

use crate::spelling::small_number;
use crate::util::bytes::head;

/// The buffer is emptied beyond this.
const FULL: usize = 992;
/// Pieces up to this length are copied as two words that overlap.
const SHORT: usize = 32;

pub(crate) struct Pen<'a> {
    buffer: &'a mut [u8; FULL + SHORT],
    at: usize,
    output: &'a mut Vec<u8>,
}
fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) -> Option<()> {
    *to.first_chunk_mut::<N>()? = *from.first_chunk()?;
    *to.last_chunk_mut::<N>()? = *from.last_chunk()?;
    Some(())
}
fn append(output: &mut Vec<u8>, bytes: &[u8]) {
    output.extend_from_slice(bytes);
}

impl Pen<'_> {
    /// Appends to `output` what `write` puts.
    pub fn on<T>(output: &mut Vec<u8>, write: impl FnOnce(&mut Pen<'_>) -> T) -> T {
        let mut pen = Pen { buffer: &mut [0; FULL + SHORT], at: 0, output };
        let result = write(&mut pen);
        pen.output();
        result
    }

    /// The text so far, for what is rare enough to be appended in another way.
    pub fn output(&mut self) -> &mut Vec<u8> {
        append(self.output, head(self.buffer, std::mem::take(&mut self.at)));
        self.output
    }

    /// The length of the text so far.
    pub fn len(&self) -> usize {
        self.output.len() + self.at
    }

    /// The next `len` bytes, of at most [`SHORT`].
    fn room(&mut self, len: usize) -> &mut [u8] {
        if self.at > FULL {
            self.output();
        }
        self.buffer.get_mut(self.at..).and_then(|rest| rest.get_mut(..len)).unwrap_or_default()
    }
    pub fn put(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        let len = bytes.len();
        if len > SHORT {
            return self.put_long(bytes);
        }
        let room = self.room(len);
        match len {
            16.. => copy_ends::<16>(room, bytes),
            8.. => copy_ends::<8>(room, bytes),
            4.. => copy_ends::<4>(room, bytes),
            2.. => copy_ends::<2>(room, bytes),
            _ => copy_ends::<1>(room, bytes),
        };
        self.at += len;
    }
    fn put_long(&mut self, bytes: &[u8]) {
        match self.buffer.get_mut(self.at..).and_then(|rest| rest.get_mut(..bytes.len())) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.at += bytes.len();
            }
            None => append(self.output(), bytes),
        }
    }
    pub fn decimal(&mut self, number: u64) {
        match small_number(number) {
            Some(digits @ [.., len]) => {
                copy_ends::<4>(self.room(4), &digits);
                self.at += usize::from(len);
            }
            None => self.put(itoa::Buffer::new().format(number)),
        }
    }
}

#[test]
fn pieces_of_every_length_and_numbers_arrive_whole_and_in_order() {
    let (mut written, mut expected) = (b"so far".to_vec(), b"so far".to_vec());
    let letters: Vec<u8> = (0..=u8::MAX).cycle().take(1200).collect();
    Pen::on(&mut written, |pen| {
        for (number, len) in (0..1100).chain([u64::MAX]).zip((0..40).chain([1200]).cycle()) {
            pen.put(&letters[..len]);
            pen.decimal(number);
            expected.extend(letters[..len].iter().chain(number.to_string().as_bytes()));
            assert_eq!(pen.len(), expected.len());
        }
    });
    assert_eq!(written, expected);
}
