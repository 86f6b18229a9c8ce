//! The main job in zero-copy, and what it must not do to the host.

use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use wsmp_testbed::{Lan, Process, run, wait_for};

use super::bystander::{self, Bystander};
use super::guest::Nic;
use super::trial::{Trial, scenario};

const AUTO: &str = "--io auto --interface eth0";
/// A queue's receive frames on both NICs: 256 for the device's ring and 4,096 to wait, rounded up.
const RECEIVE_FRAMES: u64 = 4608;
/// On igb the RX ring has this many slots, so that the driver never runs out of frames.
const IGB_RX_RING: u64 = 4096;

pub fn all(trial: &Trial<'_>, nic: Nic) -> Result<()> {
    if nic == Nic::Igb {
        scenario("doctor's fix spreads UDP ports over the queues", || trial.flow_hash())?;
    }
    bystander::beside(trial.guest, |host| {
        scenario("too little locked memory is named, and resets nothing", || {
            host.undisturbed(|| trial.locked_memory())
        })?;
        scenario("auto takes zero-copy", || trial.start(AUTO, host))?;
        scenario("echoes of 0 B to 8 MiB, over IPv4 and IPv6", || {
            host.undisturbed(|| trial.echoes())
        })?;
        scenario("load on two queues", || host.undisturbed(|| trial.two_queues()))?;
        scenario("`wsmp io` both ways, under load", || trial.under_load(|| trial.switch(host)))?;
        scenario("upgrades in place, under load", || {
            trial.under_load(|| trial.upgrade(host, nic))
        })?;
        scenario("SIGKILL and a restart, under load", || trial.under_load(|| trial.kill(host)))?;
        scenario("a link bounce, under load", || trial.under_load(|| trial.bounce(host)))
    })?;
    // What a driver does when its queue is full depends on where in its own ring that happens.
    scenario("every frame is accounted for", || (0..6).try_for_each(|_| trial.census(nic)))?;
    scenario("a link that stays down leaves the node idle", || trial.idle_while_down())?;
    scenario("one worker wakes for either queue", || trial.one_worker())?;
    scenario("check-nic finds frames on each queue", || trial.check_nic())?;
    scenario("jumbo frames, natively if the driver can", || trial.jumbo())?;
    match nic {
        Nic::Igb => {
            scenario("a deaf device is given up, and a quiet one is not", || trial.deaf())?;
            scenario("a bond keeps its link while its members are reset", || trial.bond_of_two())
        }
        _ => scenario("a device without iommu_platform is explained", || trial.no_iommu()),
    }
}

