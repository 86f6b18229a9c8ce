//! A node with a certificate beside peers that know of none.

use super::RELEASES;
use crate::authorities::{Authority, TABLE, id};
use crate::harness::{Node, PATIENT};

#[test]
fn an_earlier_release_is_a_peer_in_both_roles_until_a_certificate_is_required() {
    for number in RELEASES {
        let mut old = Node::new().with_binary(&released!(number));
        let old_address = old.serve_on_loopback();
        let mut new = Authority::new().node(&old, "db", "");
        let address = new.serve_on_loopback();
        assert_eq!(old.ok(&format!("call {address} {PATIENT}"), b"hello"), b"hello");
        let call = format!("call {old_address} {PATIENT}");
        assert_eq!(new.ok(&call, b"hello"), b"hello");
        new.fails(
            &format!("{call} --server-identity {}", id("db")),
            1,
            "is missing, and one is required",
        );

        let new = new.configure(&format!("{TABLE}required = true"));
        new.ok("reload", b"");
        new.fails(&call, 1, "is missing, and one is required");
        old.fails(&format!("call {address} --timeout 500ms"), 1, "no answer");
        new.wait_for_stat("drops/certificate_missing", 1);
        assert_eq!(new.stat("requests"), 1);
    }
}
