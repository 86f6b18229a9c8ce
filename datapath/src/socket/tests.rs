//! The socket back end on loopback, with the faults that GSO and GRO are known for.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use proptest::prelude::*;
use wsmp_protocol::wire::frame::{EnvelopeId, Frame, Sequence, SessionId};
use wsmp_protocol::{Path, Sink, Time};

use super::burst::{Bursts, MAX_BURST_BYTES, MAX_SEGMENTS};
use super::{SocketBackend, bind, share, sys};
use crate::{Backend, IoCounter};

fn backend(address: &str) -> SocketBackend {
    SocketBackend::new(bind(address.parse().unwrap()).unwrap()).unwrap()
}

fn path_to(backend: &SocketBackend) -> Path {
    Path::to(backend.socket.local_addr().unwrap())
}

fn header(worker: u8, index: usize, len: usize) -> [u8; 16] {
    let session = SessionId(u64::from(worker) << 56);
    EnvelopeId { session, sequence: Sequence(index as u32), frame_count: 2 }.header(0, len)
}

fn send_frames(from: &mut SocketBackend, path: &Path, count: usize, len: usize) -> bool {
    (0..count).for_each(|index| from.send(path, &header(0, index, len), &vec![index as u8; len]));
    from.flush()
}

/// Receives `count` frames, checks them against [`send_frames`], and returns the last one's path.
fn expect_frames(backend: &mut SocketBackend, count: usize, len: usize) -> Path {
    let mut paths = Vec::new();
    let mut receive = || {
        while backend.receive(Time::default(), |path, datagram| {
            assert_eq!(Frame::parse(datagram).unwrap().slice, vec![paths.len() as u8; len]);
            paths.push(*path);
        }) {}
        paths.len() >= count
    };
    wsmp_testbed::wait_for("the frames", &mut receive).unwrap();
    assert_eq!(paths.len(), count);
    paths[count - 1]
}

#[test]
fn long_bursts_are_split_and_gro_batches_are_read_as_their_datagrams() {
    for (address, len, bursts) in
        [("127.0.0.1:0", 100, 2), ("127.0.0.1:0", 1384, 2), ("[::1]:0", 1384, 2)]
    {
        let mut from = backend(address);
        let mut to = backend(address);
        let count = if len == 100 { 128 } else { 60 };
        assert!(send_frames(&mut from, &path_to(&to), count, len));
        expect_frames(&mut to, count, len);
        assert_eq!(
            (from.counters.get(IoCounter::GsoBursts), from.counters.get(IoCounter::SendErrors)),
            (bursts, 0)
        );
        assert_eq!(to.counters.get(IoCounter::GroBatches), bursts);
    }
}

#[test]
fn a_short_first_envelope_leaves_at_once_and_all_others_fill_their_bursts() {
    let mut from = backend("127.0.0.1:0");
    let mut to = backend("127.0.0.1:0");
    let path = path_to(&to);
    // A burst holds 46 of these frames. Each turn has its envelopes, and the bursts that have left
    // before each of them and at its end.
    let led = (&[8, 45, 7, 45, 7][..], &[0, 1, 1, 2, 3, 4][..]);
    for (envelopes, expected) in [led, (&[45, 7, 7, 33], &[0, 0, 1, 1, 2]), led] {
        let before = from.counters.get(IoCounter::GsoBursts);
        let mut left = Vec::new();
        let mut serial = 0..;
        for &frames in envelopes {
            assert!(from.ready());
            left.push(from.counters.get(IoCounter::GsoBursts) - before);
            for index in serial.by_ref().take(frames) {
                from.send(&path, &header(0, index, 1384), &[index as u8; 1384]);
            }
        }
        assert!(from.flush());
        left.push(from.counters.get(IoCounter::GsoBursts) - before);
        assert_eq!(left, expected);
        expect_frames(&mut to, envelopes.iter().sum(), 1384);
    }
}

