//! The connections through which applications call other nodes, on their worker.
//!
//! An application that has stopped sending, or has gone, still has its calls carried out.

mod application;
mod prefix;

use std::sync::Arc;
use std::task::{self, Context, Poll};

use futures_util::future::{AbortHandle, BoxFuture, abortable};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use nix::sys::epoll::Epoll;
use slab::Slab;
use wsmp_node::bridge::{Activity, Turn, Waker};
use wsmp_node::{CallKind, Client, Error, Metadata, Response, error};
use wsmp_protocol::Outcome;
use wsmp_protocol::segment::Pieces;

pub(super) use self::application::{Application, Reports};
use self::prefix::Prefix;
use super::codec::Message;
use crate::destination::{Destination, Route, Sending};

/// What is needed to answer a call.
#[derive(Clone, Copy)]
struct Origin {
    connection: usize,
    /// `None` for a one-way message.
    request_id: Option<u32>,
    protocol_id: u8,
    priority: u8,
    len: u32,
    /// How often its connection had been given a new route when it began.
    generation: u32,
    /// It had a prefix, so its application also takes metadata.
    takes_metadata: bool,
}

type Completion = (usize, Result<Response, Error>);

/// A call's metadata and content.
type Reply<'a> = Result<(Metadata<'a>, &'a [u8]), &'a Error>;

/// One worker's connections, and their calls.
pub(crate) struct Outbounds {
    connections: Slab<Application>,
    /// The connections to write to, or to watch differently, at the end of this turn.
    changed: Vec<usize>,
    /// By token. Those that have a handle are in `indirect`, and the others in the worker's endpoint.
    calls: Slab<(Origin, Option<AbortHandle>)>,
    /// Large calls, broadcasts and YX messages.
    indirect: FuturesUnordered<BoxFuture<'static, Completion>>,
    waker: task::Waker,
    activity: Activity,
}

