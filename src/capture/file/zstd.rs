//! Decompresses zstd input of several frames, which `ruzstd`'s own reader does not.

use std::io::{self, BufRead, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

/// An empty raw block that is marked as its frame's last, and room for a checksum.
const FINAL_BLOCK: [u8; 7] = [1, 0, 0, 0, 0, 0, 0];

/// A reader of the decompressed bytes of all frames.
pub(super) struct Zstd<R> {
    input: R,
    decoder: FrameDecoder,
    /// Reported once all that was decoded before it has been read.
    failure: Option<io::Error>,
    /// A frame has begun whose checksum is still to be compared.
    is_unchecked: bool,
}

impl<R: BufRead> Zstd<R> {
    pub fn new(input: R) -> Self {
        Self { input, decoder: FrameDecoder::new(), failure: None, is_unchecked: false }
    }

    fn start_frame(&mut self) -> io::Result<()> {
        match self.decoder.reset(&mut self.input) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame { length, .. })) => {
                io::copy(&mut self.input.by_ref().take(length.into()), &mut io::sink()).map(drop)
            }
            result => result.map(|()| self.is_unchecked = true).map_err(io::Error::other),
        }
    }

    /// `ruzstd` only stores the two.
    fn compare_checksums(&self) -> io::Result<()> {
        match self.decoder.get_checksum_from_data().zip(self.decoder.get_calculated_checksum()) {
            Some((stored, calculated)) if stored != calculated => {
                Err(io::Error::other("its zstd checksum does not match"))
            }
            _ => Ok(()),
        }
    }

    fn decode_block(&mut self) -> io::Result<()> {
        let one_block = || BlockDecodingStrategy::UptoBlocks(1);
        if let Err(error) = self.decoder.decode_blocks(&mut self.input, one_block()) {
            let cut_short = self.input.fill_buf()?.is_empty();
            self.failure = Some(if cut_short { io::ErrorKind::UnexpectedEof.into() } else { io::Error::other(error) });
            // The decoder keeps a window of output back until its frame ends.
            self.decoder.decode_blocks(FINAL_BLOCK.as_slice(), one_block()).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoder.can_collect() == 0 {
            if let Some(failure) = self.failure.take() {
                return Err(failure);
            } else if !self.decoder.is_finished() {
                self.decode_block()?;
            } else if std::mem::take(&mut self.is_unchecked) {
                self.compare_checksums()?;
            } else if !super::padding::skip_zeros(&mut self.input)? {
                return Ok(0);
            } else {
                self.start_frame()?;
            }
        }
        self.decoder.read(buffer)
    }
}
