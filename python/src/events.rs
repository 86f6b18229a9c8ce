//! Waiting for the engine: in an event loop, or on a thread.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};
use pyo3::prelude::*;

/// A blocked thread looks for signals this often.
pub const SIGNAL_GAP: Duration = Duration::from_millis(20);

/// The tokens of what has become ready, and a descriptor that is readable while there are any.
#[pyclass(frozen, module = "wsmp._native")]
pub struct Events(pub Arc<Queue>);

pub struct Queue {
    state: Mutex<State>,
    descriptor: EventFd,
}

#[derive(Default)]
struct State {
    /// Each future is here at most once for each time that it was polled.
    tokens: Vec<u64>,
    is_readable: bool,
    /// The loop is about to take them, and needs no wake.
    is_attended: bool,
}

impl Queue {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn push(&self, token: u64) {
        let mut state = self.state();
        state.tokens.push(token);
        if !state.is_attended && !std::mem::replace(&mut state.is_readable, true) {
            drop(state);
            // It fails only when its counter is full, and is readable then.
            let _ = self.descriptor.write(1);
        }
    }

    /// Runs `work`, and takes the tokens. What `work` adds costs no system call.
    pub fn take_after(&self, work: impl FnOnce()) -> Vec<u64> {
        self.state().is_attended = true;
        work();
        let mut state = self.state();
        state.is_attended = false;
        std::mem::take(&mut state.tokens)
    }
}

#[pymethods]
impl Events {
    #[new]
    fn new() -> PyResult<Self> {
        let descriptor = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)
            .map_err(std::io::Error::from)?;
        Ok(Self(Arc::new(Queue { state: Mutex::default(), descriptor })))
    }

    fn fileno(&self) -> i32 {
        self.0.descriptor.as_fd().as_raw_fd()
    }

    /// For when the descriptor is readable.
    fn take(&self) -> Vec<u64> {
        let _ = self.0.descriptor.read();
        let mut state = self.0.state();
        state.is_readable = false;
        std::mem::take(&mut state.tokens)
    }
}

impl Events {
    /// Polls once. If that is pending, `token` comes when it is worth polling again.
    pub fn poll<T>(&self, token: u64, poll: impl FnOnce(&mut Context<'_>) -> Poll<T>) -> Option<T> {
        struct Token(Arc<Queue>, u64);
        impl Wake for Token {
            fn wake(self: Arc<Self>) {
                self.0.push(self.1);
            }
        }
        let waker = Waker::from(Arc::new(Token(self.0.clone(), token)));
        match poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => Some(value),
            Poll::Pending => None,
        }
    }
}

/// Polls under the GIL, and waits without it, until that is ready or a signal's handler raises.
pub fn block_on<T>(
    py: Python<'_>,
    mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> PyResult<T> {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        if let Poll::Ready(value) = poll(&mut Context::from_waker(&waker)) {
            return Ok(value);
        }
        py.detach(|| thread::park_timeout(SIGNAL_GAP));
        py.check_signals()?;
    }
}
