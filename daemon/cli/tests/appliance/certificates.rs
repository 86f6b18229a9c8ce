//! Nodes with certificates: who is refused, rotation under load, and moving a cluster over.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::process::Command;

use serde_json::Value;
use wsmp_testbed::{Lan, Process, needs_root, wait_for};

use crate::authorities::{Authority, TABLE, id};
use crate::harness::{BACK_ENDS, Node, PATIENT, get};
use crate::http::upstream;

/// An HTTP server, and the service `who` for these callers, which answers with its headers.
fn who(allow: &str) -> (Process, String) {
    let (upstream, port) = upstream(Command::new("python3"), "127.0.0.1", 0);
    let url = format!("http://127.0.0.1:{port}/headers");
    (upstream, format!("[[service]]\nname = 'who'\nid = 1\nhttp = '{url}'\nallow = [{allow}]\n"))
}

#[track_caller]
fn wait_for_log(node: &Node<'_>, parts: &[&str]) {
    let has_line = || node.log().lines().any(|line| parts.iter().all(|part| line.contains(part)));
    wait_for("the log", has_line).unwrap_or_else(|_| panic!("{parts:?}: {}", node.log()));
}

#[test]
fn an_http_server_gets_the_proved_id_and_no_other() {
    let authority = Authority::new();
    let (_upstream, service) = who(&format!("'{}', 'default'", id("web")));
    let mut server =
        authority.node(&Node::new(), "db", &format!("metrics = '127.0.0.1:0'\n{service}"));
    let address = server.serve_on_loopback();
    // Nothing else listens on this address.
    let local = format!("127.0.31.1:{}", address.port());
    let outbound = format!(
        "access_log = 'access.log'\nclient.timeout = '25s'\n[[outbound]]\nhttp = '{local}'\nto = ['{address}']\nservice = 'who'"
    );
    let certified = authority.node(&server, "web", &outbound);
    for (mut client, expected) in
        [(certified, vec![id("web")]), (server.twin().configure(&outbound), vec![])]
    {
        client.serve_on_loopback();
        let forged = ["wsmp-identity", "WSMP-Identity", "wsmp_identity"]
            .map(|name| format!("{name}: {}", id("admin")));
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--data", "x"])
            .args(forged.iter().flat_map(|header| ["-H", header]));
        let seen = wsmp_testbed::run(curl.arg(&local)).unwrap();
        let ids = seen.lines().filter_map(|line| line.strip_prefix("wsmp-identity: "));
        assert!(
            ids.eq(&expected) && seen.contains("wsmp-key") && !seen.contains("admin"),
            "{seen}"
        );
        let plain = format!("call {address} --service who {PATIENT}");
        let seen = String::from_utf8(client.ok(&plain, b"")).unwrap();
        assert_eq!(seen.contains(&id("web")), !expected.is_empty(), "{seen}");
        client.fails(&format!("{plain} --header wsmp-identity=x"), 1, "wsmp-identity");
        if expected.is_empty() {
            continue;
        }
        assert_eq!(crate::access_log::lines(&client, "access.log", 1)[0]["identity"], id("db"));
        let sessions = client.json("sessions list");
        assert_eq!(sessions[0]["identity"], id("db"));
        assert_eq!(sessions[0]["key_exchange"], "X25519MLKEM768");
        assert!(
            String::from_utf8(client.ok("status", b""))
                .unwrap()
                .contains("1 X25519MLKEM768, 0 X25519")
        );
    }
    let status = server.json("status");
    assert!(
        (89 * 86_400..=90 * 86_400)
            .contains(&status["certificate"]["seconds_left"].as_u64().unwrap())
    );
    let metrics = get(status["metrics"].as_str().unwrap(), "/metrics").1;
    assert!(
        metrics.contains(&format!(
            "wsmp_certificate_remaining_seconds{{identity=\"{}\"}} 777",
            id("db")
        )),
        "{metrics}"
    );
}

