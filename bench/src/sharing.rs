//! Bulk calls on a narrow link: alone, beside TCP CUBIC, and beside small calls.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::Value;
use wsmp_testbed::{Lan, run};

use crate::arena::{Arena, CLIENT, SERVER};
use crate::results::Results;
use crate::tables::{table, with_spread};

/// Long enough for TCP to settle.
const SECONDS: u64 = 5;
const FIGURES: [&str; 6] = [
    "Alone: Mb/s",
    "Alone: % of bytes resent",
    "Alone: p50 of a 64 B call from another process, µs",
    "Beside CUBIC: Mb/s",
    "Beside CUBIC: % of bytes resent",
    "Beside CUBIC: its Mb/s",
];

pub fn measure(arena: &Arena) -> Result<impl Iterator<Item = (&'static str, f64)>> {
    let lan = Lan::bridged(2)?;
    lan.narrow(SERVER)?;
    let _server = arena.serve_wsmp(&lan, "--io socket")?;
    let bench = |load: &str| -> Result<Value> {
        let line =
            format!("bench {} {load} --io socket --duration {SECONDS}s --json", Lan::v4(SERVER));
        Ok(serde_json::from_str(&run(&mut arena.wsmp(&lan, CLIENT, &line)?)?)?)
    };
    let bulk = || -> Result<[f64; 2]> {
        let report = bench("--size 64000 --inflight 16")?;
        let figure = |name: &str| report[name].as_f64().context("the report lacks a figure");
        let resent = 100.0 * figure("bytes_resent")? / figure("bytes_sent")?;
        Ok([figure("completed")? * 0.512 / SECONDS as f64, resent])
    };
    let (alone, small) = together(bulk, || bench("--rate 200"))?;
    let small = small["p50_us"].as_f64().context("the report lacks a median")?;
    let (beside, cubic) = together(bulk, || upload_by_cubic(&lan))?;
    Ok(FIGURES.into_iter().zip([alone[0], alone[1], small, beside[0], beside[1], cubic]))
}

fn together<A, B: Send>(
    one: impl FnOnce() -> Result<A>,
    other: impl FnOnce() -> Result<B> + Send,
) -> Result<(A, B)> {
    std::thread::scope(|scope| {
        let other = scope.spawn(other);
        Ok((one()?, other.join().expect("it does not panic")?))
    })
}

/// Returns its rate in Mb/s.
fn upload_by_cubic(lan: &Lan) -> Result<f64> {
    let listener = lan.hosts[SERVER].enter(|| TcpListener::bind((Lan::v4(SERVER), 0)))?;
    let address = listener.local_addr()?;
    let mut sender = lan.hosts[CLIENT].enter(|| TcpStream::connect(address))?;
    setsockopt(&sender, sockopt::TcpCongestion, &"cubic".into())?;
    // What is still buffered at the end would have the link to itself.
    setsockopt(&sender, sockopt::SndBuf, &(128 << 10))?;
    let start = Instant::now();
    let send = move || {
        while start.elapsed() < Duration::from_secs(SECONDS) {
            sender.write_all(&[0; 16 << 10])?;
        }
        Ok(())
    };
    let (bytes, ()) = together(|| Ok(io::copy(&mut listener.accept()?.0, &mut io::sink())?), send)?;
    Ok(bytes as f64 * 8e-6 / start.elapsed().as_secs_f64())
}

pub fn tabulate(results: &Results) -> String {
    let row = |name: &str| Some(vec![name.to_owned(), with_spread(&results.figure(name)?)]);
    table(
        "64,000 B × 16 on a link of 100 Mb/s",
        &["figure", "value"],
        FIGURES.into_iter().filter_map(row),
    )
}
