//! Telling when a node that takes no more sessions has finished its work.

use std::time::{Duration, Instant};

use wsmp_datapath::Workers;
use wsmp_protocol::Endpoint;

use crate::Cluster;
use crate::server::ServiceCounter;
use crate::worker::WorkerState;

/// How often a drain looks at the workers.
const POLL: Duration = Duration::from_millis(20);
/// A client closes its session once it has heard of a drain and has its answers. One that has not may
/// have requests on the way, so a drain waits for it until no request has come for this long.
const QUIET: Duration = Duration::from_secs(1);

/// A drain that has begun.
pub struct Drain<'a> {
    workers: &'a Workers<WorkerState>,
    cluster: Option<Cluster>,
    /// It also waits until the node's applications have stopped making calls.
    waits_for_outbounds: bool,
    /// How many requests and outbound calls there had been at the last look, and since when.
    counts: [(u64, Instant); 2],
    is_busy: bool,
}

/// What a drain waits for, on one worker.
struct Unfinished {
    requests: u64,
    outbound_calls: u64,
    has_clients: bool,
    has_open_calls: bool,
    is_busy: bool,
}

impl Unfinished {
    fn of(state: &mut WorkerState, endpoint: &mut Endpoint) -> Self {
        let usage = endpoint.usage();
        let running = usage.running + state.services.open_callerless();
        let outcomes = endpoint.called().flat_map(|(_, _, tally)| tally.outcomes());
        Self {
            requests: state.services.counters().get(ServiceCounter::Requests),
            outbound_calls: outcomes.map(|(_, count)| count).sum(),
            has_clients: endpoint.has_clients(),
            has_open_calls: endpoint.has_counted_calls(),
            is_busy: running > 0 || usage.reply_bytes > 0 || endpoint.is_gathering_a_request(),
        }
    }
}

impl<'a> Drain<'a> {
    pub(super) fn begin(workers: &'a Workers<WorkerState>, cluster: Option<Cluster>) -> Self {
        workers.each(|_, endpoint| endpoint.drain());
        let counts = [(0, Instant::now()); 2];
        Self { workers, cluster, waits_for_outbounds: false, counts, is_busy: true }
    }

    /// Has it last until no outbound call is open, and none has been for a second.
    #[must_use]
    pub fn with_outbounds(self) -> Self {
        Self { waits_for_outbounds: true, ..self }
    }

    /// Waits until it is over, or until `deadline`. Returns whether no accepted work is left.
    pub fn wait(&mut self, deadline: Instant) -> bool {
        while !self.is_over() && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
        !self.is_busy
    }

    /// Looks at the workers, and returns whether it is over.
    pub fn is_over(&mut self) -> bool {
        let is_forwarding = self.cluster.as_ref().is_some_and(Cluster::is_forwarding);
        let workers = self.workers.each(Unfinished::of);
        let any = |holds: fn(&Unfinished) -> bool| workers.iter().any(holds);
        let requests = workers.iter().map(|worker| worker.requests).sum();
        let calls = workers.iter().map(|worker| worker.outbound_calls).sum();
        for (last, count) in self.counts.iter_mut().zip([requests, calls]) {
            if last.0 != count {
                *last = (count, Instant::now());
            }
        }
        let [no_requests, no_calls] = self.counts.map(|(_, since)| since.elapsed() >= QUIET);
        let is_calling = any(|worker| worker.has_open_calls) || (calls > 0 && !no_calls);
        let has_predecessors = !self.workers.predecessors().is_empty();
        self.is_busy = is_forwarding || has_predecessors || any(|worker| worker.is_busy);
        let expects_requests = !no_requests && any(|worker| worker.has_clients);
        !(self.is_busy || expects_requests || (self.waits_for_outbounds && is_calling))
    }
}
