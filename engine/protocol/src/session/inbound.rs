//! The receiving half of a session: from frames to authenticated plaintext, and what to tell the
//! sender about them.

use std::ops::Range;

use super::gap_timer::GapTimer;
use super::reassembly::{Progress, Reassembly};
use super::replay::{ReplayWindow, WINDOW};
use crate::buffer::Buffer;
use crate::crypto::key_change::KeyChange;
use crate::crypto::traffic::Opener;
use crate::resources::Resources;
use crate::wire::Writer;
use crate::wire::advisory::{MAX_BITMAP, Missing};
use crate::wire::frame::{EnvelopeId, Frame, Sequence};
use crate::{Cipher, Counter, Secret, Time};

/// An acknowledgement is held back for no more than this many envelopes.
const ACK_EVERY: u32 = 32;

/// An envelope's ciphertext, still unauthenticated.
pub(crate) enum Envelope<'a> {
    /// A single frame, opened where it was received.
    InPlace(&'a mut [u8]),
    /// The buffer, how much of it is the envelope, and when its first frame came.
    Joined(Buffer, usize, Time),
}

impl Envelope<'_> {
    pub fn bytes(&mut self) -> &mut [u8] {
        match self {
            Self::InPlace(bytes) => bytes,
            Self::Joined(buffer, len, _) => &mut buffer[..*len],
        }
    }

    /// When its first frame came, if its last has come `now`.
    pub fn began(&self, now: Time) -> Time {
        match self {
            Self::InPlace(_) => now,
            Self::Joined(.., began) => *began,
        }
    }

    pub fn release(self, resources: &mut Resources) {
        if let Self::Joined(buffer, ..) = self {
            resources.reassembly.give(buffer);
        }
    }
}

pub(crate) struct Inbound {
    pub(super) opener: Opener,
    pub(super) key_change: Option<Box<KeyChange>>,
    window: ReplayWindow,
    pub(super) reassembly: Reassembly,
    /// Everything below this was opened or given up by the peer.
    next: Sequence,
    /// When an acknowledgement must leave, even with nothing to carry it.
    pub(super) ack_at: Time,
    /// A report must leave now.
    pub(super) report_due: bool,
    gap_timer: GapTimer,
    elicited_at: Time,
    unacked_bytes: usize,
    unacked_envelopes: u32,
}

impl Inbound {
    pub(super) fn new(cipher: Cipher, secret: &Secret) -> Self {
        Self {
            opener: Opener::new(cipher, secret),
            key_change: None,
            window: ReplayWindow::default(),
            reassembly: Reassembly::default(),
            next: Sequence(0),
            ack_at: Time::NEVER,
            report_due: false,
            gap_timer: GapTimer::default(),
            elicited_at: Time::default(),
            unacked_bytes: 0,
            unacked_envelopes: 0,
        }
    }

