//! A node's running workers, as other threads reach them.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use wsmp_config::{Config, Io};
use wsmp_protocol::{Endpoint, Metric};

use crate::driver::{Driven, Thread};
use crate::{
    Application, Drive, Error, Handoff, Inheritance, IoCounters, Mode, Predecessor, Role, Waker,
    XdpLink, cpus, xdp,
};
use crate::{forwarding, succession};

/// The workers. Dropping this closes their sessions and ends them.
pub struct Workers<A: Application + 'static> {
    /// The address that the node is bound to.
    pub address: SocketAddr,
    /// What the rings receive on the YX port, if there is one.
    pub side: Option<Arc<Handoff>>,
    pub(crate) threads: Vec<Thread<A>>,
    pub(crate) generation: u8,
    steering: Mutex<Steering>,
    predecessors: Mutex<Vec<Predecessor>>,
}

struct Steering {
    xdp: Option<xdp::Running>,
    /// Rings that wait for the predecessor to stop reading. Their program steers nothing yet.
    standing_by: Option<xdp::Opened>,
    /// It has given its rings up for a successor.
    is_lent: bool,
    /// With the workers' own CPUs, and the admission rules in force.
    config: Config,
    /// The counts of programs since detached, so that no counter ever goes down.
    earlier: Vec<(Metric, u64)>,
}

impl Steering {
    fn verdicts(&self) -> Vec<(Metric, u64)> {
        let Some(xdp) = &self.xdp else { return self.earlier.clone() };
        let mut verdicts = xdp.verdicts();
        verdicts.iter_mut().zip(&self.earlier).for_each(|(now, earlier)| now.1 += earlier.1);
        verdicts
    }
}

fn on_parts<A: Application, T>(
    command: impl FnOnce(&mut A, &mut Endpoint) -> T,
) -> impl FnOnce(&mut Driven<A>) -> T {
    move |driven| {
        let (application, endpoint) = driven.worker.parts();
        command(application, endpoint)
    }
}

impl<A: Application + Send> Workers<A> {
    pub(crate) fn new(address: SocketAddr, config: &Config, side: Option<Arc<Handoff>>) -> Self {
        let steering = Steering {
            xdp: None,
            standing_by: None,
            is_lent: false,
            config: config.clone(),
            earlier: Vec::new(),
        };
        Self {
            address,
            side,
            threads: Vec::new(),
            generation: 0,
            steering: Mutex::new(steering),
            predecessors: Mutex::default(),
        }
    }

    fn steering(&self) -> MutexGuard<'_, Steering> {
        self.steering.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.threads.len()
    }

    /// Whether all of them still run. Only a fault in this program ends one early.
    pub fn healthy(&self) -> bool {
        self.threads.iter().all(|thread| !thread.handle.is_finished())
    }

    /// What wakes worker `index`.
    pub fn waker(&self, index: usize) -> &Waker {
        &self.threads[index].waker
    }

    /// How the threads that wait for worker `index` drive it meanwhile. This does not keep it running.
    pub fn driver(&self, index: usize) -> Arc<dyn Drive> {
        self.threads[index].driver()
    }

    /// The UDP socket of worker `index`, to wait for input on.
    pub fn socket(&self, index: usize) -> BorrowedFd<'_> {
        self.threads[index].socket.as_fd()
    }

    /// Has worker `index` run `command` between two turns, and does not wait for it.
    pub fn post(&self, index: usize, command: impl FnOnce(&mut A, &mut Endpoint) + Send + 'static) {
        self.threads[index].post(on_parts(command));
    }

    /// Runs `command` on worker `index`, if there is one and it still runs.
    pub fn ask<T: Send + 'static>(
        &self,
        index: usize,
        command: impl FnOnce(&mut A, &mut Endpoint) -> T + Send + 'static,
    ) -> Option<T> {
        self.threads.get(index)?.ask(on_parts(command))()
    }

    /// Runs `command` on every worker that still runs, and returns the results in order.
    pub fn each<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut A, &mut Endpoint) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        self.each_worker(move |driven| on_parts(command)(driven))
    }

    /// Runs `command` on every worker, and returns each result with that worker's I/O counters.
    pub fn each_with_counters<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut A, &mut Endpoint) -> T + Clone + Send + 'static,
    ) -> Vec<(T, IoCounters)> {
        self.each_worker(move |driven| {
            (on_parts(command)(driven), driven.worker.transport.io_counters())
        })
    }

    fn each_worker<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Driven<A>) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        let asked: Vec<_> = self.threads.iter().map(|thread| thread.ask(command.clone())).collect();
        asked.into_iter().filter_map(|wait| wait()).collect()
    }

    /// The back end in use.
    pub fn mode(&self) -> Mode {
        self.steering().xdp.as_ref().map_or(Mode::Socket, xdp::Running::mode)
    }

    /// The XDP program's counters; none if it has never been attached.
    pub fn verdicts(&self) -> Vec<(Metric, u64)> {
        self.steering().verdicts()
    }

    /// Changes which sources are listened to, in the workers and in the XDP program.
    pub fn set_admission(&self, config: &Config) -> Result<(), Error> {
        let mut steering = self.steering();
        let prefixes = config.prefixes();
        steering.xdp.iter().try_for_each(|xdp| xdp.set_admission(config))?;
        steering.config = steering.config.reloaded(config);
        self.each_worker(move |driven| driven.worker.transport.set_prefixes(prefixes));
        Ok(())
    }

    /// Moves a server to another back end, and says why it got the mode that it has.
    /// Sessions carry on; packets that lay in a ring are lost and sent again. On an error, nothing changes.
    pub fn switch(&self, io: Io) -> Result<String, Error> {
        if io == self.mode().io() {
            return Ok("it was in use already".to_owned());
        }
        self.reopen(io, Vec::new())
    }

    fn reopen(&self, io: Io, links: Vec<XdpLink>) -> Result<String, Error> {
        // Rings that have failed may still hold their queues.
        self.use_xdp(None)?;
        let mut config = self.steering().config.clone();
        config.io = io;
        let (opened, reason) =
            xdp::choose(&config, Role::Server, self.address, (Some(self.count()), links))?;
        self.use_xdp(opened).map(|()| reason)
    }

    pub(crate) fn use_xdp(&self, opened: Option<xdp::Opened>) -> Result<(), Error> {
        let mut steering = self.steering();
        let wakers = self.threads.iter().map(|thread| thread.waker.clone()).collect();
        let (xdp, queues) = opened.map(|opened| opened.start(wakers)).transpose()?.unzip();
        xdp.iter().try_for_each(|xdp| xdp.set_admission(&steering.config))?;
        // The old program goes before its rings, so packets reach the socket from now on.
        steering.earlier = steering.verdicts();
        steering.xdp = xdp;
        let mut queues = queues.unwrap_or_default().into_iter();
        for thread in &self.threads {
            let share = queues.next();
            let is_tied = share.is_some() || !steering.config.cpus.is_empty();
            // The old rings come back here, because closing them takes the kernel some time.
            let old = thread.ask(move |driven| {
                driven.is_tied = is_tied;
                driven.worker.transport.backend().set_queues(share)
            });
            drop(old());
        }
        Ok(())
    }
}

