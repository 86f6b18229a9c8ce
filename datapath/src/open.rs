//! Opening a node's port and back end, and starting its workers.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use wsmp_config::keys::random_secret;
use wsmp_config::{Config, Io};
use wsmp_protocol::{Endpoint, Entropy, Keyring};

use crate::driver::Thread;
use crate::forwarding::{self, Forwarder};
use crate::handoff::Handoff;
use crate::interface::Survey;
use crate::ring::RingBackend;
use crate::router::Router;
use crate::socket::{self, SocketBackend};
use crate::{
    Application, Error, Inheritance, Interface, Mode, NodeTransport, Predecessor, Role, SharedPort,
    Transport, Waker, Worker, Workers, cpus, xdp,
};

/// A node that has its port and its back end, and no threads yet.
pub struct Datapath {
    config: Config,
    listening: bool,
    address: SocketAddr,
    /// One for each worker.
    sockets: Vec<SocketBackend>,
    xdp: Option<xdp::Opened>,
    reason: String,
    generation: u8,
    /// If there are any, the last of them still reads the port.
    predecessors: Vec<Predecessor>,
    /// On a shared port: the way to the other processes, and the inlet for what they forward.
    siblings: Option<(Forwarder, OwnedFd)>,
}

/// The interface that a server with `config` would use for XDP, if it names one. This changes nothing.
pub fn inspect(config: &Config) -> Result<Option<Interface>, Error> {
    check_interface(config)?;
    xdp::inspect(config)
}

