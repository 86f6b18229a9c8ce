//! `/readyz`, with real applications that freeze and thaw.

use std::process::Command;
use std::time::Duration;

use wsmp_testbed::{Process, wait_for};

use crate::grpc::failing_server;
use crate::harness::{Node, get};
use crate::http::upstream;
use crate::inbox::Echo;

fn assert_follows(application: &mut Process, way: &str) {
    let mut node = Node::new()
        .configure(&format!("metrics = '127.0.0.1:0'\n[[service]]\nname = 'app'\n{way}"));
    node.serve_on_loopback();
    let metrics = node.json("status")["metrics"].as_str().unwrap().to_owned();
    for (signal, status) in [("SIGCONT", 200), ("SIGSTOP", 503), ("SIGCONT", 200)] {
        application.signal(signal).unwrap();
        for path in ["/readyz", "/readyz?service=app"] {
            wait_for(&format!("{status} for {way}"), || get(&metrics, path).0 == status).unwrap();
        }
        assert_eq!(get(&metrics, "/healthz").0, 200);
    }
}

#[test]
fn it_follows_an_http_server_also_behind_a_tunnel() {
    let (mut server, port) = upstream(Command::new("python3"), "127.0.0.1", 0);
    assert_follows(&mut server, &format!("http = 'http://127.0.0.1:{port}'"));
    assert_follows(&mut server, &format!("tunnel = '127.0.0.1:{port}'"));
}

#[test]
fn it_follows_a_grpc_server() {
    let (mut server, address) = failing_server();
    assert_follows(&mut server, &format!("grpc = '{address}'"));
}

#[test]
fn a_libranet_application_that_lets_its_requests_time_out_is_not_ready() {
    let mut node = Node::new().configure(
        "metrics = '127.0.0.1:0'\n[[service]]\nname = 'app'\nid = 1\nsocket = 'app.sock'\ntimeout = '200ms'",
    );
    let _frozen = Echo::listen(&node.path("app.sock"), Duration::from_secs(600));
    let address = node.serve_on_loopback();
    let metrics = node.json("status")["metrics"].as_str().unwrap().to_owned();
    wait_for("the connection", || get(&metrics, "/readyz").0 == 200).unwrap();
    let load = node.load(&format!("{address} --service app --inflight 16"));
    wait_for("the timeouts", || get(&metrics, "/readyz").0 == 503).unwrap();
    load.finish();
    // With no more requests to judge it by, it gets another chance.
    wait_for("them to be forgotten", || get(&metrics, "/readyz").0 == 200).unwrap();
}
