//! Congestion control: nothing on a clean link, and CUBIC once the network shows congestion.
//!
//! A [`Congestion`] watches loss and ECN marks. When one of them shows congestion it makes a
//! [`Window`], and it drops that again once the session no longer runs into it. Delay never reduces a
//! window, since a host that stalls looks just like a queue. `docs/internals/protocol.md` gives the rules.

mod cubic;
mod delay;
mod loss;
mod pacer;
mod window;

use self::delay::Delay;
use self::loss::LossFilter;
use self::window::{Signal, Window};
use super::info::Reductions;
use crate::{Counter, Counters, Time};

/// The window until a flight of this size has arrived, so that a narrow path drops little of the first burst.
pub(super) const INITIAL_WINDOW: usize = 256 << 10;

/// What one envelope from the peer has told of our frames.
#[derive(Clone, Copy, Default)]
pub(super) struct Feedback {
    pub delivered: u32,
    pub delivered_bytes: usize,
    pub lost: u32,
    /// How many frames arrived with a congestion mark.
    pub marked: u32,
    /// A round trip, in nanoseconds.
    pub round_trip: Option<u64>,
    /// A frame that was taken for lost has arrived after all.
    pub was_spurious: bool,
    /// The session's first flight, of so many bytes, has now arrived.
    pub first_flight: Option<usize>,
}

/// What a session knows of its path, apart from feedback.
#[derive(Clone, Copy)]
pub(super) struct Situation {
    pub now: Time,
    /// The bytes that are in the network.
    pub pipe: usize,
    pub peer_window: usize,
    pub frame_size: usize,
    /// A number that differs between sessions.
    pub seed: u32,
}

/// How far a session's frames have come, in bytes since it began.
#[derive(Clone, Copy, Default)]
struct Progress {
    sent: u64,
    /// The part of those that is known to have left the network.
    resolved: u64,
}

/// A round trip. It ends with the first news of a frame that left after it began.
#[derive(Clone, Copy, Default)]
struct Round {
    sent_before: u64,
    delivered_bytes: usize,
    /// The most bytes that were in the network.
    peak_pipe: usize,
}

pub(super) struct Congestion {
    progress: Progress,
    round: Round,
    last_round: Round,
    delay: Delay,
    losses: LossFilter,
    window: Option<Box<Window>>,
    pub reductions: Reductions,
}

impl Congestion {
    pub fn new(now: Time) -> Self {
        Self {
            progress: Progress::default(),
            round: Round::default(),
            last_round: Round::default(),
            delay: Delay::new(now),
            losses: LossFilter::default(),
            window: None,
            reductions: Reductions::default(),
        }
    }

    #[inline]
    pub fn is_limited(&self) -> bool {
        self.window.is_some()
    }

    pub fn window_bytes(&self) -> Option<usize> {
        self.window.as_ref().map(|window| window.bytes() as usize)
    }

    /// The round trip with no queue, if any has been measured.
    #[inline]
    pub fn base_round_trip(&self) -> Option<u64> {
        self.delay.base_round_trip()
    }

    /// When the next frame may leave, with `pipe` bytes in the network.
    #[inline]
    pub fn ready_at(&self, pipe: usize) -> Time {
        self.window.as_ref().map_or(Time::default(), |window| window.ready_at(pipe))
    }

    /// Notes a frame that has brought the bytes in the network to `pipe`. Returns whether it is time
    /// for a probe, whose answer will make room for more.
    #[inline]
    pub fn on_sent(&mut self, now: Time, bytes: usize, pipe: usize) -> bool {
        self.progress.sent += bytes as u64;
        self.round.peak_pipe = self.round.peak_pipe.max(pipe);
        self.window.as_mut().is_some_and(|window| window.on_sent(now, bytes, pipe))
    }

    /// The losses so far were of frames that are too large for the path, and say nothing of its load.
    pub fn forget_losses(&mut self) {
        self.losses = LossFilter::default();
        self.window = None;
    }

    /// The session has moved to another path, of which nothing is known.
    pub fn forget_path(&mut self, now: Time) {
        self.delay = Delay::new(now);
        self.forget_losses();
    }

