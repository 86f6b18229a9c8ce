//! The public API, on loopback.

mod calls;
mod certificates;
mod keys;
mod large;
mod local;
mod peers;
mod runtimes;
mod serving;
mod stats;
mod streams;
mod threads;

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use wsmp::{Client, Config, Reply, Request, Responder, Server, ServerBuilder};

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

/// The service whose requests the test answers, when it likes.
const HELD: u8 = 1;

/// A server and a patient client of it.
struct Pair {
    server: Server,
    client: Client,
    held: Receiver<Responder>,
}

impl Pair {
    fn new() -> Self {
        Self::with(&Config::with_random_key().unwrap())
    }

    fn with(config: &Config) -> Self {
        let (hold, held) = mpsc::channel();
        let service = move |_: Request<'_>, reply: Reply<'_>| hold.send(reply.later()).unwrap();
        let server = builder(config).service(HELD, service).start().unwrap();
        let client = Client::builder(config).timeout(PATIENT).connect([server.address()]).unwrap();
        Self { server, client, held }
    }

    fn next_held(&self) -> Responder {
        self.held.recv_timeout(PATIENT).unwrap()
    }
}
