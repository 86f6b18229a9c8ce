//! The primitives and how keys derive from one another.

pub(crate) mod aead;
mod aegis;
pub(crate) mod cipher;
pub(crate) mod entropy;
pub(crate) mod key_change;
pub(crate) mod schedule;
pub(crate) mod traffic;
