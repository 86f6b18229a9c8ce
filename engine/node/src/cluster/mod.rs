//! A server's place in a cluster: who is up, and broadcasts to all of them.

mod driver;
mod links;
mod outgoing;

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::task::{Context, Poll};

use crate::helpers::{self, Permit};
pub use wsmp_cluster::Peer;
use wsmp_cluster::{ClusterCounter, ClusterCounters, QUERY};

use self::driver::Event;
pub(crate) use self::driver::{Driver, Member};
use crate::client;
use crate::{Error, ErrorKind, Fault, Reply, Request, Service};

/// A running server's cluster, from `Server::cluster`. Clones are cheap.
#[derive(Clone)]
pub struct Cluster {
    /// Every event that carries bytes holds a [`Permit`], which bounds them.
    events: mpsc::Sender<Event>,
    /// The name of the key that members hold.
    key: Arc<str>,
    snapshot: Arc<Mutex<Snapshot>>,
}

/// What the workers use without asking the cluster's thread.
#[derive(Default)]
struct Snapshot {
    /// The answer to a query, until the node leaves. Any key may ask, so it is kept ready.
    members: Option<Arc<[u8]>>,
    refused: ClusterCounters,
}

impl Cluster {
    fn snapshot(&self) -> MutexGuard<'_, Snapshot> {
        self.snapshot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Every member that this node knows of, itself included, in order of address. It is empty once
    /// the server is dropped. This waits for another thread, so a [`Service`] must not call it.
    pub fn peers(&self) -> Vec<Peer> {
        self.ask(|state| state.cluster.peers()).unwrap_or_default()
    }

    /// Sends a one-way message to `service` on every other member. It is under way at once, and
    /// stays so if the result is dropped.
    pub fn broadcast(&self, service: u8, content: &[u8]) -> Broadcast {
        let (receipt, receiver) = oneshot::channel();
        match client::check(service, content).map(|()| Permit::for_bytes(content.len())) {
            Ok(Some(permit)) => {
                let content = content.to_vec();
                let _ = self.events.send(Event::Broadcast { service, content, permit, receipt });
            }
            Ok(None) => {
                self.snapshot().refused.count(ClusterCounter::Shed);
                let _ = receipt.send(Err(Error::new(ErrorKind::QueueFull, helpers::FULL)));
            }
            Err(error) => drop(receipt.send(Err(error))),
        }
        Broadcast(receiver)
    }

    pub(crate) fn counters(&self) -> ClusterCounters {
        let mut counters = self.ask(|state| state.cluster.counters().clone()).unwrap_or_default();
        for counter in [ClusterCounter::BadMessages, ClusterCounter::Shed] {
            counters.add(counter, self.snapshot().refused.get(counter));
        }
        counters
    }

    /// Whether it still has copies of broadcasts to pass on.
    pub(crate) fn is_forwarding(&self) -> bool {
        self.ask(|state| state.outgoing.copies() > 0).unwrap_or_default()
    }

    pub(crate) fn set_request_bytes(&self, limit: usize) {
        self.ask(move |state| state.outgoing.request_bytes = limit);
    }

    pub(crate) fn set_client(&self, client: wsmp_config::Client) {
        self.ask(move |state| state.outgoing.peers.set_client(client));
    }

    pub(crate) fn member_list(&self) -> Vec<u8> {
        self.ask(|state| state.cluster.member_list()).unwrap_or_default()
    }

    /// Begins to speak for the node, with the members that the process before it knew.
    pub(crate) fn resume(&self, member_list: Vec<u8>) {
        self.ask(move |state| {
            state.is_muted = false;
            state.cluster.resume(wsmp_datapath::now(), &member_list);
            state.carry_out(None);
        });
    }

    /// Leaves membership to the process that has taken its place.
    pub(crate) fn mute(&self) {
        self.ask(|state| state.is_muted = true);
    }

    /// Tells the others that this node is going, and waits a moment for that to be sent.
    pub(crate) fn leave(&self) {
        let (done, wait) = mpsc::channel();
        let _ = self.events.send(Event::Leave(done));
        let _ = wait.recv();
    }

    fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut driver::State) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, wait) = mpsc::channel();
        self.events
            .send(Event::Ask(Box::new(move |state| drop(answer.send(question(state))))))
            .ok()?;
        wait.recv().ok()
    }

    /// The service through which other members reach this one.
    pub(crate) fn service(&self) -> impl Service + Clone + use<> {
        let cluster = self.clone();
        move |request: Request<'_>, reply: Reply<'_>| cluster.serve(request, reply)
    }

    fn serve(&self, request: Request<'_>, reply: Reply<'_>) {
        let content = request.content();
        if !request.is_one_way() && content == QUERY {
            let members = self.snapshot().members.clone();
            return match members {
                Some(members) => reply.send(&members),
                None => reply.fail(Fault::Unavailable, driver::LEFT),
            };
        }
        if request.key_name() != &*self.key {
            self.snapshot().refused.count(ClusterCounter::BadMessages);
            return reply.fail(Fault::Forbidden, "this is not the cluster's key");
        }
        let permit = match request.priority() {
            outgoing::MEMBERSHIP_PRIORITY => Permit::for_membership(content.len()),
            _ => Permit::for_bytes(content.len()),
        };
        let Some(permit) = permit else {
            self.snapshot().refused.count(ClusterCounter::Shed);
            return reply.fail(Fault::Overloaded, helpers::FULL);
        };
        let _ = self.events.send(Event::Message(content.to_vec(), reply.later(), permit));
    }
}

/// A broadcast under way, as a future for any runtime. It ends well once another member has it,
/// which then passes it on.
pub struct Broadcast(oneshot::Receiver<Result<(), Error>>);

impl Broadcast {
    /// Blocks this thread until it ends. A [`Service`] must not do this.
    pub fn wait(self) -> Result<(), Error> {
        wsmp_datapath::block_on(self)
    }
}

impl Future for Broadcast {
    type Output = Result<(), Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let left = |_| Err(Error::new(ErrorKind::Closed, driver::LEFT));
        Pin::new(&mut self.0).poll(context).map(|result| result.unwrap_or_else(left))
    }
}
