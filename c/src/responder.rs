//! Requests, and answering them.

use std::ffi::{CStr, c_char, c_int};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::ptr::null;
use std::time::Instant;

use wsmp::{Fault, Reply, Responder};

use crate::error::{Result, guard_quietly, wsmp_error_message};
use crate::fault::fault_of;
use crate::permit::Permit;
use crate::stream::wsmp_stream;
use crate::values::{self, wsmp_message};

/// A request or a one-way message. Its texts do not end in a zero byte.
#[repr(C)]
pub struct wsmp_request {
    pub message: wsmp_message,
    /// The name of the key that its caller has proved.
    pub key_name: *const c_char,
    pub key_name_length: usize,
    /// The SPIFFE id that its caller's certificate has proved, or NULL.
    pub identity: *const c_char,
    pub identity_length: usize,
    /// How long its caller still waits, or -1 if that is not known.
    pub time_left_us: i64,
    /// Its caller's IPv6 address, or IPv4 address as ::ffff:a.b.c.d.
    pub peer_address: [u8; 16],
    pub peer_port: u16,
    pub priority: u8,
    /// Its caller wants only a receipt, and gets no content.
    pub one_way: bool,
}

/// What is known of a request's caller.
pub(crate) struct Caller<'a> {
    pub key_name: &'a str,
    pub identity: Option<&'a str>,
    pub peer: SocketAddr,
    pub deadline: Option<Instant>,
    pub priority: u8,
    pub one_way: bool,
}

/// The [`Caller`] of a borrowed or an owned request, which have the same methods and no common trait.
macro_rules! caller_of {
    ($request:expr) => {
        $crate::responder::Caller {
            key_name: $request.key_name(),
            identity: $request.identity(),
            peer: $request.peer(),
            deadline: $request.deadline(),
            priority: $request.priority(),
            one_way: $request.is_one_way(),
        }
    };
}
pub(crate) use caller_of;

impl wsmp_request {
    #[inline(always)]
    pub(crate) fn new(message: wsmp_message, caller: &Caller<'_>, now: Instant) -> Self {
        let left = |deadline: Instant| {
            let left = deadline.saturating_duration_since(now);
            (left.as_secs() as i64)
                .saturating_mul(1_000_000)
                .saturating_add(left.subsec_micros().into())
        };
        Self {
            message,
            key_name: caller.key_name.as_ptr().cast(),
            key_name_length: caller.key_name.len(),
            identity: caller.identity.map_or(null(), |identity| identity.as_ptr().cast()),
            identity_length: caller.identity.map_or(0, str::len),
            time_left_us: caller.deadline.map_or(-1, left),
            peer_address: match caller.peer.ip() {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            },
            peer_port: caller.peer.port(),
            priority: caller.priority,
            one_way: caller.one_way,
        }
    }
}

/// The one answer that a request is owed. `wsmp_respond`, `wsmp_respond_all`, `wsmp_responder_fail`,
/// `wsmp_responder_stream` and `wsmp_responder_defer` each use it up. Only one thread at a time may use it.
pub struct wsmp_responder<'a>(pub(crate) State<'a>);

pub(crate) enum State<'a> {
    /// It is on the stack of the worker that runs its handler. It is `None` once it has been used.
    Borrowed(Option<Reply<'a>>),
    /// It is in a box that C owns.
    Owned(Deferred),
}

pub(crate) struct Deferred {
    pub responder: Responder,
    /// What `wsmp_server_watch` waits on.
    pub cancelled: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    /// The request's part of the process's limit, if it came through a queue.
    pub permit: Option<Permit>,
}

enum Taken<'a> {
    Now(Reply<'a>),
    Later(Responder),
}

impl<'a> wsmp_responder<'a> {
    pub(crate) fn owned(responder: Responder, permit: Option<Permit>) -> Box<Self> {
        Box::new(Self(State::Owned(Deferred { responder, cancelled: None, permit })))
    }

    #[inline(always)]
    unsafe fn take(pointer: *mut Self) -> Option<Taken<'a>> {
        if let State::Borrowed(reply) = &mut unsafe { pointer.as_mut() }?.0 {
            return reply.take().map(Taken::Now);
        }
        let State::Owned(deferred) = unsafe { Box::from_raw(pointer) }.0 else { return None };
        Some(Taken::Later(deferred.responder))
    }
}

