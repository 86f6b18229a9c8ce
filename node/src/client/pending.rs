//! A call under way, as its caller holds it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::Client;
use super::relay::Delivery;
use crate::Error;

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
    #[inline(always)]
    pub(super) fn new(client: &Client, receiver: oneshot::Receiver<Delivery>) -> Self {
        Self { receiver: Some(receiver), client: client.clone() }
    }

    /// Blocks this thread until the call ends. A [`Service`](crate::Service) must not do this.
    pub fn wait(self) -> Result<Vec<u8>, Error> {
        block_on(self)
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
        Poll::Ready(self.client.finish(delivery.ok().map(|(outcome, _guard)| outcome)))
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
