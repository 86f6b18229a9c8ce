//! Sending the cluster's messages, as one-way calls on the server's own workers.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use lru::LruCache;
use wsmp_cluster::{ClusterCounter, ClusterCounters};
use wsmp_datapath::helpers::Room;
use wsmp_datapath::{Workers, now};
use wsmp_protocol::segment::{Cutting, Segments};
use wsmp_protocol::wire::message::CLUSTER_SERVICE;
use wsmp_protocol::{CallKind, MAX_CONTENT, Time};

use crate::channel::{Options, Payload};
use crate::node::Node;
use crate::{Client, Error, Pending};

/// Sessions are kept with the peers that were written to last: those of every subscription, and
/// some of those that are probed in turn.
const MAX_LINKS: usize = 128;
pub(super) const NEWS_PRIORITY: u8 = 255;
const NEWS_TIMEOUT: Duration = Duration::from_secs(2);
const BROADCAST_PRIORITY: u8 = 128;
/// It counts from when the broadcast came, so no copy waits for longer.
const BROADCAST_TIMEOUT: Duration = Duration::from_secs(30);
/// A copy counts for this much more than its bytes, which bounds their number too.
const COPY_WEIGHT: usize = 4096;

pub(crate) type Receipt = oneshot::Sender<Result<(), Error>>;

/// A broadcast, for as long as any copy of it waits or is being sent.
struct Mail {
    payload: Payload,
    receipt: Cell<Option<Receipt>>,
    due: Time,
    _room: Room,
}

impl Mail {
    fn weight(&self) -> usize {
        COPY_WEIGHT + self.payload.bytes()
    }
}

/// The copies for one peer.
#[derive(Default)]
struct Lane {
    waiting: VecDeque<Rc<Mail>>,
    /// That of the copies being sent. A quarter of the whole is the limit, so that a peer that has
    /// just died holds up no others.
    weight: usize,
}

type Sent = (SocketAddr, Option<Rc<Mail>>, Result<Vec<u8>, Error>);

pub(super) struct Postman {
    workers: Arc<Workers<Node>>,
    config: wsmp_config::Config,
    links: LruCache<SocketAddr, Client>,
    links_made: usize,
    lanes: BTreeMap<SocketAddr, Lane>,
    /// How many copies wait or are being sent.
    copies: usize,
    sending: FuturesUnordered<LocalBoxFuture<'static, Sent>>,
    /// The weight of the copies being sent. They may take half of `limits.request_bytes`, so that
    /// the node's own calls have room.
    weight: usize,
    waker: Waker,
}

fn payload(message: Vec<u8>) -> Payload {
    match message.len() {
        ..=MAX_CONTENT => Payload::Whole(message),
        _ => Payload::Segments(Box::new(Segments::cut(message[..].into(), Cutting::Plain))),
    }
}

impl Postman {
    pub fn new(workers: Arc<Workers<Node>>, config: wsmp_config::Config, waker: Waker) -> Self {
        let (links_made, lanes, copies, sending, weight) = Default::default();
        let links = LruCache::new(const { std::num::NonZero::new(MAX_LINKS).unwrap() });
        Self { workers, config, links, links_made, lanes, copies, sending, weight, waker }
    }

    pub fn tell(&mut self, to: SocketAddr, message: Vec<u8>) {
        self.send(to, payload(message), None);
    }

    pub fn forward(
        &mut self,
        peers: Vec<SocketAddr>,
        message: Vec<u8>,
        room: Room,
        receipt: Option<Receipt>,
    ) {
        if !peers.is_empty() {
            let mail = Rc::new(Mail {
                payload: payload(message),
                receipt: Cell::new(receipt),
                due: now() + BROADCAST_TIMEOUT,
                _room: room,
            });
            self.copies += peers.len();
            for peer in peers {
                self.lanes.entry(peer).or_default().waiting.push_back(mail.clone());
            }
        }
    }

    /// Fails what is being sent to a member that is down, which would otherwise wait for its timeout.
    pub fn hang_up(&mut self, peer: SocketAddr, counters: &mut ClusterCounters) {
        self.links.pop(&peer).into_iter().for_each(|client| client.0.channel.abandon());
        let Some(lane) = self.lanes.get_mut(&peer) else { return };
        let before = lane.waiting.len();
        // A node's own broadcast must not vanish without a word, so its last copy is still tried.
        lane.waiting.retain(|mail| Rc::strong_count(mail) == 1);
        self.copies -= before - lane.waiting.len();
        counters.add(ClusterCounter::Unsent, (before - lane.waiting.len()) as u64);
    }

    pub fn copies(&self) -> usize {
        self.copies
    }

    pub fn is_idle(&self) -> bool {
        self.sending.is_empty() && self.copies == 0
    }

    /// Starts and ends what it can. Returns why news could not be sent, if some could not.
    pub fn poll(&mut self, counters: &mut ClusterCounters) -> Option<Error> {
        let mut trouble = None;
        loop {
            while let Poll::Ready(Some((to, mail, result))) =
                self.sending.poll_next_unpin(&mut Context::from_waker(&self.waker))
            {
                let failures =
                    if mail.is_some() { ClusterCounter::Unsent } else { ClusterCounter::Untold };
                counters.add(failures, result.is_err().into());
                match mail {
                    Some(mail) => self.end_copy(to, &mail, result),
                    None => trouble = result.err().or(trouble),
                }
            }
            if !self.start_copies() {
                return trouble;
            }
        }
    }

    fn end_copy(&mut self, to: SocketAddr, mail: &Rc<Mail>, result: Result<Vec<u8>, Error>) {
        (self.weight, self.copies) = (self.weight - mail.weight(), self.copies - 1);
        self.lanes.entry(to).and_modify(|lane| lane.weight -= mail.weight());
        if result.is_ok() || Rc::strong_count(mail) == 1 {
            let _ = mail.receipt.take().map(|receipt| receipt.send(result.map(drop)));
        }
    }

    /// Starts one copy in each lane that has room, and says whether there was any.
    fn start_copies(&mut self) -> bool {
        let (limit, mut started) = (self.config.transport.limits.request_bytes / 2, Vec::new());
        self.lanes.retain(|&to, lane| {
            if let Some(mail) =
                lane.waiting.pop_front_if(|_| self.weight < limit && lane.weight < limit / 4)
            {
                (self.weight, lane.weight) =
                    (self.weight + mail.weight(), lane.weight + mail.weight());
                started.push((to, mail));
            }
            lane.weight > 0 || !lane.waiting.is_empty()
        });
        let any = !started.is_empty();
        started.into_iter().for_each(|(to, mail)| self.send(to, mail.payload.clone(), Some(mail)));
        any
    }

    fn send(&mut self, to: SocketAddr, payload: Payload, mail: Option<Rc<Mail>>) {
        let client = self.links.get_or_insert(to, || {
            self.links_made += 1;
            Client::carried_by(
                &self.workers,
                self.links_made % self.workers.count(),
                &self.config,
                &[to],
            )
        });
        let (priority, timeout) = match &mail {
            Some(mail) => (BROADCAST_PRIORITY, mail.due - now()),
            None => (NEWS_PRIORITY, NEWS_TIMEOUT),
        };
        let (kind, service) = (CallKind::OneWay, CLUSTER_SERVICE);
        // A repeat does no harm: its id, or its age, gives it away.
        let options =
            Options { kind, service, priority, timeout, retries: u32::MAX, compressed: false };
        let pending =
            Pending::of(client, |sender| client.0.channel.submit(options, payload, sender));
        self.sending.push(pending.map(move |result| (to, mail, result)).boxed_local());
    }
}
