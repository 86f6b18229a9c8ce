//! HTTP upstreams, against Python's HTTP server.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use wsmp_testbed::Process;

use crate::harness::{Node, PATIENT, random_bytes};

#[test]
fn a_real_http_server_answers_and_its_failures_are_named() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/appliance/upstream.py");
    let mut upstream =
        Process::spawn(Command::new("python3").arg(script).stdout(Stdio::piped())).unwrap();
    let port = BufReader::new(upstream.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let paths = ["echo", "port", "broken", "huge", "stuck"];
    let service = |(id, name): (u8, &&str)| {
        let timeout = if *name == "stuck" { "200ms" } else { "25s" };
        format!(
            "[[service]]\nname = \"{name}-http\"\nid = {id}\nhttp = \"http://127.0.0.1:{port}/{name}\"\ntimeout = \"{timeout}\"\ncompress = {}\n",
            id == 1
        )
    };
    let mut node = Node::new().configure(&(1..).zip(&paths).map(service).collect::<String>());
    let address = node.serve_on_loopback();
    let call = |name: &str| format!("call {address} --service {name}-http {PATIENT}");

    for content in [0, 1, 65_000].map(random_bytes) {
        assert!(node.ok(&call("echo"), &content) == content);
    }
    assert_eq!(
        node.ok(&call("port"), b""),
        node.ok(&call("port"), b""),
        "the connection was not reused"
    );
    node.fails(&call("broken"), 1, "HTTP 503 Service Unavailable: try later");
    node.fails(&call("huge"), 1, "larger than the limit of 8388608 bytes");
    node.fails(&call("stuck"), 1, "did not answer the request within 200ms");
    node.json(&format!(
        "bench {address} --service echo-http --inflight 100 --duration 200ms {PATIENT}"
    ));

    let text = b"compressible ".repeat(5000);
    let before = node.json("status")["counters"].clone();
    assert!(node.ok(&format!("{} --compress", call("echo")), &text) == text);
    for counter in ["bytes_received", "bytes_sent"] {
        assert!(
            node.stat(&format!("counters/{counter}")) - before[counter].as_u64().unwrap() < 30_000
        );
    }
    crate::harness::assert_fails(
        &node.output(&format!("{} --compress", call("port")), &text),
        1,
        "does not take compressed",
    );

    drop(upstream);
    node.fails(&call("echo"), 1, "gave no HTTP response");
}
