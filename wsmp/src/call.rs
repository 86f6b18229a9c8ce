//! One call, from its options to its outcome.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use wsmp_datapath::service::compress;
use wsmp_protocol::wire::message::MAX_SERVICE;
use wsmp_protocol::{CallKind, Failure};

use crate::caller::{Options, Outcome};
use crate::relay::Delivery;
use crate::{Client, Error, ErrorKind, MAX_CONTENT};

/// A call that has not been sent yet. `.await`, [`Call::wait`] or [`Call::start`] sends it.
#[must_use = "a call is sent only when it is awaited, waited for or started"]
pub struct Call<'a> {
    client: &'a Client,
    content: &'a [u8],
    options: Options,
}

impl<'a> Call<'a> {
    pub(crate) fn new(client: &'a Client, kind: CallKind, service: u8, content: &'a [u8]) -> Self {
        let (timeout, retries) = (client.0.timeout, client.0.retries);
        Self {
            client,
            content,
            options: Options { kind, service, priority: 0, timeout, retries, compressed: false },
        }
    }

    /// How long it may take in all, any handshake included.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// How often it may be sent anew, after it or its session was lost. Resending single frames is
    /// free. With 0, the request is executed at most once, even if the server restarts.
    pub fn retries(mut self, retries: u32) -> Self {
        self.options.retries = retries;
        self
    }

    /// Higher is sent first and shed last. The default is 0.
    pub fn priority(mut self, priority: u8) -> Self {
        self.options.priority = priority;
        self
    }

    /// Compresses the request if that makes it shorter. The service must have opted in.
    pub fn compress(mut self, compress: bool) -> Self {
        self.options.compressed = compress;
        self
    }

    /// Sends it, and blocks this thread until it ends.
    pub fn wait(self) -> Result<Vec<u8>, Error> {
        self.start().wait()
    }

    /// Sends it, and returns a handle that borrows nothing.
    pub fn start(self) -> Pending {
        let Self { client, content, options } = self;
        let (sender, receiver) = oneshot::channel();
        if content.len() > MAX_CONTENT || options.service > MAX_SERVICE {
            let error = match options.service {
                0..=MAX_SERVICE => Error::new(
                    ErrorKind::TooLarge,
                    format_args!("the request is larger than the limit of {MAX_CONTENT} bytes"),
                ),
                id => Error::new(
                    ErrorKind::Config,
                    format_args!("service id {id} is not from 0 to {MAX_SERVICE}"),
                ),
            };
            let _ = sender.send((Outcome::Invalid(Box::new(error)), None));
        } else {
            let packed = options.compressed.then(|| compress::deflate(content)).flatten();
            let options = Options { compressed: packed.is_some(), ..options };
            client.0.channel.submit(options, packed.unwrap_or_else(|| content.to_vec()), sender);
        }
        Pending { receiver: Some(receiver), client: client.clone() }
    }
}

impl IntoFuture for Call<'_> {
    type Output = Result<Vec<u8>, Error>;
    type IntoFuture = Pending;

    fn into_future(self) -> Pending {
        self.start()
    }
}

/// A call under way, as a future for any runtime.
///
/// Dropping it cancels the call: it is no longer sent or retried, and its memory is freed. A
/// server that already has the request still executes it.
#[must_use = "dropping a call cancels it"]
pub struct Pending {
    receiver: Option<oneshot::Receiver<Delivery>>,
    client: Client,
}

impl Pending {
    /// Blocks this thread until the call ends. A [`Service`](crate::Service) must not do this.
    pub fn wait(mut self) -> Result<Vec<u8>, Error> {
        // The channel refuses a blocking receive once it has been polled, so this polls too.
        struct Unpark(std::thread::Thread);
        impl std::task::Wake for Unpark {
            fn wake(self: std::sync::Arc<Self>) {
                self.0.unpark();
            }
        }
        let waker = std::sync::Arc::new(Unpark(std::thread::current())).into();
        loop {
            match Pin::new(&mut self).poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(result) => return result,
                Poll::Pending => std::thread::park(),
            }
        }
    }

    fn finish(&self, outcome: Option<Outcome>) -> Result<Vec<u8>, Error> {
        let servers = &self.client.0.servers;
        match outcome {
            Some(Outcome::Reply(bytes)) => Ok(bytes),
            Some(Outcome::Compressed(bytes)) => compress::inflate(&bytes).ok_or_else(|| {
                Error::new(
                    ErrorKind::ReplyDropped,
                    format_args!(
                        "the reply of {servers} is not DEFLATE of at most {MAX_CONTENT} bytes"
                    ),
                )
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

impl Future for Pending {
    type Output = Result<Vec<u8>, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let receiver = self.receiver.as_mut().expect("a call was polled after it ended");
        let outcome = std::task::ready!(Pin::new(receiver).poll(context));
        self.receiver = None;
        Poll::Ready(self.finish(outcome.ok().map(|(outcome, _baton)| outcome)))
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        if self.receiver.take().is_some() {
            self.client.0.channel.note_cancellation();
        }
    }
}
