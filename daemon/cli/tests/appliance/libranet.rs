//! LibraNet sockets, with the test as the application. Messages are spelled out in bytes.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Child;
use std::time::Duration;

use wsmp_testbed::wait_for;

use crate::harness::{Node, PATIENT, assert_fails};
use crate::inbox::Socket;

pub fn patient(stream: UnixStream) -> UnixStream {
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    stream
}

/// A node with service 1, `app`, and the application's end of its socket.
pub fn service(settings: &str) -> (Node<'static>, SocketAddr, UnixStream) {
    let mut node = Node::new().configure(&format!(
        "[[service]]\nname = \"app\"\nid = 1\nsocket = \"app.sock\"\n{settings}"
    ));
    let listener = UnixListener::bind(node.path("app.sock")).unwrap();
    let address = node.serve_on_loopback();
    (node, address, patient(listener.accept().unwrap().0))
}

/// A second node whose outbound socket leads to `server`, and an application's end of that.
pub fn outbound(
    server: &Node<'static>,
    address: SocketAddr,
    settings: &str,
) -> (Node<'static>, UnixStream) {
    let text = format!(
        "client.timeout = \"5m\"\ndrain_timeout = \"25s\"\n[[outbound]]\nsocket = \"out.sock\"\nto = [\"{address}\"]\n{settings}"
    );
    let mut node = server.twin().configure(&text);
    node.serve_on_loopback();
    let stream = patient(UnixStream::connect(node.path("out.sock")).unwrap());
    (node, stream)
}

pub fn start_call(node: &Node<'_>, address: SocketAddr, arguments: &str) -> Child {
    node.start(&format!("call {address} --service app {PATIENT} {arguments}"))
}

pub const LONG: &str = "timeout = \"25s\"";

#[test]
fn requests_reach_the_application_and_replies_return_in_any_order() {
    let (node, address, mut app) = service(LONG);
    let first = start_call(&node, address, "--data a --priority 7");
    assert_eq!(app.get(), [3, 1, 0, 0, 0, 0, 7, 1, b'a']);
    let second = start_call(&node, address, "--data b");
    assert_eq!(app.get(), [3, 1, 1, 0, 0, 0, 0, 1, b'b']);
    app.put(&[4, 1, 0, 0, 0, 0, 1, b'B']);
    assert_eq!(second.wait_with_output().unwrap().stdout, b"B");
    app.put(&[6, 0, 0, 0, 0, 8, 4, b'n', b'o', 0x1b, b'\n']);
    assert_fails(&first.wait_with_output().unwrap(), 1, "bad request: no\\u{1b}\\n");

    node.ok(&format!("send {address} --service app --priority 3 {PATIENT}"), b"c");
    assert_eq!(app.get(), [5, 1, 3, 1, b'c']);
}

#[test]
fn tcp_works_alike() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let text = format!(
        "[[service]]\nname = \"app\"\nid = 1\ntcp = \"{}\"\n{LONG}",
        listener.local_addr().unwrap()
    );
    let mut node = Node::new().configure(&text);
    let address = node.serve_on_loopback();
    let call = start_call(&node, address, "--data a");
    let mut app = listener.accept().unwrap().0;
    assert_eq!(app.get(), [3, 1, 0, 0, 0, 0, 0, 1, b'a']);
    app.put(&[4, 0, 0, 0, 0, 0, 1, b'A']);
    assert_eq!(call.wait_with_output().unwrap().stdout, b"A");
}

#[test]
fn bad_messages_get_their_error_and_the_connection_lives_on() {
    let (server, address, app) = service("strict = true");
    let (_client, caller) = outbound(&server, address, "");
    let wrong_way: [(&[u8], &[u8]); 2] =
        [(&[3, 9, 0, 0, 0, 0, 0, 0], &[0, 1, 3, 9]), (&[4, 0, 0, 0, 0, 0, 0], &[0, 1, 4, 0])];
    let extension: [&[u8]; 2] = [&[0, 0, 6, 0], &[0, 1, 6, 0]];
    for (index, mut socket) in [app, caller].into_iter().enumerate() {
        // Too short to answer, and an error: neither gets a reply.
        [&[][..], &[9], &[0, 0, 1, 2]].iter().for_each(|body| socket.put(body));
        for (sent, answer) in [
            (&[9, 5, 0][..], &[0, 0, 9, 5][..]),
            wrong_way[index],
            (&[6, 0, 0, 0, 0, 5, 0], extension[index]),
        ] {
            socket.put(sent);
            assert_eq!(socket.get(), answer);
        }
        for byte in [0, 0, 0, 5, 1, 1, 2, 3, 4] {
            socket.write_all(&[byte]).unwrap();
        }
        assert_eq!(socket.get(), [2, 1, 2, 3, 4]);
        socket.write_all(&[0x7f, 0xff, 0xff, 0xff]).unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0, "an oversized frame was not refused");
    }
    assert_eq!(server.stat("drops/gateway_oversized"), 1);
}

