//! Replacing a node's process while programs use it.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use wsmp_testbed::{Host, INTERFACE, Lan, Process, needs_root, wait_for};

use crate::grpc::serve_tonic;
use crate::harness::{BINARY, Node, OUTBOUND, PATIENT, UPSTREAM, get, is_running, python};
use crate::http::upstream;
use crate::inbox::{Echo, Inbox, Socket};

const HTTP: &str = "127.0.0.1:7000";
const TUNNEL: &str = "127.0.0.1:7001";
/// It prints a line for each call, and now and then pauses for long enough to be sent elsewhere.
const GRPCIO: &str = "
import grpc, random, sys, time
channel = grpc.insecure_channel(sys.argv[1], [('grpc.enable_http_proxy', 0)])
while True:
    print(channel.unary_unary('/grpc.testing.TestService/EmptyCall')(b''))
    time.sleep(random.uniform(0.2, 0.5) if random.random() < 0.005 else 0.001)
";

/// Echoes on every connection to `listener`, for as long as the tests run.
fn echo(listener: TcpListener) {
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || std::io::copy(&mut &stream, &mut &stream));
        }
    });
}

#[track_caller]
fn assert_echoes(stream: &mut (impl Read + Write)) {
    let mut heard = [0; 5];
    stream.write_all(b"hello").unwrap();
    stream.read_exact(&mut heard).unwrap();
    assert_eq!(&heard, b"hello");
}

/// Posts on one connection until it is told to close it, as a client that never retries would.
fn post_until_closed(host: &Host, mut go_on: impl FnMut() -> bool) {
    let mut stream = BufReader::new(host.enter(|| TcpStream::connect(HTTP)).unwrap());
    while go_on() {
        let request = b"POST /echo HTTP/1.1\r\nhost: app\r\ncontent-length: 5\r\n\r\nhello";
        stream.get_mut().write_all(request).unwrap();
        let head = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let head = Vec::from_iter(head);
        assert_eq!(head.first().map(String::as_str), Some("HTTP/1.1 200 OK"), "{head:?}");
        stream.read_exact(&mut [0; 5]).unwrap();
        if head.iter().any(|line| line == "connection: close") {
            return;
        }
    }
}

/// Stops the programs of a test however that ends.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn descriptors(node: &Node<'_>) -> usize {
    let is_alone = || node.json("status")["predecessors"].as_array().unwrap().is_empty();
    wait_for("the old processes to end", is_alone).unwrap_or_else(|_| panic!("{}", node.log()));
    fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count()
}

/// Upgrades a server and its caller 50 times each, under HTTP, gRPC, tunnels and a library's calls.
fn a_hundred_upgrades(io: &str) {
    let lan = Lan::pair().unwrap();
    let [serving, calling] = [&lan.hosts[0], &lan.hosts[1]];
    let _servers = (serve_tonic(serving), upstream(serving.command("python3"), "127.0.0.1", 7000));
    echo(serving.enter(|| TcpListener::bind(TUNNEL)).unwrap());
    let mut server = Node::new().on(serving).configure(&format!(
        "service = [{{ name = 'web', http = 'http://{HTTP}' }}, {{ name = 'rpc', grpc = '{UPSTREAM}' }},
                    {{ name = 'raw', tunnel = '{TUNNEL}' }}]"
    ));
    let to = format!("to = ['{}']", Lan::v4(0));
    let mut client = server.twin().on(calling).configure(&format!(
        "client.timeout = '25s'
         outbound = [{{ http = '{HTTP}', service = 'web', {to} }}, {{ http = '{OUTBOUND}', service = 'rpc', {to} }},
                     {{ tunnel = '{TUNNEL}', service = 'raw', {to} }}]"
    ));
    server.serve_on_lan(io);
    client.serve_on_lan(io);
    let at_first = [&server, &client].map(|node| (descriptors(node), node.mebibytes("VmRSS")));
    let link = || serving.sh(&format!("ip -o link show {INTERFACE}")).unwrap();

    let connect = || calling.enter(|| TcpStream::connect(TUNNEL)).unwrap();
    let is_over = AtomicBool::new(false);
    let progress = [const { AtomicU64::new(0) }; 3];
    let go_on = |program: usize| {
        progress[program].fetch_add(1, Relaxed);
        std::thread::sleep(Duration::from_millis(1));
        !is_over.load(Relaxed)
    };
    let mut pids = Vec::new();
    let bench = client.twin().on(calling);
    let load = bench.load(&format!("{} --rate 2000 --inflight 64 --io socket", Lan::v4(0)));
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&is_over);
        scope.spawn(|| {
            while go_on(0) {
                post_until_closed(calling, || go_on(0));
            }
        });
        scope.spawn(|| {
            while go_on(1) {
                assert_echoes(&mut connect());
            }
        });
        scope.spawn(|| {
            let mut grpcio = calling.command(python());
            grpcio.args(["-uc", GRPCIO, OUTBOUND]).stdout(Stdio::piped());
            let mut grpcio = Process::spawn(&mut grpcio).unwrap();
            let mut calls = BufReader::new(grpcio.0.stdout.take().unwrap()).lines();
            while !is_over.load(Relaxed) {
                calls.next().expect("a call has failed").unwrap();
                progress[2].fetch_add(1, Relaxed);
            }
        });
        // One tunnel outlasts all upgrades, and each of the others outlasts six.
        let mut first = connect();
        let mut recent = std::collections::VecDeque::new();
        for _ in 0..50 {
            recent.push_front(connect());
            recent.truncate(3);
            for node in [&mut server, &mut client] {
                recent.iter_mut().chain([&mut first]).for_each(assert_echoes);
                pids.push(node.pid());
                node.upgrade();
                assert_eq!(node.json("status")["io"], io);
                for program in &progress {
                    let before = program.load(Relaxed);
                    wait_for("a call", || program.load(Relaxed) > before + 1).unwrap();
                }
            }
            assert_eq!(link().contains("prog/xdp"), io == "xdp");
        }
    });
    load.finish_cleanly();

    for node in [&mut server, &mut client] {
        // That closes the idle connections to the applications.
        pids.push(node.pid());
        node.upgrade();
    }
    for (node, (open, memory)) in [&server, &client].into_iter().zip(at_first) {
        wait_for("descriptors to be closed", || descriptors(node) <= open).unwrap();
        assert!(node.mebibytes("VmRSS") <= memory + 4);
        assert!(
            !node.log().contains("ERROR") && !node.log().contains("failed service"),
            "{}",
            node.log()
        );
    }
    wait_for("every old process to end", || !pids.iter().any(|&pid| is_running(pid))).unwrap();
    let before = server.stat("xdp_redirected");
    assert_echoes(&mut connect());
    assert_eq!(server.stat("xdp_redirected") > before, io == "xdp");
}

