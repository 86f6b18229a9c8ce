//! Counts of calls, by their outcome and by their duration.

use std::time::Duration;

use crate::{ErrorCode, Failure, Time};

/// The upper bounds of the histogram's buckets, in microseconds. One more bucket has none.
const BOUNDS: [u64; 19] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
];

/// gRPC rounds a timeout up to whole milliseconds, and so do we.
const MIN_MARGIN_NANOS: u64 = 3_000_000;

/// How a call has ended, in the few classes that an operator tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/reference/metrics.md describes each")]
pub enum Class {
    Ok,
    Failed,
    Invalid,
    Forbidden,
    Overloaded,
    Unavailable,
    Timeout,
    Cancelled,
}

impl Class {
    pub(super) const NAMES: [&str; 8] = [
        "ok",
        "failed",
        "invalid",
        "forbidden",
        "overloaded",
        "unavailable",
        "timeout",
        "cancelled",
    ];

    /// Its value in the label `outcome`.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The class of a call that is cancelled at `now`. A caller whose time runs out cancels its call, a
    /// moment before the deadline that others have been given.
    pub(super) fn of_cancellation(began: Time, deadline: Time, now: Time) -> Self {
        let margin = (deadline.nanos_since(began) / 16).max(MIN_MARGIN_NANOS);
        let is_late = deadline != Time::NEVER && deadline.nanos_since(now) <= margin;
        if is_late { Self::Timeout } else { Self::Cancelled }
    }

    pub(super) fn of(failure: &Failure<'_>) -> Self {
        match *failure {
            Failure::Remote(ErrorCode::BAD_REQUEST | ErrorCode::UNKNOWN_SERVICE, _)
            | Failure::Unsupported => Self::Invalid,
            Failure::Remote(ErrorCode::FORBIDDEN, _) => Self::Forbidden,
            Failure::Remote(ErrorCode::OVERLOADED | ErrorCode::RATE_LIMITED, _) => Self::Overloaded,
            Failure::Remote(ErrorCode::UNAVAILABLE | ErrorCode::NOT_READY, _)
            | Failure::Timeout(crate::Stage::Connecting)
            | Failure::RetriesExhausted
            | Failure::Interrupted
            | Failure::Blocked(_) => Self::Unavailable,
            Failure::Remote(..) => Self::Failed,
            Failure::Timeout(_) => Self::Timeout,
            Failure::Closed => Self::Cancelled,
        }
    }
}

/// The calls that have ended.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    outcomes: [u64; Class::NAMES.len()],
    buckets: [u64; BOUNDS.len() + 1],
    nanos: u128,
}

impl Tally {
    /// Adds `count` calls that took `nanos` each.
    #[inline]
    pub(super) fn add(&mut self, class: Class, nanos: u64, count: u64) {
        self.outcomes[class as usize] += count;
        self.buckets[BOUNDS.iter().take_while(|&&micros| micros * 1000 < nanos).count()] += count;
        self.nanos += u128::from(nanos) * u128::from(count);
    }

    /// Adds all of `other`.
    pub fn merge(&mut self, other: &Self) {
        let own = self.outcomes.iter_mut().chain(&mut self.buckets);
        own.zip(other.outcomes.iter().chain(&other.buckets)).for_each(|(own, other)| *own += other);
        self.nanos += other.nanos;
    }

    /// Each outcome's name, with its count.
    pub fn outcomes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Class::NAMES.into_iter().zip(self.outcomes)
    }

    /// Each bucket's upper bound, with its own count. The last bound is [`Duration::MAX`].
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS.into_iter().map(Duration::from_micros).chain([Duration::MAX]).zip(self.buckets)
    }

    /// The sum of the durations.
    pub fn total_time(&self) -> Duration {
        Duration::from_nanos_u128(self.nanos)
    }
}