#[test]
fn each_impostor_is_refused_with_its_cause_in_the_log_and_a_counter() {
    let authority = Authority::new();
    let (_upstream, service) = who(&format!("'{}'", id("web")));
    let mut server = authority.node(&Node::new(), "db", &service);
    let revoked = authority.node(&server, "web", "");
    authority.revoke(&revoked, &server);
    let address = server.serve_on_loopback();
    let call = format!("call {address} --service who {PATIENT}");

    let foreign = Authority::new().node(&server, "web", "");
    let both =
        [authority.path("ca.pem"), foreign.path("bundle.pem")].map(|path| fs::read(path).unwrap());
    fs::write(foreign.path("bundle.pem"), both.concat()).unwrap();
    for (client, cause, counter) in [
        (&foreign, "not from a trusted authority", "untrusted"),
        (&revoked, "has been revoked", "revoked"),
    ] {
        client.fails(
            &call,
            1,
            &format!(
                "refuses us: our certificate {}{cause}",
                if counter == "untrusted" { "is " } else { "" }
            ),
        );
        wait_for_log(&server, &["a peer was refused", cause, &id("web")]);
        assert!(server.stat(&format!("drops/certificate_{counter}")) > 0);
    }

    // The log has one line in 5 s for each service's refusals, so each gets a fresh server.
    for (client, cause) in [
        (server.twin(), "may not use service `who` without a certificate".to_owned()),
        (authority.node(&server, "batch", ""), format!("neither {} nor", id("batch"))),
        (authority.node(&server, "web2", ""), format!("neither {} nor", id("web2"))),
        (authority.node(&server, "web/admin", ""), format!("neither {} nor", id("web/admin"))),
    ] {
        server.serve(&format!("--listen {address} --io socket"));
        client.fails(&call, 1, &cause);
        wait_for_log(&server, &["forbidden", &cause]);
        assert_eq!((server.stat("drops/forbidden"), server.stat("requests")), (1, 0));
    }
    authority.node(&server, "web", "").ok(&call, b"");
}

#[test]
fn a_client_refuses_the_wrong_server_and_one_without_a_certificate() {
    let authority = Authority::new();
    let plain = Node::new();
    let cases = [
        (
            authority.node(&plain, "db2", ""),
            "a SPIFFE id that is not in `server_identities`",
            "wrong_id",
        ),
        (Authority::new().node(&plain, "db", ""), "is not from a trusted authority", "untrusted"),
        (plain.twin(), "is missing, and one is required", "missing"),
    ];
    for (mut server, cause, counter) in cases {
        let address = server.serve_on_loopback();
        let mut client = authority.node(&plain, "web", &tunnel_to(address));
        client.fails(&format!("call {address} --server-identity {} {PATIENT}", id("db")), 1, cause);
        client.serve_on_loopback();
        let _ = UnixStream::connect(client.path("out.sock")).unwrap().read(&mut [0]);
        wait_for_log(&client, &["a peer was refused", &address.to_string()]);
        assert!(client.stat(&format!("drops/certificate_{counter}")) > 0);
        assert_eq!(server.stat("requests"), 0);
    }
}

fn tunnel_to(server: SocketAddr) -> String {
    format!(
        "client.timeout = '25s'\n[[outbound]]\ntunnel = 'out.sock'\nto = ['{server}']\nservice = 'app'\nserver_identities = ['{}']",
        id("db")
    )
}

/// A server `db` and a client `web`, with one connection through them.
struct Tunnel {
    server: Node<'static>,
    client: Node<'static>,
    address: SocketAddr,
    caller: UnixStream,
    accepted: std::net::TcpStream,
}

impl Tunnel {
    fn open(authority: &Authority, web: &str) -> Self {
        let application = TcpListener::bind("127.0.0.1:0").unwrap();
        let service =
            format!("[[service]]\nname = 'app'\ntunnel = '{}'", application.local_addr().unwrap());
        let mut server = authority.node(&Node::new(), "db", &service);
        let address = server.serve_on_loopback();
        let mut client = authority.node(&server, web, &tunnel_to(address));
        client.serve_on_loopback();
        let caller = UnixStream::connect(client.path("out.sock")).unwrap();
        Self { server, client, address, caller, accepted: application.accept().unwrap().0 }
    }

    fn carries(&mut self) -> bool {
        let mut byte = [0];
        self.caller.write_all(b"a").and_then(|()| self.accepted.read_exact(&mut byte)).is_ok()
            && self
                .accepted
                .write_all(b"b")
                .and_then(|()| self.caller.read_exact(&mut byte))
                .is_ok()
    }
}

