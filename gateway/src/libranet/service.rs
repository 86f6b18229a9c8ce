//! A `[[service]]`: the node connects to the application and passes it requests.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};
use wsmp_config::{Service, SocketAddress};
use wsmp_node::Fault;
use wsmp_protocol::ErrorCode as WireCode;

use super::codec::{self, ErrorCode, Message};
use super::connection::{Connection, Event};
use super::stream;
use crate::GatewayCounter;
use crate::queue::{Job, OpenRequest, RequestQueue};

/// The wait between tries to connect doubles from the first to the second. A request cuts it short.
const FIRST_BACKOFF: Duration = Duration::from_millis(5);
const LAST_BACKOFF: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) async fn run(service: Service, address: SocketAddress, mut queue: RequestQueue) {
    let mut backoff = FIRST_BACKOFF;
    let mut reported = false;
    while !queue.is_finished() {
        let attempt =
            timeout(CONNECT_TIMEOUT.min(service.timeout), stream::connect(&address)).await;
        let start = Instant::now();
        match attempt.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(stream) => {
                let connection = Connection::new(stream, service.strict, queue.counters.clone());
                if !reported || backoff == LAST_BACKOFF {
                    tracing::info!(service = service.name, %address, "connected to the application");
                }
                let error = Bridge::new(service.id, connection).run(&mut queue).await;
                if queue.is_finished() {
                    return;
                }
                // An application that keeps hanging up is backed off from, and logged once.
                if start.elapsed() >= LAST_BACKOFF {
                    backoff = FIRST_BACKOFF;
                    reported = false;
                }
                if !std::mem::replace(&mut reported, true) {
                    tracing::warn!(service = service.name, %address, %error, "lost the application");
                }
            }
            Err(error) => {
                if !std::mem::replace(&mut reported, true) {
                    tracing::warn!(service = service.name, %address, %error, "cannot connect to the application; trying again");
                }
                while let Some(Job { request, .. }) = queue.pop() {
                    queue.unavailable(
                        request,
                        GatewayCounter::Unavailable,
                        &format!("is not connected: {error}"),
                    );
                }
            }
        }
        sleep(FIRST_BACKOFF).await;
        if queue.is_empty() {
            let _ = timeout(backoff, queue.fill()).await;
        }
        backoff = (backoff * 2).min(LAST_BACKOFF);
    }
}

/// One connection. Request ids belong to it alone, so a restarted application cannot answer a
/// request of its predecessor's.
struct Bridge {
    protocol_id: u8,
    connection: Connection,
    next_id: u32,
    unanswered: HashMap<u32, OpenRequest, foldhash::fast::RandomState>,
    /// One-way messages, whose receipt is given once the socket has taken them.
    unwritten: Vec<OpenRequest>,
}

impl Bridge {
    fn new(protocol_id: u8, connection: Connection) -> Self {
        Self {
            protocol_id,
            connection,
            next_id: 0,
            unanswered: HashMap::default(),
            unwritten: Vec::new(),
        }
    }

    /// Returns why the connection ended, having failed every request that it held.
    async fn run(mut self, queue: &mut RequestQueue) -> io::Error {
        let mut tick = tokio::time::interval(queue.tick());
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let error = loop {
            if queue.is_finished() {
                return io::Error::other("the service was removed");
            }
            while self.connection.has_room()
                && let Some(job) = queue.pop()
            {
                self.pass(job);
            }
            let holding =
                !(queue.is_empty() && self.unanswered.is_empty() && self.unwritten.is_empty());
            let event = tokio::select! {
                event = self.connection.next(true) => event,
                () = queue.fill() => continue,
                _ = tick.tick(), if holding => {
                    self.expire(queue);
                    continue;
                }
            };
            if let Err(error) = event.and_then(|event| self.on_event(event, queue)) {
                break error;
            }
        };
        for request in self.unanswered.into_values().chain(self.unwritten) {
            queue.unavailable(
                request,
                GatewayCounter::Unavailable,
                &format!("went away before it answered: {error}"),
            );
        }
        error
    }

    fn pass(&mut self, Job { request, priority, one_way, content }: Job<'_>) {
        let protocol_id = self.protocol_id;
        if one_way {
            self.unwritten.push(request);
            return self.connection.send(&Message::DirectSendMsg {
                protocol_id,
                priority,
                content,
            });
        }
        while self.unanswered.contains_key(&self.next_id) {
            self.next_id = self.next_id.wrapping_add(1);
        }
        self.connection.send(&Message::RpcRequest {
            protocol_id,
            request_id: self.next_id,
            priority,
            content,
        });
        self.unanswered.insert(self.next_id, request);
        self.next_id = self.next_id.wrapping_add(1);
    }

    fn on_event(&mut self, event: Event, queue: &RequestQueue) -> io::Result<()> {
        match event {
            Event::Ended => Err(io::Error::other("it closed the connection")),
            Event::Deaf(error) => Err(error),
            Event::Drained => {
                queue.answer_all(self.unwritten.drain(..).map(|request| (request, &[][..])));
                Ok(())
            }
            Event::Read => self.on_read(queue),
        }
    }

    /// The responses of one read go to the workers together.
    fn on_read(&mut self, queue: &RequestQueue) -> io::Result<()> {
        let mut answered = Vec::with_capacity(self.unanswered.len().min(256));
        let result = self.connection.messages(|message| {
            let (request_id, answer) = match message {
                Message::RpcResponse { request_id, content, .. } => (request_id, Ok(content)),
                Message::RpcError { request_id, code, message } => {
                    (request_id, Err((fault(code), message)))
                }
                // It names no request, but it is true of all of them.
                Message::Error(ErrorCode::NotSupported(codec::RPC_REQUEST, id))
                    if id == self.protocol_id =>
                {
                    let did = format!("does not support protocol {id}");
                    for (_, request) in self.unanswered.drain() {
                        queue.unavailable(request, GatewayCounter::Unavailable, &did);
                    }
                    return true;
                }
                _ => return false,
            };
            match (self.unanswered.remove(&request_id), answer) {
                (Some(request), Ok(content)) => answered.push((request, content)),
                (Some(request), Err((fault, message))) => queue.fail(request, fault, message),
                (None, _) => queue.counters.count(GatewayCounter::LateReplies),
            }
            true
        });
        queue.answer_all(answered.into_iter());
        result
    }

    fn expire(&mut self, queue: &mut RequestQueue) {
        let now = Instant::now();
        queue.expire(now);
        self.unanswered
            .extract_if(|_, request| request.deadline <= now)
            .for_each(|(_, request)| queue.time_out(request, "answer"));
        self.unwritten
            .extract_if(.., |request| request.deadline <= now)
            .for_each(|request| queue.time_out(request, "read"));
    }
}

fn fault(code: u8) -> Fault {
    match WireCode(code) {
        WireCode::FORBIDDEN => Fault::Forbidden,
        WireCode::OVERLOADED => Fault::Overloaded,
        WireCode::UNAVAILABLE => Fault::Unavailable,
        WireCode::BAD_REQUEST => Fault::BadRequest,
        _ => Fault::Failed,
    }
}
