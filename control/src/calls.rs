//! The calls of one service, or of one outbound to one server.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// The names of gRPC's statuses, by their numbers.
pub const GRPC_CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];
/// The gRPC statuses that blame the server.
const GRPC_ERRORS: [&str; 5] =
    ["UNKNOWN", "DEADLINE_EXCEEDED", "INTERNAL", "UNAVAILABLE", "DATA_LOSS"];

/// The calls that have ended since the start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Calls {
    /// The service's or the outbound's.
    pub name: String,
    /// Null for a service, and for an outbound's calls that reached no server.
    pub server: Option<SocketAddr>,
    /// How many have ended in each way.
    pub outcomes: BTreeMap<String, u64>,
    /// The sum of their durations.
    pub seconds: f64,
    /// Rising bounds in seconds, each with the calls between the bound before and itself. The last is null.
    pub durations: Vec<(Option<f64>, u64)>,
    /// The responses of a service's HTTP server, by their class.
    pub http_responses: BTreeMap<String, u64>,
    /// The responses of a service's gRPC server, by their status.
    #[serde(default)]
    pub grpc_responses: BTreeMap<String, u64>,
}

impl Calls {
    /// How many there are.
    pub fn count(&self) -> u64 {
        self.outcomes.values().sum()
    }

    /// How many were neither answered nor cancelled, or were answered with a status that blames the server.
    pub fn errors(&self) -> u64 {
        let failed =
            self.outcomes.iter().filter(|(name, _)| !matches!(name.as_str(), "ok" | "cancelled"));
        let failed: u64 = failed.map(|(_, count)| count).sum();
        // A caller of plain bytes gets such a status as a failure, and it must not count twice.
        let statuses = self.http_responses.get("5xx").copied().unwrap_or(0);
        let codes: u64 = GRPC_ERRORS.iter().filter_map(|&code| self.grpc_responses.get(code)).sum();
        failed + codes + statuses.saturating_sub(self.outcomes.get("failed").copied().unwrap_or(0))
    }

    /// Their mean duration in seconds, if there are any.
    pub fn mean(&self) -> Option<f64> {
        (self.count() > 0).then(|| self.seconds / self.count() as f64)
    }

    /// The least bound that this share of them kept within. It is infinite for the last bucket.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let mut so_far = 0;
        let reaches = |bucket: &&(_, u64)| {
            so_far += bucket.1;
            so_far > 0 && so_far as f64 >= share * self.count() as f64
        };
        self.durations.iter().find(reaches).map(|bucket| bucket.0.unwrap_or(f64::INFINITY))
    }

    /// The calls that have ended since `earlier`, which lists the same or other ones.
    pub fn since(&self, earlier: &[Self]) -> Self {
        let mut calls = self.clone();
        let is_same = |old: &&Self| (&old.name, old.server) == (&self.name, self.server);
        // A node that was restarted counts from zero again.
        let Some(old) = earlier.iter().find(is_same).filter(|old| old.count() <= self.count())
        else {
            return calls;
        };
        let counts = calls.outcomes.values_mut().zip(old.outcomes.values());
        let counts =
            counts.chain(calls.http_responses.values_mut().zip(old.http_responses.values()));
        let counts =
            counts.chain(calls.grpc_responses.values_mut().zip(old.grpc_responses.values()));
        let buckets =
            calls.durations.iter_mut().zip(&old.durations).map(|(new, old)| (&mut new.1, &old.1));
        counts.chain(buckets).for_each(|(new, old)| *new = new.saturating_sub(*old));
        calls.seconds = (calls.seconds - old.seconds).max(0.0);
        calls
    }
}
