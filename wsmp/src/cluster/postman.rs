//! Sending the cluster's messages, as one-way calls on the server's own workers.

use std::cell::Cell;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use lru::LruCache;
use wsmp_datapath::Workers;
use wsmp_datapath::helpers::Room;
use wsmp_protocol::segment::{Cutting, Segments};
use wsmp_protocol::wire::message::CLUSTER_SERVICE;
use wsmp_protocol::{CallKind, MAX_CONTENT};

use crate::channel::{Options, Payload};
use crate::{Client, Error, Node, Pending};

/// Sessions are kept with the peers that were written to last: those of every subscription, and
/// some of those that are probed in turn.
const MAX_LINKS: usize = 128;
/// The priority and timeout of a message about membership, and of a broadcast.
const NEWS: (u8, Duration) = (255, Duration::from_secs(2));
const BROADCAST: (u8, Duration) = (128, Duration::from_secs(30));
/// A copy counts for this much more than its bytes, which bounds their number too.
const COPY_WEIGHT: usize = 4096;

pub(crate) type Receipt = oneshot::Sender<Result<(), Error>>;

/// A broadcast, for as long as any copy of it waits or is being sent.
struct Mail {
    payload: Payload,
    receipt: Cell<Option<Receipt>>,
    _room: Room,
}

type Sent = (Option<Rc<Mail>>, Result<Vec<u8>, Error>);

pub(super) struct Postman {
    workers: Arc<Workers<Node>>,
    config: wsmp_config::Config,
    links: LruCache<SocketAddr, Client>,
    waiting: VecDeque<(SocketAddr, Rc<Mail>)>,
    sending: FuturesUnordered<LocalBoxFuture<'static, Sent>>,
    /// The weight of the copies being sent. They may take half of `limits.request_bytes`, so that
    /// there is always room for news and for the node's own calls.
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
        let (waiting, sending, weight) = Default::default();
        let links = LruCache::new(const { std::num::NonZero::new(MAX_LINKS).unwrap() });
        Self { workers, config, links, waiting, sending, weight, waker }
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
                _room: room,
            });
            self.waiting.extend(peers.into_iter().map(|peer| (peer, mail.clone())));
        }
    }

    /// Fails what is being sent to a member that is down, which would otherwise wait for its timeout.
    pub fn hang_up(&mut self, peer: SocketAddr) {
        self.links.pop(&peer).into_iter().for_each(|client| client.0.channel.abandon());
        // A node's own broadcast must not vanish without a word, so its last copy is still tried.
        self.waiting.retain(|(to, mail)| *to != peer || Rc::strong_count(mail) == 1);
    }

    pub fn is_idle(&self) -> bool {
        self.sending.is_empty() && self.waiting.is_empty()
    }

    /// Starts and ends what it can, and returns how many copies of broadcasts have failed.
    pub fn poll(&mut self) -> u64 {
        let (mut failed, limit) = (0, self.config.transport.limits.request_bytes / 2);
        loop {
            while self.weight < limit
                && let Some((to, mail)) = self.waiting.pop_front()
            {
                self.weight += COPY_WEIGHT + mail.payload.bytes();
                self.send(to, mail.payload.clone(), Some(mail));
            }
            match self.sending.poll_next_unpin(&mut Context::from_waker(&self.waker)) {
                Poll::Ready(Some((Some(mail), result))) => {
                    self.weight -= COPY_WEIGHT + mail.payload.bytes();
                    failed += u64::from(result.is_err());
                    if result.is_ok() || Rc::strong_count(&mail) == 1 {
                        let _ = mail.receipt.take().map(|receipt| receipt.send(result.map(drop)));
                    }
                }
                // News that is lost is how a failure is found.
                Poll::Ready(Some((None, _))) => {}
                Poll::Ready(None) | Poll::Pending => return failed,
            }
        }
    }

    fn send(&mut self, to: SocketAddr, payload: Payload, mail: Option<Rc<Mail>>) {
        let worker = self.links.len() % self.workers.count();
        let client = self
            .links
            .get_or_insert(to, || Client::carried_by(&self.workers, worker, &self.config, &[to]));
        let (priority, timeout) = if mail.is_some() { BROADCAST } else { NEWS };
        let (kind, service) = (CallKind::OneWay, CLUSTER_SERVICE);
        // A repeat does no harm: its id, or its age, gives it away.
        let options =
            Options { kind, service, priority, timeout, retries: u32::MAX, compressed: false };
        let pending =
            Pending::of(client, |sender| client.0.channel.submit(options, payload, sender));
        self.sending.push(pending.map(|result| (mail, result)).boxed_local());
    }
}
