//! The handshake: one round trip from a pre-shared key to a session's traffic secrets.
//!
//! ```text
//! ClientHello + KeyExchange     ►
//!                               ◄  ServerHello + KeyExchange + Finished
//! Finished, first envelopes     ►
//! ```

pub(crate) mod client;
pub(crate) mod cookie;
pub(crate) mod inner;
pub(crate) mod server;
#[cfg(test)]
mod tests;

use sha2::{Digest, Sha256};
use x25519_dalek::{PublicKey, StaticSecret};

use crate::crypto::schedule::{derive, extract, finished_key, hash};
use crate::wire::hello::BINDER_LEN;
use crate::wire::record::Step;
use crate::{Key, Secret, SessionId};

/// What both sides know once the server's flight exists.
pub(crate) struct Agreement {
    pub client_secret: Secret,
    pub server_secret: Secret,
    /// What binds the first inner handshake to this one.
    pub inner_salt: Secret,
    pub server_finished: [u8; 32],
    pub client_finished: [u8; 32],
}

/// The running hash of the handshake's messages.
#[derive(Clone, Default)]
struct Transcript(Sha256);

impl Transcript {
    fn add(mut self, step: Step, body: &[u8]) -> Self {
        self.0.update(step.prefix(body.len()));
        self.0.update(body);
        self
    }

    fn hash(&self) -> [u8; 32] {
        self.0.clone().finalize().into()
    }

    /// What the server's identity signs, given the transcript through the ServerHello.
    fn to_sign(&self, server_share: &[u8; 32]) -> Vec<u8> {
        [&b"wsmp1 server signature\0"[..], &self.hash(), server_share].concat()
    }

    /// Runs the key schedule, given the transcript through the server's KeyExchange. `None` if the
    /// peer's share is of low order and makes the shared secret all zeros.
    fn agree(self, key: &Key, ours: &StaticSecret, theirs: [u8; 32]) -> Option<Agreement> {
        let shared = ours.diffie_hellman(&PublicKey::from(theirs));
        if !shared.was_contributory() {
            return None;
        }
        let handshake = extract(&key.handshake_salt, shared.as_bytes());
        let shares = self.hash();
        let server_finished =
            finished_key(&derive(&handshake, "s hs traffic", &shares)).mac(&[&shares]);
        let finished = self.add(Step::SERVER_FINISHED, &server_finished).hash();
        let client_finished =
            finished_key(&derive(&handshake, "c hs traffic", &shares)).mac(&[&finished]);
        let master = extract(&derive(&handshake, "derived", &hash(&[])), &[0; 32]);
        Some(Agreement {
            client_secret: derive(&master, "c ap traffic", &finished),
            server_secret: derive(&master, "s ap traffic", &finished),
            inner_salt: derive(&master, "inner salt", &finished),
            server_finished,
            client_finished,
        })
    }
}

/// What the binder is the MAC of: the first flight without the binder's own bytes.
fn binder_input(hello: &[u8], share: &[u8]) -> [u8; 32] {
    hash(&[
        &Step::CLIENT_HELLO.prefix(hello.len()),
        &hello[..hello.len().saturating_sub(BINDER_LEN)],
        &Step::CLIENT_SHARE.prefix(share.len()),
        share,
    ])
}

/// The MAC of an unknown-session advisory.
pub(crate) fn hint_mac(key: &Key, session: SessionId) -> [u8; 8] {
    key.notice.mac(&[&session.0.to_be_bytes()])
}
