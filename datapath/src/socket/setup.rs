//! Binding and configuring the UDP sockets.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use socket2::{Domain, SockFilter, SockRef, Socket, Type};

use super::sys;
use crate::Error;

/// Room for several sessions' windows. Without privileges the kernel caps it at `rmem_max`.
const BUFFER_BYTES: usize = 8 << 20;

/// Where a frame has the parts of its session id that say who owns the session.
pub(crate) const WORKER_BYTE: u32 = 4;
pub(crate) const GENERATION_BYTE: u32 = 5;

fn open(address: SocketAddr, shared: bool) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_port(shared)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Binds the first socket. It does without SO_REUSEPORT, with which a second node would silently
/// join the first one's port.
pub(crate) fn bind(address: SocketAddr) -> Result<UdpSocket, Error> {
    open(address, false).map_err(|cause| Error::Bind { address, cause })
}

/// Makes `count` sockets on the port of `sockets`, and has the kernel give each frame to the one that
/// its byte at `offset` names.
pub(crate) fn share(
    mut sockets: Vec<UdpSocket>,
    count: usize,
    offset: u32,
) -> io::Result<Vec<UdpSocket>> {
    let address = sockets[0].local_addr()?;
    if count > 1 {
        SockRef::from(&sockets[0]).set_reuse_port(true)?;
        for _ in sockets.len()..count {
            sockets.push(open(address, true)?);
        }
        steer(&sockets[0], offset, &vec![true; count])?;
    }
    Ok(sockets)
}

/// Has the kernel give each frame to the socket that its byte at `offset` names. `is_read` says which
/// of the port's sockets have a reader. If some have none, the first that has gets all other datagrams.
pub(crate) fn steer(socket: &UdpSocket, offset: u32, is_read: &[bool]) -> io::Result<()> {
    use libc::{
        BPF_A, BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET,
    };
    let first_read = is_read.iter().position(|&is_read| is_read);
    // An index that names no socket leaves the choice to the hash.
    let other = first_read.filter(|_| is_read.contains(&false)).map_or(u32::MAX, |at| at as u32);
    let load_byte = |offset| SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, offset);
    let to_other_if = |test: u32, operand| {
        let jump = SockFilter::new((BPF_JMP | test | BPF_K) as u16, 0, 1, operand);
        [jump, SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, other)]
    };
    // A handshake's records have the top bit of their first byte set.
    let mut program = vec![load_byte(0)];
    program.extend(to_other_if(BPF_JSET, 0x80));
    program.push(load_byte(offset));
    program.extend(to_other_if(BPF_JGE, is_read.len() as u32));
    let unread = (0..).zip(is_read).filter(|&(_, &is_read)| !is_read);
    program.extend(unread.flat_map(|(index, _)| to_other_if(BPF_JEQ, index)));
    program.push(SockFilter::new((BPF_RET | BPF_A) as u16, 0, 0, 0));
    sys::steer_group(socket, &program)
}

/// Returns whether the kernel knows GSO. One that does not would send a burst as one datagram.
pub(super) fn configure(socket: &UdpSocket, address: SocketAddr) -> io::Result<bool> {
    // A predecessor may have had privileges that this process lacks.
    if getsockopt(socket, sockopt::RcvBuf)? < BUFFER_BYTES {
        setsockopt(socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
        setsockopt(socket, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(socket, sockopt::SndBuf, &BUFFER_BYTES))?;
    }
    // Frames are cut to fit the path; IP fragments would hide that they do not.
    sys::set_int(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)?;
    sys::set_int(socket, libc::IPPROTO_IP, libc::IP_RECVTOS, 1)?;
    sys::set_int(socket, libc::IPPROTO_IP, libc::IP_TOS, sys::USUAL_CLASS.into())?;
    if address.is_ipv6() {
        sys::set_int(socket, libc::IPPROTO_IPV6, libc::IPV6_TCLASS, sys::USUAL_CLASS.into())?;
        sys::set_int(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVTCLASS, 1)?;
        sys::set_int(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_DO)?;
    }
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?,
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    // Without GRO, datagrams simply arrive one by one.
    let _ = setsockopt(socket, sockopt::UdpGroSegment, &true);
    Ok(setsockopt(socket, sockopt::UdpGsoSegment, &0).is_ok())
}
