//! How a call is to be made.

use std::time::Duration;

use wsmp_protocol::wire::message::{CLUSTER_SERVICE, MAX_SERVICE};
use wsmp_protocol::{Call, CallKind, Encoding, MAX_UNSEGMENTED, Metadata, MetadataBuf, Time};

use crate::{Error, encoding, error};

/// Everything about a call but its content.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "the library's `Call` describes them")]
pub struct CallOptions {
    pub kind: CallKind,
    pub(crate) service: u8,
    /// `service` is one that only this crate can name: an alias, or the directory.
    pub(crate) is_own_service: bool,
    pub priority: u8,
    pub timeout: Duration,
    pub retries: u32,
    pub compress: bool,
    pub parity: Option<bool>,
    /// The encoding of the bytes, once they are in the client's queue.
    pub(crate) encoding: Encoding,
    /// It may draw on the reserve that is kept for a cluster's membership.
    pub(crate) essential: bool,
}

impl CallOptions {
    pub(crate) fn new(kind: CallKind, service: u8, timeout: Duration, retries: u32) -> Self {
        Self {
            kind,
            service,
            is_own_service: false,
            priority: 0,
            timeout,
            retries,
            compress: false,
            parity: None,
            encoding: Encoding::PLAIN,
            essential: false,
        }
    }

    /// For a cluster's own message. A repeat does no harm: its id, or its age, gives it away.
    pub(crate) fn of_cluster(kind: CallKind, priority: u8, timeout: Duration) -> Self {
        let essential = priority == u8::MAX;
        Self { priority, essential, ..Self::new(kind, CLUSTER_SERVICE, timeout, u32::MAX) }
    }

    #[inline(always)]
    pub(crate) fn call(&self, now: Time, token: u64) -> Call {
        let Self { kind, service, priority, timeout, retries, essential, .. } = *self;
        Call {
            token,
            kind,
            service,
            priority,
            deadline: now + timeout,
            retries,
            essential,
            link: None,
        }
    }

    /// Whether nothing about it and its content needs checking, encoding or cutting.
    #[inline(always)]
    pub(crate) fn is_plain(&self, content: &[u8]) -> bool {
        content.len() <= MAX_UNSEGMENTED
            && (self.service <= MAX_SERVICE || self.is_own_service)
            && !self.compress
    }

    pub(crate) fn check(&self, content: &[u8]) -> Result<(), Error> {
        check(if self.is_own_service { 0 } else { self.service }, content)
    }
}

/// The parts of a call that few have.
#[derive(Default)]
pub struct CallContext {
    metadata: MetadataBuf,
    /// What was first found wrong. A call's builder cannot fail, so the call does.
    problem: Option<Error>,
}

impl CallContext {
    /// For a call that is to fail with `problem`.
    #[cold]
    pub fn failing(problem: Error) -> Box<Self> {
        Box::new(Self { problem: Some(problem), ..Self::default() })
    }

    /// Adds a pair to the metadata.
    pub fn add(&mut self, name: &str, value: &[u8]) {
        if let Err(problem) = self.metadata.push(name, value) {
            self.problem.get_or_insert(error::config(problem));
        }
    }

    /// The metadata, if nothing was wrong.
    pub fn metadata(&self) -> Result<Metadata<'_>, Error> {
        self.problem.clone().map_or(Ok(self.metadata.view()), Err)
    }
}

/// The rules for anything that is sent to a service.
pub(crate) fn check(service: u8, content: &[u8]) -> Result<(), Error> {
    if service > MAX_SERVICE {
        let problem = format_args!("service id {service} is not from 0 to {MAX_SERVICE}");
        return Err(error::config(problem));
    }
    encoding::check_len(content)
}
