//! A link: a client's lasting connection to a service, across whatever sessions it takes.

mod failover;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use self::failover::{AfterRefusal, Current, Failover, Need};
use crate::handshake::client::Offer;
use crate::outbox::Outbox;
use crate::session::Backoff;
use crate::time::nanos;
use crate::{PublicIdentity, Time};

/// Names a link of one endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkId(pub(crate) usize);

/// Where a link leads and how it behaves.
#[derive(Clone, Debug)]
pub struct LinkSettings {
    /// The servers. The first is preferred; the others stand in while it does not answer.
    pub addresses: Vec<SocketAddr>,
    /// The name of the key to use; `None` for the ring's first.
    pub key: Option<String>,
    /// If not empty, a server must sign with one of these.
    pub identities: Vec<PublicIdentity>,
    /// The timeout that most calls have. A server is told once, so those calls need not carry it.
    pub usual_timeout: Duration,
    /// The least time to wait for an answer before probing.
    pub backoff_min: Duration,
    /// The wait doubles up to this.
    pub backoff_max: Duration,
    /// How long a server may be silent before the next address is tried.
    pub failover: Duration,
}

impl LinkSettings {
    /// The defaults, for `addresses`.
    pub fn to(addresses: Vec<SocketAddr>) -> Self {
        Self {
            addresses,
            key: None,
            identities: Vec::new(),
            usual_timeout: Duration::from_secs(2),
            backoff_min: Duration::from_micros(100),
            backoff_max: Duration::from_millis(100),
            failover: Duration::from_millis(250),
        }
    }

    pub(crate) fn backoff(&self) -> Backoff {
        // With one address, a new session would gain nothing and could run a request twice.
        let failover = if self.addresses.len() > 1 { nanos(self.failover) } else { u64::MAX };
        Backoff { min: nanos(self.backoff_min).max(1000), max: nanos(self.backoff_max), failover }
    }
}

pub(crate) struct Link {
    pub settings: LinkSettings,
    /// Calls made while no session takes them.
    pub waiting: Outbox,
    /// The session that takes new calls.
    pub current: Option<usize>,
    /// Earlier sessions, kept until their calls have ended.
    pub retired: Vec<usize>,
    pub attempt: Option<Box<Attempt>>,
    pub failover: Failover,
    /// The last server to refuse a handshake.
    pub refused_by: Option<SocketAddr>,
    pub dirty: bool,
}

/// A handshake with one address.
pub(crate) struct Attempt {
    pub offer: Offer,
    pub address: usize,
    pub sent_at: Time,
    pub resend_at: Time,
    pub resend_gap: u64,
    pub give_up_at: Time,
}

impl Link {
    pub fn new(settings: LinkSettings) -> Self {
        Self {
            failover: Failover::new(settings.addresses.len()),
            settings,
            waiting: Outbox::default(),
            current: None,
            retired: Vec::new(),
            attempt: None,
            refused_by: None,
            dirty: false,
        }
    }

    pub fn sessions(&self) -> impl Iterator<Item = usize> {
        self.current.into_iter().chain(self.retired.iter().copied())
    }
}
