//! Settings and keys.

use std::path::Path;

use wsmp_protocol::{Key, Keyring, Secret};

use crate::{Error, ErrorKind};

/// A node's settings and its pre-shared keys. Printing it shows no secret.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) settings: wsmp_config::Config,
    pub(crate) keys: Keyring,
}

impl Config {
    /// Reads a `wsmp.toml` and the key files that it names. Its `[[service]]` and `[[outbound]]`
    /// tables are the `wsmp` daemon's, and have no effect on a [`Server`](crate::Server).
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let settings = wsmp_config::Config::load(path.as_ref())?;
        Ok(Self { keys: settings.load_secrets()?.keyring(), settings })
    }

    /// The default settings and one key, named `default`. `secret` must be 32 random bytes.
    pub fn with_key(secret: [u8; 32]) -> Self {
        let keys = Keyring::new([Key::new("default", &Secret::new(secret))], None);
        Self { settings: wsmp_config::Config::default(), keys }
    }

    /// The default settings and a key that only this value and its clones hold, as for a test.
    pub fn with_random_key() -> Result<Self, Error> {
        let secret = wsmp_config::keys::random_secret()
            .map_err(|error| Error::new(ErrorKind::System, error))?;
        Ok(Self::with_key(*secret.expose()))
    }

    /// For the `wsmp` command, which reads the file for its own use too. Not a stable interface.
    #[doc(hidden)]
    pub fn from_parts(settings: wsmp_config::Config, keys: Keyring) -> Self {
        Self { settings, keys }
    }
}
