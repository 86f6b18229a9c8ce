//! How many requests an application is given at once.
//!
//! Requests that wait inside an application are out of reach: it works through them even when their
//! callers have gone. So once its answers show that requests queue there, it is given only as many as
//! it can answer in a quarter of their time. The rest wait in the node, where they can be refused.
//!
//! By Little's law, a request that took `latency` with `n` at the application shows that
//! `n × target / latency` can be answered within `target`. That is exact for an application that
//! takes them in turn, and lets the limit grow for one that works on them all at once.

use std::time::Duration;

use wsmp_protocol::Time;

/// The limit is set once in this time, by the best answer. So a few slow requests change nothing.
const INTERVAL: Duration = Duration::from_millis(100);
/// A latency shows a queue if it exceeds twice the unloaded one by this.
const SLACK_NANOS: u64 = 25_000_000;
/// At a limit of one, no answer can show that more would do. So two are tried once in this many intervals.
const TRY_TWO_EVERY: u32 = 8;
const UNLIMITED: usize = usize::MAX;

/// How a request was given to the application.
#[derive(Clone, Copy)]
pub(crate) struct Passage {
    pub at: Time,
    /// How many were there, with this one.
    pub load: u32,
    /// All the time that it had, from its arrival, in milliseconds.
    pub budget: u32,
}

pub(crate) struct Concurrency {
    limit: usize,
    /// The latency of a request that does not wait, in nanoseconds.
    unloaded: u64,
    /// The least latency of the last interval.
    expected: u64,
    /// The highest load since the limit was set, with its interval's least latency.
    peak: (u32, u64),
    interval: Interval,
    intervals: u32,
}

struct Interval {
    end: Time,
    least_latency: u64,
    highest_load: u32,
    /// The highest limit that an answer supports.
    supported: usize,
    has_prompt_answer: bool,
    limit_was_reached: bool,
}

impl Interval {
    fn until(end: Time) -> Self {
        Self {
            end,
            least_latency: u64::MAX,
            highest_load: 0,
            supported: 1,
            has_prompt_answer: false,
            limit_was_reached: false,
        }
    }
}

impl Default for Concurrency {
    fn default() -> Self {
        Self {
            limit: UNLIMITED,
            unloaded: u64::MAX,
            expected: 0,
            peak: (0, 0),
            interval: Interval::until(Time::default()),
            intervals: 0,
        }
    }
}

impl Concurrency {
    /// Whether one more may join the `load` that is at the application.
    #[inline(always)]
    pub fn admits(&mut self, load: usize) -> bool {
        self.interval.limit_was_reached |= load >= self.limit;
        load < self.limit
    }

    /// How long a request that is passed on now will take at least.
    pub fn expected(&self) -> Duration {
        Duration::from_nanos(self.expected)
    }

    #[inline(always)]
    pub fn on_answer(&mut self, now: Time, Passage { at, load, budget }: Passage) {
        let latency = now.nanos_since(at).max(1);
        if load == 1 || latency < self.unloaded {
            self.unloaded = latency;
        }
        let is_prompt = latency <= 2 * self.unloaded + SLACK_NANOS;
        self.interval.has_prompt_answer |= is_prompt;
        self.interval.least_latency = self.interval.least_latency.min(latency);
        if !is_prompt || self.limit != UNLIMITED {
            self.weigh(latency, load, u64::from(budget) * 1_000_000);
        }
        if now >= self.interval.end {
            self.end_interval(now);
        }
    }

    #[inline(never)]
    fn weigh(&mut self, latency: u64, load: u32, budget: u64) {
        // A slow application gets up to twice its own latency, as far as the time allows.
        let room = self.unloaded.min(budget.saturating_sub(self.unloaded) / 2);
        let target = (budget / 4).max(self.unloaded + room);
        let supported = u128::from(load) * u128::from(target) / u128::from(latency);
        // One that had company and hardly waited shows that the application works on several at once.
        let is_parallel = load > 1 && latency <= self.unloaded + self.unloaded / 4;
        let supported = supported.max(if is_parallel { 2 * u128::from(load) } else { 0 });
        self.interval.supported = self.interval.supported.max(supported.min(1 << 20) as usize);
        self.interval.highest_load = self.interval.highest_load.max(load);
    }

    #[cold]
    fn end_interval(&mut self, now: Time) {
        let interval = std::mem::replace(&mut self.interval, Interval::until(now + INTERVAL));
        let Interval { least_latency, highest_load, supported, .. } = interval;
        self.expected = least_latency;
        if interval.has_prompt_answer && !interval.limit_was_reached {
            self.limit = UNLIMITED;
            self.peak = (0, 0);
            return;
        }
        self.intervals = (self.intervals + 1) % TRY_TWO_EVERY;
        let tries_two = self.intervals == 0 && interval.limit_was_reached;
        self.limit = supported.max(1 + usize::from(tries_two));
        let (peak_load, peak_latency) = self.peak;
        // Far fewer requests that take as long were not waiting: the application has become slower.
        let is_slower =
            highest_load * 10 <= peak_load * 6 && least_latency * 10 >= peak_latency * 8;
        if is_slower {
            self.unloaded = least_latency;
        }
        if is_slower || highest_load >= peak_load {
            self.peak = (highest_load, least_latency);
        }
    }
}

#[cfg(test)]
mod tests;