/// Attaches XDP as a client of `server` would, counts its answers on each queue, and detaches.
pub fn survey(config: &Config, keys: &Keyring, server: SocketAddr) -> Result<Survey, Error> {
    check_interface(config)?;
    xdp::survey(config, keys, server)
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
        Self::on(Inheritance::of(socket::bind(config.listen)?), config, role)
    }

    /// Takes `slot` on a shared port, with one worker on sockets.
    pub fn among(port: &SharedPort, slot: u8, config: &Config) -> Result<Self, Error> {
        let (socket, forwarder, inlet) = port.slot(slot)?;
        let mut config = config.clone();
        config.io = Io::Socket;
        config.cpus.clear();
        let alone = Self::on(Inheritance::of(socket), &config, Role::Server)?;
        Ok(Self { generation: slot, siblings: Some((forwarder, inlet)), ..alone })
    }

    /// Sets the back end up on the sockets of `inheritance`. With a predecessor, the workers read
    /// nothing until [`Workers::take_over`].
    pub fn on(inheritance: Inheritance, config: &Config, role: Role<'_>) -> Result<Self, Error> {
        let Inheritance { sockets, cpus, links, predecessors } = inheritance;
        let mut config = config.clone();
        config.cpus = if config.cpus.is_empty() { cpus } else { config.cpus };
        cpus::check(&config.cpus)?;
        check_interface(&config)?;
        // A socket that no worker reads would still be given its share of the hellos.
        if config.cpus.len().max(1) < sockets.len() {
            let problem = format!(
                "`cpus` lists fewer than the node's {} workers, which takes a restart",
                sockets.len()
            );
            return Err(Error::Setting(problem));
        }
        let address = sockets[0].local_addr()?;
        let listening = matches!(role, Role::Server);
        let (xdp, reason) = xdp::choose(&config, role, address, (None, links))?;
        config.cpus = xdp.as_ref().map_or(config.cpus, |xdp| xdp.cpus().to_vec());
        let sockets = socket::share(sockets, config.cpus.len().max(1), socket::WORKER_BYTE)?;
        // Counting on from a random one keeps a restarted node's ids apart from its earlier ones.
        let last = predecessors.last().map_or(random_secret()?.expose()[0], |last| last.generation);
        let is_free =
            |generation: &u8| predecessors.iter().all(|other| other.generation != *generation);
        let generation = (1..=u8::MAX).map(|step| last.wrapping_add(step)).find(is_free);
        Ok(Self {
            sockets: sockets.into_iter().map(SocketBackend::new).collect::<io::Result<_>>()?,
            config,
            listening,
            address,
            xdp,
            reason,
            generation: generation
                .ok_or(io::Error::other("too many earlier processes still run"))?,
            predecessors,
            siblings: None,
        })
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Why the back end was chosen.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Whether the back end is XDP.
    pub fn has_xdp(&self) -> bool {
        self.xdp.is_some()
    }

    /// A second descriptor for each worker's UDP socket.
    pub fn sockets(&self) -> io::Result<Vec<OwnedFd>> {
        self.sockets.iter().map(|socket| socket.descriptor().try_clone_to_owned()).collect()
    }

    /// Starts the workers. `make` gives each its application, from its waker.
    pub fn start<A: Application + Send + 'static>(
        mut self,
        keys: &Keyring,
        mut make: impl FnMut(&Waker) -> A,
    ) -> Result<Workers<A>, Error> {
        let side = self.config.yx.as_ref().filter(|_| self.listening).map(|yx| yx.listen.port());
        let side = side.map(|port| io::Result::Ok((port, Arc::new(Handoff::new(Waker::new()?)))));
        let side = side.transpose()?;
        let mut workers = Workers::new(self.address, &self.config, side.clone().map(|side| side.1));
        workers.generation = self.generation;
        let sockets = self.sockets()?;
        let mut transports = self.transports(keys, side.as_ref())?;
        if let Some((forwarder, inlet)) = self.siblings.take() {
            transports[0].forwarder = forwarder;
            forwarding::start_relay(inlet, transports[0].handoffs(), || {})?;
        }
        for (index, (transport, socket)) in transports.into_iter().zip(sockets).enumerate() {
            let application = make(transport.waker());
            let worker = Worker::new(transport, application);
            let cpu = self.config.cpus.get(index).copied();
            let (name, own_spin) = match cpu {
                // It may share a core with its callers, who need that core to make the next call.
                None if !self.listening => ("wsmp-client".to_owned(), Duration::ZERO),
                _ => (format!("wsmp-worker-{index}"), self.config.spin),
            };
            let spins = (own_spin, self.config.spin);
            workers.threads.push(Thread::spawn(name, (worker, socket), cpu, spins)?);
        }
        if self.predecessors.is_empty() {
            workers.use_xdp(self.xdp)?;
        } else {
            workers.stand_by(self.xdp, self.predecessors);
        }
        Ok(workers)
    }

    /// What the workers would drive, for the caller to drive instead.
    pub fn into_transports(
        mut self,
        keys: &Keyring,
    ) -> Result<(Vec<NodeTransport>, Attachment), Error> {
        let mut transports = self.transports(keys, None)?;
        let Some(opened) = self.xdp else { return Ok((transports, Attachment(None))) };
        let wakers = transports.iter().map(|transport| transport.waker().clone()).collect();
        let (running, queues) = opened.start(wakers)?;
        running.set_admission(&self.config)?;
        for (transport, queues) in transports.iter_mut().zip(queues) {
            transport.backend().set_queues(Some(queues));
        }
        Ok((transports, Attachment(Some(running))))
    }

    fn transports(
        &mut self,
        keys: &Keyring,
        side: Option<&(u16, Arc<Handoff>)>,
    ) -> io::Result<Vec<NodeTransport>> {
        let handoffs = self.sockets.iter().map(|_| Waker::new().map(Handoff::new));
        let handoffs = handoffs.collect::<io::Result<Arc<[_]>>>()?;
        let transport = |(index, socket)| {
            let entropy = Entropy::new(random_secret()?, || random_secret().ok());
            let mut endpoint =
                Endpoint::new(self.config.transport.clone(), keys.clone(), index as u8, entropy);
            if self.listening {
                endpoint.listen();
                endpoint.set_generation(self.generation);
            }
            let backend = RingBackend::new(socket, side.cloned());
            let router = Router::new(handoffs.clone(), index);
            let mut transport = Transport::new(endpoint, backend, router, self.config.prefixes());
            transport.is_reading = self.predecessors.is_empty();
            Ok(transport)
        };
        self.sockets.drain(..).enumerate().map(transport).collect()
    }
}

/// The XDP program of transports that have no workers, if they use one. Dropping this detaches it.
pub struct Attachment(Option<xdp::Running>);

impl Attachment {
    /// The back end in use.
    pub fn mode(&self) -> Mode {
        self.0.as_ref().map_or(Mode::Socket, xdp::Running::mode)
    }
}
