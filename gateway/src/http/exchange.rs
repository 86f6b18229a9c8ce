//! One request to an HTTP upstream, from finding a connection to the end of its response.

use std::io;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::{Request, Response};
use tokio::time::{Instant, timeout_at};
use wsmp_node::bridge::now;
use wsmp_protocol::segment::MAX_MESSAGE;

use super::pool::Pool;
use crate::concurrency::Passage;
use crate::queue::OpenRequest;

type Post = Request<Full<Bytes>>;
type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub(super) struct Exchange {
    pub request: OpenRequest,
    pub passage: Passage,
    /// The caller sent metadata, and gets the response's headers as metadata in turn.
    pub wants_headers: bool,
}

pub(super) enum Ended {
    Answered(Response<Bytes>),
    /// No connection could be made.
    Unsent(io::Error),
    /// The upstream has it, and time has run out. The future ends when the upstream is done.
    Overdue(BoxFuture<'static, Result<Response<Bytes>, Failure>>),
    /// Nobody waits for it, and the upstream is not working on it.
    Cancelled,
    Broken(BoxError),
}

pub(super) enum Failure {
    /// The connection had closed before any of the request was written.
    Returned(Box<Post>),
    Other(BoxError),
}

impl Exchange {
    pub async fn run(self, pool: &Pool, post: Post) -> (Self, Ended) {
        let ended = send(&self.request, pool, post).await;
        (self, ended)
    }
}

async fn send(request: &OpenRequest, pool: &Pool, mut post: Post) -> Ended {
    let deadline = Instant::now() + (request.deadline - now());
    loop {
        let find = async {
            match pool.reuse().await {
                Some(connection) => Ok((connection, true)),
                None => pool.connect().await.map(|connection| (connection, false)),
            }
        };
        let found = tokio::select! {
            biased;
            () = request.responder.cancelled() => return Ended::Cancelled,
            found = timeout_at(deadline, find) => found,
        };
        let (mut connection, is_reused) = match found.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
        {
            Ok(found) => found,
            Err(cause) => return Ended::Unsent(cause),
        };
        let mut response = connection.sender.try_send_request(post).then(read).boxed();
        let mut cancelled = request.responder.cancelled().fuse();
        let mut hung_up = false;
        let result = loop {
            tokio::select! {
                biased;
                result = timeout_at(deadline, &mut response) => break result,
                () = &mut cancelled => {
                    connection.hang_up.now();
                    hung_up = true;
                }
            }
        };
        return match result {
            Ok(Ok(response)) => {
                if !hung_up {
                    pool.keep(connection);
                }
                Ended::Answered(response)
            }
            Ok(Err(_)) if hung_up => Ended::Cancelled,
            Ok(Err(Failure::Returned(returned))) if is_reused => {
                post = *returned;
                continue;
            }
            Ok(Err(Failure::Returned(_))) => Ended::Unsent(io::ErrorKind::ConnectionReset.into()),
            Ok(Err(Failure::Other(cause))) => Ended::Broken(cause),
            Err(_) => {
                connection.hang_up.now();
                Ended::Overdue(response.inspect(move |_| drop(connection)).boxed())
            }
        };
    }
}

async fn read(
    sent: Result<Response<Incoming>, TrySendError<Post>>,
) -> Result<Response<Bytes>, Failure> {
    let (head, body) = match sent {
        Ok(response) => response.into_parts(),
        Err(mut error) => {
            let returned = error.take_message().map(|post| Failure::Returned(Box::new(post)));
            return Err(returned.unwrap_or_else(|| Failure::Other(error.into_error().into())));
        }
    };
    match Limited::new(body, MAX_MESSAGE).collect().await {
        Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
        Err(_) if !head.status.is_success() => Ok(Response::from_parts(head, Bytes::new())),
        Err(cause) => Err(Failure::Other(cause)),
    }
}
