//! Where an outbound socket's messages go.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, watch};
use wsmp_config::{ServiceRef, YxChannel};
use wsmp_node::{
    CallKind, Client, Cluster, Error, Node, Response, StreamReceiver, StreamSender, YxSender, error,
};

use crate::figures::Figures;

/// A call that another thread has a part in.
pub(crate) type Sending = BoxFuture<'static, Result<Response, Error>>;

/// How an outbound socket's calls are made, on one worker.
#[derive(Clone)]
pub(crate) struct Route {
    pub destination: Destination,
    pub service: Option<ServiceRef>,
    /// In place of the echo.
    pub protocol_0: Option<ServiceRef>,
    pub strict: bool,
    pub wait_for_ready: bool,
}

impl Route {
    /// Opens a stream to its service with `message`. It is sent again at most `retries` times.
    pub fn open(
        &self,
        message: &Response,
        (timeout, retries): (Duration, u32),
        is_continued: bool,
    ) -> (Option<StreamSender>, StreamReceiver) {
        let client = self.destination.client().expect("validation requires addresses");
        let (mut options, failing) =
            match self.service.as_ref().expect("validation requires a service") {
                ServiceRef::Id(id) => (client.options(CallKind::Request, *id), None),
                ServiceRef::Name(name) => client.named(CallKind::Request, name),
            };
        options.timeout = timeout;
        options.retries = options.retries.min(retries);
        let metadata =
            failing.as_ref().map_or(Ok(message.metadata()), |context| context.metadata());
        client.open(options, metadata, message.content(), is_continued)
    }
}

#[derive(Clone)]
pub(crate) enum Destination {
    Nodes(Client),
    OneWay(OneWay),
}

/// A destination that takes only one-way messages.
#[derive(Clone)]
pub(crate) enum OneWay {
    Cluster(Cluster),
    /// Sending blocks, so it happens on one of the runtime's threads. The lock keeps messages in order.
    Yx(Arc<Mutex<YxSender>>, Handle, Option<YxChannel>),
}

impl Destination {
    #[inline(always)]
    pub fn client(&self) -> Option<&Client> {
        if let Self::Nodes(client) = self { Some(client) } else { None }
    }

    /// The destination of `outbound`, as each worker reaches it. A single one serves them all.
    pub fn on_each_worker(
        outbound: &wsmp_config::Outbound,
        settings: &wsmp_config::Config,
        node: &Node,
        runtime: &Handle,
    ) -> Result<Vec<Self>, Error> {
        const TABLE: &str = "validation requires its table";
        let one_way = match &outbound.to {
            wsmp_config::Destination::Nodes(addresses) => {
                let mut settings = settings.clone();
                if !outbound.server_identities.is_empty() {
                    settings.client.server_identities = outbound.server_identities.clone();
                }
                let clients =
                    node.client_on_each_worker(&outbound.label(), addresses, &settings)?;
                return Ok(clients.into_iter().map(Self::Nodes).collect());
            }
            wsmp_config::Destination::Cluster => OneWay::Cluster(node.cluster().expect(TABLE)),
            wsmp_config::Destination::Yx => OneWay::Yx(
                Arc::new(Mutex::new(node.yx().expect(TABLE))),
                runtime.clone(),
                outbound.channel,
            ),
        };
        Ok(vec![Self::OneWay(one_way)])
    }
}

impl OneWay {
    /// To YX, the service's id is the channel, unless the outbound has its own.
    pub fn send(&self, service: u8, content: &[u8]) -> Sending {
        match self {
            Self::Cluster(cluster) => {
                cluster.broadcast(service, content).map_ok(|()| Response::default()).boxed()
            }
            Self::Yx(sender, runtime, channel) => {
                let channel = channel.unwrap_or(YxChannel::Binary(service.into()));
                let content = content.to_vec();
                let sent = runtime.spawn(sender.clone().lock_owned().then(move |sender| {
                    tokio::task::spawn_blocking(move || match channel {
                        YxChannel::Binary(channel) => sender.send(channel, &content),
                        YxChannel::Text => sender.send_text(
                            str::from_utf8(&content)
                                .map_err(|_| error::config("YX text must be UTF-8"))?,
                        ),
                    })
                }));
                // Either task fails only if the gateway is being dropped.
                let stopped = |cause: tokio::task::JoinError| error::system(cause.into());
                sent.map(move |sent| sent.flatten().map_err(stopped)?.map(|()| Response::default()))
                    .boxed()
            }
        }
    }
}

/// One `[[outbound]]`, with its route for each worker, or one for all.
#[derive(Clone)]
pub(crate) struct Target {
    pub settings: wsmp_config::Outbound,
    pub client: wsmp_config::Client,
    pub hosts: Vec<String>,
    /// If it is a tunnel.
    pub figures: Option<Arc<Figures>>,
    pub routes: Vec<Arc<Route>>,
}

impl Target {
    pub fn new(
        outbound: &wsmp_config::Outbound,
        config: &wsmp_config::Config,
        node: &Node,
        runtime: &Handle,
    ) -> Result<Self, Error> {
        let route = |destination| Route {
            destination,
            service: outbound.service.clone(),
            protocol_0: outbound.protocol_0.clone(),
            strict: outbound.strict,
            wait_for_ready: outbound.wait_for_ready,
        };
        let destinations = Destination::on_each_worker(outbound, config, node, runtime)?;
        Ok(Self {
            settings: outbound.clone(),
            client: config.client.clone(),
            figures: None,
            hosts: outbound.hosts().collect(),
            routes: destinations.into_iter().map(route).map(Arc::new).collect(),
        })
    }

    pub fn route(&self, worker: usize) -> &Arc<Route> {
        &self.routes[worker % self.routes.len()]
    }
}

/// The outbounds of one socket, as they change with reloads. Only HTTP can have several.
#[derive(Clone)]
pub(crate) struct Routes {
    pub current: Arc<[Target]>,
    /// `None` closes the socket. The sender sees by the receivers whether anything is unfinished.
    pub changes: watch::Receiver<Option<Arc<[Target]>>>,
    /// Whether another process accepts the socket's new connections.
    pub is_handed_over: watch::Receiver<bool>,
}

impl Routes {
    pub fn of(&self, worker: usize) -> &Arc<Route> {
        self.current[0].route(worker)
    }

    /// Waits until another process accepts the socket's new connections.
    pub fn handed_over(&self) -> impl Future<Output = ()> + use<> {
        let mut is_handed_over = self.is_handed_over.clone();
        async move { drop(is_handed_over.wait_for(|&is_so| is_so).await) }
    }

    /// Waits for the next routes. Returns `false` once the socket is to close.
    pub async fn changed(&mut self) -> bool {
        let next = self
            .changes
            .changed()
            .await
            .ok()
            .and_then(|()| self.changes.borrow_and_update().clone());
        let Some(next) = next else {
            // Clones that are made from now on learn of it too.
            self.changes.mark_changed();
            return false;
        };
        self.current = next;
        true
    }
}
