//! A connection's end of its queue: which requests go on to the application, and when.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::Duration;

use wsmp_http::Caller;
use wsmp_node::bridge::{deadline_of, encoding_of, now};
use wsmp_node::server::Shedding;
use wsmp_node::{Fault, Metadata, Responder};
use wsmp_protocol::Time;
use wsmp_protocol::wire::metadata;
use wsmp_protocol::wire::timeouts::Timeout;

use super::{Entry, IN_A_TASK, KEPT_BYTES, RequestGroup, Shared};
use crate::concurrency::{Admitted, Aimd};
use crate::priority::PriorityQueue;
use crate::{GatewayCounter, SharedCounters, wakers};

/// An application is taken to be at work on a request for this many more timeouts, unless it answers.
pub(crate) const OVERTIME: u32 = 4;

/// How long an exchange whose caller has no deadline may wait, unless the service has a `timeout`.
pub(crate) const DEFAULT_EXCHANGE_TIMEOUT: Duration = Duration::from_secs(60);
/// A caller with a long deadline is told this much before it that the application has not answered.
const NOTICE_NANOS: u64 = 500_000_000;

/// A request that awaits its answer.
pub(crate) struct OpenRequest {
    pub responder: Responder,
    /// When the service's timeout runs out.
    pub deadline: Time,
    pub weight: usize,
}

impl Entry {
    #[inline(always)]
    fn open_until(self, deadline: Time) -> OpenRequest {
        OpenRequest { weight: self.weight(), responder: self.responder, deadline }
    }
}

impl OpenRequest {
    /// The time until that or its caller's deadline, in milliseconds rounded up.
    pub fn millis_left(&self, now: Time) -> u32 {
        Timeout::between(now, self.deadline.min(deadline_of(&self.responder))).0
    }
}

/// A request that the application is to be given now.
pub(crate) struct Job<'a> {
    pub request: OpenRequest,
    pub admitted: Admitted,
    pub priority: u8,
    /// The worker that it came to.
    pub worker: usize,
    pub one_way: bool,
    pub metadata: Metadata<'a>,
    pub content: &'a [u8],
    caller: &'a [u8],
}

impl<'a> Job<'a> {
    /// Who calls, if the service is one that is told. It leaves the time out.
    pub fn caller(&self) -> Option<Caller<'a>> {
        let (ip, rest) = self.caller.split_first_chunk::<16>()?;
        let (port, names) = rest.split_first_chunk()?;
        let mut names = std::str::from_utf8(names).ok()?.split(' ');
        let address = (*ip, u16::from_be_bytes(*port)).into();
        Some(Caller { key_name: names.next()?, identity: names.next(), address, time_left: None })
    }
}

/// A connection's end of its queue.
pub(crate) struct RequestQueue {
    shared: Arc<Shared>,
    /// Each batch with the time of its arrival. None is empty.
    queue: PriorityQueue<(Time, Box<RequestGroup>)>,
    /// The batch that was emptied last, whose bytes its last job borrows.
    spent: Option<Box<RequestGroup>>,
    pub admission: Admission,
}

/// Decides about a queue's requests, and answers those that it does not let through.
pub(crate) struct Admission {
    name: String,
    timeout: Duration,
    /// That is only the default, and a caller's deadline replaces it.
    follows_callers: bool,
    pub counters: SharedCounters,
    concurrency: Aimd,
    shedding: Shedding,
    /// Until then the application counts as answering, and so as overloaded rather than stuck.
    answering_until: Time,
    /// The weight of the requests that have ended since the last [`RequestQueue::settle`].
    ended: usize,
}

impl RequestQueue {
    pub(super) fn new(
        service: &wsmp_config::Service,
        shared: Arc<Shared>,
        counters: SharedCounters,
    ) -> Self {
        let admission = Admission {
            name: service.name.clone(),
            timeout: service.timeout(),
            follows_callers: service.is_http() && service.stated_timeout.is_none(),
            counters,
            concurrency: Aimd::default(),
            shedding: Shedding::default(),
            answering_until: Time::default(),
            ended: 0,
        };
        Self { shared, queue: PriorityQueue::default(), spent: None, admission }
    }

    /// Says where this end is from now on: on this thread's worker, or else in a task.
    pub fn claim(&self) {
        self.shared.worker.store(wakers::current().unwrap_or(IN_A_TASK), Ordering::SeqCst);
    }

