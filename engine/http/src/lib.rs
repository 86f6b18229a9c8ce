//! How an HTTP/1.1, HTTP/2 or gRPC exchange travels over WSMP. The node's bridge and `wsmp-tonic` both
//! use this, so either end of an exchange can be either.
//!
//! A head is metadata, a body is a stream, and trailers are closing metadata. A request or a response that
//! is small and complete is a single message. `docs/internals/protocol.md` specifies the names.

#![forbid(unsafe_code)]

mod body;
mod client;
mod head;
mod sending;
mod server;
mod status;
mod timeout;

pub use self::body::Body;
pub use self::client::{CallSettings, Halves, Opening, Upgrade, call};
pub use self::head::{
    Invalid, is_exchange, is_grpc, is_reserved, lists, set_upgrade, takes_interim, upgrade_in,
    upgrade_of,
};
pub use self::sending::{cause_of, goes_with_its_head};
pub use self::server::{
    Caller, Unfinished, Upload, request_of, respond, respond_interim, switching,
};
pub use self::status::Status;

/// Any error of a body.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
