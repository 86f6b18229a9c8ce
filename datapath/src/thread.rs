//! A worker's thread, and its queue of commands.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use crate::ring::RingBackend;
use crate::socket::SocketBackend;
use crate::worker::Command;
use crate::{Application, IdlePolicy, Transport, Waker, Worker, cpus, xdp};

type NodeBackend = RingBackend<xdp::Xsk, xdp::ResolverClient, SocketBackend>;

/// A transport on either back end.
pub type NodeTransport = Transport<NodeBackend>;

pub(crate) type NodeWorker<A> = Worker<NodeBackend, A>;

pub(crate) struct Thread<A> {
    commands: Arc<ArrayQueue<Command<NodeBackend, A>>>,
    pub waker: Waker,
    pub handle: JoinHandle<()>,
}

impl<A: Application + Send + 'static> Thread<A> {
    pub fn spawn(
        mut worker: NodeWorker<A>,
        index: usize,
        cpu: Option<usize>,
        spin: Duration,
    ) -> io::Result<Self> {
        let commands = worker.commands();
        let waker = worker.transport().waker().clone();
        cpu.into_iter().for_each(cpus::note_worker);
        let handle =
            std::thread::Builder::new().name(format!("wsmp-worker-{index}")).spawn(move || {
                if let Some(Err(error)) = cpu.map(|cpu| cpus::pin_to(&[cpu])) {
                    tracing::warn!(worker = index, %error, "the worker runs unpinned");
                }
                cpus::sharpen_timers();
                worker.run(IdlePolicy::new(spin, cpu.is_some()));
            })?;
        Ok(Self { commands, waker, handle })
    }
}

impl<A: 'static> Thread<A> {
    pub fn post(&self, command: impl FnOnce(&mut NodeWorker<A>) + Send + 'static) {
        let mut command: Command<_, _> = Box::new(command);
        while let Err(refused) = self.commands.push(command) {
            if self.handle.is_finished() {
                return;
            }
            command = refused;
            std::thread::yield_now();
        }
        self.waker.wake();
    }

    /// Posts `command`, and returns what waits for its result; that is `None` if the worker ends first.
    pub fn ask<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut NodeWorker<A>) -> T + Send + 'static,
    ) -> impl FnOnce() -> Option<T> {
        let (sender, receiver) = std::sync::mpsc::sync_channel(1);
        self.post(move |worker| drop(sender.send(command(worker))));
        move || loop {
            match receiver.recv_timeout(Duration::from_millis(100)) {
                Err(std::sync::mpsc::RecvTimeoutError::Timeout) if !self.handle.is_finished() => {}
                result => return result.ok(),
            }
        }
    }
}
