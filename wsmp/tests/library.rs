//! The public API, on loopback.

use std::sync::mpsc;
use std::time::Duration;

use wsmp::{
    Access, Client, Config, ErrorKind, Fault, Io, MAX_CONTENT, Reply, Request, Responder, Server,
    ServerBuilder,
};
use wsmp_testbed::wait_for;

const PATIENT: Duration = Duration::from_secs(25);

fn builder(config: &Config) -> ServerBuilder {
    Server::builder(config).listen("127.0.0.1:0").io(Io::Socket)
}

fn start(services: impl FnOnce(ServerBuilder) -> ServerBuilder) -> (Server, Client) {
    let config = Config::with_random_key().unwrap();
    let server = services(builder(&config)).start().unwrap();
    let client = Client::builder(&config).timeout(PATIENT).connect([server.address()]).unwrap();
    (server, client)
}

/// A server whose service 1 hands its responders to the test.
fn deferring() -> (Server, Client, mpsc::Receiver<Responder>) {
    let (sender, responders) = mpsc::channel();
    let (server, client) = start(|server| {
        server
            .service(1, move |_: Request<'_>, reply: Reply<'_>| sender.send(reply.later()).unwrap())
    });
    (server, client, responders)
}

#[test]
fn a_handler_sees_the_request_and_every_way_of_answering_arrives() {
    let (server, client) = start(|server| {
        server.service(1, |request: Request<'_>, reply: Reply<'_>| match request.content() {
            b"who" => reply.send(
                format!("{} {} {}", request.key_name(), request.peer().ip(), request.priority())
                    .as_bytes(),
            ),
            b"in place" => reply.send_with(4, |content| content[1] = 7),
            b"panic" => panic!("on purpose"),
            b"panic in place" => reply.send_with(100, |_| panic!("on purpose")),
            b"huge" => reply.send(&vec![0; MAX_CONTENT + 1]),
            b"refuse" => reply.fail(Fault::Forbidden, "not you"),
            b"forget" => drop(reply.later()),
            _ => {}
        })
    });
    let failures = [
        ("panic", ErrorKind::Failed, "the handler panicked"),
        ("panic in place", ErrorKind::Failed, "the handler panicked"),
        ("huge", ErrorKind::ReplyDropped, "the limit of 8388608"),
        ("refuse", ErrorKind::Forbidden, "not you"),
        ("forget", ErrorKind::Failed, "gave no reply"),
        ("", ErrorKind::Failed, "gave no reply"),
    ];
    // Started together, so that the failures share envelopes with the calls that succeed.
    let failing = failures.map(|(content, ..)| client.call(1, content.as_bytes()).start());
    let who = client.call(1, b"who").priority(5).start();
    let in_place = client.call(1, b"in place").start();
    assert_eq!(who.wait().unwrap(), b"default 127.0.0.1 5");
    assert_eq!(in_place.wait().unwrap(), [0, 7, 0, 0]);
    for (call, (_, kind, text)) in failing.into_iter().zip(failures) {
        let error = call.wait().unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
    }
    assert_eq!(client.send(1, b"who").wait().unwrap(), b"");
    assert_eq!(client.call(2, b"").wait().unwrap_err().kind(), ErrorKind::UnknownService);
    assert_eq!(client.call(128, b"").wait().unwrap_err().kind(), ErrorKind::Config);
    assert_eq!(
        client.call(0, &vec![0; MAX_CONTENT + 1]).wait().unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    assert!(server.is_healthy() && server.stats().counter("handler_panics") == 2);
}

#[tokio::test]
async fn async_callers_and_async_handlers_get_their_own_replies() {
    let runtime = tokio::runtime::Handle::current();
    let (_server, client) = start(|server| {
        server.service(1, move |request: Request<'_>, reply: Reply<'_>| {
            let content = request.content().to_vec();
            let responder = reply.later();
            runtime.spawn(async move { responder.send(content) });
        })
    });
    let mut tasks = tokio::task::JoinSet::new();
    for task in 0..100 {
        let client = client.clone();
        tasks.spawn(async move {
            for call in 0..50 {
                assert_eq!(client.call(call % 2, &[task, call]).await.unwrap(), [task, call]);
            }
        });
    }
    tasks.join_all().await;
}

#[test]
fn a_call_that_nobody_waits_for_holds_up_no_other() {
    let (_server, client, responders) = deferring();
    let [_ignored, awaited] = [(); 2].map(|()| client.call(1, b"").start());
    Responder::send_all(responders.iter().take(2).zip([b"first".to_vec(), b"second".to_vec()]));
    assert_eq!(awaited.wait().unwrap(), b"second");
}

#[test]
fn threads_share_a_client() {
    let (server, client) = start(|server| server);
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let client = &client;
            scope.spawn(move || {
                (0..200).for_each(|call| {
                    assert_eq!(client.call(0, &[thread, call]).wait().unwrap(), [thread, call])
                })
            });
        }
    });
    assert_eq!(server.stats().counter("requests"), 1600);
    drop(client);
    wait_for("the session to close", || server.stats().sessions == 0).unwrap();
}

