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
    /// The name of the key file's first key, even if that is no longer valid.
    pub first_key: Option<String>,
}

impl NodeConfig {
    /// From files that have been read.
    pub fn new(settings: &wsmp_config::Config, secrets: &Secrets) -> Self {
        let first_key = secrets.store.first_name().map(str::to_owned);
        Self { settings: settings.clone(), keys: secrets.keyring(), first_key }
    }
}
