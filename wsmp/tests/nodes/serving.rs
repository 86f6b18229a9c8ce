//! Async services, `serve`, unit tests of services, and settings without a file.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use wsmp::{Access, Client, Config, ErrorKind, Fault, OwnedRequest, Reply, Request, ServiceError};

use crate::{HELD, PATIENT, Pair, builder};

async fn halve(request: OwnedRequest) -> Result<String, ServiceError> {
    tokio::task::yield_now().await;
    match std::str::from_utf8(request.content())?.parse::<u32>()? {
        0 => panic!("this handler is meant to"),
        odd if odd % 2 == 1 => Err(ServiceError::new(Fault::BadRequest, "it is\nodd")),
        even => Ok(format!("{} for {}", even / 2, request.key_name())),
    }
}

fn client_of(config: &Config, server: &wsmp::Server) -> Client {
    Client::builder(config).timeout(PATIENT).connect([server.address()]).unwrap()
}

#[tokio::test]
async fn an_async_service_answers_fails_and_panics_one_request_at_a_time() {
    let config = Config::with_random_key().unwrap();
    let nobody = Access::default().allow(["nobody"]);
    let server = builder(&config)
        .async_service(1, halve)
        .async_service_with(2, nobody, halve)
        .start()
        .unwrap();
    let client = client_of(&config, &server);
    let cases = [
        ("0", ErrorKind::Failed, "the handler panicked"),
        ("3", ErrorKind::BadRequest, "it is\\nodd"),
        ("x", ErrorKind::Failed, "invalid digit found in string"),
    ];
    for (content, kind, message) in cases {
        let error = client.call(1, content.as_bytes()).await.unwrap_err();
        assert_eq!((error.kind(), error.peer_message()), (kind, Some(message)));
    }
    assert_eq!(client.call(1, b"8").await.unwrap(), b"4 for default");
    assert_eq!(client.call(2, b"8").await.unwrap_err().kind(), ErrorKind::Forbidden);
    assert_eq!(client.call(200, b"").await.unwrap_err().peer_message(), None);
    assert_eq!(server.stats().counter("handler_panics"), 1);
    assert_eq!(
        halve(Request::new(b"6").with_key_name("test").into_owned()).await.unwrap(),
        "3 for test"
    );
}

#[test]
fn an_async_service_needs_a_runtime_and_says_when_it_has_gone() {
    let config = Config::with_random_key().unwrap();
    let error = builder(&config).async_service(1, halve).start().unwrap_err();
    assert!(
        error.kind() == ErrorKind::Config && error.to_string().contains("inside a tokio runtime")
    );

    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let server =
        runtime.block_on(async { builder(&config).async_service(1, halve).start() }).unwrap();
    drop(runtime);
    let error = client_of(&config, &server).call(1, b"2").wait().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
}

/// Signals a shutdown while a request runs, which ends if `finishes`.
async fn shut_down(config: &Config, finishes: bool) -> [Result<(), ErrorKind>; 2] {
    let [began, may_end] = [(); 2].map(|()| Arc::new(Notify::new()));
    let signals = (began.clone(), may_end.clone());
    let slow = move |_| {
        let (began, may_end) = signals.clone();
        async move {
            began.notify_one();
            may_end.notified().await;
            Ok("done")
        }
    };
    let server = builder(config).async_service(1, slow).start().unwrap();
    let address = server.address();
    let call = client_of(config, &server).call(1, b"").retries(0).start();
    let (stop, stopped) = oneshot::channel::<()>();
    let serving = tokio::spawn(server.serve_with_shutdown(stopped));
    began.notified().await;
    drop(stop);
    if finishes {
        let late = || {
            Client::builder(config).timeout(Duration::from_millis(100)).connect([address]).unwrap()
        };
        while !late().ping().await.is_err_and(|error| error.kind() == ErrorKind::Refused) {}
        may_end.notify_one();
    }
    [call.await.map(drop), serving.await.unwrap()]
        .map(|result| result.map_err(|error| error.kind()))
}

