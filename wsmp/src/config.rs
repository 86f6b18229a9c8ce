//! Settings and keys.

use std::path::Path;

use wsmp_node::{NodeConfig, error};
use wsmp_protocol::{Key, Keyring, Secret};

use crate::Error;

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
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let settings = wsmp_config::Config::load(path.as_ref()).map_err(error::config)?;
        let secrets = settings.load_secrets().map_err(error::config)?;
        Ok(Self(NodeConfig::new(&settings, &secrets)))
    }

    /// The default settings and one key, named `default`. `secret` must be 32 random bytes.
    pub fn with_key(secret: [u8; 32]) -> Self {
        let keys = Keyring::new([Key::new("default", &Secret::new(secret))], None);
        Self(NodeConfig { settings: wsmp_config::Config::default(), keys, first_key: None })
    }

    /// The default settings and a key that only this value and its clones hold, as for a test.
    pub fn with_random_key() -> Result<Self, Error> {
        let secret = wsmp_config::keys::random_secret().map_err(error::system)?;
        Ok(Self::with_key(*secret.expose()))
    }
}
