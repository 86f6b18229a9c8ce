//! The old process, as the new one sees it.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use wsmp_control::Listeners;
use wsmp_node::Handover;
use wsmp_node::host::{self, Inheritance, XdpLink};

use super::channel::{Channel, Message, VARIABLE};
use crate::failure::Failure;

/// The value of [`VARIABLE`] in a process whose parent has exited for it.
const DETACHED: &str = "detached";

pub struct Predecessor(Channel);

fn lost(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("lost the process that this one was to replace: {cause}"))
}

/// Runs this program again and exits, so that systemd adopts it. When systemd stops a main process
/// that was another's child, it does not wait for the drain, and kills it at once.
fn detach() -> io::Error {
    let mut arguments = std::env::args_os();
    let mut again = Command::new(std::env::current_exe().unwrap_or_default());
    again.arg0(arguments.next().unwrap_or_default()).args(arguments).env(VARIABLE, DETACHED);
    match again.spawn() {
        Ok(_) => std::process::exit(0),
        Err(error) => error,
    }
}

impl Predecessor {
    /// The process that has started this one for an upgrade, if any has.
    pub fn find() -> io::Result<Option<Self>> {
        let Some(stage) = std::env::var_os(VARIABLE) else { return Ok(None) };
        if stage != DETACHED && crate::supervisor::is_present() {
            return Err(detach());
        }
        let socket = io::stdin().as_fd().try_clone_to_owned()?;
        nix::unistd::dup2_stdin(File::open("/dev/null")?)?;
        Ok(Some(Self(Channel::new(socket).map_err(lost)?)))
    }

    /// Asks for its sockets, for a node that is to listen at `listen`.
    pub fn inherit(&self, listen: SocketAddr) -> io::Result<(Handover, Listeners)> {
        let version = env!("CARGO_PKG_VERSION").to_owned();
        self.0
            .send(&Message::Hello { version, listen, pid: std::process::id() }, None)
            .map_err(lost)?;
        let mut datapath = Inheritance {
            sockets: Vec::new(),
            cpus: Vec::new(),
            links: Vec::new(),
            predecessors: Vec::new(),
        };
        let mut listeners = Vec::new();
        let mut members = Vec::new();
        let mut yx = None;
        loop {
            match self.0.receive().map_err(lost)? {
                (Message::Socket, Some(socket)) => datapath.sockets.push(socket.into()),
                (Message::YxSocket, Some(socket)) => yx = Some(socket.into()),
                (Message::Listener { name }, Some(socket)) => listeners.push((name, socket)),
                (Message::XdpLink { interface, is_native }, Some(descriptor)) => {
                    datapath.links.push(XdpLink { interface, is_native, descriptor });
                }
                (Message::Predecessor { generation, pid }, Some(channel)) => {
                    datapath.predecessors.push(host::Predecessor {
                        generation,
                        pid,
                        channel: Arc::new(channel),
                    });
                }
                (Message::Members { bytes }, _) => members.extend(bytes),
                (Message::End { cpus }, _) if !datapath.sockets.is_empty() => {
                    datapath.cpus = cpus;
                    return Ok((
                        Handover { datapath, yx, members },
                        Listeners::inheriting(listeners),
                    ));
                }
                (Message::Unknown, _) => {}
                (message, _) => {
                    return Err(lost(format_args!(
                        "{message:?} is out of place, or has no descriptor"
                    )));
                }
            }
        }
    }

    /// Waits until it has stopped reading the port.
    pub fn relieve(&self) -> io::Result<()> {
        self.0.send(&Message::Ready, None).map_err(lost)?;
        match self.0.receive().map_err(lost)? {
            (Message::Go, _) => Ok(()),
            (message, _) => Err(lost(format_args!("{message:?} is out of place"))),
        }
    }

    /// Tells it that this process serves. If it has died meanwhile, that changes nothing.
    pub fn dismiss(self) {
        let _ = self.0.send(&Message::Serving, None);
    }

    /// Tells it why this process gives up.
    pub fn report(&self, failure: &Failure) {
        let cause = failure.to_string();
        let _ = self.0.send(&Message::Failed { cause, is_usage: failure.is_usage() }, None);
    }
}
