//! Streams, at either end.

use std::ffi::{c_char, c_int};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::thread::{self, Thread};
use std::time::Instant;

use wsmp::{Message, StreamReceiver, StreamSender};

use self::wsmp_status::*;
use crate::error::wsmp_error_kind::{WSMP_ERROR_CLOSED, WSMP_ERROR_TOO_LARGE};
use crate::error::{self, Result, guard, guard_quietly, perhaps_executed, wsmp_error};
use crate::fault::fault_of;
use crate::permit::Permit;
use crate::reply::wsmp_reply;
use crate::signal::Signal;
use crate::values::{self, required, wsmp_message};

/// One end of a stream. One thread may send on it while another receives, and any may cancel it.
pub struct wsmp_stream {
    sending: Half<StreamSender>,
    receiving: Half<StreamReceiver>,
    /// A service's stream keeps its responder's watch for a cancellation, and its permit.
    pub(crate) watch: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    pub(crate) permit: Option<Permit>,
}

/// What has come of sending or receiving.
#[repr(C)]
#[derive(Default)]
pub enum wsmp_status {
    /// It has failed, and the error is set.
    #[default]
    WSMP_ERROR = 0,
    /// The message has been queued, or received.
    WSMP_OK = 1,
    /// The time has run out, and nothing has happened.
    WSMP_AGAIN = 2,
    /// The peer has finished, and this is its closing message.
    WSMP_END = 3,
}

/// One direction of a stream. It is locked only for one poll, so another thread can close it while one waits.
struct Half<T>(Mutex<State<T>>);

struct State<T> {
    /// `None` once it has been closed.
    half: Option<T>,
    signal: Option<Arc<Signal>>,
    waiting: Option<Waker>,
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn closed() -> Box<wsmp_error> {
    perhaps_executed(error::new(WSMP_ERROR_CLOSED, "this direction of the stream has been closed"))
}

impl<T> Half<T> {
    fn new(half: Option<T>) -> Self {
        Self(Mutex::new(State { half, signal: None, waiting: None }))
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn close(&self) -> Option<T> {
        let mut state = self.lock();
        state.waiting.take().into_iter().for_each(Waker::wake);
        state.half.take()
    }

    fn descriptor(&self) -> Result<c_int> {
        let mut state = self.lock();
        let signal = state.signal.take().map_or_else(|| Signal::new().map(Arc::new), Ok)?;
        Ok(state.signal.insert(signal).descriptor())
    }

    /// Polls until that is ready or the time has run out.
    fn wait(
        &self,
        timeout_ms: c_int,
        mut poll: impl FnMut(&mut T, &mut Context<'_>) -> Poll<Result<wsmp_status>>,
    ) -> Result<wsmp_status> {
        let deadline =
            u32::try_from(timeout_ms).ok().map(|limit| Instant::now() + values::millis(limit));
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let is_last = left.is_some_and(|left| left.is_zero());
            let mut state = self.lock();
            let waker = match state.signal.clone().filter(|_| is_last) {
                Some(signal) => {
                    signal.lower();
                    Waker::from(signal)
                }
                None => Waker::from(Arc::new(Unpark(thread::current()))),
            };
            if let Poll::Ready(status) =
                poll(state.half.as_mut().ok_or_else(closed)?, &mut Context::from_waker(&waker))
            {
                return status;
            }
            state.waiting = Some(waker);
            drop(state);
            match left {
                _ if is_last => return Ok(WSMP_AGAIN),
                Some(left) => thread::park_timeout(left),
                None => thread::park(),
            }
        }
    }
}

impl wsmp_stream {
    pub(crate) fn new(sender: Option<StreamSender>, receiver: StreamReceiver) -> Box<Self> {
        Box::new(Self {
            sending: Half::new(sender),
            receiving: Half::new(Some(receiver)),
            watch: None,
            permit: None,
        })
    }
}

/// Queues `message`. While the reader is behind, it waits for up to `timeout_ms`, or without limit if
/// that is negative. It fails once the stream has ended; at a caller, `wsmp_stream_receive` tells why.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_stream_send(
    stream: Option<&wsmp_stream>,
    message: Option<&wsmp_message>,
    timeout_ms: c_int,
    error: *mut *mut wsmp_error,
) -> wsmp_status {
    let send = |sender: &mut StreamSender, context: &mut Context<'_>| {
        ready!(sender.poll_ready(context))?;
        sender.start_send(unsafe { required(message, "message")?.copy() }?)?;
        Poll::Ready(Ok(WSMP_OK))
    };
    let sent = || required(stream, "stream")?.sending.wait(timeout_ms, send);
    unsafe { guard(error, || sent().map_err(perhaps_executed)) }
}

