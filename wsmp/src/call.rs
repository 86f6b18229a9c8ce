//! One call and its options.

use std::time::Duration;

use wsmp_node::{CallContext, CallKind, CallOptions};

use crate::{
    Client, Error, Metadata, Pending, PendingResponse, Response, StreamReceiver, StreamSender,
};

/// A call that has not been sent yet. `.await`, [`Call::wait`] or [`Call::start`] sends it.
#[must_use = "a call is sent only when it is awaited, waited for or started"]
pub struct Call<'a> {
    client: &'a Client,
    content: &'a [u8],
    options: CallOptions,
    context: Option<Box<CallContext>>,
    /// A stream has other defaults for these two.
    has_timeout: bool,
    has_retries: bool,
}

impl<'a> Call<'a> {
    #[inline]
    pub(crate) fn new(client: &'a Client, kind: CallKind, service: u8, content: &'a [u8]) -> Self {
        Self {
            client,
            content,
            options: client.0.options(kind, service),
            context: None,
            has_timeout: false,
            has_retries: false,
        }
    }

    #[inline]
    pub(crate) fn named(client: &'a Client, kind: CallKind, name: &str, content: &'a [u8]) -> Self {
        let (options, context) = client.0.named(kind, name);
        Self { client, content, options, context, has_timeout: false, has_retries: false }
    }

    /// How long it may take in all, any handshake included. The service is told what is left of it.
    /// A large call that waits behind others
    /// to be cut into segments learns of its timeout only when its turn comes.
    #[inline]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self.has_timeout = true;
        self
    }

    /// How often it may be sent anew after its session was lost. Resending lost packets is
    /// free. With 0, the request is executed at most once, even if the server restarts.
    #[inline]
    pub fn retries(mut self, retries: u32) -> Self {
        self.options.retries = retries;
        self.has_retries = true;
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
    /// segments. The default is to do so if the call has no retries. It needs a hash at both ends, which is slow.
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

    /// Sends it as the opening of a stream, in which both ends go on to send messages.
    ///
    /// A stream has no timeout and no retries unless they are set on this call. It fails if no session
    /// can be made within the client's timeout. Retries apply only until the service has begun the stream.
    ///
    /// ```
    /// use wsmp::{Access, Config, OwnedRequest, Server, ServiceError, StreamReceiver, StreamSender};
    ///
    /// async fn shout(_: OwnedRequest, mut sender: StreamSender, mut receiver: StreamReceiver) -> Result<&'static str, ServiceError> {
    ///     while let Some(message) = receiver.recv().await? {
    ///         sender.send(message.content().to_ascii_uppercase()).await?;
    ///     }
    ///     Ok("done")
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), wsmp::Error> {
    /// let config = Config::with_random_key()?;
    /// let server = Server::builder(&config).listen("127.0.0.1:0");
    /// let server = server.stream_service(1, Access::default(), shout).start()?;
    ///
    /// let client = wsmp::Client::connect(&config, [server.address()])?;
    /// let (mut sender, mut receiver) = client.call(1, b"").stream();
    /// sender.send("hello").await?;
    /// assert_eq!(receiver.recv().await?.unwrap().content(), b"HELLO");
    /// sender.finish("");
    /// assert!(receiver.recv().await?.is_none());
    /// assert_eq!(receiver.closing().unwrap().content(), b"done");
    /// # Ok(()) }
    /// ```
    pub fn stream(self) -> (StreamSender, StreamReceiver) {
        let (sender, receiver) = self.open(true);
        (sender.expect("a stream that is continued has a sender"), receiver)
    }

    /// Sends it as the opening of a stream in which only the service sends messages. One that just replies gives a
    /// stream with none,
    /// and with its reply as the [closing](StreamReceiver::closing).
    pub fn stream_reply(self) -> StreamReceiver {
        self.open(false).1
    }

    fn open(mut self, is_continued: bool) -> (Option<StreamSender>, StreamReceiver) {
        if !self.has_timeout {
            self.options.timeout = Duration::MAX;
        }
        if !self.has_retries {
            self.options.retries = 0;
        }
        let metadata =
            self.context.as_ref().map_or(Ok(Metadata::default()), |context| context.metadata());
        self.client.0.open(self.options, metadata, self.content, is_continued)
    }

    /// Sends it, and blocks this thread until it ends. The thread does the I/O itself.
    #[inline]
    pub fn wait(self) -> Result<Vec<u8>, Error> {
        match self.context {
            None => self.client.0.call(self.options, self.content),
            Some(_) => self.start().wait(),
        }
    }

    /// Does what [`wait`](Self::wait) does, and gives the reply together with its metadata.
    #[inline]
    pub fn wait_for_response(self) -> Result<Response, Error> {
        let metadata =
            self.context.as_ref().map_or(Ok(Metadata::default()), |context| context.metadata());
        self.client.0.queue(self.options, metadata, self.content).wait()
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
