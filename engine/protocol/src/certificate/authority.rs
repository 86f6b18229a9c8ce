//! An authority for tests. Its keys are Ed25519 and follow from names, so every run has flights of the same lengths.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DnType,
    IsCa, KeyIdMethod, KeyPair, RevokedCertParams, SanType, date_time_ymd,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::{Credentials, Trust, provider};
use crate::crypto::schedule::hash;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub fn id(path: &str) -> String {
    format!("spiffe://shop.example/{path}")
}

fn key_pair(name: &str) -> KeyPair {
    let header = hex::decode("302e020100300506032b657004220420").unwrap();
    [&header[..], &hash(&[name.as_bytes()])].concat().try_into().unwrap()
}

fn params(uri: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, uri);
    params.subject_alt_names = vec![SanType::URI(uri.try_into().unwrap())];
    params
}

impl Authority {
    /// Authorities of one `domain` have the same name, and differ in their `key`.
    pub fn new(domain: &str, key: &str) -> Self {
        let mut params = params(&format!("spiffe://{domain}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, key_pair(key)).unwrap())
    }

    pub fn ours() -> Self {
        Self::new("shop.example", "ours")
    }

    pub fn root(&self) -> CertificateDer<'static> {
        self.0.der().clone()
    }

    /// Its root, and a list that revokes the certificates that expire at `revoked`.
    pub fn trust(&self, revoked: &[Duration]) -> Arc<Trust> {
        let entry = |expires: &Duration| RevokedCertParams {
            serial_number: expires.as_secs().into(),
            revocation_time: date_time_ymd(2000, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: date_time_ymd(2000, 1, 1),
            next_update: date_time_ymd(2000, 1, 2),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        let list = list.signed_by(&self.0).unwrap();
        Arc::new(Trust::new(&[self.root()], &[list.der().clone()]).unwrap())
    }

    /// A certificate whose serial number is its expiry, which counts from 1970.
    pub fn issue(&self, uri: &str, expires: Duration) -> Credentials {
        let mut params = params(uri);
        params.not_after = date_time_ymd(1970, 1, 1) + expires;
        params.serial_number = Some(expires.as_secs().into());
        let key = key_pair(uri);
        let chain = vec![params.signed_by(&key, &self.0).unwrap().der().clone()];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        Credentials {
            own: Arc::new(CertifiedKey::from_der(chain, key, provider()).unwrap()),
            id: uri.parse().unwrap(),
            expires: expires.as_secs(),
            trust: self.trust(&[]),
            is_required: false,
        }
    }
}
