//! A request, as a service sees it and as a test makes it.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use wsmp_datapath::now;
use wsmp_protocol::certificate::SpiffeId;
use wsmp_protocol::{Metadata, Time};

use super::{Service, trial};
use crate::{Error, Response};

/// A request, borrowed from the buffer that it was decrypted in.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(super) content: &'a [u8],
    pub(super) metadata: Metadata<'a>,
    pub(super) deadline: Time,
    pub(super) key_name: &'a str,
    pub(super) identity: Option<&'a str>,
    pub(super) peer: &'a SocketAddr,
    pub(super) priority: u8,
    pub(super) one_way: bool,
}

impl<'a> Request<'a> {
    /// The caller's bytes.
    #[inline]
    pub fn content(&self) -> &'a [u8] {
        self.content
    }

    /// The caller's metadata.
    pub fn metadata(&self) -> Metadata<'a> {
        self.metadata
    }

    /// When the caller stops waiting, or a moment later. A caller as old as release 1 does not say.
    pub fn deadline(&self) -> Option<Instant> {
        instant(self.deadline)
    }

    /// Higher is more urgent.
    pub fn priority(&self) -> u8 {
        self.priority
    }

    /// Whether the caller wants only a receipt. Any reply counts as one, and its bytes are not sent.
    pub fn is_one_way(&self) -> bool {
        self.one_way
    }

    /// This node's name for the key that the caller holds. For a broadcast it is the cluster's, and
    /// for a YX message `"(yx)"`, which no key can be named.
    pub fn key_name(&self) -> &'a str {
        self.key_name
    }

    /// The SPIFFE id that the caller's certificate has proved, such as `spiffe://shop.example/web`.
    /// A caller without a certificate has none, and neither has a broadcast or a YX message.
    pub fn identity(&self) -> Option<&'a str> {
        self.identity
    }

    /// The caller's address. For a broadcast, that of the node where it began.
    pub fn peer(&self) -> SocketAddr {
        *self.peer
    }

    /// A copy that can go to another thread or task.
    pub fn into_owned(self) -> OwnedRequest {
        self.with_message(Response {
            content: self.content.to_vec(),
            metadata: self.metadata.into(),
        })
    }

    /// A copy of all but its content and metadata.
    pub(super) fn with_message(self, message: Response) -> OwnedRequest {
        let Self { deadline, priority, one_way, .. } = self;
        let key_name = self.key_name.into();
        let identity = self.identity.map(Into::into);
        OwnedRequest { message, deadline, key_name, identity, peer: *self.peer, priority, one_way }
    }

    /// What the endpoint has received, once that has been decoded.
    #[inline(always)]
    pub(super) fn of(
        received: &'a wsmp_protocol::Request<'a>,
        metadata: Metadata<'a>,
        content: &'a [u8],
    ) -> Self {
        let wsmp_protocol::Request { priority, one_way, deadline, .. } = *received;
        let key_name = received.key.name();
        let identity = received.identity.map(SpiffeId::as_str);
        Self {
            content,
            metadata,
            deadline,
            key_name,
            identity,
            peer: &received.peer,
            priority,
            one_way,
        }
    }
}

/// For unit tests.
impl<'a> Request<'a> {
    /// A request of priority 0, from 127.0.0.1:9767 under the key `default`.
    pub fn new(content: &'a [u8]) -> Self {
        const PEER: SocketAddr =
            SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, wsmp_config::DEFAULT_PORT));
        Self {
            content,
            metadata: Metadata::default(),
            deadline: Time::NEVER,
            key_name: "default",
            identity: None,
            peer: &PEER,
            priority: 0,
            one_way: false,
        }
    }

    /// With this priority.
    #[must_use]
    pub fn with_priority(self, priority: u8) -> Self {
        Self { priority, ..self }
    }

    /// Under a key of this name.
    #[must_use]
    pub fn with_key_name(self, key_name: &'a str) -> Self {
        Self { key_name, ..self }
    }

    /// From a caller with this SPIFFE id.
    #[must_use]
    pub fn with_identity(self, identity: &'a str) -> Self {
        Self { identity: Some(identity), ..self }
    }

    /// From this address.
    #[must_use]
    pub fn with_peer(self, peer: &'a SocketAddr) -> Self {
        Self { peer, ..self }
    }

    /// With this metadata, which a [`Response`](crate::Response) can build.
    #[must_use]
    pub fn with_metadata(self, metadata: Metadata<'a>) -> Self {
        Self { metadata, ..self }
    }

    /// With a deadline this long from now.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { deadline: now() + timeout, ..self }
    }

    /// As a one-way message, or not.
    #[must_use]
    pub fn with_one_way(self, one_way: bool) -> Self {
        Self { one_way, ..self }
    }

    /// Gives it to a clone of `service` on this thread, with no socket, and returns what a caller
    /// would get. If the service answers later, this waits for up to a minute.
    pub fn send_to(self, service: &(impl Service + Clone)) -> Result<Vec<u8>, Error> {
        trial::run(self, Box::new(service.clone()))
    }
}

/// A [`Request`] that owns its bytes. An async service is given these, and a test makes one with
/// [`Request::into_owned`].
#[derive(Clone)]
pub struct OwnedRequest {
    pub(crate) message: Response,
    deadline: Time,
    key_name: Box<str>,
    identity: Option<Box<str>>,
    peer: SocketAddr,
    priority: u8,
    one_way: bool,
}

impl OwnedRequest {
    pub(super) fn view(&self) -> Request<'_> {
        let Self { deadline, priority, one_way, .. } = *self;
        let (content, metadata) = (self.content(), self.metadata());
        Request {
            content,
            metadata,
            deadline,
            key_name: &self.key_name,
            identity: self.identity(),
            peer: &self.peer,
            priority,
            one_way,
        }
    }

    /// The caller's bytes.
    pub fn content(&self) -> &[u8] {
        &self.message.content
    }

    /// Takes the caller's bytes, without a copy.
    pub fn into_content(self) -> Vec<u8> {
        self.message.content
    }

    /// See [`Request::metadata`].
    pub fn metadata(&self) -> Metadata<'_> {
        self.message.metadata()
    }

    /// See [`Request::deadline`].
    pub fn deadline(&self) -> Option<Instant> {
        instant(self.deadline)
    }

    /// See [`Request::priority`].
    pub fn priority(&self) -> u8 {
        self.priority
    }

    /// See [`Request::is_one_way`].
    pub fn is_one_way(&self) -> bool {
        self.one_way
    }

    /// See [`Request::key_name`].
    pub fn key_name(&self) -> &str {
        &self.key_name
    }

    /// See [`Request::identity`].
    pub fn identity(&self) -> Option<&str> {
        self.identity.as_deref()
    }

    /// See [`Request::peer`].
    pub fn peer(&self) -> SocketAddr {
        self.peer
    }
}

fn instant(deadline: Time) -> Option<Instant> {
    (deadline != Time::NEVER).then(|| Instant::now() + (deadline - now()))
}
