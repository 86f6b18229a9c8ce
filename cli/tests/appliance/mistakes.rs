//! Mistakes that must not pass in silence, or under another cause's name.

use crate::harness::{Node, PATIENT, assert_fails};

#[test]
fn config_check_says_what_cannot_work_on_this_host() {
    Node::new().configure("cpus = '1000'").fails("config check", 2, "CPU 1000");
    let outbound = "[[outbound]]\nto = ['127.0.0.1']\nsocket";
    Node::new().configure(&format!("{outbound} = 'a'\n{outbound} = 'a'")).fails(
        "config check",
        2,
        "another outbound",
    );
    for (text, warning) in [
        ("metrics = '192.0.2.1:9768'".to_owned(), "cannot listen on 192.0.2.1"),
        ("interface = 'absent0'".to_owned(), "absent0"),
        (format!("{outbound} = 'absent/a'"), "does not exist"),
        (format!("{outbound} = 'a'"), "\"default\" has expired or been revoked"),
    ] {
        let node = Node::new().configure(&text);
        node.ok("keys add billing", b"");
        node.ok("keys revoke default", b"");
        let said = String::from_utf8(node.output("config check", b"").stderr).unwrap();
        assert!(said.contains(warning), "{said}");
    }
}
