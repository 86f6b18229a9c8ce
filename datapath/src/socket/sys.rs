//! The socket calls that the standard library lacks. All of the back end's `unsafe` is here.

#![expect(unsafe_code, reason = "recvmmsg, sendmmsg and socket options take raw pointers")]

use std::io;
use std::mem::{size_of, size_of_val, zeroed};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicBool;

use libc::c_int;
use socket2::SockFilter;
use wsmp_protocol::{Path, mapped_octets};

use super::burst::Burst;

/// The most messages in one system call.
pub(super) const BATCH: usize = 32;
/// The most that GRO hands over at once, and a cache line so that the buffers do not alias.
const BUFFER_LEN: usize = 65_536 + 64;
/// Where the data of a control message starts, and what their lengths are rounded to.
const CONTROL_HEADER: usize = size_of::<libc::cmsghdr>();
const CONTROL_ALIGN: usize = size_of::<usize>();

/// The traffic class of most frames: no DSCP, and ECN. It is the socket's own, because with a control
/// message for it a server's would outgrow what the kernel takes without an allocation.
pub(super) const USUAL_CLASS: u8 = 0b10;

/// Room for the messages of packet info, segment size and traffic class.
#[derive(Clone, Copy)]
#[repr(align(8))]
struct Control([u8; 96]);

/// Room for either kind of address.
type Name = libc::sockaddr_in6;

/// The arrays behind one `recvmmsg` or `sendmmsg`. It is boxed, so pointers into it stay valid.
struct MessageHeaders {
    headers: [libc::mmsghdr; BATCH],
    vectors: [libc::iovec; BATCH],
    names: [Name; BATCH],
    controls: [Control; BATCH],
}

// SAFETY: the pointers are set just before the one call that reads them, on the same thread.
unsafe impl Send for MessageHeaders {}

impl MessageHeaders {
    fn new() -> Box<Self> {
        // SAFETY: every field is a C struct or byte array for which all zeros is a value.
        Box::new(unsafe { zeroed() })
    }

    #[inline]
    fn aim(&mut self, index: usize, data: libc::iovec, name_len: usize, control_len: usize) {
        self.vectors[index] = data;
        let header = &mut self.headers[index].msg_hdr;
        header.msg_iov = &raw mut self.vectors[index];
        header.msg_iovlen = 1;
        header.msg_name = (&raw mut self.names[index]).cast();
        header.msg_namelen = name_len as _;
        header.msg_control = (&raw mut self.controls[index]).cast();
        header.msg_controllen = control_len as _;
    }
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

pub(super) struct Received<'a> {
    pub path: Path,
    /// Set when GRO joined several datagrams.
    pub segment_len: Option<usize>,
    pub bytes: &'a mut [u8],
}

pub(super) struct Receiver {
    batch: Box<MessageHeaders>,
    buffers: Vec<u8>,
    pub(super) buffer_len: usize,
}

impl Receiver {
    pub fn new() -> Self {
        Self {
            batch: MessageHeaders::new(),
            buffers: vec![0; BATCH * BUFFER_LEN],
            buffer_len: BUFFER_LEN,
        }
    }