    /// Whether the service has been removed and every one of its requests answered.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.shared.closed.load(Ordering::SeqCst)
            && self.shared.weight.load(Ordering::Relaxed) == self.admission.ended
    }

    /// Takes in what the workers have sent. Its timeout counts from `now`.
    #[inline]
    pub fn fill(&mut self, now: Time) {
        while !self.shared.batches.is_empty()
            && let Some(batch) = self.shared.batches.pop()
        {
            self.queue.push(batch.priority, (now, batch));
        }
    }

    /// For a task: waits until there is more to take in and does so, or until it is finished.
    pub async fn wait(&mut self) {
        self.settle();
        std::future::poll_fn(|context| {
            self.shared.task.register(context.waker());
            let is_ready = !self.shared.batches.is_empty() || self.is_finished();
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        self.fill(now());
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// The next request for an application that has `load` already, if it `has_room` and should be
    /// given more. Those at the front that are dead, or have waited too long, are ended on the way.
    #[inline(always)]
    pub fn pop(&mut self, now: Time, load: usize, has_room: bool) -> Option<Job<'_>> {
        loop {
            self.recycle();
            let (arrived, batch) = self.queue.first_mut()?;
            let arrived = *arrived;
            let verdict = self.admission.judge(now, arrived, batch.requests.front()?);
            if verdict.is_none() && !(has_room && self.admission.concurrency.admits(load)) {
                return None;
            }
            let entry = batch.requests.pop_front()?;
            let is_last = batch.requests.is_empty();
            if is_last {
                self.spent = Some(self.queue.pop()?.1);
            }
            if let Some(verdict) = verdict {
                self.admission.carry_out(verdict, entry);
                continue;
            }
            let batch = if is_last { self.spent.as_ref()? } else { &self.queue.first_mut()?.1 };
            let (bytes, rest) = batch.bytes[entry.start as usize..].split_at(entry.len as usize);
            let split = entry.has_metadata.then(|| metadata::split(bytes)).flatten();
            let (metadata, content) = split.unwrap_or((Metadata::default(), bytes));
            let deadline = self.admission.own_deadline(arrived, &entry.responder);
            let budget = deadline.min(deadline_of(&entry.responder)).nanos_since(now);
            let load = load as u32 + 1;
            return Some(Job {
                admitted: Admitted { at: now, load, budget: (budget / 1_000_000) as u32 },
                priority: batch.priority,
                worker: batch.worker,
                one_way: entry.one_way,
                metadata,
                content,
                caller: &rest[..entry.caller_len.into()],
                request: entry.open_until(deadline),
            });
        }
    }

    #[inline]
    fn recycle(&mut self) {
        if let Some(mut batch) =
            self.spent.take().filter(|batch| batch.bytes.capacity() <= KEPT_BYTES)
        {
            batch.bytes.clear();
            batch.weight = 0;
            let _ = self.shared.spare.push(batch);
        }
    }

    /// How often to [sweep](Self::sweep) it, and to look for requests whose time has run out.
    pub fn tick(&self) -> Duration {
        (self.admission.timeout / 32).clamp(Duration::from_millis(1), Duration::from_millis(50))
    }

    /// Ends every queued request that is dead or has waited too long, wherever it is.
    pub fn sweep(&mut self, now: Time) {
        self.queue.retain(|(arrived, batch)| {
            for _ in 0..batch.requests.len() {
                let Some(entry) = batch.requests.pop_front() else { break };
                match self.admission.judge(now, *arrived, &entry) {
                    Some(verdict) => self.admission.carry_out(verdict, entry),
                    None => batch.requests.push_back(entry),
                }
            }
            !batch.requests.is_empty()
        });
    }

    /// Fails every queued request, because the application `did` something.
    pub fn refuse_all(&mut self, did: &str) {
        self.fill(now());
        while let Some((_, batch)) = self.queue.pop() {
            for entry in batch.requests {
                let request = entry.open_until(Time::NEVER);
                self.admission.fail(request, Fault::NotReady, GatewayCounter::Unavailable, did);
            }
        }
    }

    /// Makes room for as much as has ended.
    #[inline]
    pub fn settle(&mut self) {
        if self.admission.ended > 0 {
            self.shared
                .weight
                .fetch_sub(std::mem::take(&mut self.admission.ended), Ordering::Relaxed);
        }
    }

    /// Says whether the application has stopped answering.
    #[inline]
    pub fn set_stuck(&self, is_stuck: bool) {
        if self.shared.is_stuck.load(Ordering::Relaxed) != is_stuck {
            self.shared.is_stuck.store(is_stuck, Ordering::Relaxed);
        }
    }
}

impl Drop for RequestQueue {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::SeqCst);
        self.refuse_all("is no longer served by this node");
        self.shared.fail_all();
    }
}

