//! curl and Flask under gunicorn, through two nodes.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::Value;
use wsmp_testbed::{Host, Lan, Process, needs_root, run, wait_for};

use crate::harness::{BACK_ENDS, Node, OUTBOUND, UPSTREAM, await_upstream, bridged, python};

pub const VERSIONS: [&str; 2] = ["--http1.1", "--http2-prior-knowledge"];

/// Its worker ends soon after this does.
pub fn serve_flask(host: &Host) -> Process {
    let mut command = host.command(python());
    command.args(
        format!("-B -m gunicorn --threads 8 --graceful-timeout 0 --bind {UPSTREAM} web_app:app")
            .split(' '),
    );
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/appliance"));
    let server = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null())).unwrap();
    await_upstream(host);
    server
}

/// The setting that makes the application a service.
pub fn service() -> String {
    format!("http = 'http://{UPSTREAM}/api'")
}

fn nodes<'a>(lan: &'a Lan, io: &str) -> [Node<'a>; 2] {
    bridged(lan, io, &service())
}

pub fn curl(lan: &Lan, options: &str, path: &str) -> Command {
    let mut command = lan.hosts[1].command("curl");
    command.args(["-sS", "--noproxy", "*", "--max-time", "200", "--path-as-is"]);
    command.args(options.split_whitespace()).arg(format!("http://{OUTBOUND}{path}"));
    command
}

pub fn assert_exchanges_pass(lan: &Lan, version: &str) {
    let fetch =
        |options: &str, path| run(&mut curl(lan, &format!("{version} {options}"), path)).unwrap();

    let forged = "-H Host:other -H wsmp-key:root -H wsmp_key:root -H wsmp-peer:1.2.3.4:5";
    let put = format!(
        "-X PUT -d body -H content-type:text/csv -H x-a:1 -H x-a:2 -H cookie:a=1 -H cookie:b=2 {forged}"
    );
    let seen: Value = serde_json::from_str(&fetch(&put, "/show/a%2Fb?c=%20&c")).unwrap();
    let names = ["line", "body", "content-type", "x-a", "cookie", "host", "wsmp-key"];
    assert_eq!(
        names.map(|name| &seen[name]),
        ["PUT /api/show/a%2Fb?c=%20&c", "body", "text/csv", "1,2", "a=1; b=2", UPSTREAM, "default"]
    );
    assert_eq!(seen["wsmp-peer"], format!("{}:9767", Lan::v4(1)));

    assert_eq!(fetch("-w %{http_code}", "/teapot"), "short and stout418");
    let head = fetch("--head", "/teapot");
    assert!(head.contains("content-length: 15\r\n") && head.ends_with("\r\n\r\n"), "{head}");
    let login = fetch("--include", "/login");
    assert!(
        login.contains("location: /whoami\r\n") && login.matches("set-cookie").count() == 2,
        "{login}"
    );
    // curl 7 cannot reuse a connection of HTTP/2 without TLS.
    assert_eq!(run(&mut curl(lan, "--location --cookie /dev/null", "/login")).unwrap(), "a b");
    for path in ["/../secret", "/%2e%2e/secret"] {
        assert!(fetch("-w %{http_code}", path).ends_with("the service's URL\n400"));
    }
}

#[test]
fn methods_paths_headers_redirects_and_cookies_pass_under_loss() {
    needs_root!();
    for (io, version) in BACK_ENDS.into_iter().zip(VERSIONS) {
        let lan = Lan::bridged(2).unwrap();
        lan.set_loss(2).unwrap();
        let _flask = serve_flask(&lan.hosts[0]);
        let _nodes = nodes(&lan, io);
        assert_exchanges_pass(&lan, version);
    }
}

#[test]
fn events_arrive_as_they_happen_and_only_a_deadline_cuts_an_exchange() {
    needs_root!();
    let lan = Lan::pair().unwrap();
    let mut flask = serve_flask(&lan.hosts[0]);
    let [mut server, _client] = nodes(&lan, "socket");
    let fetch = |options, path| run(&mut curl(&lan, options, path)).unwrap();
    let mut listener =
        Process::spawn(curl(&lan, "--no-buffer", "/events").stdout(Stdio::piped())).unwrap();
    let mut lines =
        BufReader::new(listener.0.stdout.take().unwrap()).lines().step_by(2).map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "data: first");
    assert_eq!(fetch("", "/slow"), "late");
    assert!(fetch("-H wsmp-timeout-ms:200 -w %{http_code}", "/slow").ends_with("504"));
    fetch("-X POST", "/release");
    assert_eq!(lines.next().unwrap(), "data: 0");
    drop(listener);
    assert_eq!(fetch("", "/left"), "True");

    flask.stop("SIGINT").unwrap();
    let down = fetch("--include", "/teapot");
    assert!(
        down.contains(" 503 ")
            && down.contains("wsmp-error: not-executed")
            && down.contains("Connection refused"),
        "{down}"
    );
    server.stop("SIGTERM");
    let mut server = server.configure(&format!(
        "[[service]]\nname = 'app'\nid = 1\nhttp = 'http://{UPSTREAM}/api'\ntimeout = '200ms'"
    ));
    server.serve_on_lan("socket");
    let _flask = serve_flask(&lan.hosts[0]);
    let late = fetch("-w %{http_code}", "/slow");
    assert!(late.ends_with("did not answer within 200ms\n504"), "{late}");
    let services = server.json("status")["services"].take();
    let app = services.as_array().unwrap().iter().find(|service| service["name"] == "app");
    assert_eq!(app.unwrap()["http_responses"]["5xx"], 1);
}

