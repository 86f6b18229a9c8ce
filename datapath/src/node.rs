//! Opening a node's port and back end, and starting its workers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::{fmt, io};

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use wsmp_config::values::MAX_WORKERS;
use wsmp_config::{Config, Io};
use wsmp_protocol::{Endpoint, Keyring};

use crate::handoff::Handoff;
use crate::ring::RingBackend;
use crate::socket::{self, SocketBackend};
use crate::thread::{self, Thread};
use crate::{Application, Error, Waker, Worker, Workers, xdp};

/// What a node is for.
#[derive(Clone, Copy, Debug)]
pub enum Role<'a> {
    /// It accepts sessions on the configured address, and may also call.
    Server,
    /// It only calls these servers, from a port of the kernel's choosing.
    Client(&'a [SocketAddr]),
}

/// The back end in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
            Err(Error::Setting(format!("there is no interface {name:?}; `ip link` lists them")))
        }
        _ => Ok(()),
    }
}

/// Checks `cpus`, and returns the CPUs that this process runs on.
fn check_cpus(config: &Config) -> Result<Vec<usize>, Error> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).map_err(io::Error::from)?;
    let allowed: Vec<_> =
        (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    if config.cpus.len() > MAX_WORKERS {
        return Err(Error::Setting(format!(
            "`cpus` lists more than {MAX_WORKERS}, the limit on workers"
        )));
    }
    match config.cpus.iter().find(|&&cpu| !thread::can_run_on(cpu)) {
        Some(cpu) => Err(Error::Setting(format!(
            "`cpus` lists CPU {cpu}, which this process cannot use; it runs on {allowed:?}"
        ))),
        None => Ok(allowed),
    }
}

impl Datapath {
    /// Binds the port and sets up the back end that `config` asks for.
    pub fn open(config: &Config, role: Role<'_>) -> Result<Self, Error> {
        let allowed = check_cpus(config)?;
        check_interface(config)?;
        let first = socket::bind(match role {
            Role::Server => config.listen,
            Role::Client(servers) if servers.iter().any(SocketAddr::is_ipv6) => {
                (IpAddr::from(Ipv6Addr::UNSPECIFIED), 0).into()
            }
            Role::Client(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        })?;
        let (address, listening) = (first.local_addr()?, matches!(role, Role::Server));
        let (xdp, reason) = xdp::choose(config, role, address)?;
        let cpus = match &xdp {
            Some(xdp) if listening && config.cpus.is_empty() => {
                &allowed[..xdp.queues().min(MAX_WORKERS).min(allowed.len())]
            }
            _ => &config.cpus,
        };
        let sockets = socket::share(first, cpus.len().max(1))?.into_iter().enumerate();
        let places = sockets
            .map(|(index, socket)| Ok((SocketBackend::new(socket)?, cpus.get(index).copied())));
        Ok(Self {
            config: config.clone(),
            listening,
            address,
            places: places.collect::<io::Result<_>>()?,
            xdp,
            reason,
        })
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
        let mut workers = Workers::new(self.address, self.config.prefixes());
        for (index, (socket, cpu)) in self.places.into_iter().enumerate() {
            let seed = wsmp_config::keys::random_secret()?;
            let mut endpoint =
                Endpoint::new(self.config.transport.clone(), keys.clone(), index as u8, seed);
            if self.listening {
                endpoint.listen();
            }
            let application = make(&mut endpoint, &handoffs[index].waker);
            let mut worker = Worker::new(
                endpoint,
                RingBackend::new(socket),
                application,
                index,
                handoffs.clone(),
            );
            worker.prefixes = self.config.prefixes();
            workers.threads.push(Thread::spawn(worker, index, cpu, self.config.spin)?);
        }
        workers.use_xdp(self.xdp)?;
        Ok(workers)
    }
}
