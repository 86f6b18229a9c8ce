//! gRPC's interoperability cases, between grpcio, tonic and `wsmp-tonic`, with nodes where those need them.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::json;
use tokio::runtime::Runtime;
use tonic::transport::Endpoint;
use wsmp_interop::proto::test_service_client::TestServiceClient;
use wsmp_interop::proto::{Empty, ResponseParameters, StreamingOutputCallRequest};
use wsmp_interop::{cases, server};
use wsmp_testbed::{Host, Lan, Process, needs_root, run, wait_for};
use wsmp_tonic::{Channel, HttpServices};

use crate::access_log::{assert_fields, lines};
use crate::harness::{BACK_ENDS, Node, OUTBOUND, UPSTREAM, await_upstream, bridged, python};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/interop/interop.py");

const FAILING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/appliance/failing.py");

/// The server of `failing.py`, and its address.
pub fn failing_server() -> (Process, String) {
    let mut server =
        Process::spawn(Command::new(python()).arg(FAILING).stdout(Stdio::piped())).unwrap();
    let port = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (server, format!("127.0.0.1:{port}"))
}

/// That server behind a node, which has an outbound to itself. The function calls through both, and
/// returns the status.
pub fn failing_service() -> (Process, Node<'static>, impl Fn(&str, &str) -> String) {
    let (server, upstream) = failing_server();
    let text = format!(
        "metrics = '127.0.0.1:0'\naccess_log = 'access.log'\nservice = [{{ name = 'app', grpc = '{upstream}' }}]"
    );
    let mut node = Node::new().configure(&text);
    let own = node.serve_on_loopback();
    let outbound = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let node = node.configure(&format!(
        "{text}\noutbound = [{{ http = '{outbound}', service = 'app', to = ['{own}'] }}]"
    ));
    node.ok("reload", b"");
    let call = move |method: &str, timeout: &str| {
        run(Command::new(python()).args([FAILING, &outbound, method, timeout]))
            .unwrap()
            .trim()
            .to_owned()
    };
    (server, node, call)
}

#[test]
fn statuses_are_counted_and_a_missed_deadline_is_not_a_cancellation() {
    let (_server, node, call) = failing_service();
    assert_eq!([call("Fail", "25"), call("FailLate", "25")], ["INTERNAL"; 2]);
    for line in lines(&node, "access.log", 4) {
        assert_fields(&line, &json!({ "status": 200, "grpc_status": 13 }));
    }
    assert_eq!([call("Hang", "3"), call("Hang", "-1")], ["DEADLINE_EXCEEDED", "CANCELLED"]);
    lines(&node, "access.log", 8);
    let status = node.json("status");
    let service =
        status["services"].as_array().unwrap().iter().find(|calls| calls["name"] == "app").unwrap();
    assert_fields(&service["grpc_responses"], &json!({ "INTERNAL": 2, "OK": 0 }));
    for calls in [service, &status["outbounds"][0]] {
        assert_fields(&calls["outcomes"], &json!({ "timeout": 1, "cancelled": 1 }));
    }
}

/// One whose threads are on `host`.
fn runtime_on(host: &Host) -> Runtime {
    host.enter(|| {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
    })
}

fn serve_grpcio(host: &Host) -> Process {
    let server = Process::spawn(
        host.command(python()).args([SCRIPT, "server", UPSTREAM]).stdout(Stdio::null()),
    );
    await_upstream(host);
    server.unwrap()
}

pub fn serve_tonic(host: &Host) -> Runtime {
    let runtime = runtime_on(host);
    runtime.spawn(
        tonic::transport::Server::builder().serve(UPSTREAM.parse().unwrap(), server::service()),
    );
    await_upstream(host);
    runtime
}

fn call_with_grpcio(host: &Host) {
    let passed = run(host.command(python()).args([SCRIPT, "client", OUTBOUND])).unwrap();
    assert_eq!(passed.lines().count(), 20, "{passed}");
}

pub fn call_with_tonic(host: &Host) {
    let runtime = runtime_on(host);
    let cases = async {
        let channel =
            Endpoint::try_from(format!("http://{OUTBOUND}")).unwrap().connect().await.unwrap();
        cases::run_all(channel.clone()).await;
        cases::the_server_knows_its_caller(TestServiceClient::with_interceptor(
            channel,
            cases::forge,
        ))
        .await;
    };
    host.enter(|| runtime.block_on(cases));
}

fn config_of(node: &Node) -> wsmp::Config {
    wsmp::Config::load(node.path("wsmp.toml")).unwrap()
}

