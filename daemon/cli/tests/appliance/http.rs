//! HTTP upstreams, against Python's HTTP server.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use wsmp_testbed::{Process, wait_for};

use crate::harness::{Node, PATIENT, get, random_bytes};

/// Starts the server with `python`, on `host` and `port`. It returns the port, which 0 leaves open.
pub fn upstream(mut python: Command, host: &str, port: u16) -> (Process, String) {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/appliance/upstream.py");
    let command = python.args([script, host, &port.to_string()]).stdout(Stdio::piped());
    let mut upstream = Process::spawn(command).unwrap();
    let port = BufReader::new(upstream.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (upstream, port)
}

/// A server, and a node with a service for each of its `paths`, each with its timeout.
pub fn services(paths: &[(&str, &str)]) -> (Process, Node<'static>, SocketAddr) {
    let (upstream, port) = upstream(Command::new("python3"), "127.0.0.1", 0);
    let service = |(id, (path, timeout)): (u8, &(&str, &str))| {
        let url = format!("http://127.0.0.1:{port}/{path}");
        format!("[[service]]\nname = '{path}'\nid = {id}\nhttp = '{url}'\ntimeout = '{timeout}'\n")
    };
    let services: String = (1..).zip(paths).map(service).collect();
    let mut node = Node::new().configure(&format!("metrics = '127.0.0.1:0'\n{services}"));
    let address = node.serve_on_loopback();
    (upstream, node, address)
}

/// One of the server's counts, from its service `count`.
pub fn count(node: &Node<'_>, address: SocketAddr, name: &str) -> u64 {
    let reply = node.ok(&format!("call {address} --service count {PATIENT}"), name.as_bytes());
    String::from_utf8(reply).unwrap().parse().unwrap()
}

#[test]
fn metadata_and_the_deadline_become_headers_that_a_caller_cannot_misuse() {
    let (_upstream, node, address) = services(&[("headers", "1m")]);
    let call = format!("call {address} --service headers {PATIENT} --show-headers");
    let output = node.output(
        &format!("{call} --header X-Tag=a=b --header x-tag= --header content-type=text/csv"),
        b"",
    );
    let [seen, returned] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(seen.starts_with("x-tag: a=b\nx-tag: \ncontent-type: text/csv\n"), "{seen}");
    let left = seen.lines().find_map(|line| line.strip_prefix("wsmp-timeout-ms: ")).unwrap();
    assert!((1..=25_000).contains(&left.parse().unwrap()));
    assert!(
        returned.contains("x-answer: 42\n") && !returned.contains("content-length"),
        "{returned}"
    );
    node.ok(&call, b"");
    for header in
        ["Host=other", "content-length=0", "wsmp-priority=255", "wsmp_key=root", "a:b=c", "a=\u{1}"]
    {
        node.fails(
            &format!("{call} --header {header}"),
            1,
            "cannot be passed on as an HTTP header",
        );
    }
}

#[test]
fn an_upstream_sees_its_caller_go_and_readiness_follows_it() {
    let (upstream, node, address) = services(&[("watchful", "1m"), ("count", "25s")]);
    let call = Process(node.start(&format!("call {address} --service watchful --timeout 2s")));
    node.wait_for_stat("usage/running", 1);
    drop(call);
    wait_for("the upstream to stop", || count(&node, address, "abandoned") == 1).unwrap();
    wait_for("the request to end", || node.stat("usage/running") == 0).unwrap();

    let metrics = node.json("status")["metrics"].as_str().unwrap().to_owned();
    wait_for("readiness", || get(&metrics, "/readyz?service=count").0 == 200).unwrap();
    drop(upstream);
    let paths = ["/readyz", "/readyz?service=echo&service=count", "/readyz?service=nothing"];
    assert_eq!(paths.map(|path| get(&metrics, path).0), [503, 503, 404]);
}

#[test]
fn a_real_http_server_answers_and_its_failures_are_named() {
    let (upstream, port) = upstream(Command::new("python3"), "127.0.0.1", 0);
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

#[test]
fn posts_avoid_connections_that_are_closed_unannounced_and_never_run_twice() {
    let (_upstream, node, address) =
        services(&[("rude", "25s"), ("crash", "25s"), ("count", "25s")]);
    let report =
        node.offer(&format!("{address} --service rude --inflight 4 --duration 1s {PATIENT}"));
    let served = count(&node, address, "served");
    // Those that race with the first closes may have been read, for all that the node can tell.
    let failed = report["failed"].as_u64().unwrap();
    assert!(failed <= 4 && report["completed"] == served && served > 8, "{served} {report}");
    let call = format!("call {address} --service crash {PATIENT}");
    node.ok(&call, b"");
    node.fails(&call, 1, "gave no HTTP response");
    assert_eq!(count(&node, address, "served"), served + 1);
}

#[test]
fn plain_bytes_get_the_service_s_content_type_their_caller_s_time_and_a_mark_on_a_cut_error() {
    let (_upstream, port) = upstream(Command::new("python3"), "127.0.0.1", 0);
    let service = |(id, path): (u8, &str)| {
        format!(
            "[[service]]\nname = '{path}'\nid = {id}\nhttp = 'http://127.0.0.1:{port}/{path}'\ncontent_type = 'application/json'\n"
        )
    };
    let mut node =
        Node::new().configure(&(1..).zip(["headers", "wordy"]).map(service).collect::<String>());
    let call = format!("call {} {PATIENT} --service", node.serve_on_loopback());
    let seen = String::from_utf8(node.ok(&format!("{call} headers"), b"")).unwrap();
    assert!(
        seen.contains("content-type: application/json\n") && seen.contains("wsmp-key: default\n"),
        "{seen}"
    );
    let left = seen.lines().find_map(|line| line.strip_prefix("wsmp-timeout-ms: ")).unwrap();
    assert!((1501..=24_500).contains(&left.parse().unwrap()), "{left}");
    node.fails(&format!("{call} wordy"), 1, "xxx [cut]");
}
