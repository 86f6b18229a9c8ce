//! The socket between a node's old process and its new one.
//!
//! ```text
//! old                                   new
//! starts it, on its standard input  ►   reads its configuration and keys
//!                                   ◄   Hello
//! frees its rings; Descriptor…, End ►   sets everything up, and reads nothing
//!                                   ◄   Ready
//! stops reading; Go                 ►   reads and accepts
//!                                   ◄   Serving
//! ```
//!
//! Each message is JSON with at most one descriptor. Different versions of wsmp exchange them, so a
//! name here never changes, and a receiver closes a descriptor of a kind that it does not know.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};
use serde::{Deserialize, Serialize};

/// It is set in a process whose standard input is a channel.
pub const VARIABLE: &str = "WSMP_UPGRADE";
/// How long either process waits for one message. Setting XDP up can take several seconds.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// Longer lists of members are sent in several messages.
pub const MAX_PIECE: usize = 16 << 10;
const MAX_MESSAGE: usize = 8 * MAX_PIECE;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "step")]
pub enum Message {
    Hello {
        version: String,
        listen: SocketAddr,
        /// Under systemd, this is a child of the process that was started.
        pid: u32,
    },
    /// The UDP socket of the next worker.
    Socket,
    YxSocket,
    Listener {
        name: String,
    },
    XdpLink {
        interface: u32,
        is_native: bool,
    },
    Predecessor {
        generation: u8,
        pid: u32,
    },
    /// The next bytes of a cluster message.
    Members {
        bytes: Vec<u8>,
    },
    End {
        cpus: Vec<usize>,
    },
    Ready,
    Go,
    Serving,
    /// The new process gives up. `is_usage` says that its configuration is at fault.
    Failed {
        cause: String,
        is_usage: bool,
    },
    #[serde(other)]
    Unknown,
}

pub struct Channel(OwnedFd);

impl Channel {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        set_socket_timeout(&socket, Timeout::Recv, Some(PATIENCE))?;
        set_socket_timeout(&socket, Timeout::Send, Some(PATIENCE))?;
        Ok(Self(socket))
    }

    /// A channel, and the other process's end of it.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (ours, theirs) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self::new(ours)?, theirs))
    }

    pub fn send(&self, message: &Message, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if descriptor.is_some() {
            control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        }
        let bytes = serde_json::to_vec(message)?;
        retry_on_intr(|| {
            sendmsg(&self.0, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL)
        })?;
        Ok(())
    }

    /// It fails with `UnexpectedEof` if the other process has gone, and with `WouldBlock` if that is silent.
    pub fn receive(&self) -> io::Result<(Message, Option<OwnedFd>)> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut bytes = vec![0; MAX_MESSAGE];
        let received = retry_on_intr(|| {
            recvmsg(
                &self.0,
                &mut [IoSliceMut::new(&mut bytes)],
                &mut control,
                RecvFlags::CMSG_CLOEXEC,
            )
        })?;
        if received.bytes == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Ok((serde_json::from_slice(&bytes[..received.bytes])?, descriptor))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_messages_keep_their_form_and_a_later_version_may_add_to_them() {
        let known = [
            r#"{"step":"hello","version":"0.1.0","listen":"0.0.0.0:9767","pid":1}"#,
            r#"{"step":"socket"}"#,
            r#"{"step":"yx_socket"}"#,
            r#"{"step":"listener","name":"unix:out.sock"}"#,
            r#"{"step":"xdp_link","interface":2,"is_native":true}"#,
            r#"{"step":"predecessor","generation":7,"pid":1}"#,
            r#"{"step":"members","bytes":[1]}"#,
            r#"{"step":"end","cpus":[0]}"#,
            r#"{"step":"ready"}"#,
            r#"{"step":"go"}"#,
            r#"{"step":"serving"}"#,
            r#"{"step":"failed","cause":"why","is_usage":false}"#,
        ];
        for text in known {
            let message: Message =
                serde_json::from_str(&text.replace('}', r#","new":1}"#)).unwrap();
            assert_eq!(serde_json::to_string(&message).unwrap(), text);
        }
        assert!(matches!(serde_json::from_str(r#"{"step":"new","a":1}"#), Ok(Message::Unknown)));
    }
}
