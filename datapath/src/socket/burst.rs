//! Laying outgoing datagrams end to end as GSO bursts.

use std::ops::RangeInclusive;

use wsmp_protocol::Path;
use wsmp_protocol::wire::frame::{ENVELOPE_FRAMES, MAX_ENVELOPE, MAX_FRAME, MIN_FRAME};

/// The kernel's limits on one send.
pub(super) const MAX_SEGMENTS: usize = 64;
pub(super) const MAX_BURST_BYTES: usize = 65_507;

/// The most sends that wait.
const MAX_BURSTS: usize = 256;
/// The most bytes that an envelope's frames take, with padding before and after.
const ENVELOPE_BYTES: usize = MAX_ENVELOPE + 16 * ENVELOPE_FRAMES + 2 * MAX_FRAME;
/// Sending starts once this much waits, while it is still in the cache and the peer can begin.
const EAGER_BYTES: usize = 32 << 10;
/// A turn's first envelope of several frames leaves at once if it is about this long, so that the peer
/// can work on it. Any other fills its burst, since the kernel charges almost as much for a short one.
const LEAD_BYTES: RangeInclusive<usize> = 8 << 10..=16 << 10;

/// Datagrams to one address. All but the last have `segment_len` bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Burst {
    pub path: Path,
    pub start: usize,
    pub len: usize,
    pub segment_len: usize,
    pub segments: usize,
    /// Whether its last datagram may be padded so that another can follow.
    open: bool,
}

pub(super) struct Bursts {
    bytes: Vec<u8>,
    list: Vec<Burst>,
    /// How many of the list have left.
    sent: usize,
    gso: bool,
    /// The last datagram is one of its envelope's several frames.
    ends_in_slice: bool,
    /// Nothing has left yet in this turn.
    is_leading: bool,
}

impl Bursts {
    pub fn new(gso: bool) -> Self {
        Self {
            bytes: Vec::with_capacity(MAX_BURST_BYTES + ENVELOPE_BYTES),
            list: Vec::with_capacity(MAX_BURSTS),
            sent: 0,
            ends_in_slice: false,
            is_leading: true,
            gso,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn waiting(&self) -> &[Burst] {
        &self.list[self.sent..]
    }

    #[inline]
    pub fn fits_an_envelope(&self) -> bool {
        let len = self.bytes.len();
        let is_due = match self.ends_in_slice {
            true if !self.gso => len > *LEAD_BYTES.start(),
            true => len > MAX_BURST_BYTES || (self.is_leading && LEAD_BYTES.contains(&len)),
            false => len > EAGER_BYTES,
        };
        !is_due && self.list.len() + ENVELOPE_FRAMES <= MAX_BURSTS
    }

    /// Whether the last burst is too long for a datagram of `len` bytes to join it.
    #[inline]
    pub fn is_full(&self, len: usize) -> bool {
        self.list.last().is_some_and(|burst| burst.padded_len() + len > MAX_BURST_BYTES)
    }

    /// Returns whether there was room.
    #[inline(always)]
    pub fn push(&mut self, path: &Path, head: &[u8], body: &[u8]) -> bool {
        let len = head.len() + body.len();
        if self.list.len() >= MAX_BURSTS
            || self.bytes.len() + MAX_FRAME + len > self.bytes.capacity()
        {
            return false;
        }
        let (one_of_several, is_last) = match *head {
            [_, _, index, count, ..] => (count > 1, index >= count.saturating_sub(1)),
            _ => (false, true),
        };
        self.ends_in_slice = one_of_several;
        let is_frame = self.gso && !head.is_empty();
        match self.list.last_mut().filter(|burst| is_frame && burst.takes(path, len, is_last)) {
            Some(burst) => {
                self.bytes.resize(burst.start + burst.padded_len(), 0);
                burst.len = burst.padded_len() + len;
                burst.segments += 1;
                // A small frame may be a report, which has to pass a path that drops large ones.
                burst.open = len > MIN_FRAME || burst.segment_len <= MIN_FRAME || one_of_several;
            }
            None => {
                let start = self.bytes.len();
                self.list.push(Burst {
                    path: *path,
                    start,
                    len,
                    segment_len: len,
                    segments: 1,
                    open: is_frame,
                });
            }
        }
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        true
    }

    pub fn advance(&mut self, count: usize) {
        self.is_leading = false;
        self.sent += count;
        if self.sent == self.list.len() {
            self.sent = 0;
            self.list.clear();
            self.bytes.clear();
        }
    }

    pub fn end_turn(&mut self) {
        self.is_leading = true;
    }

    pub fn enable_gso(&mut self) {
        self.gso = true;
    }

    /// Makes every datagram that waits, and every later one, a send of its own, without padding.
    pub fn disable_gso(&mut self) {
        self.gso = false;
        let bursts = self.list.split_off(self.sent);
        let singles = bursts.into_iter().flat_map(|burst| {
            let bytes = &self.bytes;
            (0..burst.segments).map(move |segment| {
                let start = burst.start + segment * burst.segment_len;
                let frame_size =
                    || usize::from(u16::from_be_bytes([bytes[start], bytes[start + 1]]));
                let len = if burst.segments == 1 { burst.len } else { frame_size() };
                Burst { start, len, segment_len: len, segments: 1, open: false, ..burst }
            })
        });
        self.list.extend(singles);
    }
}

impl Burst {
    #[inline]
    fn padded_len(&self) -> usize {
        self.segments * self.segment_len
    }

    #[inline]
    fn takes(&self, path: &Path, len: usize, is_last: bool) -> bool {
        let padded = self.padded_len();
        // All but an envelope's last frame are as long as its path allows, so padding could lose them.
        let fits = len == self.segment_len || (is_last && len < self.segment_len);
        // Padding is worth its bytes only if a frame of some size follows.
        let worthwhile = padded == self.len || 2 * len >= self.segment_len;
        self.open
            && fits
            && worthwhile
            && self.segments < MAX_SEGMENTS
            && padded + len <= MAX_BURST_BYTES
            && self.path == *path
    }
}
