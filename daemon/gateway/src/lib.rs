//! Bridges between a node and applications in any language: LibraNet sockets, HTTP, gRPC and tunnels.
//!
//! The workers read and write the applications' sockets themselves, without ever waiting for one. A
//! thread of the gateway's own connects, accepts and keeps the timers. Each service has its own
//! bounded queue, so no application can hold up another.

mod concurrency;
mod counters;
mod destination;
mod dial;
mod executor;
mod figures;
mod http;
pub mod libranet;
mod listener;
mod outbounds;
mod priority;
mod probe;
mod queue;
mod sockets;
mod tunnel;
mod wakers;
mod workers;

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use wsmp_config::{Config, ServerAddress, Service, SocketAddress, Upstream};
use wsmp_control::Listeners;
use wsmp_node::{Access, Counter, Error, Node, Services, error};

use crate::counters::{GatewayCounter, SharedCounters};
use crate::dial::Connector;
use crate::figures::Tunnels;
use crate::outbounds::Outbounds;
use crate::tunnel::TunnelService;
use crate::workers::Workers;

/// How long a stopping node stays in its cluster, to take the broadcasts that were written to it.
const LAST_BROADCASTS: Duration = Duration::from_millis(500);

/// Says what is wrong with any service's URL or address.
pub fn check(services: &[Service]) -> Result<(), Error> {
    services.iter().try_for_each(|service| match service.upstream() {
        Upstream::Http(_) | Upstream::Grpc(_) => http::Url::of(service).map(drop),
        Upstream::LibraNet(SocketAddress::Tcp(address))
        | Upstream::Tunnel(SocketAddress::Tcp(address)) => {
            ServerAddress::parse(&address).map(drop).map_err(error::config)
        }
        Upstream::LibraNet(_) | Upstream::Tunnel(_) => Ok(()),
    })
}

/// A running bridge to a service's application.
#[derive(Clone)]
struct Bridge {
    /// What it was started with.
    settings: Service,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    LibraNet(queue::QueueService),
    Http(queue::QueueService, Arc<http::Upstream>, Connector),
    Tunnel(TunnelService, Connector),
}