#[tokio::test]
async fn serve_finishes_accepted_requests_after_its_signal_or_says_that_it_did_not() {
    let config = Config::with_random_key().unwrap();
    assert_eq!(
        shut_down(&config.clone().with_drain_timeout(PATIENT), true).await,
        [Ok(()), Ok(())]
    );
    let given_up = shut_down(&config.clone().with_drain_timeout(Duration::ZERO), false).await;
    assert_eq!(given_up, [Err(ErrorKind::RetriesExhausted), Err(ErrorKind::Timeout)]);
    assert_eq!(
        builder(&config).listen("nowhere:x").serve().await.unwrap_err().kind(),
        ErrorKind::Config
    );
}

#[test]
fn a_unit_test_sees_what_a_caller_would() {
    let service = |request: Request<'_>, reply: Reply<'_>| match request.content() {
        b"who" => {
            let (key, peer, priority) = (request.key_name(), request.peer(), request.priority());
            reply.send(format!("{key} {peer} {priority}").as_bytes());
        }
        b"later" => {
            let responder = reply.later();
            std::thread::spawn(move || responder.send(vec![7; 1 << 20]));
        }
        b"no" => reply.fail(Fault::Forbidden, "not you"),
        _ => panic!("this service is meant to"),
    };
    let peer = "10.0.0.1:7".parse().unwrap();
    let who = Request::new(b"who").with_key_name("billing").with_peer(&peer).with_priority(9);
    assert_eq!(who.send_to(&service).unwrap(), b"billing 10.0.0.1:7 9");
    assert_eq!(who.with_one_way(true).send_to(&service).unwrap(), b"");
    assert!(Request::new(b"later").send_to(&service).unwrap() == vec![7; 1 << 20]);
    let error = Request::new(b"no").send_to(&service).unwrap_err();
    assert_eq!((error.kind(), error.peer_message()), (ErrorKind::Forbidden, Some("not you")));
    assert_eq!(
        Request::new(b"").send_to(&service).unwrap_err().peer_message(),
        Some("the handler panicked")
    );
}

#[test]
fn named_keys_and_a_pinned_identity_need_no_file() {
    let keys = Config::with_keys([("web", [1; 32]), ("billing", [2; 32])]).unwrap();
    let config = keys.clone().with_identity([3; 32]);
    let name = |request: Request<'_>, reply: Reply<'_>| reply.send(request.key_name().as_bytes());
    let server = builder(&config).service(1, name).start().unwrap();
    let call_pinning = |identity: &Config| {
        let builder = Client::builder(&keys).key("billing").timeout(PATIENT);
        let builder = builder.server_identities(identity.public_identity()).unwrap();
        builder.connect([server.address()]).unwrap().call(1, b"").wait()
    };
    assert_eq!(call_pinning(&config).unwrap(), b"billing");
    assert_eq!(
        call_pinning(&keys.clone().with_identity([4; 32])).unwrap_err().kind(),
        ErrorKind::Refused
    );
    // With no identity to pin, it must not quietly accept any server.
    assert!(Client::builder(&keys).server_identities(keys.public_identity()).is_err());
    for wrong in [&[][..], &[("a b", [1; 32])], &[("a", [1; 32]), ("b", [1; 32])]] {
        assert_eq!(Config::with_keys(wrong.iter().copied()).unwrap_err().kind(), ErrorKind::Config);
    }
}

#[test]
fn limits_need_no_file() {
    let config = Config::with_random_key().unwrap();
    let with = |change: fn(&mut wsmp::Limits)| {
        let mut limits = config.limits();
        change(&mut limits);
        config.clone().with_limits(limits)
    };
    assert!(
        with(|limits| limits.sessions = 0)
            .unwrap_err()
            .to_string()
            .contains("`limits.sessions` is 0")
    );
    assert!(with(|limits| limits.trusted_keys.push("x".to_owned())).is_err());
    let pair = Pair::with(&with(|limits| limits.running = 1).unwrap());
    let _running = (pair.client.call(HELD, b"").start(), pair.next_held());
    assert_eq!(pair.client.call(HELD, b"").wait().unwrap_err().kind(), ErrorKind::Overloaded);
}