impl Outbounds {
    pub fn new(waker: &Waker) -> Self {
        Self {
            connections: Slab::new(),
            changed: Vec::new(),
            calls: Slab::new(),
            indirect: FuturesUnordered::new(),
            waker: Arc::new(waker.clone()).into(),
            activity: Activity::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    /// Whether this turn has something to write.
    pub fn has_output(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn add(&mut self, connection: Application) {
        let index = self.connections.insert(connection);
        self.touch(index);
    }

    /// A Unix socket is still read to the end of what has arrived. TCP has no such end.
    pub fn stop_reading(&mut self, id: u64) {
        self.find(id).into_iter().for_each(Application::stop_reading);
    }

    /// Has a connection's new calls take `route`.
    pub fn set_route(&mut self, id: u64, route: Route) {
        if let Some(connection) = self.find(id) {
            connection.set_route(route);
        }
    }

    fn find(&mut self, id: u64) -> Option<&mut Application> {
        let (index, _) = self.connections.iter().find(|other| other.1.id == id)?;
        Some(self.touch(index))
    }

    #[inline]
    fn touch(&mut self, index: usize) -> &mut Application {
        let connection = &mut self.connections[index];
        if !std::mem::replace(&mut connection.changed, true) {
            self.changed.push(index);
        }
        connection
    }

    /// Starts the calls that the application has written.
    pub fn read(&mut self, index: usize, turn: &mut Turn<'_>) {
        if !self.connections.contains(index) {
            return;
        }
        self.touch(index);
        let connection = &mut self.connections[index];
        let Ok(socket) = &mut connection.socket else { return };
        match socket.read() {
            Ok(more) => connection.reading &= more,
            Err(_) => return connection.socket = Err(Ok(())),
        }
        let before = connection.open_calls;
        let mut cancelled = Vec::new();
        // Calls that follow a `Cancel` with their own id are not what it meant.
        let mut spared = Vec::new();
        let parsed = socket.messages(
            #[inline(always)]
            |message| {
                let route = &connection.route;
                let (request_id, protocol_id, priority, content) = match message {
                    Message::RpcRequest { protocol_id, request_id, priority, content } => {
                        (Some(request_id), protocol_id, priority, content)
                    }
                    Message::DirectSendMsg { protocol_id, priority, content } => {
                        (None, protocol_id, priority, content)
                    }
                    _ if matches!(route.destination, Destination::OneWay(_)) => return false,
                    Message::Cancel { request_id } => {
                        cancelled.push(request_id);
                        spared.retain(|&(id, _)| id != request_id);
                        return true;
                    }
                    other => return Prefix::take_in(&mut connection.prefix, other),
                };
                let prefix = connection.prefix.take();
                let token = self.calls.vacant_key();
                if let Some(id) = request_id.filter(|id| cancelled.contains(id)) {
                    spared.push((id, token));
                }
                let indirect: Option<Sending> = match &route.destination {
                    Destination::OneWay(_) if request_id.is_some() => return false,
                    Destination::OneWay(destination) => {
                        Some(destination.send(protocol_id, content))
                    }
                    Destination::Nodes(client) => {
                        let kind =
                            if request_id.is_some() { CallKind::Request } else { CallKind::OneWay };
                        let (mut options, metadata) = match (&prefix, &route.service) {
                            (None, None) if protocol_id != 0 || route.protocol_0.is_none() => {
                                (client.options(kind, protocol_id), Ok(Metadata::default()))
                            }
                            (prefix, _) => {
                                prefix::apply(prefix.as_deref(), route, client, (kind, protocol_id))
                            }
                        };
                        options.priority = priority;
                        let direct = metadata.as_ref().ok().and_then(|&metadata| {
                            turn.call(client, options, token, (metadata, content))
                        });
                        match direct {
                            Some(Ok(())) => None,
                            Some(Err(error)) => Some(std::future::ready(Err(error)).boxed()),
                            None => Some(
                                client
                                    .start_with(options, metadata, content)
                                    .with_metadata()
                                    .boxed(),
                            ),
                        }
                    }
                };
                let origin = Origin {
                    connection: index,
                    request_id,
                    protocol_id,
                    priority,
                    len: content.len() as u32,
                    generation: connection.generation,
                    takes_metadata: prefix.is_some(),
                };
                self.calls
                    .insert((origin, indirect.map(|call| follow(&self.indirect, token, call))));
                connection.open_calls += 1;
                connection.open_bytes += content.len();
                true
            },
        );
        let began = connection.open_calls > before;
        self.activity |= Activity { working: began, awaiting: began, handed_over: 0 };
        if let Err(error) = parsed {
            connection.socket = Err(Err(error));
        }
        if !cancelled.is_empty() {
            self.cancel(index, cancelled, &spared, turn);
        }
    }

    /// Ends the open requests of a connection that have these ids, but for those with a `spared` token.
    #[cold]
    fn cancel(
        &mut self,
        index: usize,
        mut ids: Vec<u32>,
        spared: &[(u32, usize)],
        turn: &mut Turn<'_>,
    ) {
        ids.sort_unstable();
        let is_named = |token: usize| {
            let origin = &self.calls[token].0;
            origin.connection == index
                && spared.iter().all(|spared| spared.1 != token)
                && origin.request_id.is_some_and(|id| ids.binary_search(&id).is_ok())
        };
        let mut ended = Vec::new();
        for client in self.connections[index].clients() {
            turn.cancel(client, |token| is_named(token).then(|| ended.push(token)).is_some());
        }
        for (token, (_, handle)) in &self.calls {
            handle.iter().filter(|_| is_named(token)).for_each(AbortHandle::abort);
        }
        ended.into_iter().for_each(|token| self.end_call(token, Err(&error::cancelled())));
    }

    #[inline]
    pub fn outcome(&mut self, token: usize, outcome: Outcome<'_>) {
        if let Some(client) = self.client_of(token) {
            let result = client.result(outcome);
            self.end_call(
                token,
                result.as_ref().map(|(metadata, content)| (*metadata, &**content)),
            );
        }
    }

    pub fn large_outcome(&mut self, token: usize, pieces: Pieces) {
        if let Some(client) = self.client_of(token) {
            let joined = client.join(pieces).with_metadata().boxed();
            self.calls[token].1 = Some(follow(&self.indirect, token, joined));
        }
    }

    #[inline(always)]
    fn client_of(&self, token: usize) -> Option<&Client> {
        let (origin, _) = self.calls.get(token)?;
        self.connections[origin.connection].client(origin.generation)
    }

    #[inline(always)]
    fn end_call(&mut self, token: usize, reply: Reply<'_>) {
        let (origin, _) = self.calls.remove(token);
        self.activity.working = true;
        self.activity.handed_over += 1;
        self.touch(origin.connection).end_call(origin, reply);
    }

    /// Writes the turn's answers. `key` gives the name under which `epoll` reports a connection.
    #[inline]
    pub fn write(&mut self, epoll: &Epoll, key: fn(usize) -> u64) -> Activity {
        while !self.indirect.is_empty()
            && let Poll::Ready(Some((token, result))) =
                self.indirect.poll_next_unpin(&mut Context::from_waker(&self.waker))
        {
            self.end_call(token, result.as_ref().map(|reply| (reply.metadata(), reply.content())));
        }
        for index in self.changed.drain(..) {
            let connection = &mut self.connections[index];
            connection.changed = false;
            connection.write(epoll, key(index));
            if connection.socket.is_err() && connection.open_calls == 0 {
                self.connections.remove(index).finish();
            }
        }
        std::mem::take(&mut self.activity)
    }
}

/// Adds `call` to `indirect`, and returns the handle that cancels it.
#[cold]
fn follow(
    indirect: &FuturesUnordered<BoxFuture<'static, Completion>>,
    token: usize,
    call: Sending,
) -> AbortHandle {
    let (call, handle) = abortable(call);
    indirect.push(
        call.map(move |ended| (token, ended.unwrap_or_else(|_| Err(error::cancelled())))).boxed(),
    );
    handle
}