#[test]
fn a_stopping_node_finishes_a_download_and_a_killed_one_breaks_it_visibly() {
    needs_root!();
    for (stopped, signal) in [(0, "SIGTERM"), (1, "SIGTERM"), (0, "SIGKILL")] {
        let lan = Lan::pair().unwrap();
        let _flask = serve_flask(&lan.hosts[0]);
        let mut nodes = nodes(&lan, "socket");
        let mut download = curl(&lan, "", "/download/40");
        let mut download =
            Process::spawn(download.stdout(Stdio::piped()).stderr(Stdio::null())).unwrap();
        nodes[1].wait_for_stat("usage/streams", 1);
        nodes[stopped].process.as_mut().unwrap().signal(signal).unwrap();
        let is_gentle = signal == "SIGTERM";
        wait_for("the drain", || !is_gentle || nodes[stopped].json("status")["draining"] == true)
            .unwrap();
        let len =
            std::io::copy(&mut download.0.stdout.take().unwrap(), &mut std::io::sink()).unwrap();
        assert_eq!(
            (download.0.wait().unwrap().success(), len == 40_000_000),
            (is_gentle, is_gentle)
        );
    }
}

/// The download is uploaded again as it comes, so each holds the other back. Returns the length and
/// the checksum of what the application got.
pub fn download_and_upload(lan: &Lan, megabytes: usize) -> String {
    let mut download = curl(lan, VERSIONS[1], &format!("/download/{megabytes}"));
    let mut download = Process::spawn(download.stdout(Stdio::piped())).unwrap();
    run(curl(lan, "--upload-file -", "/upload").stdin(download.0.stdout.take().unwrap())).unwrap()
}

#[test]
fn a_gigabyte_goes_each_way_in_bounded_memory() {
    needs_root!();
    let lan = Lan::pair().unwrap();
    let _flask = serve_flask(&lan.hosts[0]);
    let nodes = nodes(&lan, "socket");
    let peaks = || nodes.each_ref().map(|node| node.mebibytes("VmHWM"));
    let before = peaks();
    assert_eq!(download_and_upload(&lan, 1000), "1000000000 1405346121");
    let after = peaks();
    println!("MiB before {before:?}, and at most {after:?}");
    assert!(after[0] < before[0] + 64 && after[1] < before[1] + 64, "{before:?} {after:?}");
}

/// How often the node's thread with this `name` has gone to sleep.
fn sleeps(node: &Node<'_>, name: &str) -> u64 {
    let threads = format!("/proc/{}/task", node.process.as_ref().unwrap().0.id());
    let read = |thread: std::io::Result<std::fs::DirEntry>| {
        std::fs::read_to_string(thread.ok()?.path().join("status")).ok()
    };
    let mut statuses = std::fs::read_dir(threads).unwrap().filter_map(read);
    let status = statuses.find(|status| status.starts_with(&format!("Name:\t{name}\n"))).unwrap();
    let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    count.unwrap().trim().parse().unwrap()
}

#[test]
fn http_runs_on_both_workers_and_not_on_the_gateway_s_thread() {
    use std::io::{BufRead, BufReader, Write};
    use std::net::{TcpListener, TcpStream};

    use crate::harness::{OUTBOUND, UPSTREAM};

    const REQUESTS: u64 = 1000;
    needs_root!();
    let lan = Lan::pair().unwrap();
    let ends_head = |line: std::io::Result<String>| line.is_ok_and(|line| line.is_empty());
    let listener = lan.hosts[0].enter(|| TcpListener::bind(UPSTREAM)).unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming().map(Result::unwrap) {
            std::thread::spawn(move || {
                let mut lines = BufReader::new(&stream).lines().map_while(Result::ok);
                while lines.any(|line| line.is_empty()) {
                    (&stream).write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
                }
            });
        }
    });
    let service =
        format!("cpus = '0-1'\n[[service]]\nname = 'app'\nid = 1\nhttp = 'http://{UPSTREAM}'");
    let outbound = format!(
        "cpus = '0-1'\n[[outbound]]\nhttp = '{OUTBOUND}'\nto = ['{}']\nservice = 'app'",
        Lan::v4(0)
    );
    let mut server = Node::new().on(&lan.hosts[0]).configure(&service);
    let mut client = server.twin().on(&lan.hosts[1]).configure(&outbound);
    server.serve_on_lan("socket");
    client.serve_on_lan("socket");
    let gateways = || [&server, &client].map(|node| sleeps(node, "wsmp-gateway"));
    let before = gateways();
    for _ in 0..2 {
        let stream = lan.hosts[1].enter(|| TcpStream::connect(OUTBOUND)).unwrap();
        let mut lines = BufReader::new(&stream).lines();
        for _ in 0..REQUESTS {
            (&stream).write_all(b"GET / HTTP/1.1\r\nhost: app\r\n\r\n").unwrap();
            assert_eq!(lines.next().unwrap().unwrap(), "HTTP/1.1 204 No Content");
            assert!(lines.any(ends_head));
        }
    }
    let woken: Vec<_> = gateways().iter().zip(before).map(|(now, before)| now - before).collect();
    assert!(woken.iter().all(|&count| count < REQUESTS / 2), "{woken:?}");
    for worker in 0..2 {
        assert_eq!(client.stat(&format!("workers/{worker}/sessions")), 1);
    }
    let served = [0, 1].map(|worker| server.stat(&format!("workers/{worker}/requests")));
    assert_eq!(served, [REQUESTS; 2]);
}
