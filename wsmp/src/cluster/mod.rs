//! A server's place in a cluster: who is up, and broadcasts to all of them.

mod driver;
pub(crate) mod follow;
mod postman;

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};

pub use wsmp_cluster::Peer;
use wsmp_cluster::{ClusterCounter, ClusterCounters, QUERY};
use wsmp_datapath::helpers::{self, Room};

pub(crate) use self::driver::{Driver, Event};
use crate::{Error, ErrorKind, Fault, Reply, Request, Service, call};

/// A running server's cluster, from [`Server::cluster`](crate::Server::cluster). Clones are cheap.
///
/// ```
/// # fn main() -> Result<(), wsmp::Error> {
/// # let config = wsmp::Config::with_random_key()?;
/// use wsmp::{Reply, Request, Server};
///
/// let (sender, received) = std::sync::mpsc::channel();
/// let listen = move |request: Request<'_>, reply: Reply<'_>| {
///     sender.send(request.content().to_vec()).unwrap();
///     reply.send(&[]);
/// };
/// // An advertised port of 0 means the one that the server is bound to.
/// let node = || Server::builder(&config).listen("127.0.0.1:0").service(1, listen.clone());
/// let first = node().cluster("127.0.0.1:0", [""; 0]).start()?;
/// let second = node().cluster("127.0.0.1:0", [first.address()]).start()?;
///
/// let cluster = second.cluster().unwrap();
/// while cluster.peers().len() < 2 {
///     std::thread::sleep(std::time::Duration::from_millis(10));
/// }
/// cluster.broadcast(1, b"hello, everyone").wait()?;
/// assert_eq!(received.recv().unwrap(), b"hello, everyone");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Cluster {
    /// Every event that carries bytes holds a [`Room`], which bounds them.
    events: mpsc::Sender<Event>,
    /// The name of the key that members hold.
    key: Arc<str>,
    /// What the workers have refused: messages under another key, and those with no room.
    refused: Arc<[AtomicU64; 2]>,
}

impl Cluster {
    pub(crate) fn new(key: &str) -> (Self, mpsc::Receiver<Event>) {
        let (events, receiver) = mpsc::channel();
        (Self { events, key: key.into(), refused: Arc::default() }, receiver)
    }

    /// Every member that this node knows of, itself included, in order of address. It is empty once
    /// the server is dropped. This waits for another thread, so a [`Service`] must not call it.
    pub fn peers(&self) -> Vec<Peer> {
        self.ask(|cluster| cluster.peers()).unwrap_or_default()
    }

    /// Sends a one-way message to `service` on every other member. It is under way at once, and
    /// stays so if the result is dropped.
    pub fn broadcast(&self, service: u8, content: &[u8]) -> Broadcast {
        let (receipt, receiver) = oneshot::channel();
        let full = || Error::new(ErrorKind::QueueFull, helpers::FULL);
        match call::check(service, content)
            .and_then(|()| Room::for_bytes(content.len()).ok_or_else(full))
        {
            Ok(room) => drop(self.events.send(Event::Broadcast {
                service,
                content: content.to_vec(),
                room,
                receipt,
            })),
            Err(error) => drop(receipt.send(Err(error))),
        }
        Broadcast(receiver)
    }

    pub(crate) fn counters(&self) -> ClusterCounters {
        let mut counters = self.ask(|cluster| cluster.counters().clone()).unwrap_or_default();
        for (counter, count) in
            [ClusterCounter::BadMessages, ClusterCounter::Shed].into_iter().zip(&*self.refused)
        {
            counters.add(counter, count.load(Ordering::Relaxed));
        }
        counters
    }

    /// Tells the others that this node is going, and waits a moment for that to be sent.
    pub(crate) fn leave(&self) {
        let (done, wait) = mpsc::channel();
        let _ = self.events.send(Event::Leave(done));
        let _ = wait.recv();
    }

    pub(crate) fn stop(&self) {
        let _ = self.events.send(Event::Stop);
    }

    fn ask<T: Send + 'static>(&self, question: fn(&mut wsmp_cluster::Cluster) -> T) -> Option<T> {
        let (answer, wait) = mpsc::channel();
        self.events
            .send(Event::Ask(Box::new(move |cluster| drop(answer.send(question(cluster))))))
            .ok()?;
        wait.recv().ok()
    }

    /// The service through which other members reach this one.
    pub(crate) fn service(&self) -> impl Service + Clone + use<> {
        let Self { events, key, refused } = self.clone();
        move |request: Request<'_>, reply: Reply<'_>| {
            let is_query = !request.is_one_way() && request.content() == QUERY;
            if !is_query && request.key_name() != &*key {
                refused[0].fetch_add(1, Ordering::Relaxed);
                return reply.fail(Fault::Forbidden, "this is not the cluster's key");
            }
            let Some(room) = Room::for_bytes(request.content().len()) else {
                refused[1].fetch_add(1, Ordering::Relaxed);
                return reply.fail(Fault::Overloaded, helpers::FULL);
            };
            let _ = events.send(match is_query {
                true => Event::Query(reply.later()),
                false => Event::Message(request.content().to_vec(), reply.later(), room),
            });
        }
    }
}

/// A broadcast under way, as a future for any runtime. It ends well once another member has it,
/// which then passes it on.
pub struct Broadcast(oneshot::Receiver<Result<(), Error>>);

impl Broadcast {
    /// Blocks this thread until it ends. A [`Service`] must not do this.
    pub fn wait(self) -> Result<(), Error> {
        call::block_on(self)
    }
}

impl Future for Broadcast {
    type Output = Result<(), Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let left = |_| Err(Error::new(ErrorKind::Closed, "this node has left the cluster"));
        Pin::new(&mut self.0).poll(context).map(|result| result.unwrap_or_else(left))
    }
}
