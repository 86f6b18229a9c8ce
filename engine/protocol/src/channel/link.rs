//! A link: a lasting connection to one of a channel's servers, across whatever sessions it takes.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{ChannelId, Failover, Target};
use crate::handshake::client::Offer;
use crate::outbox::Outbox;
use crate::resources::Resources;
use crate::{Failure, Obstacle, Stage, Time};

pub(crate) struct Link {
    pub channel: ChannelId,
    pub target: Arc<Target>,
    /// Which of the target's addresses it prefers. Its own list of addresses begins there.
    pub first: usize,
    /// Until then it makes a session even if no call waits for one.
    pub wanted_until: Time,
    /// Calls made while no session takes them.
    pub waiting: Outbox,
    /// Streams need have no deadline, so those among them wait for a session only until then.
    pub streams_wait_until: Time,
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
    pub stage: AttemptStage,
    /// The place of `server` in the link's list.
    pub address: usize,
    pub server: SocketAddr,
    pub sent_at: Time,
    pub resend_at: Time,
    pub resend_gap: u64,
    pub give_up_at: Time,
}

pub(crate) enum AttemptStage {
    /// The hello awaits its answer.
    Hello(Box<Offer>),
    /// The session in this slot has yet to prove the two certificates.
    Proving(usize),
    /// That session has ended, and the next attempt waits for `give_up_at`.
    Failed,
}

impl Attempt {
    /// Whether it waits for the session in `slot`.
    pub fn is_proving(&self, slot: usize) -> bool {
        matches!(self.stage, AttemptStage::Proving(own) if own == slot)
    }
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
            streams_wait_until: Time::NEVER,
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

    /// Fails the calls that have waited too long for a session, and returns when to look again.
    pub fn expire_waiting(&mut self, now: Time, resources: &mut Resources) -> Time {
        let obstacle =
            self.address(0).map_or(Some(Obstacle::NoAddress), |_| self.failover.obstacle());
        let failure = obstacle.map_or(Failure::Timeout(Stage::Connecting), Failure::Blocked);
        let server = self.refused_by.filter(|_| obstacle.is_some());
        self.waiting.expire(now, failure, server, resources);
        if now >= self.streams_wait_until {
            self.waiting.give_up_streams(now, failure, server, resources);
            self.streams_wait_until = Time::NEVER;
        }
        self.streams_wait_until = match self.waiting.calls() {
            0 => Time::NEVER,
            _ => self.streams_wait_until.min(now + self.target.settings.usual_timeout),
        };
        self.waiting.expires_at().min(self.streams_wait_until)
    }

    pub fn sessions(&self) -> impl Iterator<Item = usize> {
        self.current.into_iter().chain(self.retired.iter().copied())
    }
}
