//! Waking a worker, without a system call unless it sleeps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use std::time::Duration;

use crossbeam_utils::CachePadded;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

const AWAKE: u8 = 0;
const NOTIFIED: u8 = 1;
const ASLEEP: u8 = 2;

/// Tells a thread that one of its queues has something new.
#[derive(Clone)]
pub struct Waker(Arc<(CachePadded<AtomicU8>, EventFd)>);

/// For a future that the woken thread polls.
impl std::task::Wake for Waker {
    fn wake(self: Arc<Self>) {
        Self::wake(&self);
    }
}

impl Waker {
    /// A waker that nobody has used yet.
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self(Arc::new((CachePadded::new(AtomicU8::new(AWAKE)), event))))
    }

    /// Call this after adding to the queue.
    #[inline]
    pub fn wake(&self) {
        if self.0.0.swap(NOTIFIED, Ordering::AcqRel) == ASLEEP {
            // It fails only when the counter is full, and then the sleeper wakes anyway.
            let _ = self.0.1.write(1);
        }
    }

    /// Whether there has been a wake that nobody has taken.
    #[inline]
    pub fn is_pending(&self) -> bool {
        self.0.0.load(Ordering::Relaxed) == NOTIFIED
    }

    /// Whether there was a wake since the last call. Look at the queues afterwards.
    #[inline]
    pub fn take(&self) -> bool {
        self.is_pending() && self.0.0.swap(AWAKE, Ordering::AcqRel) == NOTIFIED
    }

    /// Waits for a wake, for `other` to become readable, or for `timeout`, and then takes the wake.
    pub fn wait(&self, other: Option<BorrowedFd<'_>>, timeout: Duration) {
        self.sleep(|own| {
            let mut watched =
                [own, other.unwrap_or(own)].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = ppoll(&mut watched, Some(timeout.min(Duration::from_secs(3600)).into()), None);
            watched[0].any() == Some(true)
        });
        self.take();
    }

    /// Runs `wait` unless a wake is pending. It must return once the descriptor is readable, and
    /// say whether it was.
    pub(crate) fn sleep<'a>(&'a self, wait: impl FnOnce(BorrowedFd<'a>) -> bool) {
        let (state, event) = &*self.0;
        if state.compare_exchange(AWAKE, ASLEEP, Ordering::AcqRel, Ordering::Acquire).is_ok() {
            let readable = wait(event.as_fd());
            let _ = state.compare_exchange(ASLEEP, AWAKE, Ordering::AcqRel, Ordering::Acquire);
            if readable {
                let _ = event.read();
            }
        }
    }
}
