//! Replacing a node's process while it serves. Each process has a module for the other one.

mod channel;
mod predecessor;
mod successor;

pub use self::predecessor::Predecessor;
pub use self::successor::{Program, Successor};