impl Taken<'_> {
    fn later(self) -> Responder {
        match self {
            Self::Now(reply) => reply.later(),
            Self::Later(responder) => responder,
        }
    }

    fn fail(self, fault: Fault, message: &str) {
        match self {
            Self::Now(reply) => reply.fail(fault, message),
            Self::Later(responder) => responder.fail(fault, message),
        }
    }

    /// Answers with a reply that has metadata, or says what is wrong with it.
    #[inline(never)]
    fn respond(self, reply: Result<wsmp::Response>) {
        match (self, reply) {
            (Self::Now(now), Ok(reply)) => now.respond(&reply),
            (Self::Later(later), Ok(reply)) => later.respond(reply),
            (taken, Err(problem)) => {
                let problem = unsafe { CStr::from_ptr(wsmp_error_message(Some(&problem))) };
                taken.fail(Fault::Failed, &format!("in its reply, {}", problem.to_string_lossy()));
            }
        }
    }
}

/// The content of `reply`, if that is all there is to it.
#[inline(always)]
unsafe fn plain(reply: &wsmp_message) -> Option<&[u8]> {
    unsafe { reply.content() }.ok().filter(|_| reply.metadata_count == 0)
}

/// Answers with `reply`, which is empty if it is NULL. It never waits. If `reply` is not valid, the
/// caller gets an error that says why.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_respond(
    responder: *mut wsmp_responder<'_>,
    reply: Option<&wsmp_message>,
) {
    guard_quietly(|| {
        let empty = wsmp_message::default();
        let reply = reply.unwrap_or(&empty);
        match (unsafe { wsmp_responder::take(responder) }, unsafe { plain(reply) }) {
            (Some(Taken::Now(now)), Some(content)) => now.send(content),
            (Some(taken), _) => taken.respond(unsafe { reply.copy() }),
            (None, _) => {}
        }
    });
}

/// Answers each of `count` responders with the reply in the same place. That costs less than one by
/// one, and lets the replies share packets. If `replies` is NULL, they are all empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_respond_all(
    responders: *const *mut wsmp_responder<'_>,
    replies: *const wsmp_message,
    count: usize,
) {
    guard_quietly(|| {
        let responders =
            unsafe { values::slice(responders, count, "responders") }.unwrap_or_default();
        let replies = unsafe { values::slice(replies, count, "replies") }.unwrap_or_default();
        let empty = wsmp_message::default();
        let replies = replies.iter().chain(std::iter::repeat(&empty));
        Responder::send_all(responders.iter().zip(replies).filter_map(|(&responder, reply)| {
            match (unsafe { wsmp_responder::take(responder) }?, unsafe { plain(reply) }) {
                (Taken::Later(later), Some(content)) => return Some((later, content)),
                (taken, _) => taken.respond(unsafe { reply.copy() }),
            }
            None
        }));
    });
}

/// Answers with an error. `fault` is a `wsmp_fault`, and the caller sees up to 512 bytes of `message`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_responder_fail(
    responder: *mut wsmp_responder<'_>,
    fault: c_int,
    message: *const c_char,
) {
    let (fault, message) = unsafe { fault_of(fault, message) };
    guard_quietly(|| {
        unsafe { wsmp_responder::take(responder) }.map(|taken| taken.fail(fault, &message))
    });
}

/// Leaves the answer for later. The result outlasts the handler, and may go to any thread. The request
/// does not, so copy what is needed of it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_responder_defer(
    responder: *mut wsmp_responder<'_>,
) -> Option<Box<wsmp_responder<'static>>> {
    guard_quietly(|| match &mut unsafe { responder.as_mut() }?.0 {
        State::Borrowed(reply) => Some(wsmp_responder::owned(reply.take()?.later(), None)),
        State::Owned(_) => Some(unsafe { Box::from_raw(responder.cast()) }),
    })
}

/// Answers with a stream, which outlasts the handler and may go to any thread. A handler must not
/// wait in it. A watch on the responder goes on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_responder_stream(
    responder: *mut wsmp_responder<'_>,
) -> Option<Box<wsmp_stream>> {
    guard_quietly(|| {
        let (watch, permit) = match &mut unsafe { responder.as_mut() }?.0 {
            State::Owned(deferred) => (deferred.cancelled.take(), deferred.permit.take()),
            State::Borrowed(_) => (None, None),
        };
        let (sender, receiver) = unsafe { wsmp_responder::take(responder) }?.later().stream();
        let mut stream = wsmp_stream::new(Some(sender), receiver);
        stream.watch = watch;
        stream.permit = permit;
        Some(stream)
    })
}

/// Whether nobody waits for the answer any more. The responder must still be used up.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_responder_is_cancelled(responder: Option<&wsmp_responder<'_>>) -> bool {
    matches!(responder, Some(wsmp_responder(State::Owned(deferred))) if deferred.responder.is_cancelled())
}
