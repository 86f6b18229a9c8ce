//! Choosing among a channel's links. This decides, and sends nothing.
//!
//! Links take calls in turn. Each turn is compared with one other link, which gets the call if it
//! promises to be more than twice as quick. So equal servers share evenly, and a slow one gets few.

use std::cmp::Reverse;

use crate::Time;

/// The most links that are looked at for one call.
const MAX_LOOKS: usize = 16;
/// Differences in latency that are small beside this are noise.
const NOISE_NANOS: u64 = 200_000;
/// Each call earns one part of the retry budget, and moving one from an overloaded server costs
/// this many. So at most a tenth are moved, beyond a first hundred.
const MOVE_COST: u32 = 10;
const FULL_BUDGET: u32 = 100 * MOVE_COST;

/// What a link has to offer to a call, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Candidate {
    /// Its server is silent, or its handshakes fail.
    Failing,
    /// The service has been failing there, and rests until then.
    Resting(Reverse<Time>),
    /// It has no session yet.
    Unconnected,
    /// `latency` is zero if it is not known.
    Ready { open_calls: usize, latency: u64 },
}

pub(crate) struct Balancer {
    turn: usize,
    /// Chooses the second link. It needs no more than to vary.
    salt: u32,
    budget: u32,
}

impl Default for Balancer {
    fn default() -> Self {
        Self { turn: 0, salt: 0, budget: FULL_BUDGET }
    }
}

impl Balancer {
    /// The place, among `count` links, of the one for the next call. The range has those that were
    /// passed over for a ready one, and may run beyond `count` and round.
    #[inline]
    pub fn pick(
        &mut self,
        count: usize,
        look: impl Fn(usize) -> Candidate,
    ) -> (usize, std::ops::Range<usize>) {
        let wrap = |place: usize| if place < count { place } else { place % count };
        let start = wrap(self.turn);
        let mut best = (Candidate::Failing, start);
        for place in start..start + count.min(MAX_LOOKS) {
            let own = match look(wrap(place)) {
                Candidate::Ready { open_calls, latency } => (open_calls, latency),
                other => {
                    best = if other > best.0 { (other, wrap(place)) } else { best };
                    continue;
                }
            };
            self.turn = wrap(place + 1);
            let other = wrap(place + 1 + self.random_below(count - 1));
            let is_better = matches!(look(other), Candidate::Ready { open_calls, latency }
                if is_twice_as_quick((open_calls, latency), own));
            return (if is_better { other } else { wrap(place) }, start..place);
        }
        self.turn = start + if count > MAX_LOOKS { MAX_LOOKS } else { 1 };
        (best.1, 0..0)
    }

    #[inline]
    fn random_below(&mut self, bound: usize) -> usize {
        self.salt = self.salt.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((u64::from(self.salt) * bound as u64) >> 32) as usize
    }

    #[inline]
    pub fn on_call(&mut self) {
        self.budget = (self.budget + 1).min(FULL_BUDGET);
    }

    /// Whether a call may move from an overloaded server. If so, that is paid for.
    pub fn spend(&mut self) -> bool {
        self.budget.checked_sub(MOVE_COST).map(|left| self.budget = left).is_some()
    }
}

/// Each has its open calls and its latency.
#[inline]
fn is_twice_as_quick(one: (usize, u64), other: (usize, u64)) -> bool {
    let both_known = one.1 > 0 && other.1 > 0;
    let cost = |(open_calls, latency): (usize, u64)| {
        (open_calls as u64 + 1).saturating_mul(if both_known { latency + NOISE_NANOS } else { 1 })
    };
    cost(one).saturating_mul(2) < cost(other)
}
