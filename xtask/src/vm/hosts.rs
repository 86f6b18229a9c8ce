//! virtio-net without zero-copy, and what needs kernel parts that a test host may lack.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use wsmp_testbed::{Lan, Process};

use super::trial::{Trial, scenario};

/// A second namespace in the guest, at the far end of veth devices.
const FAR: &str = "ip netns exec far";

pub fn all(trial: &Trial<'_>) -> Result<()> {
    scenario("virtio-net serves on sockets, on XDP and under auto", || trial.virtio())?;
    scenario("virtio-net calls on both back ends", || trial.calling())?;
    scenario("jumbo frames, natively if the driver can", || trial.jumbo())?;
    scenario("busy polling serves, set up as doctor says", || trial.busy_polling())?;
    scenario("rings lie in huge pages on their worker's NUMA node", || trial.memory())?;
    scenario("the systemd unit starts, serves on XDP, reloads and stops", || trial.unit())?;
    scenario("the unit waits for an interface that comes late", || trial.late_interface())?;
    scenario("a VLAN, with its tag in the frame and stripped", || trial.vlan())?;
    scenario("a bond, alone and under a VLAN, loses its member", || trial.bond())?;
    scenario("netem delays, reorders, duplicates and loses", || trial.netem())?;
    scenario("a queue that holds every frame ends in sockets", || trial.held_frames())
}

impl Trial<'_> {
    fn load_from_far(&self, address: &str) -> Result<()> {
        ["--inflight 1", "--size 65000 --inflight 2"].into_iter().try_for_each(|shape| {
            self.sh(&format!("{FAR} wsmp bench {address} {shape} --duration 300ms"))
        })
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

    fn busy_polling(&self) -> Result<()> {
        self.sh("cd /etc/wsmp; cp wsmp.toml /tmp; echo 'busy_poll = true' >> wsmp.toml")?;
        let fix = || {
            let findings = self.json("wsmp doctor --interface eth0")?;
            let mut findings = findings.as_array().into_iter().flatten();
            let finding = findings.find(|finding| finding["check"] == "busy polling");
            anyhow::Ok(finding.and_then(|finding| finding["fix"].as_str()).map(str::to_owned))
        };
        self.sh(&fix()?.context("doctor asks for nothing")?)?;
        ensure!(fix()?.is_none(), "doctor's fix does not satisfy it");
        self.serving("--io xdp --interface eth0", || {
            self.through("xdp", || self.load_from_outside())
        })?;
        self.sh("mv /tmp/wsmp.toml /etc/wsmp; cd /sys/class/net/eth0
            echo 0 > napi_defer_hard_irqs; echo 0 > gro_flush_timeout")
    }

    fn memory(&self) -> Result<()> {
        self.sh("echo 32 > /proc/sys/vm/nr_hugepages")?;
        for (cpus, expected) in [("0-1", ["N0=6", "N1=6"]), ("1", ["N1=2", "N1=4"])] {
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
            for round in 1 2; do
                old=$(systemctl show --value -p MainPID wsmp); wsmp upgrade
                while [ -e /proc/$old ]; do sleep 0.2; done
                [ "$(systemctl show --value -p MainPID wsmp)" = "$(pidof wsmp)" ]
                wsmp status --json | grep -q '"io":"xdp"'
            done
            [ "$(systemctl show --value -p NRestarts wsmp)" = 0 ]
            echo 'deny_from = ["127.0.0.1"]' >> wsmp.toml; systemctl reload wsmp
            if wsmp ping 127.0.0.1 --timeout 1s; then exit 1; fi
            wsmp io socket; wsmp io xdp; systemctl stop wsmp; mv /tmp/wsmp.toml .
            [ "$(systemctl show --value -p Result wsmp)" = success ]"#)
    }

    fn late_interface(&self) -> Result<()> {
        // systemd's default is to give up after five starts.
        self.sh(r#"cd /etc/wsmp; cp wsmp.toml /tmp
            printf 'io = "xdp"\ninterface = "late"\ncontrol_socket = "/run/wsmp/c"\n' >> wsmp.toml
            systemctl start --no-block wsmp
            until [ "$(systemctl show --value -p NRestarts wsmp)" -ge 6 ]; do sleep 1; done
            ip link add late up type veth peer name later; ip link set later up
            until wsmp status --json 2>/dev/null | grep -q '"io":"xdp"'; do sleep 1; done
            systemctl stop wsmp; mv /tmp/wsmp.toml .; ip link del late"#)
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

    /// With a large send buffer the TX ring empties, as in zero-copy, while no frame comes back.
    fn held_frames(&self) -> Result<()> {
        let setup = format!(
            "ip link set near0 up; ip address add 198.19.0.1/24 dev near0
             ip netns add beyond; {FAR} ip link add switch up type bridge
             {FAR} ip link add port up master switch type veth peer name eth netns beyond
             {FAR} ip link set far0 master switch
             ip -n beyond link set eth up; ip -n beyond address add 198.19.0.2/24 dev eth
             ip netns exec beyond ethtool -K eth tx off
             cp /proc/sys/net/core/wmem_default /tmp; echo 100000000 >/proc/sys/net/core/wmem_default"
        );
        let hold = || {
            self.sh(&format!(
                "ip netns exec beyond wsmp bench 198.19.0.1 --inflight 1 \
                   --duration 5m >/dev/null 2>&1 & load=$!
                 until wsmp status --json | grep -q 'ring_completed\":[1-9]'; do sleep 0.2; done
                 {FAR} tc qdisc add dev port root tbf rate 8bit burst 2k limit 100m
                 until grep -q 'has not moved' /tmp/log; do wsmp call 127.0.0.1 --data local; done
                 {FAR} tc qdisc del dev port root; kill -INT $load; wait $load
                 ip netns del beyond; cat /tmp/wmem_default >/proc/sys/net/core/wmem_default"
            ))?;
            ensure!(self.status()?["io"] == "socket", "the node is still on XDP");
            Ok(())
        };
        self.with_far(&setup, || self.serving("--io xdp --interface near0", hold).map(drop))
    }
}
