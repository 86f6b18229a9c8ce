//! Handing each request to its service.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use wsmp_protocol::segment::{MAX_MESSAGE, Pieces};
use wsmp_protocol::wire::message::{CLUSTER_SERVICE, DIRECTORY_SERVICE, MAX_SERVICE};
use wsmp_protocol::{
    Content, Encoding, Endpoint, ErrorCode, Handler, MAX_UNSEGMENTED, Metadata, Outcome, Report,
    StreamEvent, StreamId, StreamOwner, Ticket, Time,
};

use super::answers::Answers;
use super::queued::{Joined, QueuedRequest, Refusal};
use super::reply::{Disposition, ReplyState};
use super::services::Caller;
use super::{Access, Entry, Reply, Request, Service, ServiceCounter, ServiceCounters};
use crate::encoding::DecodeError;
use crate::helpers::{self, Permit};
use crate::stream::Streams;
use crate::{CallStats, directory, encoding, reports};
use wsmp_datapath::{Activity, Application, Waker};

/// A cluster's message may be this much larger than any other.
const BROADCAST_HEADER: usize = 256;

fn no_permit() -> Box<Refusal> {
    Refusal::new(ServiceCounter::HelpersFull, ErrorCode::OVERLOADED, helpers::FULL)
}

#[cold]
fn undecodable(why: &DecodeError) -> Box<Refusal> {
    let counter = match why {
        DecodeError::Metadata => ServiceCounter::BadMetadata,
        _ => ServiceCounter::BadCompression,
    };
    Refusal::new(counter, ErrorCode::BAD_REQUEST, why)
}

fn invalid_large(why: DecodeError) -> Box<Refusal> {
    Refusal::new(ServiceCounter::LargeInvalid, ErrorCode::BAD_REQUEST, why)
}

/// Calls `service`, and returns whether it panicked. Unwinding drops the reply, which answers with an
/// error. As a function of its own, it passes its arguments on without a copy.
#[inline(never)]
fn panics(service: &mut dyn Service, request: Request<'_>, reply: Reply<'_>) -> bool {
    catch_unwind(AssertUnwindSafe(|| service.call(request, reply))).is_err()
}

/// A worker's services.
pub struct Dispatcher {
    /// By id, each with whether it was called since its last flush.
    entries: Vec<Option<(Entry, bool)>>,
    called: Vec<u8>,
    /// Since a start or a reload, the endpoint has yet to be told the services' names and asked its sizes.
    names_changed: bool,
    /// The program has added services, and all are async. None of its code runs in a turn then,
    /// so it makes no difference to the program which thread takes the turn.
    is_all_async: bool,
    activity: Activity,
    answers: Arc<Answers>,
    streams: Streams,
    counters: ServiceCounters,
    pub(crate) access_log: Option<reports::AccessLog>,
}

impl Dispatcher {
    /// Serves `services` on the worker that `waker` wakes. Of two with one id, the later counts.
    pub fn new(services: impl IntoIterator<Item = Entry>, waker: &Waker) -> Self {
        let streams = Streams::new(waker.clone());
        let answers = Arc::new(Answers::new(waker.clone(), streams.port()));
        let mut dispatcher = Self {
            entries: Vec::new(),
            called: Vec::with_capacity(1 + usize::from(CLUSTER_SERVICE)),
            names_changed: false,
            is_all_async: false,
            activity: Activity::default(),
            answers,
            streams,
            counters: ServiceCounters::default(),
            access_log: None,
        };
        dispatcher.replace(services);
        dispatcher
    }

    /// Serves these from now on, and returns the old ones. Answers that those still owe get through.
    pub fn replace(&mut self, services: impl IntoIterator<Item = Entry>) -> Vec<Entry> {
        self.flush();
        self.names_changed = true;
        let mut entries: Vec<_> = (0..=CLUSTER_SERVICE).map(|_| None).collect();
        for entry in services {
            let id = usize::from(entry.id);
            entries[id] = Some((entry, false));
        }
        let mut added = entries[1..=usize::from(MAX_SERVICE)].iter().flatten().peekable();
        self.is_all_async = added.peek().is_some() && added.all(|entry| entry.0.access.is_async);
        let old = std::mem::replace(&mut self.entries, entries);
        old.into_iter().flatten().map(|old| old.0).collect()
    }

