//! The authorities that a node trusts, and checking a chain against them.

use std::time::Duration;

use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, TrustAnchor, UnixTime};
use webpki::{
    CertRevocationList, EndEntityCert, KeyUsage, OwnedCertRevocationList, RevocationOptionsBuilder,
    UnknownStatusPolicy,
};
use x509_parser::extensions::GeneralName;
use x509_parser::prelude::X509Certificate;

use super::{CertificateFault, SpiffeId, provider, spiffe};
use crate::crypto::schedule::hash;

/// Root certificates and revocation lists.
#[derive(Debug)]
pub struct Trust {
    authorities: Vec<Authority>,
    revocations: Vec<CertRevocationList<'static>>,
    /// Of all that it was made from.
    pub(super) digest: [u8; 32],
}

#[derive(Debug)]
struct Authority {
    anchor: TrustAnchor<'static>,
    /// A root that names a trust domain vouches for no other.
    trust_domain: Option<String>,
    /// Seconds since 1970.
    expires: u64,
}

/// Why roots or revocation lists cannot be used. Each counts from 1.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each has its message")]
pub enum InvalidTrust {
    #[error("certificate {0} is malformed")]
    Root(usize),
    #[error(
        "revocation list {0} cannot be used ({1}); it must be a full list of version 2, which OpenSSL makes if `crlnumber` is set"
    )]
    RevocationList(usize, webpki::Error),
}

/// Which end of a session a certificate stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Client,
    Server,
}

/// A chain that has passed every check.
#[derive(Debug)]
pub(crate) struct Verified {
    pub id: SpiffeId,
    /// The last second since 1970 in which the whole chain is valid.
    pub expires: u64,
    pub(super) chain: Vec<CertificateDer<'static>>,
    pub(super) end: End,
    /// The digest of the [`Trust`] that it was checked against.
    pub(super) trust: [u8; 32],
}

fn parse<'a>(der: &'a [u8]) -> Option<X509Certificate<'a>> {
    Some(x509_parser::parse_x509_certificate(der).ok()?.1)
}

fn last_second(certificate: &X509Certificate<'_>) -> u64 {
    certificate.validity().not_after.timestamp().try_into().unwrap_or(0)
}

/// Its URI, if it has exactly one.
fn only_uri<'a>(certificate: &'a X509Certificate<'_>) -> Option<&'a str> {
    let names = &certificate.subject_alternative_name().ok()??.value.general_names;
    let mut uris = names.iter().filter_map(|name| match name {
        GeneralName::URI(uri) => Some(*uri),
        _ => None,
    });
    uris.next().filter(|_| uris.next().is_none())
}

/// The id that a certificate claims, which proves nothing.
pub(super) fn claimed_id(der: &[u8]) -> Result<SpiffeId, CertificateFault> {
    let certificate = parse(der).ok_or(CertificateFault::Invalid)?;
    only_uri(&certificate).and_then(|uri| uri.parse().ok()).ok_or(CertificateFault::NoId)
}

impl Authority {
    fn new(root: &CertificateDer<'_>) -> Option<Self> {
        let certificate = parse(root)?;
        Some(Self {
            anchor: webpki::anchor_from_trusted_cert(root).ok()?.to_owned(),
            trust_domain: only_uri(&certificate).and_then(spiffe::trust_domain).map(str::to_owned),
            expires: last_second(&certificate),
        })
    }

    fn vouches_for(&self, id: &SpiffeId) -> bool {
        self.trust_domain.as_ref().is_none_or(|domain| domain == id.trust_domain())
    }
}

impl Trust {
    /// Trusts each of `roots`, and what they have signed, unless one of `lists` revokes it.
    pub fn new(
        roots: &[CertificateDer<'_>],
        lists: &[CertificateRevocationListDer<'_>],
    ) -> Result<Self, InvalidTrust> {
        let authorities = roots
            .iter()
            .zip(1..)
            .map(|(root, number)| Authority::new(root).ok_or(InvalidTrust::Root(number)));
        let revocations = lists.iter().zip(1..).map(|(list, number)| {
            let parsed = OwnedCertRevocationList::from_der(list);
            parsed.map(Into::into).map_err(|error| InvalidTrust::RevocationList(number, error))
        });
        let sources = roots.iter().map(AsRef::as_ref).chain(lists.iter().map(AsRef::as_ref));
        Ok(Self {
            authorities: authorities.collect::<Result<_, _>>()?,
            revocations: revocations.collect::<Result<_, _>>()?,
            digest: hash(&Vec::from_iter(sources)),
        })
    }

    /// Checks a chain, whose first certificate is the workload's, at `now` seconds since 1970.
    pub(super) fn verify(
        &self,
        chain: Vec<CertificateDer<'static>>,
        end: End,
        now: u64,
    ) -> Result<Verified, CertificateFault> {
        let id = claimed_id(chain.first().ok_or(CertificateFault::Missing)?)?;
        let expires = self.expiry_of(&chain, &id, end, now)?;
        if expires < now {
            return Err(CertificateFault::Expired);
        }
        Ok(Verified { id, expires, chain, end, trust: self.digest })
    }

    /// Finds a path to a root, and returns the earliest expiry along it.
    fn expiry_of(
        &self,
        chain: &[CertificateDer<'_>],
        id: &SpiffeId,
        end: End,
        now: u64,
    ) -> Result<u64, CertificateFault> {
        let authorities = self.authorities.iter().filter(|authority| authority.vouches_for(id));
        let anchors = Vec::from_iter(authorities.clone().map(|own| own.anchor.clone()));
        let leaf = EndEntityCert::try_from(&chain[0])?;
        let find_path = |lists: &[&CertRevocationList<'_>]| {
            // An authority that has no list here has revoked nothing.
            let revocation = RevocationOptionsBuilder::new(lists)
                .ok()
                .map(|options| options.with_status_policy(UnknownStatusPolicy::Allow).build());
            leaf.verify_for_usage(
                provider().signature_verification_algorithms.all,
                &anchors,
                &chain[1..],
                UnixTime::since_unix_epoch(Duration::from_secs(now)),
                if end == End::Server { KeyUsage::server_auth() } else { KeyUsage::client_auth() },
                revocation,
                None,
            )
        };
        let lists = Vec::from_iter(&self.revocations);
        let path = find_path(&lists)?;
        // webpki consults only an issuer's first list.
        for (place, list) in lists.iter().enumerate() {
            if lists[..place].iter().any(|earlier| earlier.issuer() == list.issuer()) {
                find_path(&[list])?;
            }
        }
        // A root may be listed twice, once as it was renewed.
        let roots = authorities.filter(|authority| authority.anchor == *path.anchor());
        let root = roots.map(|authority| authority.expires).max().unwrap_or(0);
        let signed = path.intermediate_certificates().map(|link| link.der()).chain([leaf.der()]);
        Ok(signed.map(|der| parse(&der).as_ref().map_or(0, last_second)).fold(root, u64::min))
    }
}