    #[inline]
    pub fn on_feedback(
        &mut self,
        feedback: &Feedback,
        situation: Situation,
        counters: &mut Counters,
    ) {
        if let Some(round_trip) = feedback.round_trip {
            self.delay.on_sample(round_trip);
        }
        self.round.delivered_bytes += feedback.delivered_bytes;
        self.losses.add(feedback.delivered, feedback.lost);
        let resolved = self.progress.sent - situation.pipe as u64;
        let is_news = resolved > self.progress.resolved || feedback.was_spurious;
        if is_news && (self.window.is_some() || feedback.lost + feedback.marked > 0) {
            self.adjust_window(feedback, situation, counters);
        }
        if let Some(bytes) = feedback.first_flight {
            self.on_first_flight(bytes, situation);
        }
        self.progress.resolved = resolved;
        if self.progress.resolved > self.round.sent_before {
            self.end_round(situation);
        }
    }

    #[inline(never)]
    fn adjust_window(
        &mut self,
        feedback: &Feedback,
        situation: Situation,
        counters: &mut Counters,
    ) {
        let signal = if feedback.lost > 0 && self.losses.is_heavy() {
            Some(Signal::HeavyLoss)
        } else if feedback.lost > 0 && !self.delay.is_queue_short() {
            Some(Signal::Loss)
        } else {
            let heeds_marks = self.window.as_ref().is_none_or(|window| window.is_above_minimum());
            (feedback.marked > 0 && heeds_marks).then_some(Signal::Mark)
        };
        if self.window.is_none() && signal.is_none() {
            return;
        }
        let delivered = self.round.delivered_bytes.max(self.last_round.delivered_bytes);
        let peak_pipe = self.round.peak_pipe.max(self.last_round.peak_pipe);
        let first = || Box::new(Window::new(delivered, peak_pipe, situation));
        let window = self.window.get_or_insert_with(first);
        window.set_round_trip(self.delay.recent_round_trip());

        let stray_rate = window.run_trial(feedback, &self.delay, self.losses.is_heavy());
        stray_rate.into_iter().for_each(|rate| self.losses.set_stray(rate));
        if stray_rate.is_some() || (feedback.was_spurious && window.undo(self.progress)) {
            self.reductions.undone += 1;
            counters.count(Counter::ReductionsUndone);
        } else if let Some(signal) = signal {
            if window.can_change(self.progress) {
                if signal != Signal::Loss {
                    self.delay.on_full_queue();
                }
                window.reduce(signal, self.losses.is_severe(), &self.delay, self.progress);
                count_reduction(signal, &mut self.reductions, counters);
            }
        } else {
            let growth = (feedback.delivered_bytes, peak_pipe);
            window.grow(situation.now, growth, self.delay.has_stayed_short(), self.progress);
        }
        if window.is_needless(situation.peer_window) {
            self.window = None;
            self.delay.forget_full_queue();
        }
    }

    /// A first flight that has built a long queue is as much as the path needs, so from there the
    /// session grows as a TCP flow does after HyStart++ (RFC 9406). With the peer's whole window it
    /// would fill a deep queue at once, and CUBIC takes a minute to hand that back to others.
    #[cold]
    fn on_first_flight(&mut self, bytes: usize, situation: Situation) {
        if self.window.is_none() && self.delay.has_built_a_queue() {
            let mut window = Window::new(bytes, 0, situation);
            window.set_round_trip(self.delay.recent_round_trip());
            self.window = Some(Box::new(window));
        }
    }

    #[inline]
    fn end_round(&mut self, Situation { now, pipe, .. }: Situation) {
        self.last_round = self.round;
        self.round = Round { sent_before: self.progress.sent, delivered_bytes: 0, peak_pipe: pipe };
        self.delay.end_round();
        match &mut self.window {
            Some(window) => window.end_round(self.last_round.peak_pipe),
            // A window may keep a queue up for longer than a period, and so hide the base.
            None => self.delay.age_base(now),
        }
    }
}

fn count_reduction(signal: Signal, reductions: &mut Reductions, counters: &mut Counters) {
    let (count, counter) = match signal {
        Signal::Loss | Signal::HeavyLoss => (&mut reductions.loss, Counter::LossReductions),
        Signal::Mark => (&mut reductions.ecn, Counter::EcnReductions),
    };
    *count += 1;
    counters.count(counter);
    counters.count(Counter::PacingReductions);
}
