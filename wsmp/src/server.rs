//! Serving requests.

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use wsmp_config::values;
use wsmp_datapath::service::{Entry, echo};
use wsmp_datapath::{Context, Datapath, Role, Workers};
use wsmp_protocol::wire::message::MAX_SERVICE;

use crate::client::{self, Client};
use crate::node::Node;
use crate::{Config, Error, ErrorKind, Io, Service, Stats};

/// A draining server that has been asked nothing for this long takes its clients to have left.
const QUIET: Duration = Duration::from_millis(20);

/// Who may use a service, and how. The default is every key, and no compression.
#[derive(Clone, Debug, Default)]
pub struct Access {
    allow: Option<Vec<String>>,
    compress: bool,
}

impl Access {
    /// Only callers with one of these keys. The others get [`ErrorKind::Forbidden`].
    pub fn allow(mut self, key_names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.allow = Some(key_names.into_iter().map(Into::into).collect());
        self
    }

    /// Takes compressed requests and compresses replies. Lengths then tell an eavesdropper about
    /// content, so leave it off where secrets and an attacker's text share a message.
    pub fn compress(mut self, compress: bool) -> Self {
        self.compress = compress;
        self
    }
}

/// Sets up a [`Server`]. Whatever is not set here comes from the [`Config`].
#[must_use]
pub struct ServerBuilder {
    config: Config,
    /// Each makes one worker's copy of a service.
    services: Vec<(u8, Box<dyn Fn() -> Entry + Send>)>,
    problem: Option<String>,
}

impl ServerBuilder {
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

    /// Adds a service with an id from 1 to 127. Service 0 echoes.
    pub fn service(self, id: u8, service: impl Service + Clone) -> Self {
        self.service_with(id, Access::default(), service)
    }

    /// Adds a service that not every key may use, or that compresses.
    pub fn service_with(mut self, id: u8, access: Access, service: impl Service + Clone) -> Self {
        let Access { allow, compress } = access;
        if id > MAX_SERVICE || self.services.iter().any(|service| service.0 == id) {
            self.problem =
                Some(format!("service id {id} is taken, or is not from 1 to {MAX_SERVICE}"));
        }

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
        self.check()?;
        let datapath = Datapath::open(&self.config.settings, Role::Server)?;
        let reason = datapath.reason().to_owned();
        let workers =
            datapath.start(&self.config.keys, |_, waker| Node::new(self.entries(), waker))?;
        tracing::info!(address = %workers.address, io = %workers.mode().io(), workers = workers.count(), reason, "listening");
        Ok(Server { workers, config: self.config, clients: AtomicUsize::new(0) })
    }

    fn check(&self) -> Result<(), Error> {
        self.problem.as_ref().map_or(Ok(()), |problem| Err(Error::new(ErrorKind::Config, problem)))
    }

    fn entries(&self) -> Vec<Entry> {
        self.services.iter().map(|service| service.1()).collect()
    }
}

/// A running server. Dropping it stops at once; [`Server::drain`] first lets accepted work finish.
///
/// ```
/// # fn main() -> Result<(), wsmp::Error> {
/// # let config = wsmp::Config::with_random_key()?;
/// use wsmp::{Reply, Request, Server};
///
/// // A service that answers from another thread.
/// let slow = |request: Request<'_>, reply: Reply<'_>| {
///     let (name, responder) = (request.content().to_vec(), reply.later());
///     std::thread::spawn(move || responder.send([b"hello, ", &name[..]].concat()));
/// };
/// let server = Server::builder(&config).listen("127.0.0.1:0").service(1, slow).start()?;
///
/// let client = wsmp::Client::connect(&config, [server.address()])?;
/// assert_eq!(client.call(1, b"world").wait()?, b"hello, world");
/// assert!(server.drain(std::time::Duration::from_secs(5)));
/// # Ok(()) }
/// ```
pub struct Server {
    workers: Workers<Node>,

    config: Config,
    /// How many clients it has made; they are dealt out to the workers in turn.
    clients: AtomicUsize,
}

