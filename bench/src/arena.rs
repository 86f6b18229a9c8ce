//! Two hosts with a core each, and running one contestant between them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use clap::ValueEnum;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use tempfile::TempDir;
use wsmp_testbed::{Host, INTERFACE, Lan, Process, run, wait_for};

use crate::plan::{Case, Contestant};
use crate::results::Sample;
use crate::{peers, sibling};

pub const SERVER: usize = 0;
pub const CLIENT: usize = 1;

pub struct Arena {
    pub cpus: [usize; 2],
    pub offloads_on: Lan,
    offloads_off: Lan,
    lossy: Lan,
    seconds: f64,
    directory: TempDir,
    /// A halted virtual CPU wakes slowly, which would make any contestant that sleeps look several
    /// times slower than it is. These keep both awake and yield to everything.
    _spinners: Vec<Process>,
}

impl Arena {
    pub fn new(seconds: f64) -> Result<Self> {
        let cpus = wsmp_testbed::two_cpus().context("the benchmarks need two CPUs")?;
        let offloads_on = Lan::pair()?;
        let offloads_off = Lan::pair()?;
        let lossy = Lan::bridged(2)?;
        offloads_off.set_offloads(false)?;
        lossy.set_loss(1)?;
        let directory = tempfile::tempdir()?;
        run(Command::new(sibling("wsmp")?).arg("init").arg(directory.path()))?;
        let service = "[[service]]\nname = \"app\"\nid = 1\nsocket = \"app.sock\"\n";
        std::fs::write(directory.path().join("app.toml"), service)?;
        peers::write_certificate(directory.path())?;
        let spin = |cpu: &usize| {
            let line = format!("--pdeathsig KILL taskset -c {cpu} chrt -i 0 sh -c");
            Process::spawn(Command::new("setpriv").args(line.split(' ')).arg("while :; do :; done"))
        };
        let _spinners = cpus.iter().map(spin).collect::<Result<_, _>>()?;
        Ok(Self { cpus, offloads_on, offloads_off, lossy, seconds, directory, _spinners })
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

    pub fn serve_wsmp(&self, lan: &Lan, arguments: &str) -> Result<Process> {
        let line =
            format!("serve --interface {INTERFACE} --cpus {} {arguments}", self.cpus[SERVER]);
        let server = Process::spawn(self.wsmp(lan, SERVER, &line)?.stderr(Stdio::null()))?;
        let mut status = self.wsmp(lan, SERVER, "status")?;
        wait_for("wsmp serve", || run(&mut status).is_ok())?;
        Ok(server)
    }

    /// Starts a server that prints a line when it is ready.
    fn serve_other(&self, lan: &Lan, program: PathBuf, arguments: &str) -> Result<Process> {
        let mut server = Process::spawn(
            self.command(&lan.hosts[SERVER], SERVER, program, arguments).stdout(Stdio::piped()),
        )?;
        BufReader::new(server.0.stdout.as_mut().context("no pipe")?)
            .lines()
            .next()
            .context("the server ended")??;
        Ok(server)
    }

    pub fn measure(&self, case: &Case, contestant: Contestant) -> Result<Sample> {
        let lan = match case.group.as_str() {
            "off" => &self.offloads_off,
            "loss" => &self.lossy,
            _ => &self.offloads_on,
        };
        let rate = case.rate.map_or(String::new(), |rate| format!("--rate {rate}"));
        let load = format!(
            "{} --size {} --inflight {} {rate}",
            Lan::v4(SERVER),
            case.size,
            case.in_flight
        );
        let name = contestant.to_possible_value().context("a contestant has a name")?;
        let job = format!("{} {load} --seconds {}", name.get_name(), self.seconds);
        let bench = |options: &str| {
            let millis = (self.seconds * 1000.0) as u64;
            let cpu = self.cpus[CLIENT];
            self.wsmp(
                lan,
                CLIENT,
                &format!("bench {load} --warm-up 100ms --duration {millis}ms --cpus {cpu} --json {options}"),
            )
        };
        let own = std::env::current_exe()?;
        let own_client = || self.command(&lan.hosts[CLIENT], CLIENT, &own, &format!("load {job}"));
        let (servers, mut client) = match contestant {
            Contestant::Xdp => (vec![self.serve_wsmp(lan, "--io xdp")?], bench("--io xdp")?),
            Contestant::Socket => {
                (vec![self.serve_wsmp(lan, "--io socket")?], bench("--io socket")?)
            }
            Contestant::AsyncClient | Contestant::AsyncTasks => {
                (vec![self.serve_wsmp(lan, "--io socket")?], own_client())
            }
            Contestant::LibraNet => {
                let application =
                    self.serve_other(lan, sibling("examples/libranet_echo")?, "app.sock")?;
                (
                    vec![self.serve_wsmp(lan, "--io socket --config app.toml")?, application],
                    bench("--io socket --service 1")?,
                )
            }
            _ => (vec![self.serve_other(lan, own.clone(), &format!("serve {job}"))?], own_client()),
        };
        let cpu_seconds = || -> Result<f64> {
            let children = getrusage(UsageWho::RUSAGE_CHILDREN)?;
            let clients =
                (children.user_time() + children.system_time()).num_microseconds() as f64 / 1e6;
            Ok(clients + servers.iter().map(cpu_seconds_of).sum::<Result<f64>>()?)
        };
        let before = cpu_seconds()?;
        let sample: Sample = serde_json::from_str(&run(&mut client)?)?;
        Ok(Sample { cpu_us: (cpu_seconds()? - before) * 1e6 / sample.completed as f64, ..sample })
    }

    pub fn in_memory(&self) -> Result<BTreeMap<String, f64>> {
        let arguments = format!("memory --seconds {}", self.seconds / 2.0);
        let mut command = self.command(
            &self.offloads_on.hosts[SERVER],
            SERVER,
            std::env::current_exe()?,
            &arguments,
        );
        Ok(serde_json::from_str(&run(&mut command)?)?)
    }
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
