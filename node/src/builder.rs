//! Setting a server up.

use std::fmt;

use crate::server::{Entry, echo};
use wsmp_config::values;
use wsmp_protocol::wire::message::MAX_SERVICE;

use crate::{Config, Error, Io, Server, Service};

/// Who may use a service, and how. The default is every key, and no compression.
#[derive(Clone, Debug, Default)]
pub struct Access {
    allow: Option<Vec<String>>,
    compress: bool,
}

impl Access {
    /// Only callers with one of these keys. The others get [`ErrorKind::Forbidden`](crate::ErrorKind::Forbidden).
    #[must_use]
    pub fn allow(mut self, key_names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.allow = Some(key_names.into_iter().map(Into::into).collect());
        self
    }

    /// Takes compressed requests and compresses replies. Lengths then tell an eavesdropper about
    /// content, so leave it off where secrets and an attacker's text share a message.
    #[must_use]
    pub fn compress(mut self, compress: bool) -> Self {
        self.compress = compress;
        self
    }
}

/// Sets up a [`Server`]. Whatever is not set here comes from the [`Config`].
#[must_use]
pub struct ServerBuilder {
    pub(crate) config: Config,
    /// Each makes one worker's copy of a service.
    services: Vec<(u8, Box<dyn Fn() -> Entry + Send>)>,
    problem: Option<String>,
}

impl ServerBuilder {
    pub(crate) fn new(config: &Config) -> Self {
        Self { config: config.clone(), services: Vec::new(), problem: None }.service(0, echo)
    }

    /// The address to listen on: `host:port`, `[v6]:port` or a bare host. Port 0 picks a free one.
    pub fn listen(mut self, address: impl fmt::Display) -> Self {
        match values::address(&address.to_string()) {
            Ok(address) => self.config.settings.listen = address,
            Err(problem) => self.problem = Some(problem),
        }
        self
    }

    /// The back end.
    pub fn io(mut self, io: Io) -> Self {
        self.config.settings.io = io;
        self
    }

    /// The interface for XDP.
    pub fn interface(mut self, name: &str) -> Self {
        self.config.settings.interface = Some(name.to_owned());
        self
    }

    /// Runs one worker pinned to each of these CPUs.
    pub fn cpus(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.config.settings.cpus = cpus.into_iter().collect();
        self
    }

    /// Joins a [`Cluster`](crate::Cluster) through any of `bootstrap`. The others reach this node at
    /// `advertise`. The rest of the file's `[cluster]` table still holds.
    pub fn cluster(
        mut self,
        advertise: impl fmt::Display,
        bootstrap: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Self {
        match values::address(&advertise.to_string()) {
            Ok(advertise) => {
                let table = self
                    .config
                    .settings
                    .cluster
                    .get_or_insert(wsmp_config::Cluster::new(advertise));
                table.advertise = advertise;
                table.bootstrap = bootstrap.into_iter().map(|peer| peer.to_string()).collect();
            }
            Err(problem) => self.problem = Some(problem),
        }
        self
    }

    /// Adds a service with an id from 1 to 127. Service 0 echoes.
    pub fn service(self, id: u8, service: impl Service + Clone) -> Self {
        self.service_with(id, Access::default(), service)
    }

    /// Adds a service that not every key may use, or that compresses.
    pub fn service_with(mut self, id: u8, access: Access, service: impl Service + Clone) -> Self {
        if id > MAX_SERVICE || self.services.iter().any(|service| service.0 == id) {
            self.problem =
                Some(format!("service id {id} is taken, or is not from 1 to {MAX_SERVICE}"));
        }
        self.with_entry(id, access, service)
    }

    pub(crate) fn with_entry(
        mut self,
        id: u8,
        Access { allow, compress }: Access,
        service: impl Service + Clone,
    ) -> Self {
        let make = move || Entry {
            id,
            service: Box::new(service.clone()),
            allow: allow.clone(),
            compress,
        };
        self.services.push((id, Box::new(make)));
        self
    }

    /// Binds the port and starts the workers.
    pub fn start(self) -> Result<Server, Error> {
        Server::start(self.checked()?)
    }

    pub(crate) fn checked(self) -> Result<Self, Error> {
        let problem = self.problem.clone().or_else(|| self.config.settings.check().err());
        problem.map_or(Ok(self), |problem| Err(Error::config(problem)))
    }

    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.services.iter().map(|service| service.1()).collect()
    }
}
