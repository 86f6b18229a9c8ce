//! Calling servers.

use std::fmt;
use std::time::Duration;

use wsmp_config::keys;
use wsmp_node::{CallKind, ClientSetup, error};
use wsmp_protocol::{PublicIdentity, ServerIdentity};

use crate::{Call, Config, Error, Io, LocalClient, ServiceInfo};

/// Calls one service that one or more servers provide.
///
/// Clones are cheap and share one socket and one session with each server. Calls go to the
/// addresses in turn, but avoid a server that is slow, busy, failing or silent. A call that one
/// server has certainly not executed is offered to another.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), wsmp::Error> {
/// # let config = wsmp::Config::with_random_key()?;
/// # let server = wsmp::Server::builder(&config).listen("127.0.0.1:0").start()?;
/// # let address = server.address();
/// use std::time::Duration;
///
/// let client = wsmp::Client::connect(&config, [address])?;
/// let reply = client.call(0, b"hello").timeout(Duration::from_secs(5)).priority(200).await?;
/// assert_eq!(reply, b"hello");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Client(pub(crate) wsmp_node::Client);

/// Sets up a [`Client`]. Its defaults come from the `[client]` table of the [`Config`]. The file's
/// `listen`, `io`, `interface` and `cpus` describe a server, and are not used.
#[must_use]
pub struct ClientBuilder(ClientSetup);

impl ClientBuilder {
    /// The back end. XDP takes the interface over, so only one process on it can use XDP.
    pub fn io(mut self, io: Io) -> Self {
        self.0.config.settings.io = io;
        self
    }

    /// The interface for XDP. Without it, [`Io::Xdp`] takes that of the route to the first server.
    pub fn interface(mut self, name: &str) -> Self {
        self.0.config.settings.interface = Some(name.to_owned());
        self
    }

    /// Has a worker do the I/O, pinned to a CPU of its own, where it spins while calls flow. That
    /// takes the work off the callers' threads, at the price of crossing to it and back.
    pub fn cpu(mut self, cpu: usize) -> Self {
        self.0.config.settings.cpus = vec![cpu];
        self
    }

    /// Which of the node's keys to use. The default is the first.
    pub fn key(mut self, name: &str) -> Self {
        self.0.config.settings.client.key = Some(name.to_owned());
        self
    }

    /// Calls only servers that prove one of these [identities](Config::public_identity). It fails if
    /// there is none, or if one is not valid.
    pub fn server_identities(
        mut self,
        identities: impl IntoIterator<Item = [u8; 32]>,
    ) -> Result<Self, Error> {
        self.0.config.settings.client.server_identities = pinned(identities)?;
        Ok(self)
    }

    /// Calls only servers whose certificate has one of these SPIFFE ids, in place of any other pinned
    /// identities. It fails if there is none, or if one is not valid. The [`Config`] needs a `[certificate]`.
    pub fn server_spiffe_ids(
        mut self,
        ids: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        let parse = |id: &str| keys::parse_spiffe_id(id).map(ServerIdentity::Spiffe);
        let ids: Result<Vec<_>, _> = ids.into_iter().map(|id| parse(id.as_ref())).collect();
        let ids = ids.map_err(error::config)?;
        if ids.is_empty() {
            return Err(error::config("pinning takes one or more SPIFFE ids"));
        }
        self.0.config.settings.client.server_identities = ids;
        Ok(self)
    }

