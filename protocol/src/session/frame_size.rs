//! Finding out that a path silently drops large datagrams.

use crate::Time;
use crate::wire::frame::MIN_FRAME;

/// The sizes that frames shrink through.
const STEPS: [usize; 3] = [1400, 1200, MIN_FRAME];
/// Loss reports in a row, with no large frame delivered between them, that make frames shrink.
/// Reports are small, so each one also shows that the path itself is up. By the last, congestion
/// control has had several turns at its lowest rate, so a full queue is not the cause.
const STRIKES: u8 = 10;
/// The same when the full size is tried again.
const REPEATED_STRIKES: u8 = 3;
/// After this long the full size is tried again.
const RETRY_NANOS: u64 = 10_000_000_000;

#[derive(Default)]
pub(super) struct FrameSize {
    shrunk: Option<(usize, Time)>,
    /// The largest frame lost since one of that size was delivered.
    suspect: usize,
    strikes: u8,
}

impl FrameSize {
    #[inline]
    pub fn limit(&self, now: Time) -> usize {
        self.shrunk.filter(|&(_, until)| now < until).map_or(usize::MAX, |(size, _)| size)
    }

    #[inline]
    pub fn delivered(&mut self, size: usize) {
        self.shrunk.take_if(|&mut (limit, _)| size > limit);
        if size >= self.suspect {
            self.suspect = 0;
            self.strikes = 0;
        }
    }

    /// Takes the largest frame that a report showed to be lost. Returns whether frames shrank.
    pub fn lost(&mut self, now: Time, size: usize) -> bool {
        let Some(smaller) = STEPS.into_iter().find(|&step| step < size.max(self.suspect)) else {
            return false;
        };
        if size <= smaller || size > self.limit(now) {
            return false;
        }
        self.suspect = self.suspect.max(size);
        self.strikes += 1;
        let has_failed_before = self.shrunk.is_some_and(|(_, until)| now >= until);
        let shrink = self.strikes >= if has_failed_before { REPEATED_STRIKES } else { STRIKES };
        if shrink {
            *self = Self {
                shrunk: Some((smaller, now.add_nanos(RETRY_NANOS))),
                suspect: 0,
                strikes: 0,
            };
        }
        shrink
    }
}
