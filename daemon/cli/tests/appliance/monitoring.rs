//! Telling which service is slow or failing: from the figures, the log, and a real Prometheus.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::process::Command;

use serde_json::{Value, json};
use wsmp_testbed::{Process, run, wait_for};

use crate::authorities::Authority;
use crate::grpc::failing_service;
use crate::harness::{Node, PATIENT, get};
use crate::http::{services, upstream};
use crate::inbox::Socket;

const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

fn named(list: &Value, name: &str) -> Value {
    list.as_array().unwrap().iter().find(|calls| calls["name"] == name).expect(name).clone()
}

/// The first line of the log that has `words`.
#[track_caller]
fn line(node: &Node<'_>, words: &str) -> String {
    let find = || {
        node.log()
            .split_inclusive('\n')
            .find(|line| line.contains(words) && line.ends_with('\n'))
            .map(str::to_owned)
    };
    wait_for(words, || find().is_some()).unwrap_or_else(|_| panic!("{}", node.log()));
    find().unwrap()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?}: {text}");
}

/// A node with the outbound `out`, which leads to `to`.
fn caller(server: &Node<'_>, to: &str) -> (Node<'static>, UnixStream) {
    let text = format!(
        "metrics = '127.0.0.1:0'\nclient.timeout = '25s'\n[[outbound]]\nname = 'out'\nsocket = 'out.sock'\nto = ['{to}']"
    );
    let mut node = Node::new().configure(&text);
    fs::copy(server.path("keys.toml"), node.path("keys.toml")).unwrap();
    node.serve_on_loopback();
    let socket = UnixStream::connect(node.path("out.sock")).unwrap();
    (node, socket)
}

/// Calls `service` within the trace, and waits for the answer.
fn call(socket: &mut UnixStream, service: u8) {
    socket.put(&[b"\x08\x0btraceparent\x37", TRACE.as_bytes()].concat());
    socket.put(&[3, service, 0, 0, 0, 0, 0, 0]);
    while socket.get()[0] == 8 {}
}

