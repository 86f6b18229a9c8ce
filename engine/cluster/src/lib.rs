//! Membership and broadcast among nodes, as a state machine. `docs/internals/cluster.md` describes both.
//!
//! A [`Cluster`] does no I/O and reads no clock. Its messages travel as one-way messages of WSMP
//! sessions, so whoever can send one has proved the cluster's key.

#![forbid(unsafe_code)]

mod membership;
mod message;
mod selection;
#[cfg(test)]
mod sim;
mod subscriptions;

use std::collections::VecDeque;
use std::net::SocketAddr;

use lru::LruCache;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use wsmp_protocol::Time;

use self::membership::Membership;
use self::message::{Body, Broadcast, Message};
pub use self::message::{QUERY, read_addresses};
pub use self::selection::Strategy;
use self::subscriptions::Subscriptions;

/// The most members that a node knows of, those that are down included.
pub const MAX_MEMBERS: usize = 4096;
/// The most peers that a node subscribes to.
pub const MAX_SUBSCRIPTIONS: usize = 32;
/// How many broadcasts are remembered.
const MAX_SEEN: usize = 1 << 18;

wsmp_protocol::counters! {
    ClusterCounter, ClusterCounters;
    Event Started "cluster_broadcasts_started" "Broadcasts that began at this node.",
    Event Received "cluster_broadcasts_received" "Other nodes' broadcasts, seen for the first time.",
    Event Duplicates "cluster_broadcasts_repeated" "Further copies of broadcasts already seen.",
    Event Ups "cluster_members_up" "Times that a member came up.",
    Event Downs "cluster_members_down" "Times that a member went down.",
    Drop Lapsed "cluster_subscriptions_lapsed" "Subscriptions ended by three missed heartbeats.",
    Drop BadMessages "cluster_bad_messages" "Cluster messages that are malformed, or not under the cluster's key.",
    Drop OtherName "cluster_other_name" "Cluster messages from a node whose `cluster.name` differs.",
    Drop Full "cluster_full" "Members and subscribers turned away at the limit on members.",
    Drop Shed "cluster_shed" "Cluster messages refused because too many were waiting.",
    Drop Unsent "cluster_unsent" "Copies of broadcasts that a peer did not take, or that had no peer to go to.",
    Drop MembershipLost "cluster_news_lost" "Probes, lists and heartbeats that a peer did not take.",
}

/// A node's place in a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The address at which the others reach it, and their name for it.
    pub advertise: SocketAddr,
    /// The name that all members have; empty for none. It has the form of a zone.
    pub name: String,
    /// Its zone; empty for none. See [`is_zone`].
    pub zone: String,
    /// How many peers it subscribes to.
    pub subscriptions: usize,
    /// Which.
    pub strategy: Strategy,
}

/// Whether `name` can be a zone's. Such a name is safe to print.
pub fn is_zone(name: &str) -> bool {
    name.len() <= 32
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// A member, as one node sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// The address that it advertises.
    pub address: SocketAddr,
    /// Whether it is up. One that is down is forgotten after an hour.
    pub up: bool,
    /// Its zone; empty for none.
    pub zone: String,
    /// Whether it is this very node.
    pub is_self: bool,
    /// Whether this node subscribes to it.
    pub is_source: bool,
    /// Whether it subscribes to this node.
    pub is_subscriber: bool,
}

/// What a [`Cluster`] wants done.
#[derive(Debug)]
pub enum Output {
    /// Send a small message that is soon out of date.
    Send(SocketAddr, Vec<u8>),
    /// Send a broadcast on, to each of these.
    Forward(Vec<SocketAddr>, Vec<u8>),
    /// Give a broadcast to a service.
    Deliver {
        /// The service's id.
        service: u8,
        /// The node that it began at.
        origin: SocketAddr,
        /// The application's bytes.
        content: Vec<u8>,
    },
    /// A member is now up, or down.
    Changed(SocketAddr, bool),
}

/// What the parts of a [`Cluster`] have produced.
struct Effects {
    own: SocketAddr,
    name: String,
    outputs: VecDeque<Output>,
    counters: ClusterCounters,
}

impl Effects {
    fn encode(&self, body: Body<'_>) -> Vec<u8> {
        Message { from: self.own, body }.encode(&self.name)
    }

    fn tell(&mut self, to: SocketAddr, body: Body<'_>) {
        self.outputs.push_back(Output::Send(to, self.encode(body)));
    }
}

/// One node's state.
pub struct Cluster {
    membership: Membership,
    subscriptions: Subscriptions,
    seen: LruCache<[u8; 16], ()>,
    random: SmallRng,
    effects: Effects,
}

impl Cluster {
    /// `generation` should be higher than at any earlier start at this address, and `seed` random.
    pub fn new(now: Time, settings: &Settings, generation: u64, seed: [u8; 32]) -> Self {
        let mut random = SmallRng::from_seed(seed);
        Self {
            membership: Membership::new(now, settings, generation, random.fork()),
            subscriptions: Subscriptions::new(now, settings),
            seen: LruCache::unbounded(),
            random,
            effects: Effects {
                own: settings.advertise,
                name: settings.name.clone(),
                outputs: Default::default(),
                counters: Default::default(),
            },
        }
    }

    /// Says whom it asks to join. Any one is enough, and its own address is skipped.
    pub fn set_bootstrap(&mut self, now: Time, mut peers: Vec<SocketAddr>) {
        peers.retain(|&peer| peer != self.effects.own);
        self.membership.set_bootstrap(now, peers);
    }