#[test]
fn a_hundred_upgrades_on_sockets_fail_no_call_and_leave_nothing_behind() {
    needs_root!();
    a_hundred_upgrades("socket");
}

#[test]
fn a_hundred_upgrades_on_xdp_fail_no_call_and_leave_nothing_behind() {
    needs_root!();
    a_hundred_upgrades("xdp");
}

#[test]
fn a_bad_binary_or_configuration_leaves_the_old_process_serving() {
    needs_root!();
    let lan = Lan::pair().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let [link, script] = ["wsmp", "script"].map(|name| folder.path().join(name));
    let install = |target: &std::path::Path| {
        let _ = fs::remove_file(&link);
        symlink(target, &link).unwrap();
    };
    install(BINARY.as_ref());
    let mut node = Node::new().on(&lan.hosts[0]).with_binary(&link).configure("#");
    node.serve_on_lan("xdp");
    let mut node = node.with_binary(BINARY.as_ref());
    let client = node.twin().on(&lan.hosts[1]);
    let load = client.load(&format!("{} --rate 2000 --inflight 64 --io socket", Lan::v4(0)));

    let _taken = lan.hosts[0].enter(|| TcpListener::bind(TUNNEL)).unwrap();
    let mistakes = [
        ("lisen = 1".to_owned(), 2, "lisen"),
        ("key_file = 'none.toml'".to_owned(), 2, "none.toml"),
        // These fail only once the rings have been given up.
        (format!("metrics = '{TUNNEL}'"), 1, "cannot serve metrics"),
        (
            format!("outbound = [{{ tcp = '{TUNNEL}', to = ['::1'] }}]"),
            1,
            "cannot listen on 127.0.0.1:7001",
        ),
    ];
    for (text, code, cause) in mistakes {
        node = node.configure(&text);
        node.fails("upgrade", code, cause);
    }
    node = node.configure("#");
    install(&script);
    node.fails("upgrade", 1, "cannot run");
    // A child of another test that was forked during the write could keep the file busy.
    wsmp_testbed::run(
        Command::new("sh").args(["-c", r"printf '#!/bin/sh\nexit 3' >$0"]).arg(&script),
    )
    .unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    node.fails("upgrade", 1, "exit status: 3");

    let status = node.json("status");
    assert!(status["pid"] == node.pid() && status["io"] == "xdp", "{status}");
    node.wait_for_stat("xdp_redirected", node.stat("xdp_redirected") + 100);
    install(BINARY.as_ref());
    assert_eq!(node.upgrade(), node.stat("pid") as u32);
    load.finish_cleanly();
}

/// A node with a tunnel from `out.sock` through itself to an echo, and the tunnel's first connection.
fn tunnelling(settings: &str) -> (Node<'static>, UnixStream) {
    let application = TcpListener::bind("127.0.0.1:0").unwrap();
    let service = format!(
        "{settings}\nservice = [{{ name = 'raw', tunnel = '{}' }}]",
        application.local_addr().unwrap()
    );
    echo(application);
    let mut node = Node::new().configure(&service);
    let address = node.serve_on_loopback();
    let node = node.configure(&format!(
        "{service}\noutbound = [{{ tunnel = 'out.sock', service = 'raw', to = ['{address}'] }}]"
    ));
    node.ok("reload", b"");
    let mut stream = UnixStream::connect(node.path("out.sock")).unwrap();
    assert_echoes(&mut stream);
    (node, stream)
}

