//! Sending the cluster's messages as one-way calls, with a queue of broadcasts for each peer.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::helpers::Permit;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use wsmp_cluster::{ClusterCounter, ClusterCounters};
use wsmp_protocol::segment::Cutting;
use wsmp_protocol::{CallKind, Metadata, Time};

use crate::client::CallOptions;
use crate::encoding::{Encoded, Format};
use crate::{Error, ErrorKind};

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
    payload: Encoded<'static>,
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
    /// The weight of the copies being sent. A quarter of the whole is the limit, so that a peer that has
    /// just died holds up no others.
    weight: usize,
    /// The peer is down, and nothing has been queued for it since.
    down: bool,
}

type Sent = (SocketAddr, Option<Rc<QueuedBroadcast>>, Result<Vec<u8>, Error>);

/// Makes the calls.
pub(super) trait Peers {
    type Sending: Future<Output = Result<Vec<u8>, Error>> + 'static;

    fn send(
        &mut self,
        to: SocketAddr,
        options: CallOptions,
        payload: Encoded<'static>,
    ) -> Self::Sending;

    /// Fails what is being sent to `peer`.
    fn disconnect(&mut self, peer: SocketAddr);
}

pub(super) struct Outgoing<P> {
    pub peers: P,
    /// The node's `limits.request_bytes`.
    pub request_bytes: usize,
    cutting: Cutting,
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

fn payload(message: Vec<u8>, cutting: Cutting) -> Encoded<'static> {
    let format = Format { needs_segments: true, ..Format::default() };
    format.encode(Metadata::default(), message.into(), |_| cutting)
}

impl<P: Peers> Outgoing<P> {
    pub fn new(peers: P, request_bytes: usize, cutting: Cutting, waker: Waker) -> Self {
        Self {
            peers,
            request_bytes,
            cutting,
            queues: BTreeMap::new(),
            copies: 0,
            sending: FuturesUnordered::new(),
            weight: 0,
            paused_until: None,
            waker,
        }
    }

    pub fn send_membership(&mut self, to: SocketAddr, message: Vec<u8>) {
        let options =
            CallOptions::of_cluster(CallKind::OneWay, MEMBERSHIP_PRIORITY, MEMBERSHIP_TIMEOUT);
        self.send(to, options, payload(message, self.cutting), None);
    }

