//! What a node is started from.

use std::path::Path;
use std::sync::Arc;

use wsmp_config::Secrets;
use wsmp_protocol::{Identity, Keyring};

use crate::key_file::{FollowingKeys, KeyFile};
use crate::{Error, error};

/// Settings, and the keys that are valid. Printing it shows no secret.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// What `wsmp.toml` says, or the defaults.
    pub settings: wsmp_config::Config,
    /// The keys.
    pub keys: Keyring,
    /// Where newer keys come from, and the version that `keys` are of.
    key_file: Option<(Arc<KeyFile>, u64)>,
}

impl NodeConfig {
    /// With keys that stay as they are, until its user gives it others.
    pub fn new(settings: wsmp_config::Config, keys: Keyring) -> Self {
        Self { settings, keys, key_file: None }
    }

    /// From files that have been read. Whatever is made from it follows the key file.
    pub fn following(settings: &wsmp_config::Config, secrets: &Secrets) -> Self {
        let file = KeyFile::new(settings.key_file.clone(), secrets.clone());
        Self {
            settings: settings.clone(),
            keys: secrets.keyring(),
            key_file: Some((Arc::new(file), 0)),
        }
    }

    /// Reads the configuration at `path` and its key file. Whatever is made from it follows the key file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let settings = wsmp_config::Config::load(path).map_err(error::config)?;
        Ok(Self::following(&settings, &settings.load_secrets().map_err(error::config)?))
    }

    /// Takes the keys that are valid now, since it may have been read long ago.
    pub(crate) fn refresh_keys(&mut self) {
        if let Some((file, version)) = &mut self.key_file {
            *version = file.read(|secrets| self.keys = keyring(secrets, self.keys.identity()));
        }
    }

    /// Gives `update` the keys after each change, until the result is dropped. It must not block.
    pub(crate) fn follow_keys(
        &self,
        update: impl Fn(Keyring) + Send + 'static,
    ) -> Result<Option<FollowingKeys>, Error> {
        let Some((file, version)) = &self.key_file else { return Ok(None) };
        let identity = self.keys.identity().cloned();
        let update = move |secrets: &Secrets| update(keyring(secrets, identity.as_ref()));
        file.follow(*version, Box::new(update)).map(Some).map_err(error::system)
    }
}

/// A program may have set its identity itself, so that of the files does not count.
fn keyring(secrets: &Secrets, identity: Option<&Identity>) -> Keyring {
    identity.cloned().into_iter().fold(secrets.keyring(), Keyring::with_identity)
}