/// Waits for the next message for up to `timeout_ms`, or without limit if that is negative. With
/// WSMP_OK and WSMP_END it sets `*message`, which the caller frees.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_stream_receive(
    stream: Option<&wsmp_stream>,
    timeout_ms: c_int,
    message: *mut *mut wsmp_reply,
    error: *mut *mut wsmp_error,
) -> wsmp_status {
    let receive = |receiver: &mut StreamReceiver, context: &mut Context<'_>| {
        let (status, next) = match ready!(receiver.poll_recv(context))? {
            Some(next) => (WSMP_OK, next),
            None => (WSMP_END, receiver.closing().cloned().unwrap_or_default()),
        };
        if !message.is_null() {
            unsafe { message.write(Box::into_raw(wsmp_reply::new(next))) };
        }
        Poll::Ready(Ok(status))
    };
    unsafe { guard(error, || required(stream, "stream")?.receiving.wait(timeout_ms, receive)) }
}

/// For an event loop: a descriptor for sending if `sends`, and otherwise for receiving. After a later
/// WSMP_AGAIN, it becomes readable when another try is worthwhile. Do not read from it or close it.
/// It returns -1 if it fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_stream_fd(
    stream: Option<&wsmp_stream>,
    sends: bool,
    error: *mut *mut wsmp_error,
) -> c_int {
    let descriptor = || {
        let stream = required(stream, "stream")?;
        if sends { stream.sending.descriptor() } else { stream.receiving.descriptor() }.map(Some)
    };
    unsafe { guard(error, || descriptor().map_err(perhaps_executed)) }.unwrap_or(-1)
}

/// Closes this end's direction with a last message, which may be NULL. A service's is its reply, and
/// ends the stream. It never waits.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_stream_finish(
    stream: Option<&wsmp_stream>,
    closing: Option<&wsmp_message>,
    error: *mut *mut wsmp_error,
) -> bool {
    let finish = || {
        let closing =
            closing.map_or(Ok(Message::default()), |closing| unsafe { closing.copy() })?;
        if closing.content().len() > wsmp::MAX_CONTENT {
            return Err(error::new(
                WSMP_ERROR_TOO_LARGE,
                "the closing message is longer than 8 MiB",
            ));
        }
        required(stream, "stream")?.sending.close().ok_or_else(closed)?.finish(closing);
        Ok(true)
    };
    unsafe { guard(error, || finish().map_err(perhaps_executed)) }
}

/// Ends this end's direction with an error, after the messages that are queued. `fault` is a
/// `wsmp_fault`, and the peer sees up to 512 bytes of `message`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_stream_fail(
    stream: Option<&wsmp_stream>,
    fault: c_int,
    message: *const c_char,
) {
    let (fault, message) = unsafe { fault_of(fault, message) };
    guard_quietly(|| {
        stream.and_then(|stream| stream.sending.close()).map(|sender| sender.fail(fault, &message))
    });
}

/// Gives up a stream that has not ended, and tells the peer. Threads that wait in it return an error.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_stream_cancel(stream: Option<&wsmp_stream>) {
    guard_quietly(|| stream.map(|stream| drop((stream.receiving.close(), stream.sending.close()))));
}

/// Frees `stream`, and cancels it unless it has ended.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_stream_free(stream: Option<Box<wsmp_stream>>) {
    wsmp_stream_cancel(stream.as_deref());
}
