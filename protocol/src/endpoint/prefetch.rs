//! Fetching the sessions of a whole batch from memory at once.
//!
//! With thousands of sessions, each datagram finds its own out of the cache, behind a chain of
//! three pointers. Following one link of every chain at a time lets the waits overlap.

use super::Endpoint;
use crate::Prefetch;
use crate::wire::frame::session_of;

/// Fewer sessions than this stay in the cache by themselves.
const CROWD: usize = 256;
/// The most sessions fetched for one batch.
const MAX_EXPECTED: usize = 64;

impl Endpoint {
    /// Whether [`Endpoint::expect`] and [`Endpoint::prefetch`] are worth their time.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.sessions.len() >= CROWD
    }

    /// Notes a datagram that is about to be handled.
    #[inline]
    pub fn expect(&mut self, datagram: &[u8]) {
        if let Some(&slot) = session_of(datagram).and_then(|id| self.by_id.get(&id))
            && self.expected.last() != Some(&slot)
            && self.expected.len() < MAX_EXPECTED
        {
            self.expected.push(slot);
        }
    }

    /// Fetches what the expected datagrams will need. Call it before any is handled.
    pub fn prefetch<P: Prefetch>(&mut self) {
        self.expected.iter().for_each(|&slot| P::value(&self.sessions[slot]));
        self.expected.iter().for_each(|&slot| self.sessions[slot].prefetch_near::<P>());
        self.expected.drain(..).for_each(|slot| self.sessions[slot].prefetch_far::<P>());
    }
}
