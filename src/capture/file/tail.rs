//! Reads a file while it grows, and then its successors, as if `cat` had joined them.

use std::fs::{File, Metadata};
use std::io::{self, Cursor, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::whole_blocks;
use crate::limits;
use crate::util::system::folder_of;

const POLL: Duration = Duration::from_millis(50);
const CHUNK_BYTES: u64 = 1 << 20;
const BYTE_ORDER_MARK: [u8; 4] = 0x1a2b_3c4d_u32.to_ne_bytes();

/// Where a file stands in a rotation.
type Place = (Option<SystemTime>, u64);

/// A reader that waits at the end of a file for more.
pub(crate) struct Tail {
    named: PathBuf,
    path: PathBuf,
    file: File,
    position: u64,
    unread: Cursor<Vec<u8>>,
}

/// The proxy's `link.7.pcapng` follows by its number. tcpdump's `ring.pcap7`, and names with a date, follow
/// by their time, since a ring uses its names again.
fn place(named: &Path, other: &Path, metadata: &Metadata) -> Option<Place> {
    let own = named.file_name()?.to_str()?;
    let other = other.file_name()?.to_str()?;
    let is_digit = |c: char| c.is_ascii_digit();
    // One digit is more likely an interface's or a host's, as in `eth0.pcap`, and its neighbours are other captures.
    let has_date = own.matches(is_digit).count() >= 2 || !own.contains(is_digit) && pattern(own) != own;

    let is_dated = has_date && pattern(own) == pattern(other);
    let base = own.trim_end_matches(is_digit);
    let other_base = other.trim_end_matches(is_digit);
    let (stem, extension, _) = split_number(own);
    let (other_stem, other_extension, number) = split_number(other);
    if (stem, extension) == (other_stem, other_extension) && (number > 0 || extension == "pcapng" && !is_dated) {
        Some(((number > 0).then_some(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 40)), number))
    } else if base == other_base || is_dated {
        let number = other.replace(|c| !is_digit(c), "").parse().unwrap_or(0);
        Some((metadata.modified().ok(), number))
    } else {
        None
    }
}

/// A name without what `strftime` varies in it: numbers, and the English names of months and days.
fn pattern(name: &str) -> String {
    const WORDS: [&str; 19] = [
        "January",
        "February",
        "March",
        "April",
        "May",
        "June",
        "July",
        "August",
        "September",
        "October",
        "November",
        "December",
        "Monday",
        "Tuesday",
        "Wednesday",
        "Thursday",
        "Friday",
        "Saturday",
        "Sunday",
    ];
    let spellings = WORDS.into_iter().chain(WORDS.into_iter().filter_map(|word| word.get(..3)));
    let without_words = spellings.fold(name.to_owned(), |name, word| name.replace(word, "%"));
    without_words
        .replace(|c: char| c.is_ascii_digit(), "%")
        .split('%')
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join("%")
}

/// `link.7.pcapng` and `link.7` have the number 7.
fn split_number(name: &str) -> (&str, &str, u64) {
    fn numbered(name: &str) -> Option<(&str, u64)> {
        name.rsplit_once('.').and_then(|(stem, number)| Some((stem, number.parse().ok()?)))
    }
    let (stem, extension) = name.rsplit_once('.').filter(|_| numbered(name).is_none()).unwrap_or((name, ""));
    let (stem, number) = numbered(stem).unwrap_or((stem, 0));
    (stem, extension, number)
}

fn first_after(named: &Path, after: Option<Place>, except: &Path) -> Option<PathBuf> {
    let folder = folder_of(named);
    let others = folder.read_dir().ok()?.flatten().filter(|entry| Some(&*entry.file_name()) != except.file_name());
    let placed = others.filter_map(|entry| {
        let metadata = entry.metadata().ok().filter(|metadata| metadata.len() > 0)?;
        Some((place(named, &entry.path(), &metadata)?, entry.path()))
    });
    placed.filter(|(place, _)| Some(*place) > after).min().map(|(_, path)| path)
}

impl Tail {
    /// Begins with the oldest file of the rotation if the named one is gone.
    pub fn open(named: &Path) -> io::Result<Self> {
        let oldest = || first_after(named, None, named).filter(|_| !named.exists());
        let path = oldest().unwrap_or_else(|| named.to_owned());
        let file = File::open(&path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("`--tail` follows a regular file"));
        }
        Ok(Self { named: named.to_owned(), path, file, position: 0, unread: Cursor::default() })
    }

    /// Returns whether there was more. Of pcapng it takes whole blocks, since a writer may take back a torn one.
    fn read_on(&mut self) -> io::Result<bool> {
        let len = self.file.metadata()?.len();
        // A ring has come round to this file.
        self.position = if len < self.position { 0 } else { self.position };
        let mut header = [0; 12];
        let left = len - self.position;
        let is_pcapng = self.file.read_at(&mut header, 0)? < header.len() || header.ends_with(&BYTE_ORDER_MARK);
        for most in [CHUNK_BYTES, limits::PACKET_BYTES as u64] {
            let mut bytes = vec![0; left.min(most) as usize];
            let read = self.file.read_at(&mut bytes, self.position)?;
            let usable = if is_pcapng { whole_blocks(crate::util::bytes::head(&bytes, read)) } else { read };
            // What is damaged goes to the reader, which says so.
            let usable = if usable == 0 && read >= limits::PACKET_BYTES { read } else { usable };
            if usable > 0 {
                bytes.truncate(usable);
                self.position += usable as u64;
                self.unread = Cursor::new(bytes);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn successor(&self) -> Option<(PathBuf, File)> {
        let own = self.file.metadata().ok()?;
        let is_replaced = self.path.metadata().is_ok_and(|now| now.ino() != own.ino());
        let next = || first_after(&self.named, place(&self.named, &self.path, &own), &self.path);
        let path = if is_replaced { self.path.clone() } else { next()? };
        File::open(&path).ok().map(|file| (path, file))
    }
}

impl Read for Tail {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.position() == self.unread.get_ref().len() as u64 && !self.read_on()? {
            match self.successor() {
                // The last of a file may have come just before its successor.
                Some(_) if self.read_on()? => {}
                Some(next) => {
                    (self.path, self.file) = next;
                    self.position = 0;
                }
                None => std::thread::sleep(POLL),
            }
        }
        self.unread.read(buffer)
    }
}

#[test]
fn names_with_an_hour_or_a_month_are_one_rotation() {
    let metadata = Path::new(".").metadata().unwrap();
    let follows = |own: &str, other: &str| place(Path::new(own), Path::new(other), &metadata).is_some();
    assert!(
        follows("dump-23.pcap", "dump-00.pcap")
            && follows("dump-31Jan.pcap", "dump-01Feb.pcap")
            && follows("link-May.pcap", "link-June.pcap")
    );
    assert!(!follows("eth0.pcap", "eth1.pcap") && !follows("dump-23.pcap", "other-00.pcap"));
}
