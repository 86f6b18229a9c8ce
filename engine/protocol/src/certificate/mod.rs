//! X.509 certificates with SPIFFE ids: a node's own, and checking its peers'.

#[cfg(test)]
pub(crate) mod authority;
mod fault;
mod provider;
mod spiffe;
mod tls;
mod trust;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

pub use self::fault::{CertificateFault, RefusedCertificate};
pub use self::provider::KEY_EXCHANGE;
use self::provider::provider;
pub use self::spiffe::{InvalidSpiffeId, SpiffeId};
pub(crate) use self::tls::{Rejection, Tls};
pub(crate) use self::trust::{End, Verified};
pub use self::trust::{InvalidTrust, Trust};

/// The most bytes in a node's chain, so that any flight of TLS fits one envelope.
const MAX_CHAIN: usize = 16 << 10;

/// A node's certificate and private key, and whom it trusts. Printing it shows only its id.
#[derive(Clone)]
pub struct Credentials {
    own: Arc<CertifiedKey>,
    id: SpiffeId,
    expires: u64,
    trust: Arc<Trust>,
    is_required: bool,
}

/// Why a chain and a key cannot be a node's own.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each has its message")]
pub enum InvalidCredentials {
    #[error("the chain has more than 16 KiB")]
    TooLong,
    #[error("the key is not ECDSA (P-256, P-384 or P-521), Ed25519, or RSA of 2,048 to 8,192 bits")]
    Key,
    #[error("the key does not match the first certificate of the chain")]
    Mismatch,
    #[error("the certificate {0}")]
    Certificate(#[from] CertificateFault),
}

impl Credentials {
    /// Checks the chain as a peer with the same `trust` would, at `now` seconds since 1970.
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        trust: Arc<Trust>,
        now: u64,
    ) -> Result<Self, InvalidCredentials> {
        if chain.iter().map(|der| der.len()).sum::<usize>() > MAX_CHAIN {
            return Err(InvalidCredentials::TooLong);
        }
        // AWS-LC takes 20 ms to seed its generator when that is first used, which must not fall to a worker.
        let _ = provider().secure_random.fill(&mut [0]);
        let key = provider().key_provider.load_private_key(key);
        let own = Arc::new(CertifiedKey::new(chain, key.map_err(|_| InvalidCredentials::Key)?));
        if let Err(rustls::Error::InconsistentKeys(_)) = own.keys_match() {
            return Err(InvalidCredentials::Mismatch);
        }
        let Verified { id, expires, .. } = verify_own(&own, &trust, now)?;
        Ok(Self { own, id, expires, trust, is_required: false })
    }

    /// With other roots and revocation lists, whatever those say of its own certificate.
    #[must_use]
    pub fn with_trust(self, trust: Arc<Trust>) -> Self {
        Self { trust, ..self }
    }

    /// Says whether every peer must have a certificate too.
    #[must_use]
    pub fn required(self, is_required: bool) -> Self {
        Self { is_required, ..self }
    }

    /// Whether every peer must have a certificate too.
    pub fn is_required(&self) -> bool {
        self.is_required
    }

    /// The node's id.
    pub fn id(&self) -> &SpiffeId {
        &self.id
    }

    /// The last second since 1970 in which its whole chain is valid.
    pub fn expires(&self) -> u64 {
        self.expires
    }

    /// Whether it shows peers the same chain as `other`.
    pub fn has_chain_of(&self, other: &Self) -> bool {
        self.own.cert == other.own.cert
    }

    /// Whether it has the same roots and revocation lists as `other`.
    pub fn has_trust_of(&self, other: &Self) -> bool {
        self.trust.digest == other.trust.digest
    }

    /// Whether `peer` was checked against the roots and revocation lists that hold now.
    pub(crate) fn has_checked(&self, peer: &Verified) -> bool {
        self.trust.digest == peer.trust
    }

    pub(crate) fn check_again(&self, peer: &Verified, now: u64) -> Result<Verified, Rejection> {
        let verdict = self.trust.verify(peer.chain.clone(), peer.end, now);
        verdict.map_err(|fault| Rejection { fault, claimed: Some(peer.id.clone()) })
    }
}

/// A node may only ever call, or only serve, so either use is enough.
fn verify_own(own: &CertifiedKey, trust: &Trust, now: u64) -> Result<Verified, CertificateFault> {
    match trust.verify(own.cert.clone(), End::Server, now) {
        Err(CertificateFault::Invalid) => trust.verify(own.cert.clone(), End::Client, now),
        verdict => verdict,
    }
}

// The library's `Config` promises these. rustls's signing keys never change, though their trait does not say so.
impl UnwindSafe for Credentials {}
impl RefUnwindSafe for Credentials {}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Credentials").field(&self.id.as_str()).finish()
    }
}
