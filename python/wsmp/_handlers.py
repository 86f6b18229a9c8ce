"""Running each request's handler: in a task, or on a thread."""

import asyncio
import contextlib
import inspect
import logging
import queue
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

from . import _log, _native
from ._errors import ServiceError, StreamCancelledError
from ._loop import BATCH, Waiters
from ._request import Request
from ._streams import AsyncMessages, Messages
from ._values import Sendable, split

log = logging.getLogger("wsmp")

# The token with which the engine says that requests have come.
REQUESTS = 0


@dataclass(slots=True)
class Service:
    handler: Callable[[Request], Any]
    id: int
    name: str | None
    allow: list[str] | None
    compress: bool
    streams: bool
    is_async: bool = False
    is_generator: bool = False

    def __post_init__(self) -> None:
        # The second is for an object with `__call__`.
        forms = (self.handler, type(self.handler).__call__)
        is_async_generator = any(map(inspect.isasyncgenfunction, forms))
        self.is_async = is_async_generator or any(map(inspect.iscoroutinefunction, forms))
        self.is_generator = is_async_generator or any(map(inspect.isgeneratorfunction, forms))


class Threads:
    """Up to `limit` threads. They do not hold up the interpreter's exit, as an executor's would."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._count = 0
        self._idle = threading.Semaphore(0)
        self._work: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()

    def run(self, work: Callable[[], None]) -> None:
        self._work.put(work)
        if self._count < self._limit and not self._idle.acquire(blocking=False):
            self._count += 1
            threading.Thread(target=self._serve, name="wsmp-handler", daemon=True).start()

    def _serve(self) -> None:
        while (work := self._work.get()) is not None:
            work()
            del work
            self._idle.release()

    def close(self) -> None:
        for _ in range(self._count):
            self._work.put(None)


class Handlers:
    """A server that runs, on the running loop."""

    def __init__(
        self,
        config: str,
        listen: str | None,
        services: dict[int, Service],
        threads: int,
        slot: tuple[_native.Port, int] | None,
    ) -> None:
        _log.start()
        self._services = services
        self._threads = Threads(threads)
        self._open: dict[int, tuple[Request, asyncio.Task[None] | None]] = {}
        self._waiters = Waiters(self._on_token)
        declared = [(s.id, s.name, s.allow, s.compress, s.streams) for s in services.values()]
        try:
            self.engine = _native.Server(config, listen, declared, self._waiters.events, slot)
        except BaseException:
            self._waiters.close()
            raise

    def _on_token(self, token: int) -> None:
        if token == REQUESTS:
            for service, content, job in self.engine.take():
                self._start(self._services[service], Request(content, job))
        else:
            self._cancel(token)

    def _start(self, service: Service, request: Request) -> None:
        token = next(self._waiters.tokens)
        if request._job.watch(self._waiters.events, token):
            return
        if service.is_async:
            self._open[token] = (
                request,
                self._waiters.loop.create_task(self._run_async(service, request, token)),
            )
        else:
            self._open[token] = (request, None)
            self._threads.run(lambda: self._run(service, request, token))

    def _cancel(self, token: int) -> None:
        request, task = self._open.pop(token, (None, None))
        if request is not None:
            request.cancelled = True
        if task is not None:
            task.cancel()

    async def _run_async(self, service: Service, request: Request, token: int) -> None:
        try:
            if not self.engine.admits(request._job):
                return
            if not (service.streams or service.is_generator):
                reply = await service.handler(request)
                if type(reply) is not bytes:
                    request._job.finish(*split(reply))
                elif (unsent := self.engine.reply(request._job, reply)) == 1:
                    self._waiters.loop.call_soon(self.engine.flush)
                elif unsent >= BATCH:
                    self.engine.flush()
                return
            sender, receiver = request._job.stream()
            request._sender = sender
            request._messages = AsyncMessages(receiver, self._waiters)
            if not service.is_generator:
                sender.finish(*split(await service.handler(request)))
                return
            async with contextlib.aclosing(service.handler(request)) as messages:
                async for message in messages:
                    await self._waiters.until(sender.poll)
                    sender.send(*split(message))
            sender.finish(*split(request.closing))
        except Exception as error:  # noqa: BLE001 - it is logged, and fails the request
            _fail(service, request, error)
        finally:
            self._end(request, token)

    def _run(self, service: Service, request: Request, token: int) -> None:
        try:
            if not self.engine.admits(request._job):
                return
            if not (service.streams or service.is_generator):
                request._job.finish(*split(service.handler(request)))
                return
            sender, receiver = request._job.stream()
            request._sender = sender
            request._messages = Messages(receiver)
            closing = service.handler(request)
            if service.is_generator:
                closing = _send_all(closing, sender)
            sender.finish(*split(request.closing if closing is None else closing))
        except BaseException as error:  # noqa: BLE001 - it is logged, and fails the request
            _fail(service, request, error)
        finally:
            self._end(request, token)

    def _end(self, request: Request, token: int) -> None:
        """Frees a request, even if its handler has kept it, or was cancelled."""
        self._open.pop(token, None)
        if request._sender is not None:
            request._sender.fail("failed", "the handler was cancelled")
        request._job.fail("failed", "the handler was cancelled")

    def close(self) -> None:
        """Cancels whatever still runs."""
        self.engine.close()
        self._waiters.close()
        for token in list(self._open):
            self._cancel(token)
        self._threads.close()


def _send_all(messages: Generator[Sendable, None, Sendable], sender: _native.Sender) -> Sendable:
    """Returns what the generator does."""
    with contextlib.closing(messages):
        while True:
            try:
                message = next(messages)
            except StopIteration as end:
                closing: Sendable = end.value
                return closing
            sender.wait()
            sender.send(*split(message))


def _fail(service: Service, request: Request, error: BaseException) -> None:
    fault, message = "failed", f"{type(error).__name__}: {error}"
    if isinstance(error, ServiceError):
        fault, message = error.fault, str(error)
    elif not isinstance(error, StreamCancelledError):
        log.error("the handler of service %s failed", service.name or service.id, exc_info=error)
    (request._sender or request._job).fail(fault, message.encode(errors="replace").decode())
