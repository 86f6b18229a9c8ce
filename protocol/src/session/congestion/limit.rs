//! The congestion window of a session that has met congestion, and how each round trip changes it.

use super::loss::LossRates;
use super::pacer::{MAX_GAP_NANOS, Pacer};
use super::{Round, Situation};
use crate::Time;

/// The unit of the window.
const FRAME: f32 = 1400.0;
/// The queueing delay that is aimed at. For a short queue it is halved, but not into a host's own jitter.
pub(super) const TARGET_NANOS: u64 = 1_000_000;
const MAX_HALVINGS: u32 = 3;
const LEAST_TARGET_NANOS: u64 = TARGET_NANOS >> MAX_HALVINGS;
/// A delay below this is no sign of a queue.
const NOISE_NANOS: u64 = 20_000;
/// The part of the window that goes in a round with every frame marked.
const MARK_GAIN: f32 = 0.12;
/// The part of its share of the excess delay that a sender takes out in a round.
const DELAY_GAIN: f32 = 0.3;
/// From this round trip up, the window grows by a frame in each, as TCP Reno's does.
const RENO_NANOS: f32 = 5_000_000.0;
/// Every sender gives up its raised target at each multiple of this on the wall clock. Senders that
/// did so at different times would take each other for rivals for ever.
const TRUCE_NANOS: u64 = 2_000_000_000;
/// Until then, a queue that stays full may be that of many senders that began together.
const SETTLING_ROUNDS: u8 = 32;
/// A limit ends after this many rounds in a row in which it was not half used.
const UNUSED_ROUNDS: u16 = 64;
/// Random loss never looks worse than this.
const SEVERE_LOSS: f32 = 0.55;
/// Loss is measured over this many frames at a quarter of the window, to see whether it has gone.
const TRIAL_FRAMES: u32 = 96;

pub(super) struct Limit {
    /// In frames for each round trip. Below one, it spaces them by more than a round trip.
    window: f32,
    round_trip: u64,
    /// Its average over many rounds.
    usual_round_trip: f32,
    pacer: Pacer,
    bytes_since_probe: usize,
    /// The next round's feedback is about frames that left before the last reduction.
    is_recovering: bool,
    /// The longest queueing delay so far.
    peak_delay: u64,
    /// The queue has overflowed, and is now taken to hold this many times `peak_delay`.
    depth: Option<u64>,
    /// Others may have judged it deeper, and keep it above this sender's target.
    has_starved: bool,
    /// The delay that other traffic keeps up by itself, if it does.
    rival_delay: u64,
    truce: u64,
    /// The window and the delay when it began to back off from delay, and the rounds since.
    retreat: Option<(f32, u64, u8)>,
    trial: Option<Trial>,
    /// The delay when it last backed off, and the rounds since.
    congested_delay: u64,
    quiet_rounds: u8,
    /// Rounds in a row with the queue as good as empty.
    calm_rounds: f32,
    unused_rounds: u16,
    rounds: u8,
}

/// Finding out whether sending less makes a moderate loss go away.
#[derive(Clone, Copy, Default)]
struct Trial {
    /// The window before it began.
    window: f32,
    frames: u32,
    lost: u32,
    rounds: u32,
    total_delay: u64,
}

impl Limit {
    /// Begins after `round`, which has shown congestion.
    pub fn new(round: &Round, Situation { now, wall_clock, seed, .. }: Situation) -> Self {
        Self {
            window: (round.peak_pipe as f32 / FRAME).max(2.0),
            round_trip: 1,
            usual_round_trip: 0.0,
            pacer: Pacer::new(now, seed),
            bytes_since_probe: 0,
            is_recovering: false,
            peak_delay: 0,
            depth: None,
            has_starved: false,
            rival_delay: 0,
            truce: wall_clock / TRUCE_NANOS,
            retreat: None,
            trial: None,
            congested_delay: TARGET_NANOS,
            quiet_rounds: 0,
            calm_rounds: 0.0,
            unused_rounds: 0,
            rounds: 0,
        }
    }

    fn bytes(&self) -> f32 {
        self.window * FRAME
    }

    /// Pacing sets the rate. The window leaves room for the frames that no probe has covered yet.
    #[inline]
    fn is_full(&self, pipe: usize) -> bool {
        pipe as f32 >= 1.25 * self.bytes() + FRAME
    }

    #[inline]
    pub fn ready_at(&self, pipe: usize) -> Time {
        if self.is_full(pipe) { Time::NEVER } else { self.pacer.ready_at() }
    }

