//! Noticing that a transmit ring has stopped.
//!
//! It goes by completions. An empty TX ring proves nothing, since a zero-copy driver takes
//! descriptors from it long before their packets leave.

use std::time::Duration;

use wsmp_protocol::Time;

/// The socket stands in for a ring that has not moved for this long.
const STUCK_AFTER: Duration = Duration::from_millis(100);
/// After this long on a link that is up, the rings are given up.
pub(crate) const FAILED_AFTER: Duration = Duration::from_secs(3);
/// The gap between two kicks of a ring that does not move doubles, from the one to the other.
const FIRST_GAP: Duration = Duration::from_micros(200);
const LAST_GAP: Duration = Duration::from_secs(1);

pub(super) struct Watchdog {
    /// While packets are in flight: the count of completions, and since when it has stood there.
    standing: Option<(u64, Time)>,
    check_at: Time,
    stuck: bool,
}

impl Default for Watchdog {
    fn default() -> Self {
        Self { standing: None, check_at: Time::NEVER, stuck: false }
    }
}

impl Watchdog {
    /// When the ring is next to be kicked and looked at.
    #[inline]
    pub fn check_at(&self) -> Time {
        self.check_at
    }

    #[inline]
    pub fn is_stuck(&self) -> bool {
        self.stuck
    }

    /// Takes the count of completions of a ring with packets in flight. Returns `true`, once for
    /// each check, if it has stood for [`FAILED_AFTER`].
    pub fn in_flight(&mut self, now: Time, completed: u64) -> bool {
        let Some((_, since)) = self.standing.filter(|standing| standing.0 == completed) else {
            *self =
                Self { standing: Some((completed, now)), check_at: now + FIRST_GAP, stuck: false };
            return false;
        };
        let stood = now - since;
        let due = now >= self.check_at;
        self.stuck = stood >= STUCK_AFTER;
        if due {
            self.check_at = now + stood.clamp(FIRST_GAP, LAST_GAP);
        }
        due && stood >= FAILED_AFTER
    }
}
