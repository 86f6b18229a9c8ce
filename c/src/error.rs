//! Errors, and keeping panics from the caller.

use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use wsmp::ErrorKind;

use self::wsmp_error_kind::*;

/// The class of an error. Later versions may add more.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum wsmp_error_kind {
    /// A fault within the library.
    WSMP_ERROR_INTERNAL = 0,
    /// A setting, an argument or a key file is not valid.
    WSMP_ERROR_CONFIG = 1,
    /// The operating system has refused something, such as a port.
    WSMP_ERROR_SYSTEM = 2,
    /// The content is longer than 8 MiB.
    WSMP_ERROR_TOO_LARGE = 3,
    /// The client has too many calls open.
    WSMP_ERROR_QUEUE_FULL = 4,
    /// No server has answered the handshake.
    WSMP_ERROR_UNREACHABLE = 5,
    /// The handshake was refused.
    WSMP_ERROR_REFUSED = 6,
    /// The call's time has run out.
    WSMP_ERROR_TIMEOUT = 7,
    /// The call's session was lost, and it could not be sent again.
    WSMP_ERROR_RETRIES_EXHAUSTED = 8,
    /// The client or the stream has been closed.
    WSMP_ERROR_CLOSED = 9,
    /// The server has no such service.
    WSMP_ERROR_UNKNOWN_SERVICE = 10,
    /// The service does not allow this caller.
    WSMP_ERROR_FORBIDDEN = 11,
    /// The server has too much to do.
    WSMP_ERROR_OVERLOADED = 12,
    /// The caller is over the server's rate limit.
    WSMP_ERROR_RATE_LIMITED = 13,
    /// The service cannot take the request in this form.
    WSMP_ERROR_BAD_REQUEST = 14,
    /// The service has run and failed.
    WSMP_ERROR_FAILED = 15,
    /// Something behind the service is down or stuck.
    WSMP_ERROR_UNAVAILABLE = 16,
    /// The service has run, but its reply cannot be delivered.
    WSMP_ERROR_REPLY_DROPPED = 17,
    /// The server is too old for this call.
    WSMP_ERROR_UNSUPPORTED = 18,
    /// The stream's session was lost.
    WSMP_ERROR_INTERRUPTED = 19,
    /// The caller has cancelled the stream or gone, or its deadline has passed.
    WSMP_ERROR_CANCELLED = 20,
}

/// Why something has failed. Any thread may read it.
pub struct wsmp_error {
    kind: wsmp_error_kind,
    message: CString,
    peer_message: Option<CString>,
    may_have_run: bool,
}

pub(crate) type Result<T> = std::result::Result<T, Box<wsmp_error>>;

fn c_string(text: impl Display) -> CString {
    CString::new(text.to_string().replace('\0', "\\0")).unwrap_or_default()
}

pub(crate) fn new(kind: wsmp_error_kind, message: impl Display) -> Box<wsmp_error> {
    Box::new(wsmp_error {
        kind,
        message: c_string(message),
        peer_message: None,
        may_have_run: false,
    })
}

pub(crate) fn invalid(problem: impl Display) -> Box<wsmp_error> {
    new(WSMP_ERROR_CONFIG, problem)
}

/// Marks `error` as one that has come after a request was sent, which may have run by then.
pub(crate) fn perhaps_executed(mut error: Box<wsmp_error>) -> Box<wsmp_error> {
    error.may_have_run = true;
    error
}

impl From<std::io::Error> for Box<wsmp_error> {
    fn from(error: std::io::Error) -> Self {
        new(WSMP_ERROR_SYSTEM, error)
    }
}

impl From<wsmp::Error> for Box<wsmp_error> {
    #[cold]
    fn from(error: wsmp::Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::Config => WSMP_ERROR_CONFIG,
            ErrorKind::System => WSMP_ERROR_SYSTEM,
            ErrorKind::TooLarge => WSMP_ERROR_TOO_LARGE,
            ErrorKind::QueueFull => WSMP_ERROR_QUEUE_FULL,
            ErrorKind::Unreachable => WSMP_ERROR_UNREACHABLE,
            ErrorKind::Refused => WSMP_ERROR_REFUSED,
            ErrorKind::Timeout => WSMP_ERROR_TIMEOUT,
            ErrorKind::RetriesExhausted => WSMP_ERROR_RETRIES_EXHAUSTED,
            ErrorKind::Closed => WSMP_ERROR_CLOSED,
            ErrorKind::UnknownService => WSMP_ERROR_UNKNOWN_SERVICE,
            ErrorKind::Forbidden => WSMP_ERROR_FORBIDDEN,
            ErrorKind::Overloaded => WSMP_ERROR_OVERLOADED,
            ErrorKind::RateLimited => WSMP_ERROR_RATE_LIMITED,
            ErrorKind::BadRequest => WSMP_ERROR_BAD_REQUEST,
            ErrorKind::Failed => WSMP_ERROR_FAILED,
            ErrorKind::Unavailable => WSMP_ERROR_UNAVAILABLE,
            ErrorKind::ReplyDropped => WSMP_ERROR_REPLY_DROPPED,
            ErrorKind::Unsupported => WSMP_ERROR_UNSUPPORTED,
            ErrorKind::Interrupted => WSMP_ERROR_INTERRUPTED,
            ErrorKind::Cancelled => WSMP_ERROR_CANCELLED,
            _ => WSMP_ERROR_INTERNAL,
        };
        let peer_message = error.peer_message().map(c_string);
        Box::new(wsmp_error {
            kind,
            message: c_string(&error),
            peer_message,
            may_have_run: error.may_have_run(),
        })
    }
}

/// Runs `work`. If that fails or panics, it sets `*error` and returns the default, such as NULL.
#[inline(always)]
pub(crate) unsafe fn guard<T: Default>(
    error: *mut *mut wsmp_error,
    work: impl FnOnce() -> Result<T>,
) -> T {
    let panicked = |_| {
        Err(perhaps_executed(new(
            WSMP_ERROR_INTERNAL,
            "wsmp has panicked, which is a fault of its own",
        )))
    };
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panicked).unwrap_or_else(|failure| {
        if !error.is_null() {
            unsafe { error.write(Box::into_raw(failure)) };
        }
        T::default()
    })
}

/// Runs `work` for a function that has no error to set. A panic gives the default.
#[inline(always)]
pub(crate) fn guard_quietly<T: Default>(work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_default()
}

/// One line that says what has failed and why. It is safe to print, and lasts as long as `error`.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_error_message(error: Option<&wsmp_error>) -> *const c_char {
    error.map_or(c"no error".as_ptr(), |error| error.message.as_ptr())
}

/// The server's own words if it has answered with `error`, or else NULL. They last as long as `error`.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_error_peer_message(error: Option<&wsmp_error>) -> *const c_char {
    error
        .and_then(|error| error.peer_message.as_deref())
        .map_or(std::ptr::null(), |text| text.as_ptr())
}

/// The class of `error`.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_error_get_kind(error: Option<&wsmp_error>) -> wsmp_error_kind {
    error.map_or(WSMP_ERROR_INTERNAL, |error| error.kind)
}

/// Whether the request may have been executed. If not, it never will be, and is safe to send again.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_error_may_have_run(error: Option<&wsmp_error>) -> bool {
    error.is_some_and(|error| error.may_have_run)
}

/// Frees `error`.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_error_free(error: Option<Box<wsmp_error>>) {
    drop(error);
}
