//! The thread that answers the workers' questions about next hops, and follows the host's addresses.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use wsmp_ebpf::Steering;

use super::netlink::{self, Link, Netlink};
use crate::Waker;
use crate::privileges::{self, Capability};
use crate::ring::hops::{Destination, Hop, Resolver};

/// The most questions, and the most answers for each worker, that wait.
const CAPACITY: usize = 4096;
/// Changes are acted on at most this often, since each makes the workers ask again.
const CHANGE_GAP: Duration = Duration::from_millis(10);

struct Shared {
    questions: ArrayQueue<(usize, Destination)>,
    answers: Vec<ArrayQueue<(Destination, Option<Hop>)>>,
    generation: AtomicU64,
    stop: AtomicBool,
    waker: Waker,
}

/// A worker's end.
pub struct Asker {
    shared: Arc<Shared>,
    worker: usize,
}

impl Resolver for Asker {
    fn ask(&mut self, destination: Destination) {
        let _ = self.shared.questions.push((self.worker, destination));
        self.shared.waker.wake();
    }

    #[inline]
    fn answer(&mut self) -> Option<(Destination, Option<Hop>)> {
        let answers = &self.shared.answers[self.worker];
        // `pop` fences even when it finds nothing.
        if answers.is_empty() { None } else { answers.pop() }
    }

    #[inline]
    fn generation(&self) -> u64 {
        self.shared.generation.load(Ordering::Relaxed)
    }
}

/// The thread. Dropping this ends it.
pub(super) struct ResolverThread {
    shared: Arc<Shared>,
    handle: Option<JoinHandle<()>>,
}

struct Watcher {
    netlink: Netlink,
    link: Link,
    bound: IpAddr,
    steering: Arc<Mutex<Steering>>,
}

impl Watcher {
    /// Steers the addresses that a socket bound to `self.bound` would receive at.
    fn refresh(&mut self) -> io::Result<()> {
        self.link = self.netlink.link(self.link.index)?;
        let takes = |ip: &IpAddr| {
            *ip == self.bound
                || (self.bound.is_unspecified() && (self.bound.is_ipv6() || ip.is_ipv4()))
        };
        let addresses = self.netlink.addresses()?.into_iter().map(|(ip, _)| ip);
        let addresses: Vec<_> = addresses.filter(|ip| !ip.is_loopback()).filter(takes).collect();
        self.steering.lock().unwrap_or_else(PoisonError::into_inner).set_addresses(&addresses)
    }

    fn run(mut self, changes: &netlink_sys::Socket, shared: &Shared) {
        // For marking neighbours as in use, and for the program's map of addresses.
        privileges::keep_only(&[Capability::CAP_NET_ADMIN, Capability::CAP_BPF]);
        let (mut changed, mut next_refresh) = (false, Instant::now());
        while !shared.stop.load(Ordering::Acquire) {
            // What changed does not matter, and an overflow of the socket is a change too.
            let heard = || {
                changes
                    .recv(&mut &mut [0; 64][..], 0)
                    .err()
                    .is_none_or(|error| error.kind() != io::ErrorKind::WouldBlock)
            };
            changed |= (0..CAPACITY).take_while(|_| heard()).count() > 0;
            if changed && Instant::now() >= next_refresh {
                (changed, next_refresh) = (false, Instant::now() + CHANGE_GAP);
                if let Err(error) = self.refresh() {
                    tracing::debug!(%error, "cannot read the interface; sending through the socket");
                    self.link.mac = None;
                }
                shared.generation.fetch_add(1, Ordering::Relaxed);
            }
            while let Some((worker, destination)) = shared.questions.pop() {
                let _ = shared.answers[worker]
                    .push((destination, self.netlink.hop(&self.link, destination)));
            }
            shared.waker.sleep(|waker| {
                let mut watched = [waker, changes.as_fd()]
                    .map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN));
                let _ = poll(
                    &mut watched,
                    if changed { PollTimeout::from(2u8) } else { PollTimeout::NONE },
                );
                watched[0].any() == Some(true)
            });
            shared.waker.take();
        }
    }
}

impl ResolverThread {
    pub fn start(
        link: Link,
        bound: IpAddr,
        steering: Arc<Mutex<Steering>>,
        workers: usize,
    ) -> io::Result<Self> {
        let changes = netlink::subscribe()?;
        let mut watcher = Watcher { netlink: Netlink::open()?, link, bound, steering };
        watcher.refresh()?;
        let shared = Arc::new(Shared {
            questions: ArrayQueue::new(CAPACITY),
            answers: (0..workers).map(|_| ArrayQueue::new(CAPACITY)).collect(),
            generation: AtomicU64::new(0),
            stop: AtomicBool::new(false),
            waker: Waker::new()?,
        });
        let theirs = shared.clone();
        let handle = std::thread::Builder::new()
            .name("wsmp-routes".to_owned())
            .spawn(move || watcher.run(&changes, &theirs))?;
        Ok(Self { shared, handle: Some(handle) })
    }

    pub fn asker(&self, worker: usize) -> Asker {
        Asker { shared: self.shared.clone(), worker }
    }
}

impl Drop for ResolverThread {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Release);
        self.shared.waker.wake();
        let _ = self.handle.take().map(JoinHandle::join);
    }
}
