//! The receiving direction of a stream: putting its chunks in order, and giving credit for more.

use std::collections::BTreeMap;

use crate::resources::Resources;
use crate::wire::chunk::MAX_WEIGHT;
use crate::{Boundary, Chunk, Content, Encoding, Time};

/// The credit that a stream begins with.
pub(crate) const INITIAL_WINDOW: usize = 64 << 10;
const MAX_WINDOW: usize = 4 << 20;
/// A reader that takes half of its window within this and four round trips is held back by it.
const BRISK_NANOS: u64 = 2_000_000;

/// What has become of a chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Arrival {
    Taken,
    Duplicate,
    /// It is beyond the credit, or overlaps others.
    Invalid,
}

struct Early {
    bytes: Box<[u8]>,
    encoding: Encoding,
    boundary: Boundary,
}

pub(crate) struct Inflow {
    /// The offset of the next chunk in order.
    next: u64,
    /// The weight that the reader is done with.
    released: u64,
    /// Chunks may begin below this.
    credit: u64,
    credited_at: Time,
    window: usize,
    /// Chunks that have overtaken others, by offset, and their weight.
    early: BTreeMap<u64, Early>,
    early_weight: usize,
    is_closed: bool,
}

impl Inflow {
    /// One that the peer sends nothing into if it `is_closed`.
    pub fn new(now: Time, is_closed: bool) -> Self {
        Self {
            next: 0,
            released: 0,
            credit: INITIAL_WINDOW as u64,
            credited_at: now,
            window: INITIAL_WINDOW,
            early: BTreeMap::new(),
            early_weight: 0,
            is_closed,
        }
    }

    /// The part of its window that counts against `stream_bytes`.
    pub fn growth(&self) -> usize {
        self.window - INITIAL_WINDOW
    }

    /// Gives `deliver` the chunks that are in order now.
    pub fn take(
        &mut self,
        offset: u64,
        chunk: Chunk<'_>,
        mut deliver: impl FnMut(Chunk<'_>),
    ) -> Arrival {
        if offset < self.next || self.early.contains_key(&offset) {
            return Arrival::Duplicate;
        }
        if self.is_closed || offset >= self.credit || chunk.weight() > MAX_WEIGHT {
            return Arrival::Invalid;
        }
        if offset > self.next {
            self.early_weight += chunk.weight();
            let Chunk { content: Content { bytes, encoding }, boundary } = chunk;
            self.early.insert(offset, Early { bytes: bytes.into(), encoding, boundary });
            let is_within = self.early_weight <= self.window + MAX_WEIGHT;
            return if is_within { Arrival::Taken } else { Arrival::Invalid };
        }
        self.pass(chunk, &mut deliver);
        while let Some(first) = self.early.first_entry().filter(|first| *first.key() <= self.next) {
            if self.is_closed || *first.key() < self.next {
                return Arrival::Invalid;
            }
            let Early { bytes, encoding, boundary } = first.remove();
            let chunk = Chunk { content: Content { bytes: &bytes, encoding }, boundary };
            self.early_weight -= chunk.weight();
            self.pass(chunk, &mut deliver);
        }
        Arrival::Taken
    }

    fn pass(&mut self, chunk: Chunk<'_>, deliver: &mut impl FnMut(Chunk<'_>)) {
        self.next += chunk.weight() as u64;
        self.is_closed = chunk.boundary.is_last();
        deliver(chunk);
    }

    /// The reader is done with `weight` more. Returns new credit, once half of the window is used.
    pub fn release(
        &mut self,
        now: Time,
        weight: usize,
        round_trip: u64,
        resources: &mut Resources,
    ) -> Option<u64> {
        self.released = (self.released + weight as u64).min(self.next);
        if self.is_closed || self.credit > self.released + self.window as u64 / 2 {
            return None;
        }
        let took = now.nanos_since(std::mem::replace(&mut self.credited_at, now));
        let brisk = BRISK_NANOS + 4 * round_trip;
        resources.stream_bytes -= self.growth();
        let room = resources.settings.limits.stream_bytes.saturating_sub(resources.stream_bytes);
        // Halving it takes back no credit, since at most half is left.
        let half = self.window.div_ceil(2).max(INITIAL_WINDOW);
        let wanted = match took {
            _ if took < brisk => 4 * self.window,
            _ if took < 16 * brisk => self.window,
            _ => half,
        };
        self.window = wanted.min(MAX_WINDOW).min(INITIAL_WINDOW.saturating_add(room)).max(half);
        resources.stream_bytes += self.growth();
        self.credit = self.released + self.window as u64;
        Some(self.credit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_cannot_go_beyond_its_credit_or_its_end() {
        let bytes = [0; 60_000];
        let last = |chunks: &[(u64, usize, Boundary)]| {
            let mut inflow = Inflow::new(Time::default(), false);
            let take = |&(offset, len, boundary): &(u64, usize, _)| {
                inflow.take(offset, Chunk { content: bytes[..len].into(), boundary }, |_| {})
            };
            let arrivals: Vec<_> = chunks.iter().map(take).collect();
            assert!(arrivals[..chunks.len() - 1].iter().all(|&arrival| arrival == Arrival::Taken));
            arrivals[chunks.len() - 1]
        };
        let more = Boundary::Message;
        assert!(last(&[(65_535, 60_000, more)]) == Arrival::Taken);
        assert!(last(&[(65_536, 0, more)]) == Arrival::Invalid);
        assert!(last(&[(0, 0, more), (0, 0, more)]) == Arrival::Duplicate);
        assert!(last(&[(0, 0, Boundary::Close), (128, 0, more)]) == Arrival::Invalid);
        assert!(last(&[(100, 0, more), (0, 0, more)]) == Arrival::Invalid);
        assert!(
            last(&[(1, 60_000, more), (2, 60_000, more), (3, 60_000, more)]) == Arrival::Invalid
        );
    }
}
