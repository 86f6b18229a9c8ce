//! Keeping up with certificate files that something else replaces.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use wsmp_protocol::certificate::Credentials;

use super::Certificate;
use crate::{Error, Stamp};

/// Files that have changed more recently than this may be half written, and are not read yet.
const SETTLING: Duration = Duration::from_millis(250);

/// The last good contents of a node's certificate files.
#[derive(Clone)]
pub struct FollowedCertificate {
    table: Certificate,
    credentials: Arc<Credentials>,
    /// The stamps of the files that `credentials` are from.
    stamps: Vec<Option<Stamp>>,
    /// What is wrong with the files that are there now.
    problem: Option<String>,
}

impl FollowedCertificate {
    pub(crate) fn read(table: &Certificate) -> Result<Self, Error> {
        let stamps = table.paths().map(Stamp::of).collect();
        let credentials = Arc::new(table.read_own(table.read_trust()?)?);
        let mut table = table.clone();
        // The program may change its directory later.
        for path in table.files() {
            *path = std::path::absolute(&path).unwrap_or(path.clone());
        }
        Ok(Self { table, credentials, stamps, problem: None })
    }

    /// What is in use.
    pub fn credentials(&self) -> &Arc<Credentials> {
        &self.credentials
    }

    /// The end of its chain's validity.
    pub fn expires(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.credentials.expires())
    }

    /// Why the files that are there now are not in use, if they are not.
    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    /// Reads the files again if they have changed, and returns whether the credentials have. Files
    /// that cannot be used are tried again each time, since a certificate may just not be valid yet.
    pub fn refresh(&mut self) -> bool {
        let look = |table: &Certificate| Vec::from_iter(table.paths().map(Stamp::of));
        let stamps = look(&self.table);
        let is_known = stamps == self.stamps && self.problem.is_none();
        if is_known || stamps.iter().flatten().any(|stamp| stamp.is_younger_than(SETTLING)) {
            return false;
        }
        let (newer, problem) = self.read_again();
        if look(&self.table) != stamps {
            return false;
        }
        self.stamps = stamps;
        let problem = problem.map(|error| error.to_string());
        if let Some(error) = problem.as_ref().filter(|_| problem != self.problem) {
            tracing::warn!(
                error,
                "cannot use the changed certificate files; the earlier certificate stays in use"
            );
        }
        self.problem = problem;
        newer.is_some_and(|newer| self.take(newer))
    }

    /// A revocation must not wait for the node's own certificate to be put right, so the roots and
    /// lists are taken even if that fails.
    fn read_again(&self) -> (Option<Credentials>, Option<Error>) {
        let trust = match self.table.read_trust() {
            Ok(trust) => trust,
            Err(error) => return (None, Some(error)),
        };
        match self.table.read_own(trust.clone()) {
            Ok(credentials) => (Some(credentials), None),
            Err(error) => {
                (Some(Credentials::clone(&self.credentials).with_trust(trust)), Some(error))
            }
        }
    }

    fn take(&mut self, newer: Credentials) -> bool {
        let has_chain = newer.has_chain_of(&self.credentials);
        let has_trust = newer.has_trust_of(&self.credentials);
        self.credentials = Arc::new(newer);
        if !has_chain {
            let expires = humantime::format_rfc3339_seconds(self.expires());
            tracing::info!(identity = %self.credentials.id(), %expires, "the certificate has changed");
        }
        if !has_trust {
            tracing::info!("the trusted roots or the revocation lists have changed");
        }
        !(has_chain && has_trust)
    }
}
