//! What the host offers a node: its interfaces, and this process's privileges.

pub use wsmp_datapath::{interface, privileges};

use crate::{Error, error};

/// The interface that a node with `settings` would use for XDP, if they name one.
pub fn inspect(settings: &wsmp_config::Config) -> Result<Option<interface::Interface>, Error> {
    wsmp_datapath::inspect(settings).map_err(error::of_datapath)
}

/// Checks that this process can run workers on `cpus`.
pub fn check_cpus(cpus: &[usize]) -> Result<(), Error> {
    wsmp_datapath::cpus::check(cpus).map_err(error::of_datapath)
}
