//! A server, whose workers queue each request for Python.

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Context;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBytes, PyDict};
use wsmp_node::bridge::{Time, deadline_of, now};
use wsmp_node::server::Shedding;
use wsmp_node::{
    Access, Fault, Node, OwnedRequest, Permit, Reply, Request, Responder, Service, Services,
};

use crate::events::{Events, Queue};
use crate::port::{Port, load};
use crate::process::Owned;
use crate::stream::{Receiver, Sender};
use crate::values::{self, Pairs, exception};

/// The token that says that requests have come. No future has it.
const REQUESTS: u64 = 0;

/// A service's id, name and keys, and whether it compresses and takes streams.
type Declaration = (u8, Option<String>, Option<Vec<String>>, bool, bool);

/// What the workers, the server and its jobs share. Permits bound the requests, and so the replies.
#[derive(Default)]
struct Shared {
    requests: Mutex<Vec<(u8, Job)>>,
    /// The replies of this pass of the event loop. Together they wake a worker once, and share envelopes.
    replies: Mutex<Vec<(Responder, Vec<u8>)>>,
    shedding: Shedding,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A service, as a worker runs it.
struct HandlerQueue {
    id: u8,
    batch: Vec<(u8, Job)>,
    shared: Arc<Shared>,
    events: Arc<Queue>,
}

impl HandlerQueue {
    fn new(id: u8, shared: &Arc<Shared>, events: &Arc<Queue>) -> Self {
        Self { id, batch: Vec::new(), shared: shared.clone(), events: events.clone() }
    }
}

impl Clone for HandlerQueue {
    fn clone(&self) -> Self {
        Self::new(self.id, &self.shared, &self.events)
    }
}

impl Service for HandlerQueue {
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let Some(permit) = Permit::for_async(request.content().len()) else {
            return reply.fail(
                Fault::Overloaded,
                "256 MiB of requests are already at this process's handlers",
            );
        };
        let responder = reply.later();
        let open = Open {
            cancelled: Box::new(responder.cancelled()),
            is_cancelled: false,
            responder: Some(responder),
            _permit: permit,
        };
        let job = Job { request: request.into_owned(), arrived: now(), open: Owned::new(open) };
        self.batch.push((self.id, job));
    }

    fn flush(&mut self) {
        let mut requests = lock(&self.shared.requests);
        let was_empty = requests.is_empty();
        requests.append(&mut self.batch);
        drop(requests);
        if was_empty {
            self.events.push(REQUESTS);
        }
    }
}

#[pyclass(frozen, module = "wsmp._native")]
pub struct Server {
    node: Owned<Arc<Node>>,
    shared: Arc<Shared>,
}

#[pymethods]
impl Server {
    #[new]
    fn new(
        py: Python<'_>,
        path: PathBuf,
        listen: Option<&str>,
        declarations: Vec<Declaration>,
        events: &Events,
        slot: Option<(Py<Port>, u8)>,
    ) -> PyResult<Self> {
        let config = load(&path, listen)?;
        let shared = Arc::<Shared>::default();
        let mut services = Services::default();
        for (id, name, allow, compress, streams) in declarations {
            for key in
                allow.iter().flatten().filter(|key| config.keys.outgoing(Some(key)).is_none())
            {
                tracing::warn!(
                    service = id,
                    key,
                    "`allow` names a key that the key file does not have"
                );
            }
            let access = name.iter().fold(Access::default(), |access, name| access.name(name));
            let access =
                allow.into_iter().fold(access, Access::allow).compress(compress).streams(streams);
            services
                .add(id, access, HandlerQueue::new(id, &shared, &events.0))
                .map_err(exception)?;
        }
        let node = py
            .detach(|| match &slot {
                None => Node::start(config, services),
                Some((port, slot)) => {
                    Node::start_sibling(config, services, &port.get().port, *slot)
                }
            })
            .map_err(exception)?;
        Ok(Self { node: Owned::new(Arc::new(node)), shared })
    }

