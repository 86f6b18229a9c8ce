//! Two hosts with a core each, and running one contestant between them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use tempfile::TempDir;
use wsmp_testbed::{Host, INTERFACE, Lan, Process, run, wait_for};

use crate::plan::{CLIENT, Case, Contestant, REDIS_WAYS, SERVER};
use crate::results::Sample;
use crate::{peers, sibling};

/// Where an HTTP server listens on the server's host, and the outbound to it on the client's.
pub const WEB: &str = "127.0.0.1:8080";

pub struct Arena {
    pub cpus: [usize; 2],
    pub offloads_on: Lan,
    offloads_off: Lan,
    cloud: Lan,
    jumbo: Lan,
    /// A link like a cloud's, with its interrupts deferred if `wsmp doctor` advises that for busy polling.
    deferring: Lan,
    lossy: Lan,
    seconds: f64,
    directory: TempDir,
}

impl Arena {
    pub fn new(seconds: f64) -> Result<Self> {
        let cpus = wsmp_testbed::two_cpus().context("the benchmarks need two CPUs")?;
        let offloads_on = Lan::pair()?;
        let offloads_off = Lan::pair()?;
        let lossy = Lan::bridged(2)?;
        // Sockets in TIME-WAIT would slow down whoever connects after their contestant.
        for host in &offloads_on.hosts {
            host.sh("echo 0 >/proc/sys/net/ipv4/tcp_max_tw_buckets")?;
        }
        offloads_off.set_offloads(false)?;
        lossy.set_loss(1)?;
        let cloud = Lan::cloud(1500)?;
        let jumbo = Lan::cloud(9001)?;
        let deferring = Lan::cloud(1500)?;
        let directory = tempfile::tempdir()?;
        run(Command::new(sibling("wsmp")?).arg("init").arg(directory.path()))?;
        let service = "[[service]]\nname = 'app'\nid = 1\nsocket = 'app.sock'\n";
        std::fs::write(directory.path().join("app.toml"), service)?;
        let outbound = format!(
            "control_socket = 'out.control'\n[[outbound]]\nsocket = 'out.sock'\nto = ['{}']\n",
            Lan::v4(SERVER)
        );
        std::fs::write(directory.path().join("out.toml"), outbound)?;
        std::fs::write(directory.path().join("gcm.toml"), "transport.ciphers = ['aes-256-gcm']")?;
        std::fs::write(directory.path().join("jumbo.toml"), "transport.frame_size = 8972")?;
        std::fs::write(directory.path().join("busy-poll.toml"), "busy_poll = true")?;
        defer_interrupts(&deferring, &directory.path().join("busy-poll.toml"))?;
        std::fs::write(directory.path().join("peers.py"), include_str!("../python_peers.py"))?;
        let web = format!("[[service]]\nname = 'web'\nid = 1\nhttp = 'http://{WEB}'\n");
        std::fs::write(directory.path().join("web-server.toml"), web)?;
        let web = format!(
            "control_socket = 'out.control'\n[[outbound]]\nhttp = '{WEB}'\nto = ['{}']\nservice = 'web'\n",
            Lan::v4(SERVER)
        );
        std::fs::write(directory.path().join("web-client.toml"), web)?;
        peers::write_certificate(directory.path())?;
        peers::write_proxy_settings(directory.path(), Lan::v4(SERVER))?;
        Ok(Self {
            cpus,
            offloads_on,
            offloads_off,
            cloud,
            jumbo,
            deferring,
            lossy,
            seconds,
            directory,
        })
    }

    /// A process that computes without end on one end's core, under this option of `chrt`.
    fn spin(&self, end: usize, policy: &str) -> Result<Process> {
        let line = format!("--pdeathsig KILL taskset -c {} chrt {policy} 0 sh -c", self.cpus[end]);
        Ok(Process::spawn(
            Command::new("setpriv").args(line.split(' ')).arg("while :; do :; done"),
        )?)
    }

