//! Accepting applications at an `[[outbound]]`, and closing their connections when the node stops.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use socket2::Socket;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use super::connection::Connection;
use super::outbound::{OutboundConnection, Reports};
use super::stream::Listener;
use crate::SharedCounters;
use crate::destination::Destination;
use crate::workers::Workers;

/// Further applications wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// TCP cannot refuse writes, so a connection that is closing is still read for this long.
const TCP_GRACE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Acceptor {
    pub destinations: Vec<Destination>,
    pub strict: bool,
    pub counters: SharedCounters,
    pub workers: Workers,
    /// Changes when the node stops. Its sender sees by the receivers whether anything is unfinished.
    pub closing: watch::Receiver<()>,
}

impl Acceptor {
    pub async fn run(self, listener: Listener) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let mut closing = self.closing.clone();
        let start = |socket, place| drop(tokio::spawn(self.clone().supervise(socket, place)));
        while let Ok(place) = places.clone().acquire_owned().await {
            let accepted = tokio::select! {
                biased;
                _ = closing.changed() => break,
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok(socket) => start(socket, Some(place)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept an application");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
        listener.close().into_iter().for_each(|socket| start(socket, None));
    }

    /// Hands a connection to a worker, and logs for it until it has ended: a log line can block.
    async fn supervise(mut self, socket: Socket, _place: Option<OwnedSemaphorePermit>) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let (bridges, worker) = self.workers.deal().await;
        let connection = Connection::new(socket, self.strict, self.counters.clone());
        let grace = if connection.is_tcp() { TCP_GRACE } else { Duration::ZERO };
        let destination = self.destinations[worker % self.destinations.len()].clone();
        let (first_failure, failed) = oneshot::channel();
        let (done, mut ended) = oneshot::channel();
        let reports = Reports { first_failure: Some(first_failure), done };
        let connection = OutboundConnection::new(
            id,
            connection,
            destination,
            self.strict,
            self.counters,
            reports,
        );
        bridges.post(worker, move |sockets| sockets.outbounds().add(connection));

        let log_failure = failed.map(|failed| {
            if let Ok((service, error)) = failed {
                tracing::warn!(service, %error, "an outbound call failed; this connection's further failures are only counted");
            }
        });
        let end = async {
            tokio::select! {
                result = &mut ended => return result,
                () = self.closing.changed().then(|_| tokio::time::sleep(grace)) => {}
            }
            bridges.post(worker, move |sockets| sockets.outbounds().stop_reading(id));
            ended.await
        };
        if let ((), Ok(Err(error))) = tokio::join!(log_failure, end) {
            tracing::warn!(%error, "closed an application's outbound connection");
        }
    }
}
