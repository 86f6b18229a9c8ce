//! Calling servers.
//!
//! A [`Client`] puts each call into its `queue`. The worker's `calls` take it from there to the
//! endpoint, and send its outcome back through the `relay` to the caller's [`Pending`].

mod calls;
mod members;
mod options;
mod pending;
mod queue;
mod relay;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use wsmp_config::values;
use wsmp_datapath::{Datapath, Role, Workers};
use wsmp_protocol::wire::message::MAX_SERVICE;
use wsmp_protocol::{CallKind, Failure, MAX_UNSEGMENTED};

pub(crate) use self::calls::Calls;
pub use self::options::CallOptions;
pub(crate) use self::options::check;
pub use self::pending::Pending;
pub(crate) use self::pending::block_on;
use self::queue::CallQueue;
pub(crate) use self::queue::Payload;
use self::relay::{Outcome, Sender};
use crate::helpers::Permit;
use crate::worker::Tasks;
use crate::{Error, ErrorKind, NodeConfig, compress, error};

/// A reply's buffer gives back what it has beyond twice its length and this.
const MAX_SLACK: usize = 2048;

/// Calls a set of servers. Clones share its sessions.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    queue: Arc<CallQueue>,
    /// The addresses, for error messages.
    servers: String,
    timeout: Duration,
    retries: u32,
    frame_size: usize,
    /// How long the next reply may well be.
    reply_len: AtomicUsize,
    /// Its own worker, unless a server's carries it.
    workers: Option<Workers<Tasks>>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.queue.abandon();
    }
}

pub(crate) fn resolve(
    addresses: impl IntoIterator<Item = impl fmt::Display>,
) -> Result<Vec<SocketAddr>, Error> {
    match addresses
        .into_iter()
        .map(|address| values::server_address(&address.to_string()))
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(addresses) if addresses.is_empty() => {
            Err(error::config("a client needs at least one address"))
        }
        result => result.map_err(error::config),
    }
}

impl Client {
    /// A client with a socket of its own. `timeout` replaces that of `config`, whose range is
    /// narrower. With `members`, the addresses only lead to a cluster, whose live members are called.
    pub fn connect(
        config: NodeConfig,
        addresses: impl IntoIterator<Item = impl fmt::Display>,
        timeout: Option<Duration>,
        members: bool,
    ) -> Result<Self, Error> {
        let NodeConfig { mut settings, keys, .. } = config;
        let addresses = resolve(addresses)?;
        if let Some(name) =
            settings.client.key.as_deref().filter(|&name| keys.outgoing(Some(name)).is_none())
        {
            return Err(error::config(format_args!("there is no key {name:?}")));
        }
        settings.check().map_err(error::config)?;
        settings.client.timeout = timeout.unwrap_or(settings.client.timeout);
        if settings.cpus.is_empty() {
            // It may share a core with its callers, who need that core to make the next call.
            settings.spin = Duration::ZERO;
        }
        let workers = Datapath::open(&settings, Role::Client(&addresses))
            .and_then(|datapath| datapath.start(&keys, |waker| Tasks::new([], waker)))
            .map_err(error::of_datapath)?;
        let mut client = Client::carried_by(&workers, 0, &settings, &addresses);
        let shared = Arc::get_mut(&mut client.0).expect("it has no clone yet");
        shared.workers = Some(workers);
        if members {
            shared.servers = format!("the cluster of {}", shared.servers);
            members::start(&client, settings.client, addresses)?;
        }
        Ok(client)
    }

    pub(crate) fn carried_by(
        workers: &Workers<Tasks>,
        worker: usize,
        config: &wsmp_config::Config,
        addresses: &[SocketAddr],
    ) -> Self {
        let settings = &config.client;
        let (queue, end) = CallQueue::new(workers.waker(worker).clone(), settings.links(addresses));
        workers.post(worker, move |tasks, _| tasks.calls.add(end));
        let servers = addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ");
        Self(Arc::new(Shared {
            queue,
            servers,
            timeout: settings.timeout,
            retries: settings.retries,
            frame_size: config.transport.frame_size,
            reply_len: AtomicUsize::new(0),
            workers: None,
        }))
    }

    /// The defaults for a call.
    #[inline]
    pub fn options(&self, kind: CallKind, service: u8) -> CallOptions {
        CallOptions::new(kind, service, self.0.timeout, self.0.retries)
    }