    /// The timeout of calls that set none.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.timeout = Some(timeout);
        self
    }

    /// The retries of calls that set none.
    pub fn retries(mut self, retries: u32) -> Self {
        self.0.config.settings.client.retries = retries;
        self
    }

    /// The wait for an overdue answer starts from the round trip, at `min` or more, and doubles up
    /// to `max`. `min` may be from 10 µs to `max`, and `max` from 1 ms to a day.
    pub fn backoff(mut self, min: Duration, max: Duration) -> Self {
        self.0.config.settings.client.backoff_min = min;
        self.0.config.settings.client.backoff_max = max;
        self
    }

    /// Takes the addresses for members of a [`Cluster`](crate::Cluster), and calls whichever of its
    /// members are up. [`ClientBuilder::connect`] then waits for the first list of them.
    pub fn members(mut self, members: bool) -> Self {
        self.0.members = members;
        self
    }

    /// Spreads the calls over this many sessions, or over one for each address if that is more. A
    /// server gives further sessions to its other workers, but calls share packets only within one.
    pub fn sessions(mut self, sessions: usize) -> Self {
        self.0.sessions = sessions;
        self
    }

    /// Connects even if none of its host names resolves yet, and without waiting to find out. Calls
    /// wait for an address until their timeout.
    pub fn wait_for_names(mut self, wait: bool) -> Self {
        self.0.waits_for_names = wait;
        self
    }

    /// Opens its socket. Sessions are made when calls need them. A host name stands for all of its
    /// addresses, and is looked up now and then every 2 s. It fails if there is no address at all.
    pub fn connect(
        self,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Result<Client, Error> {
        wsmp_node::Client::connect(self.0, addresses).map(Client)
    }

    /// Opens the socket of a [`LocalClient`], which has no thread. Pinning the thread that polls it is
    /// up to you; [`cpu`](Self::cpu) says that you do, and where its rings' memory should be.
    pub fn connect_local(
        self,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Result<LocalClient, Error> {
        Ok(wsmp_node::connect_local(self.0, addresses)?.remove(0))
    }

    /// A [`LocalClient`] for each of `cpus`, for threads that you pin there. They share a port, the
    /// sessions and, on XDP, the interface, whose queues are dealt out to them. One may receive
    /// another's packets and pass them on, so poll all of them for as long as any has calls open.
    pub fn connect_local_group(
        mut self,
        cpus: impl IntoIterator<Item = usize>,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Result<Vec<LocalClient>, Error> {
        self.0.config.settings.cpus = cpus.into_iter().collect();
        wsmp_node::connect_local(self.0, addresses)
    }
}

impl Client {
    /// A client of `addresses`, each `host:port`, `[v6]:port` or a bare host, on sockets.
    pub fn connect(
        config: &Config,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
    ) -> Result<Self, Error> {
        Self::builder(config).connect(addresses)
    }

    /// Begins to set one up.
    pub fn builder(config: &Config) -> ClientBuilder {
        let mut config = config.0.clone();
        config.settings.io = Io::Auto;
        config.settings.interface = None;
        config.settings.cpus.clear();
        ClientBuilder(ClientSetup {
            config,
            timeout: None,
            members: false,
            sessions: 1,
            waits_for_names: false,
        })
    }

    /// A request to `service`. Await it or [wait](Call::wait) for it to get the reply.
    #[inline]
    pub fn call<'a>(&'a self, service: u8, content: &'a [u8]) -> Call<'a> {
        Call::new(self, CallKind::Request, service, content)
    }

    /// A one-way message. It ends, with no bytes, once the service has taken it.
    #[inline]
    pub fn send<'a>(&'a self, service: u8, content: &'a [u8]) -> Call<'a> {
        Call::new(self, CallKind::OneWay, service, content)
    }

    /// A request to the service that the server knows by `name`. The first use of a name in a session
    /// takes one more round trip, and later ones cost no more than an id. A client can use 126 names.
    #[inline]
    pub fn call_named<'a>(&'a self, name: &str, content: &'a [u8]) -> Call<'a> {
        Call::named(self, CallKind::Request, name, content)
    }

    /// A one-way message to the service that the server knows by `name`.
    #[inline]
    pub fn send_named<'a>(&'a self, name: &str, content: &'a [u8]) -> Call<'a> {
        Call::named(self, CallKind::OneWay, name, content)
    }

    /// Asks one of its servers which services its key may call. This blocks the thread.
    pub fn services(&self) -> Result<Vec<ServiceInfo>, Error> {
        self.0.services()
    }

    /// A ping. It ends, with no bytes, once a server has answered; no service is involved.
    pub fn ping(&self) -> Call<'_> {
        Call::new(self, CallKind::Ping, 0, &[])
    }
}

pub(crate) fn pinned(
    identities: impl IntoIterator<Item = [u8; 32]>,
) -> Result<Vec<ServerIdentity>, Error> {
    let identities =
        identities.into_iter().map(|bytes| PublicIdentity::from_bytes(&bytes).map(Into::into));
    let identities =
        identities.collect::<Option<Vec<_>>>().filter(|identities| !identities.is_empty());
    identities.ok_or_else(|| {
        error::config("pinning takes one or more values of `Config::public_identity`")
    })
}
