//! The rules that a configuration must meet beyond its syntax.

use std::collections::HashSet;
use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::time::Duration;

use wsmp_protocol::ServerIdentity;
use wsmp_protocol::certificate::SpiffeId;
use wsmp_protocol::segment::Sizes;
use wsmp_protocol::wire::frame::{MAX_ENVELOPE, MAX_FRAME, MIN_FRAME};
use wsmp_protocol::wire::message::MAX_SERVICE;

use crate::prefixes::MAX_PREFIXES;
use crate::{Config, ECHO, KeyError, KeyStore, ValueError, keys};

/// What is wrong, and the dotted path of the setting that it is wrong with.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub(crate) path: String,
    pub(crate) message: String,
}

impl Problem {
    /// The setting at `path` is wrong, and `what` continues a sentence about it.
    pub(crate) fn at(path: &str, what: &str) -> Self {
        Self { path: path.to_owned(), message: format!("`{path}` {what}") }
    }

    /// A problem with a table as a whole.
    pub(crate) fn of_table(message: impl ToString) -> Self {
        Self { path: String::new(), message: message.to_string() }
    }

    /// Places a problem of entry `index` in a list of tables.
    fn inside(self, list: &str, index: usize, label: String) -> Self {
        Self {
            path: format!("{list}.{index}.{}", self.path),
            message: format!("{list} {label}: {}", self.message),
        }
    }
}

impl From<ValueError> for Problem {
    fn from(error: ValueError) -> Self {
        Self::of_table(error)
    }
}

const NEEDS_CERTIFICATE: &str = "has a SPIFFE id, which needs a [certificate] table";
const MIB: usize = 1 << 20;
const TIB: usize = 1 << 40;
pub(crate) const DAY: Duration = Duration::from_secs(86_400);
pub(crate) const MILLISECOND: Duration = Duration::from_millis(1);

/// Fails with [`Problem::at`] if `is_wrong`.
pub(crate) fn refuse_if(is_wrong: bool, path: &str, what: &str) -> Result<(), Problem> {
    if is_wrong { Err(Problem::at(path, what)) } else { Ok(()) }
}

