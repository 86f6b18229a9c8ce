//! The thread that takes YX packets, from its socket and from the workers' rings, and gives the
//! messages to services. Checking, decrypting and inflating them never holds a worker up.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::helpers::Permit;
use crate::server::QueuedRequest;
use wsmp_config::yx::{Routes, Yx};
use wsmp_config::{Config, Prefixes, values};
use wsmp_datapath::{Handoff, Workers, now, privileges};
use wsmp_protocol::Time;
use wsmp_yx::{Guid, Message, Receiver, YxCounter, YxCounters, socket};

use super::YxSender;
use crate::worker::WorkerState;
use crate::{Error, error};

/// The most datagrams taken from the socket before the rings get their turn.
const BATCH: usize = 256;
/// What services see in place of a key's name. No key can have it.
const KEY_NAME: &str = "(yx)";
const LOG_GAP: Duration = Duration::from_secs(10);

/// The thread. Dropping this ends it.
pub(crate) struct Listener {
    pub sender: YxSender,
    table: Yx,
    socket: Arc<UdpSocket>,
    state: Arc<Mutex<State>>,
    from_rings: Arc<Handoff>,
    thread: Option<JoinHandle<()>>,
}

struct State {
    receiver: Receiver,
    routes: Routes,
    prefixes: Prefixes,
    workers: Arc<Workers<WorkerState>>,
    key_name: Arc<str>,
    adds_metadata: bool,
    next_log: Time,
    draining: bool,
    stop: bool,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Listener {
    pub fn start(
        yx: &Yx,
        config: &Config,
        workers: Arc<Workers<WorkerState>>,
        inherited: Option<UdpSocket>,
    ) -> Result<Self, Error> {
        let keys = yx.load_keys().map_err(error::config)?;
        let routes = yx.routes(config).map_err(error::config)?;
        if yx.to().ip() != std::net::Ipv4Addr::BROADCAST {
            values::reachable(yx.listen, yx.to()).map_err(error::config)?;
        }
        for file in yx.exposed_files() {
            tracing::warn!(file = %file.display(), "every user can read this YX key; run chmod o-r on it");
        }
        let guid = yx.guid.map_or_else(Guid::random, Ok).map_err(error::system)?;
        let inherited =
            inherited.filter(|socket| socket.local_addr().is_ok_and(|own| own == yx.listen));
        let socket =
            Arc::new(inherited.map_or_else(|| socket::bind(yx.listen), Ok).map_err(error::system)?);
        socket.set_nonblocking(true).map_err(error::system)?;
        let sender = YxSender::on(socket.clone(), (guid, keys.of(guid).clone()), yx.to());
        let sender = YxSender { options: yx.options(), ..sender.map_err(error::system)? };
        sender.outlet().iter_mut().for_each(|outlet| outlet.sender.chunk_size = yx.chunk_size);
        let from_rings = workers.side.clone().expect("a node with [yx] has a side port");
        let state = Arc::new(Mutex::new(State {
            receiver: Receiver::new(keys, Some(guid), yx.limits()),
            routes,
            prefixes: config.prefixes(),
            workers,
            key_name: KEY_NAME.into(),
            adds_metadata: yx.metadata,
            next_log: Time::default(),
            draining: false,
            stop: false,
        }));
        let theirs = (state.clone(), socket.clone(), from_rings.clone());
        let thread = std::thread::Builder::new().name("wsmp-yx".to_owned());
        let thread =
            thread.spawn(move || run(&theirs.0, &theirs.1, &theirs.2)).map_err(error::system)?;
        tracing::info!(address = %yx.listen, %guid, "listening for YX");
        Ok(Self { sender, table: yx.clone(), socket, state, from_rings, thread: Some(thread) })
    }

    /// Where its messages go among the services of `config`.
    pub fn routes(&self, config: &Config) -> Result<Routes, Error> {
        self.table.routes(config).map_err(error::config)
    }

    /// Takes these, and no packet until the result is dropped.
    pub fn pause_with(&self, routes: Routes, prefixes: Prefixes) -> impl Sized {
        let mut state = lock(&self.state);
        state.routes = routes;
        state.prefixes = prefixes;
        state
    }

    pub fn socket(&self) -> std::io::Result<UdpSocket> {
        self.socket.try_clone()
    }

    /// Leaves what comes from now on in the socket. It can still send.
    pub fn stop_reading(&self) {
        lock(&self.state).stop = true;
        self.from_rings.waker.wake();
    }

    /// Sheds every message from now on.
    pub fn refuse(&self) {
        lock(&self.state).draining = true;
    }

    pub fn counters(&self) -> YxCounters {
        let mut counters = lock(&self.state).receiver.counters.clone();
        let shared = &self.sender.shared;
        counters.add(YxCounter::Sent, shared.sent.load(Ordering::Relaxed));
        counters.add(YxCounter::SocketOverflow, wsmp_datapath::socket_drops(&self.socket).into());
        counters
    }

    pub fn is_healthy(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        *self.sender.outlet() = None;
        self.stop_reading();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn run(state: &Mutex<State>, socket: &UdpSocket, from_rings: &Handoff) {
    privileges::keep_only(&[]);
    let mut buffer = vec![0; 65_536];
    // The lock is taken for each datagram, so that a flood cannot keep others from it.
    while !lock(state).stop {
        from_rings.waker.wait(Some(socket.as_fd()), Duration::from_secs(1));
        from_rings.drain(|path, datagram| lock(state).take(path.remote, datagram));
        for _ in 0..BATCH {
            let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
            lock(state).take((from.ip().to_canonical(), from.port()).into(), &buffer[..len]);
        }
        lock(state).receiver.expire(now());
    }
}

impl State {
    fn take(&mut self, from: SocketAddr, datagram: &[u8]) {
        if !self.prefixes.allows(from.ip()) {
            return self.receiver.counters.count(YxCounter::Denied);
        }
        let now = now();
        match self.receiver.handle(now, datagram) {
            Ok(Some(message)) => self.deliver(from, message),
            Err(YxCounter::BadHmac) if now >= self.next_log => {
                self.next_log = now + LOG_GAP;
                let so_far = self.receiver.counters.get(YxCounter::BadHmac);
                tracing::warn!(%from, so_far, "a YX packet has a wrong HMAC; this is logged every 10 s at most");
            }
            _ => {}
        }
    }

    fn deliver(&mut self, peer: SocketAddr, Message { guid, place, content }: Message) {
        let Some(service) = self.routes.service(place.map(|place| place.0)) else {
            return self.receiver.counters.count(YxCounter::Unrouted);
        };
        let Some(permit) = Permit::for_bytes(content.len()).filter(|_| !self.draining) else {
            return self.receiver.counters.count(YxCounter::Shed);
        };
        let mut queued =
            QueuedRequest::callerless(service, content, self.key_name.clone(), peer, permit);
        if self.adds_metadata {
            let mut add = |name, value: String| {
                queued.request.message.metadata.push(name, value.as_bytes()).expect("it is short")
            };
            add("yx-guid", guid.to_string());
            if let Some((channel, sequence)) = place {
                add("yx-channel", channel.to_string());
                add("yx-sequence", sequence.to_string());
            }
        }
        // One sender's messages keep to one worker, and so stay in order.
        let worker = usize::from(guid.0.into_iter().fold(0, |hash, byte| hash ^ byte))
            % self.workers.count();
        self.workers.post(worker, move |state, _| state.services.deliver(&queued, true));
    }
}
