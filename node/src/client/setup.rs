//! What a client is made from.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use wsmp_config::values;
use wsmp_datapath::{Datapath, Role};
use wsmp_protocol::{Aliases, CallKind, ChannelSettings, MAX_ALIASES};

use super::{CallContext, CallOptions};
use crate::{Error, NodeConfig, error};

/// The settings of a client with a socket of its own.
pub struct ClientSetup {
    /// Its `[client]` table, keys and back end.
    pub config: NodeConfig,
    /// In place of that table's timeout, whose range is narrower than a call's.
    pub timeout: Option<Duration>,
    /// The addresses only lead to a cluster, whose live members are called.
    pub members: bool,
    /// The least number of sessions.
    pub sessions: usize,
}

impl ClientSetup {
    /// Checks the settings, and opens the socket or the rings.
    pub(super) fn open(&mut self, addresses: &[SocketAddr]) -> Result<Datapath, Error> {
        let NodeConfig { settings, keys, .. } = &mut self.config;
        if let Some(name) = settings.client.key.as_deref()
            && keys.outgoing(Some(name)).is_none()
        {
            return Err(error::config(format_args!("there is no key {name:?}")));
        }
        if self.sessions > MAX_SESSIONS {
            return Err(error::config(format_args!(
                "a client has at most {MAX_SESSIONS} sessions"
            )));
        }
        settings.check().map_err(error::config)?;
        settings.client.timeout = self.timeout.unwrap_or(settings.client.timeout);
        Datapath::open(settings, Role::Client(addresses)).map_err(error::of_datapath)
    }
}

const MAX_SESSIONS: usize = 1 << 20;

/// What all of a client's calls have in common.
#[derive(Clone)]
pub(super) struct Defaults {
    /// The addresses, for error messages.
    pub servers: String,
    pub timeout: Duration,
    pub retries: u32,
    pub frame_size: usize,
    pub aliases: Arc<Aliases>,
}

impl Defaults {
    pub fn new(settings: &wsmp_config::Config, addresses: &[SocketAddr]) -> Self {
        Self {
            servers: addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or "),
            timeout: settings.client.timeout,
            retries: settings.client.retries,
            frame_size: settings.transport.frame_size,
            aliases: Arc::default(),
        }
    }

    #[inline]
    pub fn options(&self, kind: CallKind, service: u8) -> CallOptions {
        CallOptions::new(kind, service, self.timeout, self.retries)
    }

    /// The same for the service with this name. If that cannot be used, the context fails the call.
    #[inline]
    pub fn named(&self, kind: CallKind, name: &str) -> (CallOptions, Option<Box<CallContext>>) {
        match self.aliases.find(name).map_or_else(|| self.add_alias(name), Ok) {
            Ok(alias) => (CallOptions { is_own_service: true, ..self.options(kind, alias) }, None),
            Err(problem) => (self.options(kind, 0), Some(CallContext::failing(problem))),
        }
    }

    #[cold]
    fn add_alias(&self, name: &str) -> Result<u8, Error> {
        wsmp_config::check_name(name)
            .map_err(|problem| error::config(format_args!("service {name:?}: {problem}")))?;
        let full = || {
            error::config(format_args!("a client can call at most {MAX_ALIASES} different names"))
        };
        self.aliases.add(name).ok_or_else(full)
    }

    /// For a channel with `settings` and at least this many sessions.
    pub fn channel(&self, settings: &wsmp_config::Config, sessions: usize) -> ChannelSettings {
        ChannelSettings {
            links: sessions,
            aliases: self.aliases.clone(),
            ..settings.client.channel()
        }
    }
}

pub(crate) fn resolve(
    addresses: impl IntoIterator<Item = impl fmt::Display>,
) -> Result<Vec<SocketAddr>, Error> {
    match addresses
        .into_iter()
        .map(|address| values::server_address(&address.to_string()))
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(addresses) if addresses.is_empty() => {
            Err(error::config("a client needs at least one address"))
        }
        result => result.map_err(error::config),
    }
}
