//! Under tokio a task drives the client, and no runtime can hold up the others' calls.

use std::sync::mpsc;
use std::thread;

use tokio::runtime::{Builder, Runtime};
use tower::{Service, ServiceBuilder, ServiceExt};
use wsmp_testbed::wait_for;

use crate::threads::poll_once;
use crate::{HELD, Pair};

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_io().build().unwrap()
}

fn echo_on(runtime: &Runtime, pair: &Pair) {
    assert_eq!(runtime.block_on(async { pair.client.call(0, b"echo").await }).unwrap(), b"echo");
}

#[test]
fn a_call_completes_on_its_runtime_s_thread() {
    let pair = Pair::new();
    let runtime = runtime();
    // The background thread takes over if this one loses its core for a millisecond.
    let completes_here = || {
        runtime.block_on(async {
            let (report, reported) = tokio::sync::oneshot::channel();
            let report = std::sync::Mutex::new(Some(report));
            let mut call = pair.client.call(HELD, b"").start();
            poll_once(&mut call, move || {
                drop(report.lock().unwrap().take().unwrap().send(thread::current()))
            });
            loop {
                match pair.held.try_recv() {
                    Ok(responder) => break responder.send([]),
                    Err(_) => tokio::task::yield_now().await,
                }
            }
            reported.await.unwrap().id() == thread::current().id()
        })
    };
    wait_for("ten calls in a row to", || (0..10).all(|_| completes_here())).unwrap();
}

#[test]
fn tasks_on_several_threads_and_runtimes_share_a_client_with_a_blocking_caller() {
    let pair = Pair::new();
    let client = &pair.client;
    let hammer = |runtime: Runtime| {
        let task = |task: u32| {
            let client = client.clone();
            runtime.spawn(async move {
                for serial in 0..200 {
                    let content = (task << 16 | serial).to_be_bytes();
                    assert_eq!(client.call(0, &content).await.unwrap(), content);
                }
            })
        };
        (0..32)
            .map(task)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|task| runtime.block_on(task).unwrap());
    };
    thread::scope(|scope| {
        scope.spawn(|| hammer(runtime()));
        scope.spawn(|| {
            hammer(Builder::new_multi_thread().worker_threads(3).enable_all().build().unwrap())
        });
        (0..500).for_each(|_| assert_eq!(client.call(0, b"block").wait().unwrap(), b"block"));
    });
}

#[test]
fn a_runtime_that_stops_polling_holds_up_nothing() {
    let pair = Pair::new();
    let stopped = runtime();
    echo_on(&stopped, &pair);
    let inside = stopped.enter();
    // Its task is woken for the first and never runs. The second finds it so.
    let calls = [(); 2].map(|()| (pair.client.call(HELD, b"").start(), pair.next_held()));
    drop(inside);
    echo_on(&runtime(), &pair);
    for (mut call, responder) in calls {
        let (report, reported) = mpsc::channel();
        poll_once(&mut call, move || report.send(()).unwrap());
        responder.send("late");
        reported.recv_timeout(crate::PATIENT).unwrap();
        assert_eq!(call.wait().unwrap(), b"late");
    }
    wait_for("the acknowledgements", || pair.server.stats().reply_bytes == 0).unwrap();
    echo_on(&stopped, &pair);
}

#[test]
fn calls_outlive_the_runtime_that_drove_them_and_a_task_that_panicked() {
    let pair = Pair::new();
    let doomed = runtime();
    let client = pair.client.clone();
    let (hand_out, handed_out) = mpsc::channel();
    let faulty = doomed.spawn(async move {
        hand_out.send(client.call(HELD, b"").start()).unwrap();
        let _open = client.call(HELD, b"").start();
        client.ping().await.unwrap();
        panic!("this task is meant to");
    });
    assert!(doomed.block_on(faulty).unwrap_err().is_panic());
    drop(doomed);
    let mut survivor = handed_out.recv().unwrap();
    let (report, reported) = mpsc::channel();
    poll_once(&mut survivor, move || report.send(()).unwrap());
    pair.next_held().send("survived");
    reported.recv_timeout(crate::PATIENT).unwrap();
    assert_eq!(survivor.wait().unwrap(), b"survived");
}

#[test]
fn a_runtime_without_io_still_gets_its_replies() {
    let pair = Pair::new();
    let runtime = Builder::new_current_thread().build().unwrap();
    (0..20).for_each(|_| echo_on(&runtime, &pair));
}

#[test]
fn dropping_the_client_ends_its_task() {
    let pair = Pair::new();
    let runtime = runtime();
    let tasks = || runtime.metrics().num_alive_tasks();
    wait_for("the task", || {
        echo_on(&runtime, &pair);
        tasks() == 1
    })
    .unwrap();
    drop(pair);
    wait_for("its end", || {
        runtime.block_on(tokio::task::yield_now());
        tasks() == 0
    })
    .unwrap();
}

#[test]
fn tower_s_layers_work_on_a_client() {
    let pair = Pair::new();
    runtime().block_on(async {
        let mut service =
            ServiceBuilder::new().concurrency_limit(1).service(pair.client.to_service(0));
        let ready = ServiceExt::<&str>::ready(&mut service).await.unwrap();
        assert_eq!(ready.call("layered").await.unwrap(), b"layered");
        let error = pair.client.to_service(9).oneshot(vec![1]).await.unwrap_err();
        assert_eq!(error.peer_message(), Some("there is no service 9"));
    });
}
