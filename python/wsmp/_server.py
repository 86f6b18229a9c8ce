"""The server."""

import asyncio
import concurrent.futures
import os
import threading
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from ._errors import ClosedError, ConfigError
from ._handlers import Handlers, Service, log
from ._request import Request

if TYPE_CHECKING:
    from typing_extensions import Self

Handler = TypeVar("Handler", bound=Callable[[Request], Any])


class Server:
    """Answers calls. Add its services, and then serve in one of three ways:

    - `await server.serve()` serves on the running loop, until it is cancelled or stopped.
    - `async with server:` does so for as long as the block lasts.
    - `with server:` does the same on a thread of its own.

    Each ends with a drain: accepted requests get the configuration's `drain_timeout` to finish.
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

        def add(handler: Handler) -> Handler:
            if self._handlers is not None:
                raise ConfigError("services must be added before the server starts")
            if id in self._services:
                raise ConfigError(f"service id {id} is taken")
            self._services[id] = Service(handler, id, name, keys, compress, streams)
            return handler

        return add

    @property
    def address(self) -> str:
        """The address that it is bound to."""
        return self._running().engine.address()

    def stats(self) -> dict[str, dict[str, Any]]:
        """Its `counters` and `drops`, and the `outcomes`, `seconds` and `durations` of its `services`."""
        return self._running().engine.stats()

    def _running(self) -> Handlers:
        if self._handlers is None:
            raise ClosedError("the server is not running")
        return self._handlers

    async def serve(self) -> None:
        """Serves until this is cancelled, or `stop` is called."""
        await self._serve(lambda: None)

    def stop(self) -> None:
        """Ends `serve`. Any thread, or a signal's handler, may call this."""
        if (stop := self._stop) is not None:
            stop()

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
        self._handlers = Handlers(*self._arguments, self._services, self._threads)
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
