//! An endpoint's channels and calls, as its user sees them.

use std::net::SocketAddr;

use super::Endpoint;
use super::context::Context;
use crate::channel::Target;
use crate::observe::outline;
use crate::outbox::Outbox;
use crate::resources::Resources;
use crate::segment::{Segments, SpareBuffers, is_within_limit};
use crate::{Call, ChannelId, ChannelSettings, Content, MAX_UNSEGMENTED, Metadata, Refusal, Time};

impl Endpoint {
    /// Adds a channel to `addresses`. It makes sessions when calls need them.
    pub fn add_channel(
        &mut self,
        settings: ChannelSettings,
        addresses: Vec<SocketAddr>,
    ) -> ChannelId {
        let target = Target { settings: settings.clone(), addresses };
        let channel = self.channels.add(target, &mut self.connector, &mut self.context);
        self.context.resources.observer.called.add_channel(channel, settings);
        channel
    }

    /// Has the channel's new calls go to `addresses`. Its open calls end where they are. While it
    /// has no address, calls wait for one.
    pub fn set_addresses(&mut self, channel: ChannelId, addresses: Vec<SocketAddr>) {
        self.context.resources.observer.called.set_addresses(channel, &addresses);
        self.channels.set_addresses(channel, addresses, &mut self.connector, &mut self.context);
    }

    /// How many links the channel has.
    pub fn links(&self, channel: ChannelId) -> usize {
        self.channels.links(channel).len()
    }

    /// Fails the channel's calls and closes its sessions. The id may then be given to a new channel.
    pub fn remove_channel(&mut self, channel: ChannelId) {
        self.context.resources.observer.called.remove_channel(channel);
        self.channels.remove(channel, &mut self.connector, &mut self.context);
    }

    /// Makes a call. Unless it is refused, the handler gets exactly one outcome for it.
    ///
    /// Large content goes in parts. If its server turns out to lack those, it is cut into segments
    /// here, which takes milliseconds. [`OlderServers`](crate::OlderServers) tells when to expect that.
    #[inline]
    pub fn call(
        &mut self,
        now: Time,
        channel: ChannelId,
        call: &Call,
        content: Content<'_>,
    ) -> Result<(), Refusal> {
        let is_large = content.bytes.len() > MAX_UNSEGMENTED;
        if is_large && !is_within_limit(content.bytes.len(), content) {
            return Err(Refusal::TooLarge);
        }
        let (outbox, resources) = self.outbox_for(now, channel, call)?;
        match is_large {
            true => outbox.call_in_parts(call, content, resources)?,
            false => outbox.call(call, content, resources)?,
        }
        if resources.observer.called.is_in_use() {
            resources.observer.called.on_call(now, channel, call, outline(content));
        }
        Ok(())
    }

    /// Makes a call whose content has been cut into segments. Unless it is refused, it gets exactly one outcome.
    pub fn call_segmented(
        &mut self,
        now: Time,
        channel: ChannelId,
        call: &Call,
        segments: Segments,
    ) -> Result<(), Refusal> {
        let (outbox, resources) = self.outbox_for(now, channel, call)?;
        let len = segments.bytes();
        outbox.call_segmented(call, segments, resources)?;
        resources.observer.called.on_call(now, channel, call, (Metadata::default(), len));
        Ok(())
    }

    /// Gives `spares` a free buffer for each that a call with these `parts` is about to bring.
    pub fn replace_buffers(&mut self, parts: &Segments, spares: &mut SpareBuffers) {
        for part in &parts.buffers {
            self.context.resources.requests.pass_spare(part.capacity(), &mut spares.0);
        }
    }

    #[inline(always)]
    fn outbox_for(
        &mut self,
        now: Time,
        channel: ChannelId,
        call: &Call,
    ) -> Result<(&mut Outbox, &mut Resources), Refusal> {
        let Context { sessions, resources, .. } = &mut self.context;
        let link = self.channels.route(now, channel, call, &mut self.connector, sessions);
        Ok((self.connector.outbox(link.ok_or(Refusal::Closed)?, sessions), resources))
    }

    /// Ends, with no outcome, each call of `channel` for whose token `cancelled` returns true.
    /// It is also asked about the calls of any channel that have failed and have not been reported yet.
    pub fn cancel_calls(
        &mut self,
        now: Time,
        channel: ChannelId,
        mut cancelled: impl FnMut(u64) -> bool,
    ) {
        for &link in self.channels.links(channel) {
            self.connector.cancel(now, link, &mut cancelled, &mut self.context);
        }
        let Resources { failures, observer, .. } = &mut self.context.resources;
        failures.retain(|(token, error, _)| {
            cancelled(*token).then(|| observer.called.on_cancelled(*token, error.server)).is_none()
        });
    }
}