fn call_with_wsmp_tonic(host: &Host, keys: &Node) {
    let runtime = runtime_on(host);
    let cases = async {
        let channel = Channel::connect(&config_of(keys), [Lan::v4(0)], "app").unwrap();
        cases::run_all(channel.clone()).await;
        cases::the_server_knows_its_caller(TestServiceClient::with_interceptor(
            channel,
            cases::forge,
        ))
        .await;
    };
    host.enter(|| runtime.block_on(cases));
}

pub fn lossy() -> Lan {
    let lan = Lan::bridged(2).unwrap();
    lan.set_loss(2).unwrap();
    lan
}

/// Every client against the server that `serve` starts behind a node, on both back ends.
fn behind_a_node<Server>(serve: fn(&Host) -> Server) {
    for io in BACK_ENDS {
        let lan = lossy();
        let _upstream = serve(&lan.hosts[0]);
        let [server, client] = bridged(&lan, io, &format!("grpc = '{UPSTREAM}'"));
        call_with_grpcio(&lan.hosts[1]);
        call_with_tonic(&lan.hosts[1]);
        call_with_wsmp_tonic(&lan.hosts[1], &client);
        assert!(server.stat("counters/bytes_resent") > 0);
        wait_for("cancelled calls to end", || server.stat("usage/running") == 0).unwrap();
        client.fails(&format!("call {} --service app", Lan::v4(0)), 1, "takes only gRPC calls");
    }
}

#[test]
fn a_grpcio_server_passes_with_every_client_under_loss() {
    needs_root!();
    behind_a_node(serve_grpcio);
}

#[test]
fn a_tonic_server_passes_with_every_client_under_loss() {
    needs_root!();
    behind_a_node(serve_tonic);
}

#[test]
fn a_wsmp_tonic_server_passes_with_every_client_under_loss() {
    needs_root!();
    let lan = lossy();
    let [mut unused, client] = bridged(&lan, "xdp", "grpc = 'unused:1'");
    unused.stop("SIGTERM");
    let runtime = runtime_on(&lan.hosts[0]);
    let has_peer = |request: tonic::Request<()>| match request.remote_addr() {
        Some(peer) if peer.ip().to_canonical() == Lan::v4(1) => Ok(request),
        _ => Err(tonic::Status::internal("the peer's address is wrong")),
    };
    let service = tonic::service::interceptor::InterceptedService::new(server::service(), has_peer);
    let start = async {
        wsmp::Server::builder(&config_of(&client)).http_service(1, "app", service).start()
    };
    let server = lan.hosts[0].enter(|| runtime.block_on(start)).unwrap();
    call_with_grpcio(&lan.hosts[1]);
    call_with_tonic(&lan.hosts[1]);
    call_with_wsmp_tonic(&lan.hosts[1], &client);
    wait_for("cancelled calls to end", || server.stats().running == 0).unwrap();
}

#[test]
fn many_streams_and_one_unread_hold_up_no_call_and_a_lost_upstream_has_a_status() {
    needs_root!();
    let lan = Lan::pair().unwrap();
    let upstream = serve_tonic(&lan.hosts[0]);
    let [server, _client] = bridged(&lan, "socket", &format!("grpc = '{UPSTREAM}'"));
    let asking = |size, interval_us| StreamingOutputCallRequest {
        response_parameters: vec![
            ResponseParameters { size, interval_us, compressed: None };
            if size > 1 { 10_000 } else { 1 }
        ],
        ..Default::default()
    };
    let runtime = runtime_on(&lan.hosts[1]);
    let test = async {
        let endpoint = Endpoint::try_from(format!("http://{OUTBOUND}")).unwrap();
        let channel = endpoint.initial_connection_window_size(1 << 30).connect().await.unwrap();
        let mut client = TestServiceClient::new(channel);
        let _unread = client.streaming_output_call(asking(100_000, 0)).await.unwrap();
        let mut quiet = Vec::new();
        for _ in 0..2000 {
            quiet.push(
                client.streaming_output_call(asking(1, 1_000_000_000)).await.unwrap().into_inner(),
            );
        }
        client.empty_call(Empty {}).await.unwrap();
        assert_eq!(server.stat("usage/streams"), 2001);
        assert!(
            server.stat("counters/bytes_sent") < 20 << 20,
            "the unread gigabyte was not held back"
        );

        upstream.shutdown_background();
        let status = quiet[0].message().await.unwrap_err();
        assert!(
            status.code() == tonic::Code::Unavailable && status.message().contains("broken off"),
            "{status}"
        );
        tokio::time::sleep(Duration::from_millis(100)).await;
        let status = client.empty_call(Empty {}).await.unwrap_err();
        assert!(
            status.code() == tonic::Code::Unavailable && status.message().contains("service `app`"),
            "{status}"
        );
    };
    lan.hosts[1].enter(|| runtime.block_on(test));
}
