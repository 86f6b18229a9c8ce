//! An endpoint and its back end: packets in, packets out, and sleeping until there are more.
//!
//! It has no thread. A worker drives one, and so does a caller that does its own I/O.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nix::poll::{PollFd, PollFlags, ppoll};
use wsmp_config::Prefixes;
use wsmp_protocol::{Endpoint, Handler, Time};

use crate::forwarding::Forwarder;
use crate::prefetch::Processor;
use crate::router::Router;
use crate::{Backend, Handoff, IoCounter, IoCounters, Waker, now};

/// How often a transport that has no room to send sees to its sessions' timers. Room itself is
/// announced by the back end's descriptors and its deadline.
const BLOCKED_TICK: Duration = Duration::from_millis(5);
/// How often it is looked for by a sleeper that does not watch those.
const ROOM_POLL: Duration = Duration::from_micros(200);
/// Timers run only if the back end was read this recently. What waits there may answer them.
const FRESH_INPUT: Duration = Duration::from_millis(1);
/// After a longer gap they wait until all that has piled up is read, or for this long.
const CATCH_UP: Duration = Duration::from_millis(5);
/// A transport that shuts down waits for packets in flight while their ring is looked at this often.
const LAST_PACKETS: Duration = Duration::from_millis(10);
/// The wall clock is read again this often, so that a stepped clock is noticed.
const WALL_CLOCK_PERIOD: Duration = Duration::from_secs(1);
/// It sleeps on its waker, on its back end's three descriptors, and on one of its owner's.
const MAX_WATCHED: usize = 5;

/// One endpoint with its back end.
pub struct Transport<B> {
    endpoint: Endpoint,
    backend: B,
    router: Router,
    pub(crate) forwarder: Forwarder,
    /// If not, another process reads the port.
    pub(crate) is_reading: bool,
    prefixes: Prefixes,
    counters: IoCounters,
    wall_clock_due: Time,
    read_at: Time,
    /// Set while it reads what has piled up in a gap.
    catching_up_until: Option<Time>,
    /// The back end is owed a flush.
    received: bool,
    blocked: bool,
}

impl<B: Backend> Transport<B> {
    /// One that shares its port with no other.
    pub fn alone(endpoint: Endpoint, backend: B, waker: Waker) -> Self {
        let router = Router::new(Arc::new([Handoff::new(waker)]), 0);
        Self::new(endpoint, backend, router, Prefixes::default())
    }

    pub(crate) fn new(endpoint: Endpoint, backend: B, router: Router, prefixes: Prefixes) -> Self {
        Self {
            endpoint,
            backend,
            router,
            forwarder: Forwarder::default(),
            is_reading: true,
            prefixes,
            counters: IoCounters::default(),
            wall_clock_due: Time::default(),
            read_at: Time::default(),
            catching_up_until: None,
            received: false,
            blocked: false,
        }
    }

    /// Its sessions.
    #[inline]
    pub fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    /// Its sessions, to look at.
    pub fn sessions(&self) -> &Endpoint {
        &self.endpoint
    }

    /// What ends its sleep.
    #[inline]
    pub fn waker(&self) -> &Waker {
        &self.router.own().waker
    }

    /// Receives one batch, without waiting, and gives its requests and replies to `handler`.
    /// Returns whether there were datagrams, and so may be more.
    #[inline]
    pub fn receive(&mut self, now: Time, handler: &mut impl Handler) -> bool {
        self.read_wall_clock(now);
        let Self { endpoint, backend, router, forwarder, counters, prefixes, .. } = self;
        endpoint.begin_turn(now);
        if endpoint.is_crowded() {
            backend.peek(|datagram| endpoint.expect(datagram));
            endpoint.prefetch::<Processor>();
        }
        let received = self.is_reading
            && backend.receive(now, |path, datagram| {
                if !prefixes.allows(path.remote.ip()) {
                    counters.count(IoCounter::Denied);
                } else if forwarder.sort(path, datagram, counters)
                    && router.route(now, path, datagram, counters)
                {
                    endpoint.handle_datagram(now, path, datagram, handler);
                }
            });
        forwarder.flush(counters);
        if !received {
            self.catching_up_until = None;
        } else if now > self.read_at + FRESH_INPUT {
            self.catching_up_until.get_or_insert(now + CATCH_UP);
        }
        self.read_at = now;
        self.received |= received;
        received
    }

