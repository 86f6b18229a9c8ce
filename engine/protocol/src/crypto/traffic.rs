//! The keys that seal envelopes, and their ratchet.

use std::sync::Arc;

use super::aead::{Aead, TAG_LEN};
use super::{aegis, schedule};
use crate::wire::frame::{EnvelopeId, Sequence};
use crate::{Cipher, Prefetch, Secret};

/// About what AWS-LC keeps on the heap for a key: its round keys and GHASH's table.
const CONTEXT_BYTES: usize = 600;

/// One direction's key and IV for one epoch. An envelope in flight keeps a clone, to get its plaintext back.
#[derive(Clone)]
pub(crate) struct TrafficKey {
    key: CipherKey,
    iv: [u8; 12],
}

#[derive(Clone)]
enum CipherKey {
    /// It has no key schedule.
    Aegis256(Secret),
    Aes256Gcm(Arc<Aead>),
}

impl TrafficKey {
    fn new(cipher: Cipher, secret: &Secret) -> Self {
        let key = Secret::new(schedule::expand(secret, "key", &[]));
        let key = match cipher {
            Cipher::Aegis256 => CipherKey::Aegis256(key),
            Cipher::Aes256Gcm => CipherKey::Aes256Gcm(Arc::new(Aead::new(key.expose()))),
        };
        Self { key, iv: schedule::expand(secret, "iv", &[]) }
    }

    pub fn cipher(&self) -> Cipher {
        match self.key {
            CipherKey::Aegis256(_) => Cipher::Aegis256,
            CipherKey::Aes256Gcm(_) => Cipher::Aes256Gcm,
        }
    }

    /// Fetches what it points to.
    #[inline]
    pub fn prefetch_near<P: Prefetch>(&self) {
        if let CipherKey::Aes256Gcm(aead) = &self.key {
            P::value(&**aead);
        }
    }

    /// Fetches what that points to.
    #[inline]
    pub fn prefetch_far<P: Prefetch>(&self) {
        if let CipherKey::Aes256Gcm(aead) = &self.key {
            P::behind(&**aead, CONTEXT_BYTES);
        }
    }

    #[inline]
    fn nonce(&self, sequence: Sequence) -> [u8; 12] {
        let mut nonce = self.iv;
        nonce[8..].iter_mut().zip(sequence.0.to_be_bytes()).for_each(|(iv, byte)| *iv ^= byte);
        nonce
    }

    /// Seals `envelope`, which is the plaintext followed by room for the tag.
    pub fn seal(&self, id: EnvelopeId, envelope: &mut [u8]) {
        let (text, tag) = envelope.split_last_chunk_mut().expect("the caller left room for a tag");
        let nonce = self.nonce(id.sequence);
        let aad = &id.associated_data();
        *tag = match &self.key {
            CipherKey::Aegis256(key) => aegis::seal(key.expose(), nonce, aad, text),
            CipherKey::Aes256Gcm(aead) => aead.seal(nonce, aad, text),
        };
    }

    /// The plaintext, if `envelope` is authentic.
    pub fn open<'a>(&self, id: EnvelopeId, envelope: &'a mut [u8]) -> Option<&'a [u8]> {
        let (text, tag) = envelope.split_last_chunk_mut::<TAG_LEN>()?;
        let nonce = self.nonce(id.sequence);
        let aad = &id.associated_data();
        let is_authentic = match &self.key {
            CipherKey::Aegis256(key) => aegis::open(key.expose(), nonce, aad, text, tag),
            CipherKey::Aes256Gcm(aead) => aead.open(nonce, aad, text, tag),
        };
        is_authentic.then_some(text)
    }
}

fn next_secret(secret: &Secret) -> Secret {
    Secret::new(schedule::expand(secret, "traffic upd", &[]))
}

/// The sending direction. It hands out each sequence once, so no nonce is used twice.
pub(crate) struct Sealer {
    key: TrafficKey,
    next: u32,
    epoch: u32,
    upcoming: Box<Secret>,
}

impl Sealer {
    pub fn new(cipher: Cipher, secret: &Secret) -> Self {
        let upcoming = Box::new(next_secret(secret));
        Self { key: TrafficKey::new(cipher, secret), next: 0, epoch: 0, upcoming }
    }

    /// Seals under `secret` from the next sequence on. It is the secret of epoch 0.
    pub fn renew(&mut self, secret: &Secret) {
        *self = Self { next: self.next, ..Self::new(self.key.cipher(), secret) };
    }

    pub fn key(&self) -> &TrafficKey {
        &self.key
    }

    /// The sequence that the next envelope takes.
    pub fn peek(&self) -> Sequence {
        Sequence(self.next)
    }

    /// Uses up a sequence. `None` once they have run out.
    pub fn take(&mut self) -> Option<(Sequence, &TrafficKey)> {
        let sequence = self.peek();
        self.next = self.next.checked_add(1)?;
        while self.epoch < sequence.epoch() {
            self.key = TrafficKey::new(self.key.cipher(), &self.upcoming);
            *self.upcoming = next_secret(&self.upcoming);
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
#[derive(Clone)]
pub(crate) struct Opener {
    current: TrafficKey,
    epoch: u32,
    others: Box<OtherEpochs>,
}

#[derive(Clone)]
struct OtherEpochs {
    previous: Option<TrafficKey>,
    next: Option<TrafficKey>,
    upcoming: Secret,
}

impl Opener {
    pub fn new(cipher: Cipher, secret: &Secret) -> Self {
        let others =
            Box::new(OtherEpochs { previous: None, next: None, upcoming: next_secret(secret) });
        Self { current: TrafficKey::new(cipher, secret), epoch: 0, others }
    }

    /// One at the same epoch, in which `secret` is that of epoch 0.
    pub fn renewed(&self, secret: &Secret) -> Self {
        let secret = (0..self.epoch).fold(secret.clone(), |secret, _| next_secret(&secret));
        Self { epoch: self.epoch, ..Self::new(self.current.cipher(), &secret) }
    }

    pub fn key(&self) -> &TrafficKey {
        &self.current
    }

    pub fn open<'a>(&mut self, id: EnvelopeId, envelope: &'a mut [u8]) -> Option<&'a [u8]> {
        match i64::from(id.sequence.epoch()) - i64::from(self.epoch) {
            0 => self.current.open(id, envelope),
            -1 => self.others.previous.as_ref()?.open(id, envelope),
            1 => {
                let OtherEpochs { previous, next, upcoming } = &mut *self.others;
                let key =
                    next.get_or_insert_with(|| TrafficKey::new(self.current.cipher(), upcoming));
                let plaintext = key.open(id, envelope)?;
                *previous = Some(std::mem::replace(&mut self.current, next.take()?));
                *upcoming = next_secret(upcoming);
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
        Cipher::ALL.into_iter().for_each(follow_the_ratchet);
    }

    fn follow_the_ratchet(cipher: Cipher) {
        let secret = Secret::new([1; 32]);
        let mut sealer = Sealer::new(cipher, &secret);
        let mut opener = Opener::new(cipher, &secret);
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
        let mut sealer = Sealer::new(Cipher::Aegis256, &Secret::new([1; 32]));
        sealer.skip_to(Sequence(u32::MAX - 1));
        assert!(sealer.take().is_some());
        assert!(sealer.take().is_none());
        assert!(sealer.take().is_none());
    }
}