impl Trial<'_> {
    fn number(&self, script: &str) -> Result<u64> {
        let output = self.guest.sh(script)?;
        output.trim().parse().with_context(|| format!("`{script}` printed {output:?}"))
    }

    fn call(&self) -> Result<()> {
        let reply = run(&mut self.outside(&format!("call {} --data hello", Lan::v4(0))))?;
        ensure!(reply == "hello", "the reply is {reply:?}");
        Ok(())
    }

    fn check_nic(&self) -> Result<()> {
        let _server = Process::spawn(self.outside("serve --io socket").stderr(Stdio::null()))?;
        let report = self.json(&format!("wsmp check-nic {} --duration 100ms", Lan::v4(1)))?;
        let queues = report["queues"].as_array().context("no queues")?;
        let heard = queues.iter().filter(|queue| queue["frames"] != 0).count();
        ensure!(report["mode"] == "zero-copy" && heard == 2, "{report}");
        Ok(())
    }

    fn is_in_zero_copy(&self) -> Result<()> {
        let status = self.status()?;
        ensure!(status["xdp_mode"] == "zero-copy", "{status}");
        self.through("xdp", || self.brief_load())
    }

    fn brief_load(&self) -> Result<()> {
        let bench = format!("bench {} --size 20000 --inflight 8 --duration 300ms", Lan::v4(0));
        Ok(run(&mut self.outside(&bench)).map(drop)?)
    }

    fn start(&self, arguments: &str, host: &Bystander) -> Result<()> {
        self.serve(arguments)?;
        self.is_in_zero_copy()?;
        let free = self.number("awk '/HugePages_Free/ { print $2 }' /proc/meminfo")?;
        ensure!(free == 1, "the huge page of 1 GiB is gone");
        host.carries_on()
    }

    /// Runs `work` beside a client, none of whose calls may fail.
    fn under_load(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let bench =
            format!("bench {} --size 3000 --inflight 16 --rate 200 --duration 10m", Lan::v6(0));
        let mut load = self.in_background(&bench)?;
        let before = self.counter("requests")?;
        wait_for("the load", || self.counter("requests").is_ok_and(|now| now > before))?;
        work()?;
        ensure!(load.stop("SIGINT")?.success(), "a call failed");
        Ok(())
    }

    fn flow_hash(&self) -> Result<()> {
        let fix = || {
            let findings = self.json("wsmp doctor --interface eth0")?;
            let mut findings = findings.as_array().into_iter().flatten();
            let finding = findings.find(|finding| finding["check"] == "flow hash");
            anyhow::Ok(finding.context("no such check")?["fix"].as_str().map(str::to_owned))
        };
        self.sh(&fix()?.context("doctor has no advice")?)?;
        ensure!(fix()?.is_none(), "the fix did not help");
        Ok(())
    }

    fn locked_memory(&self) -> Result<()> {
        let resets = || self.number("cat /sys/class/net/eth0/carrier_changes");
        let before = resets()?;
        self.serve_under("ulimit -l 8192; exec setpriv --bounding-set=-ipc_lock", AUTO)?;
        self.call()?;
        let log = self.stop()?;
        ensure!(log.contains("io=socket") && log.contains("need 52 MiB of locked memory"), "{log}");
        ensure!(resets()? == before, "the link was reset");
        Ok(())
    }

    fn echoes(&self) -> Result<()> {
        let scratch = tempfile::NamedTempFile::new()?;
        for address in [Lan::v4(0).to_string(), Lan::v6(0).to_string()] {
            for size in [0, 1, 64, 1000, 1400, 1500, 65_280, 65_281, 8 << 20] {
                let byte = |at: u32| (at.wrapping_mul(0x9e37_79b1) >> 24) as u8;
                let content: Vec<_> = (0..size).map(byte).collect();
                std::fs::write(&scratch, &content)?;
                let mut call = self.outside(&format!("call {address} --file"));
                let output = call.arg(scratch.path()).output()?;
                let complaint = String::from_utf8_lossy(&output.stderr);
                let exact = output.status.success() && output.stdout == content;
                ensure!(exact, "{size} B to {address}: {complaint}");
            }
        }
        ensure!(self.counter("socket_received")? == 0, "some packets took the socket");
        Ok(())
    }

    /// A client's first session stays with the worker whose queue its hello reaches.
    fn two_queues(&self) -> Result<()> {
        let bench = format!("bench {} --size 5000 --inflight 8 --duration 1s", Lan::v4(0));
        for _ in 0..10 {
            let before = self.status()?;
            let clients = (0..4).map(|_| self.in_background(&bench)).collect::<Result<Vec<_>>>()?;
            for mut client in clients {
                ensure!(client.0.wait()?.success(), "a call failed");
            }
            let after = self.status()?;
            let worked = |worker: usize| {
                after["workers"][worker]["requests"] != before["workers"][worker]["requests"]
            };
            if worked(0) && worked(1) {
                ensure!(after["counters"]["socket_received"] == 0, "{after}");
                return Ok(());
            }
        }
        anyhow::bail!("one queue got all the load")
    }

    fn switch(&self, host: &Bystander) -> Result<()> {
        self.sh("wsmp io socket")?;
        self.through("socket", || self.brief_load())?;
        host.carries_on()?;
        self.sh("wsmp io xdp")?;
        self.is_in_zero_copy()?;
        host.carries_on()
    }

    fn upgrade(&self, host: &Bystander, nic: Nic) -> Result<()> {
        let resets = || self.number("cat /sys/class/net/eth0/carrier_changes");
        let before = resets()?;
        for _ in 0..2 {
            self.sh(&format!("echo {} >/tmp/pid", self.json("wsmp upgrade")?["pid"]))?;
            self.is_in_zero_copy()?;
            host.carries_on()?;
        }
        ensure!(nic == Nic::Igb || resets()? == before, "the link was reset");
        Ok(())
    }

    fn kill(&self, host: &Bystander) -> Result<()> {
        self.sh(
            "kill -KILL $(cat /tmp/pid); while ip link show eth0 | grep -q xdp; do sleep 0.1; done",
        )?;
        host.carries_on()?;
        self.start(AUTO, host)
    }

    fn bounce(&self, host: &Bystander) -> Result<()> {
        self.sh("ip link set eth0 down; sleep 0.5; ip link set eth0 up")?;
        host.carries_on()?;
        self.is_in_zero_copy()
    }

    /// The node has been through load and a link bounce.
    fn census(&self, nic: Nic) -> Result<()> {
        let balanced = || {
            let Ok(status) = self.status() else { return false };
            let [sent, completed, redirected, received] =
                ["ring_sent", "ring_completed", "xdp_redirected", "ring_received"]
                    .map(|name| status["counters"][name].as_u64().unwrap_or(0));
            let refused = status["drops"]["ring_rx_full"].as_u64().unwrap_or(0);
            sent > 0 && sent == completed && redirected == received + refused
        };
        wait_for("each packet to have been received, and each frame to be back", balanced)?;

        // A stopped node's queue takes as many packets as it has room for.
        let delivered = || self.number("cat /sys/class/net/eth0/statistics/rx_packets");
        let received = self.counter("ring_received")?;
        self.sh("kill -STOP $(cat /tmp/pid)")?;
        let before = delivered()?;
        let socket = self.guest.outside.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
        let mut frame = [0; 32];
        frame[..4].copy_from_slice(&[0, 32, 0, 1]);
        let mut taken = 0;
        let mut rounds_without = 0;
        let mut unsent = RECEIVE_FRAMES + 400;
        while rounds_without < 3 && taken < 2 * RECEIVE_FRAMES {
            let burst = unsent.min(200);
            (0..burst).for_each(|_| drop(socket.send_to(&frame, (Lan::v4(0), 9767))));
            unsent -= burst;
            let so_far = delivered()? - before;
            rounds_without = if so_far > taken { 0 } else { rounds_without + 1 };
            taken = so_far;
            std::thread::sleep(Duration::from_millis(rounds_without * 200));
        }
        self.sh("kill -CONT $(cat /tmp/pid)")?;
        wait_for("the node to catch up", balanced)?;
        // The host's neighbour discovery may add a few.
        let is_near = |count, goal| (goal..goal + 16).contains(&count);
        if nic == Nic::Igb {
            let kept = self.counter("ring_received")? - received;
            let is_right = is_near(taken, RECEIVE_FRAMES + 400) && is_near(kept, IGB_RX_RING);
            ensure!(is_right, "the queue took {taken}, and kept {kept}");
        } else {
            ensure!(is_near(taken, RECEIVE_FRAMES), "the queue took {taken}");
        }

        // A flow keeps to its queue, which has to take frames again.
        let redirected = || self.counter("xdp_redirected").unwrap_or(0);
        let goal = redirected() + 1000;
        wait_for("the queue that was full to receive again", || {
            (0..200).for_each(|_| drop(socket.send_to(&frame, (Lan::v4(0), 9767))));
            redirected() > goal
        })?;
        self.is_in_zero_copy()
    }

    fn idle_while_down(&self) -> Result<()> {
        let wakes = "awk '/^voluntary/ { sum += $2 } END { print sum }' /proc/$(cat /tmp/pid)/task/*/status";
        let busy = "awk '{ print $14 + $15 }' /proc/$(cat /tmp/pid)/stat";
        self.under_load(|| {
            self.sh("ip link set eth0 down; sleep 1")?;
            let before = [self.number(wakes)?, self.number(busy)?];
            self.sh("sleep 4")?;
            let [wakes, ticks] = [self.number(wakes)? - before[0], self.number(busy)? - before[1]];
            ensure!(
                wakes < 400 && ticks < 200,
                "in 4 s it woke {wakes} times, and ran {ticks} ticks"
            );
            self.sh("ip link set eth0 up")
        })?;
        self.is_in_zero_copy()?;
        self.stop().map(drop)
    }

    fn one_worker(&self) -> Result<()> {
        let calls = || {
            (0..24).try_for_each(|_| self.call())?;
            ensure!(self.counter("socket_received")? == 0, "some packets took the socket");
            self.is_in_zero_copy()
        };
        let log = self.serving(&format!("{AUTO} --cpus 0"), calls)?;
        ensure!(log.contains("workers=1") && log.contains("on 2 queue(s)"), "{log}");
        Ok(())
    }

    /// The node has had no traffic of its own, so it knows the neighbour only from before its start.
    fn deaf(&self) -> Result<()> {
        let ping = format!("ping -c 1 -w 60 -s 1472 {}", Lan::v4(0));
        self.guest.outside.sh(&ping)?;
        self.serve(AUTO)?;
        self.sh("sleep 17")?;
        ensure!(self.status()?["io"] == "xdp", "a quiet network was taken for a deaf device");
        // This switches both receive queues off (RXDCTL), behind the driver's back.
        self.sh("base=$(awk '{ print $1; exit }' /sys/class/net/eth0/device/resource)
            devmem $((base + 0xc028)) 32 0; devmem $((base + 0xc068)) 32 0
            until grep -q 'serving on sockets' /tmp/log; do sleep 0.5; done")?;
        self.guest.outside.sh(&ping)?;
        self.call()?;
        let log = self.stop()?;
        let said_once = log.matches("serving on sockets").count() == 1;
        ensure!(said_once && log.contains("neighbours no longer answer"), "{log}");
        Ok(())
    }

    fn bond_of_two(&self) -> Result<()> {
        self.sh("ip link add both up type bond mode active-backup miimon 50
            ip link set eth1 master both; ip link set eth2 master both
            until [ $(grep -c 'MII Status: up' /proc/net/bonding/both) = 3 ]; do sleep 0.2; done")?;
        let changes = |name| self.number(&format!("cat /sys/class/net/{name}/carrier_changes"));
        let before = [changes("both")?, changes("eth1")?, changes("eth2")?];
        let log = self.serving("--interface both", || Ok(()))?;
        ensure!(log.contains("zero-copy is the best XDP mode of both, on 4 queue(s)"), "{log}");
        ensure!(changes("eth1")? > before[1] && changes("eth2")? > before[2], "nothing was reset");
        ensure!(changes("both")? == before[0], "the bond lost its link");
        self.sh("ip link del both")
    }

    fn no_iommu(&self) -> Result<()> {
        self.sh("ip link set eth1 up")?;
        let log = self.serving("--interface eth1", || Ok(()))?;
        ensure!(log.contains("io=socket") && log.contains("iommu_platform=on"), "{log}");
        Ok(())
    }
}
