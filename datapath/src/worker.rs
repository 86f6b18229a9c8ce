//! The worker's loop.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_queue::ArrayQueue;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::time::TimeSpec;
use wsmp_config::Prefixes;
use wsmp_protocol::wire::{Route, route};
use wsmp_protocol::{Endpoint, Handler, Path, Time};

use crate::handoff::Handoff;
use crate::{Backend, IoCounter, IoCounters, Waker};

/// The most commands that wait for one worker; their senders wait for room.
const MAX_COMMANDS: usize = 256;
/// How soon a worker tries again to send what the kernel had no room for.
const BLOCKED_RETRY: Duration = Duration::from_micros(200);
/// The wall clock is read again this often, so that a stepped clock is noticed.
const WALL_CLOCK_PERIOD: Duration = Duration::from_secs(1);
/// A worker sleeps on its waker, its socket and its rings; it polls any rings beyond these.
const MAX_WATCHED: usize = 130;

/// The time on the clock that all workers share.
#[inline]
pub fn now() -> Time {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    Time::default() + ORIGIN.elapsed()
}

/// What runs on a worker beside the protocol. None of its methods may block.
pub trait Application: Handler {
    /// Runs after each batch of input, to make calls and give deferred answers. `woken` says that
    /// another thread has used the worker's [`Waker`]. Returns whether requests are flowing, which
    /// keeps the worker spinning; keepalives and handshakes alone let it sleep.
    fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint) -> bool;

    /// Runs once the turn's datagrams have left.
    fn end_turn(&mut self) {}

    /// When it needs a turn even if nothing arrives.
    fn deadline(&self) -> Time {
        Time::NEVER
    }
}

pub(crate) type Command<B, A> = Box<dyn FnOnce(&mut Worker<B, A>) + Send>;

/// One endpoint, its application and its back end, on one thread.
pub struct Worker<B, A> {
    /// Its sessions.
    pub endpoint: Endpoint,
    /// Its packets.
    pub backend: B,
    /// Its services or its load.
    pub application: A,
    index: usize,
    /// Every worker's queue, by index.
    handoffs: Arc<[Handoff]>,
    pub(crate) commands: Arc<ArrayQueue<Command<B, A>>>,
    pub(crate) prefixes: Prefixes,
    counters: IoCounters,
    wall_clock_due: Time,
    blocked: bool,
    pub(crate) stop: bool,
}

impl<B: Backend, A: Application> Worker<B, A> {
    /// A worker that has no siblings, for its caller to drive with [`Worker::turn`].
    pub fn alone(endpoint: Endpoint, backend: B, application: A, waker: Waker) -> Self {
        Self::new(endpoint, backend, application, 0, Arc::new([Handoff::new(waker)]))
    }

    pub(crate) fn new(
        endpoint: Endpoint,
        backend: B,
        application: A,
        index: usize,
        handoffs: Arc<[Handoff]>,
    ) -> Self {
        Self {
            endpoint,
            backend,
            application,
            index,
            handoffs,
            commands: Arc::new(ArrayQueue::new(MAX_COMMANDS)),
            prefixes: Prefixes::default(),
            counters: IoCounters::default(),
            wall_clock_due: Time::default(),
            blocked: false,
            stop: false,
        }
    }

    /// One pass: receive, reassemble, decrypt and serve a batch; then seal and send what it caused.
    /// Returns whether requests are flowing.
    pub fn turn(&mut self, now: Time) -> bool {
        if now >= self.wall_clock_due {
            self.endpoint.set_wall_clock(now, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
            self.wall_clock_due = now + WALL_CLOCK_PERIOD;
        }
        let Self { endpoint, backend, application, handoffs, counters, index, prefixes, .. } = self;
        let received = backend.receive(now, |path, datagram| {
            if !prefixes.allows(path.remote.ip()) {
                counters.count(IoCounter::Denied);
            } else if handoffs.len() == 1 || hand_off(handoffs, *index, path, datagram, counters) {
                endpoint.handle_datagram(now, path, datagram, application);
            }
        });
        let woken = handoffs[*index].waker.take();
        if woken {
            handoffs[*index]
                .drain(|path, datagram| endpoint.handle_datagram(now, path, datagram, application));
            while let Some(command) = self.commands.pop() {
                command(self);
            }
        }
        let busy = self.application.turn(now, woken, &mut self.endpoint);
        if received || self.blocked || self.endpoint.deadline() <= now {
            self.endpoint.handle_timeout(now);
            self.endpoint.transmit(now, &mut self.backend, &mut self.application);
            self.blocked = !self.backend.flush();
        }
        self.application.end_turn();
        busy
    }

    /// Turns until it is told to stop. It sleeps once requests have not flowed for `spin`.
    pub(crate) fn run(mut self, spin: Duration) {
        let mut spin_until = Time::default();
        while !self.stop {
            let now = now();
            if self.turn(now) {
                spin_until = now + spin;
            } else if now >= spin_until && !self.stop {
                self.sleep();
            }
        }
        self.endpoint.shut_down();
        let give_up = now() + Duration::from_secs(1);
        while {
            self.turn(now());
            (self.blocked || self.endpoint.deadline() == Time::default()) && now() < give_up
        } {}
    }

    /// What it and its back end have counted.
    pub fn io_counters(&self) -> IoCounters {
        let mut total = self.counters.clone();
        self.backend.add_counters(&mut total);
        total
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.handoffs[self.index].waker
    }

    fn sleep(&mut self) {
        let due = self.endpoint.deadline().min(self.application.deadline()) - now();
        let timeout = if self.blocked { BLOCKED_RETRY } else { due.min(Duration::from_secs(3600)) };
        if timeout.is_zero() {
            return;
        }
        self.handoffs[self.index].waker.sleep(|waker| {
            let mut watched: [_; MAX_WATCHED] =
                std::array::from_fn(|_| PollFd::new(waker, PollFlags::POLLIN));
            let mut count = 1;
            self.backend.watch(&mut |descriptor, events| {
                if let Some(slot) = watched.get_mut(count) {
                    *slot = PollFd::new(descriptor, events);
                }
                count += 1;
            });
            let timeout = if count > MAX_WATCHED { timeout.min(BLOCKED_RETRY) } else { timeout };
            // A signal only ends the sleep early.
            let _ = ppoll(
                &mut watched[..count.min(MAX_WATCHED)],
                Some(TimeSpec::from_duration(timeout)),
                None,
            );
            watched[0].any() == Some(true)
        });
    }
}

/// Passes a datagram to the other workers that it is for. Returns whether it is for this one.
fn hand_off(
    handoffs: &[Handoff],
    own: usize,
    path: &Path,
    datagram: &[u8],
    counters: &mut IoCounters,
) -> bool {
    let mut pass_to = |worker: usize| {
        let pushed = handoffs[worker].push(path, datagram);
        counters.count(if pushed { IoCounter::HandedOff } else { IoCounter::HandoffFull });
    };
    match route(datagram) {
        // An id from a node with more workers is unknown to all of ours, and any can say so.
        Route::Worker(owner)
            if usize::from(owner) != own && usize::from(owner) < handoffs.len() =>
        {
            pass_to(owner.into());
            return false;
        }
        Route::All => (0..handoffs.len()).filter(|&worker| worker != own).for_each(pass_to),
        _ => {}
    }
    true
}
