//! Why a certificate is refused.

use crate::Counter;

/// What is wrong with a certificate. Its number is the one on the wire, and its text continues
/// "the certificate".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each has its message")]
pub enum CertificateFault {
    #[error("cannot be used: it is malformed, of the wrong kind, or not proved by its key")]
    Invalid = 1,
    #[error("is missing, and one is required")]
    Missing = 2,
    #[error("is not from a trusted authority, or its chain lacks an intermediate")]
    Untrusted = 3,
    #[error("has expired")]
    Expired = 4,
    #[error("is not valid yet")]
    NotYetValid = 5,
    #[error("has been revoked")]
    Revoked = 6,
    #[error("does not have exactly one URI, which is the SPIFFE id of a workload")]
    NoId = 7,
    #[error("has another SPIFFE id than the one that is wanted")]
    WrongId = 8,
}

impl CertificateFault {
    pub(crate) const ALL: [Self; 8] = [
        Self::Invalid,
        Self::Missing,
        Self::Untrusted,
        Self::Expired,
        Self::NotYetValid,
        Self::Revoked,
        Self::NoId,
        Self::WrongId,
    ];

    /// An unknown number stands for [`Self::Invalid`].
    pub(crate) fn parse(bytes: &[u8]) -> Self {
        let is_meant = |fault: &Self| bytes.first() == Some(&(*fault as u8));
        Self::ALL.into_iter().find(is_meant).unwrap_or(Self::Invalid)
    }

    /// What counts a peer's certificate with this fault.
    pub(crate) fn counter(self) -> Counter {
        match self {
            Self::Invalid | Self::NoId => Counter::CertificateInvalid,
            Self::Missing => Counter::CertificateMissing,
            Self::Untrusted => Counter::CertificateUntrusted,
            Self::Expired | Self::NotYetValid => Counter::CertificateExpired,
            Self::Revoked => Counter::CertificateRevoked,
            Self::WrongId => Counter::CertificateWrongId,
        }
    }
}

impl From<webpki::Error> for CertificateFault {
    fn from(error: webpki::Error) -> Self {
        use webpki::Error::*;
        match error {
            CertExpired { .. } | InvalidCertValidity => Self::Expired,
            CertNotValidYet { .. } => Self::NotYetValid,
            CertRevoked => Self::Revoked,
            // Another authority may have the name of ours.
            UnknownIssuer
            | InvalidSignatureForPublicKey
            | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => Self::Untrusted,
            _ => Self::Invalid,
        }
    }
}

/// A certificate that was refused, and whose it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusedCertificate {
    /// We refused the peer's.
    Theirs(CertificateFault),
    /// The peer refused ours.
    Ours(CertificateFault),
}

impl RefusedCertificate {
    pub(crate) fn counter(self) -> Counter {
        match self {
            Self::Theirs(fault) => fault.counter(),
            Self::Ours(_) => Counter::CertificateRejected,
        }
    }
}