    /// Tells `endpoint` the names of the services, if they have changed.
    #[inline]
    pub fn introduce(&mut self, endpoint: &mut Endpoint) {
        if std::mem::take(&mut self.names_changed) {
            self.answers.sizes.store(endpoint.settings().sizes());
            let entries = self.entries.iter().flatten();
            endpoint.set_service_names(
                entries.filter_map(|(entry, _)| {
                    Some((entry.access.name.as_deref()?.into(), entry.id))
                }),
            );
        }
    }

    #[inline]
    pub(super) fn answers(&self) -> &Arc<Answers> {
        &self.answers
    }

    /// Whether a service has been called in this turn.
    #[inline]
    pub(crate) fn was_called(&self) -> bool {
        !self.called.is_empty()
    }

    /// What it has counted.
    pub fn counters(&self) -> ServiceCounters {
        let mut counters = self.counters.clone();
        for counter in
            [ServiceCounter::Undelivered, ServiceCounter::AsyncShed, ServiceCounter::Panics]
        {
            counters.add(counter, self.answers.counted(counter));
        }
        counters
    }

    /// The figures that `endpoint` has of each of its services.
    pub(crate) fn calls(&self, endpoint: &Endpoint) -> Vec<CallStats> {
        let own = self.entries.iter().flatten().filter(|(entry, _)| entry.id != CLUSTER_SERVICE);
        let name = |entry: &Entry| {
            entry.access.name.as_deref().map_or(entry.id.to_string(), str::to_owned)
        };
        own.map(|(entry, _)| CallStats::new(name(entry), None, endpoint.served(entry.id))).collect()
    }

    /// How many messages without a caller its services have put off, and still hold.
    pub fn open_callerless(&self) -> usize {
        self.answers.callerless.open()
    }

    /// Gives its service a message that has no caller. `vetted` skips the service's list of keys.
    pub(crate) fn deliver(&mut self, queued: &QueuedRequest, vetted: bool) {
        let disposition =
            match self.check(queued.service, (&queued.request).into(), Encoding::PLAIN) {
                Err(refusal) if !(vetted && refusal.counter == ServiceCounter::Forbidden) => {
                    self.counters.count(refusal.counter);
                    Disposition::Failed
                }
                _ => self.call(queued.service, queued.request.view(), None),
            };
        self.counters.add(ServiceCounter::Undelivered, (disposition == Disposition::Failed).into());
    }

    #[inline(always)]
    fn check(&self, id: u8, caller: Caller<'_>, encoding: Encoding) -> Result<(), Box<Refusal>> {
        Err(match self.entries.get(usize::from(id)) {
            None | Some(None) => {
                let text = match id {
                    CLUSTER_SERVICE => "this node is in no cluster".to_owned(),
                    _ => format!("there is no service {id}"),
                };
                Refusal::new(ServiceCounter::UnknownService, ErrorCode::UNKNOWN_SERVICE, text)
            }
            Some(Some((entry, _))) if !entry.allows(caller) => {
                let text = entry.objection(caller);
                Refusal::new(ServiceCounter::Forbidden, ErrorCode::FORBIDDEN, text)
            }
            Some(Some((entry, _))) if encoding.is_compressed() && !entry.access.compress => {
                let text = format!("service {id} does not take compressed requests");
                Refusal::new(ServiceCounter::BadCompression, ErrorCode::BAD_REQUEST, text)
            }
            Some(Some((entry, _))) if encoding.is_continued() && !entry.access.streams => {
                let text = format!("service {id} takes one request, and no stream of them");
                Refusal::new(ServiceCounter::StreamsRefused, ErrorCode::BAD_REQUEST, text)
            }
            _ => return Ok(()),
        })
    }

    #[inline(always)]
    fn refuse(&mut self, reply: wsmp_protocol::Reply<'_>, refusal: &Refusal) {
        self.counters.count(refusal.counter);
        reply.fail(refusal.code, &refusal.text);
    }