#[test]
fn a_streamed_response_is_slow_if_its_head_is_late_and_not_if_it_only_lasts() {
    let (_upstream, port) = upstream(Command::new("python3"), "127.0.0.1", 0);
    let mut server = Node::new()
        .configure(&format!("[[service]]\nname = 'web'\nhttp = 'http://127.0.0.1:{port}'"));
    let address = server.serve_on_loopback();
    let http = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut client = server.twin().configure(&format!(
        "client.timeout = '25s'\n[[outbound]]\nhttp = '{http}'\nservice = 'web'\nto = ['{address}']"
    ));
    client.serve_on_loopback();
    let seconds_to_head = |path| {
        let mut curl = Command::new("curl");
        curl.args([
            "-sf",
            "--noproxy",
            "*",
            "-d",
            "x",
            "-o",
            "/dev/null",
            "-w",
            "%{time_starttransfer}",
        ]);
        run(curl.arg(format!("{http}{path}"))).unwrap().parse::<f64>().unwrap()
    };
    // A stall of this machine can make that head late too.
    let has_stalled = seconds_to_head("/long") >= 1.0;
    seconds_to_head("/sluggish/streamed");
    for (node, words) in [(&server, "a request was slow"), (&client, "a call was slow")] {
        let first = line(node, words);
        assert!(first.contains(r#"path="/sluggish/streamed""#) || has_stalled, "{first}");
    }
}

#[test]
fn slow_and_failing_services_show_in_the_figures_and_the_log_at_both_ends() {
    let (_upstream, server, address) =
        services(&[("sluggish", "25s"), ("private", "25s"), ("stuck", "25s"), ("headers", "25s")]);
    let (client, mut socket) = caller(&server, &address.to_string());
    [0, 0, 0, 1, 2, 2, 2].into_iter().for_each(|service| call(&mut socket, service));
    server.fails(&format!("call {address} --service 3 --timeout 2s"), 1, "timed out");
    let seen = server
        .ok(&format!("call {address} --service 4 --header traceparent={TRACE} {PATIENT}"), b"");
    assert_has(str::from_utf8(&seen).unwrap(), &[TRACE]);

    let fields = [TRACE, "key=\"default\"", "peer=127.0.0.1:", "seconds="];
    assert_has(&line(&server, "a request was slow service=\"sluggish\""), &fields);
    assert_has(
        &line(&server, "service=\"private\""),
        &[&fields[..], &["outcome=\"failed\"", "HTTP 401"]].concat(),
    );
    assert_has(&line(&client, "a call was slow service=\"1\" outbound=\"out\""), &fields);
    assert_has(&line(&client, "a call failed"), &[&fields[..], &["HTTP 401"]].concat());
    line(&server, "a request failed service=\"stuck\"");

    let status = server.json("status");
    let [echo, slow, private] =
        ["echo", "sluggish", "private"].map(|name| named(&status["services"], name));
    assert!(echo["outcomes"]["ok"] == 3 && slow["outcomes"]["ok"] == 1, "{status}");
    assert!(
        private["outcomes"]["failed"] == 3 && private["http_responses"]["4xx"] == 3,
        "{private}"
    );
    assert_eq!(status["drops"]["gateway_application_errors"], 0);
    let bucket =
        slow["durations"].as_array().unwrap().iter().find(|bucket| bucket[1] == 1).unwrap();
    assert!(slow["seconds"].as_f64() >= Some(1.2) && bucket[0].as_f64() >= Some(2.5), "{slow}");
    let out = named(&client.json("status")["outbounds"], "out");
    assert_eq!(
        [&out["server"], &out["outcomes"]["ok"], &out["outcomes"]["failed"]],
        [&json!(address), &json!(4), &json!(3)]
    );
    assert_has(str::from_utf8(&server.ok("status", b"")).unwrap(), &["sluggish", "3 failed"]);

    let _load = server.load(&format!("{address} --service sluggish --inflight 8"));
    let mean = || {
        named(&server.json("top --interval 300ms --count 1")["services"], "sluggish")["mean_seconds"].as_f64()
    };
    wait_for("top to show it", || mean() >= Some(1.2)).unwrap();
}

#[test]
fn every_request_is_counted_once_and_a_flood_of_failures_costs_few_lines() {
    let mut node =
        Node::new().configure("[[service]]\nname = 'dead'\nid = 1\nhttp = 'http://127.0.0.1:1'");
    let address = node.serve_on_loopback();
    let start = std::time::Instant::now();
    let [echo, dead] = ["echo", "dead"].map(|name| {
        node.offer(&format!("{address} --service {name} --inflight 100 --duration 500ms {PATIENT}"))
    });
    let services = &node.json("status")["services"];
    assert_eq!(named(services, "echo")["outcomes"]["ok"], echo["completed"]);
    let outcomes = &named(services, "dead")["outcomes"];
    let failed: u64 = outcomes.as_object().unwrap().values().filter_map(Value::as_u64).sum();
    assert!(dead["failed"] == failed && failed >= 100, "{dead} {outcomes}");
    assert_has(&line(&node, "cannot connect to the application"), &["dead", "127.0.0.1:1"]);
    line(&node, "a request failed");
    assert!(
        node.log().matches("outcome=\"unavailable\"").count() as u64
            <= 1 + start.elapsed().as_secs() / 5
    );

    Node::new().output(&format!("call {address} --timeout 300ms"), b"");
    assert_has(&line(&node, "does not hold"), &["from=127.0.0.1:"]);
}

fn tool(variable: &str) -> Command {
    Command::new(std::env::var_os(variable).expect("`cargo xtask test` fetches Prometheus"))
}

/// The data that Prometheus's API at `address` has for `path`.
fn ask(address: &str, path: &str) -> Value {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET /api/v1/{path} HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let answer = serde_json::from_str::<Value>(response.split_once("\r\n\r\n").unwrap().1)
        .unwrap_or_default();
    assert!(answer["errorType"] != "bad_data", "{answer}");
    answer["data"].clone()
}

#[test]
fn a_real_prometheus_answers_every_panel_and_raises_every_alert() {
    let deploy = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy");
    let (_upstream, server, address) = services(&[("sluggish", "25s"), ("broken", "25s")]);
    let (client, mut socket) = caller(&server, &address.to_string());
    // Its certificate is about to expire, and has been replaced by an empty file.
    let mut certified =
        Authority::new().node(&server, "db --expires 9min", "metrics = '127.0.0.1:0'");
    certified.serve_on_loopback();
    fs::write(certified.path("svid.pem"), "").unwrap();
    let (_failing, grpc, call_grpc) = failing_service();
    let [first, second, third, fourth] = [&server, &client, &certified, &grpc]
        .map(|node| node.json("status")["metrics"].as_str().unwrap().to_owned());
    let settings = json!({
        "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
        "rule_files": [format!("{deploy}/alerts.yaml")],
        "scrape_configs": [{ "job_name": "wsmp", "static_configs": [{ "targets": [first, second, third, fourth, "127.0.0.1:1"] }] }],
    });
    fs::write(server.path("prometheus.yml"), settings.to_string()).unwrap();
    let log = server.path("prometheus.log");
    let mut command = tool("PROMETHEUS");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:0",
    ]);
    let _prometheus =
        Process::spawn(command.current_dir(server.path("")).stderr(File::create(&log).unwrap()))
            .unwrap();
    let listening = || {
        let log = fs::read_to_string(&log).unwrap();
        let line = log.split_once("msg=\"Listening on\" address=")?.1.split_once('\n')?.0;
        line.split(' ').next().map(str::to_owned)
    };
    wait_for("Prometheus", || listening().is_some()).unwrap();
    let api = listening().unwrap();

    let stranger = Node::new();
    let mut make_trouble = || {
        [0, 1, 2].into_iter().for_each(|service| call(&mut socket, service));
        assert_eq!(call_grpc("Fail", "25"), "INTERNAL");
        stranger.output(&format!("call {address} --timeout 50ms"), b"");
    };
    let rules = fs::read_to_string(format!("{deploy}/alerts.yaml")).unwrap();
    for name in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        let is_raised = || ask(&api, "alerts").to_string().contains(name);
        wait_for(name, || {
            is_raised() || {
                make_trouble();
                false
            }
        })
        .unwrap();
    }
    assert!(!ask(&api, "alerts").to_string().contains("error expanding"));
    let dashboard: Value =
        serde_json::from_reader(File::open(format!("{deploy}/grafana.json")).unwrap()).unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        let query = panel["targets"][0]["expr"]
            .as_str()
            .unwrap()
            .replace("$instance", ".*")
            .replace("$__rate_interval", "5m");
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let has_number = || {
            let series = ask(&api, &format!("query?query={escaped}"))["result"].as_array().cloned();
            series.unwrap_or_default().iter().any(|series| series["value"][1] != "NaN")
        };
        wait_for(&query, || {
            has_number() || {
                make_trouble();
                false
            }
        })
        .unwrap();
    }
    for endpoint in [first, second, third, fourth] {
        fs::write(server.path("metrics"), get(&endpoint, "/metrics").1).unwrap();
        run(tool("PROMTOOL")
            .args(["check", "metrics"])
            .stdin(File::open(server.path("metrics")).unwrap()))
        .unwrap();
    }
}
