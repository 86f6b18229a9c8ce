//! A gRPC server's reset of a stream, as the status that its client would make of it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use wsmp_http::Status;

use super::connection::cause;
use super::responses::Responses;

/// The status for `error` and its cause, if it is the server's reset.
pub(super) fn status_of(error: &hyper::Error) -> Option<(Status, String)> {
    let reset = cause::<h2::Error>(error).filter(|cause| cause.is_reset() && cause.is_remote())?;
    let reason = reset.reason()?;
    let cause = format!("the application has reset the stream with {reason:?}");
    Some((Status::of_reset(reason.into()), cause))
}

/// The body of an upstream's response.
pub(super) struct ResponseBody<'a> {
    pub body: Incoming,
    /// For a gRPC call: where its status is counted. A reset ends such a call with trailers.
    pub grpc: Option<&'a Responses>,
}

impl Body for ResponseBody<'_> {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        let as_trailers = |error| match status_of(&error).filter(|_| self.grpc.is_some()) {
            Some((status, cause)) => Ok(Frame::trailers(status.trailers(&cause))),
            None => Err(error),
        };
        let frame = frame.map(|frame| frame.or_else(as_trailers));
        if let (Some(responses), Some(Ok(frame))) = (self.grpc, &frame) {
            frame.trailers_ref().inspect(|trailers| responses.count_grpc(trailers));
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
