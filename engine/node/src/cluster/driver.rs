//! The thread that runs the cluster's state machine, so that no worker has to.

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::task::Wake;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use crate::helpers::Permit;
use crate::server::QueuedRequest;
use wsmp_cluster::{ClusterCounter, Output, Settings};
use wsmp_datapath::{Workers, now, privileges};
use wsmp_protocol::Time;

use super::Cluster;
use super::links::Links;
use super::outgoing::{Outgoing, Receipt};
use crate::resolver::{Following, Resolver};
use crate::worker::WorkerState;
use crate::{Error, ErrorKind, Fault, NodeConfig, Responder, error};

/// How long a node that leaves waits for what it is still sending.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

const LOG_GAP: Duration = Duration::from_secs(30);
pub(super) const LEFT: &str = "this node has left the cluster";

pub(super) enum Event {
    Message(Vec<u8>, Responder, Permit),
    Broadcast {
        service: u8,
        content: Vec<u8>,
        permit: Permit,
        receipt: Receipt,
    },
    Ask(Box<dyn FnOnce(&mut State) + Send>),
    /// The sender is dropped once that is done.
    Leave(mpsc::Sender<()>),
    /// Something that was being sent has ended.
    Sent,
    Stop,
}

struct EventWaker(mpsc::Sender<Event>);

impl Wake for EventWaker {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(Event::Sent);
    }
}

/// A node that is about to join. Its service exists before its workers, and they before its thread.
pub(crate) struct Member {
    pub cluster: Cluster,
    events: mpsc::Receiver<Event>,
    settings: Settings,
    bootstrap: Resolver,
}

impl Member {
    /// `None` if `config` has no `[cluster]`. The node is bound to `bound`.
    pub fn of(config: &NodeConfig, bound: SocketAddr) -> Result<Option<Self>, Error> {
        let NodeConfig { settings, keys, .. } = config;
        let Some(table) = &settings.cluster else { return Ok(None) };
        let name = table.key.as_ref().or(settings.client.key.as_ref());
        let gone = "the cluster's key has expired or been revoked; name another in `cluster.key`";
        let key = keys.outgoing(name.map(String::as_str)).ok_or_else(|| error::config(gone))?;
        let (settings, bootstrap) = table.settings(bound).map_err(error::config)?;
        if settings.advertise.ip().is_loopback() && !bound.ip().is_loopback() {
            let advertise = settings.advertise;
            tracing::warn!(%advertise, "`cluster.advertise` is a loopback address, so no other host can join");
        }
        let (sender, events) = mpsc::channel();
        let cluster = Cluster { events: sender, key: key.name().into(), snapshot: Arc::default() };
        Ok(Some(Self { cluster, events, settings, bootstrap: Resolver::new(bootstrap, bound) }))
    }
}

/// The thread. Dropping this leaves the cluster and ends it.
pub(crate) struct Driver {
    pub cluster: Cluster,
    thread: Option<JoinHandle<()>>,
    _bootstrap: Following,
}

pub(super) struct State {
    pub cluster: wsmp_cluster::Cluster,
    pub outgoing: Outgoing<Links>,
    handle: Cluster,
    /// It knows of no other member that is up.
    alone: bool,
    /// When each kind of trouble may next be logged.
    next_log: Vec<(ErrorKind, Time)>,
    workers: Arc<Workers<WorkerState>>,
    left: bool,
    /// Another process speaks for this node, so this one only passes broadcasts on.
    pub is_muted: bool,
    /// Who waits for the leaving to be done, and until when.
    leaving: Option<(mpsc::Sender<()>, Time)>,
}

impl Driver {
    /// Members are called with `config`'s `[client]` settings, under the cluster's key.
    pub fn start(
        Member { cluster, events, settings, bootstrap }: Member,
        config: &wsmp_config::Config,
        workers: Arc<Workers<WorkerState>>,
        is_muted: bool,
    ) -> std::io::Result<Self> {
        let generation = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let seed = *wsmp_config::keys::random_secret()?.expose();
        let waker = Arc::new(EventWaker(cluster.events.clone())).into();
        let mut config = config.clone();
        config.client.key = Some(cluster.key.to_string());
        let handle = cluster;
        let cluster = wsmp_cluster::Cluster::new(now(), &settings, generation, seed);
        handle.snapshot().members = Some(cluster.answer_query().into());
        let request_bytes = config.transport.limits.request_bytes;
        let parity = config.cluster.as_ref().is_some_and(|table| table.parity);
        let cutting = config.transport.sizes().cutting(parity);
        let ours = handle.clone();
        let updates = handle.events.clone();
        let _bootstrap = bootstrap.follow(move |peers| {
            let update = |state: &mut State| state.cluster.set_bootstrap(now(), peers);
            let _ = updates.send(Event::Ask(Box::new(update)));
        })?;
        let thread = thread::Builder::new().name("wsmp-cluster".to_owned()).spawn(move || {
            privileges::keep_only(&[]);
            let links = Links::new(workers.clone(), config);
            let state = State {
                cluster,
                outgoing: Outgoing::new(links, request_bytes, cutting, waker),
                handle,
                alone: true,
                next_log: Vec::new(),
                workers,
                left: false,
                is_muted,
                leaving: None,
            };
            state.run(&events);
        })?;
        Ok(Self { cluster: ours, thread: Some(thread), _bootstrap })
    }

