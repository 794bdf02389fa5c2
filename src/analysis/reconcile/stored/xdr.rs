//! IPDR/XDR 3.5.1 documents, one or several in a file.

use std::io::{self, BufRead, Read};

use foldhash::HashMap;

use super::{Row, Visitor, decode};
use crate::dissect::XdrKind;
use crate::limits::STORED_RECORD_BYTES;
use crate::util::text::hex;

const DESCRIPTOR: u32 = 1;
const RECORD: u32 = 2;
const END: u32 = 3;

struct Reader<Input> {
    input: Input,
    bytes: Vec<u8>,
    row: Row,
}

fn invalid(what: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

impl<Input: BufRead> Reader<Input> {
    fn fixed(&mut self, len: u64) -> io::Result<&[u8]> {
        self.bytes.clear();
        let found = self.input.by_ref().take(len.min(STORED_RECORD_BYTES)).read_to_end(&mut self.bytes)?;
        if found as u64 == len { Ok(&self.bytes) } else { Err(invalid("the file ends within it".to_owned())) }
    }

    fn word(&mut self) -> io::Result<u32> {
        Ok(u32::from_be_bytes(self.fixed(4)?.try_into().unwrap_or_default()))
    }

    fn counted(&mut self) -> io::Result<&[u8]> {
        let len = self.word()?;
        self.fixed(len.into())
    }

    /// Returns the document's ID.
    fn header(&mut self) -> io::Result<String> {
        let _version = self.word()?;
        let _recorder = self.counted()?;
        let _start_time = self.fixed(8)?;
        let _default_namespace = self.counted()?;
        for _ in 0..self.word()? {
            let _namespace = self.counted()?;
            let _its_prefix = self.counted()?;
        }
        for _ in 0..self.word()? {
            let _schema = self.counted()?;
        }
        let id = hex(self.counted()?);
        let _length = self.word()?;
        Ok(id)
    }

    fn descriptor(&mut self) -> io::Result<Vec<(String, XdrKind)>> {
        let _type_name = self.counted()?;
        (0..self.word()?).map(|_| Ok((decode(self.counted()?).into_owned(), XdrKind::of(self.word()?)))).collect()
    }

    fn record(&mut self, attributes: &[(String, XdrKind)]) -> io::Result<()> {
        let _length = self.word()?;
        for (name, kind) in attributes {
            if matches!(kind, XdrKind::Array(_) | XdrKind::Structure | XdrKind::Undefined) {
                return Err(invalid(format!("the type of {name} cannot be read")));
            }
            let bytes = match kind.width() {
                Some(width) => self.fixed(width.into())?,
                None => self.counted()?,
            };
            let value = kind.decode(bytes);
            self.row.add(name, &value.plain());
        }
        Ok(())
    }

    fn document(&mut self, visitor: &mut dyn Visitor) -> io::Result<()> {
        let id = self.header()?;
        let mut descriptors = HashMap::default();
        while !self.input.fill_buf()?.is_empty() {
            match self.word()? {
                DESCRIPTOR => _ = descriptors.insert(self.word()?, self.descriptor()?),
                RECORD => {
                    let number = self.word()?;
                    let attributes =
                        descriptors.get(&number).ok_or_else(|| invalid(format!("descriptor {number} is unknown")))?;
                    self.row.add("docId", &id);
                    self.record(attributes)?;
                    self.row.line += 1;
                    self.row.end(visitor)?;
                }
                END => return self.fixed(12).map(drop),
                other => return Err(invalid(format!("element type {other} is unknown"))),
            }
        }
        Ok(())
    }
}

pub(super) fn read(input: impl BufRead, visitor: &mut dyn Visitor) -> io::Result<()> {
    let mut reader = Reader { input, bytes: Vec::new(), row: Row::default() };
    while !reader.input.fill_buf()?.is_empty() {
        match reader.document(visitor) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                visitor.flaw(reader.row.line + 1, &format!("{error}, so the rest is unread"));
                break;
            }
            result => result?,
        }
    }
    Ok(())
}
