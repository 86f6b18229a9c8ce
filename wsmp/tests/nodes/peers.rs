//! Clusters and YX peers.

use std::time::Duration;

use wsmp::{Client, Config, ErrorKind, MAX_CONTENT, Reply, Request, Server, YxSender};
use wsmp_testbed::wait_for;

use crate::{PATIENT, builder, config_with};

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

#[test]
fn a_drain_waits_for_a_broadcast_that_a_service_holds_and_a_refusal_is_counted() {
    let config = Config::with_random_key().unwrap();
    let (sender, held) = std::sync::mpsc::channel();
    let hold = move |_: Request<'_>, reply: Reply<'_>| sender.send(reply.later()).unwrap();
    let first = builder(&config).cluster("127.0.0.1:0", [""; 0]).service(1, hold).start().unwrap();
    let second = builder(&config).cluster("127.0.0.1:0", [first.address()]).start().unwrap();
    let cluster = second.cluster().unwrap();
    wait_for("them to meet", || cluster.peers().len() == 2).unwrap();
    let [taken, refused] = [(); 2].map(|()| {
        cluster.broadcast(1, b"x").wait().unwrap();
        held.recv_timeout(PATIENT).unwrap()
    });
    drop(refused);
    assert!(!first.drain(Duration::from_millis(100)));
    taken.send([]);
    assert!(first.drain(PATIENT));
    assert_eq!(first.stats().counter("undelivered"), 1);
}

#[test]
fn a_broadcast_waits_while_the_node_s_own_calls_leave_it_no_room() {
    let folder = tempfile::tempdir().unwrap();
    let config = config_with(folder.path(), "limits.request_bytes = \"1 MiB\"");
    let first = builder(&config).cluster("127.0.0.1:0", [""; 0]).start().unwrap();
    let second = builder(&config).cluster("127.0.0.1:0", [first.address()]).start().unwrap();
    let cluster = second.cluster().unwrap();
    wait_for("them to meet", || cluster.peers().len() == 2).unwrap();
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = second.client([silent.local_addr().unwrap()]).unwrap();
    let stuck = client.call(0, &[0; 2 << 20]).timeout(Duration::MAX).start();
    wait_for("it to fill up", || second.stats().request_bytes > 1 << 20).unwrap();
    let broadcast = cluster.broadcast(0, b"x");
    wait_for("a second try", || second.stats().counter("calls_refused") >= 2).unwrap();
    drop(stuck);
    broadcast.wait().unwrap();
    assert_eq!(second.stats().counter("cluster_unsent"), 0);
}

#[test]
fn yx_goes_to_its_service_by_name_after_a_reload_and_its_port_ends_with_the_server() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("yx.key"), [7; 32]).unwrap();
    let port = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (sender, received) = std::sync::mpsc::channel();
    let with_orders_at = |id| {
        let text = format!(
            "[[service]]\nname = \"orders\"\nid = {id}\nsocket = \"o\"\n\
             [yx]\nlisten = \"{port}\"\nto = \"{port}\"\nservice = \"orders\""
        );
        [1, 2].into_iter().fold(builder(&config_with(folder.path(), &text)), |builder, id| {
            let sender = sender.clone();
            builder.service(id, move |request: Request<'_>, reply: Reply<'_>| {
                sender.send((id, request.key_name().to_owned())).unwrap();
                reply.send(&[]);
            })
        })
    };
    assert!(with_orders_at(1).listen(port).start().is_err_and(|e| e.kind() == ErrorKind::Config));
    let server = with_orders_at(1).start().unwrap();
    let peer = YxSender::new([7; 32], port).unwrap();
    for id in [1, 2] {
        server.reload(with_orders_at(id)).unwrap();
        peer.send(0, b"x").unwrap();
        assert_eq!(received.recv_timeout(PATIENT).unwrap(), (id, "(yx)".to_owned()));
    }
    assert!(server.drain(PATIENT));
    peer.send(0, b"x").unwrap();
    wait_for("it to be shed", || server.stats().counter("yx_shed") == 1).unwrap();

    let own = server.yx().unwrap();
    drop(server);
    assert_eq!(own.send(0, b"x").unwrap_err().kind(), ErrorKind::Closed);
    std::net::UdpSocket::bind(port).unwrap();
}
