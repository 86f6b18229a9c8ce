//! Large messages.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use wsmp::{Access, Client, Config, ErrorKind, MAX_CONTENT, Reply, Request, Responder};
use wsmp_testbed::wait_for;

use crate::{PATIENT, builder, config_with};

fn text(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at * at / 1000 % 23) as u8).collect()
}

#[test]
fn every_way_of_calling_and_answering_takes_a_large_message() {
    let config = Config::with_random_key().unwrap();
    let service =
        |request: Request<'_>, reply: Reply<'_>| match (request.priority(), request.content()) {
            (0, content) => reply.send(content),
            (1, content) => reply.send_with(content.len(), |place| place.copy_from_slice(content)),
            (2, content) => reply.later().send(content),
            (_, content) => Responder::send_all([(reply.later(), content)]),
        };
    let packing = Access::default().compress(true);
    let server =
        builder(&config).service(1, service).service_with(2, packing, service).start().unwrap();
    let client = Client::builder(&config).timeout(PATIENT).connect([server.address()]).unwrap();
    for content in [text(65_280), text(65_281), vec![0; 65_281], text(MAX_CONTENT)] {
        for way in 0..4 {
            assert!(
                client.call(1, &content).priority(way).parity(way == 1).wait().unwrap() == content
            );
            assert!(
                client.call(2, &content).priority(way).compress(true).wait().unwrap() == content
            );
        }
        assert_eq!(client.send(1, &content).wait().unwrap(), b"");
    }
    let refusals = [(1, true, ErrorKind::BadRequest), (3, false, ErrorKind::UnknownService)];
    for (service, compress, kind) in refusals {
        assert_eq!(
            client.call(service, &text(100_000)).compress(compress).wait().unwrap_err().kind(),
            kind
        );
    }
}

#[test]
fn a_drain_waits_for_a_large_request_that_is_still_arriving() {
    let config = Config::with_random_key().unwrap();
    let server = builder(&config).start().unwrap();
    let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = Client::builder(&config).timeout(Duration::MAX);
    let client = client.connect([relay.local_addr().unwrap()]).unwrap();
    let content = text(1 << 20);
    let budget = AtomicUsize::new(300_000);
    let call = client.send(0, &content).start();
    relay.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    // The relay passes on only so many bytes.
    let mut datagram = [0; 9000];
    let mut caller = server.address();
    let mut pass = || {
        let Ok((len, from)) = relay.recv_from(&mut datagram) else { return };
        let to = if from == server.address() { caller } else { server.address() };
        caller = if from == server.address() { caller } else { from };
        let spend = |left: usize| left.checked_sub(len);
        if budget.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend).is_ok() {
            relay.send_to(&datagram[..len], to).unwrap();
        }
    };
    std::thread::scope(|scope| {
        let test = scope.spawn(|| {
            wait_for("the first segment", || server.stats().segment_bytes > 0).unwrap();
            assert!(!server.drain(Duration::from_millis(100)));
            budget.store(usize::MAX, Ordering::Relaxed);
            assert!(server.drain(PATIENT) && call.wait().is_ok());
        });
        while !test.is_finished() {
            pass();
        }
    });
}

#[test]
fn more_large_replies_than_the_cache_holds_fail_alone_and_nothing_runs_twice() {
    let folder = tempfile::tempdir().unwrap();
    let config = config_with(folder.path(), "limits.session_reply_bytes = \"1 MiB\"");
    let download = |request: Request<'_>, reply: Reply<'_>| {
        reply.send_with(request.content().len() << 16, |_| {});
    };
    let server = builder(&config).service(1, download).start().unwrap();
    let client = Client::builder(&config).timeout(PATIENT).connect([server.address()]).unwrap();
    let calls = [20, 20, 2].map(|len| client.call(1, &vec![0; len]).start());
    let outcomes = calls.map(|call| call.wait().map(|reply| reply.len()).map_err(|e| e.kind()));
    assert_eq!(outcomes, [Err(ErrorKind::ReplyDropped), Err(ErrorKind::ReplyDropped), Ok(2 << 16)]);
    let stats = server.stats();
    assert_eq!((stats.counter("requests"), stats.counter("sessions_overrun")), (3, 0));
}
