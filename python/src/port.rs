//! A server's port, when several processes share it.

use std::num::NonZeroU8;
use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use wsmp_node::NodeConfig;
use wsmp_node::host::{self, SharedPort};

use crate::values::{self, exception};

/// A server's configuration, with `listen` in the place of the file's.
pub fn load(path: &Path, listen: Option<&str>) -> PyResult<NodeConfig> {
    let mut config = NodeConfig::load(path).map_err(exception)?;
    if let Some(listen) = listen {
        config.settings.listen = wsmp_config::values::address(listen).map_err(values::invalid)?;
    }
    Ok(config)
}

/// A port that several processes serve. It has no thread, so a forked child may use it.
#[pyclass(frozen, module = "wsmp._native")]
pub struct Port {
    pub port: SharedPort,
    /// In seconds.
    #[pyo3(get)]
    drain_timeout: f64,
}

#[pymethods]
impl Port {
    #[new]
    fn new(path: PathBuf, listen: Option<&str>, processes: NonZeroU8) -> PyResult<Self> {
        let settings = load(&path, listen)?.settings;
        let port = host::share_port(settings.listen, processes).map_err(exception)?;
        Ok(Self { port, drain_timeout: settings.drain_timeout.as_secs_f64() })
    }

    fn address(&self) -> PyResult<String> {
        Ok(self.port.address()?.to_string())
    }

    fn set_serving(&self, slot: u8, is_serving: bool) -> PyResult<()> {
        Ok(self.port.set_serving(slot, is_serving)?)
    }
}
