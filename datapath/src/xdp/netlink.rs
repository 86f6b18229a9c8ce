//! Asking the kernel about links, addresses, routes and neighbours.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::LinkMessage;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::links::{Link, Links};
use crate::ring::hops::Destination;

pub(super) struct Netlink(Socket);

/// One of this host's addresses.
pub(super) struct Address {
    pub ip: IpAddr,
    pub interface: u32,
    prefix_len: u8,
}

impl Address {
    /// The broadcast address of its subnet, if it has one.
    pub fn broadcast(&self) -> Option<Ipv4Addr> {
        match self.ip {
            IpAddr::V4(ip) if self.prefix_len < 31 => {
                Some(ip | Ipv4Addr::from(!0 >> self.prefix_len))
            }
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Route {
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    pub source: Option<IpAddr>,
    pub mtu: Option<usize>,
    /// It needs nothing but an Ethernet header.
    pub plain: bool,
}

/// A host on the link of one of our interfaces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Neighbour {
    pub interface: u32,
    pub ip: IpAddr,
}

impl Neighbour {
    fn message(self) -> NeighbourMessage {
        let mut message = NeighbourMessage::default();
        message.header.family = family(self.ip).0;
        message.header.ifindex = self.interface;
        message.attributes.push(NeighbourAttribute::Destination(match self.ip {
            IpAddr::V4(ip) => NeighbourAddress::Inet(ip),
            IpAddr::V6(ip) => NeighbourAddress::Inet6(ip),
        }));
        message
    }

    fn in_use(self) -> NeighbourMessage {
        let mut message = self.message();
        message.header.flags = NeighbourFlags::Use;
        message
    }
}

pub(super) struct NeighbourEntry {
    pub mac: [u8; 6],
    /// It has answered within the last minute or so.
    pub reachable: bool,
}

fn is_learned(state: NeighbourState) -> bool {
    use NeighbourState::{Delay, Probe, Reachable, Stale};
    matches!(state, Reachable | Stale | Delay | Probe)
}

fn family(ip: IpAddr) -> (AddressFamily, u8) {
    if ip.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) }
}

fn ip_of(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Change {
    /// An address, route or neighbour.
    Path,
    /// An interface, and perhaps those too.
    Link,
}

/// A socket that becomes readable at each [`Change`].
pub(super) struct Changes(Socket);

impl Changes {
    pub fn subscribe() -> io::Result<Self> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_NEIGH
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV6_ROUTE;
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&netlink_sys::SocketAddr::new(0, groups as u32))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// The greatest of those that wait. An overflow of the socket could have hidden any.
    pub fn take(&self) -> Option<Change> {
        let next = || {
            let mut header = [0; 6];
            match self.0.recv(&mut &mut header[..], 0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
                Ok(_) if u16::from_ne_bytes([header[4], header[5]]) > libc::RTM_SETLINK => {
                    Some(Change::Path)
                }
                _ => Some(Change::Link),
            }
        };
        std::iter::from_fn(next).take(4096).max()
    }
}

impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self(socket))
    }

    /// Reads every reply, even after one that cannot be parsed, so that none is left for the next.
    fn ask(&mut self, question: Message, flags: u16) -> io::Result<Vec<Message>> {
        let mut question = NetlinkMessage::from(question);
        question.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        question.finalize();
        let mut bytes = vec![0; question.buffer_len()];
        question.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        let mut answers = Vec::new();
        loop {
            let (datagram, _) = self.0.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Some(len @ 1..) = rest.first_chunk().map(|&len| u32::from_ne_bytes(len)) {
                match NetlinkMessage::<Message>::deserialize(rest).map(|message| message.payload) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => answers.push(answer),
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(answers),
                    _ => {}
                }
                rest = rest.get((len as usize).next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    pub fn link(&mut self, index: u32) -> io::Result<Link> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        let link = self.ask_links(question, 0)?.pop();
        link.ok_or_else(|| {
            io::Error::other("the kernel's description of the interface cannot be read")
        })
    }

    pub fn links(&mut self) -> io::Result<Links> {
        self.ask_links(LinkMessage::default(), NLM_F_DUMP).map(Links)
    }

    fn ask_links(&mut self, question: LinkMessage, flags: u16) -> io::Result<Vec<Link>> {
        let link = |answer| match answer {
            Message::NewLink(link) => Some(link.into()),
            _ => None,
        };
        Ok(self.ask(Message::GetLink(question), flags)?.into_iter().filter_map(link).collect())
    }

    pub fn addresses(&mut self) -> io::Result<Vec<Address>> {
        let own_address = |answer: Message| {
            let Message::NewAddress(AddressMessage { header, attributes, .. }) = answer else {
                return None;
            };
            // On a point-to-point link, `Address` is the peer's and `Local` is ours.
            let ranked = attributes.iter().filter_map(|attribute| match *attribute {
                AddressAttribute::Local(ip) => Some((0, ip)),
                AddressAttribute::Address(ip) => Some((1, ip)),
                _ => None,
            });
            let (_, ip) = ranked.min()?;
            Some(Address { ip, interface: header.index, prefix_len: header.prefix_len })
        };
        let answers = self.ask(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        Ok(answers.into_iter().filter_map(own_address).collect())
    }

    pub fn route(&mut self, (to, from): Destination) -> io::Result<Route> {
        let mut question = RouteMessage::default();
        (question.header.address_family, question.header.destination_prefix_length) = family(to);
        question.attributes.push(RouteAttribute::Destination(to.into()));
        if let Some(from) = from {
            question.header.source_prefix_length = family(from).1;
            question.attributes.push(RouteAttribute::Source(from.into()));
        }
        let Some(Message::NewRoute(answer)) = self.ask(Message::GetRoute(question), 0)?.pop()
        else {
            return Err(io::Error::other("the kernel's route cannot be read"));
        };
        let mut route =
            Route { plain: answer.header.kind == RouteType::Unicast, ..Route::default() };
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Oif(index) => route.interface = index,
                RouteAttribute::Gateway(address) => route.gateway = ip_of(address),
                RouteAttribute::PrefSource(address) => route.source = ip_of(address),
                RouteAttribute::Via(_) | RouteAttribute::Encap(_) => route.plain = false,
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics.iter().find_map(|metric| match *metric {
                        RouteMetric::Mtu(mtu) => Some(mtu as usize),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        Ok(route)
    }

    /// The neighbours whose addresses the kernel has learned.
    pub fn neighbours(&mut self) -> io::Result<Vec<Neighbour>> {
        let learned = |answer| {
            let Message::NewNeighbour(NeighbourMessage { header, attributes, .. }) = answer else {
                return None;
            };
            let ip = attributes.iter().find_map(|attribute| match *attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => Some(ip.into()),
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => Some(ip.into()),
                _ => None,
            })?;
            is_learned(header.state).then_some(Neighbour { interface: header.ifindex, ip })
        };
        let answers = self.ask(Message::GetNeighbour(NeighbourMessage::default()), NLM_F_DUMP)?;
        Ok(answers.into_iter().filter_map(learned).collect())
    }

    fn neighbour_message(&mut self, neighbour: Neighbour) -> Option<NeighbourMessage> {
        match self.ask(Message::GetNeighbour(neighbour.message()), 0).ok()?.pop()? {
            Message::NewNeighbour(answer) => Some(answer),
            _ => None,
        }
    }

    /// The kernel's entry, for a neighbour that we are about to send to.
    pub fn neighbour(&mut self, neighbour: Neighbour) -> Option<NeighbourEntry> {
        let answer = self.neighbour_message(neighbour)?;
        // Our packets bypass the kernel, so it must be told that the entry is in use. It then
        // probes the neighbour. Saying so of a permanent entry would make it an ordinary one.
        if answer.header.state == NeighbourState::Stale {
            self.ask(Message::NewNeighbour(neighbour.in_use()), 0).ok()?;
        }
        let mac = answer.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
            _ => None,
        })?;
        Some(NeighbourEntry { mac, reachable: answer.header.state == NeighbourState::Reachable })
    }

    /// Has the kernel send the neighbour an ARP request or a solicitation now. An entry that an
    /// operator or a routing daemon has set is left alone.
    pub fn probe(&mut self, neighbour: Neighbour) {
        let (change, flags) = match self.neighbour_message(neighbour).map(|entry| entry.header) {
            Some(header) if header.flags.contains(NeighbourFlags::ExtLearned) => return,
            Some(header) if is_learned(header.state) => {
                let mut change = neighbour.message();
                change.header.state = NeighbourState::Probe;
                change.header.flags = header.flags & NeighbourFlags::Router;
                (change, NLM_F_REPLACE)
            }
            Some(header) if header.state != NeighbourState::Failed => return,
            _ => (neighbour.in_use(), NLM_F_CREATE),
        };
        // Its link may have gone down meanwhile.
        let _ = self.ask(Message::NewNeighbour(change), flags);
    }
}