    #[inline]
    pub fn assemble<'a>(
        &mut self,
        now: Time,
        frame: Frame<'a>,
        resources: &mut Resources,
    ) -> Option<Envelope<'a>> {
        let EnvelopeId { sequence, frame_count, .. } = frame.envelope;
        let fresh = self.window.is_fresh(sequence) && (frame_count == 1 || sequence >= self.next);
        #[cfg(test)]
        let fresh = fresh || resources.sabotage == Some(crate::sim::Sabotage::ReplayWindow);
        if !fresh {
            resources.counters.count(Counter::Replayed);
            return None;
        }
        if frame_count == 1 {
            return Some(Envelope::InPlace(frame.slice));
        }
        match self.reassembly.add(now, &frame, resources) {
            Progress::Whole(buffer, len, began) => {
                return Some(Envelope::Joined(buffer, len, began));
            }
            Progress::Partial { first, overdue } => {
                self.gap_timer.note(overdue || (first && self.next < sequence));
            }
            Progress::Dropped => {}
        }
        None
    }

    #[inline]
    pub fn open<'a>(
        &mut self,
        id: EnvelopeId,
        envelope: &'a mut [u8],
        resources: &mut Resources,
    ) -> Option<&'a [u8]> {
        let plaintext = match &mut self.key_change {
            None => self.opener.open(id, envelope),
            Some(change) => change.open(&mut self.opener, id, envelope),
        };
        if plaintext.is_some() {
            self.window.insert(id.sequence);
            self.advance(self.window.bottom(), resources);
            resources.counters.count(Counter::EnvelopesOpened);
        } else {
            self.report_due |= id.frame_count > 1;
            resources.counters.count(Counter::AuthFailed);
        }
        plaintext
    }

    /// Also opens what is sealed under `secret`, and changes to that with the first such envelope.
    pub(super) fn expect_keys(&mut self, secret: &Secret) {
        self.key_change = Some(Box::new(KeyChange::Expected(self.opener.renewed(secret))));
    }

    /// Drops the keys that the peer has left, once nothing that they sealed is awaited.
    pub(super) fn forget_old_keys(&mut self) {
        self.key_change.take_if(|change| change.is_over(self.next));
    }

    /// Stops waiting for anything below `floor`.
    pub(super) fn advance(&mut self, floor: Sequence, resources: &mut Resources) {
        self.next = self.next.max(floor);
        while self.window.contains(self.next) {
            self.next = self.next.plus(1);
        }
        self.reassembly.drop_below(self.next, resources);
    }

    /// Whether a frame with this sequence is one that the peer can well have sent lately.
    #[inline]
    pub(super) fn is_plausible(&self, sequence: Sequence) -> bool {
        self.window.is_fresh(sequence) && sequence.since(self.window.top()) < WINDOW
    }

    pub(super) fn is_newest(&self, sequence: Sequence) -> bool {
        sequence.plus(1) == self.window.top()
    }

    pub(super) fn top(&self) -> Sequence {
        self.window.top()
    }

    /// Reports a gap below an envelope just opened. One that held only reports counts only if the
    /// gap is new, or two ends that both miss something would report to each other without end.
    pub(super) fn note_gap(&mut self, sequence: Sequence, only_reports: bool) {
        let is_old = || only_reports && self.window.contains(Sequence(sequence.0 - 1));
        self.gap_timer.note(self.next < sequence && !is_old());
    }

    /// The sequences among which something is missing.
    fn open_range(&self) -> Range<Sequence> {
        let newest_gap = self.reassembly.gaps().next_back().map(|gap| gap.sequence.plus(1));
        self.next..self.window.top().max(newest_gap.unwrap_or_default())
    }

    /// Whether a report must leave now. `read_through` is that of the [`Sink`](crate::Sink).
    #[inline]
    pub(super) fn owes_report(&mut self, now: Time, read_through: impl FnOnce() -> Time) -> bool {
        let has_gaps = self.gap_timer.is_running()
            && self.gap_timer.poll(now, read_through(), self.open_range());
        has_gaps || self.report_due
    }

    /// When it next has something to send or to drop.
    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.ack_at.min(self.gap_timer.check_at()).min(self.reassembly.expires_at())
    }

    /// Schedules the acknowledgement of an envelope that its sender keeps.
    pub(super) fn owe_ack(&mut self, now: Time, len: usize, delay: u64, window: usize) {
        self.elicited_at = now;
        self.unacked_bytes += len;
        self.unacked_envelopes += 1;
        let may_wait = self.unacked_bytes < window / 4 && self.unacked_envelopes < ACK_EVERY;
        self.ack_at = self.ack_at.min(now.add_nanos(if may_wait { delay } else { 0 }));
    }

    /// The fields of an acknowledgement that is about to leave: `next`, the delay and the bitmap.
    pub(super) fn acknowledge<'a>(
        &mut self,
        now: Time,
        bitmap: &'a mut [u8; MAX_BITMAP],
    ) -> (Sequence, u16, &'a [u8]) {
        self.ack_at = Time::NEVER;
        self.unacked_bytes = 0;
        self.unacked_envelopes = 0;
        let bits = self.window.top().since(self.next);
        for bit in (0..bits).filter(|&bit| self.window.contains(self.next.plus(bit))) {
            bitmap[bit as usize / 8] |= 1 << (bit % 8);
        }
        let delay = (now.nanos_since(self.elicited_at) / 1000).try_into().unwrap_or(u16::MAX);
        (self.next, delay, &bitmap[..bits.div_ceil(8) as usize])
    }

    /// A loss report with as many of the oldest gaps as fit in `space`, if anything is missing.
    pub(super) fn missing<'a>(
        &mut self,
        now: Time,
        read_through: Time,
        space: &'a mut [u8],
    ) -> Option<Missing<'a>> {
        self.report_due = false;
        let covered = self.gap_timer.take(now, read_through, self.open_range());
        if covered.is_empty() {
            return None;
        }
        let horizon = self.window.top().min(covered.end);
        let mut through = covered.end;
        let room = space.len();
        let mut writer = Writer::new(space);
        for gap in self.reassembly.gaps().take_while(|gap| gap.sequence < covered.end) {
            if writer.written() + gap.len() > room {
                through = gap.sequence;
                break;
            }
            gap.write(&mut writer);
        }
        let len = writer.written();
        Some(Missing { horizon, through, gaps: &space[..len] })
    }
}
