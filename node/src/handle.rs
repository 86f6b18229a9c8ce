//! A running server.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use wsmp_config::values;
use wsmp_datapath::{Context, Datapath, Role, Workers};
use wsmp_protocol::wire::message::CLUSTER_SERVICE;

use crate::client::{self, Client};
use crate::cluster::{Driver, Member};
use crate::worker::Node;
use crate::yx::Listener;
use crate::{Access, Cluster, Config, Error, Io, ServerBuilder, Stats, YxSender};

/// A draining server that has been asked nothing for this long takes its clients to have left.
const QUIET: Duration = Duration::from_millis(20);

/// A running server. Dropping it abandons accepted work, and takes up to a second to tell a cluster;
/// [`Server::drain`] first lets that work finish.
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
    // These two need the workers to the last, and are dropped before them.
    cluster: Option<Driver>,
    yx: Option<Listener>,
    pub(crate) workers: Arc<Workers<Node>>,
    config: Config,
    /// How many clients it has made; they are dealt out to the workers in turn.
    clients: AtomicUsize,
}

fn with_cluster(builder: ServerBuilder, cluster: Option<&Cluster>) -> ServerBuilder {
    match cluster {
        Some(cluster) => builder.with_entry(CLUSTER_SERVICE, Access::default(), cluster.service()),
        None => builder,
    }
}

impl Server {
    /// Begins to set one up.
    pub fn builder(config: &Config) -> ServerBuilder {
        ServerBuilder::new(config)
    }

