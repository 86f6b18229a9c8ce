//! The server.

use std::ffi::{CString, c_char, c_int, c_void};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use wsmp::{Access, Reply, Request, Server, Service};

use crate::error::{guard, guard_quietly, invalid, wsmp_error};
use crate::queue::{Batch, Queue, QueueService, ServiceContext, wsmp_events};
use crate::responder::{State, caller_of, wsmp_request, wsmp_responder};
use crate::values::{self, wsmp_message};

/// Takes one request. It runs on the server's workers, on several at once if there are several, and
/// must neither wait nor throw. `request` and `responder` last until it returns. If it has not used
/// `responder` by then, the caller gets an error.
pub type wsmp_handler = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        request: *const wsmp_request,
        responder: *mut wsmp_responder<'_>,
    ),
>;

/// One service of a server.
#[repr(C)]
pub struct wsmp_service {
    /// It may be NULL if there is an id.
    pub name: *const c_char,
    /// If it is NULL, the requests wait for `wsmp_server_take`.
    pub handler: wsmp_handler,
    /// The handler's first argument. It must last until the server has been freed.
    pub context: *mut c_void,
    /// The key names and SPIFFE ids that may call it, separated by commas. NULL allows all.
    pub allow: *const c_char,
    /// From 1 to 127, or 0 for any that is free.
    pub id: u8,
    /// It takes streams in which the caller sends messages too.
    pub streams: bool,
}

/// A running server. Any number of threads may use it at once, but only one may call `wsmp_server_take`.
pub struct wsmp_server {
    server: Server,
    address: CString,
    queue: Arc<Queue>,
    batch: Mutex<Batch>,
}

#[derive(Clone)]
struct HandlerService {
    handler: unsafe extern "C" fn(*mut c_void, *const wsmp_request, *mut wsmp_responder<'_>),
    context: ServiceContext,
    /// The clock is read once for the requests that have come together.
    now: Option<Instant>,
}

impl Service for HandlerService {
    #[inline]
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let pairs = values::pairs(request.metadata());
        let message = wsmp_message::of(request.content(), &pairs);
        let request = wsmp_request::new(
            message,
            &caller_of!(request),
            *self.now.get_or_insert_with(Instant::now),
        );
        let mut responder = wsmp_responder(State::Borrowed(Some(reply)));
        unsafe { (self.handler)(self.context.0, &raw const request, &raw mut responder) };
    }

    fn flush(&mut self) {
        self.now = None;
    }
}

/// Starts a server of `count` services, with the keys and settings of the `wsmp.toml` at
/// `config_path`. `listen` overrides its address, unless it is NULL. The service "echo" is built in.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_server_start(
    config_path: *const c_char,
    listen: *const c_char,
    services: *const wsmp_service,
    count: usize,
    error: *mut *mut wsmp_error,
) -> Option<Box<wsmp_server>> {
    let start = || {
        let mut builder = Server::builder(&unsafe { values::config(config_path) }?);
        if let Some(listen) = unsafe { values::optional_text(listen, "listen") }? {
            builder = builder.listen(listen);
        }
        let queue = Queue::new()?;
        let services = unsafe { values::slice(services, count, "services") }?;
        // From the top, so that a caller who asks for a small id by mistake does not reach one.
        let mut free =
            (1..=127).rev().filter(|&id| services.iter().all(|service| service.id != id));
        for service in services {
            let name = unsafe { values::optional_text(service.name, "name") }?;
            let allow = unsafe { values::optional_text(service.allow, "allow") }?;
            let access =
                name.into_iter().fold(Access::default(), Access::name).streams(service.streams);
            let access = allow.map(values::list).into_iter().fold(access, Access::allow);
            let id = match (service.id, name) {
                (0, None) => return Err(invalid("a service needs a name or an id")),
                (0, _) => {
                    free.next().ok_or_else(|| invalid("a server has at most 127 services"))?
                }
                (id, _) => id,
            };
            let context = ServiceContext(service.context);
            builder = match service.handler {
                Some(handler) => {
                    builder.service_with(id, access, HandlerService { handler, context, now: None })
                }
                None => builder.service_with(id, access, QueueService::new(context, &queue)),
            };
        }
        let server = builder.start()?;
        let address = CString::new(server.address().to_string()).unwrap_or_default();
        Ok(Some(Box::new(wsmp_server { server, address, queue, batch: Mutex::default() })))
    };
    unsafe { guard(error, start) }
}

/// The address that it is bound to, as `host:port`. That lasts as long as `server`.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_server_address(server: Option<&wsmp_server>) -> *const c_char {
    server.map_or(std::ptr::null(), |server| server.address.as_ptr())
}

/// A descriptor that is readable when `wsmp_server_take` has something. Do not read from it or close it.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_server_fd(server: Option<&wsmp_server>) -> c_int {
    server.map_or(-1, |server| server.queue.signal.descriptor())
}

/// Takes the requests of the services that have no handler, and never waits. All but their responders
/// are borrowed until the next call of this or of `wsmp_server_free`, so only one thread at a time may take
/// them. Up to 256 MiB of requests may be waiting or
/// unanswered in a process, and further ones are refused as overloaded.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_server_take(server: Option<&wsmp_server>) -> wsmp_events {
    let take = |server: &wsmp_server| {
        server.queue.take(&mut server.batch.lock().unwrap_or_else(PoisonError::into_inner))
    };
    guard_quietly(|| server.map(take).unwrap_or_default())
}

/// Has `wsmp_server_take` give `token` once nobody waits for the answer of a deferred `responder`. The
/// token may still come after the answer has been given.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_server_watch(
    server: Option<&wsmp_server>,
    responder: Option<&mut wsmp_responder<'_>>,
    token: u64,
) {
    if let (Some(server), Some(wsmp_responder(State::Owned(deferred)))) = (server, responder) {
        guard_quietly(|| server.queue.watch(deferred, token));
    }
}

/// Refuses new sessions, sends clients elsewhere, and waits until every accepted request has been
/// answered. It also waits for clients that have not closed their sessions, until no request has come
/// for 1 s. It returns false if a request is unanswered at `timeout_ms`. A handler must not call this, and another
/// thread has to keep calling `wsmp_server_take` if a service needs that.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_server_drain(server: Option<&wsmp_server>, timeout_ms: u32) -> bool {
    guard_quietly(|| server.is_some_and(|server| server.server.drain(values::millis(timeout_ms))))
}

/// Stops and frees `server`, and gives up its unanswered requests. No handler runs once this has
/// returned, and a handler must not call it. Deferred responders and streams must still be used up.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_server_free(server: Option<Box<wsmp_server>>) {
    guard_quietly(|| drop(server));
}
