//! The access log: a line of JSON for each call or connection that has ended.
//!
//! Workers queue their calls without waiting, and one thread formats and writes them.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use wsmp_node::error::printable;
use wsmp_node::host::privileges::{self, Capability};
use wsmp_node::{AccessLog, CallReport, Metric, MetricKind};

use crate::failure::{Failure, Outcome};

/// The most calls that wait to be written. Each takes about 0.6 KiB.
const MAX_WAITING: usize = 32_768;
/// The writer rests this long once it has caught up, so that a worker seldom has to wake it.
const REST: Duration = Duration::from_millis(10);
/// A pipe takes this much at once, so the lines of two processes do not mix during an upgrade.
const PIPE_BUF: usize = 4096;

const DROPPED_LINES: Metric = Metric {
    name: "access_log_dropped",
    help: "Lines of the access log that were dropped because its file did not take them.",
    kind: MetricKind::Drop,
};

static WAITING: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

#[derive(Serialize)]
struct Line<'a> {
    time: &'a str,
    direction: &'static str,
    service: &'a str,
    outbound: Option<&'a str>,
    peer: Option<SocketAddr>,
    key: Option<&'a str>,
    identity: Option<&'a str>,
    method: Option<String>,
    path: Option<String>,
    outcome: &'static str,
    status: Option<u16>,
    grpc_status: Option<u16>,
    request_bytes: u64,
    response_bytes: u64,
    seconds: f64,
    traceparent: Option<&'a str>,
}

impl<'a> Line<'a> {
    fn of(call: &'a CallReport, time: &'a str) -> Self {
        let details = &call.details;
        Self {
            time,
            direction: if call.outbound.is_some() { "out" } else { "in" },
            service: &call.service,
            outbound: call.outbound.as_deref(),
            peer: call.peer.map(|peer| SocketAddr::new(peer.ip().to_canonical(), peer.port())),
            key: call.key.as_deref(),
            identity: call.identity.as_ref().map(|identity| identity.as_str()),
            method: details.method().map(printable),
            path: details.path().map(printable),
            outcome: call.class.name(),
            status: details.status,
            grpc_status: details.grpc_status,
            request_bytes: details.request_bytes,
            response_bytes: details.response_bytes,
            seconds: call.duration.as_micros() as f64 / 1e6,
            traceparent: details.trace.as_ref().map(|trace| trace.as_str()),
        }
    }
}

/// Opens the log at `path`. Its thread ends once the result and its clones have been dropped.
pub fn open(path: &Path) -> Outcome<AccessLog> {
    let file = open_file(path).map_err(|error| {
        Failure::at_run_time(format_args!("cannot open the access log {}: {error}", path.display()))
    })?;
    let mut writer =
        Writer { path: path.to_owned(), file, text: Vec::new(), lines: 0, has_failed: false };
    let (queue, turns) = mpsc::channel::<(SystemTime, Vec<CallReport>)>();
    std::thread::Builder::new().name("wsmp-access-log".to_owned()).spawn(move || {
        privileges::keep_only(&[Capability::CAP_DAC_OVERRIDE]);
        while let Ok(first) = turns.recv() {
            writer.follow_rotation();
            for (time, calls) in [first].into_iter().chain(turns.try_iter().take(MAX_WAITING)) {
                let time = humantime::format_rfc3339_micros(time).to_string();
                calls.iter().for_each(|call| writer.push(&Line::of(call, &time)));
            }
            writer.flush();
            if WAITING.load(Relaxed) < MAX_WAITING / 8 {
                std::thread::sleep(REST);
            }
        }
    })?;
    Ok(Arc::new(move |calls| {
        let count = calls.len();
        let has_room = |waiting: usize| Some(waiting + count).filter(|_| waiting < MAX_WAITING);
        if WAITING.fetch_update(Relaxed, Relaxed, has_room).is_err()
            || queue.send((SystemTime::now(), calls)).is_err()
        {
            DROPPED.fetch_add(count as u64, Relaxed);
        }
    }))
}

fn open_file(path: &Path) -> io::Result<File> {
    if path == "-" {
        return io::stdout().as_fd().try_clone_to_owned().map(File::from);
    }
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}

struct Writer {
    path: PathBuf,
    file: File,
    /// Whole lines that have yet to be written, and their number.
    text: Vec<u8>,
    lines: usize,
    has_failed: bool,
}

impl Writer {
    /// Moves to a new file at its path, if the old one has been renamed or removed.
    fn follow_rotation(&mut self) {
        let name =
            |file: io::Result<std::fs::Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
        if self.path != Path::new("-")
            && name(self.path.metadata()) != name(self.file.metadata())
            && let Ok(file) = open_file(&self.path)
        {
            self.file = file;
        }
    }

    fn push(&mut self, line: &Line<'_>) {
        let mut line = serde_json::to_vec(line).expect("it has only texts and numbers");
        line.push(b'\n');
        if self.text.len() + line.len() > PIPE_BUF {
            self.flush();
        }
        self.text.append(&mut line);
        self.lines += 1;
    }

    fn flush(&mut self) {
        let written = self.file.write_all(&self.text);
        if let Err(error) = &written {
            DROPPED.fetch_add(self.lines as u64, Relaxed);
            if !self.has_failed {
                tracing::warn!(path = %self.path.display(), %error, "cannot write the access log");
            }
        }
        self.has_failed = written.is_err();
        self.text.clear();
        WAITING.fetch_sub(std::mem::take(&mut self.lines), Relaxed);
    }
}

/// Gives the waiting lines a moment to be written.
pub fn flush() {
    crate::log::wait_until_written(&WAITING);
}

pub fn counters() -> Vec<wsmp::Counter> {
    wsmp_node::counters([(DROPPED_LINES, DROPPED.load(Relaxed))])
}
