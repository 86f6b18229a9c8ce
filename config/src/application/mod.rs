//! The `[[service]]` and `[[outbound]]` tables.

mod outbound;
mod service;
mod socket;

pub use self::outbound::{Destination, Outbound, ServiceRef, YxChannel};
pub(crate) use self::service::services;
pub use self::service::{Service, Upstream};
pub use self::socket::SocketAddress;
