//! The `xdp` module of a build without that feature. Nothing can be opened, so its types have no values.

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use wsmp_config::{Config, Io};
use wsmp_protocol::{Keyring, Metric};

use crate::interface::Survey;
use crate::ring::hops::{Destination, Hop, Resolver};
use crate::ring::{Queues, Rings};
use crate::{Error, Interface, IoCounters, Mode, Role, Waker, XdpLink};

const ABSENT: &str = "this build has no XDP; it needs the `xdp` feature";

pub enum Absent {}

pub use Absent as Xsk;
pub use Absent as ResolverClient;
pub(crate) use Absent as Opened;
pub(crate) use Absent as Running;

pub(crate) fn choose(
    config: &Config,
    _: Role<'_>,
    _: SocketAddr,
    _: (Option<usize>, Vec<XdpLink>),
) -> Result<(Option<Opened>, String), Error> {
    if config.io == Io::Xdp {
        Err(Error::Setting(ABSENT.to_owned()))
    } else {
        Ok((None, ABSENT.to_owned()))
    }
}

pub(crate) fn inspect(_: &Config) -> Result<Option<Interface>, Error> {
    Ok(None)
}

pub(crate) fn survey(_: &Config, _: &Keyring, _: SocketAddr) -> Result<Survey, Error> {
    Err(Error::Setting(ABSENT.to_owned()))
}

/// Methods that can never be called.
macro_rules! impossible {
    ($($visibility:vis fn $name:ident($($arguments:tt)*) $(-> $result:ty)?;)*) => {
        $($visibility fn $name($($arguments)*) $(-> $result)? { unreachable!("this type has no values") })*
    };
}

impl Absent {
    impossible! {
        pub(crate) fn cpus(&self) -> &[usize];
        pub(crate) fn start(self, _: Vec<Waker>) -> io::Result<(Running, Vec<Queues<Xsk, ResolverClient>>)>;
        pub(crate) fn links(&self) -> io::Result<Vec<XdpLink>>;
        pub(crate) fn mode(&self) -> Mode;
        pub(crate) fn verdicts(&self) -> Vec<(Metric, u64)>;
        pub(crate) fn set_admission(&self, _: &Config) -> io::Result<()>;
    }
}

impl Rings for Absent {
    impossible! {
        fn receive(&mut self, _: impl FnMut(&mut [u8])) -> usize;
        fn max_packet(&self) -> usize;
        fn has_frames(&mut self, _: usize) -> bool;
        fn send(&mut self, _: usize, _: impl FnOnce(&mut [u8])) -> bool;
        fn flush(&mut self) -> bool;
        fn kick(&mut self);
        fn completed(&self) -> u64;
        fn descriptor(&self) -> Option<BorrowedFd<'_>>;
        fn add_counters(&self, _: &mut IoCounters);
    }
}

impl Resolver for Absent {
    impossible! {
        fn ask(&mut self, _: Destination);
        fn answer(&mut self) -> Option<(Destination, Option<Hop>)>;
        fn report_stall(&mut self, _: usize);
        fn generation(&self) -> u64;
    }
}
