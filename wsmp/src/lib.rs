//! Encrypted request/response over UDP, for services inside a data centre.
//!
//! A [`Server`] runs [`Service`]s on its workers, and a [`Client`] calls them. Every call ends in
//! its reply or an [`Error`]. A request runs at most once within a session; if that
//! is lost it is sent again, and may run twice, unless the call has no [retries](Call::retries).
//!
//! ```
//! use wsmp::{Client, Config, Reply, Request, Server};
//!
//! # fn main() -> Result<(), wsmp::Error> {
//! // In production: Config::load("wsmp.toml"), from `wsmp init`.
//! let config = Config::with_random_key()?;
//!
//! let server = Server::builder(&config)
//!     .listen("127.0.0.1:0")
//!     .service(1, |request: Request<'_>, reply: Reply<'_>| {
//!         reply.send(&request.content().to_ascii_uppercase());
//!     })
//!     .start()?;
//!
//! let client = Client::connect(&config, [server.address()])?;
//! assert_eq!(client.call(1, b"hello").wait()?, b"HELLO");
//! # Ok(()) }
//! ```
//!
//! A [`Call`] can also be awaited, on any runtime, or open a [stream](Call::stream).
//! A [`LocalClient`] fits into an event loop.
//!
//! | feature | adds |
//! |---|---|
//! | `tokio` | Async services, and calls that complete on the caller's runtime. That runtime must have I/O enabled |
//! | `tower` | A client as a tower `Service` |
//! | `xdp` | The AF_XDP back end. Without it the crate builds with no clang |

#![forbid(unsafe_code)]

mod builder;
mod call;
mod client;
mod config;
mod limits;
mod server;
#[cfg(feature = "tower")]
mod tower;

pub use builder::ServerBuilder;
pub use call::Call;
pub use client::{Client, ClientBuilder};
pub use config::Config;
pub use limits::Limits;
pub use server::Server;
#[cfg(feature = "tower")]
pub use tower::ClientService;
pub use wsmp_config::Io;
/// ```
/// # fn main() -> Result<(), wsmp::Error> {
/// # let config = wsmp::Config::with_random_key()?;
/// # let server = wsmp::Server::builder(&config).listen("127.0.0.1:0").start()?;
/// let mut client = wsmp::Client::builder(&config).connect_local([server.address()])?;
/// client.call(0, b"hello").submit(7)?;
/// while client.poll(|token, reply| assert_eq!((token, reply.unwrap()), (7, &b"hello"[..]))) == 0 {
///     client.wait(std::time::Duration::MAX);
/// }
/// # Ok(()) }
/// ```
pub use wsmp_node::LocalClient;
/// ```
/// # fn main() -> Result<(), wsmp::Error> {
/// # let (key, peer) = ([7; 32], std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
/// # let address = peer.local_addr().unwrap();
/// let sender = wsmp::YxSender::new(key, address)?.compress(true).encrypt(true);
/// sender.send(7, b"bytes on channel 7")?;
/// sender.send_text("{\"text\": \"is never encrypted\"}")?;
/// # assert_eq!([(); 2].map(|()| peer.recv(&mut [0; 99]).unwrap())[1], 22 + 1 + 30);
/// # Ok(()) }
/// ```
pub use wsmp_node::YxSender;
#[cfg(feature = "tokio")]
pub use wsmp_node::server::ServiceError;
pub use wsmp_node::{
    Access, Broadcast, CallStats, Cluster, Counter, Error, ErrorKind, Fault, LocalCall, Message,
    Metadata, OwnedRequest, Peer, Pending, PendingResponse, Reply, Request, Responder, Response,
    Service, ServiceInfo, Stats, StreamReceiver, StreamSender,
};

wsmp_node::debug_by_name!(Call<'_>, Client, ClientBuilder, Server, ServerBuilder);

/// Compiles the programs in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/guides/rust.md")]
struct Manual;

/// The most bytes in a request, a reply or a broadcast: 8 MiB. It may grow in later versions.
pub const MAX_CONTENT: usize = wsmp_protocol::segment::MAX_MESSAGE;
