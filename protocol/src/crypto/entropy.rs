//! Random bytes from a seed, so that a simulation repeats exactly.

use super::schedule;
use crate::Secret;

/// A hash ratchet. Each draw replaces the state, so a later leak does not reveal earlier
/// ephemeral keys.
pub(crate) struct Entropy(Secret);

impl Entropy {
    pub fn new(seed: Secret) -> Self {
        Self(seed)
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let bytes = schedule::expand(&self.0, "random", &[]);
        self.0 = Secret::new(schedule::expand(&self.0, "next", &[]));
        bytes
    }
}
