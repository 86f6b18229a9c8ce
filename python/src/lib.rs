//! `wsmp._native`: the engine, for the Python code in `wsmp/`. `_native.pyi` describes it.
//!
//! No thread of the engine's ever touches a Python object. What they have to tell goes through `events`.

mod client;
mod events;
mod log;
mod port;
mod process;
mod server;
mod stream;
mod values;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    log::start();
    module.add_function(wrap_pyfunction!(log::take_warnings, module)?)?;
    module.add_class::<client::Client>()?;
    module.add_class::<client::Call>()?;
    module.add_class::<events::Events>()?;
    module.add_class::<port::Port>()?;
    module.add_class::<server::Server>()?;
    module.add_class::<server::Job>()?;
    module.add_class::<stream::Sender>()?;
    module.add_class::<stream::Receiver>()
}
