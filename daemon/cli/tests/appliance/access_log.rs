//! The access log: what its lines say, rotation, and a file that takes nothing.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use wsmp_testbed::{Process, wait_for};

use crate::harness::{Node, PATIENT};
use crate::http::upstream;

/// The lines of `file`, once there are `count`.
#[track_caller]
pub fn lines(node: &Node<'_>, file: &str, count: usize) -> Vec<Value> {
    let read = || fs::read_to_string(node.path(file)).unwrap_or_default();
    wait_for("the lines", || read().matches('\n').count() >= count)
        .unwrap_or_else(|_| panic!("{}", read()));
    let lines = Vec::from_iter(read().lines().map(|line| serde_json::from_str(line).unwrap()));
    assert_eq!(lines.len(), count);
    lines
}

#[track_caller]
pub fn assert_fields(line: &Value, expected: &Value) {
    let is_there = |(name, value): (&String, &Value)| line[name] == *value;
    assert!(expected.as_object().unwrap().iter().all(is_there), "{line} lacks {expected}");
}

#[test]
fn both_ends_log_each_call_and_connection_without_its_secrets() {
    let (_upstream, port) = upstream(Command::new("python3"), "127.0.0.1", 0);
    let raw = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut server = Node::new().configure(&format!(
        "access_log = 'access.log'
         service = [{{ name = 'web', http = 'http://127.0.0.1:{port}' }}, {{ name = 'raw', tunnel = '{}' }},
                    {{ name = 'shut', http = 'http://127.0.0.1:1', allow = ['other'] }}]",
        raw.local_addr().unwrap()
    ));
    server.ok("keys add other", b"");
    let address = server.serve_on_loopback();
    let http = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let to = format!("to = ['{address}']");
    let mut client = server.twin().configure(&format!(
        "access_log = 'access.log'\nclient.timeout = '25s'
         outbound = [{{ http = '{http}', service = 'web', {to} }}, {{ tunnel = 'raw.sock', service = 'raw', {to} }}]"
    ));
    client.serve_on_loopback();

    for (path, len) in [("/sluggish?token=secret", 5), ("/echo", 300_000), ("/broken", 0)] {
        fs::write(client.path("body"), vec![b'x'; len]).unwrap();
        let mut curl = Command::new("curl");
        curl.args([
            "-s",
            "--noproxy",
            "*",
            "-H",
            "authorization: secret",
            "--data-binary",
            "@body",
        ]);
        wsmp_testbed::run(curl.arg(format!("{http}{path}")).current_dir(client.path(""))).unwrap();
    }
    lines(&server, "access.log", 3);
    let mut caller = UnixStream::connect(client.path("raw.sock")).unwrap();
    caller.write_all(b"secret").unwrap();
    caller.shutdown(Shutdown::Write).unwrap();
    let mut accepted = raw.accept().unwrap().0;
    accepted.read_to_end(&mut Vec::new()).unwrap();
    accepted.write_all(b"bye").unwrap();
    drop(accepted);
    caller.read_to_end(&mut Vec::new()).unwrap();

    let expected = [
        json!({ "service": "web", "method": "POST", "path": "/sluggish", "status": 200, "request_bytes": 5, "response_bytes": 5 }),
        json!({ "path": "/echo", "outcome": "ok", "request_bytes": 300_000, "response_bytes": 300_000 }),
        json!({ "path": "/broken", "status": 503, "request_bytes": 0, "response_bytes": 10 }),
        json!({ "service": "raw", "path": null, "outcome": "ok", "request_bytes": 6, "response_bytes": 3 }),
    ];
    for (node, direction) in [(&server, "in"), (&client, "out")] {
        let lines = lines(node, "access.log", 4);
        for (line, expected) in lines.iter().zip(&expected) {
            assert_fields(line, expected);
            assert_fields(line, &json!({ "direction": direction, "key": "default" }));
            assert!(line["peer"].is_string() && !line.to_string().contains("secret"), "{line}");
        }
        assert!(lines[0]["seconds"].as_f64() >= Some(1.2));
        wait_for("the slow call", || node.log().contains(r#"method="POST" path="/sluggish" "#))
            .unwrap();
    }

    server.fails(&format!("call {address} --service shut {PATIENT}"), 1, "may not");
    let refused = json!({ "service": "shut", "outcome": "forbidden", "request_bytes": 1 });
    assert_fields(&lines(&server, "access.log", 5)[4], &refused);
}

#[test]
fn every_call_of_a_burst_has_its_line_and_a_renamed_file_is_made_anew() {
    let mut node = Node::new().configure("#");
    let address = node.serve_on_loopback();
    node = node.configure("access_log = 'missing/access.log'");
    node.fails("reload", 2, "cannot open the access log");
    node = node.configure("access_log = 'access.log'");
    node.ok("reload", b"");
    let report =
        node.offer(&format!("{address} --inflight 100 --rate 5000 --duration 500ms {PATIENT}"));
    for line in lines(&node, "access.log", report["completed"].as_u64().unwrap() as usize) {
        assert_fields(
            &line,
            &json!({ "service": "echo", "request_bytes": 64, "response_bytes": 64 }),
        );
    }
    fs::rename(node.path("access.log"), node.path("access.log.1")).unwrap();
    node.ok(&format!("call {address} {PATIENT}"), b"x");
    assert_eq!(lines(&node, "access.log", 1)[0]["request_bytes"], 1);
}

#[test]
fn a_log_that_nobody_reads_costs_only_its_lines() {
    let node = Node::new().configure("access_log = '-'\nlisten = '127.0.0.1:0'");
    let serve = Process::spawn(node.command("serve").stdout(Stdio::piped()).stderr(Stdio::null()));
    wait_for("the node", || node.output("status", b"").status.success()).unwrap();
    let load =
        node.load(&format!("{} --inflight 256", node.json("status")["listen"].as_str().unwrap()));
    node.wait_for_stat("drops/access_log_dropped", 1);
    load.finish_cleanly();
    assert!(serve.unwrap().stop("SIGTERM").unwrap().success());
}
