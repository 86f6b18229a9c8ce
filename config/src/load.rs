//! Reading `wsmp.toml`, at the start and again while the node runs.

use std::path::{Path, PathBuf};

use crate::certificate::Certificate;
use crate::{Config, Error, SocketAddress, explain, text};

fn beside(config: &Path, file: &Path) -> PathBuf {
    config.with_file_name("").join(file)
}

/// Where a node's keys and control socket are.
pub struct Files {
    /// The key file.
    pub key_file: PathBuf,
    /// The control socket.
    pub control_socket: PathBuf,
}

impl Files {
    /// Finds them even in a file with mistakes, which is when an operator needs them most.
    pub fn of(path: &Path) -> Result<Self, Error> {
        let text = text::read(path)?;
        let defaults = Config::default();
        let top = text.lines().take_while(|line| !line.trim_start().starts_with('['));
        let line_by_line =
            |_| top.filter_map(|line| line.parse::<toml::Table>().ok()).flatten().collect();
        let table: toml::Table = text.parse().unwrap_or_else(line_by_line);
        let find = |name, default: &Path| {
            beside(path, table.get(name).and_then(toml::Value::as_str).map_or(default, Path::new))
        };
        Ok(Self {
            key_file: find("key_file", &defaults.key_file),
            control_socket: find("control_socket", &defaults.control_socket),
        })
    }
}

impl Config {
    /// Reads and validates a file. The paths in it become relative to its directory.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text = text::read(path)?;
        // What a failed copy leaves behind. Reloading it would remove every service and prefix.
        if text.trim().is_empty() {
            let problem = "it is empty; for the defaults alone, leave a comment in it";
            return Err(Error::new(path, problem));
        }
        let mut config: Self = toml::from_str(&text).map_err(|error| {
            let (problem, offset) = explain::describe(&text, &error);
            Error::new(path, problem).at(&text, offset)
        })?;
        config.transport.limits = std::mem::take(&mut config.limits);
        config.check().map_err(|problem| {
            Error::new(path, problem.message).at(&text, explain::locate(&text, &problem.path))
        })?;

        let services = config.services.iter_mut().map(|own| (&mut own.socket, &mut own.tunnel));
        let outbounds = config.outbounds.iter_mut().map(|own| (&mut own.socket, &mut own.tunnel));
        let sockets = services.chain(outbounds).filter_map(|(socket, tunnel)| {
            socket.as_mut().or(tunnel.as_mut().and_then(SocketAddress::path_mut))
        });
        let optional = sockets.chain(&mut config.identity_file);
        let optional = optional.chain(config.access_log.as_mut().filter(|path| *path != "-"));
        let optional = optional.chain(config.yx.iter_mut().flat_map(crate::yx::Yx::files));
        let optional = optional.chain(config.certificate.iter_mut().flat_map(Certificate::files));
        for file in optional.chain([&mut config.key_file, &mut config.control_socket]) {
            *file = beside(path, file);
        }
        Ok(config)
    }
}

/// Lists, once, the settings that a running node cannot change.
macro_rules! fixed_at_start {
    ($($field:ident $name:literal,)*) => {
        impl Config {
            /// The settings of `file`, but for those that a running node has to keep.
            pub fn reloaded(&self, file: &Self) -> Self {
                Self { $($field: self.$field.clone(),)* ..file.clone() }
            }

            /// The names of the settings that `file` changes and a running node has to keep.
            pub fn needs_restart(&self, file: &Self) -> Vec<String> {
                let changed = [$(($name, self.$field != file.$field),)*];
                changed.into_iter().filter(|setting| setting.1).map(|setting| setting.0.to_owned()).collect()
            }
        }
    };
}

fixed_at_start! {
    listen "listen",
    io "io",
    interface "interface",
    cpus "cpus",
    spin "spin",
    busy_poll "busy_poll",
    control_socket "control_socket",
    control_group "control_group",
    metrics "metrics",
    log_format "log_format",
    cluster "[cluster]",
    yx "[yx]",
}
