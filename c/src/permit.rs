//! The limit on the requests that a server holds for its program.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MAX_BYTES: usize = 256 << 20;
/// What a request counts for, beside its content. Metadata counts as it is.
const REQUEST_BYTES: usize = 512;

static HELD: AtomicUsize = AtomicUsize::new(0);

/// One request's part of the process's limit, until it is dropped.
pub(crate) struct Permit(usize);

impl Permit {
    pub const FULL: &str = "256 MiB of requests are already at this process's handlers";

    pub fn of(bytes: usize) -> Option<Self> {
        let permit = Self(bytes + REQUEST_BYTES);
        (HELD.fetch_add(permit.0, Relaxed) + permit.0 <= MAX_BYTES).then_some(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        HELD.fetch_sub(self.0, Relaxed);
    }
}
