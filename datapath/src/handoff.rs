//! Passing a datagram that landed on the wrong worker to the one that owns its session.

use crossbeam_queue::ArrayQueue;
use wsmp_protocol::Path;

use crate::Waker;

/// The most datagrams that wait for one worker.
const CAPACITY: usize = 4096;

/// One worker's incoming datagrams. Buffers go back through `spare`, so they are made only once.
pub(crate) struct Handoff {
    pub waker: Waker,
    queue: ArrayQueue<(Path, Vec<u8>)>,
    spare: ArrayQueue<Vec<u8>>,
}

impl Handoff {
    pub fn new(waker: Waker) -> Self {
        Self { waker, queue: ArrayQueue::new(CAPACITY), spare: ArrayQueue::new(CAPACITY) }
    }

    /// Returns whether there was room.
    pub fn push(&self, path: &Path, datagram: &[u8]) -> bool {
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.clear();
        // What lies beyond the largest frame can only be padding.
        buffer.extend_from_slice(
            &datagram[..datagram.len().min(wsmp_protocol::wire::frame::MAX_FRAME)],
        );
        let pushed =
            self.queue.push((*path, buffer)).map_err(|(_, buffer)| self.spare.push(buffer)).is_ok();
        self.waker.wake();
        pushed
    }

    /// Takes what is there now; whatever comes later brings its own wake.
    pub fn drain(&self, mut each: impl FnMut(&Path, &mut [u8])) {
        for (path, mut buffer) in std::iter::from_fn(|| self.queue.pop()).take(self.queue.len()) {
            each(&path, &mut buffer);
            let _ = self.spare.push(buffer);
        }
    }
}