    pub(crate) fn start(builder: ServerBuilder) -> Result<Self, Error> {
        let config = builder.config.clone();
        let Config { settings, keys, first_key } = &config;
        let datapath = Datapath::open(settings, Role::Server).map_err(Error::of_datapath)?;
        let member = settings.cluster.as_ref().map(|table| {
            // Never the first key that is valid: revoking one would let the next one's holders in.
            let name = table.key.as_ref().or(settings.client.key.as_ref()).or(first_key.as_ref());
            let gone =
                "the cluster's key has expired or been revoked; name another in `cluster.key`";
            let key = keys.outgoing(name.map(String::as_str)).ok_or(gone)?.clone();
            Ok::<_, String>(Member::new(table.resolve(datapath.address())?, key))
        });
        let member = member.transpose().map_err(Error::config)?;
        let builder = with_cluster(builder, member.as_ref().map(|member| &member.cluster));
        let reason = datapath.reason().to_owned();
        let workers = datapath.start(keys, |_, waker| Node::new(builder.entries(), waker));
        let workers = Arc::new(workers.map_err(Error::of_datapath)?);
        tracing::info!(address = %workers.address, io = %workers.mode().io(), workers = workers.count(), reason, "listening");
        let yx = settings
            .yx
            .as_ref()
            .map(|yx| Listener::start(yx, settings, workers.clone()))
            .transpose()?;
        let cluster = member.map(|member| Driver::start(member, settings, workers.clone()));
        let cluster = cluster.transpose().map_err(Error::system)?;
        Ok(Self { cluster, yx, workers, config, clients: AtomicUsize::new(0) })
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

    /// Its cluster, if the configuration has `[cluster]` or it was [given one](ServerBuilder::cluster).
    pub fn cluster(&self) -> Option<Cluster> {
        self.cluster.as_ref().map(|driver| driver.cluster.clone())
    }

    /// A sender with the port, GUID and settings of the configuration's `[yx]`, if it has one.
    pub fn yx(&self) -> Option<YxSender> {
        self.yx.as_ref().map(|listener| listener.sender.clone())
    }

    /// Whether each of its threads still runs. Only a fault in this library ends one early.
    pub fn is_healthy(&self) -> bool {
        self.workers.healthy()
            && self.cluster.iter().all(Driver::is_healthy)
            && self.yx.iter().all(Listener::is_healthy)
    }

    /// A client that calls from this server's port, on its workers and its back end. Its calls
    /// fail with [`ErrorKind::Closed`](crate::ErrorKind::Closed) once the server is dropped.
    pub fn client(
        &self,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Result<Client, Error> {
        let addresses = client::resolve(addresses)?;
        addresses
            .iter()
            .try_for_each(|&other| values::reachable(self.address(), other))
            .map_err(Error::config)?;
        let worker = self.clients.fetch_add(1, Ordering::Relaxed) % self.workers.count();
        Ok(Client::carried_by(&self.workers, worker, &self.config.settings, &addresses))
    }

    /// Its figures. This waits for each worker, so a [`Service`](crate::Service) must not call it.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let look = |worker: &mut Context<Node>| {
            let Context { endpoint, application, .. } = &*worker;
            let mut usage = endpoint.usage();
            usage.running += application.services.open_callerless();
            (
                usage,
                application.services.counters(),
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
        stats.add_counters(
            self.cluster().map(|cluster| cluster.counters()).unwrap_or_default().iter(),
        );
        stats.add_counters(self.yx.as_ref().map(Listener::counters).unwrap_or_default().iter());
        stats
    }

    /// Takes the services, keys, limits and source prefixes of `new`, without ending any session
    /// whose key is still there. Its address, back end, CPUs, cluster and YX are not used.
    /// This waits for each worker, so a [`Service`](crate::Service) must not call it.
    pub fn reload(&self, new: ServerBuilder) -> Result<(), Error> {
        let new = with_cluster(new.checked()?, self.cluster().as_ref());
        let settings = &new.config.settings;
        let yx = self
            .yx
            .as_ref()
            .map(|yx| yx.routes(settings).map(|routes| (yx, routes)))
            .transpose()?;
        self.workers.set_admission(settings).map_err(Error::of_datapath)?;
        self.cluster().iter().for_each(|cluster| {
            cluster.set_request_bytes(settings.transport.limits.request_bytes);
        });
        // Cloning and dropping services may take its time, so it happens here, and outside the pause.
        let entries: Vec<_> = (0..self.workers.count()).map(|_| new.entries()).collect();
        // Service ids may change hands, so no YX message is routed until every worker has the new ones.
        let paused = yx.map(|(listener, routes)| listener.pause_with(routes, settings.prefixes()));
        let replace = |(index, entries): (_, Vec<_>)| {
            let (keys, settings) = (new.config.keys.clone(), settings.transport.clone());
            self.workers.ask(index, move |worker| {
                worker.endpoint.set_settings(settings);
                worker.endpoint.set_keys(keys);
                worker.application.services.replace(entries)
            })
        };
        let old: Vec<_> = entries.into_iter().enumerate().map(replace).collect();
        drop((paused, old));
        Ok(())
    }

    /// Leaves its cluster, stops taking YX messages, refuses new sessions and sends clients
    /// elsewhere. It then waits until all that it accepted has been answered or passed on, and every
    /// answer acknowledged. Returns `false` if `timeout` came first. A [`Service`](crate::Service)
    /// must not call it.
    pub fn drain(&self, timeout: Duration) -> bool {
        let (start, mut requests) = (Instant::now(), None);
        self.yx.iter().for_each(Listener::refuse);
        self.cluster().iter().for_each(Cluster::leave);
        self.workers.each(|context| context.endpoint.drain());
        loop {
            let forwarding = self.cluster().is_some_and(|cluster| cluster.is_forwarding());
            let arriving = self
                .workers
                .each(|worker| worker.endpoint.is_gathering_a_request())
                .contains(&true);
            let stats = self.stats();
            let quiet =
                requests.replace(stats.counter("requests")) == requests || stats.sessions == 0;
            if quiet && !forwarding && !arriving && stats.running == 0 && stats.reply_bytes == 0 {
                return true;
            }
            if start.elapsed() >= timeout {
                return false;
            }
            std::thread::sleep(QUIET);
        }
    }
}
