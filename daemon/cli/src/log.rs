//! The node's log, on standard error.
//!
//! One thread writes it, so a reader that has stopped holds up nothing else.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::time::{Duration, Instant};

use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};
use wsmp_config::{Config, LogFormat};
use wsmp_node::host::privileges;
use wsmp_node::{Metric, MetricKind};

/// The most lines that wait to be written.
const MAX_LINES: usize = 1024;
/// How long an exit waits for them.
const LAST_LINES: Duration = Duration::from_secs(1);

const DROPPED_LINES: Metric = Metric {
    name: "log_lines_dropped",
    help: "Log lines that were dropped because standard error did not take them.",
    kind: MetricKind::Drop,
};

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();
static QUEUE: OnceLock<mpsc::SyncSender<String>> = OnceLock::new();
static UNWRITTEN: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

fn level(settings: &Config) -> LevelFilter {
    settings.log_level.parse().unwrap_or(LevelFilter::INFO)
}

pub fn start(settings: &Config) -> io::Result<()> {
    let (queue, lines) = mpsc::sync_channel::<String>(MAX_LINES);
    std::thread::Builder::new().name("wsmp-log".to_owned()).spawn(move || {
        privileges::keep_only(&[]);
        for line in lines {
            DROPPED.fetch_add(io::stderr().write_all(line.as_bytes()).is_err().into(), Relaxed);
            UNWRITTEN.fetch_sub(1, Relaxed);
        }
    })?;
    QUEUE.get_or_init(|| queue);
    let (filter, handle) = reload::Layer::new(level(settings));
    LEVEL.get_or_init(|| handle);
    let log = tracing_subscriber::registry().with(filter);
    // Any other crate in the build can switch colours on by a feature.
    let lines = fmt::layer().with_ansi(false).with_writer(|| Line);
    let lines = lines.with_target(false).log_internal_errors(false);
    match settings.log_format {
        LogFormat::Text => log.with(lines).init(),
        LogFormat::Json => log.with(lines.json().flatten_event(true)).init(),
    }
    Ok(())
}

pub fn set_level(settings: &Config) {
    // It fails only once the log is gone, and that lasts as long as the process.
    let _ = LEVEL.get().map(|handle| handle.reload(level(settings)));
}

/// Writes `line` to standard error: through the log's queue, if there is one.
pub fn write(line: String) {
    let Some(queue) = QUEUE.get() else { return drop(io::stderr().write_all(line.as_bytes())) };
    UNWRITTEN.fetch_add(1, Relaxed);
    if queue.try_send(line).is_err() {
        UNWRITTEN.fetch_sub(1, Relaxed);
        DROPPED.fetch_add(1, Relaxed);
    }
}

/// Gives the queued lines a moment to be written.
pub fn flush() {
    wait_until_written(&UNWRITTEN);
}

/// Waits a moment for a log's count of `unwritten` lines to reach zero.
pub fn wait_until_written(unwritten: &AtomicUsize) {
    let start = Instant::now();
    while unwritten.load(Relaxed) > 0 && start.elapsed() < LAST_LINES {
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn counters() -> Vec<wsmp::Counter> {
    wsmp_node::counters([(DROPPED_LINES, DROPPED.load(Relaxed))])
}

/// It is given one whole event in each write.
struct Line;

impl Write for Line {
    /// Paths and names end up in events, and must neither steer a terminal nor forge a line.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut line = String::with_capacity(bytes.len());
        for character in String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(bytes)).chars()
        {
            match character.is_control() {
                // This form is valid inside a JSON string too.
                true => line += &format!("\\u{:04x}", u32::from(character)),
                false => line.push(character),
            }
        }
        write(line + "\n");
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
