//! Where an outbound socket's messages go.

use std::sync::Arc;

use futures_util::future::{BoxFuture, Either};
use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::Mutex;
use wsmp::{Client, Cluster, Error, Pending, Server, YxSender};

pub(crate) type Sending = Either<Pending, BoxFuture<'static, Result<Vec<u8>, Error>>>;

#[derive(Clone)]
pub(crate) enum Destination {
    Nodes(Client),
    Cluster(Cluster),
    /// Sending blocks, so it happens on another thread. The lock keeps messages in order.
    Yx(Arc<Mutex<YxSender>>),
}

impl Destination {
    pub fn of(to: &wsmp_config::Destination, server: &Server) -> Result<Self, Error> {
        const TABLE: &str = "validation requires its table";
        Ok(match to {
            wsmp_config::Destination::Nodes(addresses) => Self::Nodes(server.client(addresses)?),
            wsmp_config::Destination::Cluster => Self::Cluster(server.cluster().expect(TABLE)),
            wsmp_config::Destination::Yx => {
                Self::Yx(Arc::new(Mutex::new(server.yx().expect(TABLE))))
            }
        })
    }

    /// `None` if it takes only one-way messages.
    pub fn call(&self, service: u8, priority: u8, content: &[u8]) -> Option<Sending> {
        let Self::Nodes(client) = self else { return None };
        Some(Either::Left(client.call(service, content).priority(priority).start()))
    }

    /// To YX, the service's id is the channel.
    pub fn send(&self, service: u8, priority: u8, content: &[u8]) -> Sending {
        let sent = match self {
            Self::Nodes(client) => {
                return Either::Left(client.send(service, content).priority(priority).start());
            }
            Self::Cluster(cluster) => cluster.broadcast(service, content).boxed(),
            Self::Yx(sender) => {
                let content = content.to_vec();
                let send = move |sender: tokio::sync::OwnedMutexGuard<YxSender>| {
                    tokio::task::spawn_blocking(move || sender.send(service.into(), &content))
                };
                sender
                    .clone()
                    .lock_owned()
                    .then(send)
                    .map(|sent| sent.expect("sending does not panic"))
                    .boxed()
            }
        };
        Either::Right(sent.map_ok(|()| Vec::new()).boxed())
    }
}