    pub fn forward(
        &mut self,
        now: Time,
        peers: Vec<SocketAddr>,
        message: Vec<u8>,
        permit: Permit,
        receipt: Option<Receipt>,
    ) {
        if !peers.is_empty() {
            let broadcast = Rc::new(QueuedBroadcast {
                payload: payload(message, self.cutting),
                receipt: Cell::new(receipt),
                due: now + BROADCAST_TIMEOUT,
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
        self.peers.disconnect(peer);
        let Some(queue) = self.queues.get_mut(&peer) else { return };
        self.copies -= queue.waiting.len();
        queue.down = true;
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
    pub fn poll(&mut self, now: Time, counters: &mut ClusterCounters) -> Option<Error> {
        let mut trouble = None;
        self.paused_until.take_if(|until| now >= *until);
        loop {
            while let Poll::Ready(Some((to, broadcast, result))) =
                self.sending.poll_next_unpin(&mut Context::from_waker(&self.waker))
            {
                match broadcast {
                    Some(broadcast) => {
                        self.end_copy(now, to, broadcast, result.map(drop), counters)
                    }
                    None => {
                        counters.add(ClusterCounter::MembershipLost, result.is_err().into());
                        trouble = result.err().or(trouble);
                    }
                }
            }
            if !self.start_copy(now) {
                self.queues.retain(|_, queue| queue.weight > 0 || !queue.waiting.is_empty());
                return trouble;
            }
        }
    }

    fn end_copy(
        &mut self,
        now: Time,
        to: SocketAddr,
        broadcast: Rc<QueuedBroadcast>,
        result: Result<(), Error>,
        counters: &mut ClusterCounters,
    ) {
        let queue = self.queues.get_mut(&to).expect("a queue lasts while it has weight");
        self.weight -= broadcast.weight();
        queue.weight -= broadcast.weight();
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::QueueFull)
            && now < broadcast.due
            && !queue.down
        {
            self.paused_until = Some(now + PAUSE);
            return queue.waiting.push_front(broadcast);
        }
        self.copies -= 1;
        broadcast.settle(result, counters);
    }

    /// Starts the copy that has waited longest in a queue with room, and says whether there was one.
    fn start_copy(&mut self, now: Time) -> bool {
        let limit = self.request_bytes / 2;
        if self.weight >= limit || self.paused_until.is_some() {
            return false;
        }
        let open = self.queues.iter_mut().filter(|(_, queue)| queue.weight < limit / 4);
        let oldest = open
            .filter_map(|(&to, queue)| Some((queue.waiting.front()?.due, to, queue)))
            .min_by_key(|&(due, ..)| due);
        let Some((_, to, queue)) = oldest else { return false };
        let broadcast = queue.waiting.pop_front().expect("it was chosen by its first");
        self.weight += broadcast.weight();
        queue.weight += broadcast.weight();
        let options =
            CallOptions::of_cluster(CallKind::OneWay, BROADCAST_PRIORITY, broadcast.due - now);
        self.send(to, options, broadcast.payload.clone(), Some(broadcast));
        true
    }

    fn send(
        &mut self,
        to: SocketAddr,
        options: CallOptions,
        payload: Encoded<'static>,
        broadcast: Option<Rc<QueuedBroadcast>>,
    ) {
        let sending = self.peers.send(to, options, payload);
        self.sending.push(sending.map(move |result| (to, broadcast, result)).boxed_local());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Ending = oneshot::Sender<Result<Vec<u8>, Error>>;

    /// The calls under way, each with its peer's port and its first byte.
    #[derive(Default)]
    struct Calls(Vec<(u16, u8, Ending)>);

    impl Peers for Calls {
        type Sending = LocalBoxFuture<'static, Result<Vec<u8>, Error>>;

        fn send(
            &mut self,
            to: SocketAddr,
            _: CallOptions,
            payload: Encoded<'static>,
        ) -> Self::Sending {
            let Encoded::Whole(bytes, _) = payload else { panic!("it has segments") };
            let (ending, ended) = oneshot::channel();
            self.0.push((to.port(), bytes[0], ending));
            ended.map(|result| result.unwrap_or(Err(failure(ErrorKind::Closed)))).boxed_local()
        }

        fn disconnect(&mut self, peer: SocketAddr) {
            self.0.retain(|call| call.0 != peer.port());
        }
    }

    struct Rig {
        outgoing: Outgoing<Calls>,
        counters: ClusterCounters,
        now: Time,
    }

    fn failure(kind: ErrorKind) -> Error {
        Error::new(kind, "")
    }

    fn peer(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    impl Rig {
        /// One peer has room for one copy at a time, and all of them together for four.
        fn new() -> Self {
            let outgoing = Outgoing::new(
                Calls::default(),
                8 * COPY_WEIGHT,
                Cutting::Plain,
                Waker::noop().clone(),
            );
            Self { outgoing, counters: ClusterCounters::default(), now: Time::default() }
        }

        fn forward(&mut self, ports: &[u16], byte: u8) -> oneshot::Receiver<Result<(), Error>> {
            let (receipt, receiver) = oneshot::channel();
            let peers = ports.iter().copied().map(peer).collect();
            let permit = Permit::for_bytes(1).unwrap();
            self.outgoing.forward(self.now, peers, vec![byte], permit, Some(receipt));
            receiver
        }

        fn under_way(&mut self) -> Vec<(u16, u8)> {
            self.outgoing.poll(self.now, &mut self.counters);
            self.outgoing.peers.0.iter().map(|call| (call.0, call.1)).collect()
        }

        fn end(&mut self, port: u16, result: Result<(), ErrorKind>) {
            let index = self.under_way().iter().position(|call| call.0 == port).unwrap();
            let (.., ending) = self.outgoing.peers.0.remove(index);
            ending.send(result.map(|()| Vec::new()).map_err(failure)).unwrap();
            self.under_way();
        }
    }

    #[test]
    fn the_sender_hears_of_the_first_copy_that_arrives_or_the_last_that_fails() {
        let mut rig = Rig::new();
        let receipt = rig.forward(&[1, 2, 3], 0);
        rig.end(1, Err(ErrorKind::Timeout));
        assert!(receipt.try_recv().is_err());
        rig.end(2, Ok(()));
        assert!(receipt.try_recv().unwrap().is_ok());
        rig.end(3, Ok(()));

        let receipt = rig.forward(&[1, 2], 0);
        rig.end(1, Err(ErrorKind::Timeout));
        rig.end(2, Err(ErrorKind::Refused));
        assert_eq!(receipt.try_recv().unwrap().unwrap_err().kind(), ErrorKind::Refused);
        assert_eq!(rig.counters.get(ClusterCounter::Unsent), 3);
        assert!(rig.outgoing.is_idle());
    }

    #[test]
    fn a_silent_peer_holds_up_no_other_and_its_death_fails_its_copies() {
        let mut rig = Rig::new();
        let _receipts = [10, 11, 12].map(|byte| rig.forward(&[1, 2], byte));
        for byte in [10, 11, 12] {
            assert_eq!(rig.under_way(), [(1, 10), (2, byte)]);
            rig.end(2, Ok(()));
        }
        rig.outgoing.on_peer_down(peer(1), &mut rig.counters);
        assert_eq!(rig.under_way(), []);
        assert_eq!(rig.counters.get(ClusterCounter::Unsent), 3);
        assert!(rig.outgoing.is_idle());
    }

    #[test]
    fn a_copy_that_finds_the_node_s_queue_full_is_sent_after_a_pause() {
        let mut rig = Rig::new();
        let _receipts = [10, 11].map(|byte| rig.forward(&[1], byte));
        rig.end(1, Err(ErrorKind::QueueFull));
        assert_eq!(rig.under_way(), []);
        rig.now = rig.outgoing.deadline();
        assert_eq!(rig.now, Time::default() + PAUSE);
        assert_eq!(rig.under_way(), [(1, 10)]);
        assert_eq!(rig.counters.get(ClusterCounter::Unsent), 0);
    }
}