    /// Everything at one end, every thread of it, runs on that end's core.
    fn command(
        &self,
        host: &Host,
        end: usize,
        program: impl AsRef<OsStr>,
        arguments: &str,
    ) -> Command {
        let mut command = host.command("taskset");
        command
            .args(["-c", &self.cpus[end].to_string()])
            .arg(program)
            .args(arguments.split_whitespace());
        command.current_dir(self.directory.path()).env_remove("WSMP_CONFIG").stdin(Stdio::null());
        command
    }

    pub fn wsmp(&self, lan: &Lan, end: usize, arguments: &str) -> Result<Command> {
        Ok(self.command(&lan.hosts[end], end, sibling("wsmp")?, arguments))
    }

    /// A node with one pinned worker.
    pub fn serve_wsmp(&self, lan: &Lan, arguments: &str) -> Result<Process> {
        self.serve_pinned(lan, "wsmp.toml", arguments)
    }

    fn serve_pinned(&self, lan: &Lan, config: &str, arguments: &str) -> Result<Process> {
        let placement = format!("--interface {INTERFACE} --cpus {} {arguments}", self.cpus[SERVER]);
        self.start_node(lan, SERVER, config, &placement)
    }

    /// Two nodes that carry HTTP from [`WEB`] on the client's host to [`WEB`] on the server's.
    pub fn bridge_http(&self, lan: &Lan) -> Result<[Process; 2]> {
        Ok([
            self.start_node(lan, SERVER, "web-server.toml", "--io socket")?,
            self.start_node(lan, CLIENT, "web-client.toml", "--io socket")?,
        ])
    }

    /// A server of pipelined TLS, and the command that gives it `job`.
    pub fn serve_tls(&self, lan: &Lan, job: &str) -> Result<(Process, Command)> {
        let (program, arguments) = peer_line("serve", Contestant::Tls, job)?;
        let server = self.start_other(lan, SERVER, &program, &arguments)?;
        let (program, arguments) = peer_line("load", Contestant::Tls, job)?;
        Ok((server, self.command(&lan.hosts[CLIENT], CLIENT, program, &arguments)))
    }

    fn start_node(&self, lan: &Lan, end: usize, config: &str, arguments: &str) -> Result<Process> {
        let line = format!("serve --config {config} {arguments}");
        let node = Process::spawn(self.wsmp(lan, end, &line)?.stderr(Stdio::null()))?;
        let mut status = self.wsmp(lan, end, &format!("status --config {config}"))?;
        wait_for("wsmp serve", || run(&mut status).is_ok())?;
        Ok(node)
    }

    fn start_proxy(&self, lan: &Lan, end: usize, config: &str) -> Result<Process> {
        let program = std::env::var_os("HAPROXY").unwrap_or("haproxy".into());
        let proxy = Process::spawn(&mut self.command(
            &lan.hosts[end],
            end,
            program,
            &format!("-q -f {config}"),
        ))?;
        wait_for("HAProxy", || {
            lan.hosts[end].sh("ss -Hltp").is_ok_and(|list| list.contains("haproxy"))
        })?;
        Ok(proxy)
    }

    /// Starts a program that prints a line when it is ready.
    fn start_other(
        &self,
        lan: &Lan,
        end: usize,
        program: &Path,
        arguments: &str,
    ) -> Result<Process> {
        let mut process = Process::spawn(
            self.command(&lan.hosts[end], end, program, arguments).stdout(Stdio::piped()),
        )?;
        let output = BufReader::new(process.0.stdout.as_mut().context("no pipe")?);
        output.lines().next().context("it ended before it was ready")??;
        Ok(process)
    }