#[test]
fn certificates_are_replaced_under_load_however_their_files_are_written() {
    let authority = Authority::new();
    let mut tunnel = Tunnel::open(&authority, "web");
    let load = tunnel.client.load(&format!("{} --inflight 8 --rate 500", tunnel.address));
    tunnel.server.wait_for_stat("key_exchanges/X25519MLKEM768", 2);
    let Tunnel { server, client, .. } = &tunnel;

    // One file after the other, with a long pause and a half-written file between them.
    let next = authority.node(server, "db", "");
    fs::copy(next.path("svid.key"), server.path("svid.key")).unwrap();
    wait_for_log(server, &["the earlier certificate stays in use", "does not match"]);
    assert!(server.json("status")["certificate"]["problem"].is_string());
    let chain = fs::read(next.path("svid.pem")).unwrap();
    fs::write(server.path("svid.pem"), &chain[..300]).unwrap();
    wait_for_log(server, &["cut short"]);
    fs::write(server.path("svid.pem"), chain).unwrap();
    server.wait_for_stat("counters/key_renewals", 2);
    assert!(server.json("status")["certificate"]["problem"].is_null());

    // As Kubernetes does it: the files are links through one link to a directory, which is swapped.
    let versions = [(); 2].map(|()| authority.node(client, "web", ""));
    let replace_link = |target: std::path::PathBuf, name| {
        symlink(target, client.path("draft")).unwrap();
        fs::rename(client.path("draft"), client.path(name)).unwrap();
    };
    for (version, renewals) in versions.iter().zip([4, 6]) {
        replace_link(version.path(""), "..data");
        for name in ["svid.key", "svid.pem"].into_iter().filter(|_| renewals == 4) {
            replace_link(["..data", name].iter().collect(), name);
        }
        server.wait_for_stat("counters/key_renewals", renewals);
    }

    // The old certificates are no longer in use, so revoking them cuts nothing.
    authority.revoke(&versions[0], server);
    wait_for_log(server, &["the revocation lists have changed"]);
    assert_eq!(
        (server.stat("counters/handshakes"), server.stat("drops/certificate_revoked")),
        (2, 0)
    );
    load.finish_cleanly();
    assert!(tunnel.carries());
}

#[test]
fn a_tunnel_ends_with_its_caller_s_certificate() {
    let authority = Authority::new();
    let mut tunnel = Tunnel::open(&authority, "web");
    assert!(tunnel.carries());
    // The server's own files are broken meanwhile, which must not hold the revocation up.
    fs::write(tunnel.server.path("svid.key"), "").unwrap();
    authority.revoke(&tunnel.client, &tunnel.server);
    wait_for("the revocation", || !tunnel.carries()).unwrap();
    wait_for_log(&tunnel.server, &["has been revoked", &id("web")]);

    // A root is given up even by a node whose own certificate is from it.
    let mut tunnel = Tunnel::open(&authority, "web");
    fs::copy(Authority::new().path("ca.pem"), tunnel.server.path("bundle.pem")).unwrap();
    wait_for("the distrust", || !tunnel.carries()).unwrap();

    let mut tunnel = Tunnel::open(&authority, "web");
    authority.issue(&tunnel.client, "web --expires 8s");
    wait_for("the expiry", || !tunnel.carries()).unwrap();
    wait_for_log(&tunnel.server, &["has expired", &id("web")]);
    assert_eq!(tunnel.server.stat("drops/certificate_expired"), 1);
    let _ = UnixStream::connect(tunnel.client.path("out.sock")).unwrap().read(&mut [0]);
    wait_for_log(&tunnel.client, &["a peer refused this node", "has expired"]);
    assert!(tunnel.client.json("status")["certificate"]["seconds_left"].as_i64() < Some(0));
}

