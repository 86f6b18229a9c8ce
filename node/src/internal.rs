//! What the `wsmp` command needs beyond the public API. Any release may change it.

use wsmp_config::keys::Secrets;
use wsmp_datapath::Workers;
use wsmp_protocol::Failure;

pub use crate::worker::Node;
use crate::{Config, Error, Server};

/// A [`Config`] from files that have been read already.
pub fn config(settings: &wsmp_config::Config, secrets: &Secrets) -> Config {
    let first_key = secrets.store.first_name().map(str::to_owned);
    Config { settings: settings.clone(), keys: secrets.keyring(), first_key }
}

/// The server's workers.
pub fn workers(server: &Server) -> &Workers<Node> {
    &server.workers
}

/// Puts a failed call to `server` into words.
pub fn call_error(failure: Failure<'_>, text: &[u8], server: &str) -> Error {
    Error::of_call(failure, text, server)
}

/// Classes a failure to start.
pub fn start_error(error: wsmp_datapath::Error) -> Error {
    Error::of_datapath(error)
}

/// A peer's bytes as text that cannot steer a terminal.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for character in String::from_utf8_lossy(bytes).chars() {
        match character {
            '"' | '\'' | '\\' => text.push(character),
            _ => text.extend(character.escape_debug()),
        }
    }
    text
}
