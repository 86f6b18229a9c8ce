//! Opening envelopes while their sender changes to the keys of an inner handshake.
//!
//! A frame does not say which keys sealed it. The sender changes at one sequence, so both keys are
//! tried until every envelope from before that has come or been given up.

use super::traffic::Opener;
use crate::wire::frame::{EnvelopeId, Sequence};

/// The keys that a receiver holds beside its current ones.
pub(crate) enum KeyChange {
    /// The sender is about to take these.
    Expected(Opener),
    /// The sender has left these, at or before this sequence.
    Made(Opener, Sequence),
}

impl KeyChange {
    /// Opens `envelope` with `current` or with its own keys. The first that the expected keys open makes them current.
    #[cold]
    pub fn open<'a>(
        &mut self,
        current: &mut Opener,
        id: EnvelopeId,
        envelope: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (other, is_expected) = match self {
            Self::Made(_, changed_by) if id.sequence > *changed_by => {
                return current.open(id, envelope);
            }
            Self::Made(old, _) => (old, false),
            Self::Expected(new) => (new, true),
        };
        // A cipher that fails has overwritten its input.
        let sealed = envelope.to_vec();
        if let Some(len) = current.open(id, envelope).map(<[u8]>::len) {
            return Some(&envelope[..len]);
        }
        envelope.copy_from_slice(&sealed);
        let plaintext = other.open(id, envelope)?;
        if is_expected {
            std::mem::swap(current, other);
            *self = Self::Made(other.clone(), id.sequence);
        }
        Some(plaintext)
    }

    /// Whether its keys are of no more use, if every sequence below `next` has come or been given up.
    pub fn is_over(&self, next: Sequence) -> bool {
        matches!(self, Self::Made(_, changed_by) if next > *changed_by)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::traffic::Sealer;
    use crate::{Cipher, Secret, SessionId};

    #[test]
    fn both_keys_open_around_the_change_and_the_old_ones_nothing_after_it() {
        for cipher in Cipher::ALL {
            let [old, new] = [1, 2].map(|byte| Secret::new([byte; 32]));
            let seal = |secret, sequence: u32| {
                let mut sealer = Sealer::new(cipher, &old);
                sealer.skip_to(Sequence(Sequence::PER_EPOCH + sequence));
                sealer.renew(secret);
                let (sequence, key) = sealer.take().unwrap();
                let id = EnvelopeId { session: SessionId(1), sequence, frame_count: 1 };
                let mut envelope = [7; 20];
                key.seal(id, &mut envelope);
                (id, envelope)
            };
            let mut current = Opener::new(cipher, &old);
            let (id, mut first) = seal(&old, 0);
            current.open(id, &mut first).unwrap();
            let mut change = KeyChange::Expected(current.renewed(&new));
            let mut opens = |(id, mut envelope): (_, [u8; 20])| {
                change.open(&mut current, id, &mut envelope) == Some(&[7; 4])
            };
            assert!(!opens((seal(&new, 1).0, [0; 20])));
            assert!(opens(seal(&old, 2)) && opens(seal(&new, 5)));
            assert!(opens(seal(&old, 3)) && opens(seal(&new, 4)) && opens(seal(&new, 6)));
            assert!(!opens(seal(&old, 7)));
        }
    }
}
