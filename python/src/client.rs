//! A client and its calls.

use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::pin::Pin;
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyString;
use wsmp_config::{Io, ValueError, keys};
use wsmp_node::{CallKind, CallOptions, ClientSetup, Error, PendingResponse, Response};

use crate::events::{Events, SIGNAL_GAP};
use crate::process::Owned;
use crate::stream::{Receiver, Sender};
use crate::values::{self, Content, exception, invalid};

/// A call's timeout, retries, priority and metadata.
type Options<'py> = (Option<f64>, Option<u32>, u8, Option<Bound<'py, PyAny>>);

/// It is only ever held under the GIL, and never while waiting.
#[pyclass(frozen, module = "wsmp._native")]
pub struct Client(Owned<wsmp_node::Client>);

/// A call's options, and its metadata or else what is wrong with it.
fn prepare(
    client: &wsmp_node::Client,
    service: &Bound<'_, PyAny>,
    kind: CallKind,
    (timeout, retries, priority, metadata): Options<'_>,
) -> PyResult<(CallOptions, Result<Response, Error>)> {
    let (mut options, failing) = match service.cast::<PyString>() {
        Ok(name) => client.named(kind, name.to_str()?),
        Err(_) => {
            let id: i64 = service.extract()?;
            let out_of_range = |_| invalid(format_args!("service id {id} is not from 0 to 127"));
            (client.options(kind, id.try_into().map_err(out_of_range)?), None)
        }
    };
    options.timeout = timeout.map_or(Ok(options.timeout), values::duration)?;
    options.retries = retries.unwrap_or(options.retries);
    options.priority = priority;
    let metadata = values::message(Vec::new(), metadata.as_ref())?;
    Ok((options, failing.and_then(|context| context.metadata().err()).map_or(Ok(metadata), Err)))
}

impl Client {
    fn get(&self) -> PyResult<wsmp_node::Client> {
        self.0.using(|client| Ok(client.clone()))
    }
}

#[pymethods]
impl Client {
    #[new]
    fn new(
        py: Python<'_>,
        path: PathBuf,
        addresses: Vec<String>,
        defaults: (Option<String>, Option<f64>, Option<u32>),
        identities: Option<Vec<String>>,
        sessions: usize,
    ) -> PyResult<Self> {
        let (key, timeout, retries) = defaults;
        let mut config = wsmp_node::NodeConfig::load(&path).map_err(exception)?;
        let settings = &mut config.settings;
        // These describe a server.
        settings.io = Io::Socket;
        settings.interface = None;
        settings.cpus.clear();
        settings.client.key = key.or(settings.client.key.take());
        settings.client.retries = retries.unwrap_or(settings.client.retries);
        if let Some(identities) = identities {
            if identities.is_empty() {
                return Err(invalid(ValueError::Identity));
            }
            let parsed = identities.iter().map(|text| keys::parse_server_identity(text));
            settings.client.server_identities =
                parsed.collect::<Result<_, _>>().map_err(invalid)?;
        }
        let timeout = timeout.map(values::duration).transpose()?;
        let setup =
            ClientSetup { config, timeout, members: false, sessions, waits_for_names: false };
        let client =
            py.detach(|| wsmp_node::Client::connect(setup, addresses)).map_err(exception)?;
        Ok(Self(Owned::new(client)))
    }

    /// The call leaves once it is waited for, or in the next turn.
    fn queue(
        &self,
        service: &Bound<'_, PyAny>,
        content: &Bound<'_, PyAny>,
        one_way: bool,
        options: Options<'_>,
    ) -> PyResult<Call> {
        let client = self.get()?;
        let kind = if one_way { CallKind::OneWay } else { CallKind::Request };
        let (options, metadata) = prepare(&client, service, kind, options)?;
        let metadata = metadata.as_ref().map(Response::metadata).map_err(Error::clone);
        Ok(Call(Owned::new(client.queue(options, metadata, &values::bytes(content)?))))
    }

    fn open(
        &self,
        service: &Bound<'_, PyAny>,
        content: &Bound<'_, PyAny>,
        is_continued: bool,
        options: Options<'_>,
    ) -> PyResult<(Option<Sender>, Receiver)> {
        let client = self.get()?;
        let (timeout, retries, priority, metadata) = options;
        let timeout = timeout.or(Some(Duration::MAX.as_secs_f64()));
        let options = (timeout, retries.or(Some(0)), priority, metadata);
        let (options, metadata) = prepare(&client, service, CallKind::Request, options)?;
        let metadata = metadata.as_ref().map(Response::metadata).map_err(Error::clone);
        let (sender, receiver) =
            client.open(options, metadata, &values::bytes(content)?, is_continued);
        Ok((sender.map(Sender::new), Receiver::new(receiver)))
    }

    /// Does the client's I/O once, and returns the tokens of `events`.
    fn turn(&self, events: &Events) -> PyResult<Vec<u64>> {
        let client = self.get()?;
        Ok(events.0.take_after(|| client.turn()))
    }

    fn fileno(&self) -> PyResult<i32> {
        self.0.using(|client| Ok(client.socket().expect("it has no worker").as_raw_fd()))
    }

    /// Fails its open calls.
    fn close(&self, py: Python<'_>) {
        if let Some(client) = self.0.take() {
            py.detach(move || {
                client.close();
                client.turn();
            });
        }
    }
}

/// Dropping it cancels the call.
#[pyclass(frozen, module = "wsmp._native")]
pub struct Call(Owned<PendingResponse>);

#[pymethods]
impl Call {
    fn wait<'py>(&self, py: Python<'py>) -> PyResult<Content<'py>> {
        loop {
            // A signal's handler may fork, so each attempt checks whose call it is.
            let reply =
                self.0.using(|call| Ok(py.detach(|| wsmp_node::wait_within(call, SIGNAL_GAP))))?;
            if let Some(reply) = reply {
                self.cancel();
                return Ok(values::content(py, &reply.map_err(exception)?));
            }
            py.check_signals().inspect_err(|_| self.cancel())?;
        }
    }

    fn poll<'py>(
        &self,
        py: Python<'py>,
        events: &Events,
        token: u64,
    ) -> PyResult<Option<Content<'py>>> {
        let reply = self.0.with(|call| {
            let pending = call.as_mut().ok_or_else(|| values::closed("the call has ended"))?;
            Ok(events
                .poll(token, |context| Pin::new(pending).poll(context))
                .inspect(|_| *call = None))
        })?;
        reply.map(|reply| Ok(values::content(py, &reply.map_err(exception)?))).transpose()
    }

    fn cancel(&self) {
        self.0.take();
    }
}
