//! The `[[outbound]]` sockets that are open, and changing them while the node runs.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use wsmp_config::{Config, Outbound};
use wsmp_control::Listeners;
use wsmp_node::{Error, Node, error};

use crate::destination::{Routes, Target};
use crate::figures::Tunnels;
use crate::listener::Listener;
use crate::workers::Workers;
use crate::{SharedCounters, http, libranet, tunnel};

pub(crate) type RouteSender = watch::Sender<Option<Arc<[Target]>>>;

#[derive(Default)]
pub(crate) struct Outbounds {
    open: Vec<Open>,
    /// The outbounds that were removed, and may still be carrying out what was written to them.
    closing: Vec<Open>,
    is_handed_over: watch::Sender<bool>,
}

/// One socket.
struct Open {
    /// There is at least one.
    targets: Arc<[Target]>,
    routes: RouteSender,
}

impl Open {
    /// Its address and its protocol are those of all its outbounds.
    fn settings(&self) -> &Outbound {
        &self.targets[0].settings
    }
}

/// One socket of a new configuration. Making this changes nothing, and applying it cannot fail.
pub(crate) struct Prepared {
    open: Open,
    /// It has the outbounds that it had.
    is_unchanged: bool,
    /// Unless it is open already.
    listener: Option<Listener>,
}

/// The outbounds of `config`, in a list for each socket.
fn by_socket(config: &Config) -> Vec<Vec<&Outbound>> {
    let mut sockets: Vec<Vec<&Outbound>> = Vec::new();
    for outbound in &config.outbounds {
        match sockets.iter_mut().find(|socket| socket[0].shares_socket_with(outbound)) {
            Some(socket) => socket.push(outbound),
            None => sockets.push(vec![outbound]),
        }
    }
    sockets
}

impl Outbounds {
    pub fn prepare(
        &self,
        config: &Config,
        node: &Node,
        runtime: &Handle,
        (tunnels, listeners): (&Tunnels, &Listeners),
    ) -> Result<Vec<Prepared>, Error> {
        let _inside = runtime.enter();
        let mut unclaimed: Vec<_> = self.open.iter().collect();
        let prepare = |outbounds: Vec<&Outbound>| {
            let address = outbounds[0].address();
            let old = unclaimed.extract_if(.., |old| old.settings().address() == address).next();
            let protocol = |outbound: &Outbound| (outbound.is_http(), outbound.tunnel.is_some());
            if old.is_some_and(|old| protocol(old.settings()) != protocol(outbounds[0])) {
                return Err(error::config(format_args!(
                    "the outbound at {address} is open with another protocol; reload once without it, or restart"
                )));
            }
            // An outbound that has not changed keeps its sessions.
            let target = |&outbound: &&Outbound| {
                let mut earlier = old.iter().flat_map(|old| &*old.targets);
                let same =
                    earlier.find(|old| old.settings == *outbound && old.client == config.client);
                let new = || Target::new(outbound, config, node, runtime);
                let figures =
                    outbound.tunnel.as_ref().map(|_| tunnels.figures("outbound", outbound.label()));
                same.cloned().map_or_else(new, Ok).map(|target| Target { figures, ..target })
            };
            let targets: Arc<[_]> = outbounds.iter().map(target).collect::<Result<_, _>>()?;
            let first_route = |target: &Target| Arc::as_ptr(target.route(0));
            let is_unchanged = old.is_some_and(|old| {
                old.targets.iter().map(first_route).eq(targets.iter().map(first_route))
            });
            let listener = old.is_none().then(|| Listener::bind(listeners, &address));
            let routes = old.map(|old| old.routes.clone()).unwrap_or_default();
            let listener = listener.transpose().map_err(error::system)?;
            Ok(Prepared { open: Open { targets, routes }, is_unchanged, listener })
        };
        by_socket(config).into_iter().map(prepare).collect()
    }

    pub fn apply(
        &mut self,
        prepared: Vec<Prepared>,
        runtime: &Handle,
        counters: &SharedCounters,
        workers: &Workers,
    ) {
        let stays =
            |old: &Open| prepared.iter().any(|new| new.open.routes.same_channel(&old.routes));
        self.closing.retain(|old| !old.routes.is_closed());
        for old in self.open.drain(..).filter(|old| !stays(old)) {
            old.routes.send_replace(None);
            self.closing.push(old);
        }
        for Prepared { open, is_unchanged, listener } in prepared {
            let current = open.targets.clone();
            match listener {
                Some(listener) => {
                    let is_handed_over = self.is_handed_over.subscribe();
                    let routes =
                        Routes { current, changes: open.routes.subscribe(), is_handed_over };
                    runtime.spawn(accept(listener, routes, workers.clone(), counters.clone()));
                }
                None if is_unchanged => {}
                None => drop(open.routes.send_replace(Some(current))),
            }
            self.open.push(open);
        }
    }

    /// Stops accepting. The connections that are open go on.
    pub fn hand_over(&self) {
        self.is_handed_over.send_replace(true);
    }

    /// Whether it neither accepts nor has a connection.
    pub fn are_idle(&self) -> bool {
        self.open.iter().chain(&self.closing).all(|open| open.routes.is_closed())
    }

    /// Closes the sockets that broadcast, or the others, and returns what shows when they are done.
    pub fn close(&self, broadcasting: bool) -> Vec<RouteSender> {
        let is_meant = |open: &&Open| {
            (open.settings().to == wsmp_config::Destination::Cluster) == broadcasting
        };
        let meant = self.open.iter().chain(&self.closing).filter(is_meant);
        meant
            .map(|open| open.routes.clone())
            .inspect(|routes| drop(routes.send_replace(None)))
            .collect()
    }
}

/// Accepts on the gateway's thread, and deals the connections out to the workers.
async fn accept(listener: Listener, routes: Routes, workers: Workers, counters: SharedCounters) {
    let spawners = workers.spawners.wait().await;
    let settings = routes.current[0].settings.clone();
    let next = || workers.next(spawners.len());
    if settings.tunnel.is_some() {
        // A tunnel refuses the connections that are beyond its limit, and lets none wait.
        let serve = |accepted| {
            let worker = next();
            tunnel::admit(accepted, worker, &spawners[worker]);
        };
        listener.run(routes, Semaphore::MAX_PERMITS, serve).await;
    } else if settings.is_http() {
        let serve = |accepted| {
            let worker = next();
            spawners[worker].spawn(Box::pin(http::serve(accepted, worker, counters.clone())));
        };
        listener.run(routes, http::MAX_CONNECTIONS, serve).await;
    } else {
        let serve = |accepted| {
            tokio::spawn(libranet::accept::supervise(accepted, workers.clone(), counters.clone()));
        };
        listener.run(routes, libranet::accept::MAX_CONNECTIONS, serve).await;
    }
}
