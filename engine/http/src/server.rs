//! The server's end of an exchange.

use std::net::SocketAddr;
use std::time::Duration;

use http::response::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use tokio::sync::oneshot;
use wsmp_node::{Error, Fault, Message, Metadata, StreamReceiver, StreamSender};

use crate::body::Rest;
use crate::head::{self, Fields, Invalid, STATUS, TRAILERS, UPGRADE};
use crate::sending::Source;
use crate::{Body, BoxError, timeout};

/// What a node knows of a request's caller.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// The node's name for its key.
    pub key_name: &'a str,
    /// The SPIFFE id that its certificate has proved.
    pub identity: Option<&'a str>,
    /// Where it calls from.
    pub address: SocketAddr,
    /// How long it still waits, if it has a deadline.
    pub time_left: Option<Duration>,
}

impl Caller<'_> {
    /// Tells a server who calls, and for how long it waits.
    pub fn introduce(&self, headers: &mut HeaderMap) {
        let address = SocketAddr::new(self.address.ip().to_canonical(), self.address.port());
        if let Ok(name) = self.key_name.try_into() {
            headers.insert(const { HeaderName::from_static("wsmp-key") }, name);
        }
        if let Some(identity) = self.identity.and_then(|identity| identity.try_into().ok()) {
            headers.insert(const { HeaderName::from_static("wsmp-identity") }, identity);
        }
        let peer = address.to_string().try_into().expect("an address is ASCII");
        headers.insert(const { HeaderName::from_static("wsmp-peer") }, peer);
        if let Some(left) = self.time_left {
            timeout::write(headers, left, head::is_grpc(headers));
        }
    }
}

/// The request that a call stands for. A call of plain bytes is a `POST` to `/`.
pub fn request_of(metadata: Metadata<'_>, caller: &Caller<'_>) -> Result<Unfinished, Invalid> {
    let Fields { method, path, headers, .. } = Fields::read(metadata, head::is_ours)?;
    let method = Method::from_bytes(method.unwrap_or(b"POST")).ok();
    let path = PathAndQuery::try_from(path.unwrap_or(b"/")).ok();
    let len = head::stated_len(&headers)?;
    let mut head = Request::new(());
    *head.method_mut() =
        method.filter(|method| method != Method::CONNECT).ok_or(Invalid::Method)?;
    let is_options = head.method() == Method::OPTIONS;
    let is_valid =
        |path: &PathAndQuery| path.as_str().starts_with('/') || (is_options && path == "*");
    *head.uri_mut() = path.filter(is_valid).ok_or(Invalid::Path)?.into();
    *head.headers_mut() = headers;
    caller.introduce(head.headers_mut());
    Ok(Unfinished { head, len })
}

/// A request that has no body yet.
pub struct Unfinished {
    /// All but the body.
    pub head: Request<()>,
    len: Option<u64>,
}

impl Unfinished {
    /// Gives it the call's content, and whatever the caller sends after that.
    pub fn with_body(
        self,
        content: Vec<u8>,
        rest: StreamReceiver,
    ) -> Result<(Request<Body>, Upload), Invalid> {
        let (heir, done) = rest.closing().is_none().then(oneshot::channel).unzip();
        let rest = heir.map(|heir| Rest::new(rest, Some(heir)));
        let body = Body::new(content, rest, None, self.len)?;
        // A gRPC status ends its call, whatever the client has left to send.
        let upload = Upload(done.filter(|_| !head::is_grpc(self.head.headers())));
        Ok((self.head.map(|()| body), upload))
    }
}

/// A request's body, as long as its server may still be reading it. A server may answer first.
#[derive(Default)]
pub struct Upload(Option<oneshot::Receiver<StreamReceiver>>);

impl Upload {
    /// Whether the body has ended, or its server has dropped it.
    pub fn is_done(&mut self) -> bool {
        self.0.take_if(|done| !matches!(done.try_recv(), Err(oneshot::error::TryRecvError::Empty)));
        self.0.is_none()
    }

    /// Waits until it is done, and returns `false` if the stream of `sender` ends first.
    pub(crate) async fn outlast(self, sender: &mut StreamSender) -> bool {
        let Some(done) = self.0 else { return true };
        tokio::select! {
            biased;
            _ = done => true,
            () = sender.ended() => false,
        }
    }
}

/// Sends a response, and keeps the stream open for `upload`. Returns whether both have come to their end.
pub fn respond<B>(
    response: Response<B>,
    sender: StreamSender,
    mut upload: Upload,
) -> impl Future<Output = bool>
where
    B: http_body::Body<Error: Into<BoxError>>,
{
    // Not an async function, whose future would hold the response twice.
    let (Parts { status, headers, .. }, body) = response.into_parts();
    let mut source = Source::new(body);
    async move {
        let content = source.first(false).await;
        let is_whole = source.is_complete() && upload.is_done();
        let first =
            message_of(status, &headers, content, source.trailers.as_ref().filter(|_| is_whole));
        match first {
            Ok(whole) if is_whole => {
                sender.finish(whole);
                true
            }
            Ok(first) => Box::pin(stream(first, source, sender, upload)).await,
            Err(error) => {
                let cause = format!("the response's headers cannot be passed on: {error}");
                sender.fail(Fault::Failed, &cause);
                false
            }
        }
    }
}

/// The message of a 101 response. From then on, its stream carries the bytes of `protocol`, which begin with `first`.
pub fn switching(
    protocol: &HeaderValue,
    headers: &HeaderMap,
    first: Vec<u8>,
) -> Result<Message, Error> {
    message_of(StatusCode::SWITCHING_PROTOCOLS, headers, first, None)?
        .with_metadata(UPGRADE, protocol)
}

/// Sends a 1xx response to a caller that [takes them](crate::takes_interim). It is dropped if that caller is far behind.
pub fn respond_interim(status: StatusCode, headers: &HeaderMap, sender: &mut StreamSender) {
    let _ = message_of(status, headers, Vec::new(), None)
        .and_then(|message| sender.start_send(message));
}

fn message_of(
    status: StatusCode,
    headers: &HeaderMap,
    content: Vec<u8>,
    trailers: Option<&HeaderMap>,
) -> Result<Message, Error> {
    let message =
        head::write(Message::new(content).with_metadata(STATUS, status.as_str())?, headers)?;
    match trailers {
        Some(trailers) => head::write(message.with_metadata(TRAILERS, "")?, trailers),
        None => Ok(message),
    }
}

async fn stream<B>(
    first: Message,
    source: Source<B>,
    mut sender: StreamSender,
    upload: Upload,
) -> bool
where
    B: http_body::Body<Error: Into<BoxError>>,
{
    if let Err(error) = sender.send(first).await {
        sender.fail(Fault::Failed, &format!("the response needs a stream, and {error}"));
        return false;
    }
    source.send_rest(sender, upload).await
}
