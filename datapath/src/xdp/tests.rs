//! Real rings on a veth pair.

use std::net::{SocketAddr, UdpSocket};

use wsmp_config::{Config, Io};
use wsmp_protocol::wire::frame::{EnvelopeId, Sequence, SessionId};
use wsmp_testbed::{INTERFACE, Lan, wait_for};

use super::netlink::Netlink;
use super::port::{Port, PortSettings};
use super::xsk::Xsk;
use crate::ring::hops::Hop;
use crate::ring::{RingBackend, Rings, headers};
use crate::socket::{self, SocketBackend};
use crate::{Backend, IoCounter, IoCounters, Mode, Role, Waker};

/// The frames of a worker's only queue, in copy mode.
const RX_FRAMES: usize = 4096;
const TX_FRAMES: usize = 2048;

fn open_on(lan: &Lan, host: usize) -> Port {
    lan.hosts[host].enter(|| {
        let link = Netlink::open()
            .unwrap()
            .link(nix::net::if_::if_nametoindex(INTERFACE).unwrap())
            .unwrap();
        let settings = PortSettings {
            ports: 9767..=9767,
            side_port: None,
            workers: 1,
            cpus: &[],
            busy_poll: false,
            zero_copy_only: false,
        };
        let mut opened = Port::open(&link, &settings, None).unwrap();
        opened.steering.set_addresses(&[Lan::v4(host).into()], &[]).unwrap();
        opened
    })
}

/// Sends `count` packets from host 0 to host 1, and waits until the ring has drained.
fn send(socket: &mut Xsk, count: usize) {
    let hop = Hop::next_door(Lan::v4(0).into());
    let head =
        EnvelopeId { session: SessionId(0), sequence: Sequence(0), frame_count: 1 }.header(0, 100);
    let fill = |packet: &mut [u8]| {
        headers::write(
            packet,
            &hop,
            1,
            &wsmp_protocol::Path::to(SocketAddr::from((Lan::v4(1), 9767))),
            &head,
            &[7; 100],
        )
    };
    for _ in 0..count {
        wait_for("a free frame", || socket.send(42 + 116, fill)).unwrap();
    }
    let drained = || {
        socket.kick();
        socket.flush()
    };
    wait_for("the ring to drain", drained).unwrap();
}

#[test]
fn every_frame_comes_back_and_every_drop_is_counted() {
    wsmp_testbed::needs_root!();
    let lan = Lan::pair().unwrap();
    let mut sender = open_on(&lan, 0);
    let mut receiver = open_on(&lan, 1);
    assert_eq!(receiver.mode, Mode::Copy);
    let sender = &mut sender.sockets[0];
    let steering = &receiver.steering;
    let receiver = &mut receiver.sockets[0];
    let redirected = || steering.verdicts().unwrap().get(wsmp_ebpf::Verdict::Redirected) as usize;
    let mut sent = 0;
    let mut received = 0;
    // Each round outruns the receiver, so that its ring overflows. veth's own queue must not.
    for _ in 0..3 {
        for _ in 0..RX_FRAMES / 100 + 5 {
            send(sender, 100);
            sent += 100;
            wait_for("the packets", || redirected() == sent).unwrap();
        }
        let before = received;
        while let count @ 1.. = receiver.receive(|packet| assert_eq!(packet[58..], [7; 100])) {
            received += count;
        }
        assert_eq!(received - before, RX_FRAMES, "a receive frame is missing");
    }
    let mut counters = IoCounters::default();
    receiver.add_counters(&mut counters);
    assert_eq!(
        counters.get(IoCounter::RingFull) + counters.get(IoCounter::RingDropped),
        (sent - received) as u64
    );

    lan.hosts[1].sh(&format!("ip link set {INTERFACE} down")).unwrap();
    send(sender, 2 * TX_FRAMES);
    wait_for("every frame", || [sender.census(), receiver.census()] == [(RX_FRAMES, TX_FRAMES); 2])
        .unwrap();
}

#[test]
fn a_queue_can_be_bound_again_at_once() {
    wsmp_testbed::needs_root!();
    let lan = Lan::pair_with_queues(4).unwrap();
    lan.hosts[0].sh(&format!("ethtool -L {INTERFACE} rx 2 tx 2")).unwrap();
    lan.hosts[1].sh(&format!("ethtool -L {INTERFACE} rx 2 tx 2")).unwrap();
    for _ in 0..3 {
        assert_eq!(open_on(&lan, 0).sockets.len(), 2);
    }
}

/// The kernel drops a redirect to the socket of another queue, as it does one to that of another device.
#[test]
fn rings_that_get_nothing_of_what_is_redirected_give_way_to_the_socket() {
    wsmp_testbed::needs_root!();
    let lan = Lan::pair_with_queues(2).unwrap();
    let address = SocketAddr::from((Lan::v4(0), 9767));
    let sender = lan.hosts[1].enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let id = EnvelopeId { session: SessionId(0), sequence: Sequence(0), frame_count: 1 };
    let frame = [&id.header(0, 100)[..], &[7; 100]].concat();
    lan.hosts[0].enter(|| {
        let mut config = Config::default();
        config.io = Io::Xdp;
        config.interface = Some(INTERFACE.to_owned());
        let socket = SocketBackend::new(socket::bind(address).unwrap()).unwrap();
        let mut opened = super::choose(&config, Role::Server, address, (Some(1), Vec::new()))
            .unwrap()
            .0
            .unwrap();
        let Port { steering, sockets, .. } = &mut opened.ports[0];
        steering.set_socket(0, sockets[1].raw()).unwrap();
        steering.set_socket(1, sockets[0].raw()).unwrap();
        let (running, mut queues) = opened.start(vec![Waker::new().unwrap()]).unwrap();
        let mut backend = RingBackend::new(socket, None);
        backend.set_queues(queues.pop());
        let arrives = || {
            sender.send_to(&frame, address).unwrap();
            backend.receive(crate::now(), |_, datagram| assert_eq!(datagram, frame))
        };
        wait_for("a datagram", arrives).unwrap();
        wait_for("the fallback", || running.mode() == Mode::Socket).unwrap();
    });
}
