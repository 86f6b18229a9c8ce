//! A `[[service]]`: the node connects to the application and passes it requests.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};
use wsmp::Fault;
use wsmp_config::{Service, SocketAddress};
use wsmp_protocol::ErrorCode as WireCode;

use super::codec::{self, ErrorCode, Message};
use super::connection::{Connection, Event};
use super::stream;
use crate::GatewayCounter;
use crate::inbox::{Inbox, Job, Owed};

/// The wait between tries to connect doubles from the first to the second. A request cuts it short.
const FIRST_BACKOFF: Duration = Duration::from_millis(5);
const LAST_BACKOFF: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) async fn run(service: Service, address: SocketAddress, mut inbox: Inbox) {
    let (mut backoff, mut reported) = (FIRST_BACKOFF, false);
    while !inbox.is_finished() {
        let attempt =
            timeout(CONNECT_TIMEOUT.min(service.timeout), stream::connect(&address)).await;
        let start = Instant::now();
        match attempt.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(stream) => {
                let connection = Connection::new(stream, service.strict, inbox.tally.clone());
                if !reported || backoff == LAST_BACKOFF {
                    tracing::info!(service = service.name, %address, "connected to the application");
                }
                let error = Bridge::new(service.id, connection).run(&mut inbox).await;
                if inbox.is_finished() {
                    return;
                }
                // An application that keeps hanging up is backed off from, and logged once.
                if start.elapsed() >= LAST_BACKOFF {
                    (backoff, reported) = (FIRST_BACKOFF, false);
                }
                if !std::mem::replace(&mut reported, true) {
                    tracing::warn!(service = service.name, %address, %error, "lost the application");
                }
            }
            Err(error) => {
                if !std::mem::replace(&mut reported, true) {
                    tracing::warn!(service = service.name, %address, %error, "cannot connect to the application; trying again");
                }
                while let Some(Job { owed, .. }) = inbox.pop() {
                    inbox.unavailable(
                        owed,
                        GatewayCounter::Unavailable,
                        &format!("is not connected: {error}"),
                    );
                }
            }
        }
        sleep(FIRST_BACKOFF).await;
        if inbox.is_empty() {
            let _ = timeout(backoff, inbox.fill()).await;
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
    unanswered: HashMap<u32, Owed, foldhash::fast::RandomState>,
    /// One-way messages, whose receipt is given once the socket has taken them.
    unwritten: Vec<Owed>,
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
    async fn run(mut self, inbox: &mut Inbox) -> io::Error {
        let mut tick = tokio::time::interval(inbox.tick());
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let error = loop {
            if inbox.is_finished() {
                return io::Error::other("the service was removed");
            }
            while self.connection.has_room()
                && let Some(job) = inbox.pop()
            {
                self.pass(job);
            }
            let holding =
                !(inbox.is_empty() && self.unanswered.is_empty() && self.unwritten.is_empty());
            let event = tokio::select! {
                event = self.connection.next(true) => event,
                () = inbox.fill() => continue,
                _ = tick.tick(), if holding => {
                    self.expire(inbox);
                    continue;
                }
            };
            if let Err(error) = event.and_then(|event| self.on_event(event, inbox)) {
                break error;
            }
        };
        for owed in self.unanswered.into_values().chain(self.unwritten) {
            inbox.unavailable(
                owed,
                GatewayCounter::Unavailable,
                &format!("went away before it answered: {error}"),
            );
        }
        error
    }

    fn pass(&mut self, Job { owed, priority, one_way, content }: Job<'_>) {
        let protocol_id = self.protocol_id;
        if one_way {
            self.unwritten.push(owed);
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
        self.unanswered.insert(self.next_id, owed);
        self.next_id = self.next_id.wrapping_add(1);
    }

    fn on_event(&mut self, event: Event, inbox: &Inbox) -> io::Result<()> {
        match event {
            Event::Ended => Err(io::Error::other("it closed the connection")),
            Event::Deaf(error) => Err(error),
            Event::Drained => {
                inbox.answer_all(self.unwritten.drain(..).map(|owed| (owed, &[][..])));
                Ok(())
            }
            Event::Read => self.on_read(inbox),
        }
    }

    /// The responses of one read go to the workers together.
    fn on_read(&mut self, inbox: &Inbox) -> io::Result<()> {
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
                    for (_, owed) in self.unanswered.drain() {
                        inbox.unavailable(owed, GatewayCounter::Unavailable, &did);
                    }
                    return true;
                }
                _ => return false,
            };
            match (self.unanswered.remove(&request_id), answer) {
                (Some(owed), Ok(content)) => answered.push((owed, content)),
                (Some(owed), Err((fault, message))) => inbox.fail(owed, fault, message),
                (None, _) => inbox.tally.count(GatewayCounter::LateReplies),
            }
            true
        });
        inbox.answer_all(answered.into_iter());
        result
    }

    fn expire(&mut self, inbox: &mut Inbox) {
        let now = Instant::now();
        inbox.expire(now);
        self.unanswered
            .extract_if(|_, owed| owed.deadline <= now)
            .for_each(|(_, owed)| inbox.time_out(owed, "answer"));
        self.unwritten
            .extract_if(.., |owed| owed.deadline <= now)
            .for_each(|owed| inbox.time_out(owed, "read"));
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
