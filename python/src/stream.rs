//! The two halves of a stream. Each method that may wait has a form that blocks, and one that polls.
//!
//! A half is locked only for one poll, so another thread can close it while one waits.

use std::task::{Context, Poll};

use pyo3::prelude::*;
use wsmp_node::{Error, Message, StreamReceiver, StreamSender};

use crate::events::{self, Events};
use crate::process::Owned;
use crate::values::{self, Content, exception};

#[pyclass(frozen, module = "wsmp._native")]
pub struct Sender(Owned<StreamSender>);

/// Polls `half` until it is ready, with the GIL held for each poll and released between them.
fn wait<Half, T>(
    py: Python<'_>,
    half: &Owned<Half>,
    poll: fn(&mut Half, &mut Context<'_>) -> Poll<Result<T, Error>>,
) -> PyResult<T> {
    let poll = |context: &mut Context<'_>| match half.using(|half| Ok(poll(half, context))) {
        Ok(polled) => polled.map_err(exception),
        Err(error) => Poll::Ready(Err(error)),
    };
    events::block_on(py, poll)?
}

impl Sender {
    pub fn new(sender: StreamSender) -> Self {
        Self(Owned::new(sender))
    }
}

#[pymethods]
impl Sender {
    fn wait(&self, py: Python<'_>) -> PyResult<()> {
        wait(py, &self.0, StreamSender::poll_ready)
    }

    /// `True` once there is room for a message.
    fn poll(&self, events: &Events, token: u64) -> PyResult<Option<bool>> {
        let ready =
            self.0.using(|sender| Ok(events.poll(token, |context| sender.poll_ready(context))))?;
        ready.map(|ready| ready.map(|()| true).map_err(exception)).transpose()
    }

    fn send(
        &self,
        content: &Bound<'_, PyAny>,
        metadata: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let message = values::message(values::bytes(content)?.into(), metadata)?;
        self.0.using(|sender| Ok(sender.start_send(message)))?.map_err(exception)
    }

    fn finish(
        &self,
        content: &Bound<'_, PyAny>,
        metadata: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let closing = values::message(values::bytes(content)?.into(), metadata)?;
        if let Some(sender) = self.0.take() {
            sender.finish(closing);
        }
        Ok(())
    }

    fn fail(&self, fault: &str, message: &str) {
        self.0.take().into_iter().for_each(|sender| sender.fail(values::fault(fault), message));
    }
}

#[pyclass(frozen, module = "wsmp._native")]
pub struct Receiver(Owned<StreamReceiver>);

/// A message, and whether it is the closing one.
type Received<'py> = (Content<'py>, bool);

impl Receiver {
    pub fn new(receiver: StreamReceiver) -> Self {
        Self(Owned::new(receiver))
    }

    fn received<'py>(&self, py: Python<'py>, message: Option<Message>) -> PyResult<Received<'py>> {
        match message {
            Some(message) => Ok((values::content(py, &message), false)),
            None => self.0.using(|receiver| {
                Ok((values::content(py, receiver.closing().expect("it has closed")), true))
            }),
        }
    }
}

#[pymethods]
impl Receiver {
    fn wait<'py>(&self, py: Python<'py>) -> PyResult<Received<'py>> {
        self.received(py, wait(py, &self.0, StreamReceiver::poll_recv)?)
    }

    fn poll<'py>(
        &self,
        py: Python<'py>,
        events: &Events,
        token: u64,
    ) -> PyResult<Option<Received<'py>>> {
        let next = self
            .0
            .using(|receiver| Ok(events.poll(token, |context| receiver.poll_recv(context))))?;
        next.map(|next| self.received(py, next.map_err(exception)?)).transpose()
    }

    fn cancel(&self) {
        self.0.take();
    }
}
