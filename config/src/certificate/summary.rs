//! What an operator is told about a certificate.

use std::path::Path;
use std::time::{Duration, SystemTime};

use x509_parser::extensions::GeneralName;
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::public_key::PublicKey;
use x509_parser::time::ASN1Time;

use super::pem;
use crate::Error;

/// The fields of one certificate. Its texts are the file's, and may hold any characters.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "they are X.509's fields")]
pub struct Summary {
    pub uris: Vec<String>,
    pub subject: String,
    pub issuer: String,
    /// In hex.
    pub serial: String,
    pub not_before: SystemTime,
    pub not_after: SystemTime,
    /// Its algorithm and size.
    pub key: String,
    pub is_authority: bool,
}

pub(super) fn system_time(time: ASN1Time) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(time.timestamp().try_into().unwrap_or(0))
}

impl Summary {
    /// The summaries of the certificates in a PEM file.
    pub fn read(path: &Path) -> Result<Vec<Self>, Error> {
        let all = pem::certificates(path)?.iter().map(|der| Self::of(der)).collect::<Option<_>>();
        all.ok_or_else(|| Error::new(path, "it has a certificate that is malformed"))
    }

    pub(super) fn of(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let names = certificate.subject_alternative_name().ok()?;
        let uris = names.iter().flat_map(|names| &names.value.general_names).filter_map(|name| {
            if let GeneralName::URI(uri) = name { Some((*uri).to_owned()) } else { None }
        });
        let public = certificate.public_key();
        let key = match public.parsed() {
            Ok(PublicKey::RSA(key)) => format!("RSA {}", key.key_size()),
            // The size is that of whole bytes.
            Ok(PublicKey::EC(point)) => format!("ECDSA P-{}", point.key_size().min(521)),
            _ if public.algorithm.algorithm == OID_SIG_ED25519 => "Ed25519".to_owned(),
            _ => public.algorithm.algorithm.to_string(),
        };
        Some(Self {
            uris: uris.collect(),
            subject: certificate.subject().to_string(),
            issuer: certificate.issuer().to_string(),
            serial: hex::encode(certificate.raw_serial()),
            not_before: system_time(certificate.validity().not_before),
            not_after: system_time(certificate.validity().not_after),
            key,
            is_authority: certificate.is_ca(),
        })
    }

    /// Its first URI, or else its subject.
    pub fn name(&self) -> &str {
        self.uris.first().unwrap_or(&self.subject)
    }
}
