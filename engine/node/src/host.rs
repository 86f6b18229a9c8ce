//! What the host offers a node: its interfaces, and this process's privileges.

use std::net::SocketAddr;

pub use wsmp_datapath::{interface, privileges};

use crate::{Error, NodeConfig, error};

/// The interface that a node with `settings` would use for XDP, if they name one.
pub fn inspect(settings: &wsmp_config::Config) -> Result<Option<interface::Interface>, Error> {
    wsmp_datapath::inspect(settings).map_err(error::of_datapath)
}

/// Attaches XDP as a client of `server` would, counts its answers on each queue, and detaches.
pub fn survey(config: &NodeConfig, server: SocketAddr) -> Result<interface::Survey, Error> {
    wsmp_datapath::survey(&config.settings, &config.keys, server).map_err(error::of_datapath)
}

/// Checks that this process can run workers on `cpus`.
pub fn check_cpus(cpus: &[usize]) -> Result<(), Error> {
    wsmp_datapath::cpus::check(cpus).map_err(error::of_datapath)
}
pub use wsmp_datapath::{Inheritance, Predecessor, SharedPort, XdpLink};

/// Binds `address` for `count` processes, each of which is to start a node as a sibling.
pub fn share_port(address: SocketAddr, count: std::num::NonZeroU8) -> Result<SharedPort, Error> {
    SharedPort::bind(address, count).map_err(error::of_datapath)
}
