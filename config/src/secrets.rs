//! All of a node's secrets, read together.

use wsmp_protocol::{Identity, Keyring};

use crate::certificate::FollowedCertificate;
use crate::keys::read_identity;
use crate::{Config, Error, KeyStore};

/// Everything secret that a node has read.
#[derive(Clone)]
pub struct Secrets {
    /// The pre-shared keys, valid or not.
    pub store: KeyStore,
    identity: Option<Identity>,
    /// Its certificate, if it has one.
    pub certificate: Option<FollowedCertificate>,
}

impl Secrets {
    /// The keys that are valid now.
    pub fn keyring(&self) -> Keyring {
        let credentials = self.certificate.as_ref().map(|own| own.credentials().clone());
        self.store.keyring(self.identity.clone()).with_credentials(credentials)
    }

    /// See [`FollowedCertificate::refresh`].
    pub fn refresh_certificate(&mut self) -> bool {
        self.certificate.as_mut().is_some_and(FollowedCertificate::refresh)
    }
}

impl Config {
    /// Reads the key file, and the identity and certificate files if they are set.
    pub fn load_secrets(&self) -> Result<Secrets, Error> {
        let keys = self.load_keys()?;
        let certificate = self.certificate.as_ref().map(FollowedCertificate::read).transpose()?;
        Ok(Secrets { certificate, ..keys })
    }

    /// Reads all secrets but the certificate, so that a mistake in that cannot hold up a key's revocation.
    pub fn load_keys(&self) -> Result<Secrets, Error> {
        let identity = self.identity_file.as_deref().map(read_identity).transpose()?;
        let store = KeyStore::read(&self.key_file)?;
        self.check_key_names(&store).map_err(|problem| Error::new(&self.key_file, problem))?;
        Ok(Secrets { store, identity, certificate: None })
    }
}