    /// Returns whether it is time for a probe.
    pub fn on_sent(&mut self, now: Time, bytes: usize, pipe: usize) -> bool {
        self.pacer.wait(now, self.gap(bytes as f32), self.round_trip);
        self.bytes_since_probe += bytes;
        let uncovered = self.bytes_since_probe as f32;
        let is_due = uncovered >= (self.bytes() / 4.0).max(1.5 * FRAME)
            || (self.is_full(pipe) && self.bytes_since_probe >= pipe);
        if is_due {
            self.bytes_since_probe = 0;
        }
        is_due
    }

    /// Below one frame, the pause after each round trip does not follow the latest delay. Senders
    /// would all swing together if it did.
    fn paced_round_trip(&self) -> f32 {
        let pause = (1.0 - self.window).max(0.0);
        (1.0 - pause) * self.round_trip as f32 + pause * self.usual_round_trip
    }

    fn gap(&self, bytes: f32) -> f32 {
        self.paced_round_trip() * bytes / self.bytes()
    }

    /// Rounds are short while the queue is empty, and so count for less.
    fn weight(&self) -> f32 {
        (self.paced_round_trip() / self.usual_round_trip).min(1.5)
    }

    pub fn is_needless(&self, situation: Situation) -> bool {
        self.unused_rounds >= UNUSED_ROUNDS || self.bytes() >= 2.0 * situation.peer_window as f32
    }

    /// Takes a round with this base round trip and queueing delay. Returns whether loss or a mark
    /// has made it reduce the window.
    pub fn on_round(
        &mut self,
        round: &Round,
        (base, delay): (u64, u64),
        losses: &mut LossRates,
        situation: Situation,
    ) -> bool {
        self.round_trip = (base + delay).max(1);
        let weight = if self.usual_round_trip == 0.0 { 1.0 } else { 1.0 / 32.0 };
        self.usual_round_trip += weight * (self.round_trip as f32 - self.usual_round_trip);
        self.peak_delay = self.peak_delay.max(delay);
        self.rounds = self.rounds.saturating_add(1);
        self.keep_truce(situation.wall_clock);
        let frames = round.delivered + round.lost;
        let lost_share =
            if frames >= 4 { round.lost as f32 / frames as f32 } else { losses.over_few };
        if std::mem::take(&mut self.is_recovering) {
            // If much was lost, what arrived is a better measure of the path than the window was.
            if round.lost > 0 && lost_share > SEVERE_LOSS {
                let arrived = round.delivered_bytes as f32 / self.bytes();
                self.reduce((0.85 * arrived).clamp(1.0 / 16.0, 1.0), situation);
                self.is_recovering = false;
            }
            return false;
        }
        if frames == 0 && round.marked == 0 {
            return false;
        }
        let is_used = round.peak_pipe as f32 >= self.bytes() / 2.0;
        self.unused_rounds = if is_used { 0 } else { self.unused_rounds + 1 };

        let is_holding = self.run_trial(round, delay, losses);
        let overflowed = losses.show_congestion(round, delay)
            || (round.lost > 0 && self.depth.is_some() && delay > self.peak_delay / 4 * 3);
        if overflowed && !is_holding {
            self.on_overflow(lost_share, losses, situation);
        } else if round.marked > 0 {
            // Probes are marked too.
            let share = (round.marked as f32 / frames.max(1) as f32).min(1.0);
            self.back_off(MARK_GAIN * share, delay);
        } else if delay > self.target() && !is_holding {
            self.on_delay(delay);
            return false;
        } else {
            self.grow(delay, is_used && !is_holding);
            self.retreat = None;
            return false;
        }
        self.retreat = None;
        true
    }

    fn keep_truce(&mut self, wall_clock: u64) {
        if std::mem::replace(&mut self.truce, wall_clock / TRUCE_NANOS) != self.truce {
            self.rival_delay = 0;
            // A sender with a large window can afford to see whether the queue is still as short.
            if self.window >= 16.0 {
                self.depth = self.depth.map(|depth| 2 * depth).filter(|&depth| depth <= 8);
            }
        }
    }

    /// [`TARGET_NANOS`], halved until it fits the queue. There are few such values so that senders
    /// agree on one: with a target a little below the others', a sender would starve.
    fn own_target(&self) -> u64 {
        let tenths = if self.has_starved { 8 } else { 4 };
        let room = self.depth.map_or(u64::MAX, |depth| depth * self.peak_delay / 10 * tenths);
        let mut halved = (0..MAX_HALVINGS).map(|halvings| TARGET_NANOS >> halvings);
        halved.find(|&target| target <= room).unwrap_or(LEAST_TARGET_NANOS)
    }

    /// Beside a rival, it keeps as much in the queue as that does.
    fn target(&self) -> u64 {
        self.own_target().max(2 * self.rival_delay)
    }

