//! A link: a lasting connection to one of a channel's servers, across whatever sessions it takes.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{ChannelId, Failover, Target};
use crate::Time;
use crate::handshake::client::Offer;
use crate::outbox::Outbox;

pub(crate) struct Link {
    pub channel: ChannelId,
    pub target: Arc<Target>,
    /// Which of the target's addresses it prefers. Its own list of addresses begins there.
    pub first: usize,
    /// Until then it makes a session even if no call waits for one.
    pub wanted_until: Time,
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
    /// The place of `server` in the link's list.
    pub address: usize,
    pub server: SocketAddr,
    pub sent_at: Time,
    pub resend_at: Time,
    pub resend_gap: u64,
    pub give_up_at: Time,
}

impl Link {
    pub fn new(channel: ChannelId, target: Arc<Target>, first: usize) -> Self {
        Self {
            failover: Failover::new(target.addresses.len()),
            channel,
            target,
            first,
            wanted_until: Time::default(),
            waiting: Outbox::default(),
            current: None,
            retired: Vec::new(),
            attempt: None,
            refused_by: None,
            dirty: false,
        }
    }

    /// The address at this place in its own list. `None` if the list is empty.
    pub fn address(&self, place: usize) -> Option<SocketAddr> {
        let addresses = &self.target.addresses;
        (self.first + place).checked_rem(addresses.len()).map(|index| addresses[index])
    }

    pub fn sessions(&self) -> impl Iterator<Item = usize> {
        self.current.into_iter().chain(self.retired.iter().copied())
    }
}