/// Upgrades.
impl<A: Application + Send> Workers<A> {
    pub(crate) fn stand_by(&self, xdp: Option<xdp::Opened>, predecessors: Vec<Predecessor>) {
        self.steering().standing_by = xdp;
        self.set_predecessors(predecessors);
    }

    fn set_predecessors(&self, predecessors: Vec<Predecessor>) {
        self.predecessors.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&predecessors);
        self.each_worker(move |driven| {
            driven.worker.transport.forwarder = succession::forwarder(&predecessors)
        });
    }

    /// The earlier processes that still run. It forgets the others.
    pub fn predecessors(&self) -> Vec<Predecessor> {
        let mut known = self.predecessors.lock().unwrap_or_else(PoisonError::into_inner);
        if known.extract_if(.., |other| other.is_gone(Duration::ZERO)).count() > 0 {
            let left = known.clone();
            self.each_worker(move |driven| {
                driven.worker.transport.forwarder = succession::forwarder(&left)
            });
        }
        known.clone()
    }

    /// Starts or stops reading the port.
    pub fn set_reading(&self, is_reading: bool) {
        self.each_worker(move |driven| driven.worker.transport.is_reading = is_reading);
    }

    /// Starts to read the port, now that the predecessor has stopped.
    pub fn take_over(&self) -> Result<(), Error> {
        self.set_reading(true);
        let opened = self.steering().standing_by.take();
        self.use_xdp(opened)
    }

    /// Frees the rings, and returns what a successor needs. The workers go on through their sockets,
    /// and take what a successor forwards. `abandoned` runs once no successor is left to do that.
    pub fn begin_handover(
        &self,
        abandoned: impl FnOnce() + Send + 'static,
    ) -> Result<Inheritance, Error> {
        let socket = |thread: &Thread<A>| thread.socket.try_clone().map(Into::into);
        let sockets = self.threads.iter().map(socket).collect::<io::Result<_>>()?;
        let (own, inlet) = Predecessor::of_this_process(self.generation)?;
        let predecessors = [self.predecessors(), vec![own]].concat();
        let handoffs = self.each_worker(|driven| driven.worker.transport.handoffs()).swap_remove(0);
        forwarding::start_relay(inlet, handoffs, abandoned)?;
        let mut steering = self.steering();
        steering.is_lent = steering.xdp.is_some();
        let links = steering.xdp.as_ref().map_or(Ok(Vec::new()), xdp::Running::links)?;
        let cpus = steering.config.cpus.clone();
        drop(steering);
        self.use_xdp(None)?;
        Ok(Inheritance { sockets, cpus, links, predecessors })
    }

    /// Takes the port back from a successor that has failed, and any rings that it had.
    pub fn reclaim(&self, links: Vec<XdpLink>) -> Result<(), Error> {
        self.set_reading(true);
        let had_rings = std::mem::take(&mut self.steering().is_lent);
        if had_rings { self.reopen(Io::Xdp, links).map(drop) } else { Ok(()) }
    }

    /// Leaves the predecessors and the workers' CPUs to the successor.
    pub fn retire(&self) {
        self.set_predecessors(Vec::new());
        self.each_worker(|_| cpus::pin_to(&cpus::allowed()));
    }
}

impl<A: Application> Drop for Workers<A> {
    fn drop(&mut self) {
        self.threads.iter().for_each(|thread| thread.post(|driven| driven.is_stopped = true));
        self.threads.drain(..).for_each(Thread::join);
    }
}
