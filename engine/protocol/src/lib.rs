//! The WSMP protocol as a state machine.
//!
//! An [`Endpoint`] is both client and server. It does no I/O and reads no clock: datagrams and
//! time come in through `handle_*`, datagrams leave through a [`Sink`], and requests and replies
//! reach a [`Handler`]. `docs/internals/protocol.md` specifies the bytes.

#![forbid(unsafe_code)]

mod backoff;
mod buffer;
mod call;
pub mod certificate;
mod channel;
mod copy;
mod counters;
mod crypto;
mod endpoint;
mod handshake;
mod keys;
mod names;
mod observe;
mod origin;
mod outbox;
mod peers;
mod prefetch;
mod reply;
mod resources;
mod running;
pub mod segment;
mod session;
mod settings;
#[cfg(test)]
mod sim;
mod stream;
pub mod tables;
mod time;
mod timers;
pub mod wire;

use std::net::{IpAddr, SocketAddr};

pub use call::{Call, CallError, CallKind, Failure, Obstacle, Outcome, Refusal, Stage};
pub use channel::{ChannelId, ChannelSettings, OlderServers};
pub use copy::append;
pub use counters::{Counter, Counters, Metric, MetricKind};
pub use crypto::aead::Aead;
pub use crypto::cipher::Cipher;
pub use crypto::entropy::Entropy;
pub use endpoint::Endpoint;
pub use keys::{Identity, Key, Keyring, PublicIdentity, Secret, ServerIdentity};
pub use names::{Aliases, MAX_ALIASES};
pub use observe::{CallReport, Class, Details, Report, Tally, Traceparent};
pub use prefetch::Prefetch;
pub use reply::{Reply, Request};
pub use resources::Usage;
pub use running::Ticket;
pub use session::{Reductions, SessionInfo, Stream};
pub use settings::{Dscp, Limits, Settings};
pub use stream::{RELEASE_WEIGHT, StreamEvent, StreamId, StreamOwner};
pub use time::Time;
pub use wire::chunk::{Boundary, Chunk};
pub use wire::features::Features;
pub use wire::frame::SessionId;
pub use wire::message::{Content, Encoding, ErrorCode, MAX_UNSEGMENTED};
pub use wire::metadata::{Metadata, MetadataBuf};

type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// The 16 bytes of `ip`, with IPv4 mapped into IPv6.
#[inline]
pub fn mapped_octets(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

/// The two addresses of a datagram, and its marks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The peer.
    pub remote: SocketAddr,
    /// Our address that the peer wrote to; `None` lets the routing table choose.
    pub local: Option<IpAddr>,
    /// The byte of the IP header that holds the DSCP and the ECN field.
    pub traffic_class: u8,
}

impl Path {
    /// To or from `remote`, with any local address and no marks.
    #[inline]
    pub fn to(remote: SocketAddr) -> Self {
        Self { remote, local: None, traffic_class: 0 }
    }

    /// Whether the two have the same addresses.
    #[inline]
    pub(crate) fn is_alike(&self, other: &Self) -> bool {
        (self.remote, self.local) == (other.remote, other.local)
    }
}

/// Takes the datagrams that an [`Endpoint`] sends.
pub trait Sink {
    /// Whether the frames of one more envelope fit. While they do not, the endpoint holds them.
    fn ready(&mut self) -> bool;

    /// The largest UDP payload known to fit the route to `path`.
    fn max_datagram(&mut self, path: &Path) -> usize;

    /// Queues the datagram `head` followed by `body`. `head` is empty for handshake records and for
    /// probes of the path's MTU, which must not be padded or share a GSO burst.
    fn send(&mut self, path: &Path, head: &[u8], body: &[u8]);

    /// No datagram that was given to the endpoint up to this time has overtaken, within this host,
    /// one that it has yet to get. A host that receives by one path keeps the order.
    fn read_through(&self) -> Time {
        Time::NEVER
    }
}

/// Takes what an [`Endpoint`] receives.
pub trait Handler {
    /// A request or one-way message, seen for the first time in its session.
    fn request(&mut self, request: Request<'_>, reply: Reply<'_>);

    /// The one outcome of the call that was made with `token`.
    fn outcome(&mut self, token: u64, outcome: Outcome<'_>);

    /// Nobody waits for the answer to a deferred request any more. It counts as running until it
    /// is resumed all the same.
    fn cancelled(&mut self, _: Ticket) {}

    /// Something for the log. See [`Endpoint::report_calls`].
    fn report(&mut self, _: Report) {}

    /// News of a stream. A client is given the closing chunk here, and then an outcome with no content.
    fn stream(&mut self, _: StreamOwner, _: StreamId, _: StreamEvent<'_>) {}

    /// As [`Handler::request`], for one that came in segments; the content of `request` is empty. Unless
    /// overridden, this joins them on the spot, which takes milliseconds.
    ///
    /// It returns the message's buffer if it is done with that. The next message is then gathered in
    /// it while it is still in the cache.
    fn large_request(
        &mut self,
        request: Request<'_>,
        pieces: segment::Pieces,
        reply: Reply<'_>,
    ) -> Option<Vec<u8>> {
        let encoding = pieces.encoding();
        let joined = pieces.join();
        match &joined {
            Ok(bytes) => {
                self.request(Request { content: Content { bytes, encoding }, ..request }, reply)
            }
            Err(error) => reply.fail(ErrorCode::BAD_REQUEST, &error.to_string()),
        }
        joined.ok()
    }

    /// As [`Handler::outcome`], for a reply that came in segments.
    fn large_outcome(&mut self, token: u64, pieces: segment::Pieces) -> Option<Vec<u8>> {
        let encoding = pieces.encoding();
        let joined = pieces.join().map_err(|error| error.to_string());
        match &joined {
            Ok(bytes) => self.outcome(token, Ok(Content { bytes, encoding })),
            Err(text) => self.outcome(token, Err(&CallError::bad_reply(text))),
        }
        joined.ok()
    }
}
