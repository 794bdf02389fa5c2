//! Builds messages. All three protocols are big-endian.

/// The bytes so far.
#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn bytes(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    pub fn u8(self, number: impl Into<u8>) -> Self {
        self.bytes([number.into()])
    }

    pub fn u16(self, number: u16) -> Self {
        self.bytes(number.to_be_bytes())
    }

    pub fn u32(self, number: u32) -> Self {
        self.bytes(number.to_be_bytes())
    }

    pub fn u64(self, number: u64) -> Self {
        self.bytes(number.to_be_bytes())
    }

    /// Bytes behind a length of 16 bits.
    pub fn short_string(self, bytes: impl AsRef<[u8]>) -> Self {
        self.u16(bytes.as_ref().len() as u16).bytes(bytes)
    }

    /// Bytes behind a length of 32 bits.
    pub fn string(self, bytes: impl AsRef<[u8]>) -> Self {
        self.u32(bytes.as_ref().len() as u32).bytes(bytes)
    }

    /// Adds zeros up to the next multiple of four bytes.
    pub fn padded(mut self) -> Self {
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn each<T>(self, items: impl IntoIterator<Item = T>, write: impl FnMut(Self, T) -> Self) -> Self {
        items.into_iter().fold(self, write)
    }
}
