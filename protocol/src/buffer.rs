//! Envelope buffers, reused so that the steady state allocates nothing.

use crate::wire::frame::MAX_ENVELOPE;

const SMALLEST: usize = 256;
const CLASSES: usize = (MAX_ENVELOPE / SMALLEST).ilog2() as usize + 1;
/// Free buffers beyond this many bytes go back to the allocator.
const MAX_SPARE_BYTES: usize = 32 << 20;

/// A buffer's bytes are whatever its last user left there.
pub(crate) type Buffer = Box<[u8]>;

/// Buffers in powers of two. It counts the bytes on loan, which is what the limits are set on.
#[derive(Default)]
pub(crate) struct Pool {
    free: [Vec<Buffer>; CLASSES],
    spare: usize,
    lent: usize,
}

impl Pool {
    /// The size of the buffer that [`Pool::take`] gives for `len` bytes.
    pub fn size_for(len: usize) -> usize {
        len.clamp(SMALLEST, MAX_ENVELOPE).next_power_of_two()
    }

    pub fn take(&mut self, len: usize) -> Buffer {
        let size = Self::size_for(len);
        self.lent += size;
        match self.free[class(size)].pop() {
            Some(buffer) => {
                self.spare -= size;
                buffer
            }
            None => vec![0; size].into_boxed_slice(),
        }
    }

    /// Counts a buffer of one of its sizes that was made elsewhere.
    pub fn adopt(&mut self, buffer: &Buffer) {
        self.lent += buffer.len();
    }

    pub fn give(&mut self, buffer: Buffer) {
        self.lent -= buffer.len();
        if self.spare + buffer.len() <= MAX_SPARE_BYTES {
            self.spare += buffer.len();
            self.free[class(buffer.len())].push(buffer);
        }
    }

    pub fn lent(&self) -> usize {
        self.lent
    }
}

fn class(size: usize) -> usize {
    (size / SMALLEST).ilog2() as usize
}
