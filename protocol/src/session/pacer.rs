//! AIMD pacing, driven by loss reports. On a clean link it is off and costs nothing.

use crate::Time;

/// Loss is judged over at least this many frames and one round trip.
const EPOCH_FRAMES: u32 = 32;
/// An epoch that loses more than one frame in this many is congested. Less is taken for noise.
const TOLERATED: u32 = 8;
/// This many frames in a row without a loss turn pacing off.
const CLEAN_RUN: u32 = 1024;
/// The unit of increase, and the least that is sent per round trip.
const STEP_BYTES: u64 = 1400;
/// One increase takes this many frames and one round trip.
const RAISE_FRAMES: u32 = 8;
/// The longest gap between two frames, however long the round trip seems.
const MAX_GAP_NANOS: u64 = 5_000_000;
/// A sender that wakes late may catch up this much.
const CATCH_UP_NANOS: u64 = 200_000;

/// The link as the session sees it.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub rtt: u64,
    pub in_flight: usize,
    pub window: usize,
}

#[derive(Default)]
pub(super) struct Pacer {
    /// Bytes per round trip, while pacing.
    allowance: Option<u64>,
    next: Time,
    epoch_start: Time,
    reduced_at: Time,
    raised_at: Time,
    sent_since_raise: u32,
    delivered: u32,
    lost: u32,
    clean_run: u32,
}

impl Pacer {
    /// A pacer for a new path, which ignores what was sent before `now`.
    pub fn starting_at(now: Time) -> Self {
        Self { reduced_at: now, ..Self::default() }
    }

    pub fn is_pacing(&self) -> bool {
        self.allowance.is_some()
    }

    /// When the next frame may leave.
    #[inline]
    pub fn ready_at(&self) -> Time {
        self.next
    }

    #[inline]
    pub fn sent(&mut self, now: Time, bytes: usize, rtt: u64) {
        if let Some(allowance) = self.allowance {
            let gap = (rtt * bytes as u64 / allowance).min(MAX_GAP_NANOS);
            let earliest = Time::from_nanos(now.as_nanos().saturating_sub(CATCH_UP_NANOS.min(rtt)));
            self.next = self.next.max(earliest).add_nanos(gap);
            // Good news comes only at an envelope's end, which at a low rate is far off. So the
            // rate rises by itself, and it is for loss reports to bring it down.
            self.sent_since_raise += 1;
            if self.sent_since_raise >= RAISE_FRAMES && now.nanos_since(self.raised_at) >= rtt {
                self.sent_since_raise = 0;
                self.raised_at = now;
                self.allowance = Some(allowance + STEP_BYTES);
            }
        }
    }

    /// Takes the fate of frames sent by `sent_at`. Returns whether it slowed the sender.
    #[inline]
    pub fn record(
        &mut self,
        now: Time,
        sent_at: Time,
        delivered: u32,
        lost: u32,
        load: Load,
    ) -> bool {
        // Frames sent before the last reduction say nothing about the rate since.
        if sent_at < self.reduced_at {
            return false;
        }
        self.delivered += delivered;
        self.lost += lost;
        self.clean_run = if lost > 0 { 0 } else { self.clean_run.saturating_add(delivered) };
        let frames = self.delivered + self.lost;
        let elapsed = now.nanos_since(self.epoch_start);
        if frames < EPOCH_FRAMES || elapsed < load.rtt {
            return false;
        }
        let congested = self.lost * TOLERATED > frames;
        if congested {
            let rate = self.allowance.unwrap_or(load.in_flight as u64);
            let kept = rate * u64::from(self.delivered) / u64::from(frames) * 7 / 8;
            // A full queue drops whole bursts, which overstates how far the rate is too high.
            self.allowance = Some(kept.max(rate / 4).max(STEP_BYTES));
            self.reduced_at = now;
        } else {
            let needed =
                |&allowance: &u64| allowance < load.window as u64 && self.clean_run < CLEAN_RUN;
            self.allowance = self.allowance.filter(needed);
        }
        self.delivered = 0;
        self.lost = 0;
        self.epoch_start = now;
        congested
    }
}