    /// What runs throughout: the server, then any node or relay at the client's end, then any application.
    fn start_servers(&self, lan: &Lan, contestant: Contestant, job: &str) -> Result<Vec<Process>> {
        let own = std::env::current_exe()?;
        let application =
            || self.start_other(lan, SERVER, &sibling("examples/libranet_echo")?, "app.sock");
        let peer = || {
            let (program, arguments) = peer_line("serve", contestant, job)?;
            let server = self.start_other(lan, SERVER, &program, &arguments)?;
            let listens =
                || lan.hosts[SERVER].sh("ss -Hltp").is_ok_and(|list| list.contains("redis"));
            wait_for("Redis", || !REDIS_WAYS.contains(&contestant) || listens())?;
            anyhow::Ok(server)
        };
        Ok(match contestant {
            _ if let Some((config, ios)) = contestant.engine() => {
                vec![self.serve_pinned(lan, config, &format!("--io {}", ios[SERVER]))?]
            }
            _ if let Some((name, extension)) = contestant.middle() => {
                let start = |end, role| match format!("{name}-{role}.{extension}") {
                    config if extension == "toml" => self.start_node(lan, end, &config, ""),
                    config => self.start_proxy(lan, end, &config),
                };
                vec![start(SERVER, "server")?, start(CLIENT, "client")?, peer()?]
            }
            Contestant::OwnPortsToXdp => vec![self.serve_wsmp(lan, "--io xdp")?],
            Contestant::OwnPortsToSocket => {
                vec![self.serve_wsmp(lan, "--io socket")?]
            }
            Contestant::Daemons => {
                let application = application()?;
                let server = self.start_node(lan, SERVER, "app.toml", "")?;
                vec![server, self.start_node(lan, CLIENT, "out.toml", "")?, application]
            }
            Contestant::RelayFloor => {
                let application = application()?;
                let server =
                    self.start_other(lan, SERVER, &own, &format!("relay --serving {job}"))?;
                vec![
                    server,
                    self.start_other(lan, CLIENT, &own, &format!("relay {job}"))?,
                    application,
                ]
            }
            _ => vec![peer()?],
        })
    }

    /// A halted virtual CPU wakes slowly, which makes whatever sleeps look several times slower than
    /// it is. `spinners` keep both cores awake at idle priority, but hinder whatever yields.
    pub fn measure(&self, case: &Case, contestant: Contestant, spinners: bool) -> Result<Sample> {
        let lan = match case.group.as_str() {
            // A thousand real clients have a port each, so neither GSO nor GRO would join their packets.
            "off" | "fan-in" => &self.offloads_off,
            _ if contestant == Contestant::XdpBusyPoll => &self.deferring,
            "cloud" | "busy-poll" => &self.cloud,
            "jumbo" | "busy-jumbo" => &self.jumbo,
            "loss" => &self.lossy,
            _ => &self.offloads_on,
        };
        let rate = case.rate.map_or(String::new(), |rate| format!("--rate {rate}"));
        let sessions = if case.group == "fan-in" { case.in_flight } else { 1 };
        let load = format!(
            "{} --size {} --inflight {} --sessions {sessions} {rate}",
            Lan::v4(SERVER),
            case.size,
            case.in_flight
        );
        let reconnect = if case.group == "redis-new" { "--reconnect" } else { "" };
        let job = format!("{load} --seconds {} {reconnect}", self.seconds);
        let mut client = match contestant.engine() {
            Some((config, ios)) => {
                let times = format!(
                    "--warm-up {}ms --duration {}ms",
                    crate::driver::warm_up(case.size).as_millis(),
                    (self.seconds * 1000.0) as u64
                );
                let placement =
                    format!("--cpus {} --io {} --config {config}", self.cpus[CLIENT], ios[CLIENT]);
                self.wsmp(lan, CLIENT, &format!("bench {load} {times} {placement} --json"))?
            }
            None => {
                let (program, arguments) = peer_line("load", contestant, &job)?;
                self.command(&lan.hosts[CLIENT], CLIENT, program, &arguments)
            }
        };
        let servers = self.start_servers(lan, contestant, &job)?;
        let idle =
            [SERVER, CLIENT].into_iter().filter(|_| spinners).map(|end| self.spin(end, "--idle"));
        let busy: &[_] = match case.group.as_str() {
            "busy" => &[CLIENT],
            "busy-jumbo" => &[SERVER, CLIENT],
            _ => &[],
        };
        let busy = busy.iter().map(|&end| self.spin(end, "--other"));
        let _neighbours = idle.chain(busy).collect::<Result<Vec<_>>>()?;

        let cpu_seconds = || -> Result<Vec<f64>> {
            let children = getrusage(UsageWho::RUSAGE_CHILDREN)?;
            let client =
                (children.user_time() + children.system_time()).num_microseconds() as f64 / 1e6;
            servers.iter().map(cpu_seconds_of).chain([Ok(client)]).collect()
        };
        let before = cpu_seconds()?;
        let start = Instant::now();
        let sample: Sample = serde_json::from_str(&run(&mut client)?)?;
        let elapsed = start.elapsed().as_secs_f64();
        let used: Vec<_> =
            cpu_seconds()?.into_iter().zip(before).map(|(after, before)| after - before).collect();
        Ok(Sample {
            cpu_us: used.iter().sum::<f64>() * 1e6 / sample.completed as f64,
            cpu_percent: [SERVER, CLIENT].map(|end| 100.0 * used[end] / elapsed),
            ..sample
        })
    }

