//! The `[certificate]` table and its files.

pub mod authority;
mod follow;
mod pem;
mod summary;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use serde::Deserialize;
use wsmp_protocol::certificate::{
    CertificateFault, Credentials, InvalidCredentials, InvalidTrust, Trust,
};

pub use wsmp_protocol::certificate::{KEY_EXCHANGE, SpiffeId};

pub use self::follow::FollowedCertificate;
pub use self::summary::Summary;
use crate::Error;

/// The `[certificate]` table.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(missing_docs, reason = "docs/reference/configuration.md describes each setting")]
pub struct Certificate {
    pub chain: PathBuf,
    pub key: PathBuf,
    pub trust: PathBuf,
    pub crl: Option<PathBuf>,
    #[serde(default)]
    pub required: bool,
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

impl Certificate {
    pub(crate) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.chain, &mut self.key, &mut self.trust].into_iter().chain(&mut self.crl)
    }

    fn paths(&self) -> impl Iterator<Item = &Path> {
        [&self.chain, &self.key, &self.trust].into_iter().chain(&self.crl).map(PathBuf::as_path)
    }

    /// Revocation lists may also stand among the roots, as in OpenSSL's bundles.
    fn read_trust(&self) -> Result<Arc<Trust>, Error> {
        let bundle = pem::read(&self.trust, "x509")?;
        let roots = pem::certificates_in(&self.trust, &bundle)?;
        let mut lists = self.crl.as_deref().map_or(Ok(Vec::new()), pem::revocation_lists)?;
        let in_own_file = lists.len();
        lists.extend(pem::sections(&self.trust, &bundle)?);
        Trust::new(&roots, &lists).map(Arc::new).map_err(|error| match (&error, &self.crl) {
            (InvalidTrust::RevocationList(number, _), Some(path)) if *number <= in_own_file => {
                Error::new(path, error)
            }
            _ => Error::new(&self.trust, error),
        })
    }

    fn read_own(&self, trust: Arc<Trust>) -> Result<Credentials, Error> {
        let chain = pem::certificates(&self.chain)?;
        let key = pem::private_key(&self.key)?;
        let summaries = Vec::from_iter(chain.iter().filter_map(|der| Summary::of(der)));
        let credentials = Credentials::new(chain, key, trust, unix_seconds());
        Ok(credentials.map_err(|error| self.explain(&error, &summaries))?.required(self.required))
    }

    fn explain(&self, error: &InvalidCredentials, chain: &[Summary]) -> Error {
        let time = |time| humantime::format_rfc3339_seconds(time);
        let now = SystemTime::now();
        let detail = match (error, chain) {
            (InvalidCredentials::Key, _) => return Error::new(&self.key, error),
            (InvalidCredentials::Mismatch, _) => {
                return Error::new(&self.key, format_args!("{error} in {}", self.chain.display()));
            }
            (InvalidCredentials::Certificate(fault), [first, ..]) => match fault {
                CertificateFault::Untrusted => format!(
                    ": its chain is incomplete, since it ends with one issued by {:?}, and no root in {} for that trust domain has signed that",
                    chain.last().unwrap_or(first).issuer,
                    self.trust.display()
                ),
                CertificateFault::Expired => match chain.iter().find(|link| link.not_after < now) {
                    Some(link) => format!(": {:?} was valid until {}", link.name(), time(link.not_after)),
                    None => format!(", with its root in {}", self.trust.display()),
                },
                CertificateFault::NotYetValid => {
                    let begins = chain.iter().map(|link| link.not_before).max().unwrap_or(now);
                    format!(": it begins at {}, so check this host's clock", time(begins))
                }
                CertificateFault::NoId => format!("; it has {:?}", first.uris),
                CertificateFault::Invalid if first.is_authority => {
                    "; it is an authority's (CA:TRUE), and not a workload's".to_owned()
                }
                CertificateFault::Invalid => "; check its key usages and its signature algorithm, and that its own authority has signed any revocation list of that name".to_owned(),
                _ => String::new(),
            },
            _ => String::new(),
        };
        Error::new(&self.chain, format_args!("{error}{detail}"))
    }
}
