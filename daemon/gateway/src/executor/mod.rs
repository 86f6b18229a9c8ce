//! Each worker's executor, which runs that worker's HTTP connections within its turn.
//!
//! Tasks are polled on the worker, and their sockets are in the worker's epoll set (`stream`). Timers,
//! and sockets that are still connecting, belong to the runtime of the gateway's thread, which wakes
//! the worker on the rare occasions when one is due.

mod stream;

use std::cell::{Cell, RefCell};
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, ready};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use nix::sys::epoll::{Epoll, EpollEvent};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use wsmp_node::bridge::{Activity, Waker};

use self::stream::Reactor;
pub(crate) use self::stream::Stream;

/// The most polls of tasks and reads of sockets in one run. The worker's packets then get their turn.
const BUDGET: u32 = 256;

thread_local! {
    /// The spawner of the executor which is running on this thread.
    static CURRENT: RefCell<Option<Spawner>> = const { RefCell::new(None) };
    static BUDGET_LEFT: Cell<u32> = const { Cell::new(0) };
    /// Dropping these wakes the tasks that wait for the next turn.
    static DEFERRED: RefCell<Vec<oneshot::Sender<()>>> = const { RefCell::new(Vec::new()) };
}

/// Waits for the worker's next turn.
pub(crate) async fn next_turn() {
    let (sender, receiver) = oneshot::channel();
    DEFERRED.with_borrow_mut(|deferred| deferred.push(sender));
    let _ = receiver.await;
}

/// Takes one unit of this run's budget. Without one, the task is woken for the next run.
fn poll_budget(context: &Context<'_>) -> Poll<()> {
    let Some(left) = BUDGET_LEFT.get().checked_sub(1) else {
        context.waker().wake_by_ref();
        return Poll::Pending;
    };
    BUDGET_LEFT.set(left);
    Poll::Ready(())
}

struct Shared {
    /// Tasks that have yet to be taken in. `None` once the executor is gone.
    spawned: Mutex<Option<Vec<Task>>>,
    is_woken: AtomicBool,
    worker: Waker,
    reactor: Arc<Reactor>,
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, Ordering::Release);
        self.worker.wake();
    }
}

/// Starts tasks on one worker, from any thread.
#[derive(Clone)]
pub(crate) struct Spawner(Arc<Shared>);

impl Spawner {
    pub fn wake_worker(&self) {
        self.0.worker.wake();
    }

    /// If the executor is gone, the task is dropped.
    pub fn spawn(&self, task: BoxFuture<'static, ()>) {
        let mut spawned = self.0.spawned.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(spawned) = &mut *spawned {
            spawned.push(Task(task));
        }
        drop(spawned);
        self.0.wake_by_ref();
    }
}

/// Starts a task on the executor that runs this one. Outside of any, as at a shutdown, it is dropped.
pub(crate) fn spawn(task: BoxFuture<'static, ()>) {
    if let Some(spawner) = CURRENT.with_borrow(Option::clone) {
        spawner.spawn(task);
    }
}

/// Has hyper start its tasks by [`spawn`].
#[derive(Clone, Copy)]
pub(crate) struct OnThisWorker;

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for OnThisWorker {
    fn execute(&self, task: F) {
        spawn(task.map(drop).boxed());
    }
}

struct Task(BoxFuture<'static, ()>);

impl Future for Task {
    type Output = ();

    /// A task that panics ends, and its worker goes on.
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        ready!(poll_budget(context));
        let poll = AssertUnwindSafe(|| self.0.poll_unpin(context));
        std::panic::catch_unwind(poll).unwrap_or(Poll::Ready(()))
    }
}

/// Dropping it drops its tasks.
pub(crate) struct Executor {
    tasks: FuturesUnordered<Task>,
    spawner: Spawner,
    waker: std::task::Waker,
    runtime: Handle,
}

