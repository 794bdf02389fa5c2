//! Undoes gzip, zstd, xz, bzip2 and lz4, told apart by their first bytes.

use std::io::{self, BufRead, BufReader, Read};

use super::zstd::Zstd;
use crate::limits;

pub(super) fn decompress(mut input: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    let whole = io::Cursor::new(magic.clone()).chain(input);
    let buffered = |input| BufReader::with_capacity(64 * 1024, input);
    Ok(match magic.as_slice() {
        [0x1f, 0x8b, ..] => {
            Members::boxed(buffered(whole), flate2::bufread::GzDecoder::new, flate2::bufread::GzDecoder::into_inner)
        }
        [b'B', b'Z', b'h', b'1'..=b'9'] => {
            Members::boxed(buffered(whole), bzip2::bufread::BzDecoder::new, bzip2::bufread::BzDecoder::into_inner)
        }
        [0x04, 0x22, 0x4d, 0x18] | [0x02, 0x21, 0x4c, 0x18] => Members::boxed(
            buffered(whole),
            lz4_flex::frame::FrameDecoder::new,
            lz4_flex::frame::FrameDecoder::into_inner,
        ),
        [0xfd, b'7', b'z', b'X'] => Box::new(lzma_rust2::XzReader::new_mem_limit(
            buffered(whole),
            true,
            (limits::DICTIONARY_BYTES / 1024) as u32,
        )),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(Zstd::new(buffered(whole))),
        _ => Box::new(whole),
    })
}

/// Compressed files that were joined end to end, with any zero padding between and behind them.
struct Members<R, D> {
    decoder: Option<D>,
    open: fn(R) -> D,
    close: fn(D) -> R,
}

impl<R: BufRead + 'static, D: Read + 'static> Members<R, D> {
    fn boxed(input: R, open: fn(R) -> D, close: fn(D) -> R) -> Box<dyn Read> {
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
