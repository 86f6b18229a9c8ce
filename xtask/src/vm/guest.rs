//! A running guest, joined by a tap device to a namespace of its own.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use wsmp_testbed::{Host, Lan, Process};

/// Emulation is slow, and this only bounds how long a failure takes to show.
const PATIENCE: Duration = Duration::from_secs(180);

/// Two CPUs, each with a NUMA node and a queue of its own. One thread emulates both: with two, a
/// CPU can run stale code while the kernel patches itself, and the guest panics.
const MACHINE: &str = "-nodefaults -display none -no-reboot -accel tcg,thread=single
    -cpu max -smp 2,sockets=2 -m 1G
    -object memory-backend-ram,id=low,size=512M -numa node,memdev=low,cpus=0
    -object memory-backend-ram,id=high,size=512M -numa node,memdev=high,cpus=1
    -netdev tap,id=net,ifname=tap0,queues=2,script=no,downscript=no
    -device virtio-net-pci,netdev=net,mq=on,vectors=6,romfile=";

/// The guest has the addresses of a [`Lan`]'s host 0, and the namespace those of host 1.
pub struct Guest {
    qemu: Process,
    lines: Receiver<String>,
    console: PathBuf,
    pub outside: Host,
}

impl Guest {
    pub fn boot(kernel: &Path, image: &Path, console: &Path) -> Result<Self> {
        let outside = Host::new()?;
        let configure = |host, device| {
            let (v4, v6) = (Lan::v4(host), Lan::v6(host));
            format!(
                "echo 0 > /proc/sys/net/ipv6/conf/{device}/accept_dad; ip link set {device} up
                 ip address add {v4}/24 dev {device}; ip address add {v6}/64 dev {device} nodad"
            )
        };
        outside
            .sh(&format!("ip tuntap add tap0 mode tap multi_queue; {}", configure(1, "tap0")))?;
        let mut qemu = outside.command("setpriv");
        qemu.args(["--pdeathsig", "KILL", "qemu-system-x86_64"]).args(MACHINE.split_whitespace());
        qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(image);
        qemu.args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off"]);
        qemu.args(["-serial", &format!("file:{}", console.display()), "-serial", "stdio"]);
        let mut qemu = Process::spawn(qemu.stdin(Stdio::piped()).stdout(Stdio::piped()))?;

        let (output, (sender, lines)) = (qemu.0.stdout.take().context("no pipe")?, mpsc::channel());
        std::thread::spawn(move || {
            let mut lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        let guest = Self { qemu, lines, console: console.to_owned(), outside };
        guest.result().with_context(|| format!("the guest did not boot:\n{}", guest.console()))?;
        guest.sh(&configure(0, "eth0"))?;
        Ok(guest)
    }

    /// Runs a shell script inside, and returns its output.
    pub fn sh(&self, script: &str) -> Result<String> {
        let quoted = script.replace('\'', r"'\''");
        let mut input = self.qemu.0.stdin.as_ref().context("no pipe")?;
        writeln!(input, "sh -ec '{quoted}' </dev/null; echo @@$?")?;
        self.result().with_context(|| format!("in the guest: {script}"))
    }

    fn result(&self) -> Result<String> {
        let mut output = String::new();
        loop {
            let line = self.lines.recv_timeout(PATIENCE).context("the guest is silent")?;
            match line.rsplit_once("@@") {
                None => output += &(line + "\n"),
                Some((last, status)) => {
                    ensure!(status == "0", "exit status {status}: {output}{last}");
                    return Ok(output + last);
                }
            }
        }
    }

    fn console(&self) -> String {
        std::fs::read_to_string(&self.console).unwrap_or_default()
    }

    /// The guest's console, and its node's log and counters.
    pub fn diagnosis(&self) -> String {
        self.console() + &self.sh("cat /tmp/log; wsmp status || true").unwrap_or_default()
    }
}
