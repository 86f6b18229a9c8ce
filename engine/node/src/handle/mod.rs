//! The handle of a running node. Every command of an operator or a library user goes through it.

mod drain;

use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use wsmp_config::Secrets;
use wsmp_config::{Io, values};
use wsmp_datapath::{
    Datapath, Inheritance, Predecessor, Role, SharedPort, Workers, XdpLink, now, privileges,
};
use wsmp_protocol::wire::message::CLUSTER_SERVICE;
use wsmp_protocol::{ServerIdentity, SessionId, SessionInfo};

pub use self::drain::Drain;
use crate::bridge::{Bridge, Bridges, Waker};
use crate::client::{self, Client};
use crate::cluster::{Driver, Member};
use crate::key_file::FollowingKeys;
use crate::resolver::Resolver;
use crate::worker::WorkerState;
use crate::yx::Listener;
use crate::{
    Access, AccessLog, CallStats, Cluster, Error, NodeConfig, Services, Stats, YxSender, error,
};

/// Sessions are listed this many at a time, so that a long listing does not delay traffic.
const SESSIONS_PER_PAGE: usize = 256;

/// A running node. Dropping it abandons accepted work; [`Node::drain`] first lets that finish.
///
/// Most of its methods wait for the workers, so a service must not call them.
pub struct Node {
    // These three need the workers to the last, and are dropped before them.
    following: Mutex<Option<FollowingKeys>>,
    cluster: Option<Driver>,
    yx: Option<Listener>,
    workers: Arc<Workers<WorkerState>>,
    settings: wsmp_config::Config,
    /// The cluster's members out of its [`Handover`], until it takes over.
    members: Mutex<Vec<u8>>,
    /// How many clients it has made; they are dealt out to the workers in turn.
    clients: AtomicUsize,
}

/// What a node leaves to the process that takes its place. It holds no secret.
pub struct Handover {
    /// Its port.
    pub datapath: Inheritance,
    /// Its YX port.
    pub yx: Option<UdpSocket>,
    /// The members of its cluster, as a cluster message.
    pub members: Vec<u8>,
}

/// How a node comes by its port.
enum Port<'a> {
    Own,
    Inherited(Handover),
    Shared(&'a SharedPort, u8),
}

/// Some of a node's sessions.
#[derive(Default)]
pub struct SessionPage {
    /// Perhaps none, even if more follow.
    pub sessions: Vec<SessionInfo>,
    /// The place of the next page.
    pub next: Option<(usize, usize)>,
}

fn follow_keys(
    config: &NodeConfig,
    workers: &Arc<Workers<WorkerState>>,
) -> Result<Option<FollowingKeys>, Error> {
    let workers = workers.clone();
    config.follow_keys(move |keys| {
        for index in 0..workers.count() {
            let keys = keys.clone();
            workers.post(index, move |_, endpoint| endpoint.set_keys(keys));
        }
    })
}

impl Node {
    /// Binds the port and starts the workers.
    pub fn start(config: NodeConfig, services: Services) -> Result<Self, Error> {
        Self::start_with(config, services, Port::Own)
    }

    /// Starts at `slot` on a port that other processes serve too. It joins no cluster, and takes no YX.
    pub fn start_sibling(
        mut config: NodeConfig,
        services: Services,
        port: &SharedPort,
        slot: u8,
    ) -> Result<Self, Error> {
        config.settings.cluster = None;
        config.settings.yx = None;
        Self::start_with(config, services, Port::Shared(port, slot))
    }

