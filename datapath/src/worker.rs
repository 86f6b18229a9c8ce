//! The worker's loop.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_queue::ArrayQueue;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::time::TimeSpec;
use wsmp_config::Prefixes;
use wsmp_protocol::{Endpoint, Handler, Time};

use crate::handoff::Handoff;
use crate::idle::{IdlePolicy, Wait};
use crate::prefetch::Processor;
use crate::router::Router;
use crate::{Activity, Backend, IoCounter, IoCounters, Waker};

/// The most commands that wait for one worker; their senders wait for room.
const MAX_COMMANDS: usize = 256;
/// How often a worker that has no room to send sees to its sessions' timers. Permit itself is
/// announced by the back end's descriptors and its deadline.
const BLOCKED_TICK: Duration = Duration::from_millis(5);
/// A stopping worker waits for packets in flight while their ring is looked at this often.
const LAST_PACKETS: Duration = Duration::from_millis(10);
/// The wall clock is read again this often, so that a stepped clock is noticed.
const WALL_CLOCK_PERIOD: Duration = Duration::from_secs(1);
/// A worker sleeps on its waker, and on its back end's descriptors.
const MAX_WATCHED: usize = 4;

/// The time on the clock that all workers share.
#[inline]
pub fn now() -> Time {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    Time::default() + ORIGIN.elapsed()
}

/// What runs on a worker beside the protocol. None of its methods may block.
pub trait Application: Handler {
    /// Runs after each batch of input, to make calls and give deferred answers. `woken` says that
    /// another thread has used the worker's [`Waker`].
    fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint) -> Activity;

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
    endpoint: Endpoint,
    backend: B,
    application: A,
    router: Router,
    commands: Arc<ArrayQueue<Command<B, A>>>,
    prefixes: Prefixes,
    counters: IoCounters,
    wall_clock_due: Time,
    blocked: bool,
    stop: bool,
}

impl<B: Backend, A: Application> Worker<B, A> {
    /// A worker that has no others beside it, for its caller to drive with [`Worker::turn`].
    pub fn alone(endpoint: Endpoint, backend: B, application: A, waker: Waker) -> Self {
        Self::new(endpoint, backend, application, Router::new(Arc::new([Handoff::new(waker)]), 0))
    }

    pub(crate) fn new(endpoint: Endpoint, backend: B, application: A, router: Router) -> Self {
        Self {
            endpoint,
            backend,
            application,
            router,
            commands: Arc::new(ArrayQueue::new(MAX_COMMANDS)),
            prefixes: Prefixes::default(),
            counters: IoCounters::default(),
            wall_clock_due: Time::default(),
            blocked: false,
            stop: false,
        }
    }

    /// One pass: receive, reassemble, decrypt and serve a batch; then seal and send what it caused.
    pub fn turn(&mut self, now: Time) -> Activity {
        if now >= self.wall_clock_due {
            self.endpoint.set_wall_clock(now, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
            self.wall_clock_due = now + WALL_CLOCK_PERIOD;
        }
        let Self { endpoint, backend, application, router, counters, prefixes, .. } = self;
        if endpoint.is_crowded() {
            backend.peek(|datagram| endpoint.expect(datagram));
            endpoint.prefetch::<Processor>();
        }
        let received = backend.receive(now, |path, datagram| {
            if !prefixes.allows(path.remote.ip()) {
                counters.count(IoCounter::Denied);
            } else if router.route(now, path, datagram, counters) {
                endpoint.handle_datagram(now, path, datagram, application);
            }
        });
        let woken = router.own().waker.take();
        if woken {
            router
                .own()
                .drain(|path, datagram| endpoint.handle_datagram(now, path, datagram, application));
            // Only what is there now, so that a stream of commands cannot starve the sessions.
            for _ in 0..self.commands.len() {
                self.commands.pop().into_iter().for_each(|command| command(self));
            }
        }
        let activity = self.application.turn(now, woken, &mut self.endpoint);
        let due = self.endpoint.deadline().min(self.backend.deadline());
        if received || self.blocked || due <= now {
            self.endpoint.handle_timeout(now);
            self.endpoint.transmit(now, &mut self.backend, &mut self.application);
            self.blocked = !self.backend.flush();
        }
        self.application.end_turn();
        activity
    }

    /// Turns until it is told to stop. It sleeps once requests have not flowed for `spin`.
    pub(crate) fn run(mut self, spin: Duration) {
        let mut policy = IdlePolicy::new(spin);
        while !self.stop {
            let now = now();
            let activity = self.turn(now);
            match policy.after(now, activity, self.stop || self.waker().is_pending()) {
                Wait::Spin => {}
                Wait::Yield => std::thread::yield_now(),
                Wait::Sleep => self.sleep(),
            }
        }
        self.endpoint.shut_down();
        let give_up = now() + Duration::from_secs(1);
        while {
            self.turn(now());
            let in_flight = self.backend.deadline() < now() + LAST_PACKETS;
            let unsent = self.blocked || self.endpoint.deadline() == Time::default();
            (unsent || in_flight) && now() < give_up
        } {}
    }

    /// Its application and its sessions.
    pub fn parts(&mut self) -> (&mut A, &mut Endpoint) {
        (&mut self.application, &mut self.endpoint)
    }

    pub(crate) fn io_counters(&self) -> IoCounters {
        let mut total = self.counters.clone();
        self.backend.add_counters(&mut total);
        total
    }

    pub(crate) fn backend(&mut self) -> &mut B {
        &mut self.backend
    }

    pub(crate) fn commands(&self) -> Arc<ArrayQueue<Command<B, A>>> {
        self.commands.clone()
    }

    pub(crate) fn set_prefixes(&mut self, prefixes: Prefixes) {
        self.prefixes = prefixes;
    }

    pub(crate) fn stop(&mut self) {
        self.stop = true;
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.router.own().waker
    }

    fn sleep(&mut self) {
        let now = now();
        let sessions = if self.blocked { now + BLOCKED_TICK } else { self.endpoint.deadline() };
        let due = sessions.min(self.application.deadline()).min(self.backend.deadline());
        let timeout = (due - now).min(Duration::from_secs(3600));
        if timeout.is_zero() {
            return;
        }
        self.router.own().waker.sleep(|waker| {
            let mut watched: [_; MAX_WATCHED] =
                std::array::from_fn(|_| PollFd::new(waker, PollFlags::POLLIN));
            let mut count = 1;
            self.backend.watch(&mut |descriptor, events| {
                watched[count] = PollFd::new(descriptor, events);
                count += 1;
            });
            // A signal only ends the sleep early.
            let _ = ppoll(&mut watched[..count], Some(TimeSpec::from_duration(timeout)), None);
            watched[0].any() == Some(true)
        });
    }
}