/// The bridges' thread. Dropping this ends them, and fails whatever they still hold.
pub struct Gateway {
    runtime: Handle,
    counters: SharedCounters,
    tunnels: Tunnels,
    workers: Workers,
    bridges: Mutex<Vec<Bridge>>,
    outbounds: Mutex<Outbounds>,
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Gateway {
    /// Starts the thread, which first runs `prepare`.
    pub fn start(prepare: fn()) -> io::Result<Self> {
        // Each exchange with an HTTP/1.1 peer takes a connection.
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        let thread =
            std::thread::Builder::new().name("wsmp-gateway".to_owned()).spawn(move || {
                prepare();
                let _ = runtime.block_on(stopped);
                // A name lookup that hangs must not hold up the exit.
                runtime.shutdown_background();
            })?;
        let counters = SharedCounters::default();
        Ok(Self {
            runtime: handle,
            tunnels: Tunnels::new(counters.clone()),
            counters,
            workers: Workers::default(),
            bridges: Mutex::default(),
            outbounds: Mutex::default(),
            thread: Some((stop, thread)),
        })
    }

    /// Gives `apply` the bridges to `services`, to start or reload a node with. A bridge that already
    /// leads to a service's application is kept. If that succeeds, the others end once they have
    /// nothing left to answer.
    pub fn set_services<T>(
        &self,
        services: &[Service],
        apply: impl FnOnce(Services) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut set = Services::default();
        check(services)?;
        let mut bridges = self.bridges.lock().unwrap_or_else(PoisonError::into_inner);
        // The workers see to these.
        let route = |service: &Service| {
            let mut route = service.clone();
            route.protocol_id = route
                .protocol_id
                .or(Some(route.id).filter(|_| matches!(route.upstream(), Upstream::LibraNet(_))));
            route.id = 0;
            route.allow = None;
            route.compress = false;
            route.parity = false;
            route
        };
        let mut new = Vec::new();
        for service in services {
            let kept =
                bridges.iter().find(|bridge| route(&bridge.settings) == route(service)).cloned();
            let bridge = kept.map_or_else(|| self.start_bridge(service), Ok)?;
            let access = service
                .allow
                .iter()
                .fold(Access::default().name(&service.name), Access::allow)
                .compress(service.compress)
                .parity(service.parity)
                .streams(!matches!(bridge.kind, Kind::LibraNet(_)));
            match bridge.kind.clone() {
                Kind::LibraNet(queue) | Kind::Http(queue, ..) => {
                    set.add(service.id, access, queue)?
                }
                Kind::Tunnel(tunnel, _) => set.add(service.id, access, tunnel)?,
            }
            new.push(bridge);
        }
        apply(set).inspect(|_| *bridges = new)
    }

    fn start_bridge(&self, service: &Service) -> Result<Bridge, Error> {
        let new_queues = || queue::new(service, &self.counters, &self.workers.spawners);
        let kind = match service.upstream() {
            Upstream::LibraNet(address) => {
                let connector = Connector::new(&address).map_err(error::system)?;
                let (producer, queues) = new_queues();
                for queue in queues {
                    let way = (address.clone(), connector.clone());
                    let run =
                        libranet::connect::run(service.clone(), way, queue, self.workers.clone());
                    self.runtime.spawn(run);
                }
                Kind::LibraNet(producer)
            }
            Upstream::Http(_) | Upstream::Grpc(_) => {
                let url = http::Url::of(service)?;
                let dialer = dial::Dialer::new(url.server.clone()).map_err(error::system)?;
                let upstream = http::Upstream::new(service, url, dialer.clone(), &self.counters);
                let (producer, mut queues) = new_queues();
                let queue = queues.pop().expect("validation allows HTTP one queue");
                let (theirs, workers) = (upstream.clone(), self.workers.clone());
                self.runtime.spawn(async move {
                    let spawners = workers.spawners.wait().await;
                    let admit = http::run(theirs, queue, spawners.clone());
                    spawners[workers.next(spawners.len())].spawn(Box::pin(admit));
                });
                Kind::Http(producer, upstream, Connector::Tcp(dialer))
            }
            Upstream::Tunnel(address) => {
                let connector = Connector::new(&address).map_err(error::system)?;
                let figures = self.tunnels.figures("service", service.name.clone());
                let spawners = self.workers.spawners.clone();
                let tunnel =
                    TunnelService::new(service.clone(), connector.clone(), figures, spawners);
                Kind::Tunnel(tunnel, connector)
            }
        };
        Ok(Bridge { settings: service.clone(), kind })
    }

    /// Has the workers of `node`, which was started with these bridges, serve their sockets.
    pub fn attach(&self, node: &Node) -> Result<(), Error> {
        self.workers.attach(node, &self.runtime)
    }

    /// Listens on the outbound sockets of `config`, for applications that send through `node`, and
    /// closes any others. Nothing changes unless that can be done and `apply` succeeds too. A socket
    /// that stays keeps its connections, and their open calls end where they are.
    pub fn set_outbounds(
        &self,
        config: &Config,
        (node, listeners): (&Node, &Listeners),
        apply: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut outbounds = self.outbounds.lock().unwrap_or_else(PoisonError::into_inner);
        let prepared =
            outbounds.prepare(config, node, &self.runtime, (&self.tunnels, listeners))?;
        apply().map(|()| outbounds.apply(prepared, &self.runtime, &self.counters, &self.workers))
    }

    /// Leaves new connections to the process that has taken the outbound sockets over. HTTP clients
    /// are asked to connect anew, and all other connections go on.
    pub fn hand_over(&self) {
        self.outbounds.lock().unwrap_or_else(PoisonError::into_inner).hand_over();
    }

    /// Whether, after [`Gateway::hand_over`], an application is still connected to an outbound.
    pub fn has_connections(&self) -> bool {
        !self.outbounds.lock().unwrap_or_else(PoisonError::into_inner).are_idle()
    }

    /// Drains `node`. The outbound sockets serve for as long as that lasts and applications keep calling.
    /// Then it carries out what has been written to them. Returns whether that was all done within `timeout`.
    pub fn drain(&self, node: &Node, timeout: Duration) -> bool {
        let start = std::time::Instant::now();
        let left = || timeout.saturating_sub(start.elapsed());
        // A node that has left its cluster cannot broadcast, so those go first. The other sockets go
        // last, since a service may need them to answer.
        let close = |broadcasting, timeout| {
            let sockets =
                self.outbounds.lock().unwrap_or_else(PoisonError::into_inner).close(broadcasting);
            let closed = join_all(sockets.iter().map(|socket| socket.closed()));
            self.runtime.block_on(async { tokio::time::timeout(timeout, closed).await }).is_ok()
        };
        close(true, LAST_BROADCASTS.min(timeout / 2));
        let served = node.begin_drain().with_outbounds().wait(start + (timeout - timeout / 10));
        served & close(false, left()) & close(true, left())
    }

    /// Whether the application of the service with this name answers, or without a name, that of
    /// any service. It is `None` if there is no such service, and may take half a second.
    pub fn is_ready(&self, service: Option<&str>) -> Option<bool> {
        let bridges = self.bridges.lock().unwrap_or_else(PoisonError::into_inner);
        let is_asked = |bridge: &&Bridge| service.is_none_or(|name| bridge.settings.name == name);
        let probe = |Bridge { settings, kind }| match kind {
            Kind::LibraNet(producer) => std::future::ready(producer.is_answering()).boxed(),
            Kind::Http(_, upstream, connector) => {
                probe::answers(settings, connector, move || upstream.responses.received()).boxed()
            }
            Kind::Tunnel(tunnel, connector) => {
                probe::answers(settings, connector, move || tunnel.bytes_read()).boxed()
            }
        };
        let probes: FuturesUnordered<_> =
            bridges.iter().filter(is_asked).cloned().map(probe).collect();
        drop(bridges);
        if probes.is_empty() {
            return None;
        }
        let (report, outcome) = std::sync::mpsc::channel();
        self.runtime.spawn(async move { report.send(probes.any(std::future::ready).await) });
        Some(outcome.recv_timeout(2 * probe::TIMEOUT).unwrap_or(false))
    }

    /// Adds to a service's `calls` the responses of its HTTP or gRPC server, if it has one.
    pub fn add_responses(&self, calls: &mut wsmp_control::Calls) {
        let bridges = self.bridges.lock().unwrap_or_else(PoisonError::into_inner);
        let bridge = bridges.iter().find(|bridge| bridge.settings.name == calls.name);
        if let Some(Bridge { settings, kind: Kind::Http(_, upstream, _) }) = bridge {
            calls.http_responses = upstream.responses.http();
            if let Upstream::Grpc(_) = settings.upstream() {
                calls.grpc_responses = upstream.responses.grpc();
            }
        }
    }

    /// The connections of each service and outbound that is a tunnel.
    pub fn tunnels(&self) -> Vec<wsmp_control::Tunnel> {
        self.tunnels.report()
    }

    /// Everything counted so far.
    pub fn counters(&self) -> Vec<Counter> {
        self.counters.read()
    }

    /// Whether the thread still runs.
    pub fn is_healthy(&self) -> bool {
        self.thread.as_ref().is_some_and(|(_, thread)| !thread.is_finished())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        // The workers' tasks go first, since their timers are the thread's.
        self.workers.detach();
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
