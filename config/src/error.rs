//! What is wrong with a value, with a change to the keys, or with a file.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use wsmp_protocol::certificate::InvalidSpiffeId;

/// A value from a file, a flag or a builder that cannot be used. Most variants quote it.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each has its message")]
pub enum ValueError {
    #[error("{text:?} is not host:port, [v6]:port or a known host: {cause}")]
    Address { text: String, cause: std::io::Error },
    #[error("{0:?} cannot be a server's address")]
    NotAServer(String),
    #[error("{0:?} needs a port")]
    NoPort(String),
    #[error(
        "it needs a host: \"127.0.0.1:{0}\" for this host alone, or \"0.0.0.0:{0}\" for every network"
    )]
    NoHost(u16),
    #[error("{0:?} is not an id from {1} to 127")]
    Id(String, u8),
    #[error("{0:?} is neither a channel from 0 to 65535 nor \"text\"")]
    Channel(String),
    #[error("a node that listens on {own} cannot call {other}; listen on [::] for both families")]
    OtherFamily { own: SocketAddr, other: SocketAddr },
    #[error("{0:?} is not a duration such as \"2s\" or \"250ms\": {1}")]
    Duration(String, humantime::DurationError),
    #[error("it must be longer than zero")]
    ZeroDuration,
    #[error("{0:?} is not a size such as 1400 or \"64MiB\"")]
    Size(String),
    #[error("{0:?} is not a list of CPUs such as \"0,2-3\"")]
    Cpus(String),
    #[error("{0:?} lists more than {1} CPUs, the limit on workers")]
    TooManyCpus(String, usize),
    #[error("{0:?} lists CPU {1} twice")]
    RepeatedCpu(String, usize),
    #[error("{text:?} is not one of {choices}")]
    Choice { text: String, choices: String },
    #[error("{0:?} is not an address or a prefix such as \"10.0.0.0/8\"")]
    Prefix(String),
    #[error("write {0:?} as an IPv4 prefix")]
    MappedPrefix(String),
    #[error("{0:?} has bits set beyond its length; the prefix is \"{1}\"")]
    HostBits(String, IpNet),
    #[error("a name is 1 to 64 letters, digits, '-', '_' and '.', and not digits alone")]
    Name,
    #[error("an identity is a SPIFFE id, or the 64 hex digits that `wsmp identity` prints")]
    Identity,
    #[error("{0:?} is not a SPIFFE id: {1}")]
    SpiffeId(String, InvalidSpiffeId),
    #[error("{text:?} is neither an id from 0 to 127 nor a service in the configuration ({known})")]
    Service { text: String, known: String },
    #[error("service {0:?} needs an `id` for this, which must be the same at every node")]
    NoId(String),
    #[error("{0:?} is neither a service's id from 0 to 127 nor a valid name")]
    ServiceRef(String),
    #[error(transparent)]
    Guid(#[from] wsmp_yx::InvalidGuid),
}

/// Why a key cannot be read or changed. The messages follow the key file's name, and quote no secret.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each has its message")]
pub enum KeyError {
    #[error(transparent)]
    Name(#[from] ValueError),
    #[error("{0}")]
    Malformed(&'static str),
    #[error("a [[key]] has only `name`, `secret`, `expires` and `revoked`{}", .0.map_or(String::new(), |known| format!("; did you mean `{known}`?")))]
    UnknownField(Option<&'static str>),
    #[error("`{0}` must be text in quotes")]
    Unquoted(&'static str),
    #[error(transparent)]
    NoRandomness(#[from] std::io::Error),
    #[error("it has no valid key {0:?}; `wsmp keys list` shows what it has")]
    NoneValid(String),
    #[error("it has no key with the name or fingerprint {0:?}")]
    Unknown(String),
    #[error("it has no key {name:?}, which `{setting}` names")]
    Named { name: String, setting: &'static str },
    #[error("it already has a key {0:?}; `wsmp keys rotate {0}` replaces it")]
    Exists(String),
    #[error("a rotation of {0:?} is under way; end it with `wsmp keys rotate {0} --finish`")]
    Rotating(String),
    #[error("{0:?} has no next version; make one with `wsmp keys rotate {0}`, or import it")]
    NotRotating(String),
    #[error("every key to import has expired or been revoked")]
    NothingToImport,
    #[error("key {0} was revoked here, and is not taken back")]
    Revoked(String),
    #[error("key {fingerprint} is already here, as {name:?}")]
    OtherName { fingerprint: String, name: String },
}

/// A problem with a configuration or key file.
#[derive(Debug)]
pub struct Error {
    file: PathBuf,
    line: Option<usize>,
    message: String,
    while_writing: bool,
}

impl Error {
    pub(crate) fn new(file: &Path, message: impl fmt::Display) -> Self {
        Self {
            file: file.to_owned(),
            line: None,
            message: message.to_string(),
            while_writing: false,
        }
    }

    pub(crate) fn writing(file: &Path, cause: &std::io::Error) -> Self {
        Self { while_writing: true, ..Self::new(file, format_args!("cannot write it: {cause}")) }
    }

    /// Whether the host is at fault, as with a full disk, and not what a file says.
    pub fn is_write_failure(&self) -> bool {
        self.while_writing
    }

    pub(crate) fn and(self, more: &str) -> Self {
        Self { message: format!("{}; {more}", self.message), ..self }
    }

    /// Places the error at byte `offset` of the file's `text`.
    pub(crate) fn at(mut self, text: &str, offset: Option<usize>) -> Self {
        self.line = offset
            .map(|offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file.display(), self.message),
            None => write!(f, "{}: {}", self.file.display(), self.message),
        }
    }
}

impl std::error::Error for Error {}