    #[inline]
    pub fn receive(&mut self, socket: &UdpSocket, most: usize) -> io::Result<usize> {
        let most = most.min(BATCH);
        let len = self.buffer_len.min(BUFFER_LEN);
        for (index, buffer) in self.buffers.chunks_exact_mut(BUFFER_LEN).take(most).enumerate() {
            let data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: len };
            self.batch.aim(index, data, size_of::<Name>(), size_of::<Control>());
        }
        let headers = self.batch.headers.as_mut_ptr();
        // SAFETY: the first `most` headers point at live buffers of the lengths that they state.
        checked(unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers, most as _, 0, std::ptr::null_mut())
        })
    }

    /// Message `index` of the last receive. `None` if it was cut short: without its segment size,
    /// a batch would be misread as one datagram.
    #[inline]
    pub fn message(&mut self, index: usize) -> Option<Received<'_>> {
        let libc::mmsghdr { msg_hdr: header, msg_len } = &self.batch.headers[index];
        if header.msg_flags & (libc::MSG_TRUNC | libc::MSG_CTRUNC) != 0 {
            return None;
        }
        let mut to = None;
        let mut segment_len = None;
        let mut traffic_class = 0;
        let mut control = self.batch.controls[index].0.get(..header.msg_controllen as _)?;
        while control.len() >= CONTROL_HEADER {
            // SAFETY: the slice holds a whole header, and any bytes are a valid one.
            let message: libc::cmsghdr =
                unsafe { control.as_ptr().cast::<libc::cmsghdr>().read_unaligned() };
            let data = control.get(CONTROL_HEADER..message.cmsg_len as _)?;
            match (message.cmsg_level, message.cmsg_type) {
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    segment_len = Some(c_int::from_ne_bytes(*data.first_chunk()?) as usize)
                }
                // `ipi_spec_dst`, which is a local address even when the packet was a broadcast.
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    to = Some(IpAddr::from(*data.get(4..)?.first_chunk::<4>()?))
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    to = Some(Ipv6Addr::from(*data.first_chunk()?).to_canonical())
                }
                (libc::IPPROTO_IP, libc::IP_TOS) => traffic_class = *data.first()?,
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                    traffic_class = c_int::from_ne_bytes(*data.first_chunk()?) as u8
                }
                _ => {}
            }
            control = control
                .get((CONTROL_HEADER + data.len()).next_multiple_of(CONTROL_ALIGN)..)
                .unwrap_or_default();
        }
        let bytes = self.buffers.get_mut(index * BUFFER_LEN..)?.get_mut(..*msg_len as usize)?;
        let path = Path { remote: read_name(&self.batch.names[index]), local: to, traffic_class };
        Some(Received { path, segment_len, bytes })
    }
}

/// IPv4 peers of a dual-stack socket are given as IPv4, so both back ends name a peer alike.
#[inline]
fn read_name(name: &Name) -> SocketAddr {
    let port = u16::from_be(name.sin6_port);
    let ip = Ipv6Addr::from(name.sin6_addr.s6_addr);
    if c_int::from(name.sin6_family) == libc::AF_INET {
        // A `sockaddr_in` has its address where a `sockaddr_in6` has its flow label.
        return (name.sin6_flowinfo.to_ne_bytes(), port).into();
    }
    ip.to_ipv4_mapped()
        .map_or(SocketAddrV6::new(ip, port, 0, name.sin6_scope_id).into(), |ip| (ip, port).into())
}

pub(super) struct Sender {
    batch: Box<MessageHeaders>,
    address: SocketAddr,
    /// Errors to give in place of the next calls.
    #[cfg(test)]
    pub inject: Vec<c_int>,
}

impl Sender {
    pub fn new(address: SocketAddr) -> Self {
        Self {
            batch: MessageHeaders::new(),
            address,
            #[cfg(test)]
            inject: Vec::new(),
        }
    }

    /// Sends a prefix of `bursts`, which lie in `bytes`. An error is that of the first.
    pub fn send(
        &mut self,
        socket: &UdpSocket,
        bursts: &[Burst],
        bytes: &[u8],
    ) -> io::Result<usize> {
        #[cfg(test)]
        if let Some(code) = self.inject.pop() {
            return Err(io::Error::from_raw_os_error(code));
        }
        let count = bursts.len().min(BATCH);
        for (index, burst) in bursts[..count].iter().enumerate() {
            let name_len =
                write_name(&mut self.batch.names[index], burst.path.remote, self.address.is_ipv6());
            let control_len = write_control(&mut self.batch.controls[index], burst, self.address);
            let start = bytes[burst.start..][..burst.len].as_ptr().cast_mut();
            let data = libc::iovec { iov_base: start.cast(), iov_len: burst.len };
            self.batch.aim(index, data, name_len, control_len);
        }
        // SAFETY: the first `count` headers point at live buffers, which the kernel only reads.
        checked(unsafe {
            libc::sendmmsg(socket.as_raw_fd(), self.batch.headers.as_mut_ptr(), count as _, 0)
        })
    }
}

fn write_name(name: &mut Name, to: SocketAddr, dual_stack: bool) -> usize {
    name.sin6_port = to.port().to_be();
    if let (SocketAddr::V4(to), false) = (to, dual_stack) {
        name.sin6_family = libc::AF_INET as _;
        name.sin6_flowinfo = u32::from_ne_bytes(to.ip().octets());
        return size_of::<libc::sockaddr_in>();
    }
    name.sin6_family = libc::AF_INET6 as _;
    name.sin6_flowinfo = 0;
    name.sin6_addr.s6_addr = mapped_octets(to.ip());
    name.sin6_scope_id = if let SocketAddr::V6(to) = to { to.scope_id() } else { 0 };
    size_of::<Name>()
}

