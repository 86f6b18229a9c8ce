//! Finding out whether frames reach the ring of each queue.
//!
//! A device picks a packet's queue by its ports, and a peer answers from one port. So the survey
//! sends hellos from many ports of its own, and counts the answers in each ring.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use wsmp_config::Config;
use wsmp_config::keys::random_secret;
use wsmp_protocol::{
    Call, CallKind, Content, Endpoint, Handler, Keyring, Outcome, Path, Reply, Request, Sink,
};

use super::netlink::Netlink;
use super::{Opened, layout};
use crate::interface::{QueueCount, Survey};
use crate::ring::{Rings, headers};
use crate::{Error, Role, cpus, now};

const PORTS_PER_QUEUE: usize = 16;
/// A NIC's Toeplitz hash is linear: ports that differ in only `n` bits all reach the same one of two
/// queues with one key in 2ⁿ.
const MIN_PORTS: usize = 512;
const MAX_PORTS: usize = 960;
/// The ports are looked for from here, below those that the kernel hands out.
const FIRST_PORT: u16 = 20_000;
const ATTEMPTS: u16 = 8;
/// The survey ends after this long. A link that attaching has reset takes some seconds to forward.
const TIMEOUT: Duration = Duration::from_secs(10);
/// One more session is begun this often, until there is one for each port.
const STEP: Duration = Duration::from_millis(2);

/// Sockets on consecutive ports, which take turns to send.
struct Ports {
    sockets: Vec<UdpSocket>,
    first: u16,
    turn: usize,
    cpus: Vec<usize>,
}

impl Ports {
    fn bind(address: IpAddr, count: u16) -> io::Result<Self> {
        let bind_from = |first: u16| {
            let sockets = (first..first + count).map(|port| UdpSocket::bind((address, port)));
            let sockets = sockets.collect::<io::Result<_>>()?;
            Ok(Self { sockets, first, turn: 0, cpus: cpus::allowed() })
        };
        let later = |found: io::Result<_>, attempt| {
            found.or_else(|_| bind_from(FIRST_PORT + attempt * count))
        };
        (1..ATTEMPTS).fold(bind_from(FIRST_PORT), later)
    }
}

impl Sink for Ports {
    fn ready(&mut self) -> bool {
        true
    }

    fn max_datagram(&mut self, _: &Path) -> usize {
        usize::MAX
    }

    /// A send that fails is a lost packet, as while the link is down.
    fn send(&mut self, path: &Path, head: &[u8], body: &[u8]) {
        self.turn = (self.turn + 1) % self.sockets.len();
        // Some devices steer a flow to the queue that last sent on it, and each CPU has its own.
        let cpu = self.turn.checked_rem(self.cpus.len()).map(|place| self.cpus[place]);
        let socket = &self.sockets[self.turn];
        let _ = cpus::run_on(cpu, || socket.send_to(&[head, body].concat(), path.remote));
    }
}

/// Only the arrival of the answers counts.
struct Unheeded;

impl Handler for Unheeded {
    fn request(&mut self, _: Request<'_>, _: Reply<'_>) {}
    fn outcome(&mut self, _: u64, _: Outcome<'_>) {}
}

/// Attaches the program as a client with `config` would, and has `server` answer on every queue.
pub(crate) fn survey(config: &Config, keys: &Keyring, server: SocketAddr) -> Result<Survey, Error> {
    let role = Role::Client(&[server]);
    let (trunk, links) = super::find_links(config, role)?;
    let interface = trunk.name.clone();
    let source = Netlink::open()?.route((server.ip(), None))?.source;
    let source = source.ok_or_else(|| io::Error::other("the route to it has no source address"))?;
    let queues: usize = links.iter().map(layout::queues).sum();
    let count = (PORTS_PER_QUEUE * queues).clamp(MIN_PORTS, MAX_PORTS) as u16;
    let mut ports = Ports::bind(source, count)?;
    let addresses =
        SocketAddr::new(source, ports.first)..=SocketAddr::new(source, ports.first + count - 1);
    let mut opened = super::open(trunk, &links, config, role, addresses, (Some(1), Vec::new()))
        .map_err(|problem| Error::Xdp { interface: interface.clone(), problem: problem.0 })?;
    let mut queues = Vec::new();
    for (link, port) in links.iter().zip(&mut opened.ports) {
        port.steering.set_addresses(&[source], &[])?;
        let count = |queue| QueueCount { device: link.name.clone(), queue, frames: 0 };
        queues.extend((0..port.sockets.len()).map(count));
    }
    let endpoint = Endpoint::new(config.transport.clone(), keys.clone(), 0, random_secret()?);
    exchange(endpoint, (config, server), &mut ports, &mut opened, &mut queues);
    Ok(Survey { interface, mode: opened.mode(), reason: opened.describe(), queues })
}

/// Makes sessions with `server` until each of `queues` has had a frame, or time is up.
fn exchange(
    mut endpoint: Endpoint,
    (config, server): (&Config, SocketAddr),
    ports: &mut Ports,
    opened: &mut Opened,
    queues: &mut [QueueCount],
) {
    let deadline = now() + TIMEOUT;
    endpoint.set_wall_clock(now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    let ping = Call {
        token: 0,
        kind: CallKind::Ping,
        service: 0,
        priority: 0,
        deadline,
        retries: 0,
        essential: false,
        link: None,
    };
    let mut unbegun = 0..ports.sockets.len();
    while now() < deadline && queues.iter().any(|queue| queue.frames == 0) {
        if unbegun.next().is_some() {
            let channel = endpoint.add_channel(config.client.channel(), vec![server]);
            let _ = endpoint.call(now(), channel, &ping, Content::default());
        }
        endpoint.handle_timeout(now());
        endpoint.transmit(now(), ports, &mut Unheeded);
        std::thread::sleep(STEP);
        let rings = opened.ports.iter_mut().flat_map(|port| &mut port.sockets);
        for (ring, queue) in rings.zip(&mut *queues) {
            queue.frames += ring.receive(|packet| {
                if let Some((path, _, payload)) = headers::parse(packet, 0) {
                    endpoint.handle_datagram(now(), &path, payload, &mut Unheeded);
                }
            });
        }
    }
    endpoint.shut_down();
    endpoint.transmit(now(), ports, &mut Unheeded);
}