#[test]
fn an_outbound_socket_carries_calls_and_their_failures() {
    let (server, address, mut app) = service(LONG);
    let (_client, mut caller) = outbound(&server, address, "");
    caller.put(&[3, 1, 25, 0, 0, 0, 9, 1, b'a']);
    assert_eq!(app.get(), [3, 1, 0, 0, 0, 0, 9, 1, b'a']);
    caller.put(&[3, 0, 26, 0, 0, 0, 0, 1, b'e']);
    assert_eq!(caller.get(), [4, 26, 0, 0, 0, 0, 1, b'e']);
    app.put(&[4, 0, 0, 0, 0, 9, 1, b'A']);
    assert_eq!(caller.get(), [4, 25, 0, 0, 0, 9, 1, b'A']);

    caller.put(&[3, 99, 27, 0, 0, 0, 0, 0]);
    let error = caller.get();
    assert!(error.starts_with(&[6, 27, 0, 0, 0, 1]) && error.ends_with(b"there is no service 99"));
    caller
        .put(&[&[3, 0, 28, 0, 0, 0, 0, 0x81, 0x80, 0x80, 4][..], &vec![0; (8 << 20) + 1]].concat());
    assert!(caller.get().starts_with(&[6, 28, 0, 0, 0, 8]));
    // A message sent just before the application exits is still delivered.
    caller.put(&[5, 1, 4, 1, b'm']);
    drop(caller);
    assert_eq!(app.get(), [5, 1, 4, 1, b'm']);

    let (strict, mut caller) = outbound(&server, address, "strict = true");
    caller.put(&[3, 99, 27, 0, 0, 0, 0, 0]);
    assert_eq!(caller.get(), [0, 1, 3, 99]);
    assert_eq!(strict.stat("drops/gateway_outbound_failed"), 1);
}

#[test]
fn a_stopping_node_sends_what_was_written_to_it_and_refuses_more() {
    let (mut server, address, mut app) = service(LONG);
    let (mut client, mut caller) = outbound(&server, address, "");
    let server = server.process.as_mut().unwrap();
    let stopping = client.process.as_mut().unwrap();
    server.signal("SIGSTOP").unwrap();
    caller.put(&[5, 1, 0, 1, b'm']);
    caller.put(&[3, 0, 9, 0, 0, 0, 0, 1, b'e']);
    stopping.signal("SIGTERM").unwrap();
    wait_for("a write to fail", || caller.write(&[0; 4]).is_err()).unwrap();
    server.signal("SIGCONT").unwrap();
    assert_eq!(app.get(), [5, 1, 0, 1, b'm']);
    assert_eq!(caller.get(), [4, 9, 0, 0, 0, 0, 1, b'e']);
    assert!(stopping.0.wait().unwrap().success());
    assert!(!client.log().contains("has passed"), "{}", client.log());
}

#[test]
fn what_a_stopping_node_leaves_unread_on_tcp_is_counted_and_logged() {
    let (server, address, mut app) = service(LONG);
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut client = server.twin().configure(&format!(
        "client.timeout = \"5m\"\ndrain_timeout = \"5m\"\n\
         [[outbound]]\ntcp = \"{port}\"\nto = [\"{address}\"]"
    ));
    client.serve_on_loopback();
    let mut caller = std::net::TcpStream::connect(port).unwrap();
    caller.put(&[3, 1, 9, 0, 0, 0, 0, 1, b'a']);
    assert_eq!(app.get()[0], 3);
    // A reply that the caller leaves unread keeps the connection open.
    app.put(&[&[4, 0, 0, 0, 0, 0, 0x80, 0x80, 0x80, 4][..], &vec![0; 8 << 20]].concat());
    let stopping = client.process.as_mut().unwrap();
    stopping.signal("SIGTERM").unwrap();
    wait_for("the port to close", || std::net::TcpStream::connect(port).is_err()).unwrap();
    app.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    let is_unread = || {
        caller.put(&[5, 1, 0, 1, b'm']);
        app.try_get().is_err()
    };
    wait_for("a message to go unread", is_unread).unwrap();
    caller.put(&[5, 1, 0, 1, b'm']);
    // The close may reset the connection before all of the reply has been read.
    let _ = caller.try_get();
    assert!(stopping.0.wait().unwrap().success());
    let log = client.log();
    assert!(log.contains("was cut off") && log.contains("gateway_outbound_failed"), "{log}");
}

#[test]
fn outbound_messages_that_outlast_a_drain_are_logged() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut node = Node::new().configure(&format!(
        "client.timeout = \"5m\"\ndrain_timeout = \"100ms\"\n\
         [[outbound]]\nsocket = \"out.sock\"\nto = [\"{}\"]",
        silent.local_addr().unwrap()
    ));
    node.serve_on_loopback();
    UnixStream::connect(node.path("out.sock")).unwrap().put(&[5, 1, 0, 1, b'm']);
    node.stop("SIGTERM");
    assert!(node.log().contains("outbound messages are given up"), "{}", node.log());
}

