//! The keys that seal envelopes, and their ratchet.

use std::sync::Arc;

use super::aead::{Aead, TAG_LEN};
use super::schedule;
use crate::wire::frame::{EnvelopeId, Sequence};
use crate::{Prefetch, Secret};

/// MessageInfo what AWS-LC keeps on the heap for a key: its round keys and GHASH's table.
const CONTEXT_BYTES: usize = 600;

/// One direction's key and IV for one epoch.
pub(crate) struct TrafficKey {
    aead: Aead,
    iv: [u8; 12],
}

impl TrafficKey {
    fn new(secret: &Secret) -> Self {
        let key = Secret::new(schedule::expand(secret, "key", &[]));
        Self { aead: Aead::new(key.expose()), iv: schedule::expand(secret, "iv", &[]) }
    }

    #[inline]
    pub fn prefetch<P: Prefetch>(&self) {
        P::behind(&self.aead, CONTEXT_BYTES);
    }

    fn nonce(&self, sequence: Sequence) -> [u8; 12] {
        let mut nonce = self.iv;
        nonce[8..].iter_mut().zip(sequence.0.to_be_bytes()).for_each(|(iv, byte)| *iv ^= byte);
        nonce
    }

    /// Seals `envelope`, which is the plaintext followed by room for the tag.
    pub fn seal(&self, id: EnvelopeId, envelope: &mut [u8]) {
        let (text, tag) = envelope.split_last_chunk_mut().expect("the caller left room for a tag");
        *tag = self.aead.seal(self.nonce(id.sequence), &id.associated_data(), text);
    }

    /// The plaintext, if `envelope` is authentic.
    pub fn open<'a>(&self, id: EnvelopeId, envelope: &'a mut [u8]) -> Option<&'a [u8]> {
        let (text, tag) = envelope.split_last_chunk_mut::<TAG_LEN>()?;
        self.aead.open(self.nonce(id.sequence), &id.associated_data(), text, tag).then_some(text)
    }
}

fn next_secret(secret: &Secret) -> Secret {
    Secret::new(schedule::expand(secret, "traffic upd", &[]))
}

/// The sending direction. It hands out each sequence once, so no nonce is used twice.
pub(crate) struct Sealer {
    /// Shared with envelopes in flight, which need it to get their plaintext back.
    key: Arc<TrafficKey>,
    next: u32,
    epoch: u32,
    upcoming: Secret,
}

impl Sealer {
    pub fn new(secret: &Secret) -> Self {
        let key = Arc::new(TrafficKey::new(secret));
        Self { key, next: 0, epoch: 0, upcoming: next_secret(secret) }
    }

    pub fn key(&self) -> &TrafficKey {
        &self.key
    }

    /// The sequence that the next envelope takes.
    pub fn peek(&self) -> Sequence {
        Sequence(self.next)
    }

    /// Uses up a sequence. `None` once they have run out.
    pub fn take(&mut self) -> Option<(Sequence, &Arc<TrafficKey>)> {
        let sequence = self.peek();
        self.next = self.next.checked_add(1)?;
        while self.epoch < sequence.epoch() {
            self.key = Arc::new(TrafficKey::new(&self.upcoming));
            self.upcoming = next_secret(&self.upcoming);
            self.epoch += 1;
        }
        Some((sequence, &self.key))
    }

    #[cfg(test)]
    pub fn skip_to(&mut self, sequence: Sequence) {
        self.next = self.next.max(sequence.0);
    }
}

/// The receiving direction. It holds the epochs on either side of the current one, and moves on
/// only when an envelope of the next has authenticated.
pub(crate) struct Opener {
    current: TrafficKey,
    epoch: u32,
    previous: Option<TrafficKey>,
    next: Option<TrafficKey>,
    upcoming: Secret,
}

impl Opener {
    pub fn new(secret: &Secret) -> Self {
        let current = TrafficKey::new(secret);
        let upcoming = next_secret(secret);
        Self { current, epoch: 0, previous: None, next: None, upcoming }
    }

    pub fn key(&self) -> &TrafficKey {
        &self.current
    }

    pub fn open<'a>(&mut self, id: EnvelopeId, envelope: &'a mut [u8]) -> Option<&'a [u8]> {
        match i64::from(id.sequence.epoch()) - i64::from(self.epoch) {
            0 => self.current.open(id, envelope),
            -1 => self.previous.as_ref()?.open(id, envelope),
            1 => {
                let next = self.next.get_or_insert_with(|| TrafficKey::new(&self.upcoming));
                let plaintext = next.open(id, envelope)?;
                self.previous = Some(std::mem::replace(&mut self.current, self.next.take()?));
                self.upcoming = next_secret(&self.upcoming);
                self.epoch += 1;
                Some(plaintext)
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SessionId;

    fn sealed(sealer: &mut Sealer, sequence: u32) -> (EnvelopeId, [u8; 20]) {
        sealer.skip_to(Sequence(sequence));
        let (sequence, key) = sealer.take().unwrap();
        let id = EnvelopeId { session: SessionId(1), sequence, frame_count: 1 };
        let mut envelope = [7; 20];
        key.seal(id, &mut envelope);
        (id, envelope)
    }

    #[test]
    fn the_opener_follows_the_ratchet_only_on_authentic_envelopes() {
        let secret = Secret::new([1; 32]);
        let mut sealer = Sealer::new(&secret);
        let mut opener = Opener::new(&secret);
        let [zero, one, two] = [5, 1 << 22, 2 << 22].map(|sequence| sealed(&mut sealer, sequence));
        let mut opens =
            |(id, mut envelope): (_, [u8; 20])| opener.open(id, &mut envelope).is_some();
        assert!(!opens((one.0, [0; 20])));
        assert!(!opens(two), "a forged envelope moved the epoch");
        assert!(opens(one) && opens(zero) && opens(two));
        assert!(!opens(zero), "the key of two epochs ago is still held");
    }

    #[test]
    fn sequences_run_out_and_never_wrap() {
        let mut sealer = Sealer::new(&Secret::new([1; 32]));
        sealer.skip_to(Sequence(u32::MAX - 1));
        assert!(sealer.take().is_some());
        assert!(sealer.take().is_none());
        assert!(sealer.take().is_none());
    }
}
