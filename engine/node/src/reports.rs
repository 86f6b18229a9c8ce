//! Logging the workers' reports, on a thread that may block.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};

use wsmp_datapath::{cpus, privileges};
use wsmp_protocol::certificate::{RefusedCertificate, SpiffeId};
use wsmp_protocol::{CallReport, Class, Report, Traceparent};

use crate::{Error, error};

/// It is given the calls that have ended in a worker's turn, on that worker, so it must not wait.
pub type AccessLog = Arc<dyn Fn(Vec<CallReport>) + Send + Sync>;

const MAX_WAITING: usize = 1024;

/// The thread's queue, and the process that it runs in, which a forked child is not.
static QUEUE: Mutex<Option<(u32, SyncSender<Report>)>> = Mutex::new(None);

fn start() -> SyncSender<Report> {
    let (queue, reports) = mpsc::sync_channel(MAX_WAITING);
    let spare = cpus::spare();
    // Without a thread, every report is counted as dropped.
    let _ = std::thread::Builder::new().name("wsmp-reports".to_owned()).spawn(move || {
        let _ = cpus::pin_to(&spare);
        privileges::keep_only(&[]);
        reports.into_iter().for_each(write);
    });
    queue
}

/// Returns `false` if it had to be dropped. The thread starts with the first report.
pub(crate) fn log(report: Report) -> bool {
    if !tracing::enabled!(tracing::Level::WARN) {
        return true;
    }
    let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
    let process = std::process::id();
    std::mem::forget(queue.take_if(|queue| queue.0 != process));
    queue.get_or_insert_with(|| (process, start())).1.try_send(report).is_ok()
}

fn write(report: Report) {
    let call = match report {
        Report::Call(call) => call,
        Report::Access(_) => return,
        Report::UnknownKey { from } => {
            return tracing::warn!(%from, "a handshake came under a key that this node does not hold");
        }
        Report::Certificate { peer, refused, claimed } => {
            let (what, fault) = match refused {
                RefusedCertificate::Theirs(fault) => ("a peer was refused", fault),
                RefusedCertificate::Ours(fault) => ("a peer refused this node", fault),
            };
            let claimed = claimed.as_ref().map(SpiffeId::as_str);
            return tracing::warn!(%peer, claimed, cause = format!("the certificate {fault}"), "{what}");
        }
    };
    let what = match (&call.outbound, call.class) {
        (None, Class::Ok) => "a request was slow",
        (None, _) => "a request failed",
        (Some(_), Class::Ok) => "a call was slow",
        (Some(_), _) => "a call failed",
    };
    tracing::warn!(
        service = call.service,
        outbound = call.outbound.as_deref(),
        peer = call.peer.map(tracing::field::display),
        key = call.key,
        identity = call.identity.as_ref().map(SpiffeId::as_str),
        method = call.details.method().map(error::printable),
        path = call.details.path().map(error::printable),
        outcome = call.class.name(),
        seconds = call.duration.as_micros() as f64 / 1e6,
        cause = cause(&call),
        traceparent = call.details.trace.as_ref().map(Traceparent::as_str),
        skipped = call.skipped.filter(|&skipped| skipped > 0),
        "{what}"
    );
}

fn cause(call: &CallReport) -> Option<String> {
    Some(match (&call.error, &call.outbound) {
        (Some((error, text)), Some(_)) => {
            Error::of_call(&error.with_text(text), "its servers").to_string()
        }
        (Some((_, text)), None) if text.is_empty() => {
            "it was refused at one of the node's limits".to_owned()
        }
        (Some((_, text)), None) => error::printable(text),
        (None, _) if call.class == Class::Ok => return None,
        (None, _) if call.class == Class::Timeout => "its caller's deadline passed".to_owned(),
        (None, _) => "its caller cancelled it, or has gone".to_owned(),
    })
}