#[test]
fn a_full_send_buffer_in_the_middle_of_an_envelope_loses_no_frame() {
    let mut from = backend("127.0.0.1:0");
    let mut to = backend("127.0.0.1:0");
    let path = path_to(&to);
    let mut serial = 0..;
    for frames in [8, 46, 48] {
        assert!(from.ready());
        if frames == 48 {
            from.sender.inject.extend([libc::EAGAIN; 3]);
        }
        for index in serial.by_ref().take(frames) {
            from.send(&path, &header(0, index, 1384), &[index as u8; 1384]);
        }
    }
    assert!(!from.ready());
    assert!(from.flush());
    expect_frames(&mut to, 102, 1384);
    assert_eq!(from.counters.get(IoCounter::SendFull), 0);
}

#[test]
fn each_datagram_arrives_in_its_own_traffic_class() {
    for (from, to) in
        [("127.0.0.1:0", "127.0.0.1:0"), ("[::]:0", "127.0.0.1:0"), ("[::]:0", "[::1]:0")]
    {
        let mut from = backend(from);
        let mut to = backend(to);
        for traffic_class in [0, sys::USUAL_CLASS, 0xb8, 0xba, sys::USUAL_CLASS, 0] {
            assert!(send_frames(&mut from, &Path { traffic_class, ..path_to(&to) }, 1, 100));
            assert_eq!(expect_frames(&mut to, 1, 100).traffic_class, traffic_class);
        }
    }
}

#[test]
fn a_refused_gso_burst_is_resent_without_gso() {
    const SO_NO_CHECK: i32 = 11;
    for injected in [None, Some(libc::EIO), Some(libc::EMSGSIZE)] {
        let mut from = backend("127.0.0.1:0");
        let mut to = backend("127.0.0.1:0");
        match injected {
            Some(code) => from.sender.inject.push(code),
            // Without checksums, the kernel itself refuses GSO, with EINVAL.
            None => sys::set_int(&from.socket, libc::SOL_SOCKET, SO_NO_CHECK, 1).unwrap(),
        }
        for _ in 0..2 {
            assert!(send_frames(&mut from, &path_to(&to), 20, 1000));
            expect_frames(&mut to, 20, 1000);
        }
        assert_eq!(
            (from.counters.get(IoCounter::GsoBursts), from.counters.get(IoCounter::SendErrors)),
            (0, 0)
        );
    }
}

#[test]
fn one_bad_destination_does_not_turn_gso_off() {
    let mut from = backend("127.0.0.1:0");
    let mut to = backend("127.0.0.1:0");
    // The kernel refuses port 0 with EINVAL, as it does a burst that it cannot segment.
    assert!(send_frames(&mut from, &Path::to(([127, 0, 0, 1], 0).into()), 5, 100));
    assert!(send_frames(&mut from, &path_to(&to), 5, 100));
    expect_frames(&mut to, 5, 100);
    assert_eq!(
        (from.counters.get(IoCounter::GsoBursts), from.counters.get(IoCounter::SendErrors)),
        (1, 5)
    );
}

#[test]
fn a_narrowed_route_is_noticed_and_gso_stays_on() {
    wsmp_testbed::needs_root!();
    let host = wsmp_testbed::Host::new().unwrap();
    host.enter(|| {
        let mut from = backend("127.0.0.1:0");
        let mut to = backend("127.0.0.1:0");
        let path = path_to(&to);
        assert!(from.max_datagram(&path) > 9000);
        host.sh("ip link set lo mtu 1300").unwrap();
        assert!(send_frames(&mut from, &path, 10, 1384));
        assert_eq!(
            (from.counters.get(IoCounter::SendErrors), from.max_datagram(&path)),
            (10, 1272)
        );
        assert!(send_frames(&mut from, &path, 10, 1256));
        expect_frames(&mut to, 10, 1256);
        assert_eq!(from.counters.get(IoCounter::GsoBursts), 1);
    });
}

