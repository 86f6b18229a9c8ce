//! Large messages and clusters through the public API, on loopback.

use std::time::Duration;

use wsmp::{
    Access, Client, Config, ErrorKind, MAX_CONTENT, Reply, Request, Responder, Server,
    ServerBuilder,
};
use wsmp_testbed::wait_for;

const PATIENT: Duration = Duration::from_secs(25);

fn builder(config: &Config) -> ServerBuilder {
    Server::builder(config).listen("127.0.0.1:0")
}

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
fn a_client_follows_a_cluster_s_members_until_none_of_the_first_is_left() {
    let config = Config::with_random_key().unwrap();
    let member = |bootstrap: Option<&Server>| {
        builder(&config).cluster("127.0.0.1:0", bootstrap.map(Server::address)).start().unwrap()
    };
    let mut serving = member(None);
    let client = Client::builder(&config)
        .timeout(PATIENT)
        .members(true)
        .connect([serving.address()])
        .unwrap();
    for _ in 0..2 {
        let newcomer = member(Some(&serving));
        let reaches_it = || {
            client.call(0, b"x").wait().unwrap() == b"x" && newcomer.stats().counter("requests") > 0
        };
        wait_for("a call to the newcomer", reaches_it).unwrap();
        let cluster = serving.cluster().unwrap();
        serving = newcomer;
        assert_eq!(cluster.broadcast(0, b"").wait().unwrap_err().kind(), ErrorKind::Closed);
        (0..10).for_each(|_| assert_eq!(client.call(0, b"x").wait().unwrap(), b"x"));
    }
    let cluster = serving.cluster().unwrap();
    let kinds = [(0, MAX_CONTENT + 1), (128, 0)]
        .map(|(service, len)| cluster.broadcast(service, &vec![0; len]).wait());
    assert_eq!(
        kinds.map(|result| result.unwrap_err().kind()),
        [ErrorKind::TooLarge, ErrorKind::Config]
    );
    assert!(
        builder(&config)
            .cluster("0.0.0.0", [""; 0])
            .start()
            .is_err_and(|error| error.kind() == ErrorKind::Config)
    );
}
