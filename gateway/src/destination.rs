//! Where an outbound socket's messages go.

use std::sync::Arc;

use futures_util::future::{BoxFuture, Either};
use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::Mutex;
use wsmp_node::{CallKind, Client, Cluster, Error, Node, Pending, YxSender};

pub(crate) type Sending = Either<Pending, BoxFuture<'static, Result<Vec<u8>, Error>>>;

#[derive(Clone)]
pub(crate) enum Destination {
    Nodes(Client),
    Cluster(Cluster),
    /// Sending blocks, so it happens on another thread. The lock keeps messages in order.
    Yx(Arc<Mutex<YxSender>>),
}

impl Destination {
    pub fn of(to: &wsmp_config::Destination, node: &Node) -> Result<Self, Error> {
        const TABLE: &str = "validation requires its table";
        Ok(match to {
            wsmp_config::Destination::Nodes(addresses) => Self::Nodes(node.client(addresses)?),
            wsmp_config::Destination::Cluster => Self::Cluster(node.cluster().expect(TABLE)),
            wsmp_config::Destination::Yx => Self::Yx(Arc::new(Mutex::new(node.yx().expect(TABLE)))),
        })
    }

    /// `None` if it takes only one-way messages.
    pub fn call(&self, service: u8, priority: u8, content: &[u8]) -> Option<Sending> {
        let Self::Nodes(client) = self else { return None };
        Some(Either::Left(start(client, CallKind::Request, service, priority, content)))
    }

    /// To YX, the service's id is the channel.
    pub fn send(&self, service: u8, priority: u8, content: &[u8]) -> Sending {
        let sent = match self {
            Self::Nodes(client) => {
                return Either::Left(start(client, CallKind::OneWay, service, priority, content));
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

fn start(client: &Client, kind: CallKind, service: u8, priority: u8, content: &[u8]) -> Pending {
    let mut options = client.options(kind, service);
    options.priority = priority;
    client.start(options, content)
}
