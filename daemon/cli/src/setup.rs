//! Finding the node's files, and the arguments that several commands share.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use serde::de::DeserializeOwned;
pub use wsmp_config::values::positive_duration;
use wsmp_config::{Config, Files, Io, ServerAddress, ServiceRef, values};
use wsmp_config::{Secrets, keys};
use wsmp_control::{Command, Status};
use wsmp_node::NodeConfig;

use crate::failure::{Failure, Outcome};

pub const STOP_SIGNALS: [i32; 2] = [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM];
const DEFAULT_PLACES: [&str; 2] = ["wsmp.toml", "/etc/wsmp/wsmp.toml"];

/// The configuration file: the one named, the one in the directory named, or the first default.
pub fn find(path: Option<&Path>) -> Outcome<PathBuf> {
    let path = path.or_else(|| DEFAULT_PLACES.into_iter().map(Path::new).find(|path| path.exists())).ok_or_else(|| {
        Failure::usage("no configuration: make one with `wsmp init DIR`, then pass `--config DIR/wsmp.toml` or set WSMP_CONFIG")
    })?;
    Ok(if path.is_dir() { path.join(DEFAULT_PLACES[0]) } else { path.to_owned() })
}

pub fn settings(path: Option<&Path>) -> Outcome<Config> {
    Ok(Config::load(&find(path)?)?)
}

/// The defaults, if there is no configuration file.
pub fn settings_or_default(path: Option<&Path>) -> Outcome<Config> {
    if find(path).is_ok() { settings(path) } else { Ok(Config::default()) }
}

/// A node that may be running. It can be reached even while its configuration has a mistake.
pub struct Remote {
    pub files: Files,
}

impl Remote {
    pub fn find(path: Option<&Path>) -> Outcome<Self> {
        Ok(Self { files: Files::of(&find(path)?)? })
    }

    pub fn status(&self) -> Outcome<Status> {
        self.ask(&Command::Status)
    }

    pub fn is_running(&self) -> bool {
        wsmp_control::is_running(&self.files.control_socket)
    }

    pub fn ask<T: DeserializeOwned>(&self, command: &Command) -> Outcome<T> {
        let refused =
            if matches!(command, Command::Reload) { Failure::usage } else { Failure::at_run_time };
        wsmp_control::ask(&self.files.control_socket, command)?.map_err(refused)
    }
}

pub struct Setup {
    pub path: PathBuf,
    pub settings: Config,
    pub secrets: Secrets,
}

impl Setup {
    pub fn load(path: Option<&Path>) -> Outcome<Self> {
        let path = find(path)?;
        let settings = Config::load(&path)?;
        let secrets = settings.load_secrets()?;
        Ok(Self { path, settings, secrets })
    }

    /// The failure of a call to `servers`.
    pub fn failure_of(&self, error: wsmp::Error, servers: &[ServerAddress]) -> Failure {
        let keys = self.secrets.keyring();
        let key = keys.outgoing(self.settings.client.key.as_deref());
        let key =
            key.map(|key| format!("{:?} (fingerprint {})", key.name(), hex::encode(key.id())));
        Failure::of_call(error, servers, key)
    }

    pub fn config(&self) -> wsmp::Config {
        NodeConfig::following(&self.settings, &self.secrets).into()
    }
}

/// Whom to call, and how patiently.
#[derive(clap::Args)]
pub struct Target {
    /// host:port, [v6]:port or a host (port 9767); several, with commas, share the calls and fail over
    #[arg(value_name = "ADDR", required = true, num_args = 1, action = clap::ArgAction::Set, value_delimiter = ',', value_parser = ServerAddress::parse)]
    pub servers: Vec<ServerAddress>,
    /// How long a call may take [default: 2s]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    timeout: Option<Duration>,
    /// How often a request may be sent anew after its session was lost; 0 means that it runs at most once [default: 32]
    #[arg(long, value_name = "N")]
    retries: Option<u32>,
    /// The name of the key to use [default: the first]
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// Call only a server that proves this SPIFFE id, or this identity in hex; give it once for each [default: those of the file]
    #[arg(long = "server-identity", value_name = "ID")]
    server_identities: Vec<String>,
}

