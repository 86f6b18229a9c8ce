//! Workers: threads that each run one protocol endpoint over a packet back end.
//!
//! [`Datapath::open`] chooses the back end and claims the port, and [`Datapath::start`] gives each
//! worker an [`Application`]. After that, other threads reach a worker only through its queue.

mod backend;
mod counters;
mod error;
mod handoff;
pub mod load;
pub mod memory;
mod node;
pub mod ring;
pub mod service;
mod socket;
mod wake;
mod worker;
#[cfg(feature = "xdp")]
mod xdp;

pub use backend::Backend;
pub use counters::{IoCounter, IoCounters};
pub use error::Error;
pub use node::{Datapath, Mode, Role, Snapshot, Workers};
pub use wake::Waker;
pub use worker::{Application, Context, Worker, now};

type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;
