//! A descriptor that other threads make readable.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Wake;

use nix::sys::eventfd::{EfdFlags, EventFd};

pub(crate) struct Signal {
    descriptor: EventFd,
    /// It has been raised since it was last lowered, so raising it again needs no system call.
    is_raised: AtomicBool,
}

impl Signal {
    pub fn new() -> io::Result<Self> {
        let descriptor = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { descriptor, is_raised: AtomicBool::new(false) })
    }

    pub fn descriptor(&self) -> c_int {
        self.descriptor.as_fd().as_raw_fd()
    }

    pub fn raise(&self) {
        if !self.is_raised.swap(true, Ordering::SeqCst) {
            // It fails only when its counter is full, and is readable then.
            let _ = self.descriptor.write(1);
        }
    }

    /// Its caller must look for work afterwards.
    pub fn lower(&self) {
        // While the write of whoever has raised it is still to come, it must count as raised.
        if self.is_raised.load(Ordering::SeqCst) && self.descriptor.read().is_ok() {
            self.is_raised.store(false, Ordering::SeqCst);
        }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise();
    }
}
