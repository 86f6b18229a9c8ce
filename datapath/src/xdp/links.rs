//! Interfaces, and how VLANs and bonds stack on the devices that have the queues.
//!
//! ```text
//! VLAN (has addresses) ► trunk: a bond or a device (has addresses) ► ports (have the queues)
//! ```

use netlink_packet_route::link::{
    BondPortState, InfoBondPort, InfoData, InfoKind, InfoPortData, InfoVlan, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, MiiStatus, VlanProtocol,
};

#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    pub index: u32,
    pub name: String,
    /// `None` unless it is an Ethernet interface.
    pub mac: Option<[u8; 6]>,
    pub mtu: usize,
    pub up: bool,
    /// It has a carrier, and any bond that it is in has noticed.
    pub running: bool,
    /// It can send now: it has a carrier, and no bond holds it in reserve.
    pub active: bool,
    /// The id of the XDP program on it.
    pub program: Option<u32>,
    /// How many packets it has had no buffer for.
    pub missed: u64,
    is_bond: bool,
    /// The bond that it is a member of.
    bond: Option<u32>,
    /// Its parent and its id, if it is an 802.1Q interface with a parent in this namespace.
    vlan: Option<(u32, u16)>,
}

impl From<LinkMessage> for Link {
    fn from(LinkMessage { header, attributes, .. }: LinkMessage) -> Self {
        let mut link = Self {
            index: header.index,
            up: header.flags.contains(LinkFlags::Up),
            running: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            ..Self::default()
        };
        let mut parent = None;
        let mut controller = None;
        let mut foreign = false;
        let mut details = vec![];
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu as usize,
                LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                    link.mac = mac.try_into().ok();
                }
                LinkAttribute::Xdp(parts) => link.program = parts.iter().find_map(program_id),
                LinkAttribute::Stats64(stats) => {
                    link.missed =
                        stats.rx_missed_errors + stats.rx_fifo_errors + stats.rx_over_errors;
                }
                LinkAttribute::Link(index) => parent = Some(index),
                LinkAttribute::LinkNetNsId(_) => foreign = true,
                LinkAttribute::Controller(index) => controller = Some(index),
                LinkAttribute::LinkInfo(infos) => details = infos,
                _ => {}
            }
        }
        let mut in_reserve = false;
        for detail in details {
            match detail {
                LinkInfo::Kind(InfoKind::Bond) => link.is_bond = true,
                LinkInfo::Data(InfoData::Vlan(parts)) if !foreign => {
                    link.vlan = parent.zip(vlan_id(&parts));
                }
                LinkInfo::PortData(InfoPortData::BondPort(parts)) => {
                    link.bond = controller;
                    link.running &= parts.contains(&InfoBondPort::MiiStatus(MiiStatus::Up));
                    in_reserve =
                        !parts.contains(&InfoBondPort::BondPortState(BondPortState::Active));
                }
                _ => {}
            }
        }
        link.active = link.running && !in_reserve;
        link
    }
}

fn program_id(part: &LinkXdp) -> Option<u32> {
    match *part {
        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(id),
        _ => None,
    }
}

fn vlan_id(parts: &[InfoVlan]) -> Option<u16> {
    let id = parts.iter().find_map(|part| match *part {
        InfoVlan::Id(id) => Some(id),
        _ => None,
    });
    id.filter(|_| parts.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q)))
}

/// Every interface of the namespace, at one moment.
#[derive(Default)]
pub(super) struct Links(pub Vec<Link>);

impl Links {
    pub fn get(&self, index: u32) -> Option<&Link> {
        self.0.iter().find(|link| link.index == index)
    }

    /// The trunk that the interface `index` is, lies on, or is a member of.
    pub fn trunk(&self, index: u32) -> Option<&Link> {
        let link = self.get(index)?;
        self.get(link.vlan.map(|vlan| vlan.0).or(link.bond).unwrap_or(index))
    }

    pub fn ports<'a>(&'a self, trunk: &'a Link) -> impl Iterator<Item = &'a Link> {
        self.0.iter().filter(|link| match trunk.is_bond {
            true => link.bond == Some(trunk.index),
            false => link.index == trunk.index,
        })
    }

    /// The interface `index` and its VLAN id, if what leaves by it goes out on `trunk`.
    pub fn over(&self, trunk: u32, index: u32) -> Option<(&Link, Option<u16>)> {
        let link = self.get(index).filter(|link| link.active)?;
        match link.vlan {
            _ if index == trunk => Some((link, None)),
            Some((parent, id)) if parent == trunk => Some((link, Some(id))),
            _ => None,
        }
    }
}