    fn start_with(
        mut config: NodeConfig,
        mut services: Services,
        port: Port<'_>,
    ) -> Result<Self, Error> {
        config.refresh_keys();
        config.settings.check().map_err(error::config)?;
        let is_successor = matches!(port, Port::Inherited(_));
        let (datapath, yx_socket, members) = match port {
            Port::Shared(port, slot) => {
                (Datapath::among(port, slot, &config.settings), None, Vec::new())
            }
            Port::Own => (Datapath::open(&config.settings, Role::Server), None, Vec::new()),
            Port::Inherited(Handover { datapath, yx, members }) => {
                (Datapath::on(datapath, &config.settings, Role::Server), yx, members)
            }
        };
        let datapath = datapath.map_err(error::of_datapath)?;
        let io = if datapath.has_xdp() { Io::Xdp } else { Io::Socket };
        let member = Member::of(&config, datapath.address())?;
        if let Some(member) = &member {
            services.insert(CLUSTER_SERVICE, Access::default(), member.cluster.service());
        }
        let settings = config.settings.clone();
        let reason = datapath.reason().to_owned();
        let workers =
            datapath.start(&config.keys, |waker| WorkerState::new(services.entries(), waker));
        let workers = Arc::new(workers.map_err(error::of_datapath)?);
        let slow = settings.slow_call;
        workers.each(move |_, endpoint| endpoint.report_calls(slow));
        tracing::info!(address = %workers.address, %io, workers = workers.count(), reason, "listening");
        let yx = settings
            .yx
            .as_ref()
            .map(|yx| Listener::start(yx, &settings, workers.clone(), yx_socket));
        let yx = yx.transpose()?;
        let cluster =
            member.map(|member| Driver::start(member, &settings, workers.clone(), is_successor));
        let cluster = cluster.transpose().map_err(error::system)?;
        let following = Mutex::new(follow_keys(&config, &workers)?);
        Ok(Self {
            following,
            cluster,
            yx,
            workers,
            settings,
            members: Mutex::new(members),
            clients: AtomicUsize::new(0),
        })
    }

    /// Gives `log` every call that ends from now on.
    pub fn set_access_log(&self, log: Option<AccessLog>) {
        self.workers.each(move |state, endpoint| {
            endpoint.log_access(log.is_some());
            state.services.access_log = log;
        });
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.workers.address
    }

    /// The back end in use.
    pub fn io(&self) -> Io {
        self.workers.mode().io()
    }

    /// XDP's mode, when that is the back end.
    pub fn xdp_mode(&self) -> Option<String> {
        (self.io() == Io::Xdp).then(|| self.workers.mode().to_string())
    }

    /// Its cluster, if it is in one.
    pub fn cluster(&self) -> Option<Cluster> {
        self.cluster.as_ref().map(|driver| driver.cluster.clone())
    }

    /// Its YX sender, if it has `[yx]`.
    pub fn yx(&self) -> Option<YxSender> {
        self.yx.as_ref().map(|listener| listener.sender.clone())
    }

    /// Whether each of its threads still runs.
    pub fn is_healthy(&self) -> bool {
        self.workers.healthy()
            && self.cluster.iter().all(Driver::is_healthy)
            && self.yx.iter().all(Listener::is_healthy)
    }

    /// A client that calls from its port, on one of its workers. `identities` replace those of `[client]`.
    pub fn client(
        &self,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
        identities: Option<Vec<ServerIdentity>>,
    ) -> Result<Client, Error> {
        let mut settings = self.settings.clone();
        settings.client.server_identities = identities.unwrap_or(settings.client.server_identities);
        settings.check().map_err(error::config)?;
        let mut resolver = self.resolver(addresses)?;
        client::resolve_some(&mut resolver)?;
        let worker = self.clients.fetch_add(1, Ordering::Relaxed) % self.workers.count();
        let label = Some(resolver.to_string().into());
        let client = Client::carried_by(&self.workers, worker, &settings, (&resolver, label));
        Client::follow(std::slice::from_ref(&client), resolver).map(|()| client)
    }

    /// A client with `settings` on every worker, in order. Each makes its sessions only when it is
    /// used, and its names need not resolve yet. Their calls are counted under `label`.
    pub fn client_on_each_worker(
        &self,
        label: &str,
        addresses: &[String],
        settings: &wsmp_config::Config,
    ) -> Result<Vec<Client>, Error> {
        let resolver = self.resolver(addresses)?;
        let client = |worker| {
            Client::carried_by(&self.workers, worker, settings, (&resolver, Some(label.into())))
        };
        let clients: Vec<_> = (0..self.workers.count()).map(client).collect();
        Client::follow(&clients, resolver).map(|()| clients)
    }

