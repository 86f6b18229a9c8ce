//! The clock that all of a process's endpoints share.

use std::sync::LazyLock;
use std::time::Instant;

use wsmp_protocol::Time;

/// The time on it.
#[inline]
pub fn now() -> Time {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    Time::default() + ORIGIN.elapsed()
}
