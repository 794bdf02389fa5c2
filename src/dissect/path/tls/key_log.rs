//! The secrets of TLS sessions, in the format of `SSLKEYLOGFILE` (RFC 9850).

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;

use crate::limits;
use crate::util::text::parse_hex;

/// What is read of a file in one step.
const PIECE_BYTES: usize = 1 << 16;

/// What a line's secret is for. The secrets of the handshake are not needed, since no usage travels in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Label {
    /// TLS 1.2.
    Master,
    ClientTraffic,
    ServerTraffic,
}

/// The random number of a `ClientHello`, which names its session.
pub type ClientRandom = [u8; 32];

/// Secrets from a file of the user's and from the capture.
#[derive(Clone, Default)]
pub(crate) struct KeyLog {
    secrets: Arc<HashMap<(ClientRandom, Label), Vec<u8>>>,
    /// A file that may grow while a live capture runs, and the end of its last whole line.
    file: Option<(PathBuf, u64)>,
    is_given: bool,
}

/// Secrets stay out of every output.
impl std::fmt::Debug for KeyLog {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("KeyLog")
    }
}

fn parse_line(line: &str) -> Option<((ClientRandom, Label), Vec<u8>)> {
    let mut words = line.split_whitespace();
    let label = match words.next()? {
        "CLIENT_RANDOM" => Label::Master,
        "CLIENT_TRAFFIC_SECRET_0" => Label::ClientTraffic,
        "SERVER_TRAFFIC_SECRET_0" => Label::ServerTraffic,
        _ => return None,
    };
    let random = parse_hex(words.next()?)?.try_into().ok()?;
    let secret = parse_hex(words.next()?).filter(|secret| [32, 48].contains(&secret.len()))?;
    Some(((random, label), secret))
}

impl KeyLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut log = Self::default();
        let file = File::open(path)?;
        let may_grow = file.metadata()?.is_file();
        let whole_lines = log.read(file)?;
        log.file = may_grow.then(|| (path.to_owned(), whole_lines));
        Ok(log)
    }

    /// Returns the length of the whole lines.
    fn read(&mut self, file: File) -> io::Result<u64> {
        let mut file = file.take(limits::KEY_LOG_BYTES);
        let mut text = Vec::new();
        let mut whole_lines = 0;
        while file.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut text)? > 0 {
            let end = match text.iter().rposition(|byte| b"\r\n".contains(byte)) {
                Some(line_end) => line_end + 1,
                // So long a line holds no secret.
                None if text.len() > PIECE_BYTES => text.len(),
                None => 0,
            };
            self.add(text.drain(..end).as_slice());
            whole_lines += end as u64;
        }
        self.add(&text);
        Ok(whole_lines)
    }

    /// Lines that hold no needed secret are passed over.
    pub fn add(&mut self, text: &[u8]) {
        self.is_given = true;
        // A key log is ASCII, so this removes a byte-order mark and decodes UTF-16.
        let text: String = text.iter().filter(|byte| (1..0x80).contains(*byte)).map(|byte| char::from(*byte)).collect();
        let secrets = Arc::make_mut(&mut self.secrets);
        let room = limits::TLS_SECRETS.saturating_sub(secrets.len());
        secrets.extend(text.split(['\r', '\n']).filter_map(parse_line).take(room));
    }

    pub fn is_given(&self) -> bool {
        self.is_given
    }

    pub(super) fn is_full(&self) -> bool {
        self.secrets.len() >= limits::TLS_SECRETS
    }

    pub(super) fn secret(&mut self, random: ClientRandom, label: Label) -> Option<Vec<u8>> {
        if !self.secrets.contains_key(&(random, label)) {
            self.read_on();
        }
        self.secrets.get(&(random, label)).cloned()
    }

    fn read_on(&mut self) -> Option<()> {
        let (path, position) = self.file.clone()?;
        let len = path.metadata().ok().map(|file| file.len()).filter(|len| *len != position)?;
        // A file that has shrunk was begun anew.
        let position = if len < position { 0 } else { position };
        let mut file = File::open(&path).ok()?;
        file.seek(SeekFrom::Start(position)).ok()?;
        self.file = Some((path, position + self.read(file).ok()?));
        Some(())
    }
}

#[test]
fn every_line_of_a_long_log_is_read_whatever_ends_the_lines() {
    for line_end in ["\n", "\r", "\r\n"] {
        let secrets = (0..2000).map(|index| format!("CLIENT_RANDOM {index:064x} {index:096x}"));
        let lines: Vec<_> = ["#".repeat(3 * PIECE_BYTES)].into_iter().chain(secrets).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, lines.join(line_end)).unwrap();
        let log = KeyLog::open(file.path()).unwrap();
        assert_eq!(log.secrets.values().filter(|secret| secret.len() == 48).count(), 2000);
    }
}
