//! Why a call or a start-up failed.
//!
//! [`Error`] is public through the library, so what only other crates of ours need is a function here.

use std::fmt;
use std::net::SocketAddr;

use wsmp_protocol::certificate::{CertificateFault, RefusedCertificate};
use wsmp_protocol::{CallError, ErrorCode, Failure, Obstacle, Stage};

/// The class of an [`Error`]. Where it says "not executed", no try of the call has been or will be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting, an argument or a key file is not valid.
    Config,
    /// The operating system refused something: a port, an interface, a privilege.
    System,
    /// The request is longer than `MAX_CONTENT`. Not sent.
    TooLarge,
    /// The client has too many calls open. Not sent; try again once some have ended.
    QueueFull,
    /// No server answered the handshake: none listens, or it lacks our key. Not executed.
    Unreachable,
    /// The handshake was refused: clock skew, a wrong identity, a full or draining server. Not executed.
    Refused,
    /// The call's time ran out. Perhaps executed.
    Timeout,
    /// Its session was lost, and it had no retry left or its next try was refused. Perhaps executed.
    RetriesExhausted,
    /// The client's worker has stopped. Perhaps executed.
    Closed,
    /// The server has no such service. Not executed.
    UnknownService,
    /// The service does not allow our key. Not executed.
    Forbidden,
    /// The server or the service has too much to do. Not executed.
    Overloaded,
    /// We are over the server's rate limit. Not executed.
    RateLimited,
    /// The service cannot take the request in this form. Not executed.
    BadRequest,
    /// The service ran and failed.
    Failed,
    /// The application behind the service is down or stuck. Perhaps executed.
    Unavailable,
    /// The service ran, but its reply was too large, could not be kept or could not be read.
    ReplyDropped,
    /// The call needs something that the server is too old for. Not sent.
    Unsupported,
    /// A stream had begun, and its session was lost. What was received is in order and has no gap.
    Interrupted,
    /// At a service: the stream's caller has cancelled it or gone, or its deadline has passed.
    Cancelled,
}

const NOT_EXECUTED: &str = ", not executed";

impl ErrorKind {
    fn may_have_run(self) -> bool {
        use ErrorKind::*;
        matches!(
            self,
            Timeout
                | RetriesExhausted
                | Closed
                | Failed
                | Unavailable
                | ReplyDropped
                | Interrupted
                | Cancelled
        )
    }
}

/// What failed, on what, and what to do. Text that came from a peer has its control characters
/// escaped, so the message is safe to print.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// Where in `message` the peer's own text begins.
    peer_text_at: Option<u32>,
    may_have_run: bool,
    server: Option<Box<SocketAddr>>,
}

/// A setting, an argument or a key file is not valid.
pub fn config(problem: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Config, problem)
}

/// The operating system refused something.
pub fn system(cause: std::io::Error) -> Error {
    Error::new(ErrorKind::System, cause)
}

/// A call that its own caller has ended.
pub fn cancelled() -> Error {
    Error::new(ErrorKind::Closed, "the call was cancelled")
}

pub(crate) fn of_datapath(error: wsmp_datapath::Error) -> Error {
    let is_setting = matches!(error, wsmp_datapath::Error::Setting(_));
    Error::new(if is_setting { ErrorKind::Config } else { ErrorKind::System }, error)
}