    pub fn in_memory(&self) -> Result<BTreeMap<String, f64>> {
        let arguments = format!("memory --seconds {}", self.seconds / 2.0);
        let mut command = self.command(
            &self.offloads_on.hosts[SERVER],
            SERVER,
            std::env::current_exe()?,
            &arguments,
        );
        let mut figures: BTreeMap<_, _> = serde_json::from_str(&run(&mut command)?)?;
        figures.extend(crate::memory::two_workers(self.cpus, self.seconds / 2.0)?);
        Ok(figures)
    }
}

/// Applies the settings that `wsmp doctor` gives for busy polling. It gives none where the kernel cannot
/// poll veth.
fn defer_interrupts(lan: &Lan, config: &Path) -> Result<()> {
    let wsmp = sibling("wsmp")?;
    let doctor = format!("{wsmp:?} doctor --config {config:?} --interface {INTERFACE} --json");
    for host in &lan.hosts {
        let findings: Vec<serde_json::Value> = serde_json::from_str(&host.sh_with_sysfs(&doctor)?)?;
        let mut fixes = findings.iter().filter_map(|finding| finding["fix"].as_str());
        match fixes.find(|fix| fix.contains("napi_defer_hard_irqs")) {
            Some(fix) => drop(host.sh_with_sysfs(fix)?),
            None => eprintln!("This kernel cannot poll veth, so busy polling shows only its cost."),
        }
    }
    Ok(())
}

/// The program and the arguments that `serve` or `load` a contestant.
fn peer_line(role: &str, contestant: Contestant, job: &str) -> Result<(PathBuf, String)> {
    let arguments = format!("{role} {} {job}", contestant.argument());
    let python = std::env::var_os("WSMP_PYTHON").unwrap_or("python3".into());
    Ok(match contestant {
        Contestant::Python | Contestant::Grpcio => (python.into(), format!("peers.py {arguments}")),
        Contestant::C => (sibling("c-peer")?, arguments),
        Contestant::Go | Contestant::GrpcGo => (sibling("go-peers")?, arguments),
        _ => (std::env::current_exe()?, arguments),
    })
}

/// The time that a running process's threads have spent on a CPU.
pub fn cpu_seconds_of(process: &Process) -> Result<f64> {
    let mut total = 0.0;
    for thread in std::fs::read_dir(format!("/proc/{}/task", process.0.id()))? {
        let statistics = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        total += statistics.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9;
    }
    Ok(total)
}