    fn resolver(
        &self,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Result<Resolver, Error> {
        let addresses = client::parse(addresses)?;
        values::check_families(&addresses, self.address()).map_err(error::config)?;
        Ok(Resolver::new(addresses, self.address()))
    }

    /// Gives each worker the bridge that `make` returns for its index and its waker.
    pub fn attach<B: Bridge>(
        &self,
        make: impl FnMut(usize, &Waker) -> std::io::Result<B>,
    ) -> Result<Bridges<B>, Error> {
        Bridges::attach(&self.workers, make).map_err(error::system)
    }

    /// Its figures.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let workers = self.workers.each_with_counters(|state, endpoint| {
            let mut usage = endpoint.usage();
            usage.running += state.services.open_callerless();
            let called = endpoint.called().map(|(label, server, tally)| {
                CallStats::new(label.to_owned(), server, tally.clone())
            });
            let calls = (state.services.calls(endpoint), Vec::from_iter(called));
            (usage, state.services.counters(), endpoint.counters().clone(), calls)
        });
        for ((usage, services, protocol, (served, called)), io) in workers {
            let mut own = Stats::default();
            for stats in [&mut own, &mut stats] {
                stats.add_usage(usage);
                stats.add_calls(&served, &called);
                stats.add_counters(services.iter().chain(protocol.iter()).chain(io.iter()));
            }
            stats.workers.push(own);
        }
        stats.add_counters(self.workers.verdicts());
        let cluster = self.cluster().map(|cluster| cluster.counters());
        stats.add_counters(cluster.unwrap_or_default().iter());
        stats.add_counters(self.yx.as_ref().map(Listener::counters).unwrap_or_default().iter());
        stats
    }

    /// The page of sessions at this place. The first is at `(0, 0)`.
    pub fn sessions(&self, (worker, cursor): (usize, usize)) -> SessionPage {
        let mut sessions = Vec::with_capacity(SESSIONS_PER_PAGE);
        let page = self.workers.ask(worker, move |_, endpoint| {
            let next = endpoint.list_sessions(now(), cursor, SESSIONS_PER_PAGE, &mut sessions);
            let next = Some(next.map_or((worker + 1, 0), |cursor| (worker, cursor)));
            SessionPage { sessions, next }
        });
        page.unwrap_or_default()
    }

    /// The sessions that have a congestion window, up to `limit` for each worker.
    pub fn congested_sessions(&self, limit: usize) -> Vec<SessionInfo> {
        let of_workers = self.workers.each(move |_, endpoint| {
            Vec::from_iter(endpoint.congested_sessions(now()).take(limit))
        });
        of_workers.concat()
    }

    /// Ends the sessions with these ids, and returns how many there were.
    pub fn close_sessions(&self, ids: Vec<u64>) -> usize {
        let closed = self.workers.each(move |_, endpoint| {
            ids.into_iter().filter(|&id| endpoint.close_session(SessionId(id))).count()
        });
        closed.into_iter().sum()
    }

    /// Takes the keys of `secrets` that are valid now. Sessions under any other end at once.
    pub fn set_keys(&self, secrets: &Secrets) {
        let keys = secrets.keyring();
        self.workers.each(move |_, endpoint| endpoint.set_keys(keys));
    }

    /// Moves to another back end with the sessions intact, and says why it got the mode that it has.
    pub fn switch_io(&self, io: Io) -> Result<String, Error> {
        self.workers.switch(io).map_err(error::of_datapath)
    }

    /// Has the workers give up every capability. They need none once they run.
    pub fn drop_privileges(&self) {
        self.workers.each(|_, _| privileges::keep_only(&[]));
    }

    /// Takes `services`, and the keys, limits and source prefixes of `config`.
    pub fn reload(&self, mut config: NodeConfig, mut services: Services) -> Result<(), Error> {
        let mut following = self.following.lock().unwrap_or_else(PoisonError::into_inner);
        config.refresh_keys();
        let settings = &config.settings;
        settings.check().map_err(error::config)?;
        let routes = self.yx.as_ref().map(|yx| yx.routes(settings)).transpose()?;
        self.workers.set_admission(settings).map_err(error::of_datapath)?;
        if let Some(cluster) = self.cluster() {
            cluster.set_request_bytes(settings.transport.limits.request_bytes);
            services.insert(CLUSTER_SERVICE, Access::default(), cluster.service());
        }
        // The old file must not have the last word.
        *following = None;
        // Cloning and dropping services may take its time, so it happens here, and outside the pause.
        let entries: Vec<_> = (0..self.workers.count()).map(|_| services.entries()).collect();
        // Service ids may change hands, so no YX message is routed until every worker has the new ones.
        let yx = self.yx.as_ref().zip(routes);
        let paused = yx.map(|(listener, routes)| listener.pause_with(routes, settings.prefixes()));
        let replace = |(index, entries): (_, Vec<_>)| {
            let keys = config.keys.clone();
            let transport = settings.transport.clone();
            let slow = settings.slow_call;
            self.workers.ask(index, move |state, endpoint| {
                endpoint.set_settings(transport);
                endpoint.report_calls(slow);
                endpoint.set_keys(keys);
                let old = state.services.replace(entries);
                // The next packet may ask for a service by its name.
                state.services.introduce(endpoint);
                old
            })
        };
        let old: Vec<_> = entries.into_iter().enumerate().map(replace).collect();
        drop(paused);
        drop(old);
        *following = follow_keys(&config, &self.workers)?;
        Ok(())
    }

    /// Has it call its cluster's members with `client` from now on. The cluster's key stays.
    pub fn set_cluster_client(&self, client: wsmp_config::Client) {
        if let Some(cluster) = self.cluster() {
            cluster.set_client(client);
        }
    }

    /// The `drain_timeout` of its settings.
    pub fn drain_timeout(&self) -> Duration {
        self.settings.drain_timeout
    }

    /// Sends its clients elsewhere, and returns what tells when it has finished their work.
    pub fn begin_drain(&self) -> Drain<'_> {
        self.yx.iter().for_each(Listener::refuse);
        self.cluster().iter().for_each(Cluster::leave);
        Drain::begin(&self.workers, self.cluster())
    }

    /// Sends its clients elsewhere, and waits until all that it accepted has been answered or passed
    /// on, and every answer acknowledged. Returns `false` if `timeout` came first.
    pub fn drain(&self, timeout: Duration) -> bool {
        let deadline = Instant::now() + timeout;
        self.begin_drain().wait(deadline)
    }
}

