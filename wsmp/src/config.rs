//! Settings and keys.

use std::path::Path;
use std::time::Duration;

use wsmp_node::{NodeConfig, error};
use wsmp_protocol::{Identity, Key, Keyring, Secret};

use crate::{Error, Limits};

/// A node's settings and its pre-shared keys. Printing it shows no secret.
#[derive(Clone, Debug)]
pub struct Config(pub(crate) NodeConfig);

/// For the `wsmp` command, which has read its files already.
#[doc(hidden)]
impl From<NodeConfig> for Config {
    fn from(config: NodeConfig) -> Self {
        Self(config)
    }
}

impl Config {
    /// Reads a `wsmp.toml` and the key files that it names. Its `[[service]]` and `[[outbound]]`
    /// tables are the `wsmp` daemon's, and have no effect on a [`Server`](crate::Server).
    ///
    /// Servers and clients that are made from it follow the key file and those of `[certificate]`: a
    /// change takes effect within two seconds, and a key stops working when it expires. One thread does that for all of them.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        NodeConfig::load(path.as_ref()).map(Self)
    }

    /// The default settings and one key, named `default`. `secret` must be 32 random bytes.
    pub fn with_key(secret: [u8; 32]) -> Self {
        let keys = Keyring::new([Key::new("default", &Secret::new(secret))], None);
        Self(NodeConfig::new(wsmp_config::Config::default(), keys))
    }

    /// The default settings and a key that only this value and its clones hold, as for a test.
    pub fn with_random_key() -> Result<Self, Error> {
        let secret = wsmp_config::keys::random_secret().map_err(error::system)?;
        Ok(Self::with_key(*secret.expose()))
    }

    /// The default settings and these named keys. All are accepted, and calls use the first. Two
    /// may share a name, as the old and the new version do during a rotation.
    pub fn with_keys(
        keys: impl IntoIterator<Item = (impl AsRef<str>, [u8; 32])>,
    ) -> Result<Self, Error> {
        let mut checked: Vec<Key> = Vec::new();
        for (name, secret) in keys {
            let name = name.as_ref();
            let invalid = |problem: &dyn std::fmt::Display| {
                error::config(format_args!("key {name:?}: {problem}"))
            };
            wsmp_config::check_name(name).map_err(|problem| invalid(&problem))?;
            let key = Key::new(name, &Secret::new(secret));
            if checked.iter().any(|other| other.id() == key.id()) {
                return Err(invalid(&"an earlier key has the same secret"));
            }
            checked.push(key);
        }
        if checked.is_empty() {
            return Err(error::config("a configuration needs at least one key"));
        }
        let keys = Keyring::new(checked, None);
        Ok(Self(NodeConfig::new(wsmp_config::Config::default(), keys)))
    }

    /// Has a server prove an identity, which clients can
    /// [pin](crate::ClientBuilder::server_identities). `secret` must be 32 random bytes that only
    /// this server has.
    #[must_use]
    pub fn with_identity(mut self, secret: [u8; 32]) -> Self {
        self.0.keys = self.0.keys.with_identity(Identity::new(&Secret::new(secret)));
        self
    }

    /// The public half of its identity, if it has one. `wsmp identity` prints the same in hex.
    pub fn public_identity(&self) -> Option<[u8; 32]> {
        self.0.keys.identity().map(|identity| identity.public().to_bytes())
    }

    /// Its limits.
    pub fn limits(&self) -> Limits {
        Limits::of(self.0.settings.transport.limits.clone())
    }

    /// With other limits. It fails if one is out of range, or if a trusted key is not among its keys.
    pub fn with_limits(mut self, limits: Limits) -> Result<Self, Error> {
        let NodeConfig { settings, keys, .. } = &mut self.0;
        let mut added = limits
            .trusted_keys
            .iter()
            .filter(|name| !settings.transport.limits.trusted_keys.contains(name));
        if let Some(name) = added.find(|name| keys.outgoing(Some(name)).is_none()) {
            return Err(error::config(format_args!(
                "there is no key {name:?}, which `trusted_keys` names"
            )));
        }
        settings.transport.limits = limits.into_protocol();
        settings.check().map_err(error::config)?;
        Ok(self)
    }

    /// Accepts only these ciphers, of `"aegis-256"` and `"aes-256-gcm"`. A server prefers the first.
    pub fn with_ciphers(
        mut self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        self.0.settings.transport.ciphers =
            wsmp_config::values::ciphers(names).map_err(error::config)?;
        self.0.settings.check().map_err(error::config)?;
        Ok(self)
    }

    /// With another `drain_timeout`, for [`Server::serve_with_shutdown`](crate::Server::serve_with_shutdown).
    /// The default is 10 s, and a server does not start with more than a day.
    #[must_use]
    pub fn with_drain_timeout(mut self, timeout: Duration) -> Self {
        self.0.settings.drain_timeout = timeout;
        self
    }
}