/// A peer's bytes as text that cannot steer a terminal.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for character in String::from_utf8_lossy(bytes).chars() {
        match character {
            '"' | '\'' | '\\' => text.push(character),
            _ => text.extend(character.escape_debug()),
        }
    }
    text
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let may_have_run = kind.may_have_run();
        Self { kind, message: message.to_string(), peer_text_at: None, may_have_run, server: None }
    }

    /// Its class.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the request may have been executed. If not, it never will be, and it is safe to
    /// send again. This can rule out more than the [kind](Self::kind) does.
    pub fn may_have_run(&self) -> bool {
        self.may_have_run
    }

    /// The server that answered with this error, or that the call was waiting for.
    pub fn server(&self) -> Option<SocketAddr> {
        self.server.as_deref().copied()
    }

    /// The server's own words, if it answered with this error: what its service gave to `fail`, for
    /// one. They may be empty, are at most 512 bytes, and have their control characters escaped.
    pub fn peer_message(&self) -> Option<&str> {
        self.message.get(self.peer_text_at? as usize..)
    }

    #[cold]
    pub(crate) fn queue_full(server: &str) -> Self {
        Self::new(ErrorKind::QueueFull, format_args!("too many calls to {server} are open"))
    }

    #[cold]
    pub(crate) fn caller_gone() -> Self {
        Self::new(
            ErrorKind::Cancelled,
            "the stream's caller has cancelled it or gone, or its deadline has passed",
        )
    }

    /// Puts a failed call to one of `servers` into words.
    #[cold]
    pub(crate) fn of_call(call: &CallError<'_>, servers: &str) -> Self {
        let server = call.server.map_or_else(|| servers.to_owned(), |server| server.to_string());
        let mut error = Self::of_failure(call.failure, &server);
        if call.server.is_none() && call.failure == Failure::Timeout(Stage::Sending) {
            error.message = format!(
                "timed out: the session with {server} was lost, and no new one was answered; it is down, or our key has expired or been revoked there"
            );
        }
        if call.may_have_run && !error.kind.may_have_run() {
            const PREFACE: &str = "perhaps executed in a session that was lost, and then ";
            error.kind = ErrorKind::RetriesExhausted;
            let text = error.message.split_off(error.peer_text_at.map_or(0, |at| at as usize));
            let preface = PREFACE.to_owned() + &error.message.replace(NOT_EXECUTED, "");
            error.peer_text_at = error.peer_text_at.map(|_| preface.len() as u32);
            error.message = preface + &text;
        }
        Self { may_have_run: call.may_have_run, server: call.server.map(Box::new), ..error }
    }

    pub(crate) fn of_failure(failure: Failure<'_>, server: &str) -> Self {
        let (kind, message) = match failure {
            Failure::Remote(code, text) => return Self::remote(code, text, server),
            Failure::Timeout(Stage::Connecting) => (
                ErrorKind::Unreachable,
                format!(
                    "no answer from {server} before the timeout: no node listens there, or it does not hold our key"
                ),
            ),
            Failure::Timeout(Stage::Sending) => {
                (ErrorKind::Timeout, format!("timed out: {server} has stopped answering"))
            }
            Failure::Timeout(Stage::Running) => (
                ErrorKind::Timeout,
                format!("timed out: {server} has the request, but its reply has not come"),
            ),
            Failure::RetriesExhausted => (
                ErrorKind::RetriesExhausted,
                format!("the session with {server} was lost, and the request has no retries left"),
            ),
            Failure::Interrupted => (
                ErrorKind::Interrupted,
                format!("the session with {server} was lost in the middle of the stream"),
            ),
            Failure::Unsupported => (
                ErrorKind::Unsupported,
                format!(
                    "{server} runs an older wsmp, which has no metadata, service names or streams; upgrade it, or call without them"
                ),
            ),
            Failure::Closed => (ErrorKind::Closed, "the client has been shut down".to_owned()),
            Failure::Blocked(obstacle @ Obstacle::NoAddress) => {
                (ErrorKind::Unreachable, describe(obstacle, server))
            }
            Failure::Blocked(obstacle) => (ErrorKind::Refused, describe(obstacle, server)),
        };
        Self::new(kind, message)
    }

    fn remote(code: ErrorCode, text: &[u8], server: &str) -> Self {
        let (kind, meaning) = match code {
            ErrorCode::UNKNOWN_SERVICE => (ErrorKind::UnknownService, "unknown service"),
            ErrorCode::FORBIDDEN => (ErrorKind::Forbidden, "forbidden"),
            ErrorCode::OVERLOADED => (ErrorKind::Overloaded, "overloaded, not executed"),
            ErrorCode::RATE_LIMITED => (ErrorKind::RateLimited, "over the rate limit"),
            ErrorCode::UNAVAILABLE | ErrorCode::NOT_READY => {
                (ErrorKind::Unavailable, "service unavailable")
            }
            ErrorCode::REPLY_DROPPED => (ErrorKind::ReplyDropped, "reply dropped"),
            ErrorCode::BAD_REQUEST => (ErrorKind::BadRequest, "bad request"),
            _ => (ErrorKind::Failed, "the service failed"),
        };
        let colon = if text.is_empty() { "" } else { ": " };
        let text = printable(&text[..text.len().min(512)]);
        let preface = format!("{server} answered: {meaning}{colon}");
        Self { peer_text_at: preface.len().try_into().ok(), ..Self::new(kind, preface + &text) }
    }
}

fn describe(obstacle: Obstacle, server: &str) -> String {
    match obstacle {
        Obstacle::ClockSkew(seconds) => {
            let amount = seconds.unsigned_abs();
            let side = if seconds > 0 { "ahead of" } else { "behind" };
            format!(
                "clock skew: the clock of {server} is {amount} s {side} ours and may differ by 60 s at most; synchronise them"
            )
        }
        Obstacle::WrongIdentity => {
            format!(
                "{server} holds the key but did not prove an identity listed in `server_identities`"
            )
        }
        Obstacle::Certificate(RefusedCertificate::Theirs(CertificateFault::WrongId)) => {
            format!(
                "the certificate of {server} has a SPIFFE id that is not in `server_identities`"
            )
        }
        Obstacle::Certificate(RefusedCertificate::Theirs(fault)) => {
            format!("the certificate of {server} {fault}")
        }
        Obstacle::Certificate(RefusedCertificate::Ours(fault)) => {
            format!("{server} refuses us: our certificate {fault}")
        }
        Obstacle::NoCipher => format!(
            "{server} accepts none of our ciphers; compare `transport.ciphers` at both ends"
        ),
        Obstacle::NoKey => {
            "the key for outgoing calls has expired or been revoked; `client.key` can name another"
                .to_owned()
        }
        Obstacle::NoAddress => {
            format!("{server} does not resolve to an address that can be reached from here")
        }
        Obstacle::Full => format!("{server} is at its limit of sessions"),
        Obstacle::Draining => format!("{server} is shutting down"),
    }
}
