//! Opening a node's port and back end, and starting its workers.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use wsmp_config::Config;
use wsmp_protocol::{Endpoint, Keyring};

use crate::handoff::Handoff;
use crate::ring::RingBackend;
use crate::router::Router;
use crate::socket::{self, SocketBackend};
use crate::thread::Thread;
use crate::{Application, Error, Interface, Role, Waker, Worker, Workers, cpus, xdp};

/// A node that has its port and its back end, and no threads yet.
pub struct Datapath {
    config: Config,
    listening: bool,
    address: SocketAddr,
    /// For each worker, its socket and the CPU to pin it to.
    places: Vec<(SocketBackend, Option<usize>)>,
    xdp: Option<xdp::Opened>,
    reason: String,
}

/// The interface that a server with `config` would use for XDP, if it names one. This changes nothing.
pub fn inspect(config: &Config) -> Result<Option<Interface>, Error> {
    check_interface(config)?;
    xdp::inspect(config)
}

fn check_interface(config: &Config) -> Result<(), Error> {
    match &config.interface {
        Some(name) if nix::net::if_::if_nametoindex(name.as_str()).is_err() => {
            Err(Error::NoInterface(name.clone()))
        }
        _ => Ok(()),
    }
}

impl Datapath {
    /// Binds the port and sets up the back end that `config` asks for.
    pub fn open(config: &Config, role: Role<'_>) -> Result<Self, Error> {
        cpus::check(&config.cpus)?;
        check_interface(config)?;
        let first = socket::bind(match role {
            Role::Server => config.listen,
            Role::Client(servers) => {
                wsmp_config::values::wildcard(servers.iter().any(SocketAddr::is_ipv6))
            }
        })?;
        let address = first.local_addr()?;
        let listening = matches!(role, Role::Server);
        let (xdp, reason) = xdp::choose(config, role, address, None)?;
        let mut config = config.clone();
        config.cpus = xdp.as_ref().map_or(config.cpus, |xdp| xdp.cpus().to_vec());
        let cpus = &config.cpus;
        let sockets = socket::share(first, cpus.len().max(1))?.into_iter().enumerate();
        let places = sockets
            .map(|(index, socket)| Ok((SocketBackend::new(socket)?, cpus.get(index).copied())));
        Ok(Self {
            places: places.collect::<io::Result<_>>()?,
            config,
            listening,
            address,
            xdp,
            reason,
        })
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How many workers there will be.
    pub fn workers(&self) -> usize {
        self.places.len()
    }

    /// Why the back end was chosen.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Starts the workers. `make` gives each its application, from its endpoint and its waker.
    pub fn start<A: Application + Send + 'static>(
        self,
        keys: &Keyring,
        mut make: impl FnMut(&mut Endpoint, &Waker) -> A,
    ) -> Result<Workers<A>, Error> {
        let handoffs = self
            .places
            .iter()
            .map(|_| Waker::new().map(Handoff::new))
            .collect::<io::Result<Arc<[_]>>>()?;
        let side = self.config.yx.as_ref().filter(|_| self.listening).map(|yx| yx.listen.port());
        let side = side.map(|port| io::Result::Ok((port, Arc::new(Handoff::new(Waker::new()?)))));
        let side = side.transpose()?;
        let mut workers = Workers::new(self.address, &self.config, side.clone().map(|side| side.1));
        for (index, (socket, cpu)) in self.places.into_iter().enumerate() {
            let seed = wsmp_config::keys::random_secret()?;
            let mut endpoint =
                Endpoint::new(self.config.transport.clone(), keys.clone(), index as u8, seed);
            if self.listening {
                endpoint.listen();
            }
            let application = make(&mut endpoint, &handoffs[index].waker);
            let backend = RingBackend::new(socket, side.clone());
            let router = Router::new(handoffs.clone(), index);
            let mut worker = Worker::new(endpoint, backend, application, router);
            worker.set_prefixes(self.config.prefixes());
            workers.threads.push(Thread::spawn(worker, index, cpu, self.config.spin)?);
        }
        workers.use_xdp(self.xdp)?;
        Ok(workers)
    }
}
