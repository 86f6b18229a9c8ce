//! Metadata, names, deadlines and cancellation.

use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use wsmp::{
    Access, Client, Config, ErrorKind, Fault, MAX_CONTENT, Metadata, OwnedRequest, Reply, Request,
    Response,
};
use wsmp_testbed::wait_for;

use crate::{HELD, PATIENT, Pair, builder};

fn pairs(metadata: Metadata<'_>) -> Vec<(String, Vec<u8>)> {
    metadata.iter().map(|(name, value)| (name.to_owned(), value.to_vec())).collect()
}

fn mirror(metadata: Metadata<'_>, content: &[u8]) -> Response {
    let add = |response: Response, (name, value)| response.with_metadata(name, value).unwrap();
    metadata.iter().fold(Response::new(content), add)
}

#[tokio::test]
async fn metadata_goes_both_ways_at_every_size_with_or_without_compression() {
    let config = Config::with_random_key().unwrap();
    let access = |name| Access::default().name(name).compress(true);
    let inline = |request: Request<'_>, reply: Reply<'_>| {
        reply.respond(&mirror(request.metadata(), request.content()))
    };
    let spawned = async |request: OwnedRequest| Ok(mirror(request.metadata(), request.content()));
    let server = builder(&config)
        .service_with(1, access("inline"), inline)
        .async_service_with(2, access("spawned"), spawned)
        .start()
        .unwrap();
    let client = Client::builder(&config).timeout(PATIENT).connect([server.address()]).unwrap();
    let sent = [("b", vec![0, 255]), ("A", vec![]), ("b", vec![7; 32_000])]
        .map(|(name, value)| (name.to_owned(), value));
    for (len, name, compress) in [
        (0, "inline", false),
        (33_264, "spawned", false),
        (33_265, "inline", false),
        (5000, "inline", true),
        (1 << 20, "spawned", true),
        (MAX_CONTENT, "inline", false),
    ] {
        let content: Vec<_> = (0..len).map(|index| (index % 251) as u8).collect();
        let call = || {
            sent.iter()
                .fold(client.call_named(name, &content), |call, pair| {
                    call.metadata(&pair.0, &pair.1)
                })
                .compress(compress)
        };
        let response = call().response().await.unwrap();
        assert!(response.content() == content && pairs(response.metadata()) == sent, "{len} B");
        assert_eq!(response.metadata().get("a"), Some(&[][..]));
        assert!(len == MAX_CONTENT || call().await.unwrap() == content);
    }

    let mut local =
        Client::builder(&config).timeout(PATIENT).connect_local([server.address()]).unwrap();
    local.call_named("inline", b"x").metadata("k", "v").submit(0).unwrap();
    while local.poll_with_metadata(|_, reply, metadata| {
        assert_eq!((reply.unwrap(), metadata.get("k")), (&b"x"[..], Some(&b"v"[..])))
    }) == 0
    {
        local.wait(PATIENT);
    }
    let given = Response::new("").with_metadata("k", "v").unwrap();
    assert_eq!(Request::new(b"x").with_metadata(given.metadata()).send_to(&inline).unwrap(), b"x");
}

#[test]
fn bad_metadata_and_bad_names_fail_before_anything_is_sent() {
    let Pair { server, client, .. } = Pair::new();
    let calls = [
        client.call(0, b"").metadata("a b", ""),
        client.call(0, b"").metadata("a", [0; 32 << 10]),
        client.call_named("7", b""),
    ];
    for error in calls.map(|call| call.wait().unwrap_err()) {
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Config, false));
    }
    assert_eq!(server.stats().counter("datagrams_received"), 0);
    let kinds: Vec<_> = (0..127)
        .map(|index| client.call_named(&format!("s{index}"), b"").wait().unwrap_err().kind())
        .collect();
    assert!(kinds[..126] == [ErrorKind::UnknownService; 126] && kinds[126] == ErrorKind::Config);
    let listed: Vec<_> =
        client.services().unwrap().into_iter().map(|service| (service.id, service.name)).collect();
    assert_eq!(listed, [(0, Some("echo".to_owned())), (HELD, None)]);

    let twice = builder(&Config::with_random_key().unwrap()).service_with(
        1,
        Access::default().name("echo"),
        |_: Request<'_>, _: Reply<'_>| {},
    );
    assert!(twice.start().unwrap_err().to_string().contains("another service has this name"));
}

