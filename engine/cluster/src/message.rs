//! What nodes tell each other, in postcard's encoding. The order of variants and fields is the
//! wire format.

use std::net::SocketAddr;

use foca::Member;
use serde::{Deserialize, Serialize};

/// The request that asks a member for the addresses of those that are up.
pub const QUERY: &[u8] = b"members";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Zone(pub String);

impl TryFrom<String> for Zone {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        if crate::is_zone(&name) { Ok(Self(name)) } else { Err("not a zone") }
    }
}

/// One life of a member. A life that is down stays down, so a node that comes back starts another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub address: SocketAddr,
    pub generation: u64,
    pub zone: Zone,
}

impl foca::Identity for Identity {
    type Addr = SocketAddr;

    fn renew(&self) -> Option<Self> {
        Some(Self { generation: self.generation.checked_add(1)?, ..self.clone() })
    }

    #[inline]
    fn addr(&self) -> SocketAddr {
        self.address
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        (self.generation, &self.zone.0) > (other.generation, &other.zone.0)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Message<'a> {
    pub from: SocketAddr,
    #[serde(borrow)]
    pub body: Body<'a>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Body<'a> {
    Swim(#[serde(with = "serde_bytes")] &'a [u8]),
    /// The sender's members, itself first. It is answered with the recipient's.
    Join(Vec<Member<Identity>>),
    Members(Vec<Member<Identity>>),
    /// Begins a subscription, and is the subscriber's heartbeat.
    Subscribe,
    Unsubscribe,
    Heartbeat,
    Broadcast(Broadcast<'a>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Broadcast<'a> {
    pub id: [u8; 16],
    pub origin: SocketAddr,
    pub service: u8,
    #[serde(with = "serde_bytes")]
    pub content: &'a [u8],
}

impl<'a> Message<'a> {
    /// A message, and the name of its sender's cluster.
    pub fn decode(bytes: &'a [u8]) -> Option<(Self, &'a str)> {
        read(bytes).filter(|(message, _): &(Self, _)| match &message.body {
            Body::Join(members) | Body::Members(members) => members.len() <= crate::MAX_MEMBERS + 1,
            Body::Broadcast(Broadcast { service, content, .. }) => {
                *service <= wsmp_protocol::wire::message::MAX_SERVICE
                    && content.len() <= wsmp_protocol::segment::MAX_MESSAGE
            }
            _ => true,
        })
    }

    pub fn encode(&self, cluster: &str) -> Vec<u8> {
        write(self, cluster)
    }
}

/// A cluster without a name adds nothing, as in release 1.
pub(crate) fn write(value: &impl Serialize, cluster: &str) -> Vec<u8> {
    let bytes = if cluster.is_empty() {
        postcard::to_allocvec(value)
    } else {
        postcard::to_allocvec(&(value, cluster))
    };
    bytes.expect("every field can be encoded")
}

/// Bytes after the name, or that are no name, are for later versions.
fn read<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<(T, &'a str)> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    let name = postcard::from_bytes::<&str>(rest).ok().filter(|name| crate::is_zone(name));
    Some((value, name.unwrap_or_default()))
}

/// Reads the answer to a [`QUERY`]: addresses, of which there is at least one, and their cluster's name.
pub fn read_addresses(answer: &[u8]) -> Option<(Vec<SocketAddr>, &str)> {
    read(answer).filter(|(addresses, _): &(Vec<_>, _)| !addresses.is_empty())
}

#[cfg(test)]
mod tests {
    use foca::{Codec, Header, PostcardCodec, State};

    use super::*;

    /// Some of these bytes come from foca's own types, so an upgrade of it could change them.
    #[test]
    fn the_encoding_is_that_of_the_manual() {
        let from = SocketAddr::from(([10, 0, 0, 1], 9767));
        let id = Identity { address: from, generation: 300, zone: Zone("a".to_owned()) };
        let message = foca::Message::PingReq { target: id.clone(), probe_number: 7 };
        let mut swim = Vec::new();
        let header = Header { src: id.clone(), src_incarnation: 2, dst: id.clone(), message };
        PostcardCodec.encode_header(&header, &mut swim).unwrap();
        let bodies = [
            ("swim", Body::Swim(&swim)),
            ("join", Body::Join(vec![Member::new(id, 2, State::Suspect)])),
            ("heartbeat", Body::Heartbeat),
            (
                "broadcast",
                Body::Broadcast(Broadcast {
                    id: [9; 16],
                    origin: from,
                    service: 1,
                    content: b"hi",
                }),
            ),
        ];
        let line =
            |(name, body)| format!("{name} = {}\n", hex::encode(Message { from, body }.encode("")));
        let lines = bodies.map(line).concat();
        assert!(include_str!("../../../docs/internals/cluster.md").contains(&lines), "{lines}");
    }

    #[test]
    fn a_zone_that_could_steer_a_terminal_is_refused() {
        let from = SocketAddr::from(([10, 0, 0, 1], 9767));
        let decodes = |zone: &str| {
            let member = Member::alive(Identity {
                address: from,
                generation: 1,
                zone: Zone(zone.to_owned()),
            });
            Message::decode(&Message { from, body: Body::Join(vec![member]) }.encode("")).is_some()
        };
        assert!(decodes("eu-1") && !decodes("\x1b[2J") && !decodes(&"a".repeat(33)));
    }
}
