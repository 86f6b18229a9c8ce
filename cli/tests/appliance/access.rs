//! Who may use the control socket, and which privileges the node keeps.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use wsmp_testbed::{Lan, needs_root};

use crate::harness::{BINARY, Node, assert_fails};

#[test]
fn only_the_owner_root_and_the_group_can_use_the_control_socket() {
    needs_root!();
    for (settings, group_may) in [("# the defaults", false), ("control_group = \"4242\"", true)] {
        let mut node = Node::new().configure(settings);
        fs::set_permissions(node.path(""), Permissions::from_mode(0o755)).unwrap();
        node.serve_on_loopback();
        // The build may lie where other users cannot reach it, so the binary is run by descriptor.
        let status_as = |group| {
            let line = format!(
                "setpriv --reuid 4241 --regid {group} --clear-groups /proc/self/fd/3 status 3<{BINARY}"
            );
            Command::new("sh")
                .args(["-c", &line])
                .env("WSMP_CONFIG", node.path("wsmp.toml"))
                .output()
                .unwrap()
        };
        assert_fails(&status_as(4241), 1, "only the node's user, root and `control_group`");
        assert_eq!(status_as(4242).status.success(), group_may);
    }
    Node::new().configure("control_group = \"no-such-group\"").fails(
        "config check",
        2,
        "no such group",
    );
}

#[test]
fn each_thread_keeps_only_the_capabilities_that_it_uses() {
    needs_root!();
    const FILES: u64 = 1 << 1;
    const ROUTES: u64 = 1 << 12 | 1 << 39;
    const XDP: u64 = ROUTES | 1 << 13 | 1 << 14 | 1 << 38;
    let permitted = |node: &Node<'_>| {
        let threads =
            fs::read_dir(format!("/proc/{}/task", node.process.as_ref().unwrap().0.id())).unwrap();
        let of_thread = |thread: std::io::Result<fs::DirEntry>| {
            let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
            u64::from_str_radix(
                status.lines().find_map(|line| line.strip_prefix("CapPrm:\t")).unwrap(),
                16,
            )
            .unwrap()
        };
        let mut sets: Vec<_> = threads.map(of_thread).filter(|&set| set != 0).collect();
        sets.sort_unstable();
        sets
    };
    let lan = Lan::pair().unwrap();
    let (server, _) = Node::pair(&lan, "xdp");
    wsmp_testbed::wait_for("the drop", || {
        permitted(&server) == [FILES, FILES, ROUTES, FILES | XDP]
    })
    .unwrap();
    let mut plain = Node::new().on(&lan.hosts[1]);
    plain.serve("--io socket");
    wsmp_testbed::wait_for("the drop", || permitted(&plain) == [FILES; 3]).unwrap();
}