/// The steps are those of docs/operate/certificates.md.
#[test]
fn a_running_cluster_moves_to_certificates_node_by_node_under_loss_and_fails_no_call() {
    needs_root!();
    for io in BACK_ENDS {
        let lan = Lan::bridged(3).unwrap();
        lan.set_loss(1).unwrap();
        let authority = Authority::new();
        let first = Node::new();
        let _upstreams = Vec::from_iter(
            lan.hosts.iter().map(|host| upstream(host.command("python3"), "127.0.0.1", 8080)),
        );
        // Each node serves the one before it, and calls the one after it.
        let settings = |host: usize, step: usize| {
            let [before, after] =
                [host + 2, host + 1].map(|other| id(&format!("node{}", other % 3)));
            let allow = if step >= 2 { &before } else { "default" };
            let pins = if step >= 2 { format!("'{after}'") } else { String::new() };
            let table = ["", TABLE, TABLE, &format!("{TABLE}required = true")][step].to_owned();
            format!(
                "client.timeout = '25s'\n[cluster]\nadvertise = '{}:9767'\nbootstrap = ['{}']\n\
                 [[service]]\nname = 'app'\nhttp = 'http://127.0.0.1:8080'\nallow = ['{allow}']\n\
                 [[outbound]]\nhttp = '127.0.0.1:8081'\nto = ['{}']\nservice = 'app'\nserver_identities = [{pins}]\n{table}",
                Lan::v4(host),
                Lan::v4(0),
                Lan::v4((host + 1) % 3),
            )
        };
        let mut nodes =
            [0, 1, 2].map(|host| first.twin().on(&lan.hosts[host]).configure(&settings(host, 0)));
        nodes.iter_mut().for_each(|node| node.serve_on_lan(io));
        let script = "while [ ! -e $0 ]; do curl --silent --show-error --fail-with-body --data x 'http://127.0.0.1:8081/echo' >/dev/null || exit 1; done";
        let load = |host: &wsmp_testbed::Host| {
            Process::spawn(host.command("sh").args(["-c", script]).arg(first.path("stop"))).unwrap()
        };
        let loads = Vec::from_iter(lan.hosts.iter().map(load));
        for step in 1..=3 {
            for (host, node) in nodes.iter().enumerate() {
                if step == 1 {
                    authority.issue(node, &format!("node{host}"));
                }
                fs::write(node.path("wsmp.toml"), settings(host, step)).unwrap();
                node.ok("reload", b"");
                node.wait_for_stat("requests", node.stat("requests") + 3);
            }
            // A server keeps a session whose close was lost until `idle_timeout`, so this asks the clients.
            let is_done =
                |session: &Value| session["direction"] == "in" || session["identity"].is_string();
            let has_moved = || {
                nodes
                    .iter()
                    .all(|node| node.json("sessions list").as_array().unwrap().iter().all(is_done))
            };
            wait_for("every session to have certificates", has_moved).unwrap();
        }
        fs::write(first.path("stop"), "").unwrap();
        for (mut load, node) in loads.into_iter().zip(&nodes) {
            assert!(load.0.wait().unwrap().success(), "{}", node.log());
            let peers = node.json("cluster peers");
            assert_eq!(
                peers.as_array().unwrap().iter().filter(|peer| peer["state"] == "up").count(),
                3
            );
        }
        first.twin().on(&lan.hosts[0]).fails(
            &format!("call {} {PATIENT}", Lan::v4(1)),
            1,
            "our certificate is missing",
        );
        wait_for_log(&nodes[1], &["a peer was refused", "is missing"]);
    }
}

#[test]
fn an_open_session_is_served_while_a_crowd_shakes_hands() {
    let authority = Authority::new();
    let mut tunnel = Tunnel::open(&authority, "web");
    let crowd = tunnel
        .client
        .load(&format!("{} --sessions 2000 --inflight 2000 --rate 4000", tunnel.address));
    let mut during = 0;
    let has_all = || {
        (0..20).for_each(|_| assert!(tunnel.carries()));
        let so_far = tunnel.server.stat("key_exchanges/X25519MLKEM768");
        during += usize::from((2..2001).contains(&so_far));
        so_far > 2000
    };
    wait_for("the crowd", has_all).unwrap();
    assert!(during > 0, "the tunnel carried nothing until the last handshake had ended");
    crowd.finish_cleanly();
}

#[test]
fn the_node_logs_what_each_key_command_has_changed() {
    let mut node = Authority::new().node(&Node::new(), "db", "");
    node.serve_on_loopback();
    // A broken certificate must not hold a change of keys up.
    fs::write(node.path("svid.pem"), "").unwrap();
    let fingerprint = |arguments| node.json(arguments)["fingerprint"].as_str().unwrap().to_owned();
    let first = fingerprint("keys add billing");
    wait_for_log(&node, &["a key was added name=\"billing\"", &first, "state=\"active\""]);
    let second = fingerprint("keys rotate billing");
    wait_for_log(&node, &["a key was added", &second, "state=\"next\""]);
    fingerprint("keys rotate billing --finish");
    wait_for_log(&node, &[&first, "state=\"retiring\" was=\"active\" expires="]);
    wait_for_log(&node, &[&second, "state=\"active\" was=\"next\""]);
    node.json("keys revoke billing");
    wait_for_log(&node, &[&second, "state=\"revoked\""]);
    assert_eq!(node.log().matches("name=\"default\"").count(), 0);
    assert_eq!(node.json("status")["certificate"]["identity"], id("db"));
}
