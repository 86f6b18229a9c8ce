//! `cargo xtask demo`: the main job, end to end.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use wsmp_testbed::{INTERFACE, Lan, Process, is_root, run as output, wait_for};

use crate::packages::{self, BASE, NETWORK, REDIS, XDP};
use crate::shell::{cargo, root, show, target};

const FILE: &str = "docs/internals/protocol.md";
const CASES: [(usize, usize); 4] = [(64, 1), (64, 256), (1024, 256), (64_000, 16)];

struct Demo {
    binary: PathBuf,
    config: PathBuf,
    /// `None` on loopback.
    lan: Option<Lan>,
    interrupted: Arc<AtomicBool>,
}

pub fn run() -> Result<()> {
    let as_root = is_root();
    packages::ensure(if as_root { &[BASE, XDP, NETWORK, REDIS] } else { &[BASE, REDIS] })?;
    let features = if as_root { "" } else { "--no-default-features" };
    show(&mut cargo(&format!("build --locked --release -p wsmp-cli {features}")))?;

    // From here on a signal only ends the current step, so that everything is dropped in order.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let directory = tempfile::tempdir()?;
    let lan = if as_root {
        println!("Making two network namespaces joined by veth.");
        Some(Lan::pair().context("cannot make network namespaces")?)
    } else {
        println!("Not root, so no namespaces and no XDP: running the socket back end on loopback.");
        None
    };
    let demo = Demo {
        binary: target().join("release/wsmp"),
        config: directory.path().join("wsmp.toml"),
        lan,
        interrupted,
    };
    let result = demo.show(directory.path());
    ensure!(
        !demo.interrupted.load(Ordering::Relaxed),
        "interrupted; everything has been cleaned up"
    );
    result
}

impl Demo {
    fn show(&self, directory: &Path) -> Result<()> {
        output(Command::new(&self.binary).arg("init").arg(directory))?;
        let mut rows = Vec::new();
        for io in if self.lan.is_some() { &["xdp", "socket"][..] } else { &["socket"] } {
            let (mut server, address) = self.serve(io, &directory.join("log"))?;
            self.echo_file(io, &address)?;
            for (size, in_flight) in CASES {
                let bench = format!(
                    "bench {address} --size {size} --inflight {in_flight} --duration 1s --io {io} {}",
                    pin(1)
                );
                let report = self.json(1, &bench)?;
                let [rate, p50, p99] = ["requests_per_second", "p50_us", "p99_us"]
                    .map(|name| report[name].as_f64().unwrap_or(f64::NAN));
                rows.push(format!(
                    "{io:<8}{size:>8}{in_flight:>11}{rate:>13.0}{p50:>10.1}{p99:>10.1}"
                ));
            }
            ensure!(server.stop("SIGTERM")?.success(), "the appliance did not stop cleanly");
        }
        self.tunnel_redis(directory)?;
        println!(
            "\n{:<8}{:>8}{:>11}{:>13}{:>10}{:>10}",
            "io", "bytes", "in flight", "requests/s", "p50 µs", "p99 µs"
        );
        println!("{}", rows.join("\n"));
        Ok(())
    }

    fn serve(&self, io: &str, log: &Path) -> Result<(Process, String)> {
        let place = match self.lan {
            Some(_) => format!("--listen {} --interface {INTERFACE}", Lan::v4(0)),
            None => "--listen 127.0.0.1:0".to_owned(),
        };
        let mut server = Process::spawn(
            self.wsmp(0, &format!("serve --io {io} {place} {}", pin(0)))?
                .stderr(File::create(log)?),
        )?;
        wait_for("the appliance", || !server.is_running() || self.json(0, "status").is_ok())?;
        let status = self
            .json(0, "status")
            .with_context(|| std::fs::read_to_string(log).unwrap_or_default())?;
        Ok((server, status["listen"].as_str().context("the status has no address")?.to_owned()))
    }

    fn echo_file(&self, io: &str, address: &str) -> Result<()> {
        let sent = std::fs::read_to_string(root().join(FILE))?;
        let reply =
            output(self.wsmp(1, &format!("call {address} --file"))?.arg(root().join(FILE)))?;
        ensure!(reply == sent, "the reply differs from {FILE}");
        let status = self.json(0, "status")?;
        let path = match status["xdp_mode"].as_str() {
            Some(mode) => {
                format!("AF_XDP ({mode}, {} packets redirected)", status["xdp_redirected"])
            }
            None => "sockets".to_owned(),
        };
        println!(
            "Sent {FILE} ({} bytes) through {path}: the reply is identical. Benchmarking {io}...",
            sent.len()
        );
        Ok(())
    }

    /// Puts a Redis server behind one node, and has `redis-cli` reach it through another.
    fn tunnel_redis(&self, directory: &Path) -> Result<()> {
        let mut redis = self.command(0, "sh")?;
        // Debian's redis-tools has the server in a program that acts by the name that it is called by.
        let script = "ln -s $(command -v redis-check-rdb) redis-server
             exec ./redis-server --port 0 --unixsocket redis.sock --save ''";
        let _redis = Process::spawn(
            redis.args(["-c", script]).current_dir(directory).stdout(Stdio::null()),
        )?;
        wait_for("Redis", || directory.join("redis.sock").exists())?;
        std::fs::write(&self.config, "[[service]]\nname = 'redis'\ntunnel = 'redis.sock'")?;
        let io = if self.lan.is_some() { "xdp" } else { "socket" };
        let (_server, address) = self.serve(io, &directory.join("log"))?;

        let calling = directory.join("calling.toml");
        let outbound =
            format!("[[outbound]]\ntunnel = 'tunnel.sock'\nto = ['{address}']\nservice = 'redis'");
        std::fs::write(&calling, format!("control_socket = 'calling.sock'\n{outbound}"))?;
        let listen =
            if self.lan.is_some() { Lan::v4(1).to_string() } else { "127.0.0.1:0".to_owned() };
        let mut node = self.wsmp(1, &format!("serve --io socket --listen {listen}"))?;
        let _node = Process::spawn(node.env("WSMP_CONFIG", calling).stderr(Stdio::null()))?;
        wait_for("the tunnel", || directory.join("tunnel.sock").exists())?;

        println!("Calling Redis through a tunnel between two nodes:");
        for (command, expected) in [("SET greeting hello", "OK"), ("GET greeting", "hello")] {
            let mut client = self.command(1, "redis-cli")?;
            let reply = output(
                client.args(["-s", "tunnel.sock"]).args(command.split(' ')).current_dir(directory),
            )?;
            ensure!(reply.trim() == expected, "Redis has answered {reply:?}");
            println!("  redis-cli {command}: {}", reply.trim());
        }
        Ok(())
    }

    fn command(&self, host: usize, program: impl AsRef<OsStr>) -> Result<Command> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        let lan = self.lan.as_ref();
        Ok(lan.map_or_else(|| Command::new(&program), |lan| lan.hosts[host].command(&program)))
    }

    fn wsmp(&self, host: usize, arguments: &str) -> Result<Command> {
        let mut command = self.command(host, &self.binary)?;
        command
            .env("WSMP_CONFIG", &self.config)
            .args(arguments.split_whitespace())
            .stdin(Stdio::null());
        Ok(command)
    }

    fn json(&self, host: usize, arguments: &str) -> Result<Value> {
        Ok(serde_json::from_str(&output(self.wsmp(host, arguments)?.arg("--json"))?)?)
    }
}

/// The flag that gives each end a core of its own, where there are two.
fn pin(end: usize) -> String {
    wsmp_testbed::two_cpus().map_or_else(String::new, |cpus| format!("--cpus {}", cpus[end]))
}