    fn on_overflow(&mut self, lost_share: f32, losses: &LossRates, situation: Situation) {
        if losses.over_few > SEVERE_LOSS {
            self.trial = None;
        } else if losses.are_heavy() {
            self.trial.get_or_insert(Trial { window: self.window, ..Trial::default() });
        }
        self.depth = (!losses.has_stray()).then_some(1);
        self.has_starved = false;
        self.reduce((1.0 - lost_share).clamp(1.0 / 16.0, 0.7), situation);
    }

    /// Returns whether the window is being held still, to measure the loss that remains.
    fn run_trial(&mut self, round: &Round, delay: u64, losses: &mut LossRates) -> bool {
        self.trial.take_if(|trial| {
            self.window >= trial.window || !losses.are_heavy() || losses.over_few > 0.75
        });
        let Some(trial) = self.trial.as_mut().filter(|trial| self.window <= trial.window / 4.0)
        else {
            return false;
        };
        trial.frames += round.delivered + round.lost;
        trial.lost += round.lost;
        trial.rounds += 1;
        trial.total_delay += delay;
        // A queue that still overflows is still full.
        let has_drained =
            trial.total_delay / u64::from(trial.rounds) <= self.peak_delay / 3 + NOISE_NANOS;
        if !has_drained && trial.rounds >= 4 {
            self.trial = None;
        } else if trial.frames >= TRIAL_FRAMES {
            let rate = trial.lost as f32 / trial.frames as f32;
            if has_drained && (0.02..SEVERE_LOSS).contains(&rate) {
                losses.set_stray(rate);
                self.window = trial.window;
                self.depth = None;
            }
            self.trial = None;
        }
        true
    }

    /// Takes out a part of its own share of the excess, aiming a little below the target.
    fn on_delay(&mut self, delay: u64) {
        let retreat = self.retreat.get_or_insert((self.window, delay, 0));
        retreat.2 = retreat.2.saturating_add(1);
        let (window, first_delay, rounds) = *retreat;
        let has_yielded =
            self.window < window / 3.0 || (self.window <= self.least_window() && rounds > 8);
        // If sending a third as much has left the queue as it was, the queue is someone else's.
        if has_yielded
            && self.rounds > SETTLING_ROUNDS
            && delay > TARGET_NANOS
            && delay > first_delay / 10 * 6
        {
            self.rival_delay = delay;
            self.window = window;
            self.retreat = None;
            return;
        }
        self.has_starved |= self.window < 0.25 && delay < self.peak_delay / 4 * 3;
        let excess = delay.saturating_sub(self.target()) as f32;
        self.back_off(DELAY_GAIN * excess / self.round_trip.max(delay) as f32, delay);
    }

    /// The reduction for delay and marks. It is mild and comes in every round, so that it is the same
    /// for a sender that sees a whole queue come and go as for one that samples it now and then.
    fn back_off(&mut self, share: f32, delay: u64) {
        let change = self.weight() * (self.step() - share * self.window);
        self.window = (self.window + change).max(self.least_window());
        self.congested_delay = delay;
        self.calm_rounds = 0.0;
        self.quiet_rounds = 0;
    }

    /// What a round adds. Small windows gain more in proportion than large ones, which evens the
    /// shares out.
    fn step(&self) -> f32 {
        let reno = (self.round_trip as f32 / RENO_NANOS).powi(2).min(1.0).min(self.window / 16.0);
        reno.max(0.002 + 0.012 * self.window.sqrt())
    }

    fn least_window(&self) -> f32 {
        (self.usual_round_trip / MAX_GAP_NANOS as f32).min(1.0)
    }

    fn reduce(&mut self, factor: f32, situation: Situation) {
        self.window = (self.window * factor).max(self.least_window());
        self.calm_rounds = 0.0;
        self.quiet_rounds = 0;
        self.is_recovering = situation.pipe > 0;
        if factor < 0.5 {
            self.pacer.restart(situation.now, self.gap(FRAME));
        }
    }

    fn grow(&mut self, delay: u64, is_used: bool) {
        self.quiet_rounds = self.quiet_rounds.saturating_add(1);
        let recent = if self.quiet_rounds < 64 { self.congested_delay } else { u64::MAX };
        let is_calm = is_used && delay <= self.own_target().min(recent) / 2;
        let length = (4.0 * self.round_trip as f32 / TARGET_NANOS as f32).min(1.0);
        self.calm_rounds = if is_calm { self.calm_rounds + length } else { 0.0 };
        if !is_used {
            return;
        }
        // A path that has stayed empty for a while is filled ever faster.
        let search = self.window * (0.01 * (self.calm_rounds - 8.0)).min(0.25);
        self.window += (self.weight() * self.step()).max(search);
    }
}
