//! Sending the cluster's messages, as one-way calls on the server's own workers.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::helpers::Permit;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use lru::LruCache;
use wsmp_cluster::{ClusterCounter, ClusterCounters};
use wsmp_datapath::{Workers, now};
use wsmp_protocol::segment::{Cutting, Segments};
use wsmp_protocol::{CallKind, MAX_UNSEGMENTED, Time};

use crate::client::{CallOptions, Payload};
use crate::worker::Tasks;
use crate::{Client, Error, ErrorKind};

/// Sessions are kept with the peers that were written to last: those of every subscription, and
/// some of those that are probed in turn.
const MAX_LINKS: usize = 128;
pub(super) const MEMBERSHIP_PRIORITY: u8 = 255;
const MEMBERSHIP_TIMEOUT: Duration = Duration::from_secs(2);
const BROADCAST_PRIORITY: u8 = 128;
/// It counts from when the broadcast came, so no copy waits for longer.
const BROADCAST_TIMEOUT: Duration = Duration::from_secs(30);
/// A copy counts for this much more than its bytes, which bounds their number too.
const COPY_WEIGHT: usize = 4096;
/// How long copies wait once the node's own calls have left no room for one.
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) type Receipt = oneshot::Sender<Result<(), Error>>;

/// A broadcast, for as long as any copy of it waits or is being sent.
struct QueuedBroadcast {
    payload: Payload,
    receipt: Cell<Option<Receipt>>,
    due: Time,
    _permit: Permit,
}

impl QueuedBroadcast {
    fn weight(&self) -> usize {
        COPY_WEIGHT + self.payload.bytes()
    }

    /// Ends one copy. The sender hears of the first that arrives, or else of the last that fails.
    fn settle(self: Rc<Self>, result: Result<(), Error>, counters: &mut ClusterCounters) {
        counters.add(ClusterCounter::Unsent, result.is_err().into());
        if result.is_ok() || Rc::strong_count(&self) == 1 {
            let _ = self.receipt.take().map(|receipt| receipt.send(result));
        }
    }
}

/// The copies for one peer.
#[derive(Default)]
struct PeerQueue {
    waiting: VecDeque<Rc<QueuedBroadcast>>,
    /// That of the copies being sent. A quarter of the whole is the limit, so that a peer that has
    /// just died holds up no others.
    weight: usize,
    /// The peer is down, and nothing has been queued for it since.
    down: bool,
}

type Sent = (SocketAddr, Option<Rc<QueuedBroadcast>>, Result<Vec<u8>, Error>);

pub(super) struct Outgoing {
    workers: Arc<Workers<Tasks>>,
    pub config: wsmp_config::Config,
    links: LruCache<SocketAddr, Client>,
    links_made: usize,
    queues: BTreeMap<SocketAddr, PeerQueue>,
    /// How many copies wait or are being sent.
    copies: usize,
    sending: FuturesUnordered<LocalBoxFuture<'static, Sent>>,
    /// The weight of the copies being sent. They may take half of `limits.request_bytes`, so that
    /// the node's own calls have room.
    weight: usize,
    paused_until: Option<Time>,
    waker: Waker,
}

fn payload(message: Vec<u8>) -> Payload {
    match message.len() {
        ..=MAX_UNSEGMENTED => Payload::Whole(message),
        _ => Payload::Segments(Box::new(Segments::cut(message[..].into(), Cutting::Plain))),
    }
}

impl Outgoing {
    pub fn new(workers: Arc<Workers<Tasks>>, config: wsmp_config::Config, waker: Waker) -> Self {
        let (links_made, queues, copies, sending, weight, paused_until) = Default::default();
        let links = LruCache::new(const { std::num::NonZero::new(MAX_LINKS).unwrap() });
        Self {
            workers,
            config,
            links,
            links_made,
            queues,
            copies,
            sending,
            weight,
            paused_until,
            waker,
        }
    }

    pub fn send_membership(&mut self, to: SocketAddr, message: Vec<u8>) {
        self.send(to, payload(message), None);
    }

    pub fn forward(
        &mut self,
        peers: Vec<SocketAddr>,
        message: Vec<u8>,
        permit: Permit,
        receipt: Option<Receipt>,
    ) {
        if !peers.is_empty() {
            let broadcast = Rc::new(QueuedBroadcast {
                payload: payload(message),
                receipt: Cell::new(receipt),
                due: now() + BROADCAST_TIMEOUT,
                _permit: permit,
            });
            self.copies += peers.len();
            for peer in peers {
                let queue = self.queues.entry(peer).or_default();
                queue.waiting.push_back(broadcast.clone());
                queue.down = false;
            }
        }
    }