    /// Whether another thread has used the [`Waker`]. If so, this takes the datagrams that other
    /// workers have handed over.
    #[inline]
    pub fn take_wake(&mut self, now: Time, handler: &mut impl Handler) -> bool {
        let Self { endpoint, router, .. } = self;
        let woken = router.own().waker.take();
        if woken {
            endpoint.begin_turn(now);
            router
                .own()
                .drain(|path, datagram| endpoint.handle_datagram(now, path, datagram, handler));
        }
        woken
    }

    /// Seals and sends what is due, and gives `handler` the calls that failed on this side. Returns
    /// whether anything was due.
    #[inline]
    pub fn transmit(&mut self, now: Time, handler: &mut impl Handler) -> bool {
        let due = self.endpoint.deadline().min(self.backend.deadline());
        if !(std::mem::take(&mut self.received) || self.blocked || due <= now) {
            return false;
        }
        self.handle_timeout(now);
        self.read_wall_clock(now);
        self.endpoint.transmit(now, &mut self.backend, handler);
        self.blocked = !self.backend.flush();
        self.endpoint.end_turn(crate::now, handler);
        true
    }

    /// Acts on the timers that are due, unless input that may answer them has yet to be read.
    #[inline]
    pub fn handle_timeout(&mut self, now: Time) {
        let has_caught_up = self.catching_up_until.is_none_or(|limit| now >= limit);
        if has_caught_up && now <= self.read_at + FRESH_INPUT {
            self.catching_up_until = None;
            self.endpoint.handle_timeout(now);
        }
    }

    #[inline]
    fn read_wall_clock(&mut self, now: Time) {
        if now >= self.wall_clock_due {
            self.endpoint.set_wall_clock(now, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
            self.wall_clock_due = now + WALL_CLOCK_PERIOD;
        }
    }

    /// When it has work even if nothing arrives.
    pub fn deadline(&self, now: Time) -> Time {
        let sessions = if self.blocked { now + BLOCKED_TICK } else { self.endpoint.deadline() };
        sessions.min(self.backend.deadline())
    }

    /// When it has work, for a sleeper that only input wakes and that must look for room to send itself.
    pub fn deadline_without_watching(&self, now: Time) -> Time {
        self.deadline(now).min(if self.blocked { now + ROOM_POLL } else { Time::NEVER })
    }

    /// Waits for a packet, a wake, its own deadline, `until`, or for `other` to become readable.
    pub fn sleep(&mut self, until: Time, other: Option<BorrowedFd<'_>>) {
        self.endpoint.refresh_timers();
        let now = now();
        let timeout = (self.deadline(now).min(until) - now).min(Duration::from_secs(3600));
        if timeout.is_zero() {
            return;
        }
        self.router.own().waker.sleep(|waker| {
            let mut watched: [_; MAX_WATCHED] =
                std::array::from_fn(|_| PollFd::new(waker, PollFlags::POLLIN));
            let mut count = 1;
            if let Some(other) = other {
                watched[count] = PollFd::new(other, PollFlags::POLLIN);
                count += 1;
            }
            self.backend.watch(&mut |descriptor, events| {
                let events = if self.is_reading { events } else { events - PollFlags::POLLIN };
                watched[count] = PollFd::new(descriptor, events);
                count += 1;
            });
            // A signal only ends the sleep early.
            let _ = ppoll(&mut watched[..count], Some(timeout.into()), None);
            watched[0].any() == Some(true)
        });
    }

    /// Ends every session and tells the peers. It takes up to a second if the back end is full.
    pub fn shut_down(&mut self, handler: &mut impl Handler) {
        self.endpoint.shut_down();
        let give_up = now() + Duration::from_secs(1);
        loop {
            self.transmit(now(), handler);
            let in_flight = self.backend.deadline() < now() + LAST_PACKETS;
            let unsent = self.blocked || self.endpoint.deadline() == Time::default();
            if !(unsent || in_flight) || now() >= give_up {
                return;
            }
            self.receive(now(), handler);
            self.take_wake(now(), handler);
        }
    }

    /// What it and its back end have counted.
    pub fn io_counters(&self) -> IoCounters {
        let mut total = self.counters.clone();
        self.backend.add_counters(&mut total);
        total
    }

    pub(crate) fn handoffs(&self) -> Arc<[Handoff]> {
        self.router.all.clone()
    }

    pub(crate) fn backend(&mut self) -> &mut B {
        &mut self.backend
    }

    pub(crate) fn set_prefixes(&mut self, prefixes: Prefixes) {
        self.prefixes = prefixes;
    }
}