impl Target {
    pub fn setup(&self, path: Option<&Path>) -> Outcome<Setup> {
        let mut setup = Setup::load(path)?;
        let name = self.key.as_deref().or(setup.settings.client.key.as_deref());
        if setup.secrets.keyring().outgoing(name).is_none() {
            let file = setup.settings.key_file.display();
            let name = name.or(setup.secrets.store.first_name()).unwrap_or_default();
            return Err(Failure::usage(format_args!(
                "{file} has no key {name:?} that is valid: it is missing, or has expired or been revoked; see `wsmp keys list`, and name another with `--key` or `client.key`"
            )));
        }
        let client = &mut setup.settings.client;
        client.timeout = self.timeout.unwrap_or(client.timeout);
        client.retries = self.retries.unwrap_or(client.retries);
        client.key = self.key.clone().or(client.key.take());
        if !self.server_identities.is_empty() {
            let identities =
                self.server_identities.iter().map(|text| keys::parse_server_identity(text));
            client.server_identities =
                identities.collect::<Result<_, _>>().map_err(Failure::usage)?;
        }
        let pins = &setup.settings.client.server_identities;
        setup.settings.check_pins("--server-identity", pins).map_err(Failure::usage)?;
        Ok(setup)
    }
}

/// Which service to call, and with what metadata.
#[derive(clap::Args)]
pub struct ServiceArgs {
    /// The service: its id, its name in this configuration, or else its name on the server
    #[arg(long, value_name = "NAME|ID", default_value = wsmp_config::ECHO)]
    service: String,
    /// Metadata to send with each request; give it once for each pair
    #[arg(long = "header", value_name = "NAME=VALUE")]
    headers: Vec<String>,
}

impl ServiceArgs {
    pub fn find(&self, settings: &Config) -> Outcome<ServiceRef> {
        match settings.service_id(&self.service) {
            Ok(id) => Ok(ServiceRef::Id(id)),
            Err(_) => ServiceRef::parse(&self.service).map_err(Failure::usage),
        }
    }

    /// Each name with its value. An error does not quote a value, which may be a secret.
    pub fn headers(&self) -> Outcome<Vec<(&str, &str)>> {
        let pairs =
            self.headers.iter().map(|header| header.split_once('=')).collect::<Option<Vec<_>>>();
        let pairs = pairs.ok_or_else(|| Failure::usage("--header takes NAME=VALUE"))?;
        let mut checked = wsmp_node::CallContext::default();
        pairs.iter().for_each(|(name, value)| checked.add(name, value.as_bytes()));
        checked.metadata()?;
        Ok(pairs)
    }
}

#[derive(Clone)]
struct Cpus(Vec<usize>);

/// Where the workers run and how they move packets.
#[derive(clap::Args)]
pub struct Placement {
    /// The back end: auto, xdp or socket
    #[arg(long)]
    io: Option<Io>,
    /// The interface for XDP
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// One pinned worker on each of these CPUs, such as 0,2-3
    #[arg(long, value_name = "LIST", value_parser = |text: &str| values::cpus(text).map(Cpus))]
    cpus: Option<Cpus>,
}

impl Placement {
    pub fn apply(self, settings: &mut Config) {
        settings.io = self.io.unwrap_or(settings.io);
        settings.interface = self.interface.or(settings.interface.take());
        if let Some(Cpus(cpus)) = self.cpus {
            settings.cpus = cpus;
        }
    }
}

/// A flag that the first SIGINT or SIGTERM sets. A second ends the process at once.
pub fn stop_flag() -> Outcome<Arc<AtomicBool>> {
    let stopping = Arc::new(AtomicBool::new(false));
    for signal in STOP_SIGNALS {
        signal_hook::flag::register_conditional_shutdown(signal, 1, stopping.clone())?;
        signal_hook::flag::register(signal, stopping.clone())?;
    }
    Ok(stopping)
}
