//! What a worker does between two turns: spin, yield its core, or sleep.
//!
//! A batch that is handed to another thread comes back within microseconds, and that thread may
//! need this very core. Yielding it then costs far less than sleeping and being woken. But a yield
//! to a thread that computes for milliseconds is a long stall, where a sleeper would have been woken
//! ahead of it. So the worker keeps account, and sleeps instead where yielding does not pay.

use std::time::Duration;

use wsmp_protocol::Time;

/// Smaller batches are not worth staying awake for.
const BATCH: usize = 8;
/// How long a worker stays awake for a batch to come back, and how often it yields meanwhile.
const RELAY_SPIN: Duration = Duration::from_micros(60);
const YIELD_GAP: Duration = Duration::from_micros(20);
/// A yield that takes this long is a stall.
const STALL: Duration = Duration::from_millis(1);
/// If stalls fill a third of this period, the worker does not yield for [`ABSTAIN`].
const PERIOD: Duration = Duration::from_millis(60);
const ABSTAIN: Duration = Duration::from_secs(2);

/// What a turn did for requests. Keepalives and handshakes alone let a worker sleep.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    /// Requests began or ended on the worker itself.
    pub working: bool,
    /// Requests or answers came from other threads.
    pub collected: bool,
    /// How many went to other threads.
    pub handed_over: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    Spin,
    Yield,
    Sleep,
}

#[derive(Default)]
pub(crate) struct IdlePolicy {
    spin: Duration,
    spin_until: Time,
    relay_until: Time,
    yield_at: Time,
    /// When the yield before this turn began.
    yielded: Option<Time>,
    period_end: Time,
    stalled: Duration,
    abstain_until: Time,
}

impl IdlePolicy {
    pub fn new(spin: Duration) -> Self {
        Self { spin, ..Self::default() }
    }

    /// Takes a turn that began at `now`. `called` says that another thread already has more for it.
    #[inline]
    pub fn after(&mut self, now: Time, activity: Activity, called: bool) -> Wait {
        if let Some(since) = self.yielded.take() {
            self.account(now, now - since);
        }
        if activity.working {
            self.spin_until = now + self.spin;
        }
        if activity.handed_over >= BATCH && now >= self.abstain_until {
            self.relay_until = now + RELAY_SPIN;
            self.yield_at = now;
        } else if activity.collected
            && self.yield_at < self.relay_until
            && now >= self.abstain_until
        {
            self.relay_until = now + RELAY_SPIN;
            self.yield_at = now + YIELD_GAP;
        }
        match now < self.relay_until {
            _ if called => Wait::Spin,
            true if now >= self.yield_at => {
                self.yielded = Some(now);
                self.yield_at = now + YIELD_GAP;
                Wait::Yield
            }
            false if now >= self.spin_until => {
                self.yield_at = Time::NEVER;
                Wait::Sleep
            }
            _ => Wait::Spin,
        }
    }

    fn account(&mut self, now: Time, away: Duration) {
        if now >= self.period_end {
            self.period_end = now + PERIOD;
            self.stalled = Duration::ZERO;
        }
        self.stalled += if away >= STALL { away } else { Duration::ZERO };
        if self.stalled > PERIOD / 3 {
            self.abstain_until = now + ABSTAIN;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTHING: Activity = Activity { working: false, collected: false, handed_over: 0 };
    const HANDED: Activity = Activity { handed_over: 100, ..NOTHING };

    fn at(micros: u64) -> Time {
        Time::from_nanos(micros * 1000)
    }

    #[test]
    fn it_stays_awake_only_while_requests_flow() {
        let mut policy = IdlePolicy::new(Duration::from_micros(200));
        let turns = [
            (0, Activity { working: true, ..NOTHING }, Wait::Spin),
            (199, NOTHING, Wait::Spin),
            (200, NOTHING, Wait::Sleep),
            (300, Activity { handed_over: 1, ..NOTHING }, Wait::Sleep),
            (400, HANDED, Wait::Yield),
            (401, NOTHING, Wait::Spin),
            (421, NOTHING, Wait::Yield),
            (460, NOTHING, Wait::Sleep),
            (470, Activity { collected: true, ..NOTHING }, Wait::Sleep),
        ];
        for (micros, activity, wait) in turns {
            assert_eq!(policy.after(at(micros), activity, false), wait, "at {micros} µs");
        }
    }

    #[test]
    fn it_stops_yielding_to_a_thread_that_keeps_the_core() {
        let mut policy = IdlePolicy::new(Duration::ZERO);
        let waits: Vec<_> =
            (0..10).map(|turn| policy.after(at(turn * 3000), HANDED, false)).collect();
        assert!(waits[0] == Wait::Yield && waits[9] == Wait::Sleep, "{waits:?}");
        assert_eq!(policy.after(at(3_000_000), HANDED, false), Wait::Yield);
    }
}