#[test]
fn replies_that_an_application_leaves_unread_are_bounded() {
    let (server, address, mut app) = service("timeout = \"5m\"");
    let (client, mut caller) = outbound(&server, address, "");
    (0..24).for_each(|id| caller.put(&[3, 1, id, 0, 0, 0, 0, 0]));
    let requests: Vec<_> = (0..24).map(|_| app.get()).collect();
    for (count, request) in (1..).zip(requests) {
        app.put(&[&[4], &request[2..6], &[0, 0x80, 0x80, 0x80, 2][..], &vec![0; 4 << 20]].concat());
        wait_for("it to cross", || client.stat("counters/bytes_received") >= count << 22).unwrap();
    }
    wait_for("a drop", || client.stat("drops/gateway_outbound_failed") > 0).unwrap();
    let tags: Vec<_> = (0..24).map(|_| caller.get()[0]).collect();
    assert!(tags[..16] == [4; 16] && tags.contains(&6), "{tags:?}");
}

#[test]
fn an_urgent_request_overtakes_those_that_wait_for_a_slow_application() {
    let (server, address, mut app) = service(LONG);
    let (_client, mut caller) = outbound(&server, address, "");
    let request =
        |id, priority| [&[3, 1, id, 0, 0, 0, priority, 0x80, 0x80, 2][..], &[0; 32_768]].concat();
    (0..200).for_each(|id| caller.put(&request(id, 0)));
    server.wait_for_stat("usage/running", 200);
    caller.put(&request(200, 9));
    server.wait_for_stat("usage/running", 201);
    let place = (0..=200).position(|_| app.get()[6] == 9).unwrap();
    assert!(place < 100, "it came at place {place}");
}

#[test]
fn a_stuck_or_dead_application_gives_an_error_and_stalls_nothing_else() {
    let (node, address, app) = service("timeout = \"300ms\"");
    let flood = node.load(&format!("{address} --service app --size 60000 --inflight 1500"));
    node.wait_for_stat("drops/gateway_timeouts", 1);
    assert_eq!(node.ok(&format!("call {address} {PATIENT}"), b"x"), b"x");
    assert_eq!(flood.finish()["completed"], 0);
    node.fails(
        &format!("call {address} --service app {PATIENT}"),
        1,
        "service `app` did not take the request within 300ms",
    );

    drop(app);
    wait_for("the loss to be noticed", || node.log().contains("lost the application")).unwrap();
    node.fails(
        &format!("call {address} --service app {PATIENT}"),
        1,
        "service `app` is not connected: Connection refused",
    );
}

#[test]
fn allow_limits_a_service_to_named_keys() {
    let mut node = Node::new()
        .configure("[[service]]\nname = \"app\"\nid = 1\nsocket = \"none\"\nallow = [\"admin\"]");
    node.fails("serve --listen 127.0.0.1:0", 2, "no key \"admin\", which `allow` names");
    let mut keys = std::fs::OpenOptions::new().append(true).open(node.path("keys.toml")).unwrap();
    write!(keys, "[[key]]\nname = \"admin\"\nsecret = \"{}\"", "12".repeat(32)).unwrap();
    let address = node.serve_on_loopback();
    node.fails(&format!("call {address} --service app {PATIENT}"), 1, "forbidden");
    node.fails(
        &format!("call {address} --service app --key admin {PATIENT}"),
        1,
        "is not connected",
    );
}

#[test]
fn a_service_s_connections_share_its_requests_and_outlive_each_other() {
    let cpus = wsmp_testbed::two_cpus()
        .map_or(String::new(), |[one, two]| format!("cpus = '{one},{two}'"));
    let service =
        format!("[[service]]\nname = 'app'\nid = 1\nsocket = 'app.sock'\nconnections = 3\n{LONG}");
    let mut node = Node::new().configure(&format!("{cpus}\n{service}"));
    let listener = UnixListener::bind(node.path("app.sock")).unwrap();
    let address = node.serve_on_loopback();
    let mut processes: Vec<_> = (0..3).map(|_| patient(listener.accept().unwrap().0)).collect();
    drop(listener);
    let answer_each = |processes: &mut [UnixStream]| {
        for process in processes.iter_mut() {
            process.put(&[1, 0, 0, 0, 0]);
            assert_eq!(process.get()[0], 2, "a worker has the connection");
        }
        let calls: Vec<_> = (1..=processes.len() as u64)
            .map(|open| {
                let call = start_call(&node, address, "--data a");
                node.wait_for_stat("usage/running", open);
                call
            })
            .collect();
        for process in processes {
            let request = process.get();
            process.put(&[&[4], &request[2..]].concat());
        }
        calls
            .into_iter()
            .for_each(|call| assert_eq!(call.wait_with_output().unwrap().stdout, b"a"));
    };
    answer_each(&mut processes);
    processes.remove(0);
    wait_for("the loss to be noticed", || node.log().contains("lost the application")).unwrap();
    answer_each(&mut processes);
    assert_eq!(node.stat("drops/gateway_unavailable"), 0);

    let http = "[[service]]\nname = 'web'\nid = 1\nhttp = 'http://127.0.0.1:1'\nconnections = 2";
    Node::new().configure(http).fails("config check", 2, "`connections` is for `socket` and `tcp`");
}
