//! Undoes gzip, zstd, xz, bzip2 and lz4, told apart by their first bytes.

use std::io::{self, BufRead, BufReader, Read};

use super::zstd::Zstd;
use crate::limits;
use lz4_flex::frame::FrameDecoder;

/// A compression format that baseview undoes.
#[derive(Clone, Copy)]
pub(super) enum Compression {
    Gzip,
    Bzip2,
    Lz4,
    Xz,
    Zstd,
}

impl Compression {
    pub fn of(magic: &[u8]) -> Option<Self> {
        Some(match magic {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [b'B', b'Z', b'h', b'1'..=b'9'] => Self::Bzip2,
            [0x04, 0x22, 0x4d, 0x18] | [0x02, 0x21, 0x4c, 0x18] => Self::Lz4,
            [0xfd, b'7', b'z', b'X'] => Self::Xz,
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Self::Zstd,
            _ => return None,
        })
    }
}

pub(super) fn read_magic(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut magic = Vec::new();
    input.take(4).read_to_end(&mut magic).map(|_| magic)
}

fn is_skippable(magic: &[u8]) -> bool {
    matches!(magic, [0x50..=0x5f, 0x2a, 0x4d, 0x18])
}

/// Skips what follows the magic number of a skippable frame.
fn skip_frame(input: &mut impl Read) -> io::Result<()> {
    let mut len = [0; 4];
    input.read_exact(&mut len)?;
    skip(input, u32::from_le_bytes(len))
}

fn skip(input: &mut impl Read, len: u32) -> io::Result<()> {
    let skipped = io::copy(&mut input.take(len.into()), &mut io::sink())?;
    if skipped == u64::from(len) { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

/// The content of `input`, which need not be compressed.
pub(crate) fn decompress<'a>(mut input: impl Read + Send + 'a) -> io::Result<Box<dyn Read + Send + 'a>> {
    let mut magic = read_magic(&mut input)?;
    // Both zstd and lz4 may begin with skippable frames, so only the frame behind those tells them apart.
    while is_skippable(&magic) {
        skip_frame(&mut input)?;
        magic = read_magic(&mut input)?;
    }
    let compression = Compression::of(&magic);
    let whole = io::Cursor::new(magic).chain(input);
    let Some(compression) = compression else { return Ok(Box::new(whole)) };
    let whole = BufReader::with_capacity(64 * 1024, whole);
    Ok(match compression {
        Compression::Gzip => {
            Members::boxed(whole, flate2::bufread::GzDecoder::new, flate2::bufread::GzDecoder::into_inner)
        }
        Compression::Bzip2 => {
            Members::boxed(whole, bzip2::bufread::BzDecoder::new, bzip2::bufread::BzDecoder::into_inner)
        }
        Compression::Lz4 => Members::boxed(whole, |input| Lz4(FrameDecoder::new(input)), |frame| frame.0.into_inner()),
        Compression::Xz => {
            Box::new(lzma_rust2::XzReader::new_mem_limit(whole, true, (limits::DICTIONARY_BYTES / 1024) as u32))
        }
        Compression::Zstd => Box::new(Zstd::new(whole)),
    })
}

/// One frame of lz4. A skippable frame has no content.
struct Lz4<R: Read>(FrameDecoder<R>);

impl<R: Read> Read for Lz4<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).or_else(|error| match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(&lz4_flex::frame::Error::SkippableFrame(len)) => skip(self.0.get_mut(), len).map(|()| 0),
            _ => Err(error),
        })
    }
}

/// Compressed files that were joined end to end, with any zero padding between and behind them.
struct Members<R, D> {
    decoder: Option<D>,
    open: fn(R) -> D,
    close: fn(D) -> R,
}

impl<'a, R: BufRead + Send + 'a, D: Read + Send + 'a> Members<R, D> {
    fn boxed(input: R, open: fn(R) -> D, close: fn(D) -> R) -> Box<dyn Read + Send + 'a> {
        Box::new(Self { decoder: Some(open(input)), open, close })
    }
}

impl<R: BufRead, D: Read> Read for Members<R, D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let len = decoder.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            if let Some(mut input) = self.decoder.take().map(self.close)
                && super::padding::skip_zeros(&mut input)?
            {
                self.decoder = Some((self.open)(input));
            }
        }
        Ok(0)
    }
}
