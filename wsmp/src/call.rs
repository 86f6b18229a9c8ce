//! One call and its options.

use std::time::Duration;

use wsmp_node::{CallContext, CallKind, CallOptions};

use crate::{Client, Error, Pending, PendingResponse};

/// A call that has not been sent yet. `.await`, [`Call::wait`] or [`Call::start`] sends it.
#[must_use = "a call is sent only when it is awaited, waited for or started"]
pub struct Call<'a> {
    client: &'a Client,
    content: &'a [u8],
    options: CallOptions,
    context: Option<Box<CallContext>>,
}

impl<'a> Call<'a> {
    #[inline]
    pub(crate) fn new(client: &'a Client, kind: CallKind, service: u8, content: &'a [u8]) -> Self {
        Self { client, content, options: client.0.options(kind, service), context: None }
    }

    #[inline]
    pub(crate) fn named(client: &'a Client, kind: CallKind, name: &str, content: &'a [u8]) -> Self {
        let (options, context) = client.0.named(kind, name);
        Self { client, content, options, context }
    }

    /// How long it may take in all, any handshake included. The service is told what is left of it.
    /// A large call that waits behind others
    /// to be cut into segments learns of its timeout only when its turn comes.
    #[inline]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// How often it may be sent anew after its session was lost. Resending lost packets is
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
        self.options.compress = compress;
        self
    }

    /// Adds 12.5% of parity to a request of more than 65,280 bytes, which makes up for as many lost
    /// segments. The default is to do so if the call has no retries.
    #[inline]
    pub fn parity(mut self, parity: bool) -> Self {
        self.options.parity = Some(parity);
        self
    }

    /// Adds a pair to its metadata. The call fails if `name` is not 1 to 255 visible ASCII
    /// characters, if the pairs exceed 32 KiB, or if the server is as old as release 1.
    pub fn metadata(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.context.get_or_insert_default().add(name, value.as_ref());
        self
    }

    /// Sends it. The handle ends in the reply together with its metadata.
    pub fn response(self) -> PendingResponse {
        self.start().with_metadata()
    }

    /// Sends it, and blocks this thread until it ends. The thread does the I/O itself.
    #[inline]
    pub fn wait(self) -> Result<Vec<u8>, Error> {
        match self.context {
            None => self.client.0.call(self.options, self.content),
            Some(_) => self.start().wait(),
        }
    }

    /// Sends it, and returns a handle that borrows nothing.
    #[inline(always)]
    pub fn start(self) -> Pending {
        match self.context {
            None => self.client.0.start(self.options, self.content),
            Some(context) => {
                self.client.0.start_with(self.options, context.metadata(), self.content)
            }
        }
    }
}

impl IntoFuture for Call<'_> {
    type Output = Result<Vec<u8>, Error>;
    type IntoFuture = Pending;

    #[inline(always)]
    fn into_future(self) -> Pending {
        self.start()
    }
}
