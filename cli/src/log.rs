//! The node's log, on standard error.

use std::sync::OnceLock;

use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};
use wsmp_config::{Config, LogFormat};

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

fn level(settings: &Config) -> LevelFilter {
    settings.log_level.parse().unwrap_or(LevelFilter::INFO)
}

pub fn start(settings: &Config) {
    let (filter, handle) = reload::Layer::new(level(settings));
    LEVEL.get_or_init(|| handle);
    let log = tracing_subscriber::registry().with(filter);
    let lines =
        fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    match settings.log_format {
        LogFormat::Text => log.with(lines).init(),
        LogFormat::Json => log.with(lines.json().flatten_event(true)).init(),
    }
}

pub fn set_level(settings: &Config) {
    // It fails only once the log is gone, and that lasts as long as the process.
    let _ = LEVEL.get().map(|handle| handle.reload(level(settings)));
}
