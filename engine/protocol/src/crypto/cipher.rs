//! The ciphers that a session can agree on.

use std::fmt;

/// What seals a session's envelopes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    /// AEGIS-256 with a tag of 128 bits, in its X2 form for long envelopes.
    Aegis256,
    /// AES-256-GCM, which is all that release 1 has.
    Aes256Gcm,
}

impl Cipher {
    /// Every one.
    pub const ALL: [Self; 2] = [Self::Aegis256, Self::Aes256Gcm];

    /// The ciphers that suit this processor, fastest first. Without the instructions that it needs, AEGIS
    /// falls back on tables, which are slow and not of constant time.
    pub fn defaults() -> Vec<Self> {
        let is_accelerated = std::cfg_select! {
            target_arch = "x86_64" => is_x86_feature_detected!("aes") && is_x86_feature_detected!("avx"),
            target_arch = "aarch64" => std::arch::is_aarch64_feature_detected!("aes"),
            _ => false,
        };
        if is_accelerated { Self::ALL.to_vec() } else { vec![Self::Aes256Gcm] }
    }

    /// Its name in settings and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Aegis256 => "aegis-256",
            Self::Aes256Gcm => "aes-256-gcm",
        }
    }

    /// The id of its suite in a hello.
    pub(crate) fn suite(self) -> [u8; 2] {
        match self {
            Self::Aes256Gcm => [0, 1],
            Self::Aegis256 => [0, 2],
        }
    }

    pub(crate) fn of_suite(suite: [u8; 2]) -> Option<Self> {
        Self::ALL.into_iter().find(|cipher| cipher.suite() == suite)
    }
}

impl fmt::Display for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