/// The segment size goes with each send, never on the socket, so no setting is left to clear.
fn write_control(control: &mut Control, burst: &Burst, bound: SocketAddr) -> usize {
    let mut len = 0;
    let mut add = |level, kind, before: usize, data: &[u8], after: usize| {
        // SAFETY: all zeros is a valid header.
        let mut header: libc::cmsghdr = unsafe { zeroed() };
        let size = CONTROL_HEADER + before + data.len() + after;
        header.cmsg_len = size as _;
        header.cmsg_level = level;
        header.cmsg_type = kind;
        let place = &mut control.0[len..len + size];
        place.fill(0);
        place[CONTROL_HEADER + before..][..data.len()].copy_from_slice(data);
        // SAFETY: `place` is at least as long as a header.
        unsafe { place.as_mut_ptr().cast::<libc::cmsghdr>().write_unaligned(header) };
        len += size.next_multiple_of(CONTROL_ALIGN);
    };
    if burst.segments > 1 {
        add(libc::SOL_UDP, libc::UDP_SEGMENT, 0, &(burst.segment_len as u16).to_ne_bytes(), 0);
    }
    // An IPv4 peer of a dual-stack socket takes IPv4's option.
    let class = c_int::from(burst.path.traffic_class).to_ne_bytes();
    match burst.path.remote {
        _ if burst.path.traffic_class == USUAL_CLASS => {}
        SocketAddr::V4(_) => add(libc::IPPROTO_IP, libc::IP_TOS, 0, &class, 0),
        SocketAddr::V6(_) => add(libc::IPPROTO_IPV6, libc::IPV6_TCLASS, 0, &class, 0),
    }
    // On a wildcard socket, a reply leaves from the address that was asked.
    match burst.path.local.filter(|_| bound.ip().is_unspecified()) {
        Some(IpAddr::V4(from)) if bound.is_ipv4() => {
            add(libc::IPPROTO_IP, libc::IP_PKTINFO, 4, &from.octets(), 4)
        }
        Some(from) => add(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, 0, &mapped_octets(from), 4),
        None => {}
    }
    len
}

fn set<T>(socket: &impl AsRawFd, level: c_int, option: c_int, value: &T) -> io::Result<()> {
    let pointer = std::ptr::from_ref(value).cast();
    let len = size_of_val(value) as _;
    // SAFETY: the pointer and length describe `value`, which the kernel only reads.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, pointer, len) }).map(drop)
}

pub(crate) fn set_int(
    socket: &impl AsRawFd,
    level: c_int,
    option: c_int,
    value: c_int,
) -> io::Result<()> {
    set(socket, level, option, &value)
}

pub(crate) fn get_ints<const N: usize>(
    socket: &impl AsRawFd,
    level: c_int,
    option: c_int,
) -> io::Result<[u32; N]> {
    let mut values = [0; N];
    let mut len = size_of_val(&values) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid integers.
    checked(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            option,
            values.as_mut_ptr().cast(),
            &raw mut len,
        )
    })?;
    Ok(values)
}

/// Has `program` choose among the sockets that share the port.
pub(super) fn steer_group(socket: &UdpSocket, program: &[SockFilter]) -> io::Result<()> {
    // `SockFilter` is a transparent `sock_filter`, and the kernel copies the program.
    let program =
        libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut().cast() };
    set(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program)
}

/// Flags that are all false, and that a forked child shares with its parent. They take a page for good.
pub(crate) fn shared_flags() -> io::Result<&'static [AtomicBool; 256]> {
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel chooses the address, so nothing that is mapped changes.
    let start = unsafe { libc::mmap(std::ptr::null_mut(), 256, access, kind, -1, 0) };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the page is zeroed, which is a valid `false`. It is never unmapped, and only used atomically.
    Ok(unsafe { &*start.cast() })
}

/// The bytes that were written to a socket and that the kernel still holds. For TCP, those are the
/// bytes that the peer has not acknowledged.
pub fn outgoing_bytes(socket: std::os::fd::BorrowedFd<'_>) -> io::Result<u64> {
    let mut bytes: c_int = 0;
    // SAFETY: this request writes one int, to the place that it is given.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes as u64)
}

/// How many datagrams the kernel has dropped at this socket.
pub fn drops(socket: &UdpSocket) -> u32 {
    const SO_MEMINFO: c_int = 55;
    get_ints::<9>(socket, libc::SOL_SOCKET, SO_MEMINFO).map_or(0, |[.., drops]| drops)
}
