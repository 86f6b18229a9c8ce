//! What is tried in each guest: virtio-net, and what needs kernel parts that a test host may lack.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use wsmp_testbed::{Lan, Process, run};

use super::guest::Guest;

/// A second namespace in the guest, at the far end of veth devices.
const FAR: &str = "ip netns exec far";

struct Trial<'a> {
    guest: &'a Guest,
    wsmp: &'a Path,
    node: &'a Path,
}

pub fn all(guest: &Guest, wsmp: &Path, node: &Path) -> Result<()> {
    let trial = Trial { guest, wsmp, node };
    type Scenario = fn(&Trial<'_>) -> Result<()>;
    let scenarios: [(&str, Scenario); _] = [
        ("virtio-net serves on sockets, on XDP and under auto", |trial| trial.virtio()),
        ("virtio-net calls on both back ends", |trial| trial.calling()),
        ("an MTU that the driver refuses is explained", |trial| trial.jumbo()),
        ("rings lie in huge pages on their worker's NUMA node", |trial| trial.memory()),
        ("the systemd unit starts, serves on XDP, reloads and stops", |trial| trial.unit()),
        ("a VLAN, with its tag in the frame and stripped", |trial| trial.vlan()),
        ("a bond, alone and under a VLAN, loses its member", |trial| trial.bond()),
        ("netem delays, reorders, duplicates and loses", |trial| trial.netem()),
    ];
    scenarios.into_iter().try_for_each(|(name, scenario)| {
        scenario(&trial).context(name).inspect(|()| println!("ok: {name}"))
    })
}

impl Trial<'_> {
    fn sh(&self, script: &str) -> Result<()> {
        self.guest.sh(script).map(drop)
    }

    fn outside(&self, arguments: &str) -> Command {
        let mut command = self.guest.outside.command(self.wsmp);
        command.arg("--config").arg(self.node).args(arguments.split_whitespace());
        command
    }

    fn status(&self) -> Result<Value> {
        self.json("wsmp status")
    }

    fn json(&self, command: &str) -> Result<Value> {
        // The guest's shell is on a terminal, where a progress bar would be drawn.
        let output = self.guest.sh(&format!("{command} --json 2>>/tmp/log"))?;
        serde_json::from_str(&output).with_context(|| format!("`{command}` printed {output:?}"))
    }

    fn counter(&self, name: &str) -> Result<u64> {
        self.status()?["counters"][name].as_u64().with_context(|| format!("no counter {name}"))
    }

    /// Runs `work` while the guest serves, and returns the node's log.
    fn serving(&self, arguments: &str, work: impl FnOnce() -> Result<()>) -> Result<String> {
        self.sh(&format!(
            "wsmp serve {arguments} >/tmp/log 2>&1 &
             until wsmp status >/dev/null 2>&1; do kill -0 $!; sleep 0.2; done"
        ))?;
        work()?;
        self.guest.sh("wsmp drain; cat /tmp/log")
    }

    /// Repeats `load` until it has gone through the rings both ways, if the node is on XDP. The
    /// first replies take the socket, while the neighbour is unknown.
    fn through(&self, io: &str, load: impl Fn() -> Result<()>) -> Result<()> {
        ensure!(self.status()?["io"] == io, "the back end is not {io}");
        let rings = || anyhow::Ok([self.counter("ring_received")?, self.counter("ring_sent")?]);
        for _ in 0..10 {
            let before = rings()?;
            load()?;
            if io == "socket" || rings()?.iter().zip(before).all(|(&now, before)| now > before + 40)
            {
                return Ok(());
            }
        }
        anyhow::bail!("the traffic did not take the rings")
    }

    /// `bench` fails if any call does, or any reply is wrong.
    fn load_from_outside(&self) -> Result<()> {
        for address in [Lan::v4(0).to_string(), Lan::v6(0).to_string()] {
            for shape in ["--size 64 --inflight 64 --sessions 8", "--size 65000 --inflight 2"] {
                run(&mut self.outside(&format!("bench {address} {shape} --duration 300ms")))?;
            }
        }
        Ok(())
    }

    fn load_from_far(&self, address: &str) -> Result<()> {
        self.sh(&format!("{FAR} wsmp bench {address} --size 65000 --inflight 2 --duration 500ms"))
    }

    fn virtio(&self) -> Result<()> {
        let cases = [
            ("socket", "socket", "io is"),
            ("xdp", "xdp", "native copy is the best XDP mode of eth0, on 2 queue(s)"),
            ("auto", "socket", "offers no zero-copy"),
        ];
        cases.into_iter().try_for_each(|(asked, io, reason)| {
            let load = || self.through(io, || self.load_from_outside());
            let log = self.serving(&format!("--io {asked} --interface eth0"), load)?;
            ensure!(log.contains(reason), "{log}");
            Ok(())
        })
    }

    fn calling(&self) -> Result<()> {
        let _server = Process::spawn(self.outside("serve --io socket").stderr(Stdio::null()))?;
        ["socket", "xdp"].into_iter().try_for_each(|io| {
            let load = "--size 20000 --inflight 4 --duration 500ms";
            self.sh(&format!("wsmp bench {} --io {io} {load} | grep 'io = {io}'", Lan::v4(1)))
        })
    }

    fn jumbo(&self) -> Result<()> {
        self.sh("ip link set eth0 mtu 9000")?;
        let load = || self.through("xdp", || self.load_from_outside());
        let log = self.serving("--io xdp --interface eth0", load)?;
        ensure!(log.contains("generic is the best") && log.contains("eth0 mtu 3498"), "{log}");
        // The fix that it names works.
        self.sh("ip link set eth0 mtu 3498")?;
        let log = self.serving("--io xdp --interface eth0", || Ok(()))?;
        ensure!(log.contains("native copy is the best"), "{log}");
        self.sh("ip link set eth0 mtu 1500")
    }

    fn memory(&self) -> Result<()> {
        self.sh("echo 32 > /proc/sys/vm/nr_hugepages")?;
        for (cpus, expected) in [("0-1", ["N0=6", "N1=6"]), ("1", ["N1=6", "N1=6"])] {
            self.serving(&format!("--io xdp --interface eth0 --cpus {cpus}"), || {
                let pages = "grep huge /proc/$(pidof wsmp)/numa_maps | grep -o 'N.=[0-9]*' | sort";
                let pages = self.guest.sh(pages)?;
                ensure!(pages.lines().eq(expected), "on CPUs {cpus}, the rings are at {pages}");
                self.through("xdp", || self.load_from_outside())
            })?;
        }
        self.sh("echo 0 > /proc/sys/vm/nr_hugepages")
    }

    fn unit(&self) -> Result<()> {
        self.sh(r#"cd /etc/wsmp; cp wsmp.toml /tmp
            printf 'io = "xdp"\ninterface = "eth0"\ncontrol_socket = "/run/wsmp/c"\n' >> wsmp.toml
            systemctl start wsmp"#)?;
        self.through("xdp", || self.load_from_outside())?;
        self.sh(r#"cd /etc/wsmp; grep -q '^Uid:.100' /proc/$(pidof wsmp)/status
            echo 'deny_from = ["127.0.0.1"]' >> wsmp.toml; systemctl reload wsmp
            if wsmp ping 127.0.0.1 --timeout 1s; then exit 1; fi
            wsmp io socket; wsmp io xdp; systemctl stop wsmp; mv /tmp/wsmp.toml .
            [ "$(systemctl show --value -p Result wsmp)" = success ]"#)
    }

    /// Runs `work` with a namespace `far`, reached by the veth devices `near0` and `near1`.
    fn with_far(&self, setup: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.sh(&format!(
            "ip netns add far
             for i in 0 1; do
               ip link add near$i type veth peer name far$i netns far; ip -n far link set far$i up
             done
             {setup}"
        ))?;
        work()?;
        self.sh("ip link del near0; ip link del near1; ip netns del far")
    }

    fn vlan(&self) -> Result<()> {
        let setup = format!(
            "ip link set near0 up
             ip link add near0.7 link near0 up type vlan id 7; ip address add 198.19.7.1/24 dev near0.7
             {FAR} ip link add far0.7 link far0 up type vlan id 7
             {FAR} ip address add 198.19.7.2/24 dev far0.7"
        );
        self.with_far(&setup, || {
            let cases = [("off", "--interface near0"), ("on", "--interface near0.7")];
            for (stripped, place) in cases.into_iter().chain([("on", "--listen 198.19.7.1")]) {
                self.sh(&format!("{FAR} ethtool -K far0 txvlan {stripped}"))?;
                let load = || self.through("xdp", || self.load_from_far("198.19.7.1"));
                self.serving(&format!("--io xdp {place}"), load)?;
            }
            self.serving("--io socket", || self.load_from_far("198.19.7.1")).map(drop)
        })
    }

    fn bond(&self) -> Result<()> {
        let setup = format!(
            "ip link add both type bond mode active-backup miimon 50; {FAR} ip link add switch up type bridge
             for i in 0 1; do ip link set near$i master both; {FAR} ip link set far$i master switch; done
             ip link set both up; ip link add both.8 link both up type vlan id 8
             {FAR} ip link add switch.8 link switch up type vlan id 8
             ip address add 198.19.0.1/24 dev both; {FAR} ip address add 198.19.0.2/24 dev switch
             ip address add 198.19.8.1/24 dev both.8; {FAR} ip address add 198.19.8.2/24 dev switch.8"
        );
        let fail_over = |io| {
            for lost in [0, 1] {
                self.sh(&format!(
                    "{FAR} ip link set far{} up; {FAR} ip link set far{lost} down",
                    1 - lost
                ))?;
                for address in ["198.19.0.1", "198.19.8.1"] {
                    self.through(io, || self.load_from_far(address))?;
                }
            }
            Ok(())
        };
        self.with_far(&setup, || {
            for io in ["xdp", "socket"] {
                self.serving(&format!("--io {io} --interface both"), || fail_over(io))?;
            }
            self.sh("ip link del both")
        })
    }

    fn netem(&self) -> Result<()> {
        let setup = format!(
            "ip link set near0 up; {FAR} ethtool -K far0 tx off
             ip address add 198.19.0.1/24 dev near0; {FAR} ip address add 198.19.0.2/24 dev far0
             {FAR} tc qdisc add dev far0 root netem delay 5ms 3ms reorder 10% duplicate 5% loss 5%"
        );
        let each_runs_once = |io| {
            let bench = "wsmp bench 198.19.0.1 --size 5000 --inflight 16 --duration 3s";
            let report = self.json(&format!("{FAR} {bench}"))?;
            let status = self.status()?;
            let once = status["requests"] == report["completed"] && status["io"] == io;
            ensure!(once && report["bytes_resent"] != 0, "{report}\n{status}");
            Ok(())
        };
        self.with_far(&setup, || {
            ["xdp", "socket"].into_iter().try_for_each(|io| {
                self.serving(&format!("--io {io} --interface near0"), || each_runs_once(io))
                    .map(drop)
            })
        })
    }
}
