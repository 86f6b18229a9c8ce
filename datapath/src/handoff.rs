//! Passing a datagram to the thread that it is for.

use crossbeam_queue::ArrayQueue;
use wsmp_protocol::Path;
use wsmp_protocol::wire::frame::MAX_FRAME;

use crate::{IoCounter, IoCounters, Waker};

/// The most datagrams that wait for one thread.
const CAPACITY: usize = 4096;

/// One thread's incoming datagrams. Buffers go back through `spare`, so they are made only once.
pub struct Handoff {
    /// Woken for each datagram.
    pub waker: Waker,
    queue: ArrayQueue<(Path, Vec<u8>)>,
    spare: ArrayQueue<Vec<u8>>,
}

impl Handoff {
    /// An empty one.
    pub fn new(waker: Waker) -> Self {
        Self { waker, queue: ArrayQueue::new(CAPACITY), spare: ArrayQueue::new(CAPACITY) }
    }

    pub(crate) fn push(&self, path: &Path, datagram: &[u8], counters: &mut IoCounters) {
        let is_taken = self.offer(path, datagram);
        counters.count(if is_taken { IoCounter::HandedOff } else { IoCounter::HandoffFull });
    }

    /// Returns whether there was room.
    pub(crate) fn offer(&self, path: &Path, datagram: &[u8]) -> bool {
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.clear();
        // What lies beyond the largest frame can only be padding.
        buffer.extend_from_slice(&datagram[..datagram.len().min(MAX_FRAME)]);
        let pushed =
            self.queue.push((*path, buffer)).map_err(|(_, buffer)| self.spare.push(buffer));
        self.waker.wake();
        pushed.is_ok()
    }

    /// Takes what is there now; whatever comes later brings its own wake.
    pub fn drain(&self, mut each: impl FnMut(&Path, &mut [u8])) {
        for (path, mut buffer) in std::iter::from_fn(|| self.queue.pop()).take(self.queue.len()) {
            each(&path, &mut buffer);
            let _ = self.spare.push(buffer);
        }
    }
}
