//! A server's figures.

use std::net::SocketAddr;
use std::time::Duration;

use wsmp_protocol::{Metric, MetricKind, Tally, Usage};

/// One of a server's counters, summed over its workers.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Counter {
    /// Its name, as in `wsmp status`.
    pub name: &'static str,
    /// What it counts.
    pub help: &'static str,
    /// Whether it counts something discarded or refused.
    pub is_drop: bool,
    /// The count since the start.
    pub value: u64,
}

/// Counts as [`Counter`]s.
pub fn counters(counts: impl IntoIterator<Item = (Metric, u64)>) -> Vec<Counter> {
    let mut stats = Stats::default();
    stats.add_counters(counts);
    stats.counters
}

/// The calls that have ended at one service, or from one outbound to one server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CallStats {
    /// A service's name, or else its id. For a client, the addresses that it was given.
    pub name: String,
    /// The server that was called. `None` for a service, and for the calls that reached no server.
    pub server: Option<SocketAddr>,
    tally: Tally,
}

impl CallStats {
    pub(crate) fn new(name: String, server: Option<SocketAddr>, tally: Tally) -> Self {
        Self { name, server, tally }
    }

    /// How many have ended in each way: `ok`, `failed`, `invalid`, `forbidden`, `overloaded`,
    /// `unavailable`, `timeout` and `cancelled`.
    pub fn outcomes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.tally.outcomes()
    }

    /// The count of one of those; zero if there is none.
    pub fn outcome(&self, name: &str) -> u64 {
        self.outcomes().find(|outcome| outcome.0 == name).map_or(0, |outcome| outcome.1)
    }

    /// A histogram: rising bounds, each with how many calls took longer than the one before and no
    /// longer than itself. The last is [`Duration::MAX`].
    pub fn durations(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.tally.buckets()
    }

    /// The sum of the durations.
    pub fn total_time(&self) -> Duration {
        self.tally.total_time()
    }
}

/// Adds `more` to `sorted`, which stays in order of name and server.
fn merge(sorted: &mut Vec<CallStats>, more: &[CallStats]) {
    for new in more {
        match sorted.binary_search_by_key(&(&new.name, new.server), |old| (&old.name, old.server)) {
            Ok(place) => sorted[place].tally.merge(&new.tally),
            Err(place) => sorted.insert(place, new.clone()),
        }
    }
}

/// A server's figures at one moment.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Established sessions, incoming and outgoing.
    pub sessions: usize,
    /// The sessions whose peer has proved a certificate.
    pub certified_sessions: usize,
    /// Handshakes answered and not yet finished.
    pub half_open: usize,
    /// Requests whose service has not answered yet.
    pub running: usize,
    /// Streams that have begun, incoming and outgoing.
    pub streams: usize,
    /// How far their windows have grown beyond the first 64 KiB.
    pub stream_bytes: usize,
    /// Bytes that they hold for their readers.
    pub stream_buffer_bytes: usize,
    /// Bytes of unfinished envelopes.
    pub reassembly_bytes: usize,
    /// Bytes set aside for large messages whose segments are still coming.
    pub segment_bytes: usize,
    /// Bytes of replies kept until they are acknowledged.
    pub reply_bytes: usize,
    /// Bytes of this node's own unanswered requests.
    pub request_bytes: usize,
    /// Each service's requests and one-way messages. Broadcasts and YX messages are not among them.
    pub services: Vec<CallStats>,
    /// The calls of each client that the server carries, by the server that they went to.
    pub outbounds: Vec<CallStats>,
    /// Each worker's part. These have no `workers` of their own, and only the workers' counters.
    pub workers: Vec<Stats>,
    /// Every counter.
    pub counters: Vec<Counter>,
}

impl Stats {
    /// The value of the counter with this name; zero if there is none.
    pub fn counter(&self, name: &str) -> u64 {
        self.counters.iter().find(|counter| counter.name == name).map_or(0, |counter| counter.value)
    }

    pub(crate) fn add_calls(&mut self, services: &[CallStats], outbounds: &[CallStats]) {
        merge(&mut self.services, services);
        merge(&mut self.outbounds, outbounds);
    }

    pub(crate) fn add_usage(&mut self, usage: Usage) {
        self.sessions += usage.sessions;
        self.certified_sessions += usage.certified_sessions;
        self.half_open += usage.half_open;
        self.running += usage.running;
        self.streams += usage.streams;
        self.stream_bytes += usage.stream_bytes;
        self.stream_buffer_bytes += usage.stream_buffer_bytes;
        self.reassembly_bytes += usage.reassembly_bytes;
        self.segment_bytes += usage.segment_bytes;
        self.reply_bytes += usage.reply_bytes;
        self.request_bytes += usage.request_bytes;
    }

    pub(crate) fn add_counters(&mut self, counters: impl IntoIterator<Item = (Metric, u64)>) {
        for (Metric { name, help, kind }, value) in counters {
            let is_drop = kind == MetricKind::Drop;
            match self.counters.iter_mut().find(|counter| counter.name == name) {
                Some(counter) => counter.value += value,
                None => self.counters.push(Counter { name, help, is_drop, value }),
            }
        }
    }
}