#[test]
fn a_full_send_buffer_holds_datagrams_and_other_errors_are_counted() {
    let mut from = backend("127.0.0.1:0");
    let mut to = backend("127.0.0.1:0");
    from.sender.inject.push(libc::EAGAIN);
    assert!(!send_frames(&mut from, &path_to(&to), 5, 100));
    assert!(from.flush());
    expect_frames(&mut to, 5, 100);
    from.sender.inject.push(libc::EPERM);
    assert!(send_frames(&mut from, &path_to(&to), 5, 100));
    assert_eq!(from.counters.get(IoCounter::SendErrors), 5);
}

#[test]
fn a_truncated_batch_is_counted_and_not_delivered() {
    let mut from = backend("127.0.0.1:0");
    let mut to = backend("127.0.0.1:0");
    to.receiver.buffer_len = 2000;
    assert!(send_frames(&mut from, &path_to(&to), 5, 1000));
    wsmp_testbed::wait_for("the batch", || {
        to.receive(Time::default(), |_, _| panic!("it was delivered"))
    })
    .unwrap();
    assert_eq!(to.counters.get(IoCounter::Truncated), 1);
}

#[test]
fn a_wildcard_socket_replies_from_the_address_that_was_asked() {
    for wildcard in ["0.0.0.0:0", "[::]:0"] {
        let mut client = backend("127.0.0.1:0");
        let mut server = backend(wildcard);
        let asked = SocketAddr::from(([127, 0, 0, 77], path_to(&server).remote.port()));
        assert!(send_frames(&mut client, &Path::to(asked), 1, 100));
        let back = expect_frames(&mut server, 1, 100);
        assert!(send_frames(&mut server, &back, 3, 100));
        assert_eq!(expect_frames(&mut client, 3, 100).remote, asked);

        server.send(&back, &[], b"a handshake record");
        assert!(server.flush());
        client.socket.set_nonblocking(false).unwrap();
        client.socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        assert_eq!(client.socket.recv_from(&mut [0; 64]).unwrap(), (18, asked));
    }
}

#[test]
fn a_shared_port_steers_by_session_and_refuses_a_second_node() {
    let sockets =
        share(vec![bind("127.0.0.1:0".parse().unwrap()).unwrap()], 4, super::WORKER_BYTE).unwrap();
    let address = sockets[0].local_addr().unwrap();
    assert!(bind(address).unwrap_err().to_string().contains("already in use"));
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    for (worker, socket) in (0..).zip(sockets) {
        client.send_to(&[&header(worker, 0, 1)[..], &[0]].concat(), address).unwrap();
        let mut backend = SocketBackend::new(socket).unwrap();
        expect_frames(&mut backend, 1, 1);
        // A closed socket's index would pass to another.
        std::mem::forget(backend);
    }
}

proptest! {
    #[test]
    fn bursts_hold_every_frame_within_the_kernels_limits(
        frames in prop::collection::vec((prop_oneof![Just(1384usize), Just(50), 1..1384usize], 0..8u16, any::<bool>()), 1..60),
    ) {
        let mut bursts = Bursts::new(true);
        let path = |peer: u16| Path::to(([127, 0, 0, 1], peer / 7).into());
        for (index, &(len, peer, is_last)) in frames.iter().enumerate() {
            let mut header = header(0, index, len);
            header[2] = is_last.into();
            prop_assert!(bursts.push(&path(peer), &header, &vec![0xaa; len]));
        }
        let mut expected = frames.iter();
        for burst in bursts.waiting() {
            prop_assert!(burst.segments <= MAX_SEGMENTS && burst.len <= MAX_BURST_BYTES);
            let datagrams = bursts.bytes()[burst.start..][..burst.len].chunks(burst.segment_len);
            for (index, datagram) in datagrams.enumerate() {
                let &(len, peer, is_last) = expected.next().unwrap();
                prop_assert_eq!((Frame::parse(&mut datagram.to_vec()).unwrap().slice.len(), burst.path), (len, path(peer)));
                let padding = &datagram[16 + len..];
                prop_assert!(padding.iter().all(|&byte| byte == 0));
                prop_assert!(padding.is_empty() || (is_last && 0 < index && index < burst.segments - 1));
            }
        }
        prop_assert!(expected.next().is_none());
    }
}
