//! IPDR/XDR 3.5.1 files, one per document, which a billing system can read.

use std::io::{self, Write};
use std::path::PathBuf;

use foldhash::HashMap;

use crate::analysis::UniqueRecord;
use crate::dissect::Descriptor;
use crate::report::Output;
use crate::util::spill::SpillFile;
use crate::util::text::{count, hex};

const VERSION: u32 = 4;
const UNKNOWN_LENGTH: u32 = u32::MAX;
const DESCRIPTOR: u32 = 1;
const RECORD: u32 = 2;
const END: u32 = 3;
/// Elements wait in memory up to this, and then in a temporary file.
const PENDING_BYTES: usize = 4 << 20;

#[derive(Default)]
struct Document {
    id: [u8; 16],
    name: String,
    schemas: Vec<String>,
    descriptors: Vec<std::sync::Arc<Descriptor>>,
    records: u32,
    period_ns: (i64, i64),
    pending: Vec<u8>,
    /// The places of the earlier elements in the spill file.
    spilled: Vec<std::ops::Range<u64>>,
}

fn words(output: &mut Vec<u8>, words: &[u32]) {
    output.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

fn bytes(output: &mut Vec<u8>, bytes: impl AsRef<[u8]>) {
    words(output, &[bytes.as_ref().len() as u32]);
    output.extend_from_slice(bytes.as_ref());
}

impl Document {
    /// Returns its ID, having added it if it is new.
    fn describe(&mut self, descriptor: &std::sync::Arc<Descriptor>, has_base_types: bool) -> u32 {
        if let Some(index) = self.descriptors.iter().position(|known| known == descriptor) {
            return index as u32 + 1;
        }
        self.descriptors.push(descriptor.clone());
        self.schemas.extend(
            (!self.schemas.contains(&descriptor.schema) && !descriptor.schema.is_empty())
                .then(|| descriptor.schema.clone()),
        );
        words(&mut self.pending, &[DESCRIPTOR, self.descriptors.len() as u32]);
        bytes(&mut self.pending, &descriptor.type_name);
        words(&mut self.pending, &[descriptor.attributes.len() as u32]);
        for (name, type_id) in &descriptor.attributes {
            bytes(&mut self.pending, name);
            // The low byte of a derived type is its base type.
            words(&mut self.pending, &[if has_base_types { type_id & 0xff } else { *type_id }]);
        }
        self.descriptors.len() as u32
    }

    fn write(&self, spill: &SpillFile, output: &mut Output) -> io::Result<()> {
        let [begin, end] = [self.period_ns.0, self.period_ns.1].map(|time_ns| (time_ns / 1_000_000).to_be_bytes());
        let mut header = VERSION.to_be_bytes().to_vec();
        bytes(&mut header, concat!("baseview ", env!("CARGO_PKG_VERSION")));
        header.extend(begin);
        // No default namespace, and no others.
        words(&mut header, &[0, 0, self.schemas.len() as u32]);
        self.schemas.iter().for_each(|schema| bytes(&mut header, schema));
        bytes(&mut header, self.id);
        words(&mut header, &[UNKNOWN_LENGTH]);
        output.write_all(&header)?;
        for place in &self.spilled {
            io::copy(&mut spill.reader(place.clone()), output)?;
        }
        output.write_all(&[&self.pending[..], &END.to_be_bytes(), &self.records.to_be_bytes(), &end].concat())?;
        output.flush()
    }
}

/// Sorts records into their documents.
pub(super) struct Documents {
    /// A file for one document, a folder for several, or `None` for standard output.
    path: Option<PathBuf>,
    documents: Vec<Document>,
    /// The index of each document, by its account and its ID.
    indices: HashMap<(u32, [u8; 16]), usize>,
    spill: SpillFile,
    pending: usize,
    left_out: u64,
    has_base_types: bool,
}

impl Documents {
    pub fn new(path: Option<PathBuf>, has_base_types: bool) -> Self {
        Self {
            path,
            has_base_types,
            documents: Vec::new(),
            indices: HashMap::default(),
            spill: SpillFile::default(),
            pending: 0,
            left_out: 0,
        }
    }

    pub fn add(&mut self, unique: &UniqueRecord<'_>) -> io::Result<()> {
        let message = unique.message();
        let Some(encoded) = message.decoder.encode(&message) else {
            self.left_out += 1;
            return Ok(());
        };
        let index = *self.indices.entry((message.info.account, encoded.document)).or_insert(self.documents.len());
        let time_ns = unique.time_ns();
        if index == self.documents.len() {
            let exporter: String = unique
                .exporter()
                .chars()
                .map(|c| if c.is_ascii_alphanumeric() || c == '.' { c } else { '-' })
                .collect();
            let name = format!("{:04}-{exporter}-{}.xdr", index + 1, hex(&encoded.document));
            self.documents.push(Document {
                id: encoded.document,
                name,
                period_ns: (time_ns, time_ns),
                ..Document::default()
            });
        }
        let Some(document) = self.documents.get_mut(index) else { return Ok(()) };
        let descriptor = document.describe(&encoded.descriptor, self.has_base_types);
        words(&mut document.pending, &[RECORD, descriptor, UNKNOWN_LENGTH]);
        document.pending.extend_from_slice(&encoded.values);
        document.records = document.records.saturating_add(1);
        document.period_ns = (document.period_ns.0.min(time_ns), document.period_ns.1.max(time_ns));
        self.pending += 12 + encoded.values.len();
        if self.pending > PENDING_BYTES {
            self.pending = 0;
            for document in self.documents.iter_mut().filter(|document| !document.pending.is_empty()) {
                document.spilled.push(self.spill.append(&std::mem::take(&mut document.pending))?);
            }
        }
        Ok(())
    }

    /// Writes the files. Returns what the user should know about them.
    pub fn finish(self) -> io::Result<Vec<String>> {
        let documents = count(self.documents.len() as u64, "document");
        let is_folder =
            |path: &&PathBuf| path.is_dir() || path.to_string_lossy().ends_with('/') || self.documents.len() > 1;
        let folder = self.path.as_ref().filter(is_folder);
        if let Some(folder) = folder {
            std::fs::create_dir_all(folder).map_err(|error| {
                io::Error::other(format!("{documents} need the folder {}: {error}", folder.display()))
            })?;
        }
        for document in &self.documents {
            let (mut output, draft) =
                Output::create(folder.map(|folder| folder.join(&document.name)).or(self.path.clone()).as_deref())?;
            document.write(&self.spill, &mut output).and_then(|()| draft.commit())?;
        }
        let warnings = [
            folder.map(|folder| format!("wrote {documents} to the folder {}", folder.display())),
            (self.path.is_none() && self.documents.len() > 1)
                .then(|| format!("{documents} follow one another; `-o FOLDER` gives each a file")),
            self.documents.is_empty().then(|| "no record was chosen, so there is no document".to_owned()),
            (self.left_out > 0).then(|| {
                format!(
                    "{} left out: only whole IPDR/SP records with their template fit a document",
                    count(self.left_out, "record")
                )
            }),
        ];
        Ok(warnings.into_iter().flatten().collect())
    }
}
