//! A deterministic simulator: real endpoints, virtual time and a seeded, hostile network.
//!
//! Every run is audited as it goes (`audit.rs`). `seeds.rs` draws whole scenarios from a seed, and
//! the other test modules each stage one situation.

mod app;
mod audit;
mod bottleneck;
mod host;
mod network;
mod streaming;
mod tcp;
mod uploads;
mod world;

mod balancing;
mod calls;
mod certificates;
mod congestion;
mod delivery;
mod handshakes;
mod hostile;
mod large;
mod path_mtu;
mod recovery;
mod seeds;
mod stalls;
mod streams;

use std::time::Duration;

/// A defence that a test switches off to show that the audit notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sabotage {
    Deduplication,
    ReplayWindow,
}

/// The alias of a service's name.
const fn named(service: u8) -> u8 {
    129 + service
}

const fn micros(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
