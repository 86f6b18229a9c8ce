//! LibraNet: length-prefixed BCS messages over a Unix or TCP socket.

pub mod codec;
mod connection;
pub(crate) mod outbound;
pub(crate) mod service;
pub(crate) mod stream;
