//! Starting a node's workers, and reaching them from other threads.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::{fmt, io};

use crossbeam_queue::ArrayQueue;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use wsmp_config::values::MAX_WORKERS;
use wsmp_config::{Config, Io};
use wsmp_protocol::{Counters, Endpoint, Keyring, Metric, Usage};

use crate::handoff::Handoff;
use crate::socket::{self, SocketBackend};
use crate::worker::Command;
use crate::{Application, Backend, Context, Error, IoCounters, Waker, Worker};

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
    /// For each worker, the CPU to pin it to.
    cpus: Vec<Option<usize>>,
    sockets: Vec<SocketBackend>,
    #[cfg(feature = "xdp")]
    xdp: Option<crate::xdp::Opened>,
    reason: String,
}

impl Datapath {
    /// Binds the port and sets up the back end that `config` asks for.
    pub fn open(config: &Config, role: Role<'_>) -> Result<Self, Error> {
        let allowed = sched_getaffinity(Pid::from_raw(0)).map_err(io::Error::from)?;
        let allowed: Vec<_> =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
        if config.cpus.len() > MAX_WORKERS {
            return Err(Error::Setting(format!(
                "`cpus` lists more than {MAX_WORKERS}, the limit on workers"
            )));
        }
        if let Some(&cpu) = config.cpus.iter().find(|&&cpu| !can_run_on(cpu)) {
            return Err(Error::Setting(format!(
                "`cpus` lists CPU {cpu}, which this process cannot use; it runs on {allowed:?}"
            )));
        }
        if let Some(name) = config
            .interface
            .as_ref()
            .filter(|name| nix::net::if_::if_nametoindex(name.as_str()).is_err())
        {
            return Err(Error::Setting(format!(
                "there is no interface {name:?}; `ip link` lists them"
            )));
        }
        let wildcard = |v6| {
            if v6 { IpAddr::from(Ipv6Addr::UNSPECIFIED) } else { Ipv4Addr::UNSPECIFIED.into() }
        };
        let first = socket::bind(match role {
            Role::Server => config.listen,
            Role::Client(servers) => {
                SocketAddr::new(wildcard(servers.iter().any(SocketAddr::is_ipv6)), 0)
            }
        })?;
        let address = first.local_addr()?;
        #[cfg_attr(
            not(feature = "xdp"),
            expect(unused_mut, reason = "only XDP changes the workers")
        )]
        let mut cpus: Vec<_> = config.cpus.iter().copied().map(Some).collect();

        #[cfg(feature = "xdp")]
        let (xdp, reason) = crate::xdp::choose(config, role, address)?;
        #[cfg(feature = "xdp")]
        if let Some(xdp) = xdp.as_ref().filter(|_| cpus.is_empty() && matches!(role, Role::Server))
        {
            cpus.extend(allowed.iter().take(xdp.queues().min(MAX_WORKERS)).copied().map(Some));
        }
        #[cfg(not(feature = "xdp"))]
        let reason = match config.io {
            Io::Xdp => {
                return Err(Error::Setting(
                    "this build has no XDP; rebuild it with the `xdp` feature".to_owned(),
                ));
            }
            _ => "this build has no XDP".to_owned(),
        };

        let cpus = if cpus.is_empty() { vec![None] } else { cpus };
        let sockets = socket::share(first, cpus.len())?
            .into_iter()
            .map(SocketBackend::new)
            .collect::<io::Result<_>>()?;
        Ok(Self {
            config: config.clone(),
            listening: matches!(role, Role::Server),
            address,
            cpus,
            sockets,
            #[cfg(feature = "xdp")]
            xdp,
            reason,
        })
    }

    /// How many workers there will be.
    pub fn workers(&self) -> usize {
        self.cpus.len()
    }

    /// Starts the workers. `make` gives each its application, from its endpoint and its waker.
    pub fn start<A: Application + Send + 'static>(
        self,
        keys: &Keyring,
        mut make: impl FnMut(&mut Endpoint, &Waker) -> A,
    ) -> Result<Workers<A>, Error> {
        let handoffs = self
            .cpus
            .iter()
            .map(|_| Waker::new().map(Handoff::new))
            .collect::<io::Result<Arc<[_]>>>()?;
        let mut workers = Workers {
            address: self.address,
            mode: Mode::Socket,
            reason: self.reason,
            threads: Vec::new(),
            #[cfg(feature = "xdp")]
            xdp: None,
        };
        #[cfg(feature = "xdp")]
        let mut rings = Vec::new().into_iter();
        #[cfg(feature = "xdp")]
        if let Some(xdp) = self.xdp {
            let (running, shares) = xdp.start(self.cpus.len())?;
            (workers.mode, workers.xdp, rings) = (running.mode, Some(running), shares.into_iter());
        }

        for (index, (socket, cpu)) in self.sockets.into_iter().zip(self.cpus).enumerate() {
            let seed = wsmp_config::keys::random_secret()?;
            let mut endpoint =
                Endpoint::new(self.config.transport.clone(), keys.clone(), index as u8, seed);
            if self.listening {
                endpoint.listen();
            }
            let application = make(&mut endpoint, &handoffs[index].waker);
            let (waker, spin) = (handoffs[index].waker.clone(), self.config.spin);
            #[cfg(feature = "xdp")]
            if let Some(share) = rings.next() {
                let worker =
                    Worker::new(endpoint, share.over(socket), application, index, handoffs.clone());
                workers.threads.push(Thread::spawn(worker, index, waker, cpu, spin)?);
                continue;
            }
            let worker = Worker::new(endpoint, socket, application, index, handoffs.clone());
            workers.threads.push(Thread::spawn(worker, index, waker, cpu, spin)?);
        }
        Ok(workers)
    }
}

