//! The log: what it says, and what it must never do.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use serde_json::Value;
use wsmp_testbed::{Process, wait_for};

use crate::harness::{Node, PATIENT};

#[test]
fn a_log_that_nobody_reads_stops_no_call_and_no_exit() {
    let node = Node::new().configure("listen = '127.0.0.1:0'");
    let (mut full, _unread) = UnixStream::pair().unwrap();
    full.set_nonblocking(true).unwrap();
    while full.write(&[0; 4096]).is_ok() {}
    full.set_nonblocking(false).unwrap();
    let mut process = Process::spawn(node.command("serve").stderr(OwnedFd::from(full))).unwrap();
    wait_for("the node", || node.output("status", b"").status.success()).unwrap();
    // Each of these is logged.
    for _ in 0..1100 {
        let mut control = UnixStream::connect(node.path("control.sock")).unwrap();
        control.write_all(b"\"reload\"\n").unwrap();
        assert!(control.read(&mut [0; 64]).unwrap() > 0);
    }
    assert!(node.stat("drops/log_lines_dropped") > 0);
    let address = node.json("status")["listen"].as_str().unwrap().to_owned();
    assert_eq!(node.ok(&format!("call {address} {PATIENT}"), b"x"), b"x");
    assert_eq!(process.stop("SIGTERM").unwrap().code(), Some(0));
}

#[test]
fn a_path_cannot_steer_a_terminal_or_forge_a_line() {
    for format in ["text", "json"] {
        let service = r#"service = [{ name = "a", id = 1, socket = "\u001b[2J\u009b\nforged" }]"#;
        let mut node = Node::new().configure(&format!("log_format = '{format}'\n{service}"));
        node.serve_on_loopback();
        wait_for("the path", || node.log().contains("forged")).unwrap();
        node.stop("SIGTERM");
        for line in node.log().lines() {
            assert!(!line.contains(char::is_control) && !line.starts_with("forged"), "{line:?}");
            assert!(format == "text" || serde_json::from_str::<Value>(line).is_ok(), "{line}");
        }
    }
}