/// Why a request does not go to the application.
#[derive(Clone, Copy)]
enum Verdict {
    Cancelled,
    Shed,
    TimedOut,
}

impl Admission {
    /// When the node stops waiting for the application.
    #[inline(always)]
    fn own_deadline(&self, arrived: Time, responder: &Responder) -> Time {
        let usual = arrived + self.timeout;
        if !self.follows_callers {
            return usual;
        }
        match deadline_of(responder) {
            Time::NEVER if encoding_of(responder).opens_stream() => {
                arrived + DEFAULT_EXCHANGE_TIMEOUT
            }
            Time::NEVER => usual,
            theirs => usual.max(Time::from_nanos(theirs.as_nanos().saturating_sub(NOTICE_NANOS))),
        }
    }

    #[inline(always)]
    fn judge(&self, now: Time, arrived: Time, Entry { responder, .. }: &Entry) -> Option<Verdict> {
        let own_deadline = self.own_deadline(arrived, responder);
        let deadline = own_deadline.min(deadline_of(responder));
        if now > arrived
            && now < self.answering_until
            && self.shedding.refuses(now, arrived, deadline, self.concurrency.expected())
        {
            Some(Verdict::Shed)
        } else if now >= own_deadline {
            Some(Verdict::TimedOut)
        } else {
            (now >= deadline || responder.is_cancelled()).then_some(Verdict::Cancelled)
        }
    }

    #[cold]
    fn carry_out(&mut self, verdict: Verdict, entry: Entry) {
        let (fault, counter, did) = match verdict {
            Verdict::Shed => {
                (Fault::Overloaded, GatewayCounter::Shed, "has more than it can do".to_owned())
            }
            Verdict::Cancelled => (
                Fault::NotReady,
                GatewayCounter::Cancelled,
                "did not take the request before its deadline".to_owned(),
            ),
            Verdict::TimedOut => (Fault::NotReady, GatewayCounter::Timeouts, self.lateness("take")),
        };
        self.fail(entry.open_until(Time::NEVER), fault, counter, &did);
    }

    /// The application has answered a request, even if too late.
    #[inline(always)]
    pub fn on_answer(&mut self, now: Time, admitted: Admitted) {
        self.concurrency.on_answer(now, admitted);
        self.answering_until = now + self.timeout;
    }

    /// A request's time has run out at the application, whose answer will not be seen.
    pub fn on_miss(&mut self, now: Time, admitted: Admitted) {
        self.concurrency.on_miss(now, admitted);
    }

    /// What was learnt of the application is of no use for its successor.
    pub fn reset(&mut self) {
        self.concurrency = Aimd::default();
    }

    /// How long a request that has timed out still counts as being at the application.
    pub fn overtime(&self) -> Duration {
        OVERTIME * self.timeout
    }

    /// Ends a request, whose answer is the caller's to give.
    #[inline(always)]
    pub fn end(&mut self, request: OpenRequest) -> Responder {
        self.release(request.weight);
        request.responder
    }

    /// Frees the room of requests that have ended.
    #[inline(always)]
    pub fn release(&mut self, weight: usize) {
        self.ended += weight;
    }

    /// Fails a request because the application `did` something, or did not.
    pub fn fail(&mut self, request: OpenRequest, fault: Fault, counter: GatewayCounter, did: &str) {
        self.counters.count(counter);
        let message = format!("the application of service `{}` {did}", self.name);
        self.end(request).fail(fault, &message);
    }

    /// Fails a request that the application has been given, because it `did` something.
    pub fn unavailable(&mut self, request: OpenRequest, did: &str) {
        self.fail(request, Fault::Unavailable, GatewayCounter::Unavailable, did);
    }

    fn lateness(&self, verb: &str) -> String {
        match self.follows_callers {
            true => format!("did not {verb} the request in time"),
            false => format!("did not {verb} the request within {:?}", self.timeout),
        }
    }

    pub fn time_out(&mut self, request: OpenRequest, verb: &str, advice: &str) {
        let did = self.lateness(verb) + advice;
        self.fail(request, Fault::Unavailable, GatewayCounter::Timeouts, &did);
    }
}
