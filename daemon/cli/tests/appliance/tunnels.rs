//! Redis, Postgres, TLS and a WebSocket between two hosts. The comparison suite has the programs, and
//! tests on loopback what else a tunnel does.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use wsmp_testbed::{Host, Lan, needs_root, run, wait_for};

use crate::harness::{BACK_ENDS, Node, get, python};

/// In the order of their ports, each with the setting that it goes through.
const PROGRAMS: [(&str, &str); 4] =
    [("redis", "tunnel"), ("postgres", "tunnel"), ("tls", "tunnel"), ("websocket", "http")];
const FIRST_PORT: usize = 7000;

fn programs(host: &Host, role: &str, folder: &Path) -> Command {
    let mut command = host.command(python());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../gateway/tests/comparison/programs.py");
    command.args(["-B", script, role]).arg(folder).arg(FIRST_PORT.to_string());
    command
}

#[test]
fn real_programs_see_what_they_see_directly_on_both_back_ends_and_under_loss() {
    needs_root!();
    if std::env::var_os("POSTGRES_BIN").is_none() {
        return wsmp_testbed::skip("Postgres, which `cargo xtask test` fetches");
    }
    let lan = Lan::bridged(2).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let mut servers = programs(&lan.hosts[0], "serve", folder.path());
    // They end when their input does.
    let mut servers = servers.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let ready = BufReader::new(servers.stdout.take().unwrap()).lines().next();
    assert_eq!(ready.unwrap().unwrap(), "ready");
    let direct = run(&mut programs(&lan.hosts[0], "call", folder.path())).unwrap();
    assert_eq!(direct.lines().count(), PROGRAMS.len());

    let mut services = String::new();
    let mut outbounds = "client.timeout = '25s'\n".to_owned();
    for (port, (name, way)) in (FIRST_PORT..).zip(PROGRAMS) {
        let scheme = if way == "http" { "http://" } else { "" };
        services += &format!("[[service]]\nname = '{name}'\n{way} = '{scheme}127.0.0.1:{port}'\n");
        let to = Lan::v4(0);
        outbounds += &format!(
            "[[outbound]]\n{way} = '127.0.0.1:{port}'\nto = ['{to}']\nservice = '{name}'\n"
        );
    }
    for loss in [0, 1] {
        if loss > 0 {
            lan.set_loss(loss).unwrap();
        }
        for io in BACK_ENDS {
            let mut server = Node::new().on(&lan.hosts[0]).configure(&services);
            let mut client = server.twin().on(&lan.hosts[1]).configure(&outbounds);
            server.serve_on_lan(io);
            client.serve_on_lan(io);
            let seen = run(&mut programs(&lan.hosts[1], "call", folder.path())).unwrap();
            assert_eq!(seen, direct, "{io}, {loss}% loss");
            assert_eq!(client.stat("drops/tunnel_failed"), 0);
            assert!(loss == 0 || client.stat("counters/bytes_resent") > 0);
        }
    }
    assert!(servers.wait().unwrap().success());
}

#[test]
fn the_metrics_and_the_status_show_a_tunnel_s_connections() {
    let application = TcpListener::bind("127.0.0.1:0").unwrap();
    let service =
        format!("[[service]]\nname = 'app'\ntunnel = '{}'", application.local_addr().unwrap());
    let mut server = Node::new().configure(&format!("metrics = '127.0.0.1:0'\n{service}"));
    let address = server.serve_on_loopback();
    let outbound =
        format!("[[outbound]]\ntunnel = 'out.sock'\nto = ['{address}']\nservice = 'app'");
    let mut client = server.twin().configure(&outbound);
    client.serve_on_loopback();
    let connect = || {
        let caller = UnixStream::connect(client.path("out.sock")).unwrap();
        (caller, application.accept().unwrap().0)
    };
    let _open = connect();
    let (mut caller, mut accepted) = connect();
    accepted.write_all(b"hello").unwrap();
    drop(accepted);
    assert_eq!(caller.read_to_end(&mut Vec::new()).unwrap(), 5);
    drop(caller);
    let metrics = server.json("status")["metrics"].as_str().unwrap().to_owned();
    let lines = [
        r#"wsmp_tunnel_connections{kind="service",name="app"} 1"#,
        r#"wsmp_tunnel_bytes_total{kind="service",name="app",direction="read"} 5"#,
        r#"wsmp_tunnel_ends_total{kind="service",name="app",end="closed"} 1"#,
    ];
    wait_for("the metrics", || lines.iter().all(|line| get(&metrics, "/metrics").1.contains(line)))
        .unwrap();
    assert!(String::from_utf8(server.ok("status", b"")).unwrap().contains("1 closed"));
    drop(application);
    assert_eq!(get(&metrics, "/readyz?service=app").0, 503);
}