impl Server {
    /// Begins to set one up.
    pub fn builder(config: &Config) -> ServerBuilder {
        ServerBuilder { config: config.clone(), services: Vec::new(), problem: None }
            .service(0, echo)
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.workers.address
    }

    /// The back end in use: [`Io::Xdp`] or [`Io::Socket`].
    pub fn io(&self) -> Io {
        self.workers.mode().io()
    }

    /// `"zero-copy"`, `"native copy"` or `"generic"`, when the back end is XDP.
    pub fn xdp_mode(&self) -> Option<String> {
        (self.io() == Io::Xdp).then(|| self.workers.mode().to_string())
    }

    /// Whether every worker still runs. Only a fault in this library ends one early.
    pub fn is_healthy(&self) -> bool {
        self.workers.healthy()
    }

    /// A client that calls from this server's port, on its workers and its back end. Its calls
    /// fail with [`ErrorKind::Closed`] once the server is dropped.
    pub fn client(
        &self,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Result<Client, Error> {
        let (addresses, own) = (client::resolve(addresses)?, self.address());
        let dual_stack = own.is_ipv6() && own.ip().is_unspecified();
        if let Some(other) =
            addresses.iter().find(|address| !dual_stack && address.is_ipv4() != own.is_ipv4())
        {
            let problem = format!(
                "a node that listens on {own} cannot call {other}; listen on [::] for both families"
            );
            return Err(Error::new(ErrorKind::Config, problem));
        }
        let worker = self.clients.fetch_add(1, Ordering::Relaxed) % self.workers.count();
        Ok(Client::carried_by(&self.workers, worker, &self.config.settings.client, &addresses))
    }

    /// Its figures. This waits for each worker, so a [`Service`] must not call it.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let look = |worker: &mut Context<Node>| {
            let Context { endpoint, application, .. } = &*worker;
            (
                endpoint.usage(),
                application.services.counters.clone(),
                endpoint.counters().clone(),
                worker.io_counters(),
            )
        };
        for (usage, services, protocol, io) in self.workers.each(look) {
            let mut own = Stats::default();
            for stats in [&mut own, &mut stats] {
                stats.add_usage(usage);
                stats.add_counters(services.iter().chain(protocol.iter()).chain(io.iter()));
            }
            stats.workers.push(own);
        }
        stats.add_counters(self.workers.verdicts());
        stats
    }

    /// Takes the services, keys, limits and source prefixes of `new`, without ending any session
    /// whose key is still there. Its address, back end and CPUs are not used.
    pub fn reload(&self, new: ServerBuilder) -> Result<(), Error> {
        new.check()?;
        self.workers.set_admission(&new.config.settings)?;
        for index in 0..self.workers.count() {
            let (entries, keys, settings) =
                (new.entries(), new.config.keys.clone(), new.config.settings.transport.clone());
            // The old services are dropped on this thread, where that may take its time.
            self.workers.ask(index, move |worker| {
                worker.endpoint.set_settings(settings);
                worker.endpoint.set_keys(keys);
                worker.application.services.replace(entries)
            });
        }
        Ok(())
    }

    /// For the `wsmp` command. Not a stable interface.
    #[doc(hidden)]
    pub fn workers(&self) -> &Workers<Node> {
        &self.workers
    }

    /// Refuses new sessions, sends clients elsewhere, and waits until every accepted request has
    /// been answered and every answer acknowledged. Returns `false` if `timeout` came first.
    pub fn drain(&self, timeout: Duration) -> bool {
        self.workers.each(|context| context.endpoint.drain());
        let (start, mut requests) = (Instant::now(), None);
        loop {
            let stats = self.stats();
            let quiet =
                requests.replace(stats.counter("requests")) == requests || stats.sessions == 0;
            if quiet && stats.running == 0 && stats.reply_bytes == 0 {
                return true;
            }
            if start.elapsed() >= timeout {
                return false;
            }
            std::thread::sleep(QUIET);
        }
    }
}
