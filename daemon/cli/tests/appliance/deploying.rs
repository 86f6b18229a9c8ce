//! What systemd relies on.

use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::Stdio;
use std::time::Duration;

use wsmp_testbed::Process;

use crate::harness::Node;
use crate::inbox::Socket;

#[test]
fn the_supervisor_hears_when_the_node_is_ready_is_replaced_and_stops() {
    let mut node =
        Node::new().configure("outbound = [{ socket = 'out.sock', to = ['127.0.0.1:1'] }]");
    let supervisor = UnixDatagram::bind(node.path("notify.sock")).unwrap();
    supervisor.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let hear = || {
        let mut message = [0; 256];
        let len = supervisor.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    };
    let mut serve = node.command("serve --listen 127.0.0.1:0");
    serve.env("NOTIFY_SOCKET", node.path("notify.sock")).stderr(Stdio::null());
    let mut process = Process::spawn(&mut serve).unwrap();
    assert_eq!(hear(), "READY=1\n");
    assert_eq!(node.json("status")["healthy"], true);
    // An open connection keeps the old process alive, and systemd must be the new one's parent by then.
    let mut open = UnixStream::connect(node.path("out.sock")).unwrap();
    open.put(&[1, 0, 0, 0, 0]);
    open.get();
    let new = node.upgrade();
    assert_eq!(hear(), format!("MAINPID={new}\n"));
    let status = std::fs::read_to_string(format!("/proc/{new}/status")).unwrap();
    assert!(process.is_running() && !status.contains(&format!("PPid:\t{}\n", process.0.id())));
    assert!(process.stop("SIGTERM").unwrap().success());
    node.ok("drain", b"");
    assert_eq!(hear(), "STOPPING=1\n");
}

/// The unit starts a node again after exit code 1, and not after 2.
#[test]
fn an_interface_or_address_that_is_yet_to_come_is_a_failure_at_run_time() {
    let cases = [
        ("interface = 'nosuch0'\nlisten = '127.0.0.1:0'", "there is no interface \"nosuch0\""),
        ("listen = '192.0.2.1:0'", "this host has no such address"),
        ("metrics = '192.0.2.1:0'\nlisten = '127.0.0.1:0'", "cannot serve metrics"),
        (
            "listen = '127.0.0.1:0'\n[[outbound]]\ntcp = '192.0.2.1:7'\nto = ['127.0.0.1']",
            "192.0.2.1:7",
        ),
    ];
    for (settings, cause) in cases {
        Node::new().configure(settings).fails("serve", 1, cause);
    }
}
