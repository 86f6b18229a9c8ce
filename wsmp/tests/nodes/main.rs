//! Large messages, clusters and YX through the public API, on loopback.

mod large;
mod peers;

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use wsmp::{Config, Server, ServerBuilder};

const PATIENT: Duration = Duration::from_secs(25);

fn builder(config: &Config) -> ServerBuilder {
    Server::builder(config).listen("127.0.0.1:0")
}

/// These settings, and a key, as files in `folder`.
fn config_with(folder: &Path, settings: &str) -> Config {
    let path = folder.join("wsmp.toml");
    let keys = folder.join("keys.toml");
    std::fs::write(
        &keys,
        format!("version = 1\n[[key]]\nname = \"default\"\nsecret = \"{}\"\n", "5a".repeat(32)),
    )
    .unwrap();
    std::fs::set_permissions(keys, PermissionsExt::from_mode(0o600)).unwrap();
    std::fs::write(&path, settings).unwrap();
    Config::load(path).unwrap()
}
