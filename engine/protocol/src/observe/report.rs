//! Reports of single calls that failed or were slow, at a limited rate.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Class, Tally};
use crate::certificate::{RefusedCertificate, SpiffeId};
use crate::{CallError, Metadata, Time};

/// One service, or one server of an outbound, gives one report of each class in this time.
pub(super) const REPORT_GAP: Duration = Duration::from_secs(5);

/// What a [`Handler`](crate::Handler) is told, for a log.
pub enum Report {
    /// A call has failed, or was slow.
    Call(Box<CallReport>),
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
    /// The trace that it belongs to.
    pub trace: Option<Traceparent>,
    /// How many like it have gone unreported since the last report.
    pub skipped: u64,
}

/// The fields that every version of W3C's `traceparent` has. They are safe to print.
#[derive(Clone, Copy)]
pub struct Traceparent([u8; 55]);

impl Traceparent {
    pub(super) fn of(metadata: Metadata<'_>) -> Option<Self> {
        let value = metadata.get("traceparent")?.first_chunk()?;
        let is_valid = |(place, byte): (usize, &u8)| match place {
            2 | 35 | 52 => *byte == b'-',
            _ => byte.is_ascii_hexdigit(),
        };
        value.iter().enumerate().all(is_valid).then_some(Self(*value))
    }

    /// As it was sent.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).expect("it is ASCII")
    }
}

/// How a call has ended.
#[derive(Clone, Copy)]
pub(super) struct End<'a> {
    pub class: Class,
    pub nanos: u64,
    pub error: Option<&'a CallError<'a>>,
    /// A stream may rightly take any time.
    pub is_stream: bool,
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
    /// Nothing is, without `slow`, which is the nanoseconds from which a call is slow.
    #[inline]
    pub fn add(
        &mut self,
        now: Time,
        end: End<'_>,
        count: u64,
        slow: Option<u64>,
    ) -> Option<Box<CallReport>> {
        self.tally.add(end.class, end.nanos, count);
        let is_slow = end.nanos >= slow? && !end.is_stream;
        let has_failed = !matches!(end.class, Class::Ok | Class::Cancelled);
        if is_slow || has_failed { self.report(now, end, count) } else { None }
    }

    #[cold]
    fn report(&mut self, now: Time, end: End<'_>, count: u64) -> Option<Box<CallReport>> {
        let (next, skipped) = &mut self.reports[end.class as usize];
        *skipped += count;
        if now < *next {
            return None;
        }
        *next = now + REPORT_GAP;
        Some(Box::new(CallReport {
            outbound: None,
            service: String::new(),
            peer: None,
            key: None,
            identity: None,
            class: end.class,
            duration: Duration::from_nanos(end.nanos),
            error: end.error.map(|error| (error.with_text(&[]), error.text().to_vec())),
            trace: None,
            skipped: std::mem::take(skipped) - 1,
        }))
    }
}
