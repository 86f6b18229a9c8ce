//! The caller's end of an exchange.

use std::time::Duration;

use http::header::HOST;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use wsmp_node::{Error, Message, StreamReceiver, StreamSender};

use crate::head::{self, Fields, Invalid, METHOD, PATH};
use crate::sending::Source;
use crate::{Body, BoxError, Status, timeout};

/// The call that opens an exchange.
pub struct Opening {
    /// Its metadata and content.
    pub message: Message,
    /// `Duration::MAX` if its caller gives none.
    pub timeout: Duration,
    /// One if its method is idempotent (RFC 9110 §9.2.2), and otherwise none.
    pub retries: u32,
    /// It needs a sender.
    pub is_continued: bool,
}

/// Makes an exchange through `open`. Every failure becomes a response, or ends the response's body.
/// It must run inside a tokio runtime, where a task sends a body that is not there at once.
pub async fn call<B>(
    request: Request<B>,
    open: impl FnOnce(&Opening) -> (Option<StreamSender>, StreamReceiver),
) -> Response<Body>
where
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let (head, body) = request.into_parts();
    let is_grpc = head::is_grpc(&head.headers);
    let refuse = |status: Status, cause: &str| status.response(cause, is_grpc);
    let timeout = match timeout::read(&head.headers) {
        Ok(timeout) => timeout.unwrap_or(Duration::MAX),
        Err(name) => {
            return refuse(Status::BAD_REQUEST, &format!("the header {name} is not valid"));
        }
    };
    if head.method == Method::CONNECT {
        return refuse(Status::BAD_REQUEST, &Invalid::Method.to_string());
    }
    let mut source = Source::new(body);
    let content = source.first(true).await;
    if let Some(cause) = &source.failure {
        return refuse(Status::BAD_REQUEST, &format!("the request's body has broken off: {cause}"));
    }
    let Ok(message) = message_of(&head, content) else {
        return refuse(
            Status::LONG_HEAD,
            "the path and headers are longer than the limit of 32 KiB",
        );
    };
    let is_continued = !source.is_complete() || source.trailers.is_some();
    let (sender, mut receiver) = open(&Opening {
        message,
        timeout,
        retries: head.method.is_idempotent().into(),
        is_continued,
    });
    let is_head = head.method == Method::HEAD;
    drop(head);
    if let Some(sender) = sender {
        tokio::spawn(source.send_rest(sender));
    }
    let response = match receiver.recv().await {
        Ok(Some(first)) => response_of(first, Some(receiver), is_head),
        Ok(None) => response_of(receiver.into_closing().unwrap_or_default(), None, is_head),
        Err(error) => return refuse(Status::of(&error), &error.to_string()),
    };
    match response {
        Ok(response) => response.map(|body| body.failing_in_trailers(is_grpc)),
        Err(problem) => {
            refuse(Status::BAD_GATEWAY, &format!("the response is not valid: {problem}"))
        }
    }
}

fn message_of(head: &Parts, content: Vec<u8>) -> Result<Message, Error> {
    let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
    let mut message = Message::new(content)
        .with_metadata(METHOD, head.method.as_str())?
        .with_metadata(PATH, path)?;
    if let Some(authority) = head.uri.authority().filter(|_| !head.headers.contains_key(HOST)) {
        message = message.with_metadata("host", authority.as_str())?;
    }
    head::write(message, &head.headers)
}

/// A service that knows nothing of HTTP gives no status, and has succeeded.
fn response_of(
    first: Message,
    rest: Option<StreamReceiver>,
    is_head: bool,
) -> Result<Response<Body>, Invalid> {
    let Fields { status, headers, trailers, .. } = Fields::read(first.metadata(), |_| false)?;
    let status = status.map_or(Some(StatusCode::OK), |status| StatusCode::from_bytes(status).ok());
    let status = status.filter(|status| !status.is_informational()).ok_or(Invalid::Status)?;
    let has_body =
        !is_head && status != StatusCode::NOT_MODIFIED && status != StatusCode::NO_CONTENT;
    let mut response = Response::new(match has_body {
        true => Body::new(first.into_content(), rest, trailers, head::stated_len(&headers)?)?,
        false => Body::default(),
    });
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Ok(response)
}