    /// Takes a message from another node. Returns `false` if that belongs to another cluster.
    pub fn handle(&mut self, now: Time, bytes: &[u8]) -> bool {
        let effects = &mut self.effects;
        let Some((Message { from, body }, name)) = Message::decode(bytes) else {
            effects.counters.count(ClusterCounter::BadMessages);
            return true;
        };
        if name != effects.name {
            effects.counters.count(ClusterCounter::OtherName);
            return false;
        }
        match body {
            // A bootstrap address can be a balancer's, and lead back here.
            _ if from == effects.own => {}
            Body::Swim(packet) => self.membership.handle(now, packet, effects),
            Body::Join(members) => {
                self.membership.merge(now, members, effects);
                effects.tell(from, Body::Members(self.membership.list()));
            }
            Body::Members(members) => self.membership.merge(now, members, effects),
            Body::Subscribe => self.subscriptions.add_subscriber(now, from, effects),
            Body::Unsubscribe => self.subscriptions.remove_subscriber(from),
            Body::Heartbeat => self.subscriptions.heard(now, from, effects),
            Body::Broadcast(broadcast) => self.relay(from, broadcast),
        }
        self.follow_membership(now);
        true
    }

    /// Begins a broadcast, and returns its message and the peers to send it to.
    pub fn broadcast(&mut self, service: u8, content: &[u8]) -> (Vec<SocketAddr>, Vec<u8>) {
        let id = self.random.random();
        let origin = self.effects.own;
        self.is_new(id);
        self.effects.counters.count(ClusterCounter::Started);
        let body = Body::Broadcast(Broadcast { id, origin, service, content });
        (self.subscriptions.first_hops(&self.membership), self.effects.encode(body))
    }

    fn relay(&mut self, from: SocketAddr, broadcast: Broadcast<'_>) {
        let Broadcast { id, origin, service, content } = broadcast;
        if !self.is_new(id) || origin == self.effects.own {
            return self.effects.counters.count(ClusterCounter::Duplicates);
        }
        self.effects.counters.count(ClusterCounter::Received);
        let mut peers = self.subscriptions.next_hops(&self.membership);
        peers.retain(|&peer| peer != from && peer != origin);
        let message = self.effects.encode(Body::Broadcast(broadcast));
        let deliver = Output::Deliver { service, origin, content: content.to_vec() };
        self.effects.outputs.extend([Output::Forward(peers, message), deliver]);
    }

    fn is_new(&mut self, id: [u8; 16]) -> bool {
        if self.seen.len() > MAX_SEEN {
            self.seen.pop_lru();
        }
        self.seen.put(id, ()).is_none()
    }

    /// When [`Cluster::handle_timeout`] next has work.
    pub fn deadline(&self) -> Time {
        self.membership.deadline().min(self.subscriptions.deadline())
    }

    /// Acts on the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.membership.handle_timeout(now, &mut self.effects);
        self.follow_membership(now);
        self.subscriptions.handle_timeout(now, &self.membership, &mut self.effects);
    }

    fn follow_membership(&mut self, now: Time) {
        for (address, up) in self.membership.take_changes() {
            self.subscriptions.note_change(now, address, up);
            let counter = if up { ClusterCounter::Ups } else { ClusterCounter::Downs };
            self.effects.counters.count(counter);
            self.effects.outputs.push_back(Output::Changed(address, up));
        }
    }

    /// Its members, for the process that takes its place to [begin with](Self::resume).
    pub fn member_list(&self) -> Vec<u8> {
        self.effects.encode(Body::Members(self.membership.list()))
    }

    /// Takes the members that the process before it knew, unless that was in another cluster.
    pub fn resume(&mut self, now: Time, member_list: &[u8]) {
        if let Some((Message { body: Body::Members(members), .. }, name)) =
            Message::decode(member_list)
            && name == self.effects.name
        {
            self.membership.merge(now, members, &mut self.effects);
            self.follow_membership(now);
        }
    }

    /// Tells some members that this node is going. Nothing but their messages follows.
    pub fn leave(&mut self, now: Time) {
        self.membership.leave(now, &mut self.effects);
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.effects.outputs.pop_front()
    }

    /// Its counters, which its user adds to.
    pub fn counters(&mut self) -> &mut ClusterCounters {
        &mut self.effects.counters
    }

    /// Every member, this node included, in order of address.
    pub fn peers(&self) -> Vec<Peer> {
        let peer = |member: foca::Member<message::Identity>| {
            let address = member.id().address;
            let (is_source, is_subscriber) = self.subscriptions.ties_to(address);
            let up = member.state() != foca::State::Down;
            let zone = member.id().zone.0.clone();
            let is_self = address == self.effects.own;
            Peer { address, up, zone, is_self, is_source, is_subscriber }
        };
        let mut peers: Vec<_> = self.membership.list().into_iter().map(peer).collect();
        peers.sort_by_key(|peer| peer.address);
        peers
    }

    /// Whether no other member is up.
    pub fn is_alone(&self) -> bool {
        self.membership.live().next().is_none()
    }

    /// The answer to a [`QUERY`].
    pub fn answer_query(&self) -> Vec<u8> {
        let live = self.peers().into_iter().filter(|peer| peer.up);
        message::write(&live.map(|peer| peer.address).collect::<Vec<_>>(), &self.effects.name)
    }
}
