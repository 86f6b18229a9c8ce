//! The new process, as the old one sees it.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use wsmp_node::Handover;
use wsmp_node::host::{Predecessor, XdpLink};

use super::channel::{Channel, MAX_PIECE, Message, PATIENCE, VARIABLE};
use crate::failure::{Failure, Outcome};

/// How long a process that has closed its channel is given to exit, so that its status can be told.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

/// The path that this process was started by.
pub struct Program(PathBuf);

impl Program {
    /// It keeps any symbolic link in that path, since an upgrade may be the swap of one.
    pub fn of_this_process() -> io::Result<Self> {
        let running = std::env::current_exe()?;
        let name = PathBuf::from(std::env::args_os().next().unwrap_or_default());
        let places = std::env::var_os("PATH").unwrap_or_default();
        let in_path = std::env::split_paths(&places).map(|place| place.join(&name));
        let is_this = |path: &PathBuf| path.canonicalize().is_ok_and(|real| real == running);
        let named = Some(name.clone()).filter(|name| name.parent() != Some(Path::new("")));
        let found = named.into_iter().chain(in_path).find(is_this);
        Ok(Self(std::path::absolute(found.unwrap_or(running))?))
    }
}

/// Dropping it kills the process, unless that has begun to serve.
pub struct Successor {
    child: Option<Child>,
    channel: Channel,
    pub pid: u32,
    pub version: String,
}

impl Successor {
    /// Runs `program` with this process's arguments, and waits until it has read its files.
    pub fn start(Program(path): &Program, listen: SocketAddr) -> Outcome<Self> {
        let (channel, theirs) = Channel::pair()?;
        let child = Command::new(path)
            .args(std::env::args_os().skip(1))
            .env(VARIABLE, "1")
            .stdin(theirs)
            .spawn();
        let child = child.map_err(|error| {
            Failure::at_run_time(format_args!("cannot run {}: {error}", path.display()))
        })?;
        let mut successor =
            Self { pid: child.id(), child: Some(child), channel, version: String::new() };
        let (version, theirs, pid) = match successor.receive()? {
            Message::Hello { version, listen, pid } => (version, listen, pid),
            message => return Err(out_of_place(&message)),
        };
        successor.version = version;
        if std::mem::replace(&mut successor.pid, pid) != pid {
            // Once the process in between has gone, systemd is the parent.
            successor.child.iter_mut().try_for_each(|child| child.wait().map(drop))?;
        }
        if theirs != listen {
            return Err(Failure::usage("`listen` has changed, which takes a restart"));
        }
        Ok(successor)
    }

    /// Gives it the node's sockets, and waits until it is ready to serve.
    pub fn equip(&mut self, handover: &Handover, listeners: Vec<(String, OwnedFd)>) -> Outcome {
        // If this fails, the process has gone, and what it has said tells why.
        let _ = self.send_all(handover, listeners);
        match self.receive()? {
            Message::Ready => Ok(()),
            message => Err(out_of_place(&message)),
        }
    }

    fn send_all(&self, handover: &Handover, listeners: Vec<(String, OwnedFd)>) -> io::Result<()> {
        let Handover { datapath, yx, members } = handover;
        let send = |message, descriptor| self.channel.send(&message, Some(descriptor));
        datapath.sockets.iter().try_for_each(|socket| send(Message::Socket, socket.as_fd()))?;
        yx.iter().try_for_each(|socket| send(Message::YxSocket, socket.as_fd()))?;
        for (name, socket) in &listeners {
            send(Message::Listener { name: name.clone() }, socket.as_fd())?;
        }
        for &XdpLink { interface, is_native, ref descriptor } in &datapath.links {
            send(Message::XdpLink { interface, is_native }, descriptor.as_fd())?;
        }
        for &Predecessor { generation, pid, ref channel } in &datapath.predecessors {
            send(Message::Predecessor { generation, pid }, channel.as_fd())?;
        }
        for piece in members.chunks(MAX_PIECE) {
            self.channel.send(&Message::Members { bytes: piece.to_vec() }, None)?;
        }
        self.channel.send(&Message::End { cpus: datapath.cpus.clone() }, None)
    }

    /// Tells it that the port is its own, and waits until it serves.
    pub fn release(&mut self) -> Outcome {
        let _ = self.channel.send(&Message::Go, None);
        match self.receive()? {
            Message::Serving => self.child = None,
            message => return Err(out_of_place(&message)),
        }
        Ok(())
    }

    fn receive(&mut self) -> Outcome<Message> {
        match self.channel.receive() {
            Ok((Message::Failed { cause, is_usage: true }, _)) => Err(Failure::usage(cause)),
            Ok((Message::Failed { cause, .. }, _)) => Err(Failure::at_run_time(cause)),
            Ok((message, _)) => Ok(message),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(Failure::at_run_time(
                format_args!("the new binary has not answered in {PATIENCE:?}"),
            )),
            Err(error) => Err(Failure::at_run_time(self.fate(&error))),
        }
    }

    fn fate(&mut self, error: &io::Error) -> String {
        let start = Instant::now();
        while start.elapsed() < EXIT_PATIENCE {
            if let Some(status) = self.child.as_mut().and_then(|child| child.try_wait().ok()?) {
                return format!(
                    "the new binary has ended ({status}) without a word; it may be damaged, or a release that cannot take over, and the node's log may say more"
                );
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        format!("the new binary does not answer as wsmp does: {error}")
    }
}

fn out_of_place(message: &Message) -> Failure {
    Failure::at_run_time(format_args!("the new binary has sent {message:?} out of place"))
}

impl Drop for Successor {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
            if self.pid != child.id() {
                let _ = kill(Pid::from_raw(self.pid as i32), Signal::SIGKILL);
                // The channel ends when the process does.
                while self.channel.receive().is_ok() {}
            }
        }
    }
}
