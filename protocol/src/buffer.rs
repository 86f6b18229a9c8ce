//! Envelope buffers, reused so that the steady state allocates nothing.

use crate::crypto::aead::TAG_LEN;
use crate::wire::advisory::MAX_ACK_ENTRY;
use crate::wire::frame::MAX_ENVELOPE;
use crate::wire::timeouts::{COUNT_LEN, RUN_LEN};

/// What sealing adds behind an envelope's messages. It has room for the times of the first and the
/// last of them.
pub(crate) const TRAILER: usize = MAX_ACK_ENTRY + 2 * RUN_LEN + COUNT_LEN + TAG_LEN;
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

    /// The same for one that is counted later, by [`Pool::adopt`].
    pub fn take_uncounted(&mut self, len: usize) -> Buffer {
        let buffer = self.take(len);
        self.lent -= buffer.len();
        buffer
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

    /// Moves a free buffer of `size` to `other`, if it has one and `other` has room.
    pub fn pass_spare(&mut self, size: usize, other: &mut Self) {
        if other.spare + size <= MAX_SPARE_BYTES
            && let Some(buffer) = self.free[class(size)].pop()
        {
            self.spare -= size;
            other.spare += size;
            other.free[class(size)].push(buffer);
        }
    }

    pub fn lent(&self) -> usize {
        self.lent
    }
}

fn class(size: usize) -> usize {
    (size / SMALLEST).ilog2() as usize
}

/// glibc copies more than about this with `rep movsb`.
const SHORT_COPY: usize = 2048;

/// `copy_from_slice`, without a trap on AMD's Zen 4: `rep movsb` takes 17 times as long if `to` is 1 to 15
/// bytes further into its page than `from`. An echo between two buffers from `malloc` often is.
#[inline(always)]
pub(crate) fn copy(to: &mut [u8], from: &[u8]) {
    let ahead = to.as_ptr().addr().wrapping_sub(from.as_ptr().addr()) % 4096;
    if from.len() > SHORT_COPY && (1..16).contains(&ahead) {
        copy_in_parts(to, from);
    } else {
        to.copy_from_slice(from);
    }
}

#[cold]
fn copy_in_parts(to: &mut [u8], from: &[u8]) {
    assert_eq!(to.len(), from.len());
    for (to, from) in to.chunks_mut(SHORT_COPY).zip(from.chunks(SHORT_COPY)) {
        to.copy_from_slice(from);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_exact_at_every_distance_within_a_page() {
        let from: Vec<u8> = (0..5001u32).map(|at| (at % 251) as u8 + 1).collect();
        let mut space = vec![0; from.len() + 4096];
        for start in 0..4096 {
            space.fill(0);
            copy(&mut space[start..][..from.len()], &from);
            assert!(space[start..].starts_with(&from), "at {start}");
        }
    }
}
