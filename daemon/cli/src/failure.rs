//! How a command fails: one message, and an exit code.

use std::fmt::Display;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use wsmp::ErrorKind;
use wsmp_config::{ServerAddress, values};
use wsmp_control::NotUpgraded;

pub struct Failure {
    code: u8,
    message: String,
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    pub fn at_run_time(message: impl Display) -> Self {
        Self { code: 1, message: message.to_string() }
    }

    pub fn usage(message: impl Display) -> Self {
        Self { code: 2, message: message.to_string() }
    }

    pub fn is_usage(&self) -> bool {
        self.code == 2
    }

    pub fn unreadable(path: &Path, error: io::Error) -> Self {
        Self::usage(format_args!("cannot read {}: {error}", path.display()))
    }

    /// A failed call. A node is silent to a wrong key on purpose, so the protocol cannot tell that
    /// from an absent server; the server's kernel often can. `key` describes ours.
    pub fn of_call(error: wsmp::Error, servers: &[ServerAddress], key: Option<String>) -> Self {
        let (ErrorKind::Unreachable, [server], Some(key)) = (error.kind(), servers, key) else {
            return error.into();
        };
        let Ok(records) = server.resolve() else { return error.into() };
        let cause = match knock(records[0]) {
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionRefused => {
                "nothing listens on that port; is `wsmp serve` running there?".to_owned()
            }
            Err(cause) if cause.kind() != io::ErrorKind::WouldBlock => cause.to_string(),
            _ => format!("it does not hold our key {key}, or it is down or filtered"),
        };
        Self::at_run_time(format_args!("no answer from {server} before the timeout: {cause}"))
    }

    pub fn report(self) -> ExitCode {
        // Names from files and arguments end up in messages, and must not steer the terminal.
        let escape = |character: char| match character.is_control() {
            true => character.escape_debug().to_string(),
            false => character.to_string(),
        };
        let message: String = self.message.chars().map(escape).collect();
        crate::log::write(format!("wsmp: {message}\n"));
        ExitCode::from(self.code)
    }
}

/// Sends an empty datagram from a connected socket, which hears of ICMP errors.
fn knock(server: SocketAddr) -> io::Result<usize> {
    let socket = UdpSocket::bind(values::wildcard(server.is_ipv6()))?;
    socket.connect(server)?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    socket.send(&[])?;
    socket.recv(&mut [0])
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<wsmp::Error> for Failure {
    fn from(error: wsmp::Error) -> Self {
        if matches!(error.kind(), ErrorKind::Config | ErrorKind::TooLarge) {
            Self::usage(error)
        } else {
            Self::at_run_time(error)
        }
    }
}

impl From<wsmp_config::Error> for Failure {
    fn from(error: wsmp_config::Error) -> Self {
        if error.is_write_failure() { Self::at_run_time(error) } else { Self::usage(error) }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::at_run_time(error)
    }
}

impl From<Failure> for NotUpgraded {
    fn from(failure: Failure) -> Self {
        Self { is_usage: failure.is_usage(), cause: failure.message }
    }
}
