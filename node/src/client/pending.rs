//! One call, from its options to its outcome.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use crate::compress;
use crate::helpers::Permit;
use wsmp_protocol::segment::Cutting;
use wsmp_protocol::wire::message::MAX_SERVICE;
use wsmp_protocol::{CallKind, Failure, MAX_UNSEGMENTED};

use crate::client::queue::{Options, Outcome, Payload};
use crate::client::relay::{Delivery, Sender};
use crate::{Client, Error, ErrorKind, MAX_CONTENT};

/// A call that has not been sent yet. `.await`, [`Call::wait`] or [`Call::start`] sends it.
#[must_use = "a call is sent only when it is awaited, waited for or started"]
pub struct Call<'a> {
    client: &'a Client,
    content: &'a [u8],
    options: Options,
    parity: Option<bool>,
}

impl<'a> Call<'a> {
    #[inline]
    pub(crate) fn new(client: &'a Client, kind: CallKind, service: u8, content: &'a [u8]) -> Self {
        let (timeout, retries) = (client.0.timeout, client.0.retries);
        let options = Options {
            kind,
            service,
            priority: 0,
            timeout,
            retries,
            compressed: false,
            essential: false,
        };
        Self { client, content, options, parity: None }
    }

    /// How long it may take in all, any handshake included. A large call that waits behind others
    /// to be cut into segments learns of its timeout only when its turn comes.
    #[inline]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// How often it may be sent anew, after it or its session was lost. Resending single frames is
    /// free. With 0, the request is executed at most once, even if the server restarts.
    #[inline]
    pub fn retries(mut self, retries: u32) -> Self {
        self.options.retries = retries;
        self
    }

    /// Higher is sent first and shed last. The default is 0.
    #[inline]
    pub fn priority(mut self, priority: u8) -> Self {
        self.options.priority = priority;
        self
    }

    /// Compresses the request if that makes it shorter. The service must have opted in.
    #[inline]
    pub fn compress(mut self, compress: bool) -> Self {
        self.options.compressed = compress;
        self
    }

    /// Adds 12.5% of parity to a request of more than 65,280 bytes, which makes up for as many lost
    /// segments. The default is to do so if the call has no retries.
    #[inline]
    pub fn parity(mut self, parity: bool) -> Self {
        self.parity = Some(parity);
        self
    }

    /// Sends it, and blocks this thread until it ends.
    pub fn wait(self) -> Result<Vec<u8>, Error> {
        self.start().wait()
    }

    /// Sends it, and returns a handle that borrows nothing.
    #[inline(always)]
    pub fn start(self) -> Pending {
        let Self { client, content, options, .. } = self;
        if content.len() > MAX_UNSEGMENTED || options.service > MAX_SERVICE || options.compressed {
            return Pending::of(client, |sender| self.prepare(sender));
        }
        Pending::of(client, |sender| {
            client.0.queue.submit(options, Payload::Whole(content.to_vec()), sender)
        })
    }

    #[inline(never)]
    fn prepare(self, sender: Sender) {
        let Self { client, content, mut options, parity } = self;
        let (queue, started) = (client.0.queue.clone(), Instant::now());
        let outcome = match (check(options.service, content), content.len()) {
            (Err(error), _) => Outcome::Invalid(Box::new(error)),
            (_, ..=MAX_UNSEGMENTED) => {
                let packed = compress::deflate(content);
                options.compressed = packed.is_some();
                return queue.submit(
                    options,
                    Payload::Whole(packed.unwrap_or_else(|| content.to_vec())),
                    sender,
                );
            }
            (_, len) => match Permit::for_bytes(len) {
                None => Outcome::QueueFull,
                Some(permit) => {
                    let (content, frame_size) = (content.to_vec(), client.0.frame_size);
                    let parity = parity.unwrap_or(options.retries == 0);
                    let cutting =
                        if parity { Cutting::Parity { frame_size } } else { Cutting::Plain };
                    return permit.run(move |_permit| {
                        if sender.is_closed() || started.elapsed() >= options.timeout {
                            let late = "timed out behind other large messages, and was not sent";
                            let error = Box::new(Error::new(ErrorKind::Timeout, late));
                            return drop(sender.send((Outcome::Invalid(error), None)));
                        }
                        let segments = compress::pack(&content, options.compressed, cutting);
                        options.timeout = options.timeout.saturating_sub(started.elapsed());
                        queue.submit(options, Payload::Segments(Box::new(segments)), sender);
                    });
                }
            },
        };
        let _ = sender.send((outcome, None));
    }
}

/// The rules for anything that is sent to a service.
pub(crate) fn check(service: u8, content: &[u8]) -> Result<(), Error> {
    if service > MAX_SERVICE {
        let problem = format_args!("service id {service} is not from 0 to {MAX_SERVICE}");
        return Err(Error::config(problem));
    }
    if content.len() > MAX_CONTENT {
        let problem =
            format_args!("the message is larger than the limit of {MAX_CONTENT} bytes (8 MiB)");
        return Err(Error::new(ErrorKind::TooLarge, problem));
    }
    Ok(())
}

impl IntoFuture for Call<'_> {
    type Output = Result<Vec<u8>, Error>;
    type IntoFuture = Pending;

    #[inline(always)]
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
    /// `submit` is given the other end.
    #[inline(always)]
    pub(crate) fn of(client: &Client, submit: impl FnOnce(Sender)) -> Self {
        let (sender, receiver) = oneshot::channel();
        submit(sender);
        Self { receiver: Some(receiver), client: client.clone() }
    }

    /// Blocks this thread until the call ends. A [`Service`](crate::Service) must not do this.
    pub fn wait(self) -> Result<Vec<u8>, Error> {
        block_on(self)
    }

    #[inline(never)]
    fn finish(&self, outcome: Option<Outcome>) -> Result<Vec<u8>, Error> {
        let servers = &self.client.0.servers;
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

/// The channel refuses a blocking receive once it has been polled, so waiting polls too.
pub(crate) fn block_on<F: Future + Unpin>(mut future: F) -> F::Output {
    struct Unpark(std::thread::Thread);
    impl std::task::Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Arc::new(Unpark(std::thread::current())).into();
    loop {
        match Pin::new(&mut future).poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(result) => return result,
            Poll::Pending => std::thread::park(),
        }
    }
}

impl Future for Pending {
    type Output = Result<Vec<u8>, Error>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let receiver = self.receiver.as_mut().expect("a call was polled after it ended");
        let delivery = std::task::ready!(Pin::new(receiver).poll(context));
        self.receiver = None;
        Poll::Ready(match delivery {
            Ok((Outcome::Reply(bytes), _guard)) => Ok(bytes),
            other => self.finish(other.ok().map(|(outcome, _guard)| outcome)),
        })
    }
}

impl Drop for Pending {
    #[inline]
    fn drop(&mut self) {
        if self.receiver.take().is_some() {
            self.client.0.queue.note_cancellation();
        }
    }
}