    fn address(&self) -> PyResult<String> {
        self.node.using(|node| Ok(node.address().to_string()))
    }

    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let node = self.node.using(|node| Ok(node.clone()))?;
        let stats = py.detach(move || node.stats());
        let services = PyDict::new(py);
        for calls in &stats.services {
            let bound = |bound: Duration| {
                if bound == Duration::MAX { f64::INFINITY } else { bound.as_secs_f64() }
            };
            let service = PyDict::new(py);
            service.set_item("outcomes", calls.outcomes().into_py_dict(py)?)?;
            service.set_item("seconds", calls.total_time().as_secs_f64())?;
            let durations = calls.durations().map(|bucket| (bound(bucket.0), bucket.1));
            service.set_item("durations", Vec::from_iter(durations))?;
            services.set_item(&calls.name, service)?;
        }
        let counters = |are_drops| {
            let counters = stats.counters.iter().filter(|counter| counter.is_drop == are_drops);
            counters.map(|counter| (counter.name, counter.value)).into_py_dict(py)
        };
        [("services", services), ("counters", counters(false)?), ("drops", counters(true)?)]
            .into_py_dict(py)
    }

    /// The requests that have come, each with its service's id and its content.
    fn take<'py>(&self, py: Python<'py>) -> Vec<(u8, Bound<'py, PyBytes>, Job)> {
        let requests = std::mem::take(&mut *lock(&self.shared.requests));
        requests
            .into_iter()
            .map(|(id, job)| (id, PyBytes::new(py, job.request.content()), job))
            .collect()
    }

    /// Whether `job` is to be started. If not, it has been cancelled, or is now refused for its wait.
    fn admits(&self, job: &Job) -> PyResult<bool> {
        job.open.with(|open| {
            let Some(Open { responder: Some(responder), .. }) = open else { return Ok(false) };
            let deadline = deadline_of(responder);
            let is_late =
                self.shared.shedding.refuses(now(), job.arrived, deadline, Default::default());
            if !is_late && !responder.is_cancelled() {
                return Ok(true);
            }
            if let Some(responder) = open.take().and_then(|open| open.responder) {
                responder.fail(Fault::Overloaded, "it waited too long for its handler");
            }
            Ok(false)
        })
    }

    /// Keeps a reply for the next `flush`. Returns how many wait for that, or 0 if this one does not.
    fn reply(&self, job: &Job, content: &Bound<'_, PyAny>) -> PyResult<usize> {
        let content = values::bytes(content)?.into_owned();
        let Some(responder) = job.end() else { return Ok(0) };
        let mut replies = lock(&self.shared.replies);
        replies.push((responder, content));
        Ok(replies.len())
    }

    fn flush(&self) {
        Responder::send_all(lock(&self.shared.replies).drain(..));
    }

    /// Waits until what it has accepted is answered, and returns whether that was within `drain_timeout`.
    fn drain(&self, py: Python<'_>) -> PyResult<bool> {
        let node = self.node.using(|node| Ok(node.clone()))?;
        Ok(py.detach(move || node.drain(node.drain_timeout())))
    }

    fn close(&self, py: Python<'_>) {
        let node = self.node.take();
        py.detach(move || drop(node));
    }
}

/// A request that Python has.
#[pyclass(frozen, module = "wsmp._native")]
pub struct Job {
    request: OwnedRequest,
    arrived: Time,
    open: Owned<Open>,
}

struct Open {
    /// Until it has become a stream.
    responder: Option<Responder>,
    cancelled: Box<dyn Future<Output = ()> + Send + Unpin>,
    is_cancelled: bool,
    _permit: Permit,
}

impl Job {
    fn end(&self) -> Option<Responder> {
        self.open.take()?.responder
    }
}

#[pymethods]
impl Job {
    /// Whether nobody waits for it. If not yet, `token` comes once that is so.
    fn watch(&self, events: &Events, token: u64) -> PyResult<bool> {
        self.open.with(|open| {
            let Some(open) = open else { return Ok(false) };
            let poll = |context: &mut Context<'_>| Pin::new(&mut open.cancelled).poll(context);
            open.is_cancelled = open.is_cancelled || events.poll(token, poll).is_some();
            Ok(open.is_cancelled)
        })
    }

    fn metadata<'py>(&self, py: Python<'py>) -> Option<Pairs<'py>> {
        values::pairs(py, self.request.metadata())
    }

    /// Its key's name, its peer and its priority, and whether it is one-way.
    fn caller(&self) -> (&str, String, u8, bool) {
        let request = &self.request;
        let peer =
            std::net::SocketAddr::new(request.peer().ip().to_canonical(), request.peer().port());
        (request.key_name(), peer.to_string(), request.priority(), request.is_one_way())
    }

    fn identity(&self) -> Option<&str> {
        self.request.identity()
    }

    fn time_left(&self) -> Option<f64> {
        Some(self.request.deadline()?.saturating_duration_since(Instant::now()).as_secs_f64())
    }

    /// From now on, the sender answers it.
    fn stream(&self) -> PyResult<(Sender, Receiver)> {
        let responder = self.open.using(|open| Ok(open.responder.take()))?;
        let (sender, receiver) =
            responder.ok_or_else(|| values::closed("it has been answered"))?.stream();
        Ok((Sender::new(sender), Receiver::new(receiver)))
    }

    fn finish(
        &self,
        content: &Bound<'_, PyAny>,
        metadata: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let reply = values::message(values::bytes(content)?.into(), metadata)?;
        if let Some(responder) = self.end() {
            responder.respond(reply);
        }
        Ok(())
    }

    fn fail(&self, fault: &str, message: &str) {
        self.end().into_iter().for_each(|responder| responder.fail(values::fault(fault), message));
    }
}
