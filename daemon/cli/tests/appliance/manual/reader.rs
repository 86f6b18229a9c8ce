//! A reader with the tutorial's two hosts, who types the commands of a page.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tempfile::TempDir;
use wsmp_testbed::{INTERFACE, Lan, wait_for};

use super::pages::{Block, Page, checkout};
use crate::harness::BINARY;

const CLIENT: usize = 0;
const SERVER: usize = 1;
const ADDRESSES: [&str; 2] = ["10.0.0.1", "10.0.0.2"];

/// Blocks with these commands build something, or change the machine.
const NOT_RUN: [&str; 8] = ["cargo", "sudo", "pip", "podman", "kubectl", "cc", "c++", "go"];

/// Each host's home is the folder in `$HOMES` that has its address as its name.
const STAND_INS: [(&str, &str); 3] = [
    ("ssh", r#"cd "$HOMES/$1"; shift; exec nsenter --net="$(cat .namespace)" sh -c "$*""#),
    ("scp", r#"exec cp $(echo " $*" | sed -E "s| ([0-9.]+):| $HOMES/\1/|g")"#),
    // This program is Redis's server under another name.
    ("redis-server", r#"exec bash -c 'exec -a redis-server redis-check-rdb "$@"' - "$@""#),
];

pub struct Reader {
    lan: Lan,
    homes: TempDir,
    /// The process groups of the blocks that have started something in the background.
    groups: Vec<Pid>,
}

/// The commands of `block`, unless it is one that a test cannot run.
pub fn commands<'a>(block: &Block<'a>) -> Option<&'a str> {
    let mut programs = block.text.lines().filter_map(|line| line.split_whitespace().next());
    (block.language == "sh" && !programs.any(|name| NOT_RUN.contains(&name))).then_some(block.text)
}

/// Whether `line` is `pattern`, in which `…` stands for any text.
fn matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('…') else { return pattern == line };
    line.strip_prefix(start).is_some_and(|line| {
        (0..=line.len()).filter_map(|skipped| line.get(skipped..)).any(|line| matches(rest, line))
    })
}

impl Reader {
    pub fn new() -> Self {
        let (lan, homes) = (Lan::pair().unwrap(), tempfile::tempdir().unwrap());
        for (host, address) in lan.hosts.iter().zip(ADDRESSES) {
            host.sh(&format!("ip address add {address}/24 dev {INTERFACE}")).unwrap();
            let home = homes.path().join(address);
            fs::create_dir(&home).unwrap();
            fs::write(home.join(".namespace"), host.path()).unwrap();
            fs::write(home.join(".folder"), home.to_str().unwrap()).unwrap();
        }
        for (name, script) in STAND_INS {
            let path = homes.path().join(name);
            fs::write(&path, format!("#!/bin/sh -e\n{script}\n")).unwrap();
            fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
        }
        Self { lan, homes, groups: Vec::new() }
    }

    /// It stops at the first block that fails, or prints something else than the page says.
    pub fn follow(&mut self, page: &Page) -> Result<(), String> {
        for block in page.blocks() {
            let Some(script) = commands(&block) else { continue };
            let hosts: &[usize] = match script.lines().next() {
                Some("# On the client") => &[CLIENT],
                Some("# On both hosts") => &[SERVER, CLIENT],
                _ => &[SERVER],
            };
            for &host in hosts {
                let mut printed = String::new();
                let mut attempt = || {
                    let has_succeeded;
                    (has_succeeded, printed) = self.run(host, script);
                    let is_there = |pattern| printed.lines().any(|line| matches(pattern, line));
                    has_succeeded && block.output.unwrap_or_default().lines().all(is_there)
                };
                // A block with an output only looks, so it can wait for what is still starting.
                let is_right = match block.output {
                    Some(_) => wait_for("the output", attempt).is_ok(),
                    None => attempt(),
                };
                if !is_right {
                    return Err(format!("in {}:\n{script}has printed:\n{printed}", page.name()));
                }
            }
        }
        Ok(())
    }

    /// Runs `script` in the folder where the last one on that host has ended.
    fn run(&mut self, host: usize, script: &str) -> (bool, String) {
        let homes = self.homes.path();
        let home = homes.join(ADDRESSES[host]);
        let programs = Path::new(BINARY).parent().unwrap();
        let path = format!("{}:{}:{}", homes.display(), programs.display(), env!("PATH"));
        // A pipe would stay open for as long as a program in the background runs.
        let output = tempfile::NamedTempFile::new().unwrap();
        let file = File::options().append(true).open(&output).unwrap();
        let mut shell = self.lan.hosts[host].command("bash");
        shell.args(["-e", "-o", "pipefail", "-c"]);
        shell.arg(format!("cd \"$(cat \"$PLACE\")\"\n{script}pwd >\"$PLACE\""));
        shell.env("PATH", path).env("HOMES", homes).env("PLACE", home.join(".folder"));
        shell.env("CHECKOUT", checkout()).env("PYTHONDONTWRITEBYTECODE", "1");
        for proxy in ["http_proxy", "HTTP_PROXY", "all_proxy", "no_proxy", "NO_PROXY"] {
            shell.env_remove(proxy);
        }
        shell.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let mut shell = shell.process_group(0).spawn().unwrap();
        let has_succeeded = shell.wait().unwrap().success();
        let group = Pid::from_raw(shell.id() as i32);
        if killpg(group, None).is_ok() {
            self.groups.push(group);
        }
        (has_succeeded, String::from_utf8_lossy(&fs::read(output).unwrap()).into_owned())
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        for &group in &self.groups {
            let _ = killpg(group, Signal::SIGKILL);
        }
    }
}
