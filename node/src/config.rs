//! What a node is started from.

use wsmp_config::keys::Secrets;
use wsmp_protocol::Keyring;

/// Settings, and the keys that are valid. Printing it shows no secret.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// What `wsmp.toml` says, or the defaults.
    pub settings: wsmp_config::Config,
    /// The keys.
    pub keys: Keyring,
}

impl NodeConfig {
    /// From files that have been read.
    pub fn new(settings: &wsmp_config::Config, secrets: &Secrets) -> Self {
        Self { settings: settings.clone(), keys: secrets.keyring() }
    }
}