pub(crate) fn within<T: PartialOrd + Debug>(
    name: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Problem> {
    if range.contains(&value) {
        return Ok(());
    }
    let message =
        format!("`{name}` is {value:?}; it must be from {:?} to {:?}", range.start(), range.end());
    Err(Problem { path: name.to_owned(), message })
}

/// Checks the name of a key or a service. Names appear in logs and on command lines, where one of digits alone would read as an id.
pub fn check_name(name: &str) -> Result<(), ValueError> {
    let allowed = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if allowed && name.len() <= 64 && name.bytes().any(|byte| !byte.is_ascii_digit()) {
        return Ok(());
    }
    Err(ValueError::Name)
}

impl Config {
    /// Applies the file's rules. Do so again after flags or a builder have changed the settings.
    pub fn check(&self) -> Result<(), Problem> {
        if self.allow_from.len() + self.deny_from.len() > MAX_PREFIXES {
            let problem =
                format!("`allow_from` and `deny_from` may hold {MAX_PREFIXES} prefixes together");
            return Err(Problem::of_table(problem));
        }
        let transport = &self.transport;
        let limits = &self.transport.limits;
        let client = &self.client;
        within("spin", self.spin, Duration::ZERO..=DAY)?;
        within("drain_timeout", self.drain_timeout, Duration::ZERO..=DAY)?;
        within("upgrade_timeout", self.upgrade_timeout, Duration::ZERO..=7 * DAY)?;
        within("transport.frame_size", transport.first_frame_size(), MIN_FRAME..=MAX_FRAME)?;
        if let Some(size) = transport.segment_size {
            within("transport.segment_size", size, Sizes::RANGE)?;
        }
        within("transport.batch_bytes", transport.batch_bytes, 0..=MAX_ENVELOPE)?;
        within("transport.window", transport.window, MAX_ENVELOPE..=32 * MIB)?;
        within("transport.keepalive", transport.keepalive, MILLISECOND..=DAY)?;
        within("transport.idle_timeout", transport.idle_timeout, MILLISECOND..=DAY)?;
        within("transport.dead_timeout", transport.dead_timeout, MILLISECOND..=DAY)?;
        if let Some(timeout) = transport.stream_timeout {
            within("transport.stream_timeout", timeout, MILLISECOND..=DAY)?;
        }
        within("transport.session_age", transport.session_age, Duration::from_secs(2)..=7 * DAY)?;
        within("limits.sessions", limits.sessions, 1..=1 << 24)?;
        within("limits.half_open", limits.half_open, 1..=1 << 20)?;
        within("limits.running", limits.running, 1..=1 << 24)?;
        within("limits.peer_requests", limits.peer_requests, 1..=1 << 40)?;
        within("limits.peer_handshakes", limits.peer_handshakes, 1..=1 << 40)?;
        within("limits.session_reassembly_bytes", limits.session_reassembly_bytes, MIB / 4..=TIB)?;
        within("limits.reassembly_bytes", limits.reassembly_bytes, MIB..=TIB)?;
        within("limits.session_reply_bytes", limits.session_reply_bytes, MIB..=TIB)?;
        within("limits.reply_bytes", limits.reply_bytes, MIB..=TIB)?;
        within("limits.request_bytes", limits.request_bytes, MIB..=TIB)?;
        within("limits.segment_bytes", limits.segment_bytes, 0..=TIB)?;
        refuse_if(transport.ciphers.is_empty(), "transport.ciphers", "needs at least one cipher")?;
        within("limits.stream_bytes", limits.stream_bytes, 0..=TIB)?;
        // Half of either must have room for the longest message and the largest window.
        let buffers = 32 * MIB..=TIB;
        within("limits.stream_buffer_bytes", limits.stream_buffer_bytes, buffers.clone())?;
        within("limits.peer_stream_buffer_bytes", limits.peer_stream_buffer_bytes, buffers)?;
        within("limits.peer_segment_bytes", limits.peer_segment_bytes, 0..=TIB)?;
        within("limits.peer_large_messages", limits.peer_large_messages, 0..=4096)?;
        within("client.timeout", client.timeout, MILLISECOND..=DAY)?;
        within("client.backoff_max", client.backoff_max, MILLISECOND..=DAY)?;
        let backoffs = Duration::from_micros(10)..=client.backoff_max;
        within("client.backoff_min", client.backoff_min, backoffs)?;
        within("client.failover", client.failover, MILLISECOND..=DAY)?;

        self.check_pins("client.server_identities", &client.server_identities)?;

        let mut names = HashSet::from([ECHO]);
        let mut ids = HashSet::new();
        for (index, service) in self.services.iter().enumerate() {
            let inside =
                |problem: Problem| problem.inside("service", index, format!("{:?}", service.name));
            if index >= MAX_SERVICE.into() {
                let limit = format!(
                    "a node has at most {MAX_SERVICE} services; run a second node for the others"
                );
                return Err(inside(Problem::of_table(limit)));
            }
            if !names.insert(&service.name) || !ids.insert(service.id) {
                return Err(inside(Problem::of_table("another service has this name or id")));
            }
            service.validate().map_err(inside)?;
            for id in service.allow.iter().flatten().filter(|entry| keys::is_like_spiffe_id(entry))
            {
                let parsed =
                    id.parse::<SpiffeId>().map_err(|why| ValueError::SpiffeId(id.clone(), why));
                parsed.map_err(|error| {
                    inside(Problem::at("allow", &format!("has a mistake: {error}")))
                })?;
                refuse_if(self.certificate.is_none(), "allow", NEEDS_CERTIFICATE)
                    .map_err(inside)?;
            }
        }
        let in_outbound =
            |index, problem: Problem| problem.inside("outbound", index, (index + 1).to_string());
        for (index, outbound) in self.outbounds.iter().enumerate() {
            outbound.validate(self).map_err(|problem| in_outbound(index, problem))?;
            self.check_pins("server_identities", &outbound.server_identities)
                .map_err(|problem| in_outbound(index, problem))?;
            let mut earlier = self.outbounds[..index].iter();
            earlier
                .try_for_each(|other| outbound.check_beside(other))
                .map_err(|problem| in_outbound(index, problem))?;
        }
        self.cluster.iter().try_for_each(crate::Cluster::validate)?;
        self.yx.iter().try_for_each(|yx| yx.validate(self))
    }

    /// Checks that the node can ask a server for these identities.
    pub fn check_pins(&self, setting: &str, pins: &[ServerIdentity]) -> Result<(), Problem> {
        let has_id = pins.iter().any(|pin| pin.spiffe_id().is_some());
        refuse_if(has_id && self.certificate.is_none(), setting, NEEDS_CERTIFICATE)
    }

    /// Checks that every key that the settings name is in `keys`.
    pub(crate) fn check_key_names(&self, keys: &KeyStore) -> Result<(), KeyError> {
        let check = |setting, names: &[String]| match names.iter().find(|name| !keys.knows(name)) {
            Some(name) => Err(KeyError::Named { name: name.clone(), setting }),
            None => Ok(()),
        };
        let allowed = self.services.iter().flat_map(|service| service.allow.iter().flatten());
        check(
            "allow",
            &Vec::from_iter(allowed.filter(|entry| !keys::is_like_spiffe_id(entry)).cloned()),
        )?;
        check("client.key", self.client.key.as_slice())?;
        self.cluster.iter().try_for_each(|cluster| check("cluster.key", cluster.key.as_slice()))?;
        check("limits.trusted_keys", &self.transport.limits.trusted_keys)
    }
}
