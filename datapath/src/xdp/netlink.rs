//! Asking the kernel about links, addresses, routes and neighbours.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage, LinkXdp};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use crate::ring::hops::{Destination, Hop};

pub(super) struct Netlink(Socket);

#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    pub index: u32,
    pub name: String,
    /// `None` unless it is an Ethernet interface.
    pub mac: Option<[u8; 6]>,
    pub mtu: usize,
    pub up: bool,
    /// The id of the XDP program on it.
    pub program: Option<u32>,
}

#[derive(Default)]
pub(super) struct Route {
    pub interface: u32,
    gateway: Option<IpAddr>,
    source: Option<IpAddr>,
    mtu: Option<usize>,
    /// It needs nothing but an Ethernet header.
    plain: bool,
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

/// A socket that becomes readable when a link, address, route or neighbour changes.
pub(super) fn subscribe() -> io::Result<Socket> {
    let groups = libc::RTMGRP_LINK
        | libc::RTMGRP_NEIGH
        | libc::RTMGRP_IPV4_IFADDR
        | libc::RTMGRP_IPV4_ROUTE
        | libc::RTMGRP_IPV6_IFADDR
        | libc::RTMGRP_IPV6_ROUTE;
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind(&netlink_sys::SocketAddr::new(0, groups as u32))?;
    socket.set_non_blocking(true)?;
    Ok(socket)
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
            while let Some(len) = rest
                .first_chunk()
                .map(|&len| u32::from_ne_bytes(len) as usize)
                .filter(|&len| len > 0)
            {
                match NetlinkMessage::<Message>::deserialize(rest).map(|message| message.payload) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => answers.push(answer),
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(answers),
                    _ => {}
                }
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    pub fn link(&mut self, index: u32) -> io::Result<Link> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        let Some(Message::NewLink(answer)) = self.ask(Message::GetLink(question), 0)?.pop() else {
            return Err(io::Error::other(
                "the kernel's description of the interface cannot be read",
            ));
        };
        let mut link =
            Link { index, up: answer.header.flags.contains(LinkFlags::Up), ..Link::default() };
        for attribute in answer.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu as usize,
                LinkAttribute::Address(mac)
                    if answer.header.link_layer_type == LinkLayerType::Ether =>
                {
                    link.mac = mac.try_into().ok();
                }
                LinkAttribute::Xdp(parts) => {
                    link.program = parts.iter().find_map(|part| match *part {
                        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => {
                            Some(id)
                        }
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        Ok(link)
    }

    /// This host's addresses, each with its interface.
    pub fn addresses(&mut self) -> io::Result<Vec<(IpAddr, u32)>> {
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
            Some((ranked.min()?.1, header.index))
        };
        Ok(self
            .ask(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?
            .into_iter()
            .filter_map(own_address)
            .collect())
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

    /// How to reach `destination` over `link`; `None` if only the kernel can, or not yet.
    pub fn hop(&mut self, link: &Link, destination: Destination) -> Option<Hop> {
        let route = self
            .route(destination)
            .ok()
            .filter(|route| route.plain && route.interface == link.index)?;
        let to_mac = self.neighbour(link.index, route.gateway.unwrap_or(destination.0))?;
        let source = destination
            .1
            .or(route.source)
            .filter(|source| source.is_ipv4() == destination.0.is_ipv4())?;
        Some(Hop {
            to_mac,
            from_mac: link.mac?,
            source,
            mtu: route.mtu.unwrap_or(link.mtu).min(link.mtu),
        })
    }

    fn neighbour(&mut self, interface: u32, ip: IpAddr) -> Option<[u8; 6]> {
        let mut question = NeighbourMessage::default();
        (question.header.family, question.header.ifindex) = (family(ip).0, interface);
        question.attributes.push(NeighbourAttribute::Destination(match ip {
            IpAddr::V4(ip) => NeighbourAddress::Inet(ip),
            IpAddr::V6(ip) => NeighbourAddress::Inet6(ip),
        }));
        let Message::NewNeighbour(answer) =
            self.ask(Message::GetNeighbour(question.clone()), 0).ok()?.pop()?
        else {
            return None;
        };
        // Our packets bypass the kernel, so it must be told that the entry is in use. It then
        // probes the neighbour. Saying so of a permanent entry would make it an ordinary one.
        if answer.header.state == NeighbourState::Stale {
            question.header.flags = NeighbourFlags::Use;
            self.ask(Message::NewNeighbour(question), 0).ok()?;
        }
        answer.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
            _ => None,
        })
    }
}
