//! The workers' end of a service's queues: the service as a worker runs it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use wsmp_node::{Fault, Reply, Request, Service};
use wsmp_protocol::mapped_octets;
use wsmp_protocol::wire::metadata;

use super::{Entry, IN_A_TASK, MAX_WEIGHT, REQUEST_WEIGHT, RequestGroup, Shared};
use crate::{GatewayCounter, SharedCounters, wakers};

/// What the workers' copies of a service share. Dropping the last closes the queues.
pub(super) struct Producer {
    pub name: String,
    /// The application is told who calls.
    pub names_callers: bool,
    pub queues: Vec<Arc<Shared>>,
    pub counters: SharedCounters,
}

impl Drop for Producer {
    fn drop(&mut self) {
        for shared in &self.queues {
            shared.closed.store(true, Ordering::SeqCst);
            shared.wake();
        }
    }
}

/// The service as a worker runs it.
pub(crate) struct QueueService {
    producer: Arc<Producer>,
    /// What this turn has for each queue.
    filling: Vec<Option<Box<RequestGroup>>>,
}

impl QueueService {
    pub(super) fn new(producer: Arc<Producer>) -> Self {
        Self { filling: producer.queues.iter().map(|_| None).collect(), producer }
    }

    /// Whether a worker has a connection on which the application has not stopped answering.
    pub fn is_answering(&self) -> bool {
        self.producer.queues.iter().any(|shared| {
            shared.worker.load(Ordering::Relaxed) != IN_A_TASK
                && !shared.is_stuck.load(Ordering::Relaxed)
        })
    }

    /// The least loaded connection that is up, and the weight of them all. Of two alike, one on
    /// this worker is better.
    #[inline]
    fn choose(&self) -> (usize, usize) {
        let mut total = 0;
        let mut best = ((true, usize::MAX, true), 0);
        for (index, (shared, filling)) in self.producer.queues.iter().zip(&self.filling).enumerate()
        {
            let weight = shared.weight.load(Ordering::Relaxed)
                + filling.as_ref().map_or(0, |batch| batch.weight);
            let worker = shared.worker.load(Ordering::Relaxed);
            total += weight;
            best =
                best.min(((worker == IN_A_TASK, weight, wakers::current() != Some(worker)), index));
        }
        (best.1, total)
    }

    #[cold]
    fn refusal(&self) -> String {
        self.producer.counters.count(GatewayCounter::Shed);
        format!("the queue of service `{}` is full", self.producer.name)
    }

    fn send(&mut self, index: usize) {
        let Some(batch) = self.filling[index].take() else { return };
        let shared = &self.producer.queues[index];
        shared.weight.fetch_add(batch.weight, Ordering::Relaxed);
        // Several workers can pass the limit on weight together, by a little.
        if let Err(batch) = shared.batches.push(batch) {
            shared.weight.fetch_sub(batch.weight, Ordering::Relaxed);
            for entry in batch.requests {
                entry.responder.fail(Fault::Overloaded, &self.refusal());
            }
        }
        if shared.closed.load(Ordering::SeqCst) { shared.fail_all() } else { shared.wake() }
    }
}

impl Clone for QueueService {
    fn clone(&self) -> Self {
        Self::new(self.producer.clone())
    }
}

impl Service for QueueService {
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let content = request.content();
        let priority = request.priority();
        let metadata = request.metadata();
        let len = metadata::len(metadata) + content.len();
        let weight = REQUEST_WEIGHT + len;
        let (index, total) = self.choose();
        // Priority 0 may fill half of the queue, and 255 all of it.
        if total + weight > MAX_WEIGHT / 2 + MAX_WEIGHT / 2 * usize::from(priority) / 255 {
            return reply.fail(Fault::Overloaded, &self.refusal());
        }
        if self.filling[index].as_ref().is_some_and(|batch| batch.priority != priority) {
            self.send(index);
        }
        let spare = &self.producer.queues[index].spare;
        let batch = self.filling[index].get_or_insert_with(|| spare.pop().unwrap_or_default());
        batch.priority = priority;
        batch.worker = wakers::current().unwrap_or(0);
        batch.weight += weight;
        let start = batch.bytes.len();
        if !metadata.is_empty() {
            metadata::write(metadata, &mut batch.bytes);
        }
        wsmp_protocol::append(&mut batch.bytes, content);
        if self.producer.names_callers {
            batch.bytes.extend(mapped_octets(request.peer().ip()));
            batch.bytes.extend(request.peer().port().to_be_bytes());
            batch.bytes.extend_from_slice(request.key_name().as_bytes());
            if let Some(identity) = request.identity() {
                batch.bytes.push(b' ');
                batch.bytes.extend_from_slice(identity.as_bytes());
            }
        }
        batch.requests.push_back(Entry {
            caller_len: (batch.bytes.len() - start - len) as u16,
            responder: reply.later(),
            one_way: request.is_one_way(),
            start: start as u32,
            has_metadata: !metadata.is_empty(),
            len: len as u32,
        });
    }

    fn flush(&mut self) {
        (0..self.filling.len()).for_each(|index| self.send(index));
    }
}
