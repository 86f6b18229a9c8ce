"""The server."""

import asyncio
import concurrent.futures
import contextlib
import inspect
import os
import socket
import tempfile
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from . import _native
from ._errors import ClosedError, ConfigError
from ._handlers import Handlers, Service, log
from ._metrics import listen
from ._request import Request
from ._stats import Stats, StatsFolder, add
from ._supervisor import STOP_SIGNALS, Supervisor

if TYPE_CHECKING:
    from typing_extensions import Self

Handler = TypeVar("Handler", bound=Callable[[Request], Any])

MAX_PROCESSES = 128
# How often a process leaves its statistics for the others, in seconds.
PUBLISHING_GAP = 0.5
_publishing = threading.Lock()


class Server:
    """Answers calls. Add its services, and then serve in one of three ways:

    - `await server.serve()` serves on the running loop, until it is cancelled or stopped.
    - `async with server:` does so for as long as the block lasts.
    - `with server:` does the same on a thread of its own.

    Or `server.run(processes=4)` forks processes that serve one port.
    Each way ends with a drain: accepted requests get the configuration's `drain_timeout` to finish.
    """

    def __init__(
        self, config: str | os.PathLike[str], *, listen: str | None = None, threads: int = 32
    ) -> None:
        """`listen` overrides the address in `config`. Up to `threads` plain handlers run at once."""
        if threads < 1:
            raise ConfigError("a server needs at least one thread")
        self._arguments = (os.path.abspath(config), listen)
        self._threads = threads
        self._services: dict[int, Service] = {}
        self._handlers: Handlers | None = None
        self._stop: Callable[[], object] | None = None
        self._thread: threading.Thread | None = None
        # These are for `run`. A child also has its slot, and what that had counted before it.
        self._shared: tuple[_native.Port, StatsFolder] | None = None
        self._slot: tuple[int, Stats] | None = None
        self._stop_all: Callable[[], None] | None = None

    def service(
        self,
        id: int,
        *,
        name: str | None = None,
        allow: Iterable[str] | None = None,
        compress: bool = False,
        streams: bool = False,
    ) -> Callable[[Handler], Handler]:
        """Makes a function the service with this id, from 1 to 127.

        It takes a `Request`, and returns bytes-like content, a `Message` or `None`. An async one runs
        on the loop, and a plain one on a thread. A generator's items go out as a stream.

        `allow` names the keys and SPIFFE ids that may call it.
        With `streams`, it takes a caller's further messages.
        """
        if not isinstance(id, int) or not 1 <= id <= 127:
            raise ConfigError(
                f"a service needs an id from 1 to 127, as in @server.service(1), and not {id!r}"
            )
        keys = [allow] if isinstance(allow, str) else None if allow is None else list(allow)

        def register(handler: Handler) -> Handler:
            if self._handlers is not None:
                raise ConfigError("services must be added before the server starts")
            if id in self._services:
                raise ConfigError(f"service id {id} is taken")
            self._services[id] = Service(handler, id, name, keys, compress, streams)
            return handler

        return register

    @property
    def address(self) -> str:
        """The address that it is bound to."""
        return (self._shared[0] if self._shared else self._running().engine).address()

    def stats(self) -> dict[str, dict[str, Any]]:
        """Its `counters` and `drops`, and the `outcomes`, `seconds` and `durations` of its `services`.

        Under `run` they cover all processes. Those of the others are up to half a second old.
        """
        if self._shared is None:
            return self._running().engine.stats()
        self._publish(self._handlers)
        return self._shared[1].total()

    def _publish(self, handlers: Handlers | None) -> None:
        """Leaves a child's statistics where the other processes find them."""
        if self._shared and self._slot and handlers:
            slot, earlier = self._slot
            # A folder that is full or gone costs the statistics, and not the calls.
            with _publishing, contextlib.suppress(OSError):
                self._shared[1].write(slot, add(earlier, handlers.engine.stats()))

    def _running(self) -> Handlers:
        if self._handlers is None:
            raise ClosedError("the server is not running")
        return self._handlers

    async def serve(self) -> None:
        """Serves until this is cancelled, or `stop` is called."""
        await self._serve(lambda: None)

    def stop(self) -> None:
        """Ends `serve` or `run`. Any thread, or a signal's handler, may call this."""
        if (stop := self._stop_all or self._stop) is not None:
            stop()

    def run(
        self,
        processes: int | None = None,
        *,
        metrics: str | None = None,
        on_start: Callable[[], object] | None = None,
    ) -> None:
        """Serves in forked processes on one port, until SIGTERM, SIGINT or `stop`.

        There is one for each CPU by default, and one that dies is replaced. `metrics` is a `host:port`
        for Prometheus and health checks. `on_start` runs in each process, on its loop, before it serves.
        Call this on the main thread, outside any event loop.
        """
        count = min(len(os.sched_getaffinity(0)), MAX_PROCESSES) if processes is None else processes
        if not 1 <= count <= MAX_PROCESSES:
            raise ConfigError(f"a server has 1 to {MAX_PROCESSES} processes, and not {count}")
        if self._handlers is not None or self._shared is not None:
            raise ConfigError("the server is running already")
        if threading.current_thread() is not threading.main_thread():
            raise ConfigError("`run` takes signals, so it needs the main thread")

        def work(slot: int, parent: socket.socket) -> int:
            self._slot = (slot, stats.read(slot))
            return asyncio.run(self._serve_as_child(parent, on_start))

        port = _native.Port(*self._arguments, count)
        with contextlib.ExitStack() as stack:
            listener = None if metrics is None else stack.enter_context(listen(metrics))
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="wsmp-"))
            stats = StatsFolder(Path(folder), count)
            supervisor = Supervisor(work, port, stats, listener)
            self._shared = (port, stats)
            self._stop_all = supervisor.stop
            try:
                supervisor.run(count)
            finally:
                self._shared = None
                self._stop_all = None

    async def _serve_as_child(
        self, parent: socket.socket, on_start: Callable[[], object] | None
    ) -> int:
        async def serve() -> None:
            if on_start is not None and inspect.isawaitable(started := on_start()):
                await started
            async with self:
                parent.send(b"\0")
                while True:
                    self._publish(self._running())
                    await asyncio.sleep(PUBLISHING_GAP)

        def stop() -> None:
            # A second cancellation would cut the drain short.
            if loop.remove_reader(parent):
                serving.cancel()

        loop = asyncio.get_running_loop()
        serving = asyncio.create_task(serve())
        loop.add_reader(parent, stop)
        for number in STOP_SIGNALS:
            loop.add_signal_handler(number, stop)
        try:
            await serving
        except asyncio.CancelledError:
            pass
        except Exception:  # noqa: BLE001 - it is logged, and ends the process
            log.exception("the server cannot start")
            return 1
        return 0

    async def _serve(self, on_start: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()
        stopped = asyncio.Event()
        async with self:
            self._stop = lambda: loop.call_soon_threadsafe(stopped.set)
            on_start()
            try:
                await stopped.wait()
            finally:
                self._stop = None

    async def __aenter__(self) -> "Self":
        if self._handlers is not None:
            raise ConfigError("the server is running already")
        slot = (self._shared[0], self._slot[0]) if self._shared and self._slot else None
        self._handlers = Handlers(*self._arguments, self._services, self._threads, slot)
        return self

    async def __aexit__(self, *_: object) -> None:
        handlers = self._handlers
        assert handlers is not None
        try:
            if not await asyncio.to_thread(handlers.engine.drain):
                log.warning(
                    "requests were still unfinished after the drain_timeout, and are given up"
                )
        finally:
            self._publish(handlers)
            self._handlers = None
            handlers.close()

    def __enter__(self) -> "Self":
        started: concurrent.futures.Future[None] = concurrent.futures.Future()

        def run() -> None:
            try:
                asyncio.run(self._serve(lambda: started.set_result(None)))
            except Exception as error:
                if started.done():
                    raise
                started.set_exception(error)

        thread = threading.Thread(target=run, name="wsmp-server", daemon=True)
        thread.start()
        started.result()
        self._thread = thread
        self._process = os.getpid()
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread is not None and self._process == os.getpid():
            self.stop()
            self._thread.join()
