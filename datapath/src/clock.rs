//! The clock that all of a process's endpoints share.

use std::sync::LazyLock;

use nix::time::ClockId;
use wsmp_protocol::Time;

/// The time on it.
#[inline]
pub fn now() -> Time {
    static ORIGIN: LazyLock<u64> = LazyLock::new(monotonic_nanos);
    let origin = *ORIGIN;
    Time::from_nanos(monotonic_nanos().saturating_sub(origin))
}

/// The clock behind `Instant`, without the arithmetic that slows each turn of a spinning thread.
#[inline]
fn monotonic_nanos() -> u64 {
    let time = ClockId::CLOCK_MONOTONIC.now().expect("Linux has this clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}