#[test]
fn a_timeout_ends_one_call_and_its_late_reply_reaches_no_other() {
    let (_server, client, responders) = deferring();
    client.ping().wait().unwrap();
    assert_eq!(
        client.call(1, b"").timeout(Duration::from_millis(50)).wait().unwrap_err().kind(),
        ErrorKind::Timeout
    );
    let late = responders.recv().unwrap();
    let next = client.call(1, b"").start();
    let current = responders.recv().unwrap();
    late.send("late");
    current.send("current");
    assert_eq!(next.wait().unwrap(), b"current");
}

#[test]
fn dropping_a_call_cancels_it() {
    let config = Config::with_random_key().unwrap();
    let caller = builder(&config).start().unwrap();
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = caller.client([silent.local_addr().unwrap()]).unwrap();
    let call = || client.call(0, &[0; 10_000]).timeout(Duration::from_secs(3600)).start();
    let calls: Vec<_> = (0..100).map(|_| call()).collect();
    wait_for("the calls to be queued", || caller.stats().request_bytes >= 1_000_000).unwrap();
    drop(calls);
    (0..1000).for_each(|_| drop(call()));
    wait_for("their memory to be freed", || caller.stats().request_bytes == 0).unwrap();

    let open = call();
    drop(caller);
    assert_eq!([open, call()].map(|call| call.wait().unwrap_err().kind()), [ErrorKind::Closed; 2]);
}

#[test]
fn calls_spread_over_the_addresses_and_fail_over() {
    let config = Config::with_random_key().unwrap();
    let [first, second] = [(); 2].map(|()| builder(&config).start().unwrap());
    let client = Client::builder(&config)
        .timeout(PATIENT)
        .connect([first.address(), second.address()])
        .unwrap();
    let call_often =
        || (0..100).for_each(|call| assert_eq!(client.call(0, &[call]).wait().unwrap(), [call]));
    call_often();
    assert!(first.stats().counter("requests") > 0 && second.stats().counter("requests") > 0);
    drop(first);
    call_often();
}

#[test]
fn draining_waits_for_accepted_work() {
    let (server, client, responders) = deferring();
    let call = client.call(1, b"").retries(0).start();
    let responder = responders.recv().unwrap();
    assert!(!server.drain(Duration::from_millis(50)));
    responder.send("done");
    assert!(server.drain(PATIENT));
    drop(server);
    assert_eq!(call.wait().unwrap(), b"done");
}

#[test]
fn compression_is_for_services_that_opt_in() {
    let echo = |request: Request<'_>, reply: Reply<'_>| reply.send(request.content());
    let (server, client) =
        start(|server| server.service_with(1, Access::default().compress(true), echo));
    let text = b"text ".repeat(13_000);
    assert!(client.call(1, &text).compress(true).wait().unwrap() == text);
    assert!(
        server.stats().counter("bytes_received") + server.stats().counter("bytes_sent") < 40_000
    );
    assert_eq!(
        client.call(0, &text).compress(true).wait().unwrap_err().kind(),
        ErrorKind::BadRequest
    );
}

#[test]
fn mistakes_in_setting_up_are_errors_and_no_secret_is_printed() {
    let config = Config::with_key([171; 32]);
    let nothing = |_: Request<'_>, _: Reply<'_>| {};
    let mistakes = [
        builder(&config).service(0, nothing),
        builder(&config).service(128, nothing),
        builder(&config).listen("127.0.0.1:port"),
        builder(&config).cpus([0; 300]),
    ];
    assert!(
        mistakes
            .into_iter()
            .all(|builder| builder.start().err().unwrap().kind() == ErrorKind::Config)
    );
    assert_eq!(Client::connect(&config, [""; 0]).err().unwrap().kind(), ErrorKind::Config);
    assert!(!format!("{config:?}").contains("171, 171"));
}