#[tokio::test]
async fn an_async_handler_knows_its_deadline_and_is_dropped_with_its_call() {
    let config = Config::with_random_key().unwrap();
    let (began, mut beginnings) = mpsc::unbounded_channel();
    let endless = move |request: OwnedRequest| {
        let (alive, dropped) = tokio::sync::oneshot::channel::<()>();
        began.send((request.deadline(), dropped)).unwrap();
        async move {
            let _alive = alive;
            std::future::pending::<Result<Vec<u8>, _>>().await
        }
    };
    let server = builder(&config).async_service(1, endless).start().unwrap();
    let client = Client::connect(&config, [server.address()]).unwrap();
    let minute = Duration::from_secs(60);
    let before = Instant::now();
    let call = client.call(1, b"").timeout(minute).start();
    let (deadline, dropped) = beginnings.recv().await.unwrap();
    let deadline = deadline.unwrap();
    assert!(before + minute <= deadline && deadline <= Instant::now() + minute);
    drop(call);
    tokio::time::timeout(PATIENT, dropped).await.unwrap().unwrap_err();
    assert_eq!(server.stats().counter("requests_cancelled"), 1);
}

#[test]
fn work_counts_until_its_handler_ends_however_often_its_clients_come_and_go() {
    let config = Config::with_random_key().unwrap();
    let mut limits = config.limits();
    limits.running = 16;
    let pair = Pair::with(&config.clone().with_limits(limits).unwrap());
    let connect =
        || Client::builder(&config).timeout(PATIENT).connect([pair.server.address()]).unwrap();
    let abandon = |_| {
        let _call = connect().call(HELD, b"").start();
        pair.next_held()
    };
    let held: Vec<_> = (0..8).map(abandon).collect();
    wait_for("the cancellations", || held.iter().all(wsmp::Responder::is_cancelled)).unwrap();
    let error = connect().call(HELD, b"").wait().unwrap_err();
    assert_eq!(
        (error.kind(), error.server()),
        (ErrorKind::Overloaded, Some(pair.server.address()))
    );
    assert_eq!(pair.server.stats().running, 8);
    assert!(!pair.server.drain(Duration::from_millis(100)));
    drop(held);
    assert!(pair.server.drain(PATIENT));
}

#[test]
fn a_call_moves_on_only_if_it_certainly_has_not_run() {
    let config = Config::with_random_key().unwrap();
    for (fault, moves) in [
        (Fault::NotReady, true),
        (Fault::Overloaded, true),
        (Fault::Unavailable, false),
        (Fault::BadRequest, false),
    ] {
        let failing = builder(&config)
            .service(1, move |_: Request<'_>, reply: Reply<'_>| reply.fail(fault, "no"));
        let working =
            builder(&config).service(1, |_: Request<'_>, reply: Reply<'_>| reply.send(b"yes"));
        let servers = [failing, working].map(|builder| builder.start().unwrap());
        let client = Client::builder(&config)
            .timeout(PATIENT)
            .connect(servers.iter().map(wsmp::Server::address))
            .unwrap();
        match client.call(1, b"").retries(0).wait() {
            // On a slow machine, the first server's handshake may be given up.
            Ok(_) => assert!(moves || servers[0].stats().counter("requests") == 0),
            Err(error) => assert!(!moves && error.may_have_run() == (fault == Fault::Unavailable)),
        }
    }
}
