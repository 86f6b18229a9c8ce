//! Reports of single calls that failed or were slow, at a limited rate.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Class, Details, Tally};
use crate::certificate::{RefusedCertificate, SpiffeId};
use crate::{CallError, Time};

/// One service, or one server of an outbound, gives one report of each class in this time.
pub(super) const REPORT_GAP: Duration = Duration::from_secs(5);

/// What a [`Handler`](crate::Handler) is told, for a log.
pub enum Report {
    /// A call has failed, or was slow.
    Call(Box<CallReport>),
    /// Every call that has ended in a turn, if the endpoint keeps an access log.
    Access(Vec<CallReport>),
    /// A hello came under a key that we do not hold.
    UnknownKey {
        /// Its source, which proves nothing.
        from: SocketAddr,
    },
    /// A certificate was refused.
    Certificate {
        /// The other end.
        peer: SocketAddr,
        /// Whose it was, and why.
        refused: RefusedCertificate,
        /// The id in the peer's certificate, which proves nothing.
        claimed: Option<SpiffeId>,
    },
}

/// One call that has ended.
#[derive(Clone)]
pub struct CallReport {
    /// The label of its channel if we made it, and `None` if we served it.
    pub outbound: Option<Arc<str>>,
    /// Its service's name, or else its id.
    pub service: String,
    /// The other end.
    pub peer: Option<SocketAddr>,
    /// The name of its key.
    pub key: Option<String>,
    /// Its caller's id, if we served it.
    pub identity: Option<SpiffeId>,
    /// How it ended.
    pub class: Class,
    /// How long it took.
    pub duration: Duration,
    /// Its error, and that error's text.
    pub error: Option<(CallError<'static>, Vec<u8>)>,
    /// What has been seen of its content.
    pub details: Details,
    /// If it is to be reported as failed or slow: how many like it have not been, since the last.
    pub skipped: Option<u64>,
}

/// How a call has ended.
#[derive(Clone, Copy)]
pub(super) struct End<'a> {
    pub class: Class,
    pub nanos: u64,
    pub error: Option<&'a CallError<'a>>,
    /// The nanoseconds by which it is judged slow. A stream may rightly last any time, so it has
    /// only those until its HTTP status, and only if it has ended well.
    pub waited: Option<u64>,
}

/// Which calls are reported.
#[derive(Clone, Copy, Default)]
pub(super) struct Policy {
    /// The nanoseconds from which a call is slow. Without them, no failure is reported either.
    pub slow: Option<u64>,
    /// Every call is, for an access log.
    pub logs_access: bool,
}

/// The calls of one service, or of one outbound to one server.
#[derive(Clone, Default)]
pub(super) struct Record {
    pub tally: Tally,
    /// For each class: when it may next be reported, and how many have not been.
    reports: [(Time, u64); Class::NAMES.len()],
}

impl Record {
    /// Counts `count` calls. If they are to be reported, it returns what it knows of that report.
    #[inline]
    pub fn add(
        &mut self,
        now: Time,
        end: End<'_>,
        count: u64,
        policy: Policy,
    ) -> Option<Box<CallReport>> {
        self.tally.add(end.class, end.nanos, count);
        let slow = policy.slow?;
        let is_slow = end.waited.is_some_and(|waited| waited >= slow);
        let has_failed = !matches!(end.class, Class::Ok | Class::Cancelled);
        let skipped =
            (is_slow || has_failed).then(|| self.skipped(now, end.class, count)).flatten();
        (skipped.is_some() || policy.logs_access).then(|| end.report(skipped))
    }

    /// How many calls of `class` have gone unreported, if it is time to report another.
    #[cold]
    fn skipped(&mut self, now: Time, class: Class, count: u64) -> Option<u64> {
        let (next, skipped) = &mut self.reports[class as usize];
        *skipped += count;
        if now < *next {
            return None;
        }
        *next = now + REPORT_GAP;
        Some(std::mem::take(skipped) - 1)
    }
}

impl End<'_> {
    #[inline(never)]
    fn report(&self, skipped: Option<u64>) -> Box<CallReport> {
        let error = self.error.filter(|_| skipped.is_some());
        Box::new(CallReport {
            outbound: None,
            service: String::new(),
            peer: None,
            key: None,
            identity: None,
            class: self.class,
            duration: Duration::from_nanos(self.nanos),
            error: error.map(|error| (error.with_text(&[]), error.text().to_vec())),
            details: Details::default(),
            skipped,
        })
    }
}
