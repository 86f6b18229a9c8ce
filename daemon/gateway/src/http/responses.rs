//! Counts of an upstream's responses, by their HTTP and gRPC statuses.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hyper::{HeaderMap, StatusCode};
use wsmp_control::GRPC_CODES;

const CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];
/// What a gRPC client makes of a status that it does not know.
const UNKNOWN: usize = 2;

#[derive(Default)]
pub(crate) struct Responses {
    http: [AtomicU64; CLASSES.len()],
    grpc: [AtomicU64; GRPC_CODES.len()],
    /// Those that the upstream has sent. The node makes the others for it, when it is late.
    received: AtomicU64,
}

impl Responses {
    pub(super) fn count_received(&self, status: StatusCode) {
        self.received.fetch_add(1, Relaxed);
        self.count_http(status);
    }

    pub(super) fn count_http(&self, status: StatusCode) {
        self.http[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].fetch_add(1, Relaxed);
    }

    /// Counts the status in these headers or trailers, if they have one.
    pub(super) fn count_grpc(&self, fields: &HeaderMap) {
        if let Some(code) = fields.get("grpc-status") {
            let code = code.to_str().ok().and_then(|code| code.parse::<usize>().ok());
            self.grpc[code.filter(|&code| code < GRPC_CODES.len()).unwrap_or(UNKNOWN)]
                .fetch_add(1, Relaxed);
        }
    }

    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    pub fn http(&self) -> BTreeMap<String, u64> {
        named(&CLASSES, &self.http)
    }

    pub fn grpc(&self) -> BTreeMap<String, u64> {
        named(&GRPC_CODES, &self.grpc)
    }
}

fn named(names: &[&str], counts: &[AtomicU64]) -> BTreeMap<String, u64> {
    names.iter().zip(counts).map(|(&name, count)| (name.to_owned(), count.load(Relaxed))).collect()
}
