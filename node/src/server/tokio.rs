//! Services that are async functions. Each request gets a task on a tokio runtime.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use wsmp_datapath::now;
use wsmp_protocol::Time;

use super::answers::Answers;
use super::{Fault, OwnedRequest, Reply, Request, Responder, Service, ServiceCounter, Shedding};
use crate::helpers::Permit;
use crate::{Error, Response, StreamReceiver, StreamSender, error};

/// How an async service fails a request. The caller sees up to 512 bytes of the message.
///
/// `?` makes one of any error, as [`Fault::Failed`] with that error's text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceError {
    fault: Fault,
    message: String,
}

impl ServiceError {
    /// One with this class and message.
    pub fn new(fault: Fault, message: impl fmt::Display) -> Self {
        Self { fault, message: message.to_string() }
    }

    /// Its class.
    pub fn fault(&self) -> Fault {
        self.fault
    }
}

impl fmt::Display for ServiceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl<E: std::error::Error> From<E> for ServiceError {
    fn from(error: E) -> Self {
        Self::new(Fault::Failed, error)
    }
}

/// The permit bounds the requests that wait or run.
type Job = (OwnedRequest, Responder, Permit);

/// A worker's end. It sends each turn's requests to the runtime together, since waking that costs
/// a system call.
struct Spawning {
    batch: Vec<Job>,
    batches: mpsc::UnboundedSender<(Time, Vec<Job>)>,
}

impl Clone for Spawning {
    fn clone(&self) -> Self {
        Self { batch: Vec::new(), batches: self.batches.clone() }
    }
}

impl Service for Spawning {
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let Some(permit) = Permit::for_async(request.content().len()) else {
            reply.answers.count(ServiceCounter::AsyncShed);
            return reply.fail(
                Fault::Overloaded,
                "256 MiB of requests are already at this process's async services",
            );
        };
        self.batch.push((request.into_owned(), reply.later(), permit));
    }

    fn flush(&mut self) {
        let next = Vec::with_capacity(self.batch.len());
        if let Err(refused) = self.batches.send((now(), std::mem::replace(&mut self.batch, next))) {
            for (_, responder, _) in refused.0.1 {
                responder.fail(Fault::NotReady, "the service's runtime has shut down");
            }
        }
    }
}

/// A service that runs `handler` on the current runtime.
pub fn spawning<F, Answer, Content>(handler: F) -> Result<impl Service + Clone, Error>
where
    F: Fn(OwnedRequest) -> Answer + Send + Sync + 'static,
    Answer: Future<Output = Result<Content, ServiceError>> + Send + 'static,
    Content: Into<Response>,
{
    each_in_a_task(Unary(handler))
}

/// The same for one that is given a stream. What it returns closes that, unless it has already.
pub fn streaming<F, Answer, Content>(handler: F) -> Result<impl Service + Clone, Error>
where
    F: Fn(OwnedRequest, StreamSender, StreamReceiver) -> Answer + Send + Sync + 'static,
    Answer: Future<Output = Result<Content, ServiceError>> + Send + 'static,
    Content: Into<Response>,
{
    each_in_a_task(Streaming(handler))
}

/// What a request's task does.
trait Handler: Send + Sync + 'static {
    fn answer(
        &self,
        request: OwnedRequest,
        responder: Responder,
    ) -> impl Future<Output = ()> + Send;
}

struct Unary<F>(F);

impl<F, Answer, Content> Handler for Unary<F>
where
    F: Fn(OwnedRequest) -> Answer + Send + Sync + 'static,
    Answer: Future<Output = Result<Content, ServiceError>> + Send + 'static,
    Content: Into<Response>,
{
    async fn answer(&self, request: OwnedRequest, responder: Responder) {
        match run(
            async { self.0(request).await.map(Into::into) },
            responder.cancelled(),
            responder.answers(),
        )
        .await
        {
            Some(Ok(response)) => responder.respond(response),
            Some(Err(error)) => responder.fail(error.fault, &error.message),
            None => {}
        }
    }
}

struct Streaming<F>(F);

impl<F, Answer, Content> Handler for Streaming<F>
where
    F: Fn(OwnedRequest, StreamSender, StreamReceiver) -> Answer + Send + Sync + 'static,
    Answer: Future<Output = Result<Content, ServiceError>> + Send + 'static,
    Content: Into<Response>,
{
    async fn answer(&self, request: OwnedRequest, responder: Responder) {
        let cancelled = responder.cancelled();
        let answers = responder.answers().clone();
        let (sender, receiver) = responder.stream();
        let lent = sender.lend();
        match run(
            async { self.0(request, lent, receiver).await.map(Into::into) },
            cancelled,
            &answers,
        )
        .await
        {
            Some(Ok(closing)) => sender.finish(closing),
            Some(Err(error)) => sender.fail(error.fault, &error.message),
            None => {}
        }
    }
}

fn each_in_a_task(handler: impl Handler) -> Result<Spawning, Error> {
    let outside = |_| error::config("an async service must be added inside a tokio runtime");
    let runtime = Handle::try_current().map_err(outside)?;
    let (batches, mut received) = mpsc::unbounded_channel::<(Time, Vec<Job>)>();
    let shared = Arc::new((handler, Shedding::default()));
    runtime.spawn(async move {
        while let Some((arrived, batch)) = received.recv().await {
            for (request, responder, permit) in batch {
                let shared = shared.clone();
                tokio::spawn(async move {
                    let (handler, shedding) = &*shared;
                    if shedding.refuses(now(), arrived, responder.deadline(), Duration::ZERO) {
                        responder.shed();
                    } else if !responder.is_cancelled() {
                        handler.answer(request, responder).await;
                    }
                    drop(permit);
                });
            }
        }
    });
    Ok(Spawning { batch: Vec::new(), batches })
}

/// Runs `handler`, and drops it if its request is cancelled meanwhile.
async fn run(
    handler: impl Future<Output = Result<Response, ServiceError>>,
    cancelled: impl Future + Unpin,
    answers: &Answers,
) -> Option<Result<Response, ServiceError>> {
    let handler = pin!(AssertUnwindSafe(handler).catch_unwind());
    let Either::Left((ended, _)) = select(handler, cancelled).await else { return None };
    Some(ended.unwrap_or_else(|_| {
        answers.count(ServiceCounter::Panics);
        Err(ServiceError::new(Fault::Failed, "the handler panicked"))
    }))
}