#[track_caller]
fn assert_ends(stream: &mut UnixStream) {
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let ending = stream.read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(ending, Ok(0) | Err(ErrorKind::ConnectionReset)), "{ending:?}");
}

#[test]
fn the_old_process_is_listed_until_its_last_connection_ends() {
    let (mut node, mut stream) = tunnelling("metrics = '127.0.0.1:0'");
    let before = node.json("status");
    let old = node.pid();
    let new = node.upgrade();
    let status = node.json("status");
    assert!(status["pid"] == new && status["predecessors"][0] == old, "{status}");
    assert_eq!([&status["listen"], &status["metrics"]], [&before["listen"], &before["metrics"]]);
    assert_eq!(get(status["metrics"].as_str().unwrap(), "/readyz").0, 200);
    let warning = String::from_utf8(node.output("sessions close --all", b"").stderr).unwrap();
    assert!(warning.contains(&format!("leaves out the sessions of process {old}")), "{warning}");
    assert_echoes(&mut stream);
    stream.shutdown(Shutdown::Write).unwrap();
    assert_ends(&mut stream);
    wait_for("its end", || !is_running(old)).unwrap();
    assert_eq!(node.process.as_mut().unwrap().0.wait().unwrap().code(), Some(0));
    assert_echoes(&mut UnixStream::connect(node.path("out.sock")).unwrap());
    node.ok("drain", b"");
    assert!(!node.path("out.sock").exists() && !node.path("control.sock").exists());
}

#[test]
fn a_connection_that_outlasts_the_stated_time_is_closed() {
    let (mut node, mut stream) = tunnelling("upgrade_timeout = '1s'");
    let old = node.pid();
    node.upgrade();
    assert_ends(&mut stream);
    wait_for("its end", || !is_running(old)).unwrap();
    assert!(node.log().contains("`upgrade_timeout` has passed"));
}

#[test]
fn no_old_process_outlives_the_node() {
    for signal in ["TERM", "KILL"] {
        let (mut node, mut stream) = tunnelling("drain_timeout = '1s'");
        let pids = [node.pid(), node.upgrade(), node.upgrade()];
        wsmp_testbed::run(Command::new("kill").args(["-s", signal, &pids[2].to_string()])).unwrap();
        assert_ends(&mut stream);
        wait_for("their end", || !pids.into_iter().any(is_running)).unwrap();
    }
}

#[test]
fn a_revoked_key_ends_the_sessions_of_an_old_process_too() {
    let (mut node, mut stream) = tunnelling("transport.stream_timeout = '2s'");
    node.upgrade();
    node.output("keys revoke default", b"");
    assert_ends(&mut stream);
}

#[test]
fn a_cluster_does_not_see_its_member_go() {
    needs_root!();
    let lan = Lan::pair().unwrap();
    let member = |node: Node<'static>, host| {
        let text = format!(
            "{}[cluster]\nadvertise = '{}:9767'\nbootstrap = ['{}']",
            Inbox::service("app", 1),
            Lan::v4(host),
            Lan::v4(0)
        );
        let mut node = node.on(&lan.hosts[host]).configure(&text);
        node.serve_on_lan("socket");
        node
    };
    let first = Node::new();
    let second = member(first.twin(), 1);
    // It is the only bootstrap node, so it has nobody to ask.
    let mut first = member(first, 0);
    let up = |node: &Node<'_>| node.json("cluster peers").to_string().matches("\"up\"").count();
    wait_for("the cluster", || up(&first) == 2 && up(&second) == 2).unwrap();
    let inbox = Inbox::listen(&second.path("app.sock"));
    for round in 1..=3 {
        let old = first.pid();
        first.upgrade();
        assert_eq!(up(&first), 2);
        first.ok("cluster broadcast --service app", b"news");
        assert_eq!(inbox.wait_for(round).len(), round);
        wait_for("its end", || !is_running(old)).unwrap();
        assert_eq!(up(&second), 2);
    }
}

#[test]
fn an_outbound_serves_while_its_node_drains() {
    let mut server = Node::new();
    let address = server.serve_on_loopback();
    let mut node = server.twin().configure(&format!(
        "drain_timeout = '60s'\nclient.timeout = '25s'\n{}[[outbound]]\nsocket = 'out.sock'\nto = ['{address}']",
        Inbox::service("slow", 1)
    ));
    let _application = Echo::listen(&node.path("slow.sock"), Duration::from_secs(3));
    let own = node.serve_on_loopback();
    let mut accepted = node.start(&format!("call {own} --service slow --data x {PATIENT}"));
    node.wait_for_stat("usage/running", 1);
    node.process.as_mut().unwrap().signal("SIGTERM").unwrap();
    wait_for("the drain", || node.json("status")["draining"] == true).unwrap();
    while accepted.try_wait().unwrap().is_none() {
        let mut socket = UnixStream::connect(node.path("out.sock")).unwrap();
        socket.put(&[3, 0, 0, 0, 0, 0, 0, 0]);
        assert_eq!(socket.get()[0], 4);
    }
    assert!(accepted.wait().unwrap().success());
    assert!(node.process.as_mut().unwrap().0.wait().unwrap().success());
}
