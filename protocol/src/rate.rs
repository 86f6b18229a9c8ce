//! Rate limits over a sliding window.

use std::hash::Hash;

use crate::{Map, Time};

const SECOND: u64 = 1_000_000_000;

/// What was used in the last second. The previous second's count fades out linearly, which tracks
/// a true sliding window without a timestamp per event.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rate {
    second: u64,
    previous: u64,
    current: u64,
}

impl Rate {
    /// How much more `limit` per second allows now.
    pub fn allowance(&mut self, now: Time, limit: u64) -> u64 {
        let second = now.as_nanos() / SECOND;
        if second != self.second {
            self.previous = if second == self.second + 1 { self.current } else { 0 };
            self.current = 0;
            self.second = second;
        }
        let millis_left = 1000 - now.as_nanos() % SECOND / 1_000_000;
        limit.saturating_sub(self.current + self.previous * millis_left / 1000)
    }

    pub fn spend(&mut self, amount: u64) {
        self.current += amount;
    }

    /// Spends `amount` if `limit` allows it.
    pub fn admit(&mut self, now: Time, limit: u64, amount: u64) -> bool {
        let admitted = self.allowance(now, limit) >= amount;
        if admitted {
            self.spend(amount);
        }
        admitted
    }
}

/// A [`Rate`] for each of a bounded number of peers. Peers beyond the bound share one.
pub(crate) struct Rates<K> {
    peers: Map<K, Rate>,
    overflow: Rate,
    swept: u64,
}

impl<K: Hash + Eq> Rates<K> {
    const MAX_PEERS: usize = 65_536;

    pub fn of(&mut self, now: Time, peer: K) -> &mut Rate {
        if self.peers.len() >= Self::MAX_PEERS {
            let second = now.as_nanos() / SECOND;
            if self.swept != second {
                self.swept = second;
                self.peers.retain(|_, rate| rate.second + 1 >= second);
            }
            if self.peers.len() >= Self::MAX_PEERS && !self.peers.contains_key(&peer) {
                return &mut self.overflow;
            }
        }
        self.peers.entry(peer).or_default()
    }
}

impl<K> Default for Rates<K> {
    fn default() -> Self {
        Self { peers: Map::default(), overflow: Rate::default(), swept: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(millis: u64) -> Time {
        Time::from_nanos(millis * 1_000_000)
    }

    #[test]
    fn a_burst_fades_out_over_the_next_second() {
        let mut rate = Rate::default();
        assert!(rate.admit(millis(900), 100, 100));
        assert!(!rate.admit(millis(999), 100, 1));
        assert_eq!(rate.allowance(millis(1000), 100), 0);
        assert_eq!(rate.allowance(millis(1500), 100), 50);
        assert_eq!(rate.allowance(millis(2000), 100), 100);
    }

    #[test]
    fn the_table_is_bounded_and_forgets_quiet_peers() {
        let mut rates = Rates::default();
        for peer in 0..100_000u32 {
            rates.of(millis(0), peer).admit(millis(0), 10, 1);
        }
        assert_eq!(rates.peers.len(), Rates::<u32>::MAX_PEERS);
        assert_eq!(rates.of(millis(0), 200_000).allowance(millis(0), 10), 0);
        assert_eq!(rates.of(millis(3000), 200_000).allowance(millis(3000), 10), 10);
        assert_eq!(rates.peers.len(), 1);
    }
}