    pub fn is_healthy(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.cluster.leave();
        let _ = self.cluster.events.send(Event::Stop);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl State {
    fn run(mut self, events: &mpsc::Receiver<Event>) {
        loop {
            let due = match &self.leaving {
                Some((_, until)) => *until,
                None if self.left || self.is_muted => Time::NEVER,
                None => self.cluster.deadline(),
            };
            let due = due.min(self.outgoing.deadline());
            // Messages go before timers, so that a slow moment here is not taken for a peer's silence.
            let first = events.recv_timeout((due - now()).min(Duration::from_secs(60)));
            for event in first.into_iter().chain(events.try_iter().take(1024)) {
                if matches!(event, Event::Stop) {
                    if let copies @ 1.. = self.outgoing.copies() {
                        tracing::warn!(
                            copies,
                            "stopped with copies of broadcasts still to pass on"
                        );
                    }
                    return;
                }
                self.handle(event);
            }
            if !self.left && !self.is_muted && now() >= self.cluster.deadline() {
                self.cluster.handle_timeout(now());
                self.carry_out(None);
            }
            if let Some(error) = self.outgoing.poll(now(), self.cluster.counters()) {
                self.report(&error);
            }
            self.leaving.take_if(|(_, until)| self.outgoing.is_idle() || now() >= *until);
        }
    }

    /// Silence is how a death shows, so it is news only to a node that has not been able to join.
    fn report(&mut self, error: &Error) {
        let silence = matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Unreachable);
        let expected = self.left || error.kind() == ErrorKind::Closed || (silence && !self.alone);
        self.next_log.retain(|&(_, time)| now() < time);
        if !expected && self.next_log.iter().all(|&(kind, _)| kind != error.kind()) {
            self.next_log.push((error.kind(), now() + LOG_GAP));
            tracing::warn!(%error, "cannot reach a cluster peer; each cause is logged every 30 s at most");
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Message(_, responder, _) if self.left => {
                responder.fail(Fault::Unavailable, LEFT)
            }
            Event::Message(bytes, responder, permit) => {
                if self.cluster.handle(now(), &bytes) {
                    responder.send([]);
                } else {
                    responder.fail(Fault::Forbidden, "this node has another `cluster.name`");
                }
                self.carry_out(Some(permit));
            }
            Event::Broadcast { .. } if self.left => {
                self.cluster.counters().count(ClusterCounter::Unsent)
            }
            Event::Broadcast { service, content, permit, receipt } => {
                let (peers, message) = self.cluster.broadcast(service, &content);
                if peers.is_empty() {
                    self.cluster.counters().count(ClusterCounter::Unsent);
                    let alone =
                        "no other member of the cluster is up, so nobody gets the broadcast";
                    let _ = receipt.send(Err(Error::new(ErrorKind::Unreachable, alone)));
                } else {
                    self.outgoing.forward(now(), peers, message, permit, Some(receipt));
                }
            }
            Event::Ask(question) => question(self),
            Event::Leave(done) if !self.left => {
                self.cluster.leave(now());
                self.carry_out(None);
                self.handle.snapshot().members = None;
                self.left = true;
                self.leaving = Some((done, now() + LEAVE_TIMEOUT));
            }
            Event::Leave(_) | Event::Sent | Event::Stop => {}
        }
    }

    /// `permit` is that of the message that caused the outputs, and stays with its copies.
    pub fn carry_out(&mut self, permit: Option<Permit>) {
        let mut changed = false;
        while let Some(output) = self.cluster.poll_output() {
            match (output, &permit) {
                (Output::Send(..), _) if self.is_muted => {}
                (Output::Send(to, message), _) => self.outgoing.send_membership(to, message),
                (Output::Changed(address, up), _) => {
                    tracing::info!(%address, state = if up { "up" } else { "down" }, "cluster member");
                    changed = true;
                    if !up {
                        self.outgoing.on_peer_down(address, self.cluster.counters());
                    }
                }
                (Output::Forward(peers, message), Some(permit)) => {
                    self.outgoing.forward(now(), peers, message, permit.again(), None)
                }
                (Output::Deliver { service, origin: peer, content }, Some(permit)) => {
                    let key_name = self.handle.key.clone();
                    let queued =
                        QueuedRequest::callerless(service, content, key_name, peer, permit.again());
                    self.workers.post(0, move |state, _| state.services.deliver(&queued, false));
                }
                (_, None) => unreachable!("only a message brings a broadcast"),
            }
        }
        if changed {
            self.alone = self.cluster.is_alone();
            let members = self.cluster.answer_query().into();
            self.handle.snapshot().members = Some(members);
        }
    }
}