    #[inline(always)]
    pub(super) fn call(
        &mut self,
        id: u8,
        request: Request<'_>,
        mut reply: Option<wsmp_protocol::Reply<'_>>,
    ) -> Disposition {
        if let Some(reply) = &mut reply {
            reply.describe(request.metadata, request.content.len());
        }
        let Some((entry, called)) = &mut self.entries[usize::from(id)] else {
            return Disposition::Failed;
        };
        if !std::mem::replace(called, true) {
            self.called.push(id);
        }
        self.counters.add(ServiceCounter::Requests, (id != CLUSTER_SERVICE).into());
        let Access { compress, parity, .. } = entry.access;
        let state = &mut ReplyState { compress, parity, disposition: Disposition::Failed };
        let reply = Reply { inner: reply, answers: &self.answers, state };
        if panics(&mut *entry.service, request, reply) {
            self.counters.count(ServiceCounter::Panics);
        }
        if id != CLUSTER_SERVICE {
            let deferred = state.disposition == Disposition::Deferred;
            self.activity |=
                Activity { working: true, awaiting: deferred, handed_over: deferred.into() };
        }
        state.disposition
    }

    #[inline]
    fn flush(&mut self) {
        while let Some(id) = self.called.pop() {
            if let Some((entry, called)) = &mut self.entries[usize::from(id)] {
                *called = false;
                let panicked = catch_unwind(AssertUnwindSafe(|| entry.service.flush())).is_err();
                self.counters.add(ServiceCounter::Panics, panicked.into());
            }
        }
    }

    /// The services that `caller` may call.
    #[cold]
    fn list(&self, caller: Caller<'_>) -> Vec<u8> {
        let mut list = Vec::new();
        for (entry, _) in self.entries.iter().flatten() {
            if entry.id != CLUSTER_SERVICE && entry.allows(caller) {
                directory::write(
                    entry.id,
                    entry.access.name.as_deref().unwrap_or_default(),
                    &mut list,
                );
            }
        }
        list
    }

    fn name_of(&self, id: u8) -> Option<Arc<str>> {
        self.entries.get(usize::from(id))?.as_ref()?.0.access.name.clone()
    }

    /// Serves a large request that has come in parts, where it lies.
    fn serve_whole(
        &mut self,
        request: wsmp_protocol::Request<'_>,
        pieces: Pieces,
        reply: wsmp_protocol::Reply<'_>,
    ) -> Option<Vec<u8>> {
        let encoding = pieces.encoding();
        if let Err(refusal) = self.check(request.service, (&request).into(), encoding) {
            self.refuse(reply, &refusal);
            return None;
        }
        self.counters.count(ServiceCounter::LargeRequests);
        let bytes = pieces.join().unwrap_or_default();
        match encoding::decode(Content { bytes: &bytes, encoding }, MAX_MESSAGE) {
            Ok((metadata, content)) => {
                self.call(request.service, Request::of(&request, metadata, &content), Some(reply));
            }
            Err(why) => self.refuse(reply, &invalid_large(why)),
        }
        Some(bytes)
    }

    #[cold]
    fn serve_joined(&mut self, joined: Joined, reply: wsmp_protocol::Reply<'_>) {
        // The services may have been replaced while it was being joined.
        let checked = joined.and_then(|queued| {
            self.check(queued.service, (&queued.request).into(), Encoding::PLAIN)?;
            if queued.service_name != self.name_of(queued.service) {
                let text = "its service was replaced while it arrived";
                let counter = ServiceCounter::UnknownService;
                return Err(Refusal::new(counter, ErrorCode::NOT_READY, text));
            }
            Ok(queued)
        });
        match checked {
            Ok(queued) => drop(self.call(queued.service, queued.request.view(), Some(reply))),
            Err(refusal) => self.refuse(reply, &refusal),
        }
    }
}