impl Executor {
    /// For the worker that `worker` wakes. Its sockets go into `epoll`, with keys that have the bits of `tag`.
    pub fn new(worker: &Waker, runtime: Handle, epoll: Arc<Epoll>, tag: u64) -> Self {
        let shared = Arc::new(Shared {
            spawned: Mutex::new(Some(Vec::new())),
            is_woken: AtomicBool::new(false),
            worker: worker.clone(),
            reactor: Arc::new(Reactor::new(epoll, tag)),
        });
        let waker = shared.clone().into();
        Self { tasks: FuturesUnordered::new(), spawner: Spawner(shared), waker, runtime }
    }

    pub fn spawner(&self) -> &Spawner {
        &self.spawner
    }

    pub fn has_sockets(&self) -> bool {
        self.spawner.0.reactor.has_sockets()
    }

    /// Wakes the tasks that wait for the socket of `event`.
    pub fn on_event(&self, event: &EpollEvent) {
        self.spawner.0.reactor.on_event(event);
    }

    /// Polls the tasks that are ready, within the budget, and says what they did with their sockets.
    #[inline]
    pub fn run(&mut self) -> Activity {
        match self.spawner.0.is_woken.load(Ordering::Relaxed) {
            true => self.poll_tasks(),
            false => Activity::default(),
        }
    }

    #[inline(never)]
    fn poll_tasks(&mut self) -> Activity {
        let shared = &self.spawner.0;
        let _timers = self.runtime.enter();
        CURRENT.set(Some(self.spawner.clone()));
        BUDGET_LEFT.set(BUDGET);
        let mut context = Context::from_waker(&self.waker);
        while BUDGET_LEFT.get() > 0 && shared.is_woken.swap(false, Ordering::AcqRel) {
            let mut spawned = shared.spawned.lock().unwrap_or_else(PoisonError::into_inner);
            self.tasks.extend(spawned.iter_mut().flat_map(|spawned| spawned.drain(..)));
            drop(spawned);
            while self.tasks.poll_next_unpin(&mut context) == Poll::Ready(Some(())) {}
        }
        CURRENT.set(None);
        DEFERRED.with_borrow_mut(Vec::clear);
        shared.reactor.take_activity()
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        let spawned = self.spawner.0.spawned.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(spawned);
    }
}

/// Runs `test` to its end on an executor of its own.
#[cfg(test)]
pub(crate) fn block_on(test: impl Future<Output = ()> + Send + 'static) {
    use nix::sys::epoll::EpollCreateFlags;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let epoll = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap());
    let mut executor =
        Executor::new(&Waker::new().unwrap(), runtime.handle().clone(), epoll.clone(), 0);
    let (finish, mut finished) = oneshot::channel();
    executor.spawner().spawn(test.map(|()| finish.send(()).unwrap()).boxed());
    loop {
        executor.run();
        if let Some(outcome) = (&mut finished).now_or_never() {
            return outcome.expect("the test has panicked");
        }
        runtime.block_on(tokio::task::yield_now());
        let mut events = [EpollEvent::empty(); 16];
        let count = epoll.wait(&mut events, 1u8).unwrap();
        events[..count].iter().for_each(|event| executor.on_event(event));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use super::*;

    #[test]
    fn a_task_that_waits_for_the_next_turn_follows_all_that_are_ready() {
        block_on(async {
            let (report, mut reported) = oneshot::channel();
            spawn(async { spawn(async { report.send(()).unwrap() }.boxed()) }.boxed());
            next_turn().await;
            assert_eq!(reported.try_recv(), Ok(()));
        });
    }

    #[test]
    fn a_task_that_panics_or_is_always_ready_holds_up_no_other() {
        block_on(async {
            let polls = Arc::new(AtomicU32::new(0));
            let counted = polls.clone();
            spawn(async { panic!("on purpose") }.boxed());
            spawn(Box::pin(std::future::poll_fn(move |context| {
                counted.fetch_add(1, Ordering::Relaxed);
                context.waker().wake_by_ref();
                Poll::Pending
            })));
            // The timer fires only between two runs.
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            assert!(polls.load(Ordering::Relaxed) > 1);
        });
    }
}
