//! Congestion control: nothing on a clean link, and a paced window once the network shows congestion.
//!
//! A [`Congestion`] watches loss, ECN marks and queueing delay. When one of them shows congestion it
//! makes a [`Limit`], which then judges each round trip, and it drops that again once the session no
//! longer runs into it. `docs/protocol.md` gives the rules and their reasons.

mod limit;
mod loss;
mod pacer;

use self::limit::Limit;
use self::loss::LossRates;
use crate::{Counter, Counters, Time};

/// A queue of this delay starts a limit once it has stood for this long, and for this many rounds.
const STANDING_DELAY_NANOS: u64 = 5_000_000;
const STANDING_NANOS: u64 = 50_000_000;
const STANDING_ROUNDS: u8 = 3;
/// The least round trip is forgotten after one to two of these periods without a limit.
const BASE_PERIOD_NANOS: u64 = 30_000_000_000;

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
    /// When the latest of what it is about was sent.
    pub sent_at: Option<Time>,
}

/// The feedback of one round trip.
#[derive(Clone, Copy)]
struct Round {
    began: Time,
    delivered: u32,
    delivered_bytes: usize,
    lost: u32,
    marked: u32,
    least_round_trip: u64,
    last_round_trip: u64,
    /// The most bytes that were in the network.
    peak_pipe: usize,
}

impl Round {
    #[inline]
    fn from(began: Time, pipe: usize) -> Self {
        Self {
            began,
            delivered: 0,
            delivered_bytes: 0,
            lost: 0,
            marked: 0,
            least_round_trip: u64::MAX,
            last_round_trip: 0,
            peak_pipe: pipe,
        }
    }
}

/// What a session knows of its path, apart from feedback.
#[derive(Clone, Copy)]
pub(super) struct Situation {
    pub now: Time,
    /// Nanoseconds since 1970.
    pub wall_clock: u64,
    /// The bytes that are in the network.
    pub pipe: usize,
    pub peer_window: usize,
    /// A number that differs between sessions.
    pub seed: u32,
}

pub(super) struct Congestion {
    /// The least round trip of this period, and that of the last.
    least: [u64; 2],
    period_end: Time,
    round: Round,
    /// By how much the last round's least round trip exceeded the path's.
    delay: u64,
    /// Since when, and for how many rounds, that has been long.
    standing: (Time, u8),
    losses: LossRates,
    limit: Option<Box<Limit>>,
}

impl Congestion {
    pub fn new(now: Time) -> Self {
        Self {
            least: [u64::MAX; 2],
            period_end: now.add_nanos(BASE_PERIOD_NANOS),
            round: Round::from(now, 0),
            delay: 0,
            standing: (now, 0),
            losses: LossRates::default(),
            limit: None,
        }
    }

    #[inline]
    pub fn is_limited(&self) -> bool {
        self.limit.is_some()
    }

    /// The round trip with no queue, if any has been measured.
    #[inline]
    pub fn base_round_trip(&self) -> Option<u64> {
        Some(self.least[0].min(self.least[1])).filter(|&least| least < u64::MAX)
    }

    /// When the next frame may leave, with `pipe` bytes in the network.
    #[inline]
    pub fn ready_at(&self, pipe: usize) -> Time {
        self.limit.as_ref().map_or(Time::default(), |limit| limit.ready_at(pipe))
    }

    /// Notes a frame that has brought the bytes in the network to `pipe`. Returns whether it is time
    /// for a probe, whose answer will make room for more.
    #[inline]
    pub fn on_sent(&mut self, now: Time, bytes: usize, pipe: usize) -> bool {
        self.round.peak_pipe = self.round.peak_pipe.max(pipe);
        self.limit.as_mut().is_some_and(|limit| limit.on_sent(now, bytes, pipe))
    }

    /// The losses so far were of frames that are too large for the path, and say nothing of its load.
    pub fn forget(&mut self) {
        self.losses = LossRates::default();
        self.limit = None;
    }

    #[inline]
    pub fn on_feedback(
        &mut self,
        feedback: &Feedback,
        situation: Situation,
        counters: &mut Counters,
    ) {
        let round = &mut self.round;
        round.delivered += feedback.delivered;
        round.delivered_bytes += feedback.delivered_bytes;
        round.lost += feedback.lost;
        round.marked += feedback.marked;
        if let Some(round_trip) = feedback.round_trip {
            round.least_round_trip = round.least_round_trip.min(round_trip);
            round.last_round_trip = round_trip;
            self.least[0] = self.least[0].min(round_trip);
        }
        self.losses.add(feedback.delivered, feedback.lost);
        let is_alarming = feedback.marked > 0 || (feedback.lost > 0 && self.losses.are_heavy());
        // Without a limit, there is no earlier reaction whose effect would have to be awaited.
        if feedback.sent_at >= Some(round.began) || (is_alarming && self.limit.is_none()) {
            self.end_round(situation, counters);
        }
    }

    #[inline]
    fn end_round(&mut self, situation: Situation, counters: &mut Counters) {
        let Situation { now, pipe, .. } = situation;
        let round = std::mem::replace(&mut self.round, Round::from(now, pipe));
        let base = self.base_round_trip();
        if let Some(base) = base.filter(|_| round.least_round_trip < u64::MAX) {
            // The least of many samples would favour senders with large windows.
            let sample =
                if self.limit.is_some() { round.last_round_trip } else { round.least_round_trip };
            self.delay = sample.saturating_sub(base);
        }
        let is_long = self.delay > STANDING_DELAY_NANOS;
        self.standing =
            if is_long { (self.standing.0, self.standing.1.saturating_add(1)) } else { (now, 0) };
        if self.limit.is_some() || is_long || round.lost + round.marked > 0 {
            self.judge(&round, situation, counters);
        } else if now >= self.period_end {
            self.least = [u64::MAX, self.least[0].min(round.least_round_trip)];
            self.period_end = now.add_nanos(BASE_PERIOD_NANOS);
        }
    }

    #[inline(never)]
    fn judge(&mut self, round: &Round, situation: Situation, counters: &mut Counters) {
        let (since, rounds) = self.standing;
        let is_standing =
            rounds >= STANDING_ROUNDS && situation.now.nanos_since(since) >= STANDING_NANOS;
        let shows_congestion =
            round.marked > 0 || is_standing || self.losses.show_congestion(round, self.delay);
        if self.limit.is_none() && !shows_congestion {
            return;
        }
        let base = self.base_round_trip().unwrap_or(situation.now.nanos_since(round.began));
        let limit = self.limit.get_or_insert_with(|| Box::new(Limit::new(round, situation)));
        let reduced = limit.on_round(round, (base, self.delay), &mut self.losses, situation);
        counters.add(Counter::PacingReductions, reduced.into());
        self.limit.take_if(|limit| limit.is_needless(situation));
    }
}
