//! A segment, ready to be sealed.

use crate::buffer::{Buffer, Pool, TRAILER};
use crate::wire::message::{HEADER_LEN, SEGMENT_HEADER_LEN};

/// A segment in the buffer of its batch, with room for the headers. It is sealed there,
/// with nothing more to copy.
#[derive(Clone)]
pub(crate) struct SegmentBuffer {
    pub buffer: Buffer,
    pub end: usize,
}

impl SegmentBuffer {
    pub const START: usize = HEADER_LEN + SEGMENT_HEADER_LEN;

    pub fn new(len: usize, pool: &mut Pool, write: impl FnOnce(&mut [u8])) -> Self {
        let end = Self::START + len;
        let mut buffer = pool.take_uncounted(end + TRAILER);
        write(&mut buffer[Self::START..end]);
        Self { buffer, end }
    }

    /// The capacity of a buffer with a segment of `len` bytes.
    pub fn capacity_for(len: usize) -> usize {
        Pool::size_for(Self::START + len + TRAILER)
    }

    pub fn capacity(&self) -> usize {
        self.buffer.len()
    }

    pub fn segment(&self) -> &[u8] {
        &self.buffer[Self::START..self.end]
    }
}
