//! A server's figures for each service, and for each client that it carries.

use std::time::Duration;

use wsmp::{Access, CallStats, Config, Fault, Reply, Request, Server};
use wsmp_testbed::wait_for;

use crate::{HELD, PATIENT, Pair, builder};

fn service(server: &Server, name: &str) -> CallStats {
    server.stats().services.into_iter().find(|calls| calls.name == name).unwrap()
}

fn outcomes(calls: &CallStats) -> Vec<(&'static str, u64)> {
    calls.outcomes().filter(|outcome| outcome.1 > 0).collect()
}

#[test]
fn each_way_of_ending_is_counted_once_at_both_ends() {
    let pair = Pair::new();
    let client = pair.server.client([pair.server.address()]).unwrap();
    let call = || client.call(HELD, b"").timeout(PATIENT);
    let start = || (call().start(), pair.next_held());

    let (pending, responder) = start();
    responder.send(vec![0; 200_000]);
    pending.wait().unwrap();
    let (pending, responder) = start();
    responder.fail(Fault::Forbidden, "no");
    pending.wait().unwrap_err();
    let (pending, late) = start();
    drop(pending);
    wait_for("the cancellation", || late.is_cancelled()).unwrap();
    late.send("too late");
    let mut receiver = call().stream_reply();
    let (mut sender, _) = pair.next_held().stream();
    sender.blocking_send("one").unwrap();
    receiver.blocking_recv().unwrap();
    sender.fail(Fault::Failed, "no more");
    receiver.blocking_recv().unwrap_err();
    let pending = call().timeout(Duration::from_secs(2)).start();
    let expired = pair.next_held();
    pending.wait().unwrap_err();
    wait_for("the expiry", || expired.is_cancelled()).unwrap();

    let expected = ["ok", "failed", "forbidden", "timeout", "cancelled"].map(|name| (name, 1));
    let outbounds = pair.server.stats().outbounds;
    assert_eq!((outbounds.len(), outbounds[0].server), (1, Some(pair.server.address())));
    for calls in [&service(&pair.server, "1"), &outbounds[0]] {
        assert_eq!(outcomes(calls), expected);
        assert_eq!(calls.durations().map(|bucket| bucket.1).sum::<u64>(), 5);
        assert!(calls.total_time() > Duration::from_secs(1));
    }
}

#[test]
fn a_service_that_blocks_its_worker_is_timed_and_keeps_its_figures_under_a_new_id() {
    let config = Config::with_random_key().unwrap();
    let blocking = |_: Request<'_>, reply: Reply<'_>| {
        std::thread::sleep(Duration::from_millis(30));
        reply.send(b"");
    };
    let with_id = |id| builder(&config).service_with(id, Access::default().name("slow"), blocking);
    let server = with_id(1).start().unwrap();
    let client = wsmp::Client::connect(&config, [server.address()]).unwrap();
    client.call_named("slow", b"").timeout(PATIENT).wait().unwrap();
    server.reload(with_id(2)).unwrap();
    client.call_named("slow", b"").timeout(PATIENT).wait().unwrap();
    let calls = service(&server, "slow");
    assert_eq!(outcomes(&calls), [("ok", 2)]);
    assert!(calls.total_time() >= Duration::from_millis(60));
}