    /// Fails what is being sent to a member that is down, which would otherwise wait for its timeout.
    pub fn on_peer_down(&mut self, peer: SocketAddr, counters: &mut ClusterCounters) {
        self.links.pop(&peer).into_iter().for_each(|client| client.close());
        let Some(queue) = self.queues.get_mut(&peer) else { return };
        (self.copies, queue.down) = (self.copies - queue.waiting.len(), true);
        for broadcast in queue.waiting.drain(..) {
            let down = format_args!("{peer} went down before it could be sent the broadcast");
            broadcast.settle(Err(Error::new(ErrorKind::Unreachable, down)), counters);
        }
    }

    /// When it needs a poll although nothing has ended.
    pub fn deadline(&self) -> Time {
        self.paused_until.unwrap_or(Time::NEVER)
    }

    pub fn copies(&self) -> usize {
        self.copies
    }

    pub fn is_idle(&self) -> bool {
        self.sending.is_empty() && self.copies == 0
    }

    /// Starts and ends what it can. Returns why a membership message could not be sent, if some could not.
    pub fn poll(&mut self, counters: &mut ClusterCounters) -> Option<Error> {
        let mut trouble = None;
        self.paused_until.take_if(|until| now() >= *until);
        loop {
            while let Poll::Ready(Some((to, broadcast, result))) =
                self.sending.poll_next_unpin(&mut Context::from_waker(&self.waker))
            {
                match broadcast {
                    Some(broadcast) => self.end_copy(to, broadcast, result.map(drop), counters),
                    None => {
                        counters.add(ClusterCounter::MembershipLost, result.is_err().into());
                        trouble = result.err().or(trouble);
                    }
                }
            }
            if !self.start_copy() {
                self.queues.retain(|_, queue| queue.weight > 0 || !queue.waiting.is_empty());
                return trouble;
            }
        }
    }

    fn end_copy(
        &mut self,
        to: SocketAddr,
        broadcast: Rc<QueuedBroadcast>,
        result: Result<(), Error>,
        counters: &mut ClusterCounters,
    ) {
        let queue = self.queues.get_mut(&to).expect("a queue lasts while it has weight");
        (self.weight, queue.weight) =
            (self.weight - broadcast.weight(), queue.weight - broadcast.weight());
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::QueueFull)
            && now() < broadcast.due
            && !queue.down
        {
            self.paused_until = Some(now() + PAUSE);
            return queue.waiting.push_front(broadcast);
        }
        self.copies -= 1;
        broadcast.settle(result, counters);
    }

    /// Starts the copy that has waited longest in a queue with room, and says whether there was one.
    fn start_copy(&mut self) -> bool {
        let limit = self.config.transport.limits.request_bytes / 2;
        if self.weight >= limit || self.paused_until.is_some() {
            return false;
        }
        let open = self.queues.iter_mut().filter(|(_, queue)| queue.weight < limit / 4);
        let oldest = open
            .filter_map(|(&to, queue)| Some((queue.waiting.front()?.due, to, queue)))
            .min_by_key(|&(due, ..)| due);
        let Some((_, to, queue)) = oldest else { return false };
        let broadcast = queue.waiting.pop_front().expect("it was chosen by its first");
        (self.weight, queue.weight) =
            (self.weight + broadcast.weight(), queue.weight + broadcast.weight());
        self.send(to, broadcast.payload.clone(), Some(broadcast));
        true
    }

    fn send(&mut self, to: SocketAddr, payload: Payload, broadcast: Option<Rc<QueuedBroadcast>>) {
        let client = self.links.get_or_insert(to, || {
            self.links_made += 1;
            Client::carried_by(
                &self.workers,
                self.links_made % self.workers.count(),
                &self.config,
                &[to],
            )
        });
        let (priority, timeout) = match &broadcast {
            Some(broadcast) => (BROADCAST_PRIORITY, broadcast.due - now()),
            None => (MEMBERSHIP_PRIORITY, MEMBERSHIP_TIMEOUT),
        };
        let options = CallOptions::of_cluster(CallKind::OneWay, priority, timeout);
        let pending = client.start_prepared(options, payload);
        self.sending.push(pending.map(move |result| (to, broadcast, result)).boxed_local());
    }
}
