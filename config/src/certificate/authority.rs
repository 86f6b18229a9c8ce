//! A small authority in a directory, for those who have none.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose,
    RevokedCertParams, SanType, SerialNumber,
};
use rustls::pki_types::CertificateDer;
use wsmp_protocol::certificate::SpiffeId;
use zeroize::Zeroizing;

use super::summary::system_time;
use super::{Summary, pem};
use crate::{Error, keys, text};

const ROOT: &str = "ca.pem";
const ROOT_KEY: &str = "ca.key";
/// The directory that has a copy of each certificate, so that one can be revoked after its renewal.
const ISSUED: &str = "issued";
/// The revocation list, in the authority's directory and in a workload's.
pub const LIST: &str = "crl.pem";
/// A workload's certificate. Its files have the names that SPIRE gives them.
pub const CHAIN: &str = "svid.pem";
/// A workload's private key.
pub const KEY: &str = "svid.key";
/// The roots that a workload trusts.
pub const BUNDLE: &str = "bundle.pem";

/// A certificate is valid from this long before it is made, since clocks differ.
const BACKDATING: Duration = Duration::from_secs(300);
/// Dates have four-digit years.
const MAX_LIFETIME: Duration = Duration::from_secs(100 * 366 * 86_400);

/// An authority whose files have been read. It holds the lock on their directory.
pub struct Authority {
    directory: PathBuf,
    root: CertificateDer<'static>,
    summary: Summary,
    issuer: Issuer<'static, KeyPair>,
    _lock: File,
}

fn create_directory(path: &Path) -> Result<(), Error> {
    std::fs::create_dir_all(path)
        .map_err(|error| Error::new(path, format_args!("cannot create this directory: {error}")))
}

/// Creates a file, or replaces it in one step.
fn put(path: &Path, mode: u32, text: &str) -> Result<(), Error> {
    if !path.exists() {
        return text::create(path, mode, text);
    }
    text::replace(path, mode, text).map_err(|error| Error::writing(path, &error))
}

fn params(uri: &str, not_after: SystemTime) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, "wsmp");
    params.subject_alt_names = vec![SanType::URI(uri.try_into()?)];
    params.not_before = (SystemTime::now() - BACKDATING).into();
    params.not_after = not_after.into();
    Ok(params)
}

impl Authority {
    /// Makes a root for the trust domain of `example` in `directory`. It replaces no file.
    pub fn create(directory: &Path, example: &SpiffeId, lifetime: Duration) -> Result<Self, Error> {
        let make = || {
            let uri = format!("spiffe://{}", example.trust_domain());
            let mut params = params(&uri, SystemTime::now() + lifetime.min(MAX_LIFETIME))?;
            let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
            // While one root replaces another, their names must tell their lists apart.
            let name = format!("root {}", hex::encode(&key.public_key_raw()[1..9]));
            params.distinguished_name.push(DnType::CommonName, name);
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            Ok((params.self_signed(&key)?.pem(), Zeroizing::new(key.serialize_pem())))
        };
        let (root, key) = make().map_err(|error: rcgen::Error| Error::new(directory, error))?;
        create_directory(directory)?;
        let files = [ROOT_KEY, ROOT, LIST].map(|name| directory.join(name));
        if let Some(path) = files.iter().find(|path| path.exists()) {
            return Err(Error::new(path, "it already exists, and is left as it is"));
        }
        text::create(&directory.join(ROOT_KEY), 0o600, &key)?;
        text::create(&directory.join(ROOT), 0o644, &root)?;
        let authority = Self::open(directory)?;
        authority.write_list(Vec::new()).map(|()| authority)
    }

    /// Reads the authority in `directory`.
    pub fn open(directory: &Path) -> Result<Self, Error> {
        let path = directory.join(ROOT);
        if !path.exists() {
            return Err(Error::new(
                &path,
                "there is no such file; `wsmp cert init` makes an authority",
            ));
        }
        let lock = File::open(directory).and_then(|file| file.lock().map(|()| file));
        let _lock = lock.map_err(|error| text::unreadable(directory, &error))?;
        let root = pem::certificates(&path)?.swap_remove(0);
        let summary = Summary::read(&path)?.swap_remove(0);
        let key_path = directory.join(ROOT_KEY);
        let key = KeyPair::from_pem(&keys::read_private(&key_path)?)
            .map_err(|_| Error::new(&key_path, "it has no private key in PKCS #8"))?;
        if !root.windows(key.public_key_raw().len()).any(|bytes| bytes == key.public_key_raw()) {
            return Err(Error::new(
                &key_path,
                format_args!("it is not the key of {}", path.display()),
            ));
        }
        let issuer =
            Issuer::from_ca_cert_der(&root, key).map_err(|error| Error::new(&path, error))?;
        Ok(Self { directory: directory.to_owned(), root, summary, issuer, _lock })
    }

