//! Nodes to run commands on: a directory from `wsmp init`, on loopback or in a namespace.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;
use wsmp_testbed::{Host, INTERFACE, Lan, Process, run, wait_for};

pub const BINARY: &str = env!("CARGO_BIN_EXE_wsmp");
pub const BACK_ENDS: [&str; 2] = ["socket", "xdp"];
/// Timeouts are long so that a loaded machine fails nothing.
pub const PATIENT: &str = "--timeout 25s --retries 1000";

pub struct Node<'a> {
    binary: PathBuf,
    directory: TempDir,
    host: Option<&'a Host>,
    /// In place of `/etc/resolv.conf`.
    resolver: Option<PathBuf>,
    pub process: Option<Process>,
    successor: Option<Successor>,
}

/// The process that an upgrade has started. It is no child of the test's.
struct Successor(u32);

impl Drop for Successor {
    fn drop(&mut self) {
        if is_running(self.0) {
            let _ = kill(Pid::from_raw(self.0 as i32), Signal::SIGKILL);
        }
    }
}

/// Whether the process `pid` is there, and has not exited.
pub fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status"))
        .is_ok_and(|status| !status.contains("(zombie)"))
}

impl<'a> Node<'a> {
    /// A node with a fresh key, on loopback.
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        run(Command::new(BINARY).arg("init").arg(directory.path())).unwrap();
        Self {
            binary: BINARY.into(),
            directory,
            host: None,
            resolver: None,
            process: None,
            successor: None,
        }
    }

    /// Runs its commands with another build of `wsmp`.
    pub fn with_binary(mut self, binary: &Path) -> Self {
        self.binary = binary.to_owned();
        self
    }

    pub fn on(mut self, host: &'a Host) -> Self {
        self.host = Some(host);
        self
    }

    pub fn with_resolver(mut self, settings: &Path) -> Self {
        self.resolver = Some(settings.to_owned());
        self
    }

    /// Another node with the same key.
    pub fn twin(&self) -> Self {
        let twin = Self::new();
        fs::copy(self.path("keys.toml"), twin.path("keys.toml")).unwrap();
        twin
    }

    /// A server on host 0 of `lan`, already serving both address families, and a client on host 1.
    pub fn pair(lan: &'a Lan, io: &str) -> (Self, Self) {
        let mut server = Self::new().on(&lan.hosts[0]);
        server.serve_on_lan(io);
        let client = server.twin().on(&lan.hosts[1]);
        (server, client)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Replaces the configuration.
    pub fn configure(self, text: &str) -> Self {
        fs::write(self.path("wsmp.toml"), text).unwrap();
        self
    }

    pub fn command(&self, arguments: &str) -> Command {
        let program = if self.resolver.is_some() { Path::new("unshare") } else { &self.binary };
        let mut command =
            self.host.map_or_else(|| Command::new(program), |host| host.command(program));
        if let Some(resolver) = &self.resolver {
            let script = r#"mount --bind "$0" /etc/resolv.conf && exec "$@""#;
            command.args(["--mount", "sh", "-c", script]).arg(resolver).arg(&self.binary);
        }
        command
            .args(arguments.split_whitespace())
            .env("WSMP_CONFIG", self.path("wsmp.toml"))
            .stdin(Stdio::null());
        command
    }

    pub fn output(&self, arguments: &str, input: &[u8]) -> Output {
        let mut child = self
            .command(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // A command that fails early does not read its input.
        let _ = child.stdin.take().unwrap().write_all(input);
        child.wait_with_output().unwrap()
    }

    /// The standard output of a command that must succeed and say nothing else.
    #[track_caller]
    pub fn ok(&self, arguments: &str, input: &[u8]) -> Vec<u8> {
        let Output { status, stdout, stderr } = self.output(arguments, input);
        assert!(
            status.success() && stderr.is_empty(),
            "`{arguments}`: {status}: {}",
            String::from_utf8_lossy(&stderr)
        );
        stdout
    }

    /// Checks that a command fails with `code` and with one line that contains `cause`.
    #[track_caller]
    pub fn fails(&self, arguments: &str, code: i32, cause: &str) {
        assert_fails(&self.output(arguments, b"x"), code, cause);
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_slice(&self.ok(&format!("{arguments} --json"), b"")).unwrap()
    }

    /// A number from `status`, by its path such as `drops/replayed`.
    #[track_caller]
    pub fn stat(&self, path: &str) -> u64 {
        self.json("status").pointer(&format!("/{path}")).and_then(Value::as_u64).expect(path)
    }

    pub fn wait_for_stat(&self, path: &str, at_least: u64) {
        wait_for(&format!("{path} to reach {at_least}"), || self.stat(path) >= at_least).unwrap();
    }

    /// Starts the node in place of any that runs, and returns its address once it answers `status`.
    pub fn serve(&mut self, arguments: &str) -> SocketAddr {
        self.process = None;
        self.successor = None;
        let log = File::create(self.path("log")).unwrap();
        let mut process =
            Process::spawn(self.command(&format!("serve {arguments}")).stderr(log)).unwrap();
        wait_for("the node", || {
            !process.is_running() || self.output("status", b"").status.success()
        })
        .unwrap();
        assert!(process.is_running(), "{}", self.log());
        self.process = Some(process);
        self.json("status")["listen"].as_str().unwrap().parse().unwrap()
    }

    pub fn serve_on_loopback(&mut self) -> SocketAddr {
        self.serve("--listen 127.0.0.1:0 --io socket")
    }

    pub fn serve_on_lan(&mut self, io: &str) {
        self.serve(&format!("--listen [::]:9767 --io {io} --interface {INTERFACE}"));
        assert_eq!(self.json("status")["io"], io);
    }

    pub fn stop(&mut self, signal: &str) -> Option<i32> {
        self.process.take().unwrap().stop(signal).unwrap().code()
    }

    /// Upgrades the node in place, and returns its new process.
    #[track_caller]
    pub fn upgrade(&mut self) -> u32 {
        let pid = self.json("upgrade")["pid"].as_u64().unwrap() as u32;
        // The one before ends by itself.
        std::mem::forget(self.successor.replace(Successor(pid)));
        pid
    }

    /// The process that serves.
    pub fn pid(&self) -> u32 {
        self.successor.as_ref().map_or_else(|| self.process.as_ref().unwrap().0.id(), |last| last.0)
    }

    /// A figure of the running node's memory, such as `VmRSS`.
    pub fn mebibytes(&self, figure: &str) -> u64 {
        let path = format!("/proc/{}/status", self.pid());
        let status = fs::read_to_string(path).unwrap();
        let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// Runs `bench`, which must complete calls and fail none.
    #[track_caller]
    pub fn bench(&self, server: IpAddr, io: &str, arguments: &str) -> Value {
        let report = self.json(&format!("bench {server} --io {io} {PATIENT} {arguments}"));
        assert!(report["completed"].as_u64().unwrap() > 0 && report["io"] == io, "{report}");
        report
    }

    /// The report of a `bench` whose calls may fail.
    pub fn offer(&self, arguments: &str) -> Value {
        serde_json::from_slice(&self.output(&format!("bench {arguments} --json"), b"").stdout)
            .unwrap()
    }

    /// Starts a command, to be waited for later.
    pub fn start(&self, arguments: &str) -> Child {
        self.command(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// Starts a `bench` that runs until [`Load::finish`].
    pub fn load(&self, arguments: &str) -> Load {
        let mut command =
            self.command(&format!("bench {arguments} --duration 2m {PATIENT} --json"));
        Load(Process::spawn(command.stdout(Stdio::piped())).unwrap())
    }
}

pub struct Load(Process);

impl Load {
    /// Stops the load, and returns its report.
    pub fn finish(mut self) -> Value {
        self.0.stop("SIGINT").unwrap();
        let mut report = String::new();
        self.0.0.stdout.take().unwrap().read_to_string(&mut report).unwrap();
        serde_json::from_str(&report).unwrap()
    }

    /// Stops the load, checks that no call has failed, and returns its report.
    #[track_caller]
    pub fn finish_cleanly(self) -> Value {
        let report = self.finish();
        assert!(
            report["failed"] == 0 && report["mismatched"] == 0 && report["completed"] != 0,
            "{report}"
        );
        report
    }
}

#[track_caller]
pub fn assert_fails(output: &Output, code: i32, cause: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    let lines = message.lines().filter(|line| !line.contains(" INFO ")).count();
    assert!(
        output.status.code() == Some(code) && lines == 1 && message.contains(cause),
        "{}: {message}",
        output.status
    );
}

/// The status and body of an HTTP `GET`.
pub fn get(address: &str, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut response = String::new();
    write!(stream, "GET {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(len as u64);
    (0..len).map(|_| random.u8(..)).collect()
}

/// Every packet that a bridge port receives or sends, from now on.
pub struct Capture(socket2::Socket);

impl Capture {
    pub fn start(lan: &Lan) -> Self {
        const ALL_PROTOCOLS: u16 = 3;
        let protocol = i32::from(ALL_PROTOCOLS.to_be()).into();
        let open = || {
            socket2::Socket::new(
                socket2::Domain::PACKET,
                socket2::Type::RAW.nonblocking(),
                Some(protocol),
            )
        };
        let socket = lan.switch.as_ref().unwrap().enter(open).unwrap();
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20))
            .unwrap();
        Self(socket)
    }

    /// The packets of UDP over IPv4 so far.
    pub fn packets(&mut self) -> Vec<Vec<u8>> {
        let mut packet = [0; 2048];
        let mut packets = Vec::new();
        while let Ok(len) = self.0.read(&mut packet) {
            if len > 42 && packet[12..14] == [8, 0] && packet[23] == 17 {
                packets.push(packet[..len].to_vec());
            }
        }
        packets
    }

    /// Their payloads, each with its destination port.
    pub fn datagrams(&mut self) -> Vec<(u16, Vec<u8>)> {
        self.packets()
            .iter()
            .map(|packet| (u16::from_be_bytes([packet[36], packet[37]]), packet[42..].to_vec()))
            .collect()
    }
}

/// The interpreter that has the packages of `requirements-dev.txt`.
pub fn python() -> String {
    std::env::var("WSMP_PYTHON").expect("WSMP_PYTHON is not set; `cargo xtask test` sets it")
}

/// Where the clients of [`bridged`] connect, and where its server is to listen, each on its own host.
pub const OUTBOUND: &str = "127.0.0.1:8081";
pub const UPSTREAM: &str = "127.0.0.1:8080";

/// A node on host 0 with this `upstream` as its service `app`, and one on host 1 with an HTTP outbound to it.
pub fn bridged<'a>(lan: &'a Lan, io: &str, upstream: &str) -> [Node<'a>; 2] {
    bridged_with([Path::new(BINARY); 2], lan, io, upstream)
}

/// The nodes of [`bridged`], each with its own build of `wsmp`.
pub fn bridged_with<'a>(
    binaries: [&Path; 2],
    lan: &'a Lan,
    io: &str,
    upstream: &str,
) -> [Node<'a>; 2] {
    let mut server = Node::new()
        .with_binary(binaries[0])
        .on(&lan.hosts[0])
        .configure(&format!("[[service]]\nname = 'app'\nid = 1\n{upstream}"));
    let outbound = format!(
        "[client]\ntimeout = '25s'\n[[outbound]]\nhttp = '{OUTBOUND}'\nto = ['{}']\nservice = 'app'",
        Lan::v4(0)
    );
    let mut client = server.twin().with_binary(binaries[1]).on(&lan.hosts[1]).configure(&outbound);
    server.serve_on_lan(io);
    client.serve_on_lan(io);
    [server, client]
}

/// Waits until something on `host` listens at [`UPSTREAM`].
pub fn await_upstream(host: &Host) {
    wait_for("the upstream", || host.enter(|| TcpStream::connect(UPSTREAM)).is_ok()).unwrap();
}
