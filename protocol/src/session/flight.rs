//! Envelopes that were sent and are not yet acknowledged, and what reports mean for them.

use std::collections::VecDeque;

use super::frame_size::FrameSize;
use super::pacer::{Load, Pacer};
use super::replay;
use super::rtt::Rtt;
use crate::outbox::{BatchId, Outbox};
use crate::resources::Resources;
use crate::wire::advisory::{Ack, Missing};
use crate::wire::frame::{EnvelopeId, FrameSet, HEADER_LEN, Sequence};
use crate::{Counter, Time};

/// The most unacknowledged envelopes.
const MAX_ENVELOPES: usize = 4096;
/// The window until the peer suggests one.
const INITIAL_WINDOW: usize = 256 << 10;

pub(super) struct SentEnvelope {
    pub id: EnvelopeId,
    pub batch: BatchId,
    pub len: usize,
    /// The length of every slice but the last.
    pub stride: usize,
    /// The frames of the current round: all of them, and then those reported missing.
    pub round: FrameSet,
    pub unsent: FrameSet,
    /// The next sequence at the time the round's last frame left. Once the peer has seen anything
    /// from there on, the round has had its chance.
    pub mark: Sequence,
    pub sent_at: Time,
    pub repaired: bool,
    pub resealed: bool,
}

impl SentEnvelope {
    fn largest_frame(&self) -> usize {
        HEADER_LEN + self.stride.min(self.len)
    }

    /// How many of `frames` are of the largest size.
    fn large_among(&self, frames: &FrameSet) -> u32 {
        frames.len()
            - u32::from(self.id.frame_count > 1 && frames.contains(self.id.frame_count - 1))
    }
}

pub(super) struct Flight {
    /// In order of sequence.
    pub envelopes: VecDeque<SentEnvelope>,
    /// How many of them have frames waiting to leave.
    pub with_unsent: usize,
    /// Something was lost, and nothing has been acknowledged since.
    pub repairing: bool,
    bytes: usize,
    window: usize,
    pub rtt: Rtt,
    pub pacer: Pacer,
    pub frame_size: FrameSize,
}

impl Flight {
    pub fn new(rtt: Rtt) -> Self {
        Self {
            envelopes: VecDeque::new(),
            with_unsent: 0,
            repairing: false,
            bytes: 0,
            window: INITIAL_WINDOW,
            rtt,
            pacer: Pacer::default(),
            frame_size: FrameSize::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.envelopes.is_empty()
    }

    /// The window is advice: whatever it says, one envelope may always be out.
    pub fn has_room(&self) -> bool {
        self.is_empty() || (self.bytes < self.window && self.envelopes.len() < MAX_ENVELOPES)
    }

    /// The lowest sequence whose frames may still be sent, given the `next` unused one.
    pub fn floor(&self, next: Sequence) -> Sequence {
        self.envelopes.front().map_or(next, |oldest| oldest.id.sequence)
    }

    pub fn push(&mut self, sent: SentEnvelope) {
        self.bytes += sent.len;
        self.with_unsent += 1;
        self.envelopes.push_back(sent);
    }

    /// Returns whether anything was newly acknowledged.
    pub fn on_ack(
        &mut self,
        now: Time,
        ack: &Ack<'_>,
        outbox: &mut Outbox,
        resources: &mut Resources,
    ) -> bool {
        self.window = ack.window as usize;
        let load = self.load();
        let top = ack.top();
        let mut index = 0;
        let mut progress = false;
        let mut sample = None;
        while let Some(sent) = self.envelopes.get(index).filter(|sent| sent.id.sequence < top) {
            if !ack.covers(sent.id.sequence) {
                index += 1;
                continue;
            }
            let sent = self.remove(index);
            // The peer passes over what has left its replay window, so this one may never have come.
            if top.since(sent.id.sequence) > replay::WINDOW {
                outbox.lost(sent.batch);
                continue;
            }
            sample = (!sent.repaired).then(|| now.nanos_since(sent.sent_at));
            self.frame_size.delivered(sent.largest_frame());
            let slowed = self.pacer.record(now, sent.sent_at, sent.round.len(), 0, load);
            resources.counters.add(Counter::PacingReductions, slowed.into());
            outbox.delivered(sent.batch, resources);
            progress = true;
        }
        // The largest delay stands for any longer one.
        let sample = sample.filter(|_| ack.delay < u16::MAX);
        if let Some(sample) =
            sample.and_then(|sample| sample.checked_sub(u64::from(ack.delay) * 1000))
        {
            self.sample_round_trip(sample, resources);
        }
        self.repairing &= !progress;
        progress
    }

    /// Schedules what `report` shows to be lost, and returns whether there was any. Frames of at
    /// most `frame_limit` bytes are repaired one by one; larger ones that all fail are cut anew.
    pub fn on_missing(
        &mut self,
        now: Time,
        report: &Missing<'_>,
        frame_limit: usize,
        outbox: &mut Outbox,
        resources: &mut Resources,
    ) -> bool {
        let mut gaps = report.gaps().peekable();
        let load = self.load();
        let mut index = 0;
        let mut any = false;
        let mut largest_lost = 0;
        while let Some(sent) = self.envelopes.get_mut(index) {
            let EnvelopeId { sequence, frame_count, .. } = sent.id;
            while gaps.next_if(|gap| gap.sequence < sequence).is_some() {}
            let listed = gaps.next_if(|gap| gap.sequence == sequence);
            let missing =
                listed.filter(|gap| gap.frame_count == frame_count).map(|gap| gap.missing);
            let missing = missing.filter(|missing| !missing.is_empty());
            let round_over = match missing.zip(sent.round.last()) {
                Some((missing, last)) => report.horizon > sent.mark || !missing.contains(last),
                None => report.horizon > sent.mark && sequence < report.through,
            };
            if !round_over || !sent.unsent.is_empty() {
                index += 1;
                continue;
            }
            any = true;
            let lost = missing.unwrap_or(sent.round);
            let delivered = sent.round.len().saturating_sub(lost.len());
            let slowed = self.pacer.record(now, sent.sent_at, delivered, lost.len(), load);
            resources.counters.add(Counter::PacingReductions, slowed.into());
            let large_arrived = sent.large_among(&lost) < sent.large_among(&sent.round);
            if large_arrived {
                self.frame_size.delivered(sent.largest_frame());
            } else if sent.large_among(&lost) > 0 {
                largest_lost = largest_lost.max(sent.largest_frame());
            }
            if missing.is_some() && (large_arrived || sent.largest_frame() <= frame_limit) {
                sent.round = lost;
                sent.unsent = lost;
                sent.repaired = true;
                self.with_unsent += 1;
                index += 1;
            } else {
                outbox.lost(self.remove(index).batch);
            }
        }
        resources
            .counters
            .add(Counter::FrameShrinks, self.frame_size.lost(now, largest_lost).into());
        self.repairing |= any;
        any
    }

    pub fn sample_round_trip(&mut self, nanos: u64, resources: &mut Resources) {
        self.rtt.sample(nanos);
        resources.counters.count(Counter::RoundTrips);
        resources.counters.add(Counter::RoundTripNanos, nanos);
    }

    fn load(&self) -> Load {
        Load { rtt: self.rtt.smoothed(), in_flight: self.bytes, window: self.window }
    }

    pub fn remove(&mut self, index: usize) -> SentEnvelope {
        let sent = self.envelopes.remove(index).expect("the caller has just seen this envelope");
        self.bytes -= sent.len;
        self.with_unsent -= usize::from(!sent.unsent.is_empty());
        sent
    }
}