    /// Its root.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Writes a new key and a certificate for `id` into `out`, and adds the root to the bundle there.
    /// It replaces only files that are for the same id.
    pub fn issue(&self, id: &SpiffeId, lifetime: Duration, out: &Path) -> Result<Summary, Error> {
        let root_path = self.directory.join(ROOT);
        if self.summary.name() != format!("spiffe://{}", id.trust_domain()) {
            let problem =
                format!("this authority is for {:?}, and cannot issue {id}", self.summary.name());
            return Err(Error::new(&root_path, problem));
        }
        if self.summary.not_after <= SystemTime::now() {
            return Err(Error::new(
                &root_path,
                "this authority has expired; `wsmp cert init` makes another",
            ));
        }
        let [chain_path, key_path] = [CHAIN, KEY].map(|name| out.join(name));
        let is_taken = chain_path.exists() || key_path.exists();
        if is_taken && Summary::read(&chain_path)?[0].name() != id.as_str() {
            return Err(Error::new(&chain_path, "it is for another id, and is left as it is"));
        }
        let not_after = self.summary.not_after.min(SystemTime::now() + lifetime.min(MAX_LIFETIME));
        let (chain, key) =
            self.sign(id, not_after).map_err(|error| Error::new(&root_path, error))?;
        let copies = self.directory.join(ISSUED);
        create_directory(&copies)?;
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        text::create(&copies.join(format!("{}.pem", since_1970.as_nanos())), 0o644, &chain)?;
        create_directory(out)?;
        self.add_to_bundle(&out.join(BUNDLE))?;
        if !out.join(LIST).exists() {
            text::create(&out.join(LIST), 0o644, &text::read(&self.directory.join(LIST))?)?;
        }
        put(&key_path, 0o600, &key)?;
        put(&chain_path, 0o644, &chain)?;
        Ok(Summary::read(&chain_path)?.swap_remove(0))
    }

    fn sign(
        &self,
        id: &SpiffeId,
        not_after: SystemTime,
    ) -> Result<(String, Zeroizing<String>), rcgen::Error> {
        let mut params = params(id.as_str(), not_after)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        Ok((params.signed_by(&key, &self.issuer)?.pem(), Zeroizing::new(key.serialize_pem())))
    }

    fn add_to_bundle(&self, path: &Path) -> Result<(), Error> {
        let mut bundle = String::new();
        if path.exists() {
            if pem::certificates(path)?.contains(&self.root) {
                return Ok(());
            }
            bundle = format!("{}\n", text::read(path)?.trim_end());
        }
        put(path, 0o644, &(bundle + &text::read(&self.directory.join(ROOT))?))
    }

    /// The files of the certificates that it has issued for `id`.
    pub fn issued(&self, id: &SpiffeId) -> Result<Vec<PathBuf>, Error> {
        let copies = self.directory.join(ISSUED);
        let mut found = Vec::new();
        for entry in
            std::fs::read_dir(&copies).map_err(|error| text::unreadable(&copies, &error))?
        {
            let path = entry.map_err(|error| text::unreadable(&copies, &error))?.path();
            if Summary::read(&path)?[0].name() == id.as_str() {
                found.push(path);
            }
        }
        found.sort();
        if found.is_empty() {
            Err(Error::new(&copies, format_args!("it has no certificate for {id}")))
        } else {
            Ok(found)
        }
    }

    /// Adds the first certificate of a PEM file to its revocation list, and returns that certificate.
    pub fn revoke(&self, path: &Path) -> Result<Summary, Error> {
        let summary = Summary::read(path)?.swap_remove(0);
        if summary.issuer != self.summary.subject || summary.is_authority {
            return Err(Error::new(path, "it is not a workload's certificate from this authority"));
        }
        let serial =
            SerialNumber::from(hex::decode(&summary.serial).expect("a summary has it in hex"));
        let mut revoked = self.read_list()?;
        if revoked.iter().all(|entry| entry.0 != serial) {
            revoked.push((serial, SystemTime::now()));
        }
        self.write_list(revoked).map(|()| summary)
    }

    fn read_list(&self) -> Result<Vec<(SerialNumber, SystemTime)>, Error> {
        let path = self.directory.join(LIST);
        let der = pem::revocation_lists(&path)?.swap_remove(0);
        let (_, list) =
            x509_parser::parse_x509_crl(&der).map_err(|_| Error::new(&path, "it is malformed"))?;
        let entries = list.iter_revoked_certificates();
        Ok(entries
            .map(|entry| (entry.raw_serial().to_vec().into(), system_time(entry.revocation_date)))
            .collect())
    }

    fn write_list(&self, revoked: Vec<(SerialNumber, SystemTime)>) -> Result<(), Error> {
        let entry = |(serial_number, time): (_, SystemTime)| RevokedCertParams {
            serial_number,
            revocation_time: time.into(),
            reason_code: None,
            invalidity_date: None,
        };
        let (_, root) = x509_parser::parse_x509_certificate(&self.root).expect("it has a summary");
        let key_id =
            root.iter_extensions().find_map(|extension| match extension.parsed_extension() {
                x509_parser::extensions::ParsedExtension::SubjectKeyIdentifier(id) => {
                    Some(id.0.to_vec())
                }
                _ => None,
            });
        let list = CertificateRevocationListParams {
            this_update: (SystemTime::now() - BACKDATING).into(),
            next_update: self.summary.not_after.into(),
            crl_number: (revoked.len() as u64 + 1).into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.into_iter().map(entry).collect(),
            key_identifier_method: key_id.map_or(KeyIdMethod::Sha256, KeyIdMethod::PreSpecified),
        };
        let path = self.directory.join(LIST);
        let text = list.signed_by(&self.issuer).and_then(|list| list.pem());
        put(&path, 0o644, &text.map_err(|error| Error::new(&path, error))?)
    }
}
