//! Metrics, logs, `top`, `doctor`, the dissector and the manuals.

use std::fs::{self, File};
use std::net::{TcpStream, UdpSocket};
use std::os::unix::net::UnixListener;
use std::process::Command;

use serde_json::Value;
use wsmp_testbed::{INTERFACE, Lan, Process, needs_root, run, wait_for};

use crate::authorities::{Authority, TABLE};
use crate::harness::{Capture, Node, PATIENT, get};

#[test]
fn promtool_accepts_the_metrics_and_readiness_ends_with_a_drain() {
    let service = "[[service]]\nname = \"app\"\nid = 1\nsocket = \"app.sock\"\ntimeout = \"25s\"";
    let mut node = Node::new()
        .configure(&format!("metrics = \"127.0.0.1:0\"\ndrain_timeout = \"25s\"\n{service}"));
    let application = UnixListener::bind(node.path("app.sock")).unwrap();
    let address = node.serve_on_loopback();
    let endpoint = node.json("status")["metrics"].as_str().unwrap().to_owned();
    node.ok(&format!("call {address} {PATIENT}"), b"x");
    node.fails(&format!("call {address} --service 9 {PATIENT}"), 1, "no service 9");

    let _silent = TcpStream::connect(&endpoint).unwrap();
    let (code, metrics) = get(&endpoint, "/metrics");
    assert!(code == 200 && metrics.contains("\nwsmp_requests_total 1"), "{metrics}");
    assert!(metrics.contains("\nwsmp_drops_total{reason=\"unknown_service\"} 1"));
    fs::write(node.path("metrics"), metrics).unwrap();
    let promtool = std::env::var("PROMTOOL").unwrap_or_else(|_| {
        format!("{}/../../target/tools/usr/bin/promtool", env!("CARGO_MANIFEST_DIR"))
    });
    run(Command::new(promtool)
        .args(["check", "metrics"])
        .stdin(File::open(node.path("metrics")).unwrap()))
    .expect("`cargo xtask test` fetches promtool");

    assert_eq!(["/healthz", "/readyz", "/"].map(|path| get(&endpoint, path).0), [200, 200, 404]);
    let _call =
        Process::spawn(&mut node.command(&format!("call {address} --service app {PATIENT}")))
            .unwrap();
    node.wait_for_stat("usage/running", 1);
    node.process.as_mut().unwrap().signal("SIGTERM").unwrap();
    wait_for("readiness to end", || get(&endpoint, "/readyz").0 == 503).unwrap();
    assert_eq!(get(&endpoint, "/healthz").0, 200);
    drop(application);
}

#[test]
fn logs_can_be_json_and_a_flood_costs_one_line() {
    let mut node = Node::new().configure("log_format = \"JSON\"");
    let address = node.serve_on_loopback();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    assert!(node.json("status")["metrics"].is_null());
    let start = std::time::Instant::now();
    (0..200).for_each(|_| _ = socket.send_to(b"junk", address).unwrap());
    wait_for("the drops to be logged", || {
        node.log().contains("malformed") && node.log().ends_with('\n')
    })
    .unwrap();
    let lines: Vec<Value> =
        node.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines[0]["io"] == "socket"
            && lines[1]["reason"] == "malformed"
            && lines[1]["level"] == "WARN"
    );
    assert!(lines.len() as u64 <= 2 + start.elapsed().as_secs() / 10);
}

#[test]
fn top_reports_rates() {
    let mut node = Node::new();
    let address = node.serve_on_loopback();
    let _load = node.load(&format!("{address} --rate 1000"));
    let busy = || {
        let sample = node.json("top --interval 100ms --count 1");
        let total = &sample["total"];
        total["requests_per_second"].as_f64() > Some(0.0)
            && total["round_trip_us"].is_f64()
            && sample["workers"][0]["sessions"] == 1
    };
    wait_for("a sample with traffic", busy).unwrap();
    node.fails("top", 2, "needs a terminal");
}

