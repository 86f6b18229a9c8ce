//! The guest's own traffic, which a node must not harm: full-size pings, and one TCP connection.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use wsmp_testbed::{Lan, run, wait_for};

use super::guest::Guest;

const ECHO_PORT: u16 = 7;
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Bystander {
    pings: AtomicU64,
    lost_pings: AtomicU64,
    echoes: AtomicU64,
    stop: AtomicBool,
}

/// Runs `work` while that traffic flows. The connection must last from before it to after it.
pub fn beside(guest: &Guest, work: impl FnOnce(&Bystander) -> Result<()>) -> Result<()> {
    guest.sh(&format!("nc -l -p {ECHO_PORT} -e cat >/dev/null 2>&1 &"))?;
    let mut stream = None;
    wait_for("the guest's TCP echo", || {
        stream = guest.outside.enter(|| TcpStream::connect((Lan::v4(0), ECHO_PORT))).ok();
        stream.is_some()
    })?;
    let stream = stream.context("no connection")?;
    let mut ping = guest.outside.command("ping");
    // A burst overflows the emulated NIC's own ring, whatever the back end, so a ping has three tries.
    ping.args("-c 3 -i 0.1 -W 5 -s 1472 -M do".split(' ')).arg(Lan::v4(0).to_string());
    let bystander = Bystander::default();
    std::thread::scope(|scope| {
        scope.spawn(|| bystander.ping(ping));
        let tcp = scope.spawn(|| bystander.echo(stream));
        let outcome = work(&bystander).and_then(|()| bystander.carries_on());
        bystander.stop.store(true, Ordering::Relaxed);
        let tcp = tcp.join().expect("it does not panic").context("the host's TCP connection broke");
        outcome.and(tcp)
    })
}

impl Bystander {
    fn ping(&self, mut ping: std::process::Command) {
        while !self.stop.load(Ordering::Relaxed) {
            let count = if run(&mut ping).is_ok() { &self.pings } else { &self.lost_pings };
            count.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(PAUSE);
        }
    }

    fn echo(&self, mut stream: TcpStream) -> Result<()> {
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        let sent: Vec<u8> = (0..10_000u32).map(|at| (at % 251) as u8).collect();
        let mut received = vec![0; sent.len()];
        while !self.stop.load(Ordering::Relaxed) {
            stream.write_all(&sent)?;
            stream.read_exact(&mut received)?;
            ensure!(received == sent, "the echo differs");
            self.echoes.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }

    /// Waits for a ping and an echo that begin after now.
    pub fn carries_on(&self) -> Result<()> {
        for (what, count) in [("a ping", &self.pings), ("the TCP echo", &self.echoes)] {
            let goal = count.load(Ordering::Relaxed) + 2;
            wait_for(what, || count.load(Ordering::Relaxed) >= goal)?;
        }
        Ok(())
    }

    /// Runs `work`, during which no ping may be lost.
    pub fn undisturbed(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.carries_on()?;
        let before = self.lost_pings.load(Ordering::Relaxed);
        work()?;
        self.carries_on()?;
        let lost = self.lost_pings.load(Ordering::Relaxed) - before;
        ensure!(lost == 0, "the host lost {lost} ping(s)");
        Ok(())
    }
}
