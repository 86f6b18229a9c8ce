//! Opening a node's port and back end, and starting its workers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use wsmp_config::{Config, Io};
use wsmp_protocol::{Endpoint, Keyring};

use crate::handoff::Handoff;
use crate::ring::RingBackend;
use crate::router::Router;
use crate::socket::{self, SocketBackend};
use crate::thread::Thread;
use crate::{Application, Error, Waker, Worker, Workers, cpus, xdp};

/// What a node is for.
#[derive(Clone, Copy, Debug)]
pub enum Role<'a> {
    /// It accepts sessions on the configured address, and may also call.
    Server,
    /// It only calls these servers, from a port of the kernel's choosing.
    Client(&'a [SocketAddr]),
}

/// The back end in use. XDP's modes are in order, from the fastest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    /// UDP sockets.
    Socket,
    /// AF_XDP, with the driver writing into our memory.
    ZeroCopy,
    /// AF_XDP, with the program in the driver and one copy.
    Copy,
    /// AF_XDP, with the program in the kernel's generic receive path.
    Generic,
}

impl Mode {
    /// The `io` setting that it belongs to.
    pub fn io(self) -> Io {
        if self == Self::Socket { Io::Socket } else { Io::Xdp }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Socket => "socket",
            Self::ZeroCopy => "zero-copy",
            Self::Copy => "native copy",
            Self::Generic => "generic",
        })
    }
}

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

pub(crate) fn check_interface(config: &Config) -> Result<(), Error> {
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
        let (address, listening) = (first.local_addr()?, matches!(role, Role::Server));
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
            let (backend, router) =
                (RingBackend::new(socket, side.clone()), Router::new(handoffs.clone(), index));
            let mut worker = Worker::new(endpoint, backend, application, router);
            worker.prefixes = self.config.prefixes();
            workers.threads.push(Thread::spawn(worker, index, cpu, self.config.spin)?);
        }
        workers.use_xdp(self.xdp)?;
        Ok(workers)
    }
}
