//! A `[[service]]` with `tunnel`: it connects to its server for each stream that is opened.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::Socket;
use tokio::time::{sleep, timeout};
use wsmp_node::bridge::encoding_of;
use wsmp_node::{Fault, Message, Reply, Request, Responder, Service};
use wsmp_protocol::MAX_UNSEGMENTED;

use super::TUNNEL;
use super::relay::{Relay, Role, TOO_LONG};
use crate::dial::{CONNECT_TIMEOUT, Connector};
use crate::executor::Stream;
use crate::figures::{End, Figures, OpenConnection};
use crate::wakers::{self, Spawners};

/// A Unix socket whose backlog is full is tried this often. The kernel does not say when it has room.
const BACKLOG_POLL: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(crate) struct TunnelService(Arc<Shared>);

struct Shared {
    settings: wsmp_config::Service,
    connector: Connector,
    figures: Arc<Figures>,
    spawners: Spawners,
}

impl TunnelService {
    pub fn new(
        settings: wsmp_config::Service,
        connector: Connector,
        figures: Arc<Figures>,
        spawners: Spawners,
    ) -> Self {
        Self(Arc::new(Shared { settings, connector, figures, spawners }))
    }

    /// How much its server has sent, on all connections together.
    pub fn bytes_read(&self) -> u64 {
        self.0.figures.bytes_read.load(Relaxed)
    }
}

impl Service for TunnelService {
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let Shared { settings, figures, spawners, .. } = &*self.0;
        let name = &settings.name;
        let responder = reply.later();
        if request.metadata().get(TUNNEL).is_none() || !encoding_of(&responder).is_continued() {
            let cause = format!(
                "service `{name}` is a tunnel; reach it through an [[outbound]] with `tunnel`"
            );
            return responder.fail(Fault::BadRequest, &cause);
        }
        if request.content().len() > MAX_UNSEGMENTED {
            return responder.fail(Fault::BadRequest, TOO_LONG);
        }
        let Some((spawners, worker)) = spawners.get().zip(wakers::current()) else {
            return responder.fail(Fault::NotReady, "the node is starting");
        };
        let Some(connection) = figures.admit(settings.max_connections()) else {
            let cause = format!("the tunnel of service `{name}` has its `max_connections`");
            return responder.fail(Fault::Overloaded, &cause);
        };
        let opening = (request.peer(), request.content().to_vec());
        spawners[worker].spawn(Box::pin(self.0.clone().carry(opening, responder, connection)));
    }
}

impl Shared {
    async fn carry(
        self: Arc<Self>,
        (caller, mut first): (SocketAddr, Vec<u8>),
        responder: Responder,
        mut connection: OpenConnection,
    ) {
        connection.end = End::Failed;
        // Until the stream has begun, the caller can still take its connection to another server.
        let connected = tokio::select! {
            biased;
            connected = Box::pin(self.connect()) => connected,
            () = responder.cancelled() => return,
        };
        let stream = match connected {
            Ok(stream) => stream,
            Err(error) => {
                let service = &self.settings.name;
                if self.figures.should_log() {
                    tracing::warn!(service, %error, "cannot connect to the application");
                }
                let cause =
                    format!("the application of service `{service}` took no connection: {error}");
                return responder.fail(Fault::NotReady, &cause);
            }
        };
        if self.settings.proxy_protocol {
            first.splice(..0, proxy_line(caller, stream.socket()).into_bytes());
        }
        let (mut sender, receiver) = responder.stream();
        // The caller judges its servers by how soon their first message comes.
        let _ = sender.start_send(Message::default());
        connection.end = End::Broken;
        let relay = Relay::new(Role::Service, stream, (sender, receiver), first, &self.figures);
        connection.end = relay.run().await.0;
    }

    async fn connect(&self) -> io::Result<Stream> {
        let limit = self.settings.stated_timeout.unwrap_or(CONNECT_TIMEOUT);
        let connect = async {
            loop {
                match self.connector.connect().await {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        sleep(BACKLOG_POLL).await
                    }
                    connected => return Stream::new(connected?.0),
                }
            }
        };
        timeout(limit, connect).await?
    }
}

/// The line by which version 1 of HAProxy's PROXY protocol names `caller` to the server of `socket`.
fn proxy_line(caller: SocketAddr, socket: &Socket) -> String {
    let source = caller.ip().to_canonical();
    let (family, loopback) = match source {
        IpAddr::V4(_) => ("TCP4", IpAddr::from([127, 0, 0, 1])),
        IpAddr::V6(_) => ("TCP6", std::net::Ipv6Addr::LOCALHOST.into()),
    };
    // The line has one family for both of its addresses.
    let server = socket.peer_addr().ok().and_then(|address| address.as_socket());
    let ip = server.map(|server| server.ip()).filter(|ip| ip.is_ipv4() == source.is_ipv4());
    let port = server.map_or(0, |server| server.port());
    format!("PROXY {family} {source} {} {} {port}\r\n", ip.unwrap_or(loopback), caller.port())
}