/// Upgrades. The old process calls `begin_handover` and `stop_reading`, and then `retire` or `reclaim`.
/// The new one calls `succeed`, and `take_over` once the old has stopped reading.
impl Node {
    /// Returns what a successor needs, and goes on serving through its sockets. `abandoned` runs once
    /// no successor is left to pass it its datagrams.
    pub fn begin_handover(
        &self,
        abandoned: impl FnOnce() + Send + 'static,
    ) -> Result<Handover, Error> {
        let yx = self.yx.as_ref().map(Listener::socket).transpose().map_err(error::system)?;
        let members = self.cluster().map(|cluster| cluster.member_list()).unwrap_or_default();
        let datapath = self.workers.begin_handover(abandoned).map_err(error::of_datapath)?;
        Ok(Handover { datapath, yx, members })
    }

    /// Leaves the port to its successor.
    pub fn stop_reading(&self) {
        self.workers.set_reading(false);
    }

    /// Serves as before, since its successor has failed.
    pub fn reclaim(&self, links: Vec<XdpLink>) -> Result<(), Error> {
        self.workers.reclaim(links).map_err(error::of_datapath)
    }

    /// Sends its clients to its successor, and returns what tells when it has finished their work.
    pub fn retire(&self) -> Drain<'_> {
        self.yx.iter().for_each(Listener::stop_reading);
        self.cluster().iter().for_each(Cluster::mute);
        self.workers.retire();
        Drain::begin(&self.workers, self.cluster())
    }

    /// Starts on the port of the process that has made `handover`, and reads nothing from it yet.
    pub fn succeed(
        config: NodeConfig,
        services: Services,
        handover: Handover,
    ) -> Result<Self, Error> {
        Self::start_with(config, services, Port::Inherited(handover))
    }

    /// Begins to serve in its predecessor's place.
    pub fn take_over(&self) -> Result<(), Error> {
        self.workers.take_over().map_err(error::of_datapath)?;
        let members =
            std::mem::take(&mut *self.members.lock().unwrap_or_else(PoisonError::into_inner));
        self.cluster()
            .into_iter()
            .zip([members])
            .for_each(|(cluster, members)| cluster.resume(members));
        Ok(())
    }

    /// The earlier processes that are still finishing their work.
    pub fn predecessors(&self) -> Vec<Predecessor> {
        self.workers.predecessors()
    }
}
