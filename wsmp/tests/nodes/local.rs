//! The client that an event loop drives.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use wsmp::{Access, Client, Config, ErrorKind, LocalClient, MAX_CONTENT, Reply, Request};

use crate::{HELD, PATIENT, Pair, builder};

type Results = Vec<(u64, Result<Vec<u8>, ErrorKind>)>;

/// Runs a loop of the user's own, on the descriptor and the timeout, until no call is open.
fn finish(client: &mut LocalClient) -> Results {
    let mut results = Vec::new();
    while client.open_calls() > 0 {
        ppoll(
            &mut [PollFd::new(client.as_fd(), PollFlags::POLLIN)],
            Some(client.timeout().into()),
            None,
        )
        .unwrap();
        client.poll(|token, result| {
            results.push((token, result.map(<[u8]>::to_vec).map_err(|error| error.kind())))
        });
    }
    results.sort_by_key(|result| result.0);
    results
}

/// A server, and a client that has its session.
fn connected() -> (Pair, LocalClient) {
    let config = Config::with_random_key().unwrap();
    let pair = Pair::with(&config);
    let mut client =
        Client::builder(&config).timeout(PATIENT).connect_local([pair.server.address()]).unwrap();
    client.ping().submit(0).unwrap();
    finish(&mut client);
    (pair, client)
}

#[test]
fn each_call_gets_one_result_under_its_token() {
    let config = Config::with_random_key().unwrap();
    let echo = |request: Request<'_>, reply: Reply<'_>| reply.send(request.content());
    let server =
        builder(&config).service_with(1, Access::default().compress(true), echo).start().unwrap();
    let mut client =
        Client::builder(&config).timeout(PATIENT).connect_local([server.address()]).unwrap();
    let large: Vec<_> = (0..200_000u32).map(|at| (at % 251) as u8).collect();
    client.call(0, b"small").submit(0).unwrap();
    client.call(0, &large).submit(1).unwrap();
    client.call(1, &[7; 5000]).compress(true).submit(2).unwrap();
    client.send(0, b"one way").submit(3).unwrap();
    client.ping().submit(4).unwrap();
    client.call(9, b"").submit(u64::MAX).unwrap();
    assert_eq!(client.call(128, b"").submit(5).unwrap_err().kind(), ErrorKind::Config);
    let too_large = vec![0; MAX_CONTENT + 1];
    assert_eq!(client.call(0, &too_large).submit(6).unwrap_err().kind(), ErrorKind::TooLarge);
    let replies = [b"small".to_vec(), large, vec![7; 5000], Vec::new(), Vec::new()];
    let mut expected: Results = (0..).zip(replies.map(Ok)).collect();
    expected.push((u64::MAX, Err(ErrorKind::UnknownService)));
    assert!(finish(&mut client) == expected);

    drop(client);
    wsmp_testbed::wait_for("the close", || server.stats().sessions == 0).unwrap();
}

#[test]
fn calls_time_out_are_cancelled_and_are_refused_at_the_limit() {
    let (_pair, mut client) = connected();
    client.call(HELD, b"").timeout(Duration::from_millis(50)).submit(1).unwrap();
    let taken = (2..).take_while(|&token| client.call(HELD, b"").submit(token).is_ok()).count();
    assert_eq!(taken, 32_767);
    client.cancel(|token| token != 1);
    assert_eq!(finish(&mut client), [(1, Err(ErrorKind::Timeout))]);
}

#[test]
fn a_client_that_was_not_polled_for_long_reads_before_it_gives_up() {
    let (pair, mut client) = connected();
    let timeout = Duration::from_secs(2);
    let sent = || pair.server.stats().counter("frames_sent");
    client.call(HELD, b"").timeout(timeout).submit(1).unwrap();
    client.poll(|_, _| panic!("nothing has ended"));
    let responder = pair.next_held();
    // The first read after an idle one takes a single datagram, and that will not be the reply.
    (0..3).for_each(|_| assert_eq!(client.poll(|_, _| {}), 0));
    let socket = UdpSocket::from(client.as_fd().try_clone_to_owned().unwrap());
    let port = socket.local_addr().unwrap().port();
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"stray", ("127.0.0.1", port)).unwrap();
    let before = sent();
    responder.send("in time");
    wsmp_testbed::wait_for("the reply", || sent() > before).unwrap();
    std::thread::sleep(timeout);
    assert_eq!(finish(&mut client), [(1, Ok(b"in time".to_vec()))]);
}

#[test]
fn calls_take_the_sessions_in_turn_unless_they_name_one() {
    let config = Config::with_random_key().unwrap();
    let pair = Pair::with(&config);
    let builder = Client::builder(&config).timeout(PATIENT).sessions(3);
    let mut client = builder.connect_local([pair.server.address()]).unwrap();
    [1, 4].into_iter().for_each(|index| client.ping().session(index).submit(0).unwrap());
    finish(&mut client);
    assert_eq!(client.stats().sessions, 1);
    (0..3).for_each(|_| client.ping().submit(0).unwrap());
    finish(&mut client);
    // A call does not wait for a handshake that is slow.
    wsmp_testbed::wait_for("the other sessions", || {
        client.poll(|_, _| panic!("no call is open"));
        client.stats().sessions == 3
    })
    .unwrap();
}

#[test]
fn a_slow_loop_that_always_finds_a_reply_still_sees_its_timeouts() {
    let (_pair, mut client) = connected();
    client.call(HELD, b"").timeout(Duration::from_millis(50)).submit(1).unwrap();
    let mut timed_out = false;
    wsmp_testbed::wait_for("the timeout", || {
        client.ping().submit(0).unwrap();
        client.poll(|token, _| timed_out |= token == 1);
        std::thread::sleep(Duration::from_millis(5));
        timed_out
    })
    .unwrap();
}