fn pin_to(cpu: usize) -> nix::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// An isolated CPU is outside a process's affinity and can still be used, so only trying tells.
fn can_run_on(cpu: usize) -> bool {
    std::thread::spawn(move || pin_to(cpu).is_ok()).join().unwrap_or(false)
}

struct Thread<A> {
    commands: Arc<ArrayQueue<Command<A>>>,
    waker: Waker,
    handle: JoinHandle<()>,
}

impl<A: Application + Send + 'static> Thread<A> {
    fn spawn<B: Backend + Send + 'static>(
        worker: Worker<B, A>,
        index: usize,
        waker: Waker,
        cpu: Option<usize>,
        spin: std::time::Duration,
    ) -> io::Result<Self> {
        let commands = worker.commands.clone();
        let handle =
            std::thread::Builder::new().name(format!("wsmp-worker-{index}")).spawn(move || {
                if let Some(Err(error)) = cpu.map(pin_to) {
                    tracing::warn!(worker = index, %error, "the worker runs unpinned");
                }
                // The default slack of 50 µs is longer than a round trip.
                let _ = nix::sys::prctl::set_timerslack(2000);
                worker.run(spin);
            })?;
        Ok(Self { commands, waker, handle })
    }
}

impl<A> Thread<A> {
    fn post(&self, mut command: Command<A>) {
        while let Err(refused) = self.commands.push(command) {
            if self.handle.is_finished() {
                return;
            }
            command = refused;
            std::thread::yield_now();
        }
        self.waker.wake();
    }
}

/// One worker's figures at one moment.
#[derive(Clone, Debug)]
pub struct Snapshot {
    /// The protocol's counters.
    pub protocol: Counters,
    /// The back end's counters.
    pub io: IoCounters,
    /// How much of each limit is in use.
    pub usage: Usage,
}

impl<A> Context<'_, A> {
    /// The worker's figures.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            protocol: self.endpoint.counters().clone(),
            io: (self.io_counters)(),
            usage: self.endpoint.usage(),
        }
    }
}

/// A node's running workers. Dropping this closes their sessions and ends them.
pub struct Workers<A> {
    /// The address that the node is bound to.
    pub address: SocketAddr,
    /// The back end.
    pub mode: Mode,
    /// Why that one was chosen.
    pub reason: String,
    threads: Vec<Thread<A>>,
    #[cfg(feature = "xdp")]
    xdp: Option<crate::xdp::Running>,
}

impl<A> Workers<A> {
    /// How many there are.
    pub fn count(&self) -> usize {
        self.threads.len()
    }

    /// Whether all of them still run. Only a fault in this program ends one early.
    pub fn healthy(&self) -> bool {
        self.threads.iter().all(|thread| !thread.handle.is_finished())
    }

    /// Has worker `index` run `command` between two turns, and does not wait for it.
    pub fn post(&self, index: usize, command: impl FnOnce(&mut Context<'_, A>) + Send + 'static) {
        self.threads[index].post(Box::new(command));
    }

    /// Runs `command` on every worker that still runs, and returns the results in order.
    pub fn each<T: Send + 'static>(
        &self,
        command: impl Fn(&mut Context<'_, A>) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        let ask = |thread: &Thread<A>| {
            let ((sender, receiver), command) = (mpsc::sync_channel(1), command.clone());
            thread.post(Box::new(move |context| drop(sender.send(command(context)))));
            receiver
        };
        let receivers: Vec<_> = self.threads.iter().map(ask).collect();
        let wait = |(thread, receiver): (&Thread<A>, mpsc::Receiver<T>)| loop {
            match receiver.recv_timeout(std::time::Duration::from_millis(100)) {
                Err(mpsc::RecvTimeoutError::Timeout) if !thread.handle.is_finished() => {}
                result => return result.ok(),
            }
        };
        self.threads.iter().zip(receivers).filter_map(wait).collect()
    }

    /// The XDP program's counters; none on sockets.
    pub fn verdicts(&self) -> Vec<(Metric, u64)> {
        #[cfg(feature = "xdp")]
        if let Some(xdp) = &self.xdp {
            return xdp.verdicts();
        }
        Vec::new()
    }
}

impl<A> Drop for Workers<A> {
    fn drop(&mut self) {
        self.threads
            .iter()
            .for_each(|thread| thread.post(Box::new(|context| *context.stop = true)));
        // The last owner may be a service, and a worker cannot wait for itself.
        let own = std::thread::current().id();
        for thread in self.threads.drain(..).filter(|thread| thread.handle.thread().id() != own) {
            let _ = thread.handle.join();
        }
    }
}
