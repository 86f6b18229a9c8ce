//! The Rust end of the Python package's tests.
//!
//! `serve CONFIG ADDRESS` prints its address, and serves until its input ends.
//! `call|send|stream CONFIG ADDRESS SERVICE MILLISECONDS CONTENT…` prints what comes back, a line each.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use wsmp::{
    Access, Client, Config, Error, Fault, Message, OwnedRequest, Reply, Request, Response, Server,
    ServiceError, StreamReceiver, StreamSender,
};

/// The handlers of `hold` and `flood` that have started and ended, and the messages that they have sent.
static STARTED: AtomicU64 = AtomicU64::new(0);
static ENDED: AtomicU64 = AtomicU64::new(0);
static SENT: AtomicU64 = AtomicU64::new(0);

struct Running;

impl Running {
    fn start() -> Self {
        STARTED.fetch_add(1, Relaxed);
        Self
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        ENDED.fetch_add(1, Relaxed);
    }
}

async fn describe(request: OwnedRequest) -> Result<Response, ServiceError> {
    let left = request.deadline().map_or(Duration::ZERO, |deadline| deadline - Instant::now());
    let reply = Response::new(format!("{} {}", request.priority(), left.as_secs_f64()));
    Ok(request
        .metadata()
        .iter()
        .try_fold(reply, |reply, (name, value)| reply.with_metadata(name, value))?)
}

async fn hold(_: OwnedRequest) -> Result<Response, ServiceError> {
    let _running = Running::start();
    std::future::pending().await
}

fn fail(request: Request<'_>, reply: Reply<'_>) {
    let fault = match request.content() {
        b"bad_request" => Fault::BadRequest,
        b"forbidden" => Fault::Forbidden,
        b"overloaded" => Fault::Overloaded,
        b"unavailable" => Fault::Unavailable,
        _ => Fault::Failed,
    };
    reply.fail(fault, "as asked");
}

fn count(request: Request<'_>, reply: Reply<'_>) {
    SENT.fetch_add(request.is_one_way().into(), Relaxed);
    reply.send(
        format!("{:?}", [&STARTED, &ENDED, &SENT].map(|count| count.load(Relaxed))).as_bytes(),
    );
}

async fn mirror(
    request: OwnedRequest,
    mut sender: StreamSender,
    mut receiver: StreamReceiver,
) -> Result<Message, ServiceError> {
    let _running = Running::start();
    sender.send(request.into_content()).await?;
    while let Some(message) = receiver.recv().await? {
        if message.content() == b"fail" {
            return Err(ServiceError::new(Fault::Failed, "as asked"));
        }
        sender.send(message).await?;
    }
    Ok(receiver.into_closing().expect("it has closed"))
}

async fn flood(
    _: OwnedRequest,
    mut sender: StreamSender,
    _: StreamReceiver,
) -> Result<Message, ServiceError> {
    let _running = Running::start();
    for number in 0u32.. {
        sender.send(number.to_be_bytes().repeat(1024)).await?;
        SENT.fetch_add(1, Relaxed);
    }
    unreachable!("its caller leaves first")
}

#[tokio::main(flavor = "current_thread")]
async fn serve(config: &Config, address: &str) -> Result<(), Error> {
    let named = |name| Access::default().name(name);
    let server = Server::builder(config)
        .listen(address)
        .async_service_with(1, named("describe"), describe)
        .async_service_with(2, named("hold"), hold)
        .service_with(3, named("fail"), fail)
        .service_with(4, named("count"), count)
        .stream_service(5, named("mirror"), mirror)
        .stream_service(6, named("flood"), flood)
        .start()?;
    println!("{}", server.address());
    let _ = tokio::task::spawn_blocking(|| std::io::stdin().lines().count()).await;
    Ok(())
}

fn print(message: &Message) {
    let metadata =
        message.metadata().iter().map(|(name, value)| format!(" {name}={}", value.escape_ascii()));
    println!("{}{}", message.content().escape_ascii(), metadata.collect::<String>());
}

fn run(arguments: &[&str]) -> Result<(), Error> {
    let config = Config::load(arguments[1])?;
    let &[kind, _, address, service, milliseconds, content, ref messages @ ..] = arguments else {
        return serve(&config, arguments[2]);
    };
    let client = Client::connect(&config, [address])?;
    let call = match kind {
        "send" => client.send_named(service, content.as_bytes()),
        _ => client.call_named(service, content.as_bytes()),
    };
    let timeout = Duration::from_millis(milliseconds.parse().expect("a number of milliseconds"));
    let call = call.timeout(timeout).priority(7).metadata("from", "rust");
    if kind != "stream" {
        return call.response().wait().map(|reply| print(&reply));
    }
    let (mut sender, mut receiver) = call.stream();
    messages.iter().try_for_each(|message| sender.blocking_send(message.as_bytes()))?;
    sender.finish(Message::new("bye"));
    while let Some(message) = receiver.blocking_recv()? {
        print(&message);
    }
    print(receiver.closing().expect("it has closed"));
    Ok(())
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let Err(error) = run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        println!("{:?}: {}", error.kind(), error.peer_message().unwrap_or_default());
    }
}
