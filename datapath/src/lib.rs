//! Workers: threads that each run one protocol endpoint over a packet back end.
//!
//! [`Datapath::open`] chooses the back end and claims the port, and [`Datapath::start`] gives each
//! worker an [`Application`]. After that, other threads reach a worker through its queue, or
//! borrow it if its application allows that.
//! [`Datapath::into_transports`] starts no thread, and leaves the driving to its caller.

mod backend;
mod clock;
mod counters;
pub mod cpus;
mod driver;
mod error;
mod forwarding;
mod handoff;
mod heap;
mod idle;
pub mod interface;
mod lease;
mod mode;
mod open;
mod park;
mod prefetch;
pub mod privileges;
pub mod ring;
mod router;
mod siblings;
mod signal;
mod socket;
mod succession;
mod transport;
mod wake;
mod worker;
mod workers;
#[cfg_attr(not(feature = "xdp"), path = "no_xdp.rs")]
mod xdp;

pub use backend::Backend;
pub use clock::now;
pub use counters::{IoCounter, IoCounters};
pub use driver::{Drive, NodeTransport};
pub use error::Error;
pub use handoff::Handoff;
pub use heap::{keep_freed_memory, trim_heap};
pub use idle::{Activity, IdlePolicy};
pub use interface::Interface;
pub use mode::{Mode, Role};
pub use open::{Attachment, Datapath, inspect, survey};
pub use park::block_on;
pub use siblings::SharedPort;
pub use socket::sys::{drops as socket_drops, outgoing_bytes};
pub use succession::{Inheritance, Predecessor, XdpLink};
pub use transport::Transport;
pub use wake::Waker;
pub use worker::{Application, Worker};
pub use workers::Workers;

/// The lease and the signal take these from here, so that a test can give them loom's instead.
mod sync {
    pub use std::sync::{Mutex, MutexGuard, atomic};
    pub use std::thread;
}

type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;