    /// Sends a call.
    #[inline(always)]
    pub fn start(&self, options: CallOptions, content: &[u8]) -> Pending {
        let (sender, receiver) = oneshot::channel();
        if content.len() > MAX_UNSEGMENTED || options.service > MAX_SERVICE || options.compress {
            self.prepare(options, content, sender);
        } else {
            self.0.queue.submit(options, Payload::Whole(self.buffer(content)), sender);
        }
        Pending::new(self, receiver)
    }

    /// A copy of `content` with room for the likely reply, which the worker puts in its place.
    #[inline(always)]
    fn buffer(&self, content: &[u8]) -> Vec<u8> {
        let expected = self.0.reply_len.load(Ordering::Relaxed);
        let mut buffer = Vec::with_capacity(content.len().max(expected));
        buffer.extend_from_slice(content);
        buffer
    }

    /// Sends a call whose content needs no more checking or cutting.
    pub(crate) fn start_prepared(&self, options: CallOptions, payload: Payload) -> Pending {
        let (sender, receiver) = oneshot::channel();
        self.0.queue.submit(options, payload, sender);
        Pending::new(self, receiver)
    }

    /// Closes its sessions and fails its open calls, although it may have clones.
    pub(crate) fn close(&self) {
        self.0.queue.abandon();
    }

    /// Checks a call, compresses it, and has a helper cut a large one.
    #[inline(never)]
    fn prepare(&self, mut options: CallOptions, content: &[u8], sender: Sender) {
        if let Err(error) = check(options.service, content) {
            return relay::send(sender, Outcome::Invalid(Box::new(error)));
        }
        if content.len() <= MAX_UNSEGMENTED {
            let packed = compress::deflate(content);
            options.compress = packed.is_some();
            let payload = Payload::Whole(packed.unwrap_or_else(|| content.to_vec()));
            return self.0.queue.submit(options, payload, sender);
        }
        let Some(permit) = Permit::for_bytes(content.len()) else {
            return relay::send(sender, Outcome::QueueFull);
        };
        let started = Instant::now();
        let queue = self.0.queue.clone();
        let content = content.to_vec();
        let cutting = options.cutting(self.0.frame_size);
        permit.run(move |_permit| {
            if sender.is_closed() || started.elapsed() >= options.timeout {
                let late = "timed out behind other large messages, and was not sent";
                let error = Box::new(Error::new(ErrorKind::Timeout, late));
                return relay::send(sender, Outcome::Invalid(error));
            }
            let segments = compress::pack(&content, options.compress, cutting);
            options.timeout = options.timeout.saturating_sub(started.elapsed());
            queue.submit(options, Payload::Segments(Box::new(segments)), sender);
        });
    }

    /// Turns an outcome into the call's result, on the caller's thread. `None` means that the worker is gone.
    #[inline(always)]
    fn finish(&self, outcome: Option<Outcome>) -> Result<Vec<u8>, Error> {
        match outcome {
            Some(Outcome::Reply(mut bytes)) => {
                self.note_reply(&mut bytes);
                Ok(bytes)
            }
            other => self.finish_rare(other),
        }
    }

    /// The expected length follows a longer reply at once, and shorter ones slowly.
    #[inline(always)]
    fn note_reply(&self, reply: &mut Vec<u8>) {
        let expected = self.0.reply_len.load(Ordering::Relaxed);
        let next = reply.len().min(MAX_UNSEGMENTED).max(expected - expected / 256);
        if next != expected {
            self.0.reply_len.store(next, Ordering::Relaxed);
        }
        if reply.capacity() > 2 * reply.len() + MAX_SLACK {
            reply.shrink_to_fit();
        }
    }

    #[inline(never)]
    fn finish_rare(&self, outcome: Option<Outcome>) -> Result<Vec<u8>, Error> {
        let servers = &self.0.servers;
        match outcome {
            Some(Outcome::Reply(bytes)) => Ok(bytes),
            Some(Outcome::Compressed(bytes)) => compress::inflate(&bytes).ok_or_else(|| {
                let problem = format_args!(
                    "the reply of {servers} is not DEFLATE of at most {MAX_UNSEGMENTED} bytes"
                );
                Error::new(ErrorKind::ReplyDropped, problem)
            }),
            Some(Outcome::Failed(failure)) => Err(Error::of_call(failure.0, &failure.1, servers)),
            Some(Outcome::QueueFull) => Err(Error::new(
                ErrorKind::QueueFull,
                format_args!("too many calls to {servers} are open"),
            )),
            Some(Outcome::Invalid(error)) => Err(*error),
            None => Err(Error::of_call(Failure::Closed, &[], servers)),
        }
    }
}