#[test]
fn doctor_names_fixes_that_work_and_disturbs_nothing() {
    needs_root!();
    let lan = Lan::pair().unwrap();
    let host = &lan.hosts[0];
    let node =
        Node::new().on(host).configure(&format!("io = \"xdp\"\ninterface = \"{INTERFACE}\""));
    let examine = |node: &Node<'_>| {
        let output = node.output("doctor --json", b"");
        (output.status.code(), serde_json::from_slice::<Vec<Value>>(&output.stdout).unwrap())
    };
    let fixes = |findings: Vec<Value>| {
        findings
            .iter()
            .filter_map(|finding| finding["fix"].as_str().map(str::to_owned))
            .collect::<Vec<_>>()
    };
    host.sh(&format!("ip link set {INTERFACE} down mtu 1300; ethtool -K {INTERFACE} tx off"))
        .unwrap();
    let (code, findings) = examine(&node);
    let needed = fixes(findings);
    assert_eq!((code, needed.len()), (Some(1), 3), "{needed:?}");
    needed.iter().for_each(|fix| drop(host.sh(fix).unwrap()));
    assert_eq!(fixes(examine(&node).1), [""; 0]);

    let mut server = node.twin().on(host);
    server.serve_on_lan("xdp");
    let client = node.twin().on(&lan.hosts[1]);
    let load = client.load(&format!("{} --rate 1000", Lan::v4(0)));
    let before = host.sh("ip -d link | grep -v '^ *link'").unwrap();
    server.wait_for_stat("requests", 10);
    let (code, findings) = examine(&node);
    assert!(
        code == Some(1)
            && findings
                .iter()
                .any(|finding| finding["detail"].as_str().unwrap().contains("\"wsmp_steer\""))
    );
    assert!(
        findings.iter().any(|finding| finding["check"] == "driver" && finding["detail"] == "veth")
    );
    server.ok(&format!("doctor --interface {INTERFACE}"), b"");
    assert_eq!(host.sh("ip -d link | grep -v '^ *link'").unwrap(), before);
    load.finish_cleanly();
}

#[test]
fn tshark_decodes_a_real_capture() {
    needs_root!();
    let lan = Lan::bridged(2).unwrap();
    let (server, client) = Node::pair(&lan, "xdp");
    let mut capture = Capture::start(&lan);
    let call = format!("call {} {PATIENT}", Lan::v4(0));
    client.ok(&call, &[0; 3000]);
    Authority::new().issue(&server, "db");
    let server = server.configure(&format!("{TABLE}required = true"));
    server.ok("reload", b"");
    client.fails(&call, 1, "certificate");
    let certified = Authority::new().node(&server, "web", "").on(&lan.hosts[1]);
    certified.fails(&call, 1, "certificate");
    // A pcap file: its header for Ethernet, then each packet behind a time and its length twice.
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for packet in capture.packets() {
        file.extend(
            [0, 0, packet.len() as u32, packet.len() as u32].map(u32::to_le_bytes).concat(),
        );
        file.extend(packet);
    }
    fs::write(client.path("capture.pcap"), file).unwrap();
    let script = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/../../deploy/wsmp.lua");
    let fields = "-n -Y udp.port==9767 -T fields -e wsmp_rpc.handshake.type -e wsmp_rpc.frame_id -e wsmp_rpc.frame_count -e _ws.col.Info -e wsmp_rpc.hello.features -e wsmp_rpc.hello.usual_timeout -e _ws.expert";
    let decoded = run(Command::new("tshark")
        .args(["-X", script, "-r"])
        .arg(client.path("capture.pcap"))
        .args(fields.split(' ')))
    .unwrap();
    for expected in [
        "1,3\t\t\tClientHello, KeyExchange\t0x1f\t25000\t",
        "2,3,4\t\t\tServerHello, KeyExchange, Finished\t0x1f\t",
        "ServerHello, KeyExchange, Finished\t0x3f\t",
        "\tCertificate required\t",
        "\t2\t3\tFrame 3/3 of envelope ",
    ] {
        assert!(decoded.contains(expected), "{decoded}");
    }
    assert!(!decoded.contains("Error") && !decoded.contains("Malformed"), "{decoded}");
}
