//! A channel: a client's way to a set of servers that are all alike.
//!
//! It has a [`Link`] for each address, or more. The [`Balancer`] chooses a link for each call, by
//! the [`Health`] of the links' sessions. Each link keeps itself supplied with a session, and turns
//! to the other addresses while its own does not answer.

mod balancer;
mod failover;
mod health;
mod link;
mod verdict;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub(crate) use self::balancer::{Balancer, Candidate, Load};
pub(crate) use self::failover::{AfterRefusal, Current, Failover, Need};
pub(crate) use self::health::{Health, ServiceHealth};
pub(crate) use self::link::{Attempt, AttemptStage, Link};
pub(crate) use self::verdict::Verdict;
use crate::backoff::Backoff;
use crate::time::nanos;
use crate::{Aliases, ServerIdentity};

/// Names a channel of one endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChannelId(pub(crate) usize);

/// How a channel behaves.
#[derive(Clone, Debug)]
pub struct ChannelSettings {
    /// With one, its calls are counted and reported under it.
    pub label: Option<Arc<str>>,
    /// The least number of links. It has one for each address if that is more.
    pub links: usize,
    /// Its addresses are known to be up, so one without a session is as good as any.
    pub addresses_are_up: bool,
    /// The name of the key to use; `None` for the ring's first.
    pub key: Option<String>,
    /// If not empty, a server must prove one of these.
    pub identities: Vec<ServerIdentity>,
    /// The timeout that most calls have. A server is told once, so those calls need not carry it.
    pub usual_timeout: Duration,
    /// The names of the services that its calls reach by an alias.
    pub aliases: Arc<Aliases>,
    /// Counts its sessions with servers that lack parts.
    pub older_servers: OlderServers,
    /// The least time to wait for an answer before probing.
    pub backoff_min: Duration,
    /// The wait doubles up to this.
    pub backoff_max: Duration,
    /// How long a server may be silent before the next address is tried.
    pub failover: Duration,
}

impl Default for ChannelSettings {
    fn default() -> Self {
        Self {
            label: None,
            links: 1,
            addresses_are_up: false,
            key: None,
            identities: Vec::new(),
            aliases: Arc::default(),
            older_servers: OlderServers::default(),
            usual_timeout: Duration::from_secs(2),
            backoff_min: Duration::from_micros(100),
            backoff_max: Duration::from_millis(100),
            failover: Duration::from_millis(250),
        }
    }
}

/// Tells any thread whether a channel has a session whose server needs large messages in segments.
#[derive(Clone, Debug, Default)]
pub struct OlderServers(Arc<AtomicUsize>);

/// Counts one such session for as long as it lasts.
pub(crate) struct OlderServer(OlderServers);

impl OlderServers {
    /// Whether there is any.
    pub fn any(&self) -> bool {
        self.0.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn add(&self) -> OlderServer {
        self.0.fetch_add(1, Ordering::Relaxed);
        OlderServer(self.clone())
    }
}

impl Drop for OlderServer {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// What a channel's links share.
pub(crate) struct Target {
    pub settings: ChannelSettings,
    /// None, while a name has yet to be resolved.
    pub addresses: Vec<SocketAddr>,
}

impl Target {
    /// For a session with one of its addresses or, if not `is_listed`, with a former one.
    pub fn backoff(&self, is_listed: bool) -> Backoff {
        let ChannelSettings { backoff_min, backoff_max, failover, .. } = self.settings;
        // With no other address, a new session would gain nothing and could run a request twice.
        let has_other = self.addresses.len() > usize::from(is_listed);
        let failover = if has_other { nanos(failover) } else { u64::MAX };
        Backoff { min: nanos(backoff_min).max(1000), max: nanos(backoff_max), failover }
    }
}