impl Handler for Dispatcher {
    #[inline(always)]
    fn request(
        &mut self,
        request: wsmp_protocol::Request<'_>,
        mut reply: wsmp_protocol::Reply<'_>,
    ) {
        let wsmp_protocol::Request { service, content, .. } = request;
        let caller = Caller::from(&request);
        if let Err(refusal) = self.check(service, caller, content.encoding) {
            if service == DIRECTORY_SERVICE {
                return reply.send(self.list(caller)[..].into());
            }
            reply.describe_encoded(content);
            return self.refuse(reply, &refusal);
        }
        let decoded;
        let (metadata, content) = if content.encoding == Encoding::PLAIN {
            (Metadata::default(), content.bytes)
        } else {
            // Passing `content` itself would keep it in memory for plain requests too.
            let Content { bytes, encoding } = content;
            decoded = encoding::decode(Content { bytes, encoding }, MAX_UNSEGMENTED);
            match &decoded {
                Ok((metadata, content)) => (*metadata, &**content),
                Err(why) => return self.refuse(reply, &undecodable(why)),
            }
        };
        self.call(service, Request::of(&request, metadata, content), Some(reply));
    }

    fn large_request(
        &mut self,
        request: wsmp_protocol::Request<'_>,
        pieces: Pieces,
        reply: wsmp_protocol::Reply<'_>,
    ) -> Option<Vec<u8>> {
        if encoding::is_ready(&pieces) {
            return self.serve_whole(request, pieces, reply);
        }
        let service = request.service;
        let checked = self.check(service, (&request).into(), pieces.encoding());
        let permit =
            match checked.and_then(|()| Permit::for_bytes(pieces.bytes()).ok_or_else(no_permit)) {
                Ok(permit) => permit,
                Err(refusal) => {
                    self.refuse(reply, &refusal);
                    return None;
                }
            };
        self.counters.count(ServiceCounter::LargeRequests);
        let mut request = Request::of(&request, Metadata::default(), &[]).into_owned();
        let service_name = self.name_of(service);
        let state =
            &mut ReplyState { compress: false, parity: false, disposition: Disposition::Failed };
        let responder = Reply { inner: Some(reply), answers: &self.answers, state }.later();
        permit.run(move |permit| {
            let limit = MAX_MESSAGE + if service == CLUSTER_SERVICE { BROADCAST_HEADER } else { 0 };
            let joined = encoding::join(pieces, limit).map_err(invalid_large).and_then(|message| {
                let _permit = permit.at_least(message.content().len()).ok_or_else(no_permit)?;
                request.message = message;
                Ok(Box::new(QueuedRequest { service, service_name, request, _permit }))
            });
            responder.joined(joined);
        });
        None
    }

    fn report(&mut self, report: Report) {
        match report {
            Report::Access(calls) => {
                self.access_log.iter().zip([calls]).for_each(|(log, calls)| log(calls))
            }
            report => self.counters.add(ServiceCounter::Unlogged, (!reports::log(report)).into()),
        }
    }

    fn cancelled(&mut self, ticket: Ticket) {
        self.answers.cancellations.mark(ticket);
        self.streams.end(ticket.serial());
    }

    fn stream(&mut self, owner: StreamOwner, id: StreamId, event: StreamEvent<'_>) {
        if let StreamOwner::Request(ticket) = owner {
            self.streams.on_event(ticket.serial(), id, event);
        }
    }

    fn outcome(&mut self, _: u64, _: Outcome<'_>) {}
}

impl Application for Dispatcher {
    #[inline]
    fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint) {
        self.streams.turn(now, woken, endpoint);
        self.introduce(endpoint);
        self.activity.working |= woken && self.answers.give_batches(endpoint);
        // Only what is there now: later answers bring their own wake.
        for _ in 0..if woken { self.answers.queue.len() } else { 0 } {
            self.activity.working = true;
            if let Some((ticket, queued)) =
                self.answers.queue.pop().and_then(|answer| answer.give(endpoint))
                && let Some(reply) = endpoint.resume(ticket)
            {
                self.serve_joined(queued, reply);
            }
        }
    }

    #[inline]
    fn end_turn(&mut self, _: Time) -> Activity {
        self.flush();
        self.activity |= self.streams.end_turn();
        std::mem::take(&mut self.activity)
    }

    #[inline]
    fn deadline(&self) -> Time {
        self.streams.deadline()
    }

    #[inline]
    fn may_be_lent(&self) -> bool {
        self.is_all_async
    }
}
