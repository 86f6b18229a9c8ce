//! The calls of the channels that have a label, by server.

use std::net::SocketAddr;
use std::sync::Arc;

use super::report::{CallReport, End, Policy, Record};
use super::{Class, Details, Direction, Tally};
use crate::certificate::SpiffeId;
use crate::{Call, CallError, ChannelId, ChannelSettings, Map, Metadata, Time};

struct Outbound {
    label: Arc<str>,
    settings: ChannelSettings,
    /// `None` has the calls that reached no server.
    servers: Map<Option<SocketAddr>, Record>,
}

struct Open {
    began: Time,
    deadline: Time,
    channel: usize,
    service: u8,
    is_stream: bool,
    details: Details,
    /// The SPIFFE id of the server that has answered, for an access log.
    identity: Option<SpiffeId>,
}

#[derive(Default)]
pub(crate) struct Called {
    pub(super) now: Time,
    pub(super) policy: Policy,
    /// By channel.
    outbounds: Map<usize, Outbound>,
    /// By token.
    open: Map<u64, Open>,
    /// This turn's reports.
    pub(super) reports: Vec<CallReport>,
}

impl Called {
    pub fn add_channel(&mut self, channel: ChannelId, settings: ChannelSettings) {
        if let Some(label) = settings.label.clone() {
            self.outbounds.insert(channel.0, Outbound { label, settings, servers: Map::default() });
        }
    }

    /// Forgets the servers that have gone, so that there are never many more than its addresses.
    pub fn set_addresses(&mut self, channel: ChannelId, addresses: &[SocketAddr]) {
        if let Some(outbound) = self.outbounds.get_mut(&channel.0) {
            outbound
                .servers
                .retain(|server, _| server.is_none_or(|server| addresses.contains(&server)));
        }
    }

    /// A channel with the same label, as a reload makes one, carries its figures on.
    pub fn remove_channel(&mut self, channel: ChannelId) {
        let Some(old) = self.outbounds.remove(&channel.0) else { return };
        self.open.retain(|_, open| open.channel != channel.0);
        if let Some(heir) = self.outbounds.values_mut().find(|other| other.label == old.label) {
            for (server, record) in old.servers {
                heir.servers.entry(server).or_default().tally.merge(&record.tally);
            }
        }
    }

    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        !self.outbounds.is_empty()
    }

    #[inline(never)]
    pub fn on_call(
        &mut self,
        now: Time,
        channel: ChannelId,
        call: &Call,
        (metadata, len): (Metadata<'_>, usize),
    ) {
        if self.outbounds.contains_key(&channel.0) {
            let details = Details::of(metadata, len);
            let Call { service, deadline, .. } = *call;
            let open = Open {
                began: now,
                deadline,
                channel: channel.0,
                service,
                is_stream: false,
                details,
                identity: None,
            };
            self.open.insert(call.token, open);
        }
    }

    pub fn on_content(
        &mut self,
        token: u64,
        direction: Direction,
        outline: (Metadata<'_>, usize),
        server: Option<&SpiffeId>,
    ) {
        if let Some(open) = self.open.get_mut(&token) {
            open.details.add(self.now, direction, outline);
            open.identity = server.cloned();
        }
    }

    pub fn has_open(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn on_stream_begun(&mut self, token: u64) {
        self.open.get_mut(&token).into_iter().for_each(|open| open.is_stream = true);
    }

    #[inline(always)]
    pub fn on_reply(&mut self, token: u64, server: &SocketAddr) {
        if !self.open.is_empty() {
            self.end(token, Some(*server), Class::Ok, None);
        }
    }

    pub fn on_error(&mut self, token: u64, error: &CallError<'_>) {
        self.end(token, error.server, Class::of(&error.failure), Some(error));
    }

    pub fn on_cancelled(&mut self, token: u64, server: Option<SocketAddr>) {
        if let Some(open) = self.open.get(&token) {
            self.end(
                token,
                server,
                Class::of_cancellation(open.began, open.deadline, self.now),
                None,
            );
        }
    }

    #[inline(never)]
    fn end(
        &mut self,
        token: u64,
        server: Option<SocketAddr>,
        class: Class,
        error: Option<&CallError<'_>>,
    ) {
        let Some(Open { began, channel, service, is_stream, details, identity, .. }) =
            self.open.remove(&token)
        else {
            return;
        };
        let Some(Outbound { label, settings, servers }) = self.outbounds.get_mut(&channel) else {
            return;
        };
        let answered = match is_stream {
            true => details.status_at.filter(|_| class == Class::Ok),
            false => Some(self.now),
        };
        let waited = answered.map(|at| at.nanos_since(began));
        let end = End { class, nanos: self.now.nanos_since(began), error, waited };
        if let Some(mut report) =
            servers.entry(server).or_default().add(self.now, end, 1, self.policy)
        {
            let alias = settings.aliases.iter().find(|alias| alias.0 == service);
            report.service = alias.map_or(service.to_string(), |alias| alias.1.to_owned());
            report.outbound = Some(label.clone());
            report.peer = server;
            report.key = settings.key.clone();
            report.identity = identity;
            report.details = details;
            self.reports.push(*report);
        }
    }

    pub fn tallies(&self) -> impl Iterator<Item = (&str, Option<SocketAddr>, &Tally)> {
        self.outbounds.values().flat_map(|Outbound { label, servers, .. }| {
            servers.iter().map(|(&server, record)| (&**label, server, &record.tally))
        })
    }
}
